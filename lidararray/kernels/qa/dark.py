"""The dark test: what does a channel record without light, and does that stay the same?"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..air.molecular_signal import molecular_shape
from ..air.rayleigh import cross_section
from ..compiled import Floats
from ..signal.noise import segment_means
from .profile import first_range

# The ranges (m) of the offset, the noise and the slopes. Published: ATLAS.
WINDOW = (5000.0, 15_000.0)
# Dark profiles are smoothed over this length (m). Published: ATLAS.
SMOOTHING = 500.0
# What remains of a dark profile may be this share of the model signal. Published: ATLAS.
MOST_SHARE = 0.01
# The model signal is this share of the input range at this range (m). Published: ATLAS.
PEAK_SHARE, PEAK_RANGE = 0.4, 300.0
# Its particles at 355 nm: their backscatter (1/(m sr)) there, and their optical depth up to a top (m).
# Published: ATLAS.
MODEL_NM, MODEL_BACKSCATTER, MODEL_DEPTH, MODEL_TOP = 355.0, 2e-5, 0.7, 3000.0
# Air's number density at sea level (1/m³) and its lidar ratio (sr). Published: U.S. Standard Atmosphere; Bucholtz 1995.
SEA_LEVEL_DENSITY, AIR_LIDAR_RATIO = 2.547e25, 8.5
# A remainder must also exceed this many times its noise, as hundreds are tried. Tuned: by judgement.
NOISE_SIGMAS = 4.5
# A spike is a step of this many times the mean step. Derived: 8 standard deviations of normal noise.
SPIKE_FACTOR = 10.0
# The noise of a smoothed profile is scaled from that of blocks of this length (m). Tuned: by judgement.
NOISE_BLOCK = 60.0


class DarkStatistics(NamedTuple):
    """In the window: the mean, the noise of one shot, the slopes (per m and per s) with their p, and normality's p."""

    offset: float
    shot_noise: float
    range_slope: float
    range_p: float
    time_slope: float
    time_p: float
    normal_p: float


class DarkShape(NamedTuple):
    """On smoothed `ranges`: the `mean` profile less its offset, each profile's `remainders`, and the latter's noise."""

    ranges: Floats
    mean: Floats
    remainders: Floats
    noise: float

    def changes_from(self, limit: Floats) -> float:
        """The first range at which a remainder exceeds the limit, and is more than noise."""
        largest = np.abs(self.remainders).max(0)
        return first_range(self.ranges, (largest > limit) & (largest > NOISE_SIGMAS * self.noise))

    def noisy_from(self, limit: Floats) -> float:
        """The first range at which any remainder exceeds the limit, as ATLAS gives it."""
        return first_range(self.ranges, np.abs(self.remainders).max(0) > limit)

    def bent_from(self, limit: Floats) -> float:
        """The first range at which the mean profile itself exceeds the limit, and is more than noise."""
        noise = NOISE_SIGMAS * self.noise / np.sqrt(len(self.remainders))
        return first_range(self.ranges, np.abs(self.mean) > np.maximum(limit, noise))


def dark_statistics(ranges: Floats, levels: Floats, shots: Floats, seconds: Floats) -> DarkStatistics:
    """`levels` is on (profile, bin), and holds the window's bins alone."""
    size = max(round(NOISE_BLOCK / (ranges[1] - ranges[0])), 1)
    mean = segment_means(np.average(levels, 0, shots), size)
    offset, noise = float(mean.mean()), float(np.mean(levels.std(1) * np.sqrt(shots)))
    if not np.ptp(mean):
        return DarkStatistics(offset, noise, 0.0, np.nan, 0.0, np.nan, np.nan)
    in_range = stats.linregress(segment_means(ranges, size), mean)
    in_time = stats.linregress(seconds, levels.mean(1)) if len(np.unique(seconds)) > 2 else None
    drift, drift_p = (in_time.slope, in_time.pvalue) if in_time else (np.nan, np.nan)
    return DarkStatistics(offset, noise, in_range.slope, in_range.pvalue, drift, drift_p, stats.shapiro(mean).pvalue)


def spike(ranges: Floats, mean: Floats) -> float:
    """The first range at which a mean profile jumps from bin to bin, as interference does; infinite without one."""
    steps = np.abs(np.diff(mean))
    return first_range(ranges[1:], (steps > SPIKE_FACTOR * steps.mean()) & (ranges[1:] > PEAK_RANGE))


def dark_shape(ranges: Floats, levels: Floats, window: tuple[float, float]) -> DarkShape:
    """Each profile loses its own offset first, as it does when the background is subtracted."""
    step, inside = ranges[1] - ranges[0], (ranges >= window[0]) & (ranges < window[1])
    levels = levels - levels[:, inside].mean(1, keepdims=True)
    short, long = (max(round(length / step), 1) for length in (NOISE_BLOCK, SMOOTHING))
    noise = np.sqrt(np.mean(np.diff(segment_means(levels[:, inside], short)) ** 2) / 2 * short / long)
    beyond = ranges >= PEAK_RANGE
    smooth = segment_means(levels[:, beyond], long)
    return DarkShape(segment_means(ranges[beyond], long), smooth.mean(0), smooth - smooth.mean(0), float(noise))


def model_signal(ranges: Floats, wavelength: float, input_range: float) -> Floats:
    """A usual return in the unit of `input_range`: even haze with an Ångström exponent of 1, under standard air."""
    ranges, spectral = np.r_[PEAK_RANGE, ranges], MODEL_NM / wavelength
    air = molecular_shape(ranges, 1.0, 0.0, wavelength, None)[0]
    backscatter = SEA_LEVEL_DENSITY * cross_section(wavelength) / AIR_LIDAR_RATIO
    ratio = 1 + (ranges < MODEL_TOP) * MODEL_BACKSCATTER * spectral / backscatter
    signal = air * ratio * np.exp(-2 * MODEL_DEPTH * spectral * np.minimum(ranges / MODEL_TOP, 1))
    return np.asarray(PEAK_SHARE * input_range * signal[1:] / signal[0])
