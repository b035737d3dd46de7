"""Reading a channel's raw bins, once, and summing them into columns."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.signal.binning import bin_rows
from .companions import Companions, read_bins
from .layout import BinLayout
from .recorder import Recorder

# The profiles in one read: a multiple of the raw store's chunks that fits the processor's cache. Tuned: by judgement.
PROFILES_A_READ = 240
# The noise is measured on this many pairs of profiles, in this many near bins. Tuned: by judgement.
SAMPLE_PAIRS, SAMPLE_BINS = 16, 1536
# No counter reaches this rate (MHz): such data were simulated, or summed without a count of shots. Tuned: by judgement.
IMPOSSIBLE_MHZ = 2000.0
# Records are compared with each other in about this many bins. Tuned: by judgement.
COMPARED_BINS = 128
# A record holds noise if it turns at more than this share of its bins. Derived: half of the 2/3 at which noise does.
NOISY_SHARE = 1 / 3


@dataclass
class Levels:
    """Each profile's columns (+inf where saturated), and pairs of consecutive profiles bin by bin, for the noise.

    A record that is constant or stuck is no measurement, and is NaN throughout.
    """

    level: Floats
    variance: Floats | None
    sample_rows: Integers
    near_sample: Floats
    near_start: int
    far_sample: Floats


def _sample_rows(shots: Floats) -> Integers:
    rows = np.flatnonzero(shots > 0)
    pairs = min(rows.size // 2, SAMPLE_PAIRS)
    if not pairs:
        return rows
    first = 2 * np.linspace(0, rows.size // 2 - 1, pairs).round().astype(np.int64)
    return rows[np.stack([first, first + 1], axis=1).ravel()]


def _compilable(values: np.ndarray) -> np.ndarray:
    return np.require(values, np.int32 if values.dtype == np.int32 else np.float64, ["C", "W"])


def _constant(sums: np.ndarray, excerpt: Floats, recorder: Recorder) -> Booleans:
    """The records with one value in all bins. A counter may well count nothing, so its zeros are left to statistics."""
    constant = ~(np.fmax.reduce(excerpt, axis=1) > np.fmin.reduce(excerpt, axis=1))
    highest, lowest = np.fmax.reduce(sums[constant], axis=1), np.fmin.reduce(sums[constant], axis=1)
    constant[constant] = (highest == lowest) & ~(recorder.counting & (highest == 0))
    return np.asarray(constant)


def _stuck(excerpts: Floats) -> Booleans:
    """The records that equal a neighbour, noise and all: the recorder's memory was read again, not filled again."""
    values = np.nan_to_num(excerpts)
    repeats = (values[1:] == values[:-1]).all(1)
    steps = np.sign(np.diff(values[1:][repeats]))
    repeats[repeats] = (steps[:, 1:] * steps[:, :-1] < 0).sum(1) > NOISY_SHARE * COMPARED_BINS
    return np.r_[repeats, False] | np.r_[False, repeats]


def read_levels(raw: xr.Dataset, recorder: Recorder, layout: BinLayout) -> Levels:
    """Scale, mask, correct for dead time and bin a channel, reading only the bins that the layout names."""
    scale, limit = recorder.scale_and_limit(raw)
    shots, companions = recorder.shots(raw), Companions(raw, recorder)
    level = np.full((shots.size, layout.bins.size), np.nan)
    variance = None
    sample_rows = _sample_rows(shots)
    start = layout.stretches[0].start
    wanted = [(start, min(start + SAMPLE_BINS, layout.stretches[0].stop)), layout.far_bins]
    samples = [np.full((sample_rows.size, stop - start), np.nan) for start, stop in wanted]
    correction = (recorder.dead_time, recorder.keys.paralyzable)
    unlimited = np.full(shots.shape, np.inf)
    constant, excerpts = np.zeros(shots.size, bool), []

    for row in range(0, shots.size, PROFILES_A_READ):
        rows = slice(row, row + PROFILES_A_READ)
        sampled = (sample_rows >= rows.start) & (sample_rows < rows.stop)
        for stretch in layout.stretches:
            bins = slice(stretch.start, stretch.stop)
            sums = values = _compilable(read_bins(raw, recorder.index, rows, bins))
            if stretch is layout.stretches[0]:
                excerpts.append(sums[:, :: max(sums.shape[1] // COMPARED_BINS, 1)].astype(np.float64))
                constant[rows] = _constant(sums, excerpts[-1], recorder)
            if recorder.dead_time_ns is None and recorder.keys.max_rate_mhz is None:
                limit[rows][np.fmax.reduce(sums, axis=1) * scale[rows] > IMPOSSIBLE_MHZ] = np.inf
            if (overflowed := companions.overflowed(rows, bins)) is not None:
                values = np.where(overflowed, np.inf, sums)
            level[rows, stretch.columns] = bin_rows(
                values, scale[rows], limit[rows], *correction, stretch.first, stretch.count, stretch.weights
            )
            if (spread := companions.variance(rows, bins, sums, shots[rows])) is not None:
                if variance is None:
                    variance = np.full(level.shape, np.nan)
                variance[rows, stretch.columns] = bin_rows(
                    _compilable(spread), scale[rows] ** 2, unlimited[rows], 0.0, False,
                    stretch.first, stretch.count, stretch.variance_weights,
                )  # fmt: skip
            for sample, (start, stop) in zip(samples, wanted, strict=True):
                low, high = max(start, stretch.start), min(stop, stretch.stop)
                if low < high:
                    taken = values[sample_rows[sampled] - row, low - stretch.start : high - stretch.start]
                    sample[sampled, low - start : high - start] = taken

    # A record at the converter's limit is constant too, but saturation says more.
    unmeasured = (constant & ~np.isinf(level).any(1)) | _stuck(np.concatenate(excerpts))
    level[unmeasured] = np.nan
    for sample in samples:
        sample[unmeasured[sample_rows]] = np.nan
    near, far = (_bin_by_bin(sample, scale[sample_rows], limit[sample_rows], recorder) for sample in samples)
    return Levels(level, variance, sample_rows, near, wanted[0][0], far)


def _bin_by_bin(values: np.ndarray, scale: Floats, limit: Floats, recorder: Recorder) -> Floats:
    """Scale, mask and correct for dead time as `read_levels` does, but without binning."""
    bins = values.shape[1]
    first, count, weights = np.arange(bins, dtype=np.int64), np.ones(bins, np.int64), np.ones((bins, 1))
    return bin_rows(
        _compilable(values), scale, limit, recorder.dead_time, recorder.keys.paralyzable, first, count, weights
    )
