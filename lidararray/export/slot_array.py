"""An exported variable along time. Only the chunks with values are written, so an empty span costs next to nothing."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The fewest values in a chunk: readers pay for every chunk, also for an empty one. Tuned: by judgement.
LEAST_VALUES = 2**13

Places = NDArray[np.intp]


def chunk_rows(sizes: Mapping[str, int], measured: Places, most_values: int, chunk_cost: int) -> int:
    """The slots in a chunk for which it costs least to write the measured ones. `chunk_cost` is counted in values."""
    width = math.prod(sizes.values()) // sizes["time"]
    lengths = [min(max(1, most_values // width), sizes["time"])]
    while lengths[-1] // 2 * width >= LEAST_VALUES:
        lengths.append(lengths[-1] // 2)
    costs = [(1 + np.count_nonzero(np.diff(measured // rows))) * (chunk_cost + rows * width) for rows in lengths]
    return lengths[int(np.argmin(costs))]


class SlotArray:
    """`places` gives each stored slot's index on the file's time axis. All other slots hold `blank`."""

    def __init__(self, target: Any, dims: list[str], rows: int, places: Places, blank: Any) -> None:
        self.target, self.axis, self.rows, self.blank = target, dims.index("time"), rows, blank
        self._places, self._written = places, set[int]()

    def blocks(self, most_slots: int) -> Iterator[slice]:
        """Runs of stored slots that share no chunk, so that each chunk is written once."""
        starts = np.flatnonzero(np.diff(self._places // self.rows, prepend=-1))
        cuts = starts[np.diff(starts // most_slots, prepend=-1) > 0]
        return (slice(*pair) for pair in pairwise([*cuts.tolist(), len(self._places)]))

    def write(self, block: slice, values: NDArray[Any]) -> None:
        """The values of one of `blocks`, with time first."""
        blank = np.isnan(values) if self.blank != self.blank else values == self.blank
        held = np.flatnonzero(~blank.reshape(len(values), -1).all(axis=1))
        for number, own, rows in self._chunks(self._places[block][held]):
            chunk = self._blank_chunk(number)
            chunk[rows] = values[held[own]]
            self.target[self._at(number)] = np.moveaxis(chunk, 0, self.axis)
            self._written.add(number)

    def read(self, block: slice, wanted: NDArray[np.bool_]) -> NDArray[Any]:
        """What has been written for the wanted slots of a block, with time first."""
        places = self._places[block][wanted]
        values = np.full((len(places), *self._blank_chunk(0).shape[1:]), self.blank, self.target.dtype)
        for number, own, rows in self._chunks(places):
            if number in self._written:
                values[own] = np.moveaxis(self.target[self._at(number)], self.axis, 0)[rows]
        return values

    def fill_gaps(self, repeat: Callable[["SlotArray", int, list[int]], None] | None) -> None:
        """For a format that has no value for a missing chunk. `repeat` copies one chunk to the places of others."""
        count = -(-self.target.shape[self.axis] // self.rows)
        gaps = [number for number in range(count) if number not in self._written]
        for number in gaps[:1] if repeat else gaps:
            self.target[self._at(number)] = np.moveaxis(self._blank_chunk(number), 0, self.axis)
        if repeat and gaps:
            repeat(self, gaps[0], gaps[1:])

    def _chunks(self, places: Places) -> Iterator[tuple[int, slice, Places]]:
        """Each chunk's number, its run of the places, and their rows in it."""
        numbers = places // self.rows
        for start, stop in pairwise([*np.flatnonzero(np.diff(numbers, prepend=-1)).tolist(), len(places)]):
            yield int(numbers[start]), slice(start, stop), places[start:stop] % self.rows

    def _blank_chunk(self, number: int) -> NDArray[Any]:
        shape = list(self.target.shape)
        rows = min(self.rows, shape.pop(self.axis) - number * self.rows)
        return np.full((rows, *shape), self.blank, self.target.dtype)

    def _at(self, number: int) -> tuple[slice, ...]:
        stop = min((number + 1) * self.rows, self.target.shape[self.axis])
        span = slice(number * self.rows, stop)
        return tuple(span if axis == self.axis else slice(None) for axis in range(len(self.target.shape)))
