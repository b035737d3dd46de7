"""The test of a ±45° calibration: the gain ratio, the calibrator's rotation, and the depolarisation of clean air."""

from typing import NamedTuple

import numpy as np

from .profile import RangeProfile

# The ranges (m) of the calibration and of clean air. Published: ATLAS.
CALIBRATION, CLEAN_AIR = (2000.0, 4000.0), (6000.0, 8000.0)
# A particle depolarisation, and the error that it may have. Published: ATLAS.
PARTICLE_DEPOLARIZATION, MOST_ERROR = 0.3, 0.025

# G and H of a channel.
Analyser = tuple[float, float]


class Measured(NamedTuple):
    value: float
    error: float


def mean_ratio(cross: RangeProfile, other: RangeProfile, window: tuple[float, float]) -> Measured:
    """NaN unless both means are positive."""
    (top, top_error), (bottom, bottom_error) = cross.mean(window), other.mean(window)
    if not (top > 0 and bottom > 0):
        return Measured(np.nan, np.nan)
    return Measured(float(top / bottom), float(top / bottom * np.hypot(top_error / top, bottom_error / bottom)))


def gain_ratio(plus: Measured, minus: Measured, k: float) -> Measured:
    """η = √(η₊ η₋) / K (Freudenthaler 2016)."""
    value = np.sqrt(plus.value * minus.value) / k
    return Measured(float(value), float(value * np.hypot(plus.error / plus.value, minus.error / minus.value) / 2))


def rotation(plus: Measured, minus: Measured, *, parallel: bool) -> Measured:
    """The calibrator's offset ε in degrees. Beside a total channel only one signal follows it, so ψ = sin 2ε."""

    def angle(ratio: float) -> float:
        psi = (ratio - 1) / (ratio + 1)
        return float(np.degrees(np.arcsin(np.tan(np.arcsin(psi) / 2) if parallel else psi) / 2))

    ratio, share = plus.value / minus.value, np.hypot(plus.error / plus.value, minus.error / minus.value)
    return Measured(angle(ratio), angle(ratio * (1 + share)) - angle(ratio))


def volume_depolarization(ratio: np.ndarray | float, cross: Analyser, other: Analyser) -> np.ndarray:
    """From the ratio of the signals over the gain ratio, corrected for the cross talk."""
    return np.asarray((ratio * sum(other) - sum(cross)) / (cross[0] - cross[1] - ratio * (other[0] - other[1])))


def clean_air_offset(sky: Measured, gain: Measured, cross: Analyser, other: Analyser, molecular: float) -> Measured:
    """(δ − δ_m) / (1 − δ δ_m): what the instrument adds to the depolarisation of clean air."""
    share = np.hypot(sky.error / sky.value, gain.error / gain.value)
    measured = volume_depolarization(sky.value / gain.value * np.array([1, 1 + share]), cross, other)
    offset = (measured - molecular) / (1 - measured * molecular)
    return Measured(float(offset[0]), float(offset[1] - offset[0]))


def least_backscatter_ratio(offset: float, molecular: float) -> float:
    """From this backscatter ratio on, the offset moves a particle depolarisation of 0.30 by less than 0.025."""
    particles = np.geomspace(1e-3, 1e3, 1400)
    cross = molecular / (1 + molecular) + particles * PARTICLE_DEPOLARIZATION / (1 + PARTICLE_DEPOLARIZATION)
    true = cross / (1 + particles - cross)
    seen = (true + offset) / (1 + true * offset)
    particle_cross = (1 + particles) * seen / (1 + seen) - molecular / (1 + molecular)
    wrong = np.abs(particle_cross / (particles - particle_cross) - PARTICLE_DEPOLARIZATION) >= MOST_ERROR
    return np.inf if wrong[-1] else 1 + float(particles[wrong].max(initial=0.0))
