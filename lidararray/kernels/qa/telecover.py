"""The telecover test: do all sectors of the telescope see the same profile? And finding such a measurement."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_closing, find_objects, label, maximum_filter1d, median_filter

from ..compiled import Booleans, Floats
from ..signal.noise import finite_mean
from .profile import RangeProfile, first_range, root_mean_square

# The sectors are smoothed over this length, and normalised in this window (m). Published: ATLAS.
SMOOTHING, NORMALIZATION = 100.0, (1500.0, 2000.0)
# The limit of the sectors' root-mean-square deviation from their mean. Published: ATLAS.
MOST_RMS = 0.05
# A deviation counts if it is this many times what noise gives. Tuned: by judgement.
NOISE_FACTOR = 2.5
# The sectors are also compared up to this multiple of the window's top, after smoothing over this length (m).
# Tuned: by judgement.
FAR_FACTOR, FAR_SMOOTHING = 2.0, 500.0

# The edges (m) of the bands in which a cover takes the same share of the light, and of those in which it changes the
# overlap. Tuned: by judgement.
FAR_BANDS, NEAR_BANDS = (1500.0, 2200.0, 3200.0, 4500.0), (60.0, 180.0, 300.0, 480.0, 750.0)
# The share of the light that one sector passes. Derived: a quarter, within a factor of about 2.
SECTOR_SHARES = (0.1, 0.5)
# The far bands lose the same share within the first factor. The near ones differ between the sectors by at least the
# second, and by the third more than they do in the sky beside them. Tuned: by judgement.
SAME_LOSS, NEAR_CHANGE, NEAR_CONTRAST = 1.3, 1.25, 2.0
# Under a cover no near band keeps more than this share of its light; a low cloud gains. Tuned: by judgement.
MOST_NEAR_SHARE = 0.9
# A measurement has at least this many profiles, lasts at most this long (s), and lies this near (s) to the sky that it
# is compared with. Tuned: by judgement.
FEWEST_PROFILES, LONGEST_SECONDS, NEAREST_SECONDS = 4, 5400.0, 1800.0
# So many profiles on either side stand for the open telescope. Tuned: by judgement.
OPEN_PROFILES = 5
# A band counts from this signal-to-noise ratio. Tuned: by judgement.
LEAST_RATIO = 10.0


class TelecoverTest(NamedTuple):
    """The smoothed and normalised `sectors`, their relative `deviations`, and the change of the air, if it is known.

    `lowest_range` (m) is the last below the window with too large a deviation, and `diverges` the first above it.
    """

    sectors: Floats
    deviations: Floats
    rms: Floats
    noise: Floats
    air_change: Floats | None
    lowest_range: float
    diverges: float


def telecover_test(sectors: RangeProfile, repeated: int | None, window: tuple[float, float]) -> TelecoverTest:
    """`sectors` is on (sector, range). With `repeated`, the last row is that row's sector once more."""
    with np.errstate(invalid="ignore", divide="ignore"):
        normalized = sectors.scaled(1 / sectors.mean(window)[0][:, None])
        near, far = (normalized.smoothed(length) for length in (SMOOTHING, FAR_SMOOTHING))
        own = slice(None if repeated is None else -1)
        (deviations, rms, noise), (_, far_rms, far_noise) = (_spread(one, own) for one in (near, far))
        change = None if repeated is None else near.value[-1] / near.value[repeated] - 1
    ranges = sectors.ranges
    # Where a sector has no value or no light, nothing shows that the overlap is complete.
    low = (_exceeds(rms, noise) | ~(near.value[own] > NOISE_FACTOR * near.error[own]).all(0)) & (ranges < window[0])
    high = _exceeds(far_rms, far_noise) & (ranges >= window[0]) & (ranges < FAR_FACTOR * window[1])
    lowest = float(ranges[low][-1]) if low.any() else 0.0
    return TelecoverTest(near.value, deviations, rms, noise, change, lowest, first_range(ranges, high))


