"""Profiles in the form in which the cloud rules read them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels.cloud_bounds import bounds
from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.spans import Spans, reduce_groups

KELVIN = 273.15
# Even a noise-free signal does not follow the molecular one better than this.
LEAST_RELATIVE_NOISE = 0.002


@dataclass(frozen=True)
class Sky:
    """The ratio of signal to molecular signal on (profile, cell). Its noise is infinite where a cell is unusable."""

    ratio: Floats
    noise: Floats
    molecular: Floats
    # On (air, cell), with the row that serves each profile. `shape` is the molecular signal before range correction.
    temperature: Floats
    shape: Floats
    air_row: Integers
    seconds: Floats
    height: Floats
    step: float
    path: float
    overlap: int
    constant: float
    wavelength: float

    def cells(self, metres: float, least: int = 1) -> int:
        return max(least, round(metres / self.step))

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats, Booleans]:
        found = np.empty(self.ratio.shape), np.empty(self.ratio.shape), np.zeros(self.ratio.shape, bool)
        bounds(self.ratio, self.noise, self.molecular, self.constant, self.step, self.path, self.overlap, *found)
        return found

    @property
    def level(self) -> Floats:
        """An upper limit of the ratio that clear air would give."""
        return self._bounds[0]

    @property
    def backscatter(self) -> Floats:
        """Particle backscatter if the particles were cloud."""
        return self._bounds[1]

    @property
    def excess(self) -> Booleans:
        return self._bounds[2]

    def air(self, spans: Spans, table: Floats) -> Floats:
        """The members' values in a table on (air, cell)."""
        return table[spans.spread(self.air_row[spans.row]), spans.cell]

    def mean(self, spans: Spans) -> tuple[Floats, Floats]:
        return spans.mean(self.ratio, self.noise)

    def averaged(self, groups: Integers, count: int) -> "Sky":
        """The mean profile of each group; group -1 is left out."""
        members = np.bincount(groups[groups >= 0], minlength=count).astype(float)[:, None]
        members[members == 0] = np.nan
        example = np.zeros(count, int)
        example[groups[groups >= 0]] = np.flatnonzero(groups >= 0)
        ratio = reduce_groups(np.add, self.ratio, groups, count) / members
        noise = np.sqrt(reduce_groups(np.add, self.noise**2, groups, count)) / members
        noise = np.where(np.isfinite(ratio), np.maximum(noise, LEAST_RELATIVE_NOISE * np.abs(ratio)), np.inf)
        return replace(
            self,
            ratio=ratio,
            noise=noise,
            molecular=self.molecular[example],
            air_row=self.air_row[example],
            seconds=self.seconds[example],
        )


def background_noise(signal: Floats, height: Floats) -> Floats:
    """The noise that the sky and the electronics cause, from each profile's upper third, in the signal's unit.

    Differences over three cells also see noise that a slow amplifier or the instrument's own smoothing has correlated.
    """
    upper = slice(-max(8, len(height) // 3), None)
    power = signal[:, upper] / height[upper] ** 2
    bends = np.sort(np.abs(power[:, 6:] - 2 * power[:, 3:-3] + power[:, :-6]), axis=1)
    if not bends.shape[1]:
        return np.zeros_like(signal)
    median = bends[np.arange(len(bends)), np.isfinite(bends).sum(axis=1) // 2]
    return np.nan_to_num(median / (0.6745 * np.sqrt(6)))[:, None] * height**2


def with_saturated_cells(signal: Floats, saturated: Booleans, height: Floats, ceiling: Floats) -> Floats:
    """A saturated cell received at least as much light as the brightest one that was not.

    `ceiling` is each profile's signal over height² at which the recorder saturates, or NaN. Perhaps only a cell's
    lowest bin reached it.
    """
    rows = np.flatnonzero(saturated.any(axis=1))
    if not len(rows):
        return signal
    brightest = np.fmax.reduce(np.where(saturated[rows], np.nan, signal[rows]) / height**2, axis=1)
    brightest = np.fmax(brightest, np.where(ceiling < np.inf, ceiling, np.nan)[rows])
    bottom = np.maximum(height - (height[1] - height[0]) / 2, height / 3)
    filled = signal.copy()
    filled[rows] = np.where(saturated[rows], brightest[:, None] * bottom**2, signal[rows])
    return filled
