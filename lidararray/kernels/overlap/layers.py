"""The layers in which an overlap is fitted, and how things may vary along them.

The unknowns are rises: the change of ln O from one layer to the next. The overlap is 1 in the last layer.
"""

from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from ..compiled import Floats

# An overlap is taken as complete at this range (m). Tuned: by judgement; Manaus still lacks 2 % at 4 km.
TOP_M = 9000.0
# A layer is this share of its range long, but at least one cell and this many metres. Tuned: by judgement.
LAYER_SHARE, LEAST_LAYER_M = 0.08, 25.0
# Near the lidar the overlap grows with about this power of the range. Derived: the common area of two circles that
# drift into each other, with a defocused image.
STEEP_POWER = 3.0
# Its rises are alike over this much of ln(range), but for this share, which is each layer's own. Tuned: by judgement.
STEEP_LIKENESS, STEEP_ROUGHNESS = 0.3, 0.15
# A creep departs from an exponential by this share, over this much of ln(range). Tuned: by judgement.
CREEP_WAVINESS, CREEP_LIKENESS = 0.3, 0.5
# The ranges (m) over which a creep may fall by e. Tuned: around Manaus's 900 m.
CREEP_LENGTHS_M = (400.0, 800.0, 1600.0, 3200.0)


class Layers:
    """`length` is that of a cell along the beam."""

    def __init__(self, cells: int, length: float) -> None:
        edges, last = [0], min(cells, round(TOP_M / length))
        while (edge := edges[-1] + max(1, round(max(LAYER_SHARE * edges[-1], LEAST_LAYER_M / length)))) <= last:
            edges.append(edge)
        self.cells, self.length, self.edges = cells, length, np.array(edges)
        self.centres = length * (self.edges[1:] + self.edges[:-1]) / 2
        # Of the rises.
        self.ranges, self.steps = (self.centres[1:] + self.centres[:-1]) / 2, np.diff(self.centres)
        self.size = self.steps.size

    @cached_property
    def above(self) -> Floats:
        """The matrix that sums, for each layer, the rises above it."""
        return np.triu(np.ones((self.size + 1, self.size)))

    def means(self, values: Floats) -> Floats:
        """Of the cells on the last axis. A layer that lacks a cell is NaN."""
        return np.add.reduceat(values[..., : self.edges[-1]], self.edges[:-1], axis=-1) / np.diff(self.edges)

    def in_cells(self, values: Floats) -> Floats:
        """A value of each layer, interpolated."""
        return np.interp((np.arange(self.cells) + 0.5) * self.length, self.centres, values)

    def function(self, overlap: Floats) -> Floats:
        """The cells of a smooth overlap that has these means in the layers. It is exactly 1 where they end so."""
        function, count = np.ones(self.cells), np.flatnonzero(overlap != 1).max(initial=-1) + 1
        if count:
            edges = self.edges[: count + 1]
            area = np.append(0, np.cumsum(overlap[:count] * np.diff(edges)))
            curve = CubicSpline(edges, area, bc_type=("natural", (1, 1.0)))
            function[: edges[-1]] = np.diff(curve(np.arange(edges[-1] + 1)))
        return function

    def alike_within(self, metres: float) -> Floats:
        """The correlation of something that changes over this distance, also in steps."""
        return np.exp(-np.abs(self.ranges[:, None] - self.ranges) / metres)

    def smooth(self, likeness: float) -> Floats:
        """The correlation of something that changes smoothly over this much of ln(range)."""
        return np.exp(-(np.log(self.ranges[:, None] / self.ranges) ** 2) / (2 * likeness**2))

    @cached_property
    def steep_correlation(self) -> Floats:
        return self.smooth(STEEP_LIKENESS) + STEEP_ROUGHNESS**2 * np.eye(self.size)

    def steep(self, end: Floats | float) -> Floats:
        """The covariance of the rises of an overlap that is complete at each of these ranges."""
        taper = np.clip(1 - self.ranges / np.asarray(end)[..., None], 0, 1)
        return scaled(STEEP_POWER * self.steps / self.ranges * taper, self.steep_correlation)

    def creep(self, knee: float) -> Floats:
        """For each of `CREEP_LENGTHS_M`, the same for an overlap that lacks about 1 in ln O at the range `knee`."""
        lengths = np.array(CREEP_LENGTHS_M)[:, None]
        rises = self.steps / lengths * np.exp(np.minimum((knee - self.ranges) / lengths, 1))
        return scaled(rises * (1 - (self.ranges / self.centres[-1]) ** 2), self._creep_correlation)

    @cached_property
    def _creep_correlation(self) -> Floats:
        return 1 + CREEP_WAVINESS**2 * self.smooth(CREEP_LIKENESS)


def scaled(sizes: Floats, correlation: Floats | float) -> Floats:
    """The covariance of things that have these standard deviations."""
    return sizes[..., :, None] * sizes[..., None, :] * correlation
