"""A mean profile with its noise, as all the tests take it."""

from typing import NamedTuple

import numpy as np

from ..compiled import Booleans, Floats
from ..signal.noise import finite_mean, segment_means
from ..signal.scatter import box_sums


class RangeProfile(NamedTuple):
    """On even `ranges` (m) in the last axis. `noise` is independent from cell to cell; `offset` is common to all."""

    ranges: Floats
    value: Floats
    noise: Floats
    offset: Floats

    @property
    def step(self) -> float:
        return float(self.ranges[1] - self.ranges[0])

    @property
    def error(self) -> Floats:
        return np.hypot(self.noise, self.offset)

    def within(self, window: tuple[float, float]) -> Booleans:
        return (self.ranges >= window[0]) & (self.ranges < window[1])

    def mean(self, window: tuple[float, float]) -> tuple[Floats, Floats]:
        """With its error. NaN unless the whole window has values."""
        inside = self.within(window)
        count = inside.sum() or np.nan
        noise = np.linalg.norm(self.noise[..., inside], axis=-1)
        return self.value[..., inside].sum(-1) / count, np.hypot(noise, self.offset[..., inside].sum(-1)) / count

    def smoothed(self, length: float) -> "RangeProfile":
        half = round((length / self.step - 1) / 2)
        total, count = box_sums(self.value, max(half, 0))
        count = np.where(np.isfinite(self.value), count, np.nan)
        noise = np.sqrt(np.maximum(box_sums(self.noise**2, max(half, 0))[0], 0))
        return self._replace(value=total / count, noise=noise / count)

    def in_blocks(self, length: float) -> "RangeProfile":
        size = max(round(length / self.step), 1)
        ranges, value, variance, offset = (
            segment_means(values, size) for values in (self.ranges, self.value, self.noise**2, self.offset)
        )
        return RangeProfile(ranges, value, np.sqrt(variance / size), offset)

    def scaled(self, factor: Floats | float) -> "RangeProfile":
        return RangeProfile(self.ranges, self.value * factor, self.noise * factor, self.offset * factor)


def first_range(ranges: Floats, chosen: Booleans) -> float:
    """Infinite if none is chosen."""
    return float(ranges[chosen][0]) if chosen.any() else np.inf


def root_mean_square(values: Floats, axis: int = -1) -> Floats:
    return np.sqrt(finite_mean(values**2, axis))
