"""Which stretch of a profile has the shape of the molecular signal, and which of those calibrates best.

The tests work on the signal over the molecular signal, in blocks of cells. That ratio is constant in clean air. Each
test allows for noise and, beyond it, for what a merely standard atmosphere gets wrong: otherwise a precise signal could
never pass. The windows that pass are ranked by the relative error that their calibration is expected to have.
"""

import numpy as np

from .calibration import Ratio, Window, window_weights
from .compiled import Booleans, Floats, kernel
from .rows import rows
from .scatter import box_mean

BLOCK = 240.0  # m
# How far the ratio may stray in clean air: from block to block, and per metre (an error of 5 K/km in the lapse rate).
ROUGHNESS, DRIFT = 0.005, 2e-5
# A run of blocks stands out when its deviations, in σ and less ALLOWANCE each, add up to ALARM (Page's CUSUM).
ALLOWANCE, ALARM = 0.75, 4.0
# The air this far (m) above a window must not return less than the window does, unless a layer explains it.
REACH, HIGHEST_LIDAR_RATIO = 4000.0, 100.0
# A window that ends below this height (m) may lie in the haze under a cloud: the beam must be seen to go on.
LOW, LEAST_TRANSMISSION = 5000.0, 0.5
# Behind an optical depth above about 1, a faint baseline error looks like air, so the window must be this precise.
PRECISE = 0.04
# The backscatter that may hide in a window that passes: its value at the ground and its scale height.
HIDDEN_BACKSCATTER, HIDDEN_HEIGHT = 1e-6, 1500.0
# Backscatter above this height (m) and value is a cirrus. An elastic retrieval through it is off by about this much.
CIRRUS_HEIGHT, CIRRUS_BACKSCATTER, CIRRUS_ERROR = 6000.0, 3e-6, 0.1
# The overlap may be incomplete up to here (m), whatever is stated.
NEAR = 2000.0


