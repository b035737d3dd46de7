"""Shapes that no air can give a signal. Arrays are (profiles, cells), ascending.

Each signal comes as its ratio to the molecular signal, and is NaN in clouds and below its stated full overlap. The
elastic ratio is O R T², with the overlap O, the backscatter ratio R ≥ 1 and the particles' transmission T. The Raman
ratio is O T^(1 + f), where f is the particles' extinction at the Raman line over that at the laser's.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from ..calibration.reference_window import SignalRatio, window_weights
from ..compiled import Booleans, Floats
from ..integration import integral
from ..smoothing import runs
from .means import and_above, greatest, layer_means, level, runs_holding, slope, step

# A departure counts from this many standard errors.
# Derived: a profile holds some hundred independent tests, and real noise has longer tails than normal noise.
SIGMAS = 5.0
# The depths (m) of the layers that are compared. Tuned: by judgement, from a cell or two to a reference window.
DEPTHS = (120.0, 360.0, 1000.0, 2500.0)
# The depth (m) over which a backscatter ratio is averaged. Tuned: by judgement.
LAYER_DEPTH = 360.0
# In sr: the least lidar ratio of any aerosol, that of dry sea salt, and a usual one. Tuned: by judgement.
LEAST_LIDAR_RATIO, USUAL_LIDAR_RATIO = 15.0, 50.0
# Two layers of a sound signal differ by up to this share, and this much more for each kelvin by which the temperature
# may be off. Tuned: by judgement.
ROUGHNESS, ROUGHNESS_A_KELVIN = 0.01, 0.002
# The air's density may drift from its profile by this share a metre, and this much more for each such kelvin.
# Derived: at 250 K, a lapse rate that is off by 1 K/km tilts it by 0.4 %/km. A sounding may be off by that much, and
# the standard atmosphere, with its 8 K, by five times as much.
DRIFT, DRIFT_A_KELVIN = 2e-6, 2.3e-6
# No error of the standard atmosphere tilts the density by more than this share a metre.
# Derived: tropical air at 15 km, which cools by 7 K/km where the standard is isothermal, gives 3.5 %/km.
MOST_AIR_DRIFT = 5e-5
# An overlap is complete beyond this range (m). Tuned: by judgement.
OVERLAP_REACH = 5000.0
# A baseline is measured in the highest third of the grid, if that starts beyond this range (m). Tuned: by judgement.
FAR_RANGE = 7000.0
# A rise over this depth (m) is no layer's. Derived: a layer's base shows in steps over twice the deepest of `DEPTHS`.
ENDLESS_DEPTH = 2 * DEPTHS[-1]
# A steady rise is sought across three layers of this depth (m), which end within this range (m): above the tropopause
# the standard atmosphere can be far off. Tuned: by judgement.
STEADY_DEPTH, TROPOSPHERE = 1500.0, 11_000.0
# It counts from this many standard errors. Tuned: by judgement; it only names a fault that other tests have found.
STEADY_SIGMAS = 1.5
# Air counts as clean while its elastic ratio stays within this share of the reference window's, beyond so many
# standard errors. Tuned: by judgement.
CLEAN_SHARE, CLEAN_SIGMAS = 0.04, 3.0
# In clean air, the Raman signal may move against the elastic one by this share. Tuned: by judgement.
PAIR_ROUGHNESS = 0.03
# A baseline shows against clean air where its tolerance is this share of the signal.
# Tuned: by judgement, well over the error of a standard atmosphere.
TELLING_SHARE = 0.25


class Path(NamedTuple):
    """The beam and its air. `length` is that of one cell, and `kelvins` the tolerance of the temperature."""

    ranges: Floats
    length: float
    molecular: Floats
    kelvins: Floats

    def cells(self, metres: float) -> int:
        return max(1, round(metres / self.length))

    @property
    def roughness(self) -> Floats:
        return ROUGHNESS + ROUGHNESS_A_KELVIN * self.kelvins

    def drift(self, cells: int) -> Floats:
        return (DRIFT + DRIFT_A_KELVIN * self.kelvins) * cells * self.length


class Shortfall(NamedTuple):
    """For each profile, the range up to which light is shown to be missing, and the greatest share; 0 for none."""

    reach: Floats
    share: Floats


def elastic_shortfall(elastic: SignalRatio, window: Booleans, path: Path) -> Shortfall:
    """Where Klett's solution falls below the molecules' backscatter under the window, whatever the lidar ratio."""
    scale, error = level(elastic, window * window_weights(path.molecular))
    ratio = elastic.value / scale
    below = ~and_above(window) & (path.ranges < OVERLAP_REACH)
    gain = np.zeros(ratio.shape)
    for lidar_ratio in (LEAST_LIDAR_RATIO, USUAL_LIDAR_RATIO):
        growth = np.exp(2 * lidar_ratio * _to_window(path.molecular + 0 * scale, window, path))
        loss = 2 * lidar_ratio * _to_window(np.nan_to_num(ratio, nan=1) * growth * path.molecular, window, path)
        gain = np.fmax(gain, growth / (1 + loss))
    solved = SignalRatio(ratio * gain, elastic.variance * (gain / scale) ** 2, elastic.common * gain / scale)
    reach, share = np.zeros((2, len(ratio), 1))
    for depth in DEPTHS[:3]:
        mean, noise = layer_means(solved, path.cells(depth) // 2)
        missing = below & (1 - mean > path.roughness + SIGMAS * np.hypot(noise, error))
        reach, share = np.maximum(reach, greatest(path.ranges, missing)), np.maximum(share, greatest(1 - mean, missing))
    return Shortfall(reach, share)


def _to_window(values: Floats, window: Booleans, path: Path) -> Floats:
    """The integral from each cell up to the window's bottom."""
    upward = integral(np.where(and_above(window), 0.0, values), path.length)
    return upward[..., -1:] - upward


