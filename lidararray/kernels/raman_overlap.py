"""The overlap function from an elastic and a Raman signal (Wandinger and Ansmann 2002). Arrays are (..., cells).

The overlap cancels in the ratio of the two signals, so backscatter is known at all heights. With an assumed lidar ratio
it gives the transmission, and what the Raman signal lacks beyond that is the overlap. The paper's iteration, which
corrects the elastic signal until its Klett solution equals the Raman one, converges to the same function.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from .compiled import Booleans, Floats
from .guide import least_risk_windows
from .integration import integral
from .raman import depth_and_inverse, expansion
from .smoothing import room, smooth, smooth_variance

# Each turn leaves a tenth or less of the error in the two wavelengths' differing transmission.
TURNS = 4
# The overlap is smoothed over at most this share of the range on either side.
SMOOTHING = 0.2
# It fades to 1 while the range grows by this share.
FADING = 0.5


def overlap(
    elastic_pair: Floats,
    raman_pair: Floats,
    molecular_backscatter: Floats,
    window: Booleans,
    lidar_ratio: Floats,
    shift: Floats,
    path: Floats,
    step: float,
) -> tuple[Floats, Floats]:
    """The overlap, 1 in the clean `window`, and its standard deviation.

    Each pair is a signal and its σ, over what molecules alone would return. `shift` is the particles' extinction at
    the Raman wavelength over that at the emitted one, and `path` the beam's length in a cell of the height `step`.
    """
    (elastic, elastic_sigma), (raman, raman_sigma) = elastic_pair, raman_pair

    def mean(values: Floats) -> Floats:
        inside = window & np.isfinite(values)
        return np.where(inside, values, 0).sum(-1, keepdims=True) / inside.sum(-1, keepdims=True)

    inverse = np.where(
        raman > 10 * raman_sigma, 1 / raman, depth_and_inverse(raman, expansion(raman, raman_sigma, step))[1]
    )
    difference = np.zeros(raman.shape)
    for _ in range(TURNS):
        ratio = elastic * inverse * np.exp(difference)
        extinction = lidar_ratio * molecular_backscatter * (ratio / mean(ratio) - 1)
        difference = integral((1 - shift) * extinction, path)
    depth = integral((1 + shift) * extinction, path)
    gain = np.exp(depth - mean(depth))
    gain /= mean(raman * gain)
    function = raman * gain

    # The noise in the window sets the function's level, and, through the calibration, tilts it.
    cells = (window & np.isfinite(ratio)).sum(-1, keepdims=True)
    level = mean(raman_sigma**2) / mean(raman) ** 2 / cells
    calibration = mean(elastic_sigma**2) / mean(elastic) ** 2 / cells
    lever = integral((1 + shift) * lidar_ratio * molecular_backscatter * ratio / mean(ratio), path)
    lever = mean(lever) - lever
    variance = (raman_sigma * gain) ** 2 + function**2 * (level * (1 + lever) ** 2 + calibration * lever**2)
    # Below a gap the transmission is unknown.
    gap = ~np.isfinite(ratio) & np.logical_or.accumulate(window[..., ::-1], -1)[..., ::-1]
    known = ~np.logical_or.accumulate(gap[..., ::-1], -1)[..., ::-1]
    return np.where(known, function, np.nan), np.where(known, np.sqrt(variance), np.nan)


def without_noise(function: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """One complete profile, smoothed where it allows: its noise would pass for extinction in every corrected signal."""
    reach = (SMOOTHING * np.arange(function.size)).astype(np.int64)
    limit = np.minimum(room(np.zeros(function.size, np.int64), np.isfinite(function)), reach)
    half = least_risk_windows(function, variance, limit, int(limit.max()))
    # Windows that change abruptly would leave steps.
    half = np.minimum(np.rint(smooth(half.astype(np.float64), limit)).astype(np.int64), limit)
    return smooth(function, half), smooth_variance(variance, half)


def refined(edges: Floats, means: Floats, parts: int) -> tuple[Floats, Floats]:
    """Ranges and values of a smooth curve that has these means between the edges, `parts` points a cell."""
    area = CubicSpline(edges, np.append(0, np.cumsum(means * np.diff(edges))))
    ranges = edges[0] + (np.arange(means.size * parts) + 0.5) * (edges[1] - edges[0]) / parts
    return ranges, area(ranges, 1)


def completed(function: Floats, doubt: Floats) -> Floats:
    """The function, fading to 1 above the last cell in which it differs from 1 by twice the `doubt`."""
    differs = np.flatnonzero(np.abs(function - 1) > 2 * doubt)
    last = differs[-1] + 1 if differs.size else 1
    fade = np.clip((np.arange(function.size) - last) / (FADING * last), 0, 1)
    return 1 + (function - 1) * (1 + np.cos(np.pi * fade)) / 2
