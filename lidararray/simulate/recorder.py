"""From photon rates to the sums that a transient recorder stores."""

import numpy as np
from numpy.typing import NDArray

from .forward import delayed
from .lidar import Lidar, Receiver
from .varying import Values

# Below this share of dead time, every photon is counted.
NEGLIGIBLE_LOSS = 1e-5
# The variance that random rounding to whole counts adds.
ROUNDING_VARIANCE = 1 / 6
# Above this mean, a Poisson distribution is as good as normal; NumPy refuses very large ones.
MANY_PHOTONS = 1e15
# The range (m) at which a distorted baseline is lowest. Tuned: on the analog 387 nm channel at Manaus by day.
BOW_M = 8000.0


def record(lidar: Lidar, receiver: Receiver, rate: Values, random: np.random.Generator) -> list[NDArray[np.int32]]:
    """The receiver's channels, analog first. Both see the same photons, so their noise correlates at the lag."""
    exposure = lidar.shots * lidar.bin_microseconds
    # The end of the record holds sky light only, which shone before the shot too.
    sky = rate[:, -1:]
    if receiver.afterpulses:
        rate = rate + receiver.afterpulses * (sky + _tail(rate - sky, receiver.afterpulse_m / lidar.bin_width))
        sky = sky * (1 + receiver.afterpulses)
    expected = np.minimum(rate * exposure, MANY_PHOTONS)
    photons = random.poisson(expected).astype(np.float64) if lidar.noise else expected
    records = []
    if receiver.detection != "counting":
        # The bins before the first hold sky light only, as the last do.
        lead = int(np.ceil(max(receiver.lag, 0)))
        early = np.broadcast_to(expected[:, -1:], (len(expected), lead))
        early = random.poisson(early) if lidar.noise else early
        late = delayed(np.concatenate([early, photons], axis=1), receiver.lag - lead, lidar.bins)
        records.append(_analog(lidar, receiver, late / exposure, sky, random))
    if receiver.detection != "analog":
        records.append(_counts(lidar, receiver, expected, photons, random))
    return records


def dark_pattern(lidar: Lidar) -> Values:
    """A damped ringing on a slow sag, of amplitude about 1."""
    ranges = (np.arange(lidar.bins) + 0.5) * lidar.bin_width
    return np.exp(-ranges / 4000) * np.cos(2 * np.pi * ranges / 1700) - 0.5 * np.exp(-ranges / 9000)


def _tail(values: Values, decay_bins: float) -> Values:
    """Each bin's content, spread over the later bins by an exponential of unit area."""
    kept = np.exp(-1 / decay_bins)
    tail = np.zeros_like(values)
    for index in range(1, values.shape[1]):
        tail[:, index] = kept * tail[:, index - 1] + (1 - kept) * values[:, index - 1]
    return tail


def _bow(lidar: Lidar) -> Values:
    """A curve that rises from 0 at the shot to 1 at `BOW_M`, and then decays."""
    x = (np.arange(lidar.bins) + 0.5) * lidar.bin_width / BOW_M
    return x * np.exp(1 - x)


def _analog(
    lidar: Lidar, receiver: Receiver, rate: Values, sky: Values, random: np.random.Generator
) -> NDArray[np.int32]:
    if receiver.undershoot:
        rate = rate - receiver.undershoot * _tail(rate - sky, receiver.undershoot_m / lidar.bin_width)
    millivolts = rate * receiver.mv_per_mhz
    if receiver.distortion:
        millivolts -= receiver.distortion * (receiver.baseline_mv + sky * receiver.mv_per_mhz) * _bow(lidar)
    millivolts += receiver.baseline_mv + receiver.dark_pattern_mv * dark_pattern(lidar)
    if receiver.dark_jitter:
        jitter = receiver.dark_jitter * random.standard_normal((len(rate), 1))
        millivolts += jitter * receiver.dark_pattern_mv * dark_pattern(lidar)
    if lidar.noise:
        noise = receiver.analog_noise_mv / lidar.shots**0.5
        millivolts += noise * random.standard_normal(rate.shape, np.float32)
    levels = 2**receiver.adc_bits
    millivolts *= lidar.shots * levels / receiver.input_range_mv
    return np.rint(np.clip(millivolts, 0, lidar.shots * (levels - 1))).astype(np.int32)


def _counts(
    lidar: Lidar, receiver: Receiver, expected: Values, photons: Values, random: np.random.Generator
) -> NDArray[np.int32]:
    """Counts with the mean and the variance of a counter with dead time, which scatters less than Poisson's law."""
    loss_a_photon = receiver.dead_time_ns * 1e-3 / (lidar.shots * lidar.bin_microseconds)
    busy = np.flatnonzero(expected.max(axis=0) * loss_a_photon > NEGLIGIBLE_LOSS)
    counts = photons.copy()
    if busy.size:
        span = slice(busy[0], busy[-1] + 1)
        mean = expected[:, span]
        load = mean * loss_a_photon
        if receiver.paralyzable:
            live = np.exp(-load)
            slope, variance = live * (1 - load), live * (1 - 2 * load * live)
        else:
            live = 1 / (1 + load)
            slope = live * live
            variance = slope * live
        counted = mean * live + slope * (photons[:, span] - mean)
        if lidar.noise:
            own = np.sqrt(np.maximum(mean * (variance - slope * slope) - ROUNDING_VARIANCE, 0))
            counted += own * random.standard_normal(mean.shape, np.float32)
            counted += random.random(mean.shape, np.float32) - 0.5
        counts[:, span] = counted
    return np.rint(np.clip(counts, 0, 2**31 - 1)).astype(np.int32)
