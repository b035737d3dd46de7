"""The overlap of beam and field of view (GAIA Sect. 5.16)."""

from dataclasses import dataclass

import numpy as np

from ..kernels.compiled import Floats
from ..station.instrument import SignalKeys

# Below this overlap a correction is not trusted. Tuned: by judgement.
TRUSTED = 0.2
# No table's overlap is taken as less than this. Tuned: by judgement.
LEAST = 1e-3
# Past this overlap, low values in a table are noise. Tuned: by judgement.
NEARLY_COMPLETE = 0.8
# The signal's first peak is sought up to this range (m). Tuned: by judgement.
HIGHEST_PEAK = 3000.0
# At the knee a signal grows more slowly than this power of the range; the overlap then adds at most this factor.
# Tuned: by judgement.
KNEE_POWER, LAST_GAIN = 0.5, 1.33
# That growth is measured over a third of the range, and at least this length (m). Tuned: by judgement.
KNEE_LENGTH = 60
# A knee under this share of the signal's median is noise before the rise. Tuned: by judgement.
KNEE_LEVEL = 0.2
# A signal peaks where the overlap still grows as fast as the air dims it, so a little before it is complete.
# Tuned: by judgement.
PAST_PEAK = 1.1
# The share of the signal that may be missing at a range of full overlap that the station states. Tuned: by judgement.
STATED_TOLERANCE = 0.01
# The same at a signal's peak, and the distance (m) over which it falls to a quarter. An overlap that goes on rising
# slowly looks like less aerosol, so no profile shows it. Derived: at the peak, the overlap still gains what the air
# takes, which is about 0.1 a kilometre at 355 nm in clean air; fading over 2 km, that leaves 0.1 to gain.
ESTIMATED_TOLERANCE, ESTIMATED_FADE = 0.1, 2000.0


@dataclass(frozen=True)
class Overlap:
    """Each cell's overlap, the range from which the signal is trusted, and the signal's relative tolerance."""

    function: Floats
    full: float
    term: Floats


def first_peak(signal: Floats, ranges: Floats) -> float:
    """A lower bound of the full overlap: just past the first peak of a range-corrected signal.

    The steep rise of the overlap ends in a knee. If the peak lies far above it, what still rises is aerosol, and the
    knee is taken.
    """
    usable = np.isfinite(signal) & (ranges <= HIGHEST_PEAK)
    signal, ranges = signal[usable], ranges[usable]
    if signal.size < 3 or not signal.max() > 0:
        return 0.0
    further = np.maximum(ranges * 4 / 3, ranges + KNEE_LENGTH)
    ahead = np.interp(further, ranges, signal)
    knee = int(
        ((ahead < signal * (further / ranges) ** KNEE_POWER) & (signal > KNEE_LEVEL * np.median(signal))).argmax()
    )
    if knee == 0:
        return 0.0
    following = np.stack([signal[np.minimum(np.arange(signal.size) + step, signal.size - 1)] for step in (1, 2, 3)])
    peak = knee + int((signal >= following.max(0))[knee:].argmax())
    return float(PAST_PEAK * ranges[peak] if signal[peak] <= LAST_GAIN * signal[knee] else ranges[knee])


def from_table(table: tuple[Floats, Floats], keys: SignalKeys, ranges: Floats, cell_length: float) -> Overlap:
    """The mean over each cell of a table of range and overlap. Beyond its end the overlap is complete."""
    within = ranges[:, None] + cell_length * (np.arange(16) - 7.5) / 16
    function = np.maximum(np.interp(within, *table, left=0, right=1).mean(1), LEAST)
    # Noise in a measured table must not pass for overlap near the lidar, nor for its loss far from it.
    poor = np.flatnonzero(function[: np.argmax(np.r_[function, 1] > NEARLY_COMPLETE)] < TRUSTED)
    full = ranges[poor[-1]] + cell_length / 2 if poor.size else 0.0
    full = float(full if keys.full_overlap_m is None else keys.full_overlap_m)
    # Nearer than that the correction stops growing: it would turn stray light into a cloud.
    least = min(function[min(np.searchsorted(ranges, full), ranges.size - 1)], TRUSTED)
    function = np.maximum(function, least)
    return Overlap(function, full, function / (function + keys.overlap_tolerance * (1 - function)) - 1)


def from_range(full: float, keys: SignalKeys, ranges: Floats, *, estimated: bool = False) -> Overlap:
    """No correction. What may be missing at full overlap fades with the square of the range."""
    tolerance, fade = (ESTIMATED_TOLERANCE, max(full, ESTIMATED_FADE)) if estimated else (STATED_TOLERANCE, full)
    if keys.full_overlap_tolerance is not None:
        tolerance = keys.full_overlap_tolerance
    fade = keys.full_overlap_fade_m or fade
    left = fade / (fade + np.maximum(ranges - full, 0)) if fade else np.zeros(ranges.size)
    return Overlap(np.ones(ranges.size), full, -tolerance * left**2)


def half_range(signal: Floats, ranges: Floats, peak: float) -> float:
    """Where a range-corrected signal first reaches half of its value at the range `peak`. It tells telescopes apart."""
    known = np.isfinite(signal) & (ranges <= peak)
    if known.sum() < 2 or not signal[known][0] < signal[known].max() / 2:
        return np.nan
    return float(np.interp(signal[known].max() / 2, np.maximum.accumulate(signal[known]), ranges[known]))
