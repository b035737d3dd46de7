"""The overlap of beam and field of view (GAIA Sect. 5.16)."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..kernels.compiled import Floats
from ..readers.tables import read_overlap
from ..station.files import Files
from ..station.instrument import Signal

# Below this overlap a correction is not trusted, and below the next it is not made in full.
TRUSTED, LEAST = 0.2, 1e-3
HIGHEST_PEAK = 2500.0


@dataclass(frozen=True)
class Overlap:
    """Each cell's overlap, the range from which the signal is trusted, and the signal's relative tolerance."""

    function: Floats
    full: float
    term: Floats


def first_peak(signal: Floats, ranges: Floats) -> float:
    """The range at which a range-corrected signal stops rising steeply: a lower bound of the full overlap."""
    usable = np.isfinite(signal) & (ranges <= HIGHEST_PEAK)
    signal, ranges = signal[usable], ranges[usable]
    if signal.size < 3 or not signal.max() > 0:
        return 0.0
    # With full overlap the signal would not grow by a tenth while the range grows by a third.
    ahead = np.interp(np.maximum(ranges * 4 / 3, ranges + 100), ranges, signal)
    level = (ahead < 1.1 * signal) & (signal > 0.2 * np.median(signal))
    start = int(level.argmax())
    if start == 0:
        return 0.0
    rising = np.r_[np.diff(signal[start:]) > 0, False] & (ranges[start:] < 1.5 * ranges[start])
    return float(ranges[start + int(rising.argmin())])


@lru_cache(maxsize=16)
def _table(path: Path, digest: str, name: str, column: str | int | None, step: float | None) -> tuple[Floats, Floats]:
    """`digest` makes a changed file a new entry of the cache."""
    return read_overlap(path, column=column, step=step, name=name)


def from_table(files: Files, name: str, keys: Signal, ranges: Floats, cell_length: float) -> Overlap:
    """The table's mean over each cell. Beyond its end the overlap is complete."""
    table = _table(files.local(name), files.digest(name), name, keys.overlap_column, keys.overlap_step_m)
    within = ranges[:, None] + cell_length * (np.arange(16) - 7.5) / 16
    function = np.maximum(np.interp(within, *table, left=0, right=1).mean(1), LEAST)
    # Noise in a measured table must not pass for overlap near the lidar, nor for its loss far from it.
    poor = np.flatnonzero(function[: np.argmax(np.r_[function, 1] > 0.8)] < TRUSTED)
    full = ranges[poor[-1]] + cell_length / 2 if poor.size else 0.0
    term = function / (function + keys.overlap_tolerance * (1 - function)) - 1
    return Overlap(function, float(full if keys.full_overlap_m is None else keys.full_overlap_m), term)


def from_range(full: float, keys: Signal, ranges: Floats) -> Overlap:
    """No correction. What may be missing at full overlap fades with the square of the range."""
    return Overlap(np.ones(ranges.size), full, -keys.full_overlap_tolerance * np.minimum(full / ranges, 1) ** 2)