def backscatter_ratio(
    elastic: SignalRatio, raman: SignalRatio, window: Booleans, path: Path, factor: float
) -> tuple[Floats, Floats]:
    """R from both signals, which needs no lidar ratio, and its random error. `factor` is f."""
    weights, half = window * window_weights(path.molecular), path.cells(LAYER_DEPTH) // 2
    scaled, variance = [], np.zeros(elastic.value.shape)
    for ratio in (elastic, raman):
        (scale, error), (mean, noise) = level(ratio, weights), layer_means(ratio, half)
        scaled.append(np.where(mean > SIGMAS * noise, mean / scale, np.nan))
        variance += (noise / mean) ** 2 + error**2
    value = scaled[0] / scaled[1] ** (2 / (1 + factor))
    return value, value * np.sqrt(variance)


def undimmed(raman: SignalRatio, particles: Floats, path: Path, factor: float) -> SignalRatio:
    """The Raman ratio without the least extinction that particles of this backscatter have. It still cannot rise.

    Where their backscatter is not known, they are taken to dim nothing.
    """
    # The mean over a layer has spread each edge, so the least value in such a layer serves.
    known, cells = np.isfinite(particles), path.cells(LAYER_DEPTH) | 1
    least = known * minimum_filter1d(np.where(known, particles, 1.0), cells).clip(0)
    gain = np.exp((1 + factor) * LEAST_LIDAR_RATIO * integral(least, path.length))
    return SignalRatio(raman.value * gain, raman.variance * gain**2, raman.common * gain)


def rising_near(ratio: SignalRatio, path: Path, reach: float = OVERLAP_REACH) -> Shortfall:
    """Where a ratio that can only fall rises with the range, within `reach`."""
    top, share = np.zeros((2, len(ratio.value), 1))
    for cells in map(path.cells, DEPTHS[:3]):
        lower, upper, error = step(ratio, cells)
        rises = (upper - lower > (ROUGHNESS + path.drift(cells)) * upper + SIGMAS * error) & (lower > 0)
        rises &= path.ranges < reach
        top = np.maximum(top, greatest(path.ranges, rises))
        share = np.maximum(share, greatest(1 - lower / greatest(upper, rises), rises))
    return Shortfall(top, share)


