"""A reference window for a signal that is too weak to test one, in the air that a stronger signal shows to be clean.

Signals are given over their molecular signal. Arrays are (slots, cells).
"""

from typing import NamedTuple

import numpy as np

from ..compiled import Booleans, Floats
from ..signal.scatter import box_mean
from .rayleigh_fit import BLOCK, HAZE_TOP, LOW_DEPTH
from .reference_window import window_weights

# The least depth (m) of the window. Derived: that of the narrowest which the Rayleigh fit tries.
LEAST_DEPTH = 1000.0
# The weak signal contradicts the window if its halves differ by this many standard errors. Tuned: by judgement.
HALVES_SIGMAS = 3.0
# They may also differ by this share. Tuned: by judgement, to a standard atmosphere and the faintest haze.
HALVES_SHARE = 0.1


class WeakSignal(NamedTuple):
    """With the noise of each cell, the noise that the cells share, and the systematic error of the baseline."""

    value: Floats
    noise: Floats
    common: Floats
    baseline: Floats


class Level(NamedTuple):
    """A signal's mean over a window, with its random error and its baseline's."""

    value: Floats
    random: Floats
    baseline: Floats


def weighted(values: Floats, weights: Floats) -> Floats:
    """The mean of each slot; NaN without weights."""
    return np.asarray(np.where(weights > 0, values * weights, 0).sum(-1) / weights.sum(-1))


def level(signal: WeakSignal, weights: Floats) -> Level:
    variance = weighted(signal.noise**2 * weights, weights) / weights.sum(-1)
    random = np.sqrt(variance + weighted(signal.common, weights) ** 2)
    return Level(weighted(signal.value, weights), random, weighted(signal.baseline, weights))


def clean_cells(strong: Floats, window: Booleans, air: Floats, height: Floats, tolerance: float) -> Booleans:
    """The strong signal's window, and the air under it for as long as that differs by less than `tolerance`.

    The strong signal can afford a high window; every metre lower gives the weak one more light. `air` is the molecular
    backscatter at the strong signal's wavelength, and `tolerance` a particle backscatter.
    """
    step = height[1] - height[0]
    own = weighted(strong, window * window_weights(air))[:, None]
    half = max(1, round(BLOCK / step / 2))
    differs = ~(np.abs(box_mean(strong, half) / own - 1) * air < tolerance) | (height < HAZE_TOP - LOW_DEPTH)
    under = window.any(-1, keepdims=True) & ~np.logical_or.accumulate(window, -1)
    ended = np.logical_or.accumulate((differs & under)[:, ::-1], -1)[:, ::-1]
    # A layer fades out, so one more block is left above it.
    return np.asarray(window | (under & ~(box_mean(ended.astype(float), 2 * half) > 0)))


def best_window(signal: WeakSignal, clean: Booleans, air: Floats, step: float) -> Booleans:
    """The lowest clean cells, up to where the mean's error is least. Higher ones add light, but also baseline."""
    clean = clean & np.isfinite(signal.value)

    def upwards(values: Floats | float) -> Floats:
        return np.where(clean, values * window_weights(air), 0).cumsum(-1)

    variance = upwards(signal.noise**2 * window_weights(air)) + upwards(signal.common) ** 2
    error = (variance + upwards(signal.baseline) ** 2) / upwards(1.0) ** 2
    deep = clean & (clean.cumsum(-1) * step >= LEAST_DEPTH) & np.isfinite(error)
    top = np.where(deep, error, np.inf).argmin(-1, keepdims=True)
    return np.asarray(clean & (np.arange(clean.shape[-1]) <= top) & deep.any(-1, keepdims=True))


def contradicts(signal: WeakSignal, window: Booleans, air: Floats) -> Booleans:
    """Whether the weak signal falls or rises across the window: coarse particles show best at a long wavelength."""
    lower = 2 * window.cumsum(-1) <= window.sum(-1, keepdims=True)
    low, high = (level(signal, (window & half) * window_weights(air)) for half in (lower, ~lower))
    error = np.sqrt(low.random**2 + high.random**2 + (low.baseline - high.baseline) ** 2)
    return np.asarray(np.abs(low.value - high.value) > HALVES_SIGMAS * error + HALVES_SHARE * np.abs(low.value))


class LongerMean:
    """Means over the `neighbours` of each slot, which has their weights on (slot, slot). Only clean cells count."""

    def __init__(self, neighbours: Floats, clean: Booleans) -> None:
        self._neighbours, self._clean, self._total = neighbours, clean, neighbours @ clean

    def mean(self, values: Floats) -> Floats:
        return np.asarray(self._neighbours @ np.where(self._clean, np.nan_to_num(values), 0) / self._total)

    def noise(self, sigma: Floats) -> Floats:
        return np.asarray(
            np.sqrt(self._neighbours**2 @ np.where(self._clean, np.nan_to_num(sigma), 0) ** 2) / self._total
        )
