"""In which profiles a channel is dead: it recorded no light of the laser, although it was read out.

A weak signal is not dead. So a profile that shows no return by itself is judged together with the others of its slot,
and against what the channel shows at other times.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.signal.noise import finite_mean, scatter
from .channel import BinnedChannel
from .ratio import BinnedRatio
from .sums import Groups

# Nearer than this range (m), a recorder picks up the laser's discharge even without a detector. Tuned: by judgement.
FLASH_M = 60.0
# A return is sought in this lower share of the grid, and at least up to this range (m). A detector whose gate opens
# later leaves nothing to retrieve. Tuned: by judgement.
SEARCHED_SHARE, SEARCHED_M = 2 / 3, 6000.0
# Each window ends at this multiple of the range at which it starts. Tuned: by judgement.
WINDOW_GROWTH = 1.5
# A return stands this many standard errors above the background. Derived: noise does not reach it in a day's 40,000
# windows, even if it is understated by a fifth.
RETURN_SIGMAS = 6.0
# A return is missed only if the channel's usual one would have stood this high. Derived: less than a fifth of it is
# then left.
MISSED_SIGMAS = 5 * RETURN_SIGMAS
# The noise of a window's sum is at least this many counts. Derived: Poisson's tail beyond RETURN_SIGMAS of it is then
# as small as the normal one's, for a mean below one count.
LEAST_COUNTS = 2.0
# Up to this share of the analog range, a bump is a distortion of the baseline. Tuned: on the dark measurements of São
# Paulo and Granada, which reach 6e-5.
DISTORTION = 1e-4


@dataclass(frozen=True)
class _Returns:
    """The level above the background on (profiles, windows), with its standard error."""

    net: Floats
    error: Floats
    # The windows in which a return is sought.
    searched: Booleans
    saturated: Booleans

    @property
    def seen(self) -> Booleans:
        """Light is never negative: a bump that a deeper trough follows is the baseline's own."""
        clear = self.searched & (self.net > RETURN_SIGMAS * self.error)
        trough = np.fmin.accumulate(self.net[:, ::-1], axis=1)[:, ::-1]
        # Without a measure of the noise nothing is known against a channel.
        unknown = np.isnan(self.net + self.error).all(1)
        return np.asarray((clear & (self.net > -trough)).any(1) | self.saturated | unknown)


def dead_profiles(channel: BinnedChannel, slots: Integers) -> Booleans:
    """`slots` numbers each profile's slot from 0. A profile without shots was not read out, and is not dead."""
    recorded = channel.shots > 0
    blank = recorded & _without_values(channel)
    each = Groups(None, slots.size)
    if _returns(channel, each, _largest_variance).seen.all():
        return np.asarray(blank)
    single = _returns(channel, each)
    lit = recorded & ~blank & single.seen
    doubtful = recorded & ~blank & ~lit
    if not doubtful.any():
        return np.asarray(blank)

    pooled = _returns(channel, Groups(np.where(doubtful, slots, -1), int(slots.max()) + 1))
    weak = doubtful & pooled.seen[slots]
    doubtful &= ~weak
    if not (lit | weak).any():
        whole = _returns(channel, Groups(np.where(doubtful, 0, -1), 1))
        return np.asarray(blank | (doubtful & ~whole.seen))
    # A bright sky can drown the return of the night. That is no fault of the channel.
    shown = np.ma.masked_invalid(np.concatenate([single.net[lit], pooled.net[slots[weak]]]))
    usual = np.ma.median(shown, axis=0).filled(0)
    missed = (pooled.searched & (usual > MISSED_SIGMAS * pooled.error)).any(1)
    return np.asarray(blank | (doubtful & missed[slots]))


def _without_values(channel: BinnedChannel) -> Booleans:
    """`read_levels` gives none for a record that is constant or stuck."""
    parts = (channel, channel.cross) if isinstance(channel, BinnedRatio) else (channel,)
    levels = (part.mean_level(Groups(None, part.shots.size))[0] for part in parts)
    return np.asarray(np.any([np.isnan(level).all(1) for level in levels], axis=0))


def _windows(channel: BinnedChannel) -> tuple[Integers, Booleans]:
    """The first cell of each window, and the windows in which a return is sought."""
    ranges = channel.ranges
    nearest = FLASH_M if channel.recorder.has_background else 0.0
    ends = np.array([nearest, max(SEARCHED_SHARE * ranges[-1], SEARCHED_M)])
    # A new window also starts at either end of the search.
    number = np.floor(np.log(ranges) / np.log(WINDOW_GROWTH)) + np.searchsorted(ends, ranges)
    first = np.unique(number, return_index=True)[1]
    return first, np.searchsorted(ends, ranges[first]) == 1


def _largest_variance(values: Floats) -> Floats:
    """That each row's values can have. It costs far less than their scatter, and settles a strong channel."""
    with np.errstate(invalid="ignore"):
        return np.asarray((np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)) ** 2 / 4)


def _returns(channel: BinnedChannel, groups: Groups, variance: Callable[[Floats], Floats] = scatter) -> _Returns:
    """The noise is that of the far range, which is all that a channel without a return has anywhere."""
    recorder, layout = channel.recorder, channel.layout
    first, searched = _windows(channel)
    level, _ = channel.mean_level(groups)
    cells, far = level[:, layout.cells], level[:, layout.far]
    known = np.isfinite(cells)
    total, count = (np.add.reduceat(values, first, axis=1) for values in (np.where(known, cells, 0), known))
    saturated = np.logical_or.reduceat(cells == np.inf, first, axis=1)[:, searched].any(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        net = total / count
        bins = np.maximum(count * channel.cell_length / recorder.bin_width, 1)
        # The background's own error is common to all windows.
        share = 1 / bins + recorder.has_background / layout.bins[layout.far].sum()
        error = np.sqrt(variance(far)[:, None] * layout.bins[layout.far.start] * share)
        if recorder.counting:
            error = np.maximum(error, LEAST_COUNTS * recorder.one_count / (groups.total(channel.shots)[:, None] * bins))
    if recorder.detection == "analog":
        error = np.maximum(error, DISTORTION * np.nan_to_num(channel.limit.min(), posinf=0) / RETURN_SIGMAS)
    if recorder.has_background:
        net -= finite_mean(far)[:, None]
    return _Returns(net, error, searched, np.asarray(saturated))
