"""A detector's noise measured from the data, with differences that remove nearly all atmospheric structure."""

import numpy as np

from ..compiled import Booleans, Floats, Integers, kernel

# The blocks in a segment, over which one variance is measured. Tuned: by judgement.
SEGMENT_BLOCKS = 12
# A segment of single bins has this many times as many. Tuned: by judgement.
SINGLE_BIN_FACTOR = 4
# In rows of more values than this, the scatter is taken from values two apart. Tuned: by judgement.
SHORT_ROW = 8
# An outlier's square exceeds this multiple of the squared mean magnitude. Derived: 4σ, as 16 π/2 is about 25.
OUTLIER_SQUARE = 25
# The fit starts from the segments whose variance is this many standard deviations above the floor. Tuned: by judgement.
STRONG_SIGMAS = 4
# A segment, or a range in all pairs together, is left out if its variance is this many σ too high. Tuned: by judgement.
SEGMENT_SIGMAS, RANGE_SIGMAS = 8, 2.5
# The fit's most iterations, and the change of the slope, in standard errors, that ends them. Tuned: by judgement.
MAX_ITERATIONS, CONVERGED = 6, 0.25
# A floor under this share of the mean floor is no noise. Derived: far above the square of single precision.
ROUNDING_SHARE = 1e-8
# The median of a squared normal variable over its mean. Derived: the square of the normal quantile at 3/4.
MEDIAN_SQUARE = 0.455
# The variance of a shared offset is taken from at least this many rows. Tuned: by judgement.
MIN_OFFSET_ROWS = 4


def masked_mean(values: Floats, keep: Booleans, axis: int = -1) -> Floats:
    """The mean of the kept values, NaN where there are none."""
    count = keep.sum(axis)
    return np.where(keep, values, 0).sum(axis) / np.where(count > 0, count, np.nan)


def finite_mean(values: Floats, axis: int = -1) -> Floats:
    return masked_mean(values, np.isfinite(values), axis)


@kernel
def expected_rate(rate: Floats, exposure: Floats, few: float, half: int) -> Floats:
    """The rate from which to take a Poisson variance; rate × exposure is a count.

    From a few counts the variance would be zero or follow the noise, and bias every weighted fit. So a cell with less
    than `few` takes the mean of such cells within `half` places, and at least one count among them.
    """
    rows, cells = rate.shape
    expected = rate.copy()
    total, number = np.zeros(cells + 1), np.zeros(cells + 1)
    for row in range(rows):
        for cell in range(cells):
            weak = rate[row, cell] * exposure[row, cell] < few
            total[cell + 1] = total[cell] + (rate[row, cell] if weak else 0.0)
            number[cell + 1] = number[cell] + weak
        for cell in range(cells):
            if number[cell + 1] > number[cell]:
                low, high = max(cell - half, 0), min(cell + half + 1, cells)
                least = 1 / exposure[row, cell]
                expected[row, cell] = max(total[high] - total[low], least) / (number[high] - number[low])
    return expected


def scatter(values: Floats) -> Floats:
    """The variance of each row's values about a slowly changing level. A cloud or a spike among them is left out."""
    gap = 2 if values.shape[-1] > SHORT_ROW else 1
    with np.errstate(invalid="ignore"):
        steps = values[..., gap:] - values[..., :-gap]
        squares = (steps - finite_mean(steps)[..., None]) ** 2 / 2
    # The mean magnitude is moved less by outliers than the mean square.
    typical = finite_mean(np.sqrt(squares)) ** 2
    return masked_mean(squares, squares <= OUTLIER_SQUARE * typical[..., None])


def segment_means(values: Floats, size: int) -> Floats:
    count = values.shape[-1] // size
    with np.errstate(invalid="ignore"):
        return values[..., : count * size].reshape(*values.shape[:-1], count, size) @ np.full(size, 1 / size)


