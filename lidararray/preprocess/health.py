"""What some slots of a signal show of its channels' state: the measurements of the health record."""

import numpy as np

from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.signal.dead_time import missing_dead_time
from ..kernels.signal.lag import noise_lag
from ..kernels.signal.noise import finite_mean, scatter
from ..kernels.signal.scatter import box_mean
from .binned import BinnedSignal
from .channel import BinnedChannel, Mean
from .glue import SHIFT_BINS, in_both
from .overlap import first_peak, half_range
from .recorder import Recorder
from .sums import Groups

# A channel is usable as far as a cell of a slot has this signal-to-noise ratio. Tuned: by judgement.
USABLE_RATIO = 10.0
# That ratio is averaged over this many cells on either side. Tuned: by judgement.
RATIO_CELLS = 2
# The dead time is fitted from this range (m) and count rate (MHz), under a sky of less than this rate (MHz).
# Tuned: by judgement, as for `init`.
NEAREST_M, LOWEST_MHZ, BRIGHTEST_SKY_MHZ = 250.0, 1.0, 30.0
# The least relative difference between two real channels. Tuned: by judgement, as for `init`.
CHANNEL_MISMATCH = 0.005
# A dead time with a larger error (ns) is not recorded. Tuned: by judgement, as for `init`.
MAX_ERROR_NS = 1.0
# Channels that are displaced by more bins than this give a false factor and dead time. Tuned: by judgement.
MAX_DISPLACEMENT = 1.0
# Up to this multiple of the range of its first peak, a signal stays within these shares of clean air's shape. Else
# aerosol has shaped that peak. Tuned: on simulated years, to hold the half range of a Raman signal within a tenth.
PLATEAU_REACH, PLATEAU = 1.5, (0.85, 1.15)

# A layer ends where the signal falls to this share of a peak that has at least the second share of its value at full
# overlap. Tuned: by judgement.
LAYER_DROP, LAYER_PEAK = 0.85, 0.3

Measured = dict[str, float]


def analog_lag(analog: BinnedChannel, counting: BinnedChannel) -> float | None:
    """In bins. It needs the samples of single bins, which a channel has until it is summed."""
    a, c = analog.sample, counting.sample
    if a is None or c is None or analog.recorder.bin_width != counting.recorder.bin_width:
        return None
    if len(a.rows) < 2 or not np.array_equal(a.rows, c.rows):
        return None
    mv, mhz = (np.where(np.isfinite(one.level), one.level, np.nan) for one in (a, c))
    lag = noise_lag(mv[1::2] - mv[::2], mhz[1::2] - mhz[::2], (mhz[1::2] + mhz[::2]) / 2)
    return None if lag is None else lag + a.start - c.start


def signal_health(
    signal: BinnedSignal, slots: Integers, dark: Booleans, lag: float | None, *, clear: bool, elastic: bool
) -> dict[Recorder, Measured]:
    """For each channel that is alive. What belongs to the whole signal is given for the first.

    `slots` gives each profile's slot, or −1, and `dark` says which of these slots had a dark sky.
    """
    groups, channels = Groups(slots.astype(np.int64), len(dark)), signal.channels
    if len(channels) == 2 and ((channels[0].shots > 0) & (channels[1].shots > 0) & (slots >= 0)).any():
        groups = in_both(channels[0], channels[1], groups)
    with np.errstate(all="ignore"):
        means = signal.channel_means(groups)
        found = [_darkest(channel, groups, mean, dark) for channel, mean in zip(channels, means, strict=True)]
        found[0]["overlap_range"] = signal.full_overlap
        if len(channels) == 2:
            stated = channels[0].recorder.zero_bin - channels[1].recorder.zero_bin
            found[0]["analog_lag"] = np.nan if lag is None else lag
            if lag is None or abs(lag - stated) <= MAX_DISPLACEMENT:
                found[0]["glue_factor"] = signal.glue_factor
                found[1]["dead_time"] = _dead_time(channels[1], means[0], means[1]) if clear else np.nan
        if clear:
            found[0]["half_overlap_range"] = _half_overlap_range(
                means[0].net, signal.clean_air, channels[0].ranges, elastic=elastic
            )
            if elastic:
                near = channels[0].ranges <= signal.full_overlap + channels[0].cell_length
                found[0]["low_layer"] = float(_shows_layer((finite_mean(means[0].net, 0) / signal.clean_air)[near]))
            for own, mean in zip(found, means, strict=True):
                own["usable_range"] = _usable_range(mean, channels[0].ranges)
    return {channel.recorder: own for channel, own in zip(channels, found, strict=True) if channel.shots.any()}


