"""One binned channel, averaged over groups of profiles and freed of its background."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.signal.background import fit_background
from ..kernels.signal.noise import expected_rate, finite_mean, scatter, shared_variance
from .dark import DarkProfiles, match_darks
from .layout import BinLayout, layout
from .levels import read_levels
from .noise import NoiseModel, measure_noise, overlap_correction
from .recorder import Recorder
from .sums import Groups, Sums

# Above this height (m) the molecular return is below any lidar's noise. Tuned: by judgement.
EMPTY_SKY = 45_000.0
# The fit of the background may reach down to these shares of the height at which its window starts.
# Tuned: by judgement.
FIT_DEPTHS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4)
# An automatic fit is refused if it exceeds the window's mean by this many standard errors. Tuned: by judgement.
FIT_SIGMAS = 2
# The background is saturated if more than this share of its window is. Tuned: by judgement.
SATURATED_SHARE = 0.5
# A cell with fewer counts than this takes its variance from this many cells on either side too. Tuned: by judgement.
FEW_COUNTS, POOLED_CELLS = 25.0, 4
# A counter's recorded variance is used only if it is within this factor of Poisson's. Tuned: by judgement.
POISSON_FACTOR = 3
# The error of a background that the instrument subtracted is at most this share of a cell's variance. More is cloud in
# the far range. Tuned: by judgement; ceilometers show up to 0.2 in cells of 60 m.
MOST_BASELINE_SHARE = 1.0

Shape = Callable[[Floats], Floats]


@dataclass
class Mean:
    """Levels on (groups, cells): the signal over the squared range of the cell's centre; +inf where saturated."""

    net: Floats
    variance: Floats
    background: Floats
    background_error: Floats
    terms: dict[str, Floats]


class BinSample(NamedTuple):
    """The profiles `rows`, which are pairs of consecutive ones, bin by bin from the bin `start`."""

    rows: Integers
    start: int
    level: Floats