def rayleigh_window(
    ratios: list[Ratio],
    molecular_backscatter: Floats,
    usable: Booleans,
    cloud: Booleans,
    *,
    height: Floats,
    secant: Floats,
    widths: tuple[float, ...],
    max_error: float,
) -> tuple[Window, Booleans]:
    """The best window that passes in all `ratios`, the first of which is elastic; and whether any was precise enough.

    `height` is above the lidar, and `widths` are the depths (m) to try.
    """
    step = (height[-1] - height[0]) / (height.size - 1)
    size = max(1, min(round(min(BLOCK, min(widths) / 4) / step), height.size // 4))
    shape = np.broadcast_shapes(usable.shape, cloud.shape, *(ratio.value.shape for ratio in ratios))
    shape = (*shape[:-1], height.size // size)
    spans = np.unique(np.maximum(np.rint(np.array(widths) / (size * step)), 3).astype(np.int64))

    def blocks(values: Floats | Booleans) -> Floats:
        return sum(values[..., i : shape[-1] * size : size] for i in range(size)) / np.float64(size)

    air, centres = blocks(molecular_backscatter), blocks(height)
    cloudy = blocks(cloud) > 0
    allowed = (blocks(usable) == 1) & (box_mean(cloudy.astype(float), 1) == 0)
    shared = [rows(values, shape) for values in (allowed, cloudy, air, window_weights(air), secant * size * step)]
    errors = np.empty((len(ratios), int(np.prod(shape[:-1])), spans.size, shape[-1]))
    for index, ratio in enumerate(ratios):
        value = blocks(ratio.value)
        variance = _block_variance(value, blocks(ratio.variance) / size, allowed)
        own = [rows(values, shape) for values in (value, variance, blocks(ratio.common))]
        _rank(*own, *shared, centres, spans, max_error, index == 0, len(ratios) == 1, errors[index])

    total = errors.sum(0).reshape(*shape[:-1], -1)
    span, start = np.divmod(np.where(np.isfinite(total), total, np.inf).argmin(-1)[..., None], shape[-1])
    window = Window(start * size, (start + spans[span]) * size)
    return window.where(np.isfinite(total).any(-1, keepdims=True)), ~np.isnan(total).all(-1, keepdims=True)


def _block_variance(value: Floats, variance: Floats, allowed: Booleans) -> Floats:
    """Pooled, so that a low count does not look precise, and raised where the blocks scatter clearly more."""
    variance = box_mean(variance, 1)
    total = variance + (ROUGHNESS * value) ** 2
    jumps = np.abs(np.diff(value, 2)) / np.sqrt(6 * total[..., 1:-1])
    jumps = np.sort(np.where(allowed[..., 1:-1], jumps, np.nan), -1)
    median = np.take_along_axis(jumps, np.isfinite(jumps).sum(-1, keepdims=True) // 2, -1)
    # The median of a normal variable's magnitude is 0.67; chance alone seldom takes it past 0.85.
    return variance * np.clip(np.nan_to_num(median) / 0.85, 1, 3) ** 2


@kernel
def _rank(
    values: Floats,
    variances: Floats,
    commons: Floats,
    allowed: Floats,
    cloudy: Floats,
    airs: Floats,
    weights: Floats,
    paths: Floats,
    height: Floats,
    spans: Floats,
    max_error: float,
    elastic: bool,
    alone: bool,
    out: Floats,
) -> None:
    """The squared error expected of each (profile, span, first block): NaN if too noisy, infinite if it is not air."""
    blocks = len(height)
    sigma, hidden = np.empty(blocks), np.exp(-height / HIDDEN_HEIGHT)
    for p in range(out.shape[0]):
        r, variance, common = values[p % len(values)], variances[p % len(variances)], commons[p % len(commons)]
        free, cloud, air = allowed[p % len(allowed)], cloudy[p % len(cloudy)], airs[p % len(airs)]
        weight, path = weights[p % len(weights)], paths[p % len(paths)]
        # The ratio rises until the overlap is complete, so it is compared only from its first peak on.
        peak = 0
        for j in range(blocks):
            sigma[j] = np.sqrt(variance[j] + (ROUGHNESS * r[j]) ** 2)
            if (height[j] <= NEAR and not r[j] <= r[peak]) or (j == peak + 1 and r[j] > 1.02 * r[peak]):
                peak = j
        for start in range(blocks):
            stop, total, level, noise, shift, centre, risk = start, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
            for k in range(len(spans)):
                while stop < blocks and stop < start + spans[k] and free[stop] > 0:
                    u = weight[stop]
                    total, level, centre = total + u, level + u * r[stop], centre + u * height[stop]
                    noise, shift = noise + u * u * variance[stop], shift + u * common[stop]
                    risk += u * HIDDEN_BACKSCATTER * hidden[stop] / air[stop]
                    stop += 1
                error = np.sqrt(noise + shift * shift) / level
                out[p, k, start] = np.nan
                if stop < start + spans[k] or not (level > 0 and error <= max_error):
                    continue
                cost = _misfit(r, sigma, common, height, max(start - 1, 0), min(stop + 1, blocks), start, stop)
                if elastic and cost < np.inf:
                    mean, middle = level / total, centre / total
                    cost += _from_below(
                        r, sigma, common, air, path, cloud, height, peak, start, mean, error, middle, alone
                    )
                    cost += _from_above(r, sigma, common, air, path, height, stop, mean, error, middle)
                    # The molecular profile is less sure far from the aerosol, and a narrow window averages less of it.
                    cost += (risk / total) ** 2 + (5e-7 * middle) ** 2 + 4 * ROUGHNESS**2 / spans[k]
                out[p, k, start] = cost + error * error


@kernel
def _misfit(
    r: Floats, sigma: Floats, common: Floats, height: Floats, low: int, high: int, start: int, stop: int
) -> float:
    """Test the window, with a guard block on either side, for a slope, for scatter and for a layer."""
    low, high = (low if np.isfinite(r[low]) else start), (high if np.isfinite(r[high - 1]) else stop)
    count = mean = centre = square = product = shift = tilt = 0.0
    for j in range(low, high):
        w, x = 1 / sigma[j] ** 2, height[j] - height[start]
        count, mean, centre, square = count + w, mean + w * r[j], centre + w * x, square + w * x * x
        product, shift, tilt = product + w * x * r[j], shift + w * common[j], tilt + w * x * common[j]
    mean, centre = mean / count, centre / count
    spread = square - count * centre * centre
    slope = (product - count * centre * mean) / spread / mean
    slope_error = np.sqrt(1 / spread + ((tilt - centre * shift) / spread) ** 2) / mean
    if not abs(slope) <= DRIFT + 2.5 * slope_error:
        return np.inf
    allowed = min(max(slope, -DRIFT), DRIFT)
    chi_square = run = 0.0
    for j in range(low, high):
        residual = (r[j] - mean * (1 + allowed * (height[j] - height[start] - centre))) / sigma[j]
        chi_square += residual * residual
        run = max(0.0, run + residual - ALLOWANCE)
        if run > ALARM:
            return np.inf
    freedom = high - low - 1
    if chi_square > freedom + 3.5 * np.sqrt(2.0 * freedom) + 2:
        return np.inf
    return (max(0.0, abs(slope) - 2 * slope_error) * HIDDEN_HEIGHT) ** 2


@kernel
def _from_below(
    r: Floats,
    sigma: Floats,
    common: Floats,
    air: Floats,
    path: Floats,
    cloud: Floats,
    height: Floats,
    peak: int,
    start: int,
    level: float,
    error: float,
    middle: float,
    alone: bool,
) -> float:
    """No air below a clean window returns less than the window does."""
    run = load = cost = 0.0
    for j in range(start - 1, -1, -1):
        excess = (r[j] / level - 1) * air[j]
        if alone and (cloud[j] > 0 or (height[j] > CIRRUS_HEIGHT and excess > CIRRUS_BACKSCATTER)):
            cost = CIRRUS_ERROR**2
        if excess > 0:
            load += excess * path[j]
        if j >= peak and np.isfinite(excess):
            least = level * (1 - 2 * error - 0.75 * DRIFT * (middle - height[j])) - 2 * abs(common[j])
            run = max(0.0, run + (least - r[j]) / sigma[j] - ALLOWANCE)
            if run > ALARM:
                return np.inf
    # With a lidar ratio S, the two-way transmission up to the window is 1 / (1 + 2 S load).
    return np.inf if error > PRECISE and 1 + 2 * 20 * load > np.exp(2.0) else cost


@kernel
def _from_above(
    r: Floats,
    sigma: Floats,
    common: Floats,
    air: Floats,
    path: Floats,
    height: Floats,
    stop: int,
    level: float,
    error: float,
    middle: float,
) -> float:
    """Inside a smooth layer the ratio can be flat, but it then falls at the layer's top with nothing to dim it."""
    top = height[stop - 1]
    floor = LEAST_TRANSMISSION if top < LOW else 0.0
    passed, run, count, deficit = 1.0, 0.0, 0.0, 0.0
    for j in range(stop, len(r)):
        if height[j] > top + REACH:
            break
        if not np.isfinite(r[j] + sigma[j]):
            passed = floor
            continue
        excess = max(0.0, (r[j] - 2 * sigma[j]) / level - passed)
        passed = max(floor, passed - 2 * HIGHEST_LIDAR_RATIO * excess * air[j] * path[j])
        expected = level * passed - 2 * abs(common[j])
        least = expected - level * (2 * error + DRIFT * (height[j] - middle))
        run = max(0.0, run + (least - r[j]) / sigma[j] - ALLOWANCE)
        if run > ALARM:
            return np.inf
        count, deficit = count + 1 / sigma[j] ** 2, deficit + (expected - r[j]) / sigma[j] ** 2
    if not 0 < count < np.inf:
        return 0.0
    return max(0.0, deficit / count / level - 2 * np.sqrt(error**2 + 1 / (count * level**2))) ** 2