def _darkest(channel: BinnedChannel, groups: Groups, mean: Mean, dark: Booleans) -> Measured:
    """Background and noise in the darkest slots. The difference of two is free of any fixed ripple."""
    level, shots = channel.mean_level(groups)
    far, shots = level[:, channel.layout.far], groups.total(channel.shots)
    known = np.flatnonzero(np.isfinite(finite_mean(far)) & np.isfinite(mean.background))
    chosen = known[np.lexsort((mean.background[known], ~dark[known]))][:2]
    if not chosen.size:
        return {}
    if chosen.size == 2 and dark[chosen[0]] == dark[chosen[1]]:
        variance = scatter(far[chosen[0]] - far[chosen[1]]) / (1 / shots[chosen]).sum()
    else:
        variance = scatter(far[chosen[0]]) * shots[chosen[0]]
    return {
        "background": mean.background[chosen[0]] if channel.recorder.has_background else np.nan,
        "noise": float(np.sqrt(variance * channel.layout.bins[channel.layout.far.start])),
        "dark_sky": float(dark[chosen[0]]),
    }


def _usable_range(mean: Mean, ranges: Floats) -> float:
    """Of the slot that reaches furthest."""
    ratio = box_mean(mean.net / np.sqrt(mean.variance), RATIO_CELLS)
    begun = np.logical_or.accumulate(ratio >= USABLE_RATIO, axis=1)
    ended = np.logical_or.accumulate(begun & (ratio < USABLE_RATIO), axis=1)
    return float(((ratio >= USABLE_RATIO) * ~ended * ranges).max()) or np.nan


def _half_overlap_range(net: Floats, clean_air: Floats, ranges: Floats, *, elastic: bool) -> float:
    """Of the slots' mean. A counter that saturates near the lidar hides its peak."""
    level = finite_mean(net, 0)
    peak = first_peak(level * ranges**2, ranges)
    near = ranges <= PLATEAU_REACH * peak
    if not peak or np.isinf(net[:, near]).any():
        return np.nan
    ratio = level / clean_air
    beyond = ratio[near & (ranges > peak)] / np.nanmax(ratio[ranges <= peak])
    # A Raman signal that still rises shows its overlap, and no layer.
    if (beyond < PLATEAU[0]).any() or (elastic and (beyond > PLATEAU[1]).any()):
        return np.nan
    return half_range(level * ranges**2, ranges, peak)


def _shows_layer(ratio: Floats) -> bool:
    """Whether the signal over that of clean air falls where the overlap still rises."""
    highest = np.fmax.accumulate(ratio)
    return bool(((ratio < LAYER_DROP * highest) & (highest > LAYER_PEAK * ratio[-1])).any())


def _dead_time(counting: BinnedChannel, a: Mean, c: Mean) -> float:
    """In ns: the one that makes counting a straight line against analog."""
    recorder, ranges = counting.recorder, counting.ranges
    steepness = np.gradient(a.net, axis=1) / a.net * recorder.bin_width / counting.cell_length
    variance = CHANNEL_MISMATCH**2 + a.variance / a.net**2 + c.variance / c.net**2 + (SHIFT_BINS * steepness) ** 2
    # Before its peak, and before any cell in which it is overloaded, a counter may read low.
    peak = np.where(np.isnan(c.net), -np.inf, c.net)[:, ::-1].argmax(1, keepdims=True)
    used = (ranges > ranges[::-1][peak]) & (ranges > NEAREST_M) & (c.net > LOWEST_MHZ) & (a.net > 0)
    used &= np.isfinite(variance) & (c.background < BRIGHTEST_SKY_MHZ)[:, None]
    near = slice(np.flatnonzero(used.any(0)).max(initial=0) + 1)
    missing, error = missing_dead_time(
        a.net[:, near], c.net[:, near] + c.background[:, None], c.background, variance[:, near], used[:, near],
        recorder.dead_time if recorder.keys.paralyzable else 0.0,
    )  # fmt: skip
    good = 1e3 * error < MAX_ERROR_NS
    return 1e3 * (recorder.dead_time + float(np.median(missing[good]))) if good.any() else np.nan
