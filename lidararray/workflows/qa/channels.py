"""Each channel's mean profiles at the recorder's own resolution: neither glued nor corrected for the overlap."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from ...kernels.air.molecular_signal import clean_air_signal
from ...kernels.compiled import Floats, Integers
from ...kernels.qa.profile import RangeProfile
from ...preprocess.binned import BeamGrid, BinnedSignal, bin_channel
from ...preprocess.recorder import LIGHT, Recorder, channel_ids, credible_wavelength, recorded_wavelengths
from ...products.pairing import fits_setup
from ...products.signals import air_on_grid
from ...propose.signals import LASER_LINES, NITROGEN_SHIFT
from ...station.instrument import SignalKeys
from ...station.site import LEAST_CELLS, MAX_CELLS, Grid
from .measurements import Recording

# The profiles end at this height (m). Published: just above ATLAS's highest window.
TOP_M = 36_000
# An elastic or rotational line lies this near (nm) to its laser's, and nitrogen's to its own. Tuned: by judgement.
LINE_TOLERANCE_NM = 2.5


@dataclass(frozen=True)
class ChannelUnderTest:
    """`signal` names the station's signal that the channel belongs to."""

    recording: Recording
    recorder: Recorder
    signal: str
    wavelength: float

    @property
    def keys(self) -> SignalKeys:
        return self.recording.settings.signals[self.signal]

    @property
    def polarization(self) -> str:
        signals = self.recording.settings.signals.values()
        stated = (kind for keys in signals for kind in ("parallel", "cross") if getattr(keys, kind) == self.signal)
        return next(stated, str(self.recording.raw["polarization"].values[self.recorder.index]))

    @property
    def laser(self) -> float | None:
        """The emitted wavelength, if the signal is one that follows the air's density."""
        lines = [(line, line) for line in LASER_LINES] + [
            (1 / (1 / line - NITROGEN_SHIFT), line) for line in LASER_LINES
        ]
        seen, laser = min(lines, key=lambda pair: abs(pair[0] - self.wavelength))
        return laser if abs(seen - self.wavelength) <= LINE_TOLERANCE_NM else None

    @property
    def is_dark_subtracted(self) -> bool:
        return self._binned.channels[0].dark is not None

    @cached_property
    def beam(self) -> BeamGrid:
        raw, site = self.recording.raw, self.recording.settings.station
        cosine = BeamGrid.of(raw, Grid(), site.altitude_m, site.zenith_angle_deg).cosine
        step = max(self.recorder.bin_width * cosine, 1)
        cells = min(math.floor(self.recorder.bins - self.recorder.zero_bin), int(TOP_M / step), MAX_CELLS)
        grid = Grid.model_construct(step_m=step, top_m=max(cells, LEAST_CELLS) * step)
        return BeamGrid.of(raw, grid, site.altitude_m, site.zenith_angle_deg)

    def means(self, groups: Integers) -> RangeProfile:
        """The range-corrected signal on (group, range). `groups` numbers each profile's mean from 0, or is −1."""
        times = np.repeat(self.recording.raw["time"].values[:1], groups.max() + 1)
        mean = self._binned.average(groups, times, self._air, terms=False)
        names = ("signal", "signal_uncertainty", "background_uncertainty")
        return RangeProfile(self.beam.ranges, *(mean[name].values.astype(np.float64) for name in names))

    def attenuated_air(self) -> Floats:
        """The attenuated molecular backscatter in 1/(m sr), out at the laser's wavelength and back at the channel's."""
        outward, back = (self._air(line).isel(time=0) for line in (self.laser or self.wavelength, self.wavelength))
        step, extinctions = self.beam.grid.step_m, (air["molecular_extinction"].values for air in (outward, back))
        scattering, (out, returning) = outward["molecular_backscatter"].values, extinctions
        return clean_air_signal(scattering, out, returning, step, 1 / self.beam.cosine, step / 2)

    @cached_property
    def atmosphere(self) -> xr.Dataset:
        times = self.recording.raw["time"].values
        return self.recording.sources.at(times[len(times) // 2], self.beam.grid.altitudes(self.beam.station_altitude))

    def _air(self, wavelength: float) -> xr.Dataset:
        settings = self.recording.settings.model_copy(update={"grid": self.beam.grid})
        return air_on_grid(settings, self.atmosphere, wavelength)

    @cached_property
    def _binned(self) -> BinnedSignal:
        raw, keys = self.recording.raw, SignalKeys(channels=(self.recorder.id,), full_overlap_m=0)
        channel = bin_channel(raw, self.recording.darks, self.recorder, self.beam)
        return BinnedSignal(raw, [self.recorder], [channel], keys, self.beam, self.wavelength, lambda: None)


def channels_of(recording: Recording) -> Iterator[ChannelUnderTest]:
    """The channels of the station's signals that this set-up has, and whose wavelength is known."""
    raw, settings = recording.raw, recording.settings
    for name, keys in settings.signals.items():
        if keys.channels and fits_setup(raw, settings.signals, name):
            wavelength = keys.wavelength_nm or credible_wavelength(recorded_wavelengths(raw, keys.channels))
            for channel in (one for one in keys.channels if one in channel_ids(raw)):
                recorder = Recorder.of(raw, channel, settings.channel(channel))
                if wavelength and recorder.detection in LIGHT:
                    yield ChannelUnderTest(recording, recorder, name, wavelength)


def each_channel(recordings: list[Recording], wanted: tuple[str, ...]) -> list[ChannelUnderTest]:
    """Each channel once, from the first recording that has it. `wanted` are ids or signals; none means all."""
    found: dict[str, ChannelUnderTest] = {}
    for channel in (channel for recording in recordings for channel in channels_of(recording)):
        found.setdefault(channel.recorder.id, channel)
    return [one for one in found.values() if not wanted or {one.recorder.id, one.signal} & set(wanted)]