def _spread(sectors: RangeProfile, own: slice) -> tuple[Floats, Floats, Floats]:
    mean = sectors.value[own].mean(0)
    deviations = sectors.value[own] / mean - 1
    return deviations, root_mean_square(deviations, 0), root_mean_square(sectors.error[own] / mean, 0)


def _exceeds(rms: Floats, noise: Floats) -> Booleans:
    return (rms >= MOST_RMS) & (rms > NOISE_FACTOR * noise)


def find_telecover(ranges: Floats, signal: Floats, noise: Floats, seconds: Floats) -> Booleans:
    """The profiles (rows) that were taken through a cover, among those of the open sky.

    For some minutes the far range has about a quarter of the light, at all heights alike, while the near range changes
    from sector to sector. A weaker laser or a filter leaves the near range as it is; a cloud makes it brighter.
    """
    found = np.zeros(len(seconds), bool)
    if len(seconds) <= FEWEST_PROFILES:
        return found
    far = _bands(ranges, signal, noise, FAR_BANDS)
    level = median_filter(np.nan_to_num(far[:, 0], nan=-np.inf), 3, mode="nearest")
    reach = int(LONGEST_SECONDS / max(float(np.median(np.diff(seconds))), 1))
    dim = np.isfinite(level) & (level < maximum_filter1d(level, 2 * reach + 1) + np.log(SECTOR_SHARES[1]))
    if not dim.any():
        return found
    near = _bands(ranges, signal, noise, NEAR_BANDS)
    # The cover may be off for a moment between two sectors.
    for (run,) in find_objects(label(binary_closing(dim, np.ones(3, bool)) | dim)[0]):
        rows = np.arange(run.start, run.stop)[dim[run]]
        if len(rows) < FEWEST_PROFILES or np.ptp(seconds[rows]) > LONGEST_SECONDS:
            continue
        # The profile at either end may be partly covered.
        before, after = max(run.start - 1, 0), min(run.stop + 1, len(seconds))
        beside = np.r_[max(before - OPEN_PROFILES, 0) : before, after : min(after + OPEN_PROFILES, len(seconds))]
        beside = beside[np.abs(seconds[beside, None] - seconds[rows[[0, -1]]]).min(1) <= NEAREST_SECONDS]
        if len(beside) > 1 and _is_cover(near, far, rows, beside):
            found[before:after] = ~(far[before:after, 0] > np.median(level[beside]) - np.log(SAME_LOSS))
    return found


def _bands(ranges: Floats, signal: Floats, noise: Floats, edges: tuple[float, ...]) -> Floats:
    """The logarithm of the mean signal on (profile, band); NaN in the noise, and infinite where it is saturated."""
    columns = []
    for low, high in pairwise(edges):
        band = slice(*np.searchsorted(ranges, (low, high)))
        total, error = signal[:, band].sum(1), np.linalg.norm(noise[:, band], axis=1)
        columns.append(np.log(np.where(total > LEAST_RATIO * error, total, np.nan)))
    return np.stack(columns, axis=1)


def _is_cover(near: Floats, far: Floats, rows: np.ndarray, beside: np.ndarray) -> bool:
    near, far = (bands - finite_mean(bands[beside], 0) for bands in (near, far))
    loss = finite_mean(far[rows], 0)
    loss = loss[np.isfinite(loss)]
    if len(loss) < 2 or np.ptp(loss) > np.log(SAME_LOSS) or not loss.mean() > np.log(SECTOR_SHARES[0]):
        return False
    shape = near - far[:, :1]
    inside, outside = (np.fmax.reduce(shape[some]) - np.fmin.reduce(shape[some]) for some in (rows, beside))
    changes = inside > np.maximum(np.log(NEAR_CHANGE), NEAR_CONTRAST * outside)
    return bool(changes.any() and not (near[rows] > np.log(MOST_NEAR_SHARE)).any(1).mean() > 1 / 2)
