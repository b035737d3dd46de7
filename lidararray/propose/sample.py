"""The sky profiles that `init` looks at."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..kernels.compiled import Floats, Integers
from ..kernels.signal.noise import finite_mean
from ..preprocess.layout import FAR_SHARE
from ..preprocess.recorder import Recorder
from ..preprocess.stretches import tilt_classes
from ..station.instrument import ChannelKeys
from ..variables.flags import Measurement

# Lag and dead time are estimated from at most this many profiles, and from this many of their first bins.
# Tuned: by judgement.
MAX_PROFILES, NEAR_BINS = 96, 3072
# The survey averages the profiles over this time (minutes). Tuned: by judgement.
RUN_MINUTES = 30


def sky_profiles(raw: xr.Dataset) -> xr.Dataset:
    """The profiles of the sky at the most common zenith angle, in the order of time."""
    tilt = tilt_classes(raw.variables["zenith_angle"].values)
    sky = raw.variables["measurement"].values == Measurement.SKY
    if sky.any():
        sky &= tilt == np.bincount(tilt[sky]).argmax()
    rows = np.flatnonzero(sky)
    return raw.isel(time=rows[np.argsort(raw.variables["time"].values[rows], kind="stable")])


def runs(raw: xr.Dataset) -> Integers:
    """For each profile, the number of its half hour, counting only the half hours that hold profiles."""
    minutes = raw.variables["time"].values.astype("datetime64[m]").astype(np.int64)
    return np.unique((minutes - minutes[0]) // RUN_MINUTES, return_inverse=True)[1]


@dataclass(frozen=True)
class Trace:
    """A channel as recorded, in mV or MHz, for pairs of consecutive profiles; NaN where clipped."""

    recorder: Recorder
    level: Floats
    background: Floats
    shots: Floats

    @classmethod
    def of(cls, raw: xr.Dataset, channel_id: str) -> "Trace":
        recorder = Recorder.of(raw, channel_id, ChannelKeys(dead_time_ns=0))
        fired = np.flatnonzero(recorder.shots(raw) > 0)
        count = fired.size
        first = 2 * np.unique(np.linspace(0, max(count // 2 - 1, 0), MAX_PROFILES // 2).astype(np.int64))
        rows = fired[np.stack([first, first + 1], axis=1).ravel()[:count]]
        scale, limit = (values[rows, None] for values in recorder.scale_and_limit(raw))
        level = raw.variables["raw_signal"].values[rows, recorder.index, : recorder.bins] * scale
        background = finite_mean(level[:, -max(int(FAR_SHARE * recorder.bins), 1) :])
        level = np.where(level > limit, np.nan, level)[:, :NEAR_BINS]
        return cls(recorder, level, background, recorder.shots(raw)[rows])

    @property
    def change(self) -> Floats:
        """The difference between the two profiles of each pair. A single profile is returned as it is."""
        return self.level if len(self.level) == 1 else self.level[1::2] - self.level[::2]

    @property
    def paired(self) -> Floats:
        """The mean of each pair."""
        return self.level if len(self.level) == 1 else (self.level[1::2] + self.level[::2]) / 2
