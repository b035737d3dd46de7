"""How far an analog record lags the counting one. Both see the same photons, so their noise correlates at that lag."""

import numpy as np

from ..compiled import Floats
from .scatter import box_mean

# Lags up to this many bins are sought. Tuned: by judgement.
MAX_LAG = 40
# The correlation's peak must be this many standard deviations of the correlation at other lags. Tuned: by judgement.
SIGNIFICANT = 7.0
# Those other lags lie more than this many bins from the peak. Tuned: by judgement.
PEAK_HALF_WIDTH = 5
# Bins with this count rate (MHz) have half weight in the correlation. Tuned: by judgement.
HALF_WEIGHT_MHZ = 2
# The noise is clipped at this many standard deviations. Tuned: by judgement.
NOISE_CLIP = 4


def _whitened(change: Floats) -> Floats:
    """A channel's noise without the signal, scaled to the same variance in all bins."""
    noise = change - box_mean(change, 4)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(np.clip(noise / np.sqrt(box_mean(noise**2, 32)), -NOISE_CLIP, NOISE_CLIP))


def noise_lag(analog: Floats, counting: Floats, rate: Floats) -> float | None:
    """In bins, from the differences within pairs of profiles, on (pairs, bins). `rate` is each pair's mean in MHz."""
    bins = min(analog.shape[1], counting.shape[1])
    if bins < 4 * MAX_LAG:
        return None
    a, c = (_whitened(change)[:, :bins] for change in (analog, counting))
    # Where few photons arrive, the analog noise is the amplifier's.
    rate = box_mean(rate[:, :bins], 32)
    weight = np.nan_to_num(rate / (rate + HALF_WEIGHT_MHZ))
    spectrum = np.fft.rfft(a, 2 * bins) * np.fft.rfft(c * weight, 2 * bins).conj()
    lags = np.arange(-MAX_LAG, MAX_LAG + 1)
    correlation = np.fft.irfft(spectrum.sum(0))[lags]
    peak = int(correlation.argmax())
    others = correlation[np.abs(lags - lags[peak]) > PEAK_HALF_WIDTH]
    if abs(lags[peak]) == MAX_LAG or not correlation[peak] > SIGNIFICANT * others.std():
        return None
    # Taking out a mean of nine bins lowered the peak's surroundings by a ninth of its area.
    around = correlation[peak - 1 : peak + 2]
    around = around + around.sum() / 6
    return float(lags[peak] + (around[2] - around[0]) / around.sum())
