"""Matching an analog to a counting channel (GAIA Sect. 5.15; D'Amico et al. 2016). Arrays are (slots, cells)."""

from typing import NamedTuple

import numpy as np

from .compiled import Booleans, Floats
from .regression import fit_line

# The region ends where the count rate has fallen to one of these shares of that at its start.
DEPTHS = np.array([1 / 30, 1 / 10, 1 / 4])
MIN_CORRELATION = 0.8
# The deepest region is kept unless the factor is more doubtful than the first of these; beyond the second, none is.
GOOD_ENOUGH, MAX_ERROR = 0.01, 0.05
# No two real channels are more alike than this, cell for cell.
LIKENESS = 0.003


class Match(NamedTuple):
    """analog = factor × counting + offset. A slot without a match has NaN, and no weight."""

    factor: Floats
    offset: Floats
    error: Floats
    weight: Floats


def match_channels(
    analog: Floats, analog_variance: Floats, counting: Floats, counting_variance: Floats, allowed: Booleans,
    *, min_cells: int, shift: float, shrink: bool,
) -> Match:  # fmt: skip
    """Fit the line in each of the candidate regions, and keep the deepest that fixes the factor well.

    The error of the factor includes any disagreement between the region's halves. `shift` is how far, in cells, the
    channels may be displaced: steep edges then count little.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        allowed = allowed & np.isfinite(analog + analog_variance) & (counting > 8 * np.sqrt(counting_variance))
        slope = np.nan_to_num(np.gradient(analog, axis=1), nan=0, posinf=0, neginf=0)
        x, y = np.where(allowed, counting, 0), np.where(allowed, analog, 0)
        rough = np.abs(y.sum(1) / x.sum(1))[:, None]
        variance = analog_variance + rough**2 * (counting_variance + (LIKENESS * x) ** 2) + (shift * slope) ** 2
        depths = (DEPTHS if shrink else np.zeros(1))[:, None, None]
        region = allowed & (x >= depths * x.max(1, keepdims=True))
        weight = np.where(region & (variance > 0), 1 / variance, 0)
        line = fit_line(x, y, weight)
        cells = region.sum(-1)
        misfit = np.maximum(line.chi_square / np.maximum(cells - 2, 1), 1)
        residual = weight * (y - line.slope[..., None] * x - line.intercept[..., None]) ** 2
        weight = np.where(residual < 9 * misfit[..., None], weight, 0)
        line = fit_line(x, y, weight)
        misfit = np.maximum(line.chi_square / np.maximum(cells - 2, 1), 1)

        strong = x > ((region * x).sum(-1) / cells)[..., None]
        upper, lower = fit_line(x, y, weight * strong), fit_line(x, y, weight * ~strong)
        bend = (upper.slope - lower.slope) ** 2 - 4 * (upper.slope_variance + lower.slope_variance)
        error = np.sqrt(line.slope_variance * misfit + np.fmax(bend, 0) / 4)
        explained = line.slope**2 / line.slope_variance
        good = (cells >= min_cells) & (explained > MIN_CORRELATION**2 * (explained + line.chi_square))
        good &= error < MAX_ERROR * line.slope
        doubt = np.where(good, np.maximum(error / line.slope, GOOD_ENOUGH), np.inf)
    best = doubt.argmin(0), np.arange(len(x))
    found = good[best]
    factor, offset, error = (np.where(found, values[best], np.nan) for values in (line.slope, line.intercept, error))
    return Match(factor, offset, error, weight[best] * found[:, None])


def pool_factors(factor: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Draw each slot's factor towards the mean of all, as far as their scatter is noise; a slot without takes the mean.

    The drift between slots is the excess variance of DerSimonian and Laird (1986).
    """
    found = np.isfinite(factor)
    if not found.any():
        return factor, error
    values, weight = factor[found], error[found] ** -2
    drift = 0.0
    if values.size > 1:
        excess = weight @ (values - np.average(values, weights=weight)) ** 2 - (values.size - 1)
        drift = max(excess / (weight.sum() - weight @ weight / weight.sum()), 0)
    weight = 1 / (1 / weight + drift)
    mean = np.average(values, weights=weight)
    own = np.where(found, drift / (drift + error**2), 0)
    variance = (1 - own) * drift + (1 - own) ** 2 / weight.sum()
    return mean + own * np.nan_to_num(factor - mean), np.sqrt(variance)


def factor_response(counting: Floats, weight: Floats, change: Floats) -> tuple[Floats, Floats]:
    """How factor and offset move when analog − factor × counting changes by `change`."""
    used = (weight > 0) & np.isfinite(change)
    line = fit_line(np.where(used, counting, 0), np.where(used, change, 0), weight * used)
    return line.slope, line.intercept
