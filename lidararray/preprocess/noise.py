"""A detector's noise, measured from pairs of consecutive profiles."""

from dataclasses import dataclass

import numpy as np

from ..kernels.compiled import Floats
from ..kernels.signal.noise import amplification, finite_mean, noise_slope, roughness
from .levels import Levels
from .recorder import RANGE_CORRECTED, Recorder

# The limits, in any recorder, of the variance of a sum of bins over that of independent bins. Tuned: by judgement.
CORRELATION_LIMITS = (0.5, 3.0)
# The upper limit of that ratio for a counter's excess noise. Tuned: by judgement.
COUNTING_CORRELATION = 1.5
# A counter's noise is measured in bins with at least this many counts, and a rate × dead time below this.
# Tuned: by judgement.
MIN_COUNTS, MAX_DEAD_TIME_LOAD = 3, 0.2
# A fitted slope, or an excess over Poisson's noise, counts from this many standard errors. Tuned: by judgement.
SIGNIFICANT_SIGMAS = 3
# An instrument's own overlap correction is sought up to this range (m), and counts from this factor.
# Tuned: by judgement.
CORRECTED_RANGE_M, LEAST_CORRECTION = 1000.0, 1.5


@dataclass(frozen=True)
class NoiseModel:
    """How a detector's noise grows with the signal.

    `slope` is the variance that one unit of signal adds in one bin and shot. For a counter, it is the variance over
    Poisson's. `correlation` is the variance of a sum of bins over that of independent bins.
    """

    slope: float
    correlation: float = 1.0


def _pairs(sample: Floats, shots: Floats) -> tuple[Floats, Floats]:
    """Each pair's difference, scaled to the noise of one shot, and its mean. A single profile is used as it is."""
    if len(sample) == 1:
        return sample * np.sqrt(shots)[:, None], sample
    with np.errstate(invalid="ignore"):
        change = (sample[1::2] - sample[::2]) / np.sqrt(1 / shots[1::2] + 1 / shots[::2])[:, None]
    return change, (sample[1::2] + sample[::2]) / 2


def _samples(levels: Levels, recorder: Recorder, far_start: int) -> tuple[Floats, Floats]:
    """The sampled profiles' near and far bins, without range correction."""
    near, far = levels.near_sample, levels.far_sample
    if recorder.detection in RANGE_CORRECTED:
        near, far = (
            sample / np.maximum(recorder.ranges(start + np.arange(sample.shape[1])) ** 2, 1)
            for sample, start in ((near, levels.near_start), (far, far_start))
        )
    if not np.isfinite(far).any():
        # A file may leave its far end empty; the highest third of its values is then used.
        end = np.flatnonzero(np.isfinite(near).any(0)).max(initial=0)
        far = near[:, 2 * end // 3 : end + 1]
    return near, far


def measure_noise(levels: Levels, recorder: Recorder, shots: Floats, far_start: int) -> NoiseModel:
    shots = shots[levels.sample_rows]
    if not shots.size:
        return NoiseModel(1.0)
    near, far = _samples(levels, recorder, far_start)
    change, level = _pairs(near, shots)
    far_change, far_level = _pairs(far, shots)
    sizes = (1, recorder.block)
    floors = [finite_mean(roughness(far_change, size)) for size in sizes]
    fine, coarse = (float(finite_mean(floor)) for floor in floors)
    correlation = float(np.clip(coarse / fine, *CORRELATION_LIMITS)) if fine > 0 and coarse > 0 else 1.0

    if recorder.counting:
        counts = level * shots.min() / recorder.one_count
        load = level * max(recorder.dead_time, recorder.dead_time_tolerance)
        linear = (counts >= MIN_COUNTS) & (load < MAX_DEAD_TIME_LOAD)
        expected = recorder.poisson_variance(np.where(linear, level, np.nan))
        (single, _), (excess, error) = (noise_slope(change, expected, np.zeros(len(change)), size) for size in sizes)
        excess = min(excess, COUNTING_CORRELATION * single)
        if excess > 1 + SIGNIFICANT_SIGMAS * error:
            return NoiseModel(min(excess, CORRELATION_LIMITS[1]), correlation)
        return NoiseModel(1.0, correlation)

    with np.errstate(invalid="ignore"):
        net = level - np.nan_to_num(finite_mean(far_level))[:, None]
    (single, _), (summed, error) = (
        noise_slope(change, net, np.nan_to_num(floor), size) for size, floor in zip(sizes, floors, strict=True)
    )
    # Single bins are least affected by the atmosphere, but miss correlated noise. So they only bound the blocks' slope.
    if not summed > SIGNIFICANT_SIGMAS * error:
        summed = single * correlation
    least, most = CORRELATION_LIMITS
    slope = np.clip(summed, least * single, most * single) if np.isfinite(single) else summed
    return NoiseModel(float(np.nan_to_num(slope)), correlation)


def overlap_correction(
    levels: Levels, recorder: Recorder, shots: Floats, far_start: int, slope: float, cell_length: float
) -> Floats:
    """The factor by which the instrument multiplied each cell to correct its overlap, as the cell's noise shows it."""
    factors, shots = np.ones(levels.level.shape[1]), shots[levels.sample_rows]
    # In a single profile, fog is as rough as noise.
    if recorder.detection not in RANGE_CORRECTED or shots.size < 2:
        return factors
    near, far = _samples(levels, recorder, far_start)
    ranges = recorder.ranges(levels.near_start + np.arange(near.shape[1]))
    squared_range = np.maximum(ranges**2, 1)
    (change, level), far_change = _pairs(near, shots), _pairs(far, shots)[0]
    floor = finite_mean(roughness(far_change, recorder.block))[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        # Only adjacent bins follow so steep a change. The far range shows how much correlated noise they miss.
        missed = finite_mean(floor[:, 0]) / finite_mean(np.diff(far_change, 2).ravel() ** 2)
        squares = missed * (np.diff(change * squared_range, 2) / squared_range[1:-1]) ** 2
    cells = min(int(CORRECTED_RANGE_M / cell_length), len(factors))
    cell = (ranges[1:-1] // cell_length).astype(np.int64)
    found = amplification(squares, floor, slope * np.maximum(level[:, 1:-1], 0), cell, cells)
    factors[:cells] = np.where(found > LEAST_CORRECTION, found, 1.0)
    return factors