def roughness(values: Floats, size: int) -> Floats:
    """At each block of `size` bins, the squared curvature, scaled so that its mean is the variance of one bin.

    The three blocks do not touch, so that noise correlated between neighbouring bins counts as it does in a sum.
    """
    gap = 3 if size == 1 else 2
    means = values if size == 1 else segment_means(values, size)
    squares = np.full(means.shape, np.nan)
    if means.shape[-1] > 2 * gap:
        with np.errstate(invalid="ignore"):
            curvature = means[..., 2 * gap :] - 2 * means[..., gap:-gap] + means[..., : -2 * gap]
        squares[..., gap:-gap] = curvature**2 * (size / 6)
    return squares


def amplification(squares: Floats, floor: Floats, shot_noise: Floats, cell: Integers, cells: int) -> Floats:
    """The factor g by which each cell was multiplied after detection, from variance = g² floor + g shot_noise.

    `squares` (pairs, bins) each estimate that variance, and `cell` gives each bin's cell. Like the inverse of an
    overlap, g never rises with range, so a cloud's rough edge does not pass for noise. NaN where nothing was measured.
    """
    variance = squares / MEDIAN_SQUARE
    with np.errstate(invalid="ignore", divide="ignore"):
        factors = 2 * variance / (shot_noise + np.sqrt(shot_noise**2 + 4 * floor * variance))
    known = np.isfinite(factors) & (factors > 0)
    samples = (factors[known & (cell == one)] for one in range(cells))
    return np.fmin.accumulate([np.median(sample) if sample.size else np.nan for sample in samples])


def shared_variance(values: Floats) -> float:
    """The variance of an offset that the values of a row share, as a share of the variance of one value.

    The offset changes from one row to the next, and whatever is steady or slow drops out.
    """
    own, count = scatter(values), np.isfinite(values).sum(-1)
    known = own > 0
    if known.sum() < MIN_OFFSET_ROWS:
        return 0.0
    own, count, means = own[known], count[known], finite_mean(values[known])
    squares = np.diff(means) ** 2 / (own[1:] + own[:-1])
    return max(float(np.median(squares) / MEDIAN_SQUARE - np.mean(1 / count)), 0.0)


def noise_slope(change: Floats, level: Floats, floor: Floats, size: int) -> tuple[float, float]:
    """Fit variance = floor + slope × level, and give the slope with its standard error.

    `change` (pairs, bins) is the difference of consecutive profiles, scaled to the noise of one shot. Ranges that
    are rougher than the rest allow are where the atmosphere itself changed; they are left out.
    """
    length = SEGMENT_BLOCKS
    if size == 1:
        length *= SINGLE_BIN_FACTOR
    variance, level = segment_means(roughness(change, size), length), segment_means(level, size * length)
    usable = np.isfinite(variance) & np.isfinite(level) & np.isfinite(floor)[:, None] & (level > 0)
    if not usable.any():
        return np.nan, np.inf
    variance, level = np.where(usable, variance, 0), np.where(usable, level, 0)
    # A far range in which no photon was counted shows only rounding, and would give its pair all the weight.
    usual = finite_mean(floor)
    floor = np.nan_to_num(np.where(floor < ROUNDING_SHARE * usual, usual, floor))[:, None]
    spread = np.sqrt(4 / length)  # of a segment's variance; overlapping curvatures halve the degrees of freedom
    strong = usable & (variance > (1 + STRONG_SIGMAS * spread) * floor)
    slope = float(np.median((variance - floor)[strong] / level[strong])) if strong.any() else 0.0
    error = np.inf
    for _ in range(MAX_ITERATIONS):
        expected = floor + slope * level
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = variance / expected
            keep = usable & (ratio < 1 + SEGMENT_SIGMAS * spread)
            keep &= masked_mean(ratio, keep, 0) < 1 + RANGE_SIGMAS * spread / np.sqrt(keep.sum(0))
            weight = np.where(keep, level / expected**2, 0)
        norm = (weight * level).sum()
        if not norm > 0:
            break
        before, error = slope, spread / np.sqrt(norm)
        slope = max(float((weight * (variance - floor)).sum() / norm), 0.0)
        if abs(slope - before) < CONVERGED * error:
            break
    return slope, float(error)
