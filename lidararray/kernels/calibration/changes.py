"""Jumps and drifts in a series with one value a day. Medians decide, so that single odd days are neither."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..compiled import Floats

# A jump is sought between the medians of so many values on either side. Tuned: by judgement.
WINDOW = 10
# A change must exceed its random error, and the values' own uncertainty, by these factors. Tuned: by judgement, so that
# ten years of thirty series show none by chance.
SCATTER_SIGMAS, UNCERTAINTY_SIGMAS = 6.0, 2.5
# A drift is sought between at most so many blocks of at least so many values. Tuned: by judgement.
BLOCKS, BLOCK_VALUES = 12, 4
# Derived: for normal scatter, σ is 1.05 times the median step between values, and a median scatters 1.25 times as much
# as a mean.
SIGMA_PER_STEP, MEDIAN_SCATTER = 1.05, 1.25


class LevelChange(NamedTuple):
    """From the level `before` to the level `after`, between the values with the indices `first` and `last`."""

    sudden: bool
    first: int
    last: int
    before: float
    after: float


class _Series(NamedTuple):
    value: Floats
    uncertainty: Floats
    least_size: float

    def differ(self, one: slice, other: slice, scatter: float) -> bool:
        size = abs(np.median(self.value[one]) - np.median(self.value[other]))
        random = MEDIAN_SCATTER * scatter * np.sqrt(1 / self.value[one].size + 1 / self.value[other].size)
        stated = np.hypot(np.median(self.uncertainty[one]), np.median(self.uncertainty[other]))
        return bool(size > max(self.least_size, SCATTER_SIGMAS * random, UNCERTAINTY_SIGMAS * stated))


def find_changes(
    value: Floats, uncertainty: Floats, *, jump: float, drift: float, least_days: int
) -> list[LevelChange]:
    """In the order of time. `jump` and `drift` are the least sizes that count, and `least_days` must show each level.

    `uncertainty` is the part of each value's error that does not average out.
    """
    if value.size < 2 * least_days:
        return []
    series = _Series(value, uncertainty, jump)
    edges = [0, *_jumps(series, least_days), value.size]
    parts = [slice(*ends) for ends in pairwise(edges)]
    changes = [
        LevelChange(
            True, later.start - 1, later.start, _median(value[earlier][-WINDOW:]), _median(value[later][:WINDOW])
        )
        for earlier, later in pairwise(parts)
    ]
    drifts = (_drift(series._replace(least_size=drift), part) for part in parts)
    return sorted([*changes, *filter(None, drifts)], key=lambda change: change.last)


def _median(values: Floats) -> float:
    return float(np.median(values))


def _scatter(values: Floats) -> float:
    return SIGMA_PER_STEP * _median(np.abs(np.diff(values)))


def _misfit(values: Floats) -> float:
    """The sum of the distances from the median, which is that of the upper half less that of the lower."""
    ordered, half = np.sort(values), values.size // 2
    return float(ordered[values.size - half :].sum() - ordered[:half].sum())


def _jumps(series: _Series, least_days: int) -> list[int]:
    """The index of the first value after each jump."""
    value, count = series.value, series.value.size
    # Row i has the values before index i, and sorting puts the padding last.
    windows = np.sort(sliding_window_view(np.pad(value, WINDOW, constant_values=np.nan), WINDOW))
    known = np.isfinite(windows).sum(1, keepdims=True)
    medians = np.take_along_axis(windows, np.c_[(known - 1) // 2, known // 2], 1).mean(1)
    sizes = np.nan_to_num(np.abs(medians[WINDOW:] - medians[:-WINDOW]))
    usual = _scatter(value)
    least = max(series.least_size, SCATTER_SIGMAS * MEDIAN_SCATTER * usual * np.sqrt(2 / WINDOW))
    found: list[int] = []

    def around(index: int) -> slice:
        start = max(index - WINDOW, 0, *(edge for edge in found if edge <= index))
        return slice(start, min(index + WINDOW, count, *(edge for edge in found if edge > index)))

    for near in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > least)]:
        part = around(int(near))
        if part.stop - part.start < 2 * least_days:
            continue
        # The medians tell the size of a jump, but only roughly its place.
        edge = part.start + 1 + int(_step_misfits(value[part]).argmin())
        part = around(edge)
        before, after = slice(part.start, edge), slice(edge, part.stop)
        if min(edge - part.start, part.stop - edge) < least_days:
            continue
        is_step = _misfit(value[before]) + _misfit(value[after]) < _line_misfit(value[part])
        if is_step and series.differ(before, after, max(_scatter(value[part]), usual)):
            found.append(edge)
    return sorted(found)


def _step_misfits(values: Floats) -> Floats:
    """For a step before each value but the first."""
    return np.array([_misfit(values[:split]) + _misfit(values[split:]) for split in range(1, values.size)])


def _line_misfit(values: Floats) -> float:
    """Of the line through the medians of both halves. It is taken in the order of the values, whatever the gaps."""
    half = values.size // 2
    slope = (np.median(values[-half:]) - np.median(values[:half])) / (values.size - half)
    return _misfit(values - slope * np.arange(values.size))


def _drift(series: _Series, part: slice) -> LevelChange | None:
    """Between the lowest and the highest block."""
    count = min((part.stop - part.start) // BLOCK_VALUES, BLOCKS)
    if count < 3:
        return None
    blocks = [slice(*ends) for ends in pairwise(np.linspace(part.start, part.stop, count + 1).round().astype(int))]
    levels = np.array([np.median(series.value[block]) for block in blocks])
    early, late = sorted((int(levels.argmin()), int(levels.argmax())))
    if not series.differ(blocks[early], blocks[late], _scatter(series.value[part])):
        return None
    return LevelChange(False, int(blocks[early].start), int(blocks[late].stop) - 1, levels[early], levels[late])