def rising_aloft(raman: SignalRatio, path: Path) -> tuple[Booleans, Floats]:
    """The cells in which the Raman ratio rises beyond the overlap's reach, and each profile's least rate (1/m)."""
    found, rate = np.zeros(raman.value.shape, bool), np.zeros((len(raman.value), 1))
    for cells in map(path.cells, DEPTHS[2:]):
        lower, upper, error = step(raman, cells)
        excess = upper - lower - (ROUGHNESS + path.drift(cells)) * np.abs(lower)
        aloft = path.ranges >= OVERLAP_REACH
        rises = runs_holding(aloft & (excess > 0), excess > SIGMAS * error)
        # The lower layer's middle is where the rise may begin.
        found |= np.roll(rises & (np.arange(path.ranges.size) >= cells // 2), -(cells // 2), -1)
        least = (upper - lower - SIGMAS * error) / np.abs(upper) / (cells * path.length)
        rate = np.maximum(rate, greatest(least, rises))
    return found, rate


def endless_rise(elastic: SignalRatio, path: Path) -> Booleans:
    """The cells from which an elastic ratio keeps rising, further than any layer's base would make it."""
    lower, upper, error = step(elastic, path.cells(DEPTHS[-1]))
    rises = (upper - lower > MOST_AIR_DRIFT * DEPTHS[-1] * lower + SIGMAS * error) & (path.ranges > OVERLAP_REACH)
    bottom, top = runs(rises)
    return and_above(rises & ((top - bottom) * path.length > ENDLESS_DEPTH))


def steady_rise(ratio: SignalRatio, path: Path) -> Floats:
    """Each profile's greatest rate (1/m) of a rise that goes on beyond any overlap; 0 if the air explains it."""
    cells = path.cells(STEADY_DEPTH)
    lower, upper, error = step(ratio, cells)
    rise = np.where(lower > 0, (upper - lower - STEADY_SIGMAS * error) / lower, np.nan)
    twice = np.minimum(rise, np.roll(rise, -cells, -1))
    aloft = (path.ranges >= OVERLAP_REACH) & (path.ranges + 2 * STEADY_DEPTH <= TROPOSPHERE)
    return greatest(twice, aloft & (twice > np.maximum(path.drift(cells), ROUGHNESS))) / (cells * path.length)


def sunken_baseline(ratio: SignalRatio, per_level: Floats, path: Path) -> Floats:
    """By how much each profile lies below zero far away, before range correction; 0 unless that is significant.

    `per_level` is the ratio that one unit of that level gives.
    """
    depth = np.zeros((len(ratio.value), 1))
    far = path.ranges > max(FAR_RANGE, path.ranges[-1] * 2 / 3)
    levels = SignalRatio(np.where(far, ratio.value / per_level, np.nan), ratio.variance / per_level**2, 0 * per_level)
    common = np.abs(ratio.common / per_level)
    for cells in (path.cells(DEPTHS[-1]), max(1, int(far.sum()))):
        mean, error = layer_means(levels._replace(common=common), cells // 2)
        depth = np.maximum(depth, greatest(-mean, -mean > SIGMAS * error))
    return depth


def baseline_doubt(elastic: SignalRatio, window: Booleans, tolerance: Floats, path: Path) -> Floats:
    """The share of its `tolerance` by which each profile's baseline may still be off; 1 if nothing shows that.

    From the window up, the ratio of clean air is level, while an offset grows in it with the square of the range and as
    the air thins. Particles there count as an offset, which errs on the safe side.
    """
    scale, _ = level(elastic, window * window_weights(path.molecular))
    telling = and_above(window) & (tolerance > TELLING_SHARE * scale)
    offset = np.where(telling, (elastic.value - scale) / tolerance, np.nan)
    mean, noise = layer_means(
        SignalRatio(offset, elastic.variance / tolerance**2, 0 * offset), path.cells(DEPTHS[-1]) // 2
    )
    tested = np.isfinite(mean).sum(-1, keepdims=True) * path.length > ENDLESS_DEPTH
    return np.where(tested, np.minimum(greatest(np.hypot(mean, noise)), 1), 1.0)


def clean_air(elastic: SignalRatio, window: Booleans, path: Path) -> Booleans:
    """The window, and the air on either side of it as far as the elastic signal keeps its molecular shape."""
    scale, _ = level(elastic, window * window_weights(path.molecular))
    mean, noise = layer_means(elastic, path.cells(LAYER_DEPTH) // 2)
    return runs_holding(window | (np.abs(mean - scale) < CLEAN_SHARE * scale + CLEAN_SIGMAS * noise), window)


def raman_offset(
    elastic: SignalRatio, raman: SignalRatio, clean: Booleans, per_level: Floats, path: Path
) -> tuple[Floats, Floats]:
    """The offset of the Raman signal's baseline that fits its shape in clean air, and the standard error.

    A wrong molecular profile bends both signals alike, and faint aerosol bends only the elastic one. So the offset must
    show against the molecules and against the elastic signal, and the smaller one counts.
    """
    # Nearer than this, an overlap that differs between the two would pass for an offset.
    clean = clean & np.isfinite(elastic.value + raman.value) & (path.ranges > OVERLAP_REACH)
    own = level(raman, clean / raman.variance)[0]
    scale = own / level(elastic, clean / raman.variance)[0]
    # Without this floor, the precise cells at the foot of the clean air would decide.
    raman = raman._replace(variance=raman.variance + (PAIR_ROUGHNESS * own) ** 2)
    paired = SignalRatio(
        raman.value - scale * elastic.value,
        raman.variance + scale**2 * elastic.variance,
        np.hypot(raman.common, scale * elastic.common),
    )
    alone, against = (slope(ratio, per_level, clean) for ratio in (raman, paired))
    smaller = np.where(np.abs(alone.value) < np.abs(against.value), alone.value, against.value)
    matters = (alone.value * against.value > 0) & (np.abs(smaller) * against.spread > PAIR_ROUGHNESS * own)
    return np.where(matters, smaller, 0 * smaller), against.error


def raman_ripple(elastic: SignalRatio, raman: SignalRatio, clean: Booleans, per_level: Floats, path: Path) -> Floats:
    """The same for a baseline that is not level: the offset that would give its greatest step; 0 unless significant."""
    offset = np.zeros((len(raman.value), 1))
    elastic, raman, lever = (
        SignalRatio(np.where(clean, value, np.nan), *rest)
        for value, *rest in (elastic, raman, (per_level, 0 * per_level, 0 * per_level))
    )
    for cells in map(path.cells, DEPTHS[1:3]):
        air, own, gain = (step(ratio, cells) for ratio in (elastic, raman, lever))
        scale = np.where(air.lower > 0, own.lower / air.lower, np.nan)
        departure = np.minimum(np.abs(own.upper - scale * air.upper), np.abs(own.upper - own.lower))
        parted = departure > PAIR_ROUGHNESS * np.abs(own.lower) + SIGMAS * np.hypot(own.error, scale * air.error)
        # A rise may be an overlap's, and a ripple falls too.
        parted &= own.upper < own.lower
        offset = np.maximum(offset, greatest(departure / gain.upper, parted))
    return offset
