"""The overlap in one profile of an elastic and a Raman signal (Wandinger and Ansmann 2002). Arrays are (..., cells).

The overlap cancels in the ratio of the two signals, so backscatter is known at all heights. With an assumed lidar ratio
it gives the transmission, and what the Raman signal lacks beyond that is the overlap. The paper's iteration, which
corrects the elastic signal until its Klett solution equals the Raman one, converges to the same function.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ..compiled import Booleans, Floats
from ..integration import integral
from ..raman.ansmann import depth_and_inverse, expansion

# Each iteration leaves a tenth or less of the error in the two wavelengths' differing transmission.
# Tuned: by judgement.
ITERATIONS = 4


class OverlapEstimate(NamedTuple):
    """NaN under a gap, where the transmission is unknown."""

    function: Floats
    # Its standard deviation, and the part of that which is independent between cells.
    sigma: Floats
    noise: Floats
    # By how much ln O falls for each sr more, and when the backscatter ratio in the window is larger by 1.
    depth_per_sr: Floats
    depth_per_ratio: Floats
    # The random error of that ratio, on a last axis of length 1.
    calibration_error: Floats


def overlap(
    elastic_pair: Floats,
    raman_pair: Floats,
    molecular_backscatter: Floats,
    window: Booleans,
    lidar_ratio: Floats,
    shift: Floats,
    path: Floats,
    step: float,
) -> OverlapEstimate:
    """The overlap is 1 in the clean `window`.

    Each pair is a signal and its σ, over what molecules alone would return. `shift` is the particles' extinction at
    the Raman wavelength over that at the emitted one, and `path` the beam's length in a cell of the height `step`.
    """
    (elastic, elastic_sigma), (raman, raman_sigma) = elastic_pair, raman_pair

    def mean(values: Floats) -> Floats:
        inside = window & np.isfinite(values)
        return np.where(inside, values, 0).sum(-1, keepdims=True) / inside.sum(-1, keepdims=True)

    inverse = depth_and_inverse(raman, expansion(raman, raman_sigma, step))[1]
    difference = np.zeros(raman.shape)
    for _ in range(ITERATIONS):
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
    per_sr = integral((1 + shift) * molecular_backscatter * (ratio / mean(ratio) - 1), path)
    profiles = (function, np.sqrt(variance), raman_sigma * gain, mean(per_sr) - per_sr, lever)
    function, sigma, noise, per_sr, lever = (np.where(known, profile, np.nan) for profile in profiles)
    return OverlapEstimate(function, sigma, noise, per_sr, lever, np.sqrt(level + calibration))


def refined(centres: Floats, means: Floats, parts: int) -> tuple[Floats, Floats]:
    """Ranges and values, `parts` points a cell, of a smooth curve that has these means in the cells and ends level."""
    step = centres[1] - centres[0]
    edges = np.append(centres, centres[-1] + step) - step / 2
    area = CubicSpline(edges, np.append(0, np.cumsum(means * step)))
    ranges = edges[0] + (np.arange(means.size * parts) + 0.5) * step / parts
    return ranges, np.where(ranges > edges[-2], means[-1], np.maximum(area(ranges, 1), 0))
