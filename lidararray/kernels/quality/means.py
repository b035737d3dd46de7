"""Means over layers, in which a fault stands out of the noise. Arrays are (..., cells), ascending."""

from typing import NamedTuple

import numpy as np

from ..calibration.reference_window import SignalRatio
from ..compiled import Booleans, Floats, Integers
from ..smoothing import runs


class AdjacentLayers(NamedTuple):
    """The means of the two layers that meet at each cell's bottom; NaN where one of them lacks a cell."""

    lower: Floats
    upper: Floats
    # Of their difference.
    error: Floats


class Slope(NamedTuple):
    """On a last axis of length 1. `spread` is the weighted standard deviation of what the line runs against."""

    value: Floats
    error: Floats
    spread: Floats


def _sums(values: Floats, below: int, above: int) -> Floats:
    """The sum from `below` cells under each cell up to, but without, `above` cells over it."""
    cells = values.shape[-1]
    total = np.zeros((*values.shape[:-1], cells + 1))
    np.cumsum(values, -1, out=total[..., 1:])
    index = np.arange(cells)
    return total[..., np.minimum(index + above, cells)] - total[..., np.maximum(index - below, 0)]


def running_mean(values: Floats, half: int) -> Floats:
    """The mean of the finite values within `half` cells of each finite one."""
    known = np.isfinite(values)
    count = _sums(known * 1.0, half, half + 1)
    return np.where(known, _sums(np.where(known, values, 0.0), half, half + 1) / count, np.nan)


def layer_means(ratio: SignalRatio, half: int) -> tuple[Floats, Floats]:
    """`running_mean` of a signal, and its random error."""
    known = np.isfinite(ratio.value)
    mean, variance, common = (running_mean(np.where(known, part, np.nan), half) for part in ratio)
    return mean, np.sqrt(variance.clip(0) / _sums(known * 1.0, half, half + 1) + common**2)


def step(ratio: SignalRatio, cells: int) -> AdjacentLayers:
    """Between layers of so many cells."""
    known = np.isfinite(ratio.value + ratio.variance + ratio.common)
    parts = np.where(known, np.broadcast_arrays(*ratio), 0.0)
    lower, upper = _sums(parts, cells, 0) / cells, _sums(parts, 0, cells) / cells
    whole = np.where(_sums(known * 1.0, cells, cells) > 2 * cells - 0.5, 1.0, np.nan)
    error = np.sqrt((lower[1] + upper[1]).clip(0) / cells + (upper[2] - lower[2]) ** 2)
    return AdjacentLayers(lower[0] * whole, upper[0] * whole, error)


def level(ratio: SignalRatio, weights: Floats) -> tuple[Floats, Floats]:
    """Each profile's weighted mean and its relative error, on a last axis of length 1; NaN unless it is positive."""
    known = np.isfinite(ratio.value + ratio.variance + ratio.common) & (weights > 0)
    shares = np.where(known, weights, 0.0)
    shares /= shares.sum(-1, keepdims=True)
    mean, variance, common = (
        (np.where(known, part, 0.0) * shares**power).sum(-1, keepdims=True)
        for part, power in zip(ratio, (1, 2, 1), strict=True)
    )
    mean = np.where(mean > 0, mean, np.nan)
    return mean, np.sqrt(variance + common**2) / mean


def slope(ratio: SignalRatio, against: Floats, cells: Booleans) -> Slope:
    """Of each profile's least-squares line in these cells."""
    weights = np.where(cells & (ratio.variance > 0), 1 / ratio.variance, 0.0)

    def total(values: Floats | float) -> Floats:
        return np.where(weights > 0, weights * values, 0.0).sum(-1, keepdims=True)

    centred = against - total(against) / total(1.0)
    squares = total(centred**2)
    error = np.sqrt(1 / squares + (total(centred * ratio.common) / squares) ** 2)
    return Slope(total(centred * ratio.value) / squares, error, np.sqrt(squares / total(1.0)))


def any_of(cells: Booleans) -> Booleans:
    """For each profile, on a last axis of length 1."""
    return np.asarray(cells.any(-1, keepdims=True))


def and_above(cells: Booleans) -> Booleans:
    return np.logical_or.accumulate(cells, -1)


def and_below(cells: Booleans) -> Booleans:
    return and_above(cells[..., ::-1])[..., ::-1]


def runs_holding(cells: Booleans, seeds: Booleans) -> Booleans:
    """The runs of `cells` that hold one of the `seeds`."""
    seeds = seeds & cells
    if not seeds.any():
        return seeds
    count = np.cumsum(seeds, -1)
    bottom, top = runs(np.broadcast_to(cells, seeds.shape))
    before: Integers = np.take_along_axis(count - seeds, bottom, -1)
    return cells & (np.take_along_axis(count, top, -1) > before)


def greatest(values: Floats, where: Booleans | bool = True) -> Floats:
    """Each profile's greatest value in these cells, but at least 0, on a last axis of length 1."""
    return np.where(where & (values > 0), values, 0.0).max(-1, keepdims=True)
