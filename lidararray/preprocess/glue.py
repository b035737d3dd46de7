"""An analog and a counting channel as one signal, in the analog channel's unit (GAIA Sect. 5.15).

Counting is scaled to analog, not the reverse, so that the unit stays the same when daylight leaves only analog.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.gluing import factor_response, match_channels, pool_factors
from ..kernels.noise import finite_mean, masked_mean
from ..station.instrument import Signal
from ..variables.signals import SignalSource
from .channel import BinnedChannel, Groups, Mean, Shape

MIN_BINS = 15
# Counting needs this share of its rate limit left over by the sky.
MIN_HEADROOM = 0.25
# The first peak of a return lies between these ranges: past the flash of the laser, and below most clouds.
PEAK_RANGES = (100.0, 1500.0)
# Counting whose noise exceeds the analog channel's by this factor misses most photons, and is not linear.
USELESS = 3.0


@dataclass
class Glued:
    mean: Mean
    source: Integers
    factor: Floats
    region: Floats  # (groups, 2): heights above the station


class Glue:
    """The factor and the analog baseline's offset in each slot, fitted once and applied to any average."""

    def __init__(
        self, analog: BinnedChannel, counting: BinnedChannel, keys: Signal, slots: Integers, shape: Shape
    ) -> None:
        self.analog, self.counting, self.keys, self.slots, self.shape = analog, counting, keys, slots, shape
        self.heights = analog.ranges * analog.cosine
        self.by_slot = Groups(slots, int(slots.max()) + 1)
        a, c = (channel.mean(self.by_slot, shape, terms=False) for channel in (analog, counting))
        self.rate = c.net
        bins_a_cell = counting.cell_length / counting.recorder.bin_width
        match = match_channels(
            a.net, a.variance, c.net, c.variance, self._allowed(c),
            min_cells=max(math.ceil(MIN_BINS / bins_a_cell), 4),
            shift=0.25 / bins_a_cell,
            shrink=keys.glue_height_m is None,
        )  # fmt: skip
        used = match.weight > 0
        noisier = match.factor**2 * masked_mean(c.variance, used) > USELESS**2 * masked_mean(a.variance, used)
        self.weight = match.weight * ~noisier[:, None]
        self.factor, self.error = pool_factors(np.where(noisier, np.nan, match.factor), match.error)
        if keys.glue_factor_mv_per_mhz is not None:
            self.factor, self.error = np.full_like(self.factor, keys.glue_factor_mv_per_mhz), np.zeros_like(self.error)
        with np.errstate(invalid="ignore"):
            self.offset = self._baseline(a.net - self.factor[:, None] * c.net)
        used &= ~noisier[:, None]
        ends = np.stack([used.argmax(1), used.shape[1] - 1 - used[:, ::-1].argmax(1)], axis=1)
        self.region = np.where(used.any(1)[:, None], self.heights[ends], np.nan)

    def _baseline(self, residual: Floats) -> Floats:
        """A strong return pulls the analog baseline down for kilometres; the counts show by how much."""
        total = self.weight.sum(1)
        if self.keys.glue_factor_mv_per_mhz is not None:
            return np.zeros_like(total)
        return np.vecdot(self.weight, np.where(self.weight > 0, residual, 0)) / np.where(total > 0, total, 1)

    def _headroom(self, counting: Mean) -> Floats:
        """The rate that the sky leaves to the signal; NaN where counting is of no use."""
        headroom = self.keys.glue_max_rate_mhz - counting.background
        return np.where(headroom >= MIN_HEADROOM * self.keys.glue_max_rate_mhz, headroom, np.nan)[:, None]

    def _allowed(self, counting: Mean) -> Booleans:
        if self.keys.glue_height_m is not None:
            bottom, top = self.keys.glue_height_m
            return (self.heights >= bottom) & (self.heights <= top) & np.isfinite(counting.net)
        ranges = self.counting.ranges
        near = (ranges >= PEAK_RANGES[0]) & (ranges <= PEAK_RANGES[1]) & ~np.isnan(counting.net)
        peak = np.where(near, counting.net, -np.inf).argmax(1)
        return (np.arange(ranges.size) > peak[:, None] + 1) & (counting.net < self._headroom(counting))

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

    def mean(self, groups: Groups, shape: Shape | None, *, terms: bool) -> Glued:
        a, c = (channel.mean(groups, shape, terms=terms) for channel in (self.analog, self.counting))
        responses = self._responses if terms else {}
        table = np.column_stack(
            [self.factor, self.offset, self.error, *self.region.T, *(x for pair in responses.values() for x in pair)]
        )
        columns, _ = groups.mean(table[self.slots], np.maximum(self.analog.shots, self.counting.shots))
        factor, offset, error = (columns[:, i : i + 1] for i in range(3))
        headroom = self._headroom(c)

        with np.errstate(invalid="ignore", divide="ignore"):
            glued = np.isfinite(factor + headroom)
            alone = np.isfinite(headroom) & ~glued
            if alone.any():
                alone &= (_strength(c) > _strength(a))[:, None]
            factor, offset = np.where(glued, factor, 1.0), np.where(glued, offset, 0.0)
            analog = a.net - offset
            share = np.where(glued, self._analog_share(analog / factor, c.net, headroom), ~alone)

            def blend(from_analog: Floats, from_counting: Floats) -> Floats:
                mixed = from_counting + share * (from_analog - from_counting)
                return np.where(share == 1, from_analog, np.where(share == 0, from_counting, mixed))

            # Both channels see the same photons, so their errors add linearly.
            mean = Mean(
                blend(analog, factor * c.net),
                blend(np.sqrt(a.variance), factor * np.sqrt(c.variance)) ** 2,
                np.where(alone[:, 0], c.background, a.background),
                blend(a.background_error[:, None], factor * c.background_error[:, None]) if terms else np.empty(0),
                {},
            )
            if terms:
                zero = np.zeros((1, 1))
                moved = {name: columns[:, 5 + 2 * i : 7 + 2 * i] * glued for i, name in enumerate(responses)}
                for name in a.terms | c.terms:
                    change = moved.get(name, np.zeros((1, 2)))
                    from_counting = factor * c.terms.get(name, zero) + change[:, :1] * c.net
                    mean.terms[name] = blend(a.terms.get(name, zero) - change[:, 1:], from_counting)
                doubt = np.where(glued, np.hypot(self.keys.glue_tolerance * factor, error), 0)
                mean.terms["gluing"] = blend(zero, doubt * c.net)
            else:
                weakest = np.where(glued | alone, factor * c.background_error[:, None], a.background_error[:, None])
                mean.background_error = weakest[:, 0]
        source = np.select([glued, alone], [SignalSource.GLUED, SignalSource.UNSCALED_COUNTING], SignalSource.ANALOG)
        return Glued(
            mean, source[:, 0], np.where(glued, factor, np.nan)[:, 0], np.where(glued, columns[:, 3:5], np.nan)
        )

    def _analog_share(self, analog: Floats, counting: Floats, headroom: Floats) -> Floats:
        """From 1 where counting is too fast, to 0 where it is safe. Both arguments are in MHz."""
        if self.keys.glue_height_m is None:
            share = np.clip(2 * counting / headroom - 1, 0, 1)
        else:
            bottom, top = self.keys.glue_height_m
            share = np.clip((top - self.heights) / (top - bottom), 0, 1)
        # An overloaded counter can read low, so the analog channel has a say too.
        share = np.where(~np.isfinite(counting) | (analog > 1.5 * headroom), 1, share)
        return np.where(~np.isfinite(analog) & np.isfinite(counting), 0, share)


def _strength(mean: Mean) -> Floats:
    """The share of cells that stand clear of their noise."""
    return masked_mean(np.isfinite(mean.net) & (mean.net > 5 * np.sqrt(mean.variance)), ~np.isnan(mean.net))
