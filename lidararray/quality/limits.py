"""The bounds that the atmosphere sets to each quantity, and how much systematic error a value can bear."""

from typing import NamedTuple

import numpy as np

from ..kernels.compiled import Booleans, Floats, Integers
from ..variables.verdicts import Verdict

# A mean lies outside a bound if it does so by this many standard errors. Noise alone must not refuse a value, since
# that would bias every statistic. Tuned: by judgement, as for the flag "instrumental".
SIGMAS = 4.0
# The same for the one number of a column or a cloud. Derived: noise takes about as many of these out as it takes
# profiles, each of which has some thirty layers.
SINGLE_SIGMAS = 3.0
# The errors of backscatter (1/(m sr)) and extinction (1/m) that never matter.
# Published: EARLINET's absolute bounds, Mattis et al. 2016, Sect. 5.
BACKSCATTER_BOUND, EXTINCTION_BOUND = 5e-7, 5e-5
# A layer's mean bears this multiple of them, and a column this optical depth. Tuned: by judgement. Lower limits would
# refuse the clean days of a lidar whose overlap is only estimated, and so bias its climatology.
BEARABLE_FACTOR, BEARABLE_DEPTH = 3.0, 0.2


class Limits(NamedTuple):
    """The physical bounds of a mean. It bears a systematic error up to `bearable`, or up to its own size."""

    lowest: float
    highest: float
    bearable: float


# Tuned: by judgement, wide of all that is on record for aerosol: 15 to 120 sr, a depolarisation up to 0.4 (0.6 in ice),
# and Ångström exponents from −1 (dust, between 355 and 532 nm) to the molecules' 4.
LIDAR_RATIO, DEPOLARIZATION, ANGSTROM = Limits(10.0, 160.0, 0.0), Limits(-0.05, 0.8, 0.2), Limits(-1.5, 4.5, 2.0)
# Oriented ice plates mirror the beam, which gives a cloud next to no lidar ratio. Tuned: by judgement.
CLOUD_LIDAR_RATIO = Limits(0.0, 120.0, 0.0)
# A calibration on clean air leaves an optical depth this far below zero. Tuned: by judgement.
DEPTH = Limits(-0.01, np.inf, BEARABLE_DEPTH)
POSITIVE = Limits(0.0, np.inf, 0.0)

LIMITS = {
    "backscatter": Limits(0.0, np.inf, BEARABLE_FACTOR * BACKSCATTER_BOUND),
    "extinction": Limits(0.0, np.inf, BEARABLE_FACTOR * EXTINCTION_BOUND),
    "lidar_ratio": LIDAR_RATIO,
    "column_lidar_ratio": LIDAR_RATIO,
    "cloud_lidar_ratio": CLOUD_LIDAR_RATIO,
    "volume_depolarization": DEPOLARIZATION,
    "particle_depolarization": DEPOLARIZATION,
    "backscatter_angstrom": ANGSTROM,
    "extinction_angstrom": ANGSTROM,
    "optical_depth": DEPTH,
    "layer_optical_depth": DEPTH,
    "cloud_optical_depth": DEPTH,
    "lidar_constant": POSITIVE,
    "lidar_constant_estimate": POSITIVE,
    "gain_ratio": POSITIVE,
    "gain_ratio_plus45": POSITIVE,
    "gain_ratio_minus45": POSITIVE,
    "boundary_layer_top": Limits(-np.inf, np.inf, np.inf),
}


def outside(mean: Floats, noise: Floats, limits: Limits, sigmas: float = SIGMAS) -> Booleans:
    return (mean < limits.lowest - sigmas * noise) | (mean > limits.highest + sigmas * noise)


def unbearable(mean: Floats, systematic: Floats, limits: Limits) -> Booleans:
    return systematic > np.maximum(np.abs(mean), limits.bearable)


def where(cells: Booleans, verdict: Verdict) -> Integers:
    return cells * np.int8(verdict)


def first(*verdicts: Integers | int) -> Integers:
    """In each place, the first verdict against the value."""
    result = np.asarray(verdicts[0])
    for other in verdicts[1:]:
        result = np.where(result == Verdict.USABLE, other, result)
    return result.astype(np.int8)


def among(verdicts: Integers, kinds: tuple[Verdict, ...]) -> Integers:
    """These kinds of verdict alone."""
    kept = np.zeros(len(Verdict), np.int8)
    kept[list(kinds)] = kinds
    return kept[verdicts]


def lowest(verdicts: Integers, cells: Booleans) -> Integers:
    """The verdict of the lowest of these cells that has one against it, on a last axis of length 1."""
    against = verdicts * cells
    return np.take_along_axis(against, (against != Verdict.USABLE).argmax(-1, keepdims=True), -1)


def of_value(value: Floats, random: Floats, systematic: Floats, limits: Limits) -> Integers:
    """The verdict on a number that is itself a mean over a layer or a column."""
    return first(
        where(~np.isfinite(value), Verdict.NO_VALUE),
        where(outside(value, np.nan_to_num(random), limits, SINGLE_SIGMAS), Verdict.IMPOSSIBLE),
        where(unbearable(value, systematic, limits), Verdict.SYSTEMATIC_ERROR),
    )
