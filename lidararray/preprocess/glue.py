"""An analog and a counting channel as one signal, in the analog channel's unit (GAIA Sect. 5.15).

Counting is scaled to analog, not the reverse, so that the unit stays the same when daylight leaves only analog.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.calibration.reference_window import SignalRatio
from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.signal.gluing import blend, factor_response, join_channels, match_channels, pool_factors
from ..kernels.signal.noise import finite_mean, masked_mean
from ..station.instrument import SignalKeys
from ..variables.signals import SignalSource
from .channel import BinnedChannel, Mean, Shape
from .sums import Groups

# The fewest bins in a gluing region. Published: the default of lidar-processing, after D'Amico et al. 2016.
MIN_BINS = 15
# The fewest cells in a gluing region. Tuned: by judgement.
MIN_CELLS = 4
# The two channels may be displaced by this many bins. Tuned: by judgement.
SHIFT_BINS = 0.25
# Counting is used only if the sky background leaves this share of the rate limit to the signal. Tuned: by judgement.
MIN_HEADROOM = 0.25
# The first peak of a return lies between these ranges (m): past the laser's flash, and below most clouds.
# Tuned: by judgement.
PEAK_RANGES = (100.0, 1500.0)
# A counter that is this many times as noisy as the analog channel misses most photons, and is not linear.
# Tuned: by judgement.
MAX_NOISE_RATIO = 3.0
# A cell has a clear signal from this many standard deviations. Tuned: by judgement.
CLEAR_SIGMAS = 5
# Without a factor, counting is used if it has this many times as many clear cells as analog. Tuned: by judgement.
COUNTING_ADVANTAGE = 2
# The joint of the channels reaches down to this share of the rate limit. Derived: half of where analog fades out.
JOINT_SHARE = 0.25


@dataclass
class Glued:
    mean: Mean
    source: Integers
    factor: Floats
    region: Floats  # (groups, 2): heights above the station
    shots: Floats  # of each profile; 0 for one that did not serve


class Closure(NamedTuple):
    """Analog over scaled counting, less 1; and the cells in which the glued signal passes from one to the other."""

    difference: SignalRatio
    joint: Booleans
    # Scaled counting, in mV.
    level: Floats


def in_both(analog: BinnedChannel, counting: BinnedChannel, groups: Groups) -> Groups:
    """Without the profiles that a channel lacks. Means of different profiles would differ by what the air did."""
    return _only(groups, (analog.shots > 0) & (counting.shots > 0))


class Glue:
    """The factor and the analog baseline's offset in each slot, fitted once and applied to any average."""

    def __init__(
        self, analog: BinnedChannel, counting: BinnedChannel, keys: SignalKeys, slots: Integers, shape: Shape
    ) -> None:
        self.analog, self.counting, self.keys, self.slots, self.shape = analog, counting, keys, slots, shape
        self.heights = analog.ranges * analog.cosine
        self.by_slot = in_both(analog, counting, Groups(slots, int(slots.max()) + 1))
        a, c = (channel.mean(self.by_slot, shape, terms=False) for channel in (analog, counting))
        self.rate = c.net
        bins_a_cell = counting.cell_length / counting.recorder.bin_width
        match = match_channels(
            a.net, a.variance, c.net, c.variance, self._allowed(c),
            min_cells=max(math.ceil(MIN_BINS / bins_a_cell), MIN_CELLS),
            shift=SHIFT_BINS / bins_a_cell,
            shrink=keys.glue_height_m is None,
        )  # fmt: skip
        used = match.weight > 0
        noisier = match.factor**2 * masked_mean(c.variance, used) > MAX_NOISE_RATIO**2 * masked_mean(a.variance, used)
        self.weight = match.weight * ~noisier[:, None]
        self.factor, self.error = pool_factors(np.where(noisier, np.nan, match.factor), match.error)
        if keys.glue_factor_mv_per_mhz is not None:
            self.factor, self.error = np.full_like(self.factor, keys.glue_factor_mv_per_mhz), np.zeros_like(self.error)
        with np.errstate(invalid="ignore"):
            self.offset = self._baseline(a.net - self.factor[:, None] * c.net)
        used &= ~noisier[:, None]
        ends = np.stack([used.argmax(1), used.shape[1] - 1 - used[:, ::-1].argmax(1)], axis=1)
        self.region = np.where(used.any(1, keepdims=True), self.heights[ends], np.nan)
        # Without a factor, analog keeps the unit; so counting serves only if analog sees far less.
        dark = np.isfinite(self._headroom(c))
        self.counting_is_better = _clear_cells(c, dark) > COUNTING_ADVANTAGE * _clear_cells(a, dark)

    def _baseline(self, residual: Floats) -> Floats:
        """The analog baseline's offset, measured against counting. A strong return lowers it for kilometres."""
        total = self.weight.sum(1)
        if self.keys.glue_factor_mv_per_mhz is not None:
            return np.zeros_like(total)
        return np.vecdot(self.weight, np.where(self.weight > 0, residual, 0)) / np.where(total > 0, total, 1)

    def _headroom(self, counting: Mean) -> Floats:
        """The count rate limit less the sky background, in MHz; NaN where too little is left for counting."""
        headroom = self.keys.glue_max_rate_mhz - counting.background
        return np.where(headroom >= MIN_HEADROOM * self.keys.glue_max_rate_mhz, headroom, np.nan)

    def _allowed(self, counting: Mean) -> Booleans:
        if self.keys.glue_height_m is not None:
            bottom, top = self.keys.glue_height_m
            return (self.heights >= bottom) & (self.heights <= top) & np.isfinite(counting.net)
        ranges = self.counting.ranges
        near = (ranges >= PEAK_RANGES[0]) & (ranges <= PEAK_RANGES[1]) & ~np.isnan(counting.net)
        peak = np.where(near, counting.net, -np.inf).argmax(1)
        return (np.arange(ranges.size) > peak[:, None] + 1) & (counting.net < self._headroom(counting)[:, None])

    @cached_property
    def _responses(self) -> dict[str, tuple[Floats, Floats]]:
        """How each slot's factor and offset follow each source of error."""
        if self.keys.glue_factor_mv_per_mhz is not None or not self.weight.any():
            return {}
        a, c = (channel.mean(self.by_slot, self.shape, terms=True).terms for channel in (self.analog, self.counting))
        responses = {}
        for source in a | c:
            with np.errstate(invalid="ignore"):
                change = a.get(source, 0.0) - self.factor[:, None] * c.get(source, np.zeros(1))
            factor, offset = factor_response(self.rate, self.weight, np.broadcast_to(change, self.rate.shape))
            borrowed = np.nan_to_num(finite_mean(factor))
            responses[source] = np.where(np.isfinite(factor), factor, borrowed), np.nan_to_num(offset)
        return responses

    def _in_groups(self, groups: Groups, *columns: Floats) -> Floats:
        """Values of the slots, as (columns, groups): each group takes the mean over its profiles."""
        shots = np.maximum(self.analog.shots, self.counting.shots)
        return np.ascontiguousarray(groups.mean(np.column_stack(columns)[self.slots], shots)[0].T)

    def closure(self, groups: Groups) -> Closure:
        """How well the scaled counting channel repeats the analog one, wherever counting is linear."""
        both = in_both(self.analog, self.counting, groups)
        a, c = (channel.mean(both, self.shape, terms=False) for channel in (self.analog, self.counting))
        factor, offset = (values[:, None] for values in self._in_groups(both, self.factor, self.offset))
        headroom = self._headroom(c)[:, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            linear = (c.net < headroom) & (c.net > CLEAR_SIGMAS * np.sqrt(c.variance))
            linear &= self.heights > self.heights[np.where(np.isnan(c.net), -np.inf, c.net).argmax(1), None]
            scaled = np.where(linear, factor * c.net, np.nan)
            joint = linear & (c.net > JOINT_SHARE * headroom)
            # A glued signal has the offset taken off. Analog that serves alone does not.
            difference = (a.net - joint * offset) / scaled - 1
            variance = (a.variance + factor**2 * c.variance) / scaled**2
            common = np.hypot(a.background_error, factor[:, 0] * c.background_error)[:, None] / scaled
        return Closure(SignalRatio(difference, variance, common), joint, scaled)

    def _serving(self, groups: Groups) -> tuple[Booleans, Booleans]:
        """The profiles that analog, and that counting, gives to the means.

        Both serve with the profiles that they share, unless one has over twice as many. That one then serves alone.
        """
        analog, counting = self.analog.shots > 0, self.counting.shots > 0
        if groups.index is None:
            return analog, counting
        of_analog, of_counting, shared = (
            groups.total(live.astype(np.float64))[groups.index] for live in (analog, counting, analog & counting)
        )
        both, analog_leads = 2 * shared >= np.maximum(of_analog, of_counting), of_analog >= of_counting
        return analog & np.where(both, counting, analog_leads), counting & np.where(both, analog, ~analog_leads)

    def mean(self, groups: Groups, shape: Shape | None, *, terms: bool) -> Glued:
        of_analog, of_counting = self._serving(groups)
        a = self.analog.mean(_only(groups, of_analog), shape, terms=terms)
        c = self.counting.mean(_only(groups, of_counting), shape, terms=terms)
        fitted, offset, error, bottom, top = self._in_groups(groups, self.factor, self.offset, self.error, self.region)
        headroom = self._headroom(c)
        glued = np.isfinite(fitted + headroom)
        # Beside a dead analog channel, counting keeps the unit by the factor of the day's other slots.
        no_analog = groups.total(of_analog.astype(np.float64)) == 0
        glued, scaled = glued & ~no_analog, glued | (no_analog & np.isfinite(fitted))
        alone = no_analog | (np.isfinite(headroom) & ~glued & self.counting_is_better)
        factor = np.where(scaled, fitted, 1.0)
        fade = np.empty(0)
        if self.keys.glue_height_m is not None:
            fade = np.interp(self.heights, self.keys.glue_height_m, (1, 0))
        net, variance, share = join_channels(
            a.net, a.variance, c.net, c.variance,
            factor, np.where(glued, offset, 0.0), np.select([glued, alone], [headroom, np.inf], np.nan), fade,
        )  # fmt: skip
        background_error = np.where(glued | alone, factor * c.background_error, a.background_error)
        mean = Mean(net, variance, np.where(alone, factor * c.background, a.background), background_error, {})
        if terms:
            doubt = np.where(scaled, np.hypot(self.keys.glue_tolerance * factor, error), 0)
            mean.terms = self._terms(groups, a, c, share, factor, scaled)
            with np.errstate(invalid="ignore"):
                mean.terms["gluing"] = blend(share, np.zeros(1), doubt[:, None] * c.net)
        sources = [SignalSource.GLUED, SignalSource.COUNTING, SignalSource.UNSCALED_COUNTING]
        source = np.select([glued, scaled, alone], sources, SignalSource.ANALOG)
        shots = np.where(of_analog, self.analog.shots, of_counting * self.counting.shots)
        return Glued(mean, source, np.where(scaled, fitted, np.nan), np.where(glued, [bottom, top], np.nan).T, shots)

    def _terms(
        self, groups: Groups, analog: Mean, counting: Mean, share: Floats, factor: Floats, glued: Booleans
    ) -> dict[str, Floats]:
        """The systematic terms: each channel's own where it is used, plus their effect on factor and offset."""
        terms, none = {}, np.zeros(1)
        for name in analog.terms | counting.terms:
            scaled, shifted = np.zeros((2, 1, 1))
            if name in self._responses:
                scaled, shifted = (self._in_groups(groups, *self._responses[name]) * glued)[..., None]
            with np.errstate(invalid="ignore"):
                from_counting = factor[:, None] * counting.terms.get(name, none) + scaled * counting.net
            terms[name] = blend(share, analog.terms.get(name, none) - shifted, from_counting)
        return terms


def _only(groups: Groups, used: Booleans) -> Groups:
    """Single profiles stay as they are: a channel has no values in those that it lacks."""
    return groups if groups.index is None else Groups(np.where(used, groups.index, -1), groups.size)


def _clear_cells(mean: Mean, slots: Booleans) -> int:
    """The number of cells with a signal clearly above their noise."""
    return int((np.isfinite(mean.net) & (mean.net > CLEAR_SIGMAS * np.sqrt(mean.variance)))[slots].sum())