@dataclass
class BinnedChannel:
    """A channel's profiles in cells, with the dark profile subtracted: all that its raw bins are needed for.

    `level` and `recorded_variance` are on (profiles, columns) until the channel is `summed`.
    """

    recorder: Recorder
    cell_length: float
    cells: int
    cosine: float
    level: Floats | Sums
    recorded_variance: Floats | Sums | None
    stated_variance: bool
    # For each profile.
    shots: Floats
    limit: Floats
    dead: Booleans
    noise: NoiseModel
    # The factor by which the instrument's own overlap correction has raised each column.
    correction: Floats
    dark: DarkProfiles | None
    # The variance of a background that the instrument subtracted, as a share of a cell's.
    baseline_share: float
    # Until the channel is `summed`.
    sample: BinSample | None = field(default=None, kw_only=True)

    @staticmethod
    def read(
        raw: xr.Dataset, darks: xr.Dataset | None, recorder: Recorder, step: float, cells: int, cosine: float
    ) -> "BinnedChannel":
        cell_length, shots, stated = step / cosine, recorder.shots(raw), "raw_uncertainty" in raw.variables
        columns = layout(recorder, cell_length, cells)
        levels, far_start = read_levels(raw, recorder, columns), columns.far_bins[0]
        noise = measure_noise(levels, recorder, shots, far_start)
        correction = overlap_correction(levels, recorder, shots, far_start, noise.slope, cell_length)
        correction[cells:] = 1.0
        if (dark := match_darks(raw, darks, recorder, columns)) is not None:
            levels.level -= dark.shape[dark.run]
        baseline_share = 0.0
        if not recorder.has_background and not stated:
            baseline_share = min(shared_variance(levels.level[:, columns.background]), MOST_BASELINE_SHARE)
        limit, dead = recorder.true_level(recorder.scale_and_limit(raw)[1]), np.zeros(shots.size, bool)
        return BinnedChannel(
            recorder, cell_length, cells, cosine, levels.level, levels.variance, stated,
            shots, limit, dead, noise, correction, dark, baseline_share,
            sample=BinSample(levels.sample_rows, levels.near_start, levels.near_sample),
        )  # fmt: skip

    @property
    def detection(self) -> str:
        return self.recorder.detection

    @property
    def layout(self) -> BinLayout:
        return layout(self.recorder, self.cell_length, self.cells)

    @cached_property
    def ranges(self) -> Floats:
        return (np.arange(self.cells) + 0.5) * self.cell_length

    def leave_out(self, dead: Booleans) -> None:
        """Take their values and their weight from the profiles in which the channel is dead."""
        assert not isinstance(self.level, Sums)
        self.dead, self.shots[dead], self.level[dead] = dead, 0, np.nan

    def summed(self, bundles: Groups) -> Self:
        """With sums over these bundles in place of the single profiles."""
        level, variance = self.level, self.recorded_variance
        assert not isinstance(level, Sums)
        assert not isinstance(variance, Sums)
        sums = None if variance is None else Sums.of(variance, self.shots, bundles, squared=True)
        return replace(self, level=Sums.of(level, self.shots, bundles), recorded_variance=sums, sample=None)

    def mean_level(self, groups: Groups) -> tuple[Floats, Floats]:
        """Each group's level with its background, and the shots behind it."""
        return self._mean_of(self.level, groups, squared=False)

    def _mean_of(self, values: Floats | Sums, groups: Groups, *, squared: bool) -> tuple[Floats, Floats]:
        if isinstance(values, Sums):
            return values.mean(groups, squared=squared)
        return groups.mean(values, self.shots, squared=squared)

    def mean(self, groups: Groups, shape: Shape | None, *, terms: bool) -> Mean:
        """Average each group and subtract its background. Without the molecular `shape`, no background is fitted."""
        level, shots = self.mean_level(groups)
        with np.errstate(invalid="ignore", divide="ignore"):
            variance = self._variance(level, shots, groups)
            background, error = self._background(level, variance, shape)
            cells = self.layout.cells
            centred = self.layout.squared_range[cells] / self.ranges**2
            # A sky that saturates the background's window saturates the profile.
            net = level[:, cells] - background[:, None]
            net *= centred
            net[np.isinf(background)] = np.inf
            mean = Mean(net, variance[:, cells] * centred**2, background, error, {})
            if terms:
                mean.terms = self._terms(mean, groups)
        return mean

    def _variance(self, level: Floats, shots: Floats, groups: Groups) -> Floats:
        bins, far = self.layout.bins, self.layout.far
        recorded = None
        if self.recorded_variance is not None:
            recorded, _ = self._mean_of(self.recorded_variance, groups, squared=True)
        if self.recorder.counting:
            variance = self._counting_variance(level, shots * bins)
            if recorded is not None:
                recorded = recorded * self._dead_time_gain(level) ** 2
                plausible = (recorded > variance / POISSON_FACTOR) & (recorded < variance * POISSON_FACTOR)
                recorded = np.where(plausible, recorded, np.nan)
        else:
            # The scatter of the mean itself includes the dark profile's noise and any fixed ripple.
            floor, quiet = scatter(level[:, far]) * bins[far.start], finite_mean(level[:, far])
            lacking = np.isnan(floor) & np.isfinite(level[:, self.layout.cells]).any(1)
            if lacking.any():
                floor[lacking], quiet[lacking] = self._floor_from_cells(level[lacking])
            variance = level - quiet[:, None]
            np.maximum(variance, 0, out=variance)
            variance *= self.noise.slope / shots
            variance += floor[:, None] * self.correction
            variance *= self.correction
            variance /= bins
            # A cell that caught no photon is still uncertain by one.
            np.maximum(variance, (self.noise.slope / shots / bins) ** 2, out=variance)
            if recorded is not None and not self.stated_variance:
                least = finite_mean(recorded[:, far] * bins[far])
                least = np.where(np.isnan(least), floor / self.noise.correlation, least)
                rise = np.maximum(recorded * bins - least[:, None], 0)
                recorded = (floor[:, None] + self.noise.correlation * rise) / bins
        if recorded is None:
            return variance
        return np.where(np.isfinite(recorded), recorded, variance)

    def _floor_from_cells(self, level: Floats) -> tuple[Floats, Floats]:
        """The noise floor and its level from the highest third of the cells, for files whose far range is empty."""
        cells = level[:, self.layout.cells]
        rank = np.cumsum(np.isfinite(cells), axis=1)
        highest = np.where(rank > rank[:, -1:] * 2 / 3, cells, np.nan)
        return scatter(highest) * self.cell_length / self.recorder.bin_width, finite_mean(highest)

    def _counting_variance(self, level: Floats, exposure: Floats) -> Floats:
        rate = expected_rate(level, exposure / self.recorder.one_count, FEW_COUNTS, POOLED_CELLS)
        return self.recorder.poisson_variance(rate) * (self.noise.slope / exposure)

    def _dead_time_gain(self, level: Floats) -> Floats:
        """The change of the corrected rate with the recorded one."""
        load = level * self.recorder.dead_time
        return np.exp(load) / (1 - load) if self.recorder.keys.paralyzable else (1 + load) ** 2

    def _background(self, level: Floats, variance: Floats, shape: Shape | None) -> tuple[Floats, Floats]:
        keys, window = self.recorder.keys, self.layout.background
        if not self.recorder.has_background:
            # The instrument took the background from a few bins of its own, whose noise shifts the whole profile.
            return np.zeros(len(level)), np.sqrt(self.baseline_share * np.nan_to_num(scatter(level[:, window])))
        if keys.background_value is not None:
            return np.full(len(level), keys.background_value or 0.0), np.zeros(len(level))
        inside = np.isfinite(level[:, window])
        mean = np.where(np.isinf(level[:, window]).mean(1) > SATURATED_SHARE, np.inf, finite_mean(level[:, window]))
        error = np.sqrt(finite_mean(variance[:, window]) / inside.sum(1))
        ranges = self.layout.ranges
        start = ranges[window.start]
        automatic = keys.background == "auto" and 0 < start * self.cosine < EMPTY_SKY
        if shape is None or not (automatic or keys.background == "fit"):
            return mean, error

        column = np.arange(ranges.size)
        in_window = (column >= window.start) & (column < window.stop)
        below = (column < self.layout.cells.stop) & (ranges < start - self.cell_length)
        depths = FIT_DEPTHS if automatic else ()
        regions = np.stack([in_window] + [in_window | (below & (ranges > depth * start)) for depth in depths], axis=1)
        used = regions[:, -1]
        residual, spread = fit_background(
            level[:, used] - mean[:, None], variance[:, used], shape(ranges)[:, used], regions[used].astype(np.float64)
        )
        # A fit that needs a negative molecular return has followed a drift of the baseline.
        largest_residual = FIT_SIGMAS * np.sqrt(spread) if automatic else np.inf
        fitted = residual < largest_residual
        return np.where(fitted, mean + residual, mean), np.where(fitted, np.sqrt(spread), error)

    def _terms(self, mean: Mean, groups: Groups) -> dict[str, Floats]:
        """The change of the net level when a setting is raised by its tolerance."""
        recorder, keys, ranges = self.recorder, self.recorder.keys, self.ranges
        if not recorder.has_background:
            return {}
        net = np.where(np.isfinite(mean.net), mean.net, np.nan)
        background = mean.background[:, None]
        # The range-corrected signal is smooth enough for differences; the level is not.
        steps = np.diff(net * ranges**2, prepend=np.nan, append=np.nan) / self.cell_length
        slope = np.nan_to_num(finite_mean(np.stack([steps[:, 1:], steps[:, :-1]]), 0))
        terms = {
            "trigger_delay": keys.zero_bin_tolerance * recorder.bin_width * (slope / ranges**2 - 2 * net / ranges),
            "background": np.broadcast_to(-keys.background_tolerance * background, net.shape),
        }
        if recorder.counting:
            fold = recorder.dead_time if keys.paralyzable else 0.0
            whole, sky = (rate**2 / (1 - rate * fold) for rate in (net + background, background))
            terms["dead_time"] = recorder.dead_time_tolerance * (whole - sky * (keys.background_value is None))
        if self.dark is not None:
            runs = np.eye(len(self.dark.shape))[self.dark.run]
            shares, _ = groups.mean(runs, self.shots)
            terms["dark_profile"] = -keys.dark_tolerance * shares @ self.dark.shape[:, self.layout.cells]
        return terms
