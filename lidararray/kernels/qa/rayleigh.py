"""The Rayleigh-fit test: where does the signal have the shape of clean air, and does it keep it further out?"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..compiled import Floats
from ..regression import fit_line
from .profile import RangeProfile, first_range

# The windows' centres and widths (m): the least, the greatest and the step. Published: ATLAS.
CENTRES, WIDTHS = (2000.0, 34_000.0, 200.0), (500.0, 4000.0, 200.0)
# The window (m) that is shown if none passes. Published: ATLAS.
FALLBACK = (6000.0, 8000.0)
# The limit of the standard error of the residual's mean, over the mean molecular signal. Published: ATLAS.
MOST_MEAN_ERROR = 0.025
# A slope, or the difference of the halves' slopes, may be this many standard errors. Published: ATLAS.
SLOPE_SIGMAS = 2.0
# The least p of Shapiro and Wilk's test, and the bounds of Durbin and Watson's statistic. Published: ATLAS.
LEAST_P, DURBIN_WATSON = 0.05, (1.0, 3.0)
# The limit of the residual extinction's error (1/m). Published: ATLAS.
MOST_EXTINCTION_ERROR = 1e-5
# The tests run on cells of this length (m), beyond which a recorder's noise is not correlated. Tuned: by judgement.
CELL = 60.0
# The signal is compared with the air below and above the window in blocks of this length (m). Tuned: by judgement.
BLOCK = 480.0
# The deficit of such a block must exceed this many standard errors, as dozens are tried. Tuned: by judgement.
DEFICIT_SIGMAS = 3.5
# A block is negative from this many standard errors. Tuned: by judgement.
NEGATIVE_SIGMAS = 5.0
# The share by which the molecular signal may be wrong, for each metre from the window.
# Derived: half of the drift that a lapse rate wrong by 5 K/km gives, as in the search for a reference window.
DRIFT = 1e-5
# The signal has left the air's where it differs by this share. Tuned: by judgement.
DEPARTURE = 0.1
# A block above this multiple of the air's signal is a layer, which may dim all beyond it. Tuned: by judgement.
LAYER_CONTRAST = 1.5


class RayleighTest(NamedTuple):
    """`scale` × signal is the molecular signal in `window`. The ranges (m) are infinite where there is no such place.

    `reach` is the highest bottom of a window with little enough noise, or 0. `falls_short` and `exceeds` are where,
    above the window, the signal first leaves the air's, and `negative` where it first is below zero. `too_low` is set
    if windows were refused only because the signal below them is less than the air's.
    """

    window: tuple[float, float]
    passed: bool
    reach: float
    scale: float
    scale_error: float
    falls_short: float
    exceeds: float
    negative: float
    too_low: bool


def rayleigh_test(
    signal: RangeProfile, molecular: Floats, full_overlap: float, search: tuple[float, float]
) -> RayleighTest:
    """The highest window within `search` that passes, and at that height the widest."""
    air = RangeProfile(signal.ranges, molecular, 0 * molecular, 0 * molecular)
    cells, air_cells = signal.in_blocks(CELL), air.in_blocks(CELL).value
    blocks = signal.in_blocks(BLOCK).scaled(1 / air.in_blocks(BLOCK).value)
    candidates, reach = _candidates(cells, air_cells, (max(search[0], full_overlap), search[1]))
    chosen, too_low = None, False
    for window in candidates:
        inside = cells.within(window)
        scale = air_cells[inside].mean() / cells.value[inside].mean()
        if stats.shapiro((scale * cells.value - air_cells)[inside] / cells.noise[inside]).pvalue <= LEAST_P:
            continue
        below = (blocks.ranges - BLOCK / 2 >= full_overlap) & (blocks.ranges < window[0])
        excess, allowed = _against_air(blocks, window, *_scale(signal, air, window))
        if not (excess < -allowed)[below].any():
            chosen = window
            break
        too_low = True
    window = chosen or FALLBACK
    scale, scale_error = _scale(signal, air, window)
    excess, allowed = _against_air(blocks, window, scale, scale_error)
    above, allowed = blocks.ranges > window[1], np.maximum(allowed, DEPARTURE)
    layer = first_range(blocks.ranges, above & (excess > np.maximum(allowed, LAYER_CONTRAST - 1)))
    # Behind a layer, only a negative signal is a fault.
    short = np.where(blocks.ranges > layer, 1 + excess, excess) < -allowed
    falls_short, exceeds = (first_range(blocks.ranges, above & beyond) for beyond in (short, excess > allowed))
    negative = first_range(
        blocks.ranges, (blocks.ranges > full_overlap) & (blocks.value < -NEGATIVE_SIGMAS * blocks.error)
    )
    too_low = too_low and not chosen
    return RayleighTest(window, bool(chosen), reach, scale, scale_error, falls_short, exceeds, negative, too_low)


def _scale(signal: RangeProfile, air: RangeProfile, window: tuple[float, float]) -> tuple[float, float]:
    """With its relative error. NaN unless the signal is positive."""
    mean, error = signal.mean(window)
    return (float(air.mean(window)[0] / mean), float(error / mean)) if mean > 0 else (np.nan, np.nan)


def _against_air(
    ratio: RangeProfile, window: tuple[float, float], scale: float, scale_error: float
) -> tuple[Floats, Floats]:
    """By what share each block exceeds the air's signal, and how much of that noise and the air's errors explain."""
    noise = np.hypot(scale * ratio.error, scale_error)
    return scale * ratio.value - 1, DEFICIT_SIGMAS * noise + DRIFT * np.abs(ratio.ranges - sum(window) / 2)


def _candidates(
    cells: RangeProfile, air: Floats, search: tuple[float, float]
) -> tuple[list[tuple[float, float]], float]:
    """The windows that pass the tests of the residual's moments, best first; and the highest precise one's bottom."""
    found, reach = [], 0.0
    centres = np.arange(CENTRES[0], CENTRES[1] + 1, CENTRES[2])
    for width in np.arange(WIDTHS[0], WIDTHS[1] + 1, WIDTHS[2]):
        count = round(width / cells.step)
        first = np.searchsorted(cells.ranges, centres - width / 2)
        fits = (centres - width / 2 >= search[0]) & (centres + width / 2 <= search[1]) & (first + count <= air.size)
        # Each half needs a line with a residual.
        if count < 6 or not fits.any():
            continue
        index = first[fits, None] + np.arange(count)
        precise, flat = _moments(cells.ranges[index], cells.value[index], cells.noise[index], air[index])
        reach = float((centres[fits][precise] - width / 2).max(initial=reach))
        found += [(float(centre), float(width)) for centre in centres[fits][precise & flat]]
    return [(centre - width / 2, centre + width / 2) for centre, width in sorted(found, reverse=True)], reach


def _moments(ranges: Floats, signal: Floats, noise: Floats, air: Floats) -> tuple[np.ndarray, np.ndarray]:
    """For each row, whether its noise is low enough, and whether its residual is as flat and white as noise."""
    count, level = ranges.shape[1], signal.mean(1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        residual = signal / level - air / air.mean(1, keepdims=True)
        slope, error = _slope(ranges, residual)
        (lower, lower_error), (upper, upper_error) = (
            _slope(ranges[:, half], residual[:, half]) for half in (slice(count // 2), slice(count // 2, None))
        )
        durbin_watson = (np.diff(residual) ** 2).sum(1) / (residual**2).sum(1)
        # A few cells may scatter little by chance, so the noise model is the least that is taken.
        least = np.sqrt((noise**2).mean(1)) / level[:, 0]
        precise = (level[:, 0] > 0) & (least / np.sqrt(count) <= MOST_MEAN_ERROR)
        precise &= least / ranges.std(1) / np.sqrt(count) / 2 <= MOST_EXTINCTION_ERROR
        flat = (residual.std(1, ddof=1) / np.sqrt(count) <= MOST_MEAN_ERROR) & (error / 2 <= MOST_EXTINCTION_ERROR)
    flat &= np.abs(slope) <= SLOPE_SIGMAS * error
    flat &= np.abs(lower - upper) <= SLOPE_SIGMAS * (lower_error + upper_error)
    return precise, flat & (durbin_watson >= DURBIN_WATSON[0]) & (durbin_watson <= DURBIN_WATSON[1])


def _slope(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """With its standard error from the scatter."""
    line = fit_line(x - x.mean(-1, keepdims=True), y, np.ones_like(y))
    return line.slope, np.sqrt(line.slope_variance * line.chi_square / (x.shape[-1] - 2))
