"""Dark measurements: telling them from the sky, and matching them to it in time (GAIA Sect. 5.10)."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.signal.binning import group_means
from ..kernels.signal.noise import finite_mean
from ..station.instrument import ChannelKeys
from .companions import read_bins
from .layout import BinLayout
from .levels import read_levels
from .recorder import Recorder, channel_ids
from .voltage import nominal_voltages, same_voltage

# Dark profiles that are further apart than this belong to different runs. Tuned: by judgement.
RUN_GAP = np.timedelta64(30, "m")
# A run suits a profile if their input ranges agree within this share. Tuned: by judgement.
RANGE_TOLERANCE = 0.01
# A return is sought in at most the first number of bins, and only in channels that have the second.
# Tuned: by judgement.
SEARCHED_BINS, MIN_BINS = 4096, 64
# A return must last this many blocks of this many bins, which the laser's flash does not. Tuned: by judgement.
LASTING_BLOCKS, BLOCK_BINS = 4, 4
# The baseline and its noise come from the last of this many equal parts of the searched bins. Tuned: by judgement.
TAIL_PARTS = 4
# A counter's noise in a block is taken as at least this many counts. Tuned: by judgement.
MIN_COUNTING_NOISE = 2.0
# A return exceeds the noise by the first factor. From the second, it may be below FAINTEST_RETURN. Tuned: by judgement.
RETURN_SIGMAS, CERTAIN_SIGMAS = 10.0, 1000.0
# The least share of the analog range that is more than a distortion of the baseline. Tuned: by judgement.
FAINTEST_RETURN = 0.002
# Darkness is judged bin by bin, so any width (m) will do for files that give none. Tuned: by judgement.
ANY_WIDTH = ChannelKeys(bin_width_m=1)


def _has_return(raw: xr.Dataset, recorder: Recorder) -> Booleans:
    count = min(recorder.bins, SEARCHED_BINS) // BLOCK_BINS
    sums = read_bins(raw, recorder.index, slice(None), slice(0, BLOCK_BINS * count))
    blocks = np.nan_to_num(sums.reshape(len(sums), count, BLOCK_BINS) @ np.ones(BLOCK_BINS))
    tail = blocks[:, -(count // TAIL_PARTS) :]
    baseline = tail.mean(1)
    least_noise = MIN_COUNTING_NOISE if recorder.counting else 0.0
    noise = np.maximum(np.abs(np.diff(tail)).mean(1), least_noise)
    excess = np.partition(blocks, -LASTING_BLOCKS)[:, -LASTING_BLOCKS] - baseline
    if recorder.counting or not recorder.adc_bits:
        return excess > RETURN_SIGMAS * noise
    full_scale = BLOCK_BINS * recorder.shots(raw) * 2**recorder.adc_bits
    least_return = np.maximum(RETURN_SIGMAS * noise, FAINTEST_RETURN * full_scale)
    return (excess > CERTAIN_SIGMAS * noise) | (excess > least_return)


def is_dark(raw: xr.Dataset) -> Booleans:
    """Whether each profile, judged alone, has a laser return in none of its channels."""
    names, detection = channel_ids(raw), raw.variables["detection"].values
    judged = np.isin(detection, ("analog", "counting")) & (raw.variables["bins"].values >= MIN_BINS)
    dark = np.full(raw.sizes["time"], judged.any())
    for index in np.flatnonzero(judged):
        dark &= ~_has_return(raw, Recorder.of(raw, names[index], ANY_WIDTH))
        if not dark.any():
            break
    return dark


@dataclass(frozen=True)
class DarkProfiles:
    """The mean of each run of dark profiles, less its own background, and the run that each sky profile uses.

    The last run is all zeros, for profiles without one.
    """

    shape: Floats
    run: Integers


def _setting(raw: xr.Dataset, recorder: Recorder) -> Floats:
    input_range, voltage = (raw.variables[name].values[:, recorder.index] for name in ("input_range", "voltage"))
    return np.nan_to_num(np.stack([input_range, nominal_voltages(voltage)], axis=1))


def match_darks(
    raw: xr.Dataset, darks: xr.Dataset | None, recorder: Recorder, layout: BinLayout
) -> DarkProfiles | None:
    """Give each profile the nearest run with its input range and voltage. Counters have no baseline to distort."""
    if darks is None or not darks.sizes["time"] or recorder.detection != "analog" or not recorder.keys.dark_max_age_h:
        return None
    time, setting, shots = darks.variables["time"].values, _setting(darks, recorder), recorder.shots(darks)
    starts = np.r_[True, (np.abs(np.diff(time)) > RUN_GAP) | np.diff(setting, axis=0).any(1)]
    first = np.flatnonzero(starts)
    last = np.r_[first[1:], time.size] - 1
    mean, _ = group_means(read_levels(darks, recorder, layout).level, shots, np.cumsum(starts) - 1, first.size, False)
    mean = np.where(np.isfinite(mean), mean, np.nan)
    shape = mean - finite_mean(mean[:, layout.background])[:, None]

    now = raw.variables["time"].values[:, None]
    age = np.maximum(time[first] - now, now - time[last]) / np.timedelta64(1, "h")
    (input_range, voltage), (run_range, run_voltage) = _setting(raw, recorder).T[..., None], setting[first].T
    same_setting = np.isclose(input_range, run_range, rtol=RANGE_TOLERANCE) & same_voltage(voltage, run_voltage)
    suits = same_setting & np.isfinite(shape).any(1)
    age = np.where(suits & (age <= recorder.keys.dark_max_age_h), age, np.inf)
    run = np.where(np.isfinite(age.min(1)), age.argmin(1), first.size)
    if (run == first.size).all():
        return None
    return DarkProfiles(np.vstack([np.nan_to_num(shape), np.zeros(shape.shape[1])]), run)
