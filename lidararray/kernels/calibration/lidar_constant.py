"""The lidar constant in time: screen the estimates, find the jumps, fit between them, and follow what passes.

All work is on logarithms, so that errors and steps are relative. Times are in days.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..compiled import Booleans, Floats, Integers
from . import passing_changes

# An outlier or a jump exceeds the scatter by this many standard deviations. Tuned: by judgement.
SIGNIFICANT_SIGMAS = 4.0
# An outlier is also at least this far (relative) from its neighbours, however small their scatter. Tuned: by judgement.
LEAST_OUTLIER = 0.02
# Outliers are judged against the running median of this many estimates. Tuned: by judgement.
MEDIAN_ESTIMATES = 5
# A jump is judged on up to this many estimates on either side. A scatter needs as many. Tuned: by judgement.
NEIGHBOURS = 8
# The least jump grows by this multiple of the change in the estimates' uncertainty. Tuned: by judgement.
BIAS_SIGMAS = 2
# In the slow course, the estimates of a passing change have this weight, so that they count only where there are no
# others. Tuned: by judgement.
PASSING_WEIGHT = 1e-3
# There is no constant where passing changes that nobody saw leave it this uncertain. Tuned: by judgement.
MAX_UNSEEN = 0.2
# The fit's priors: the relative drift in a day, and the estimates' relative scatter. Tuned: by judgement.
USUAL_SLOPE, USUAL_SCATTER = 0.02, 0.01
# The errors of estimates last for hours. So only this many count as independent for each day of the standard deviation
# of their times, which makes about three a day. Tuned: by judgement.
INDEPENDENT_ESTIMATES = 10
# The search stops after this many jumps. Tuned: by judgement.
MAX_JUMPS = 40
# An estimate's relative uncertainty counts as at least this. Tuned: by judgement.
MIN_ERROR = 1e-3
# The median absolute difference of two independent normal values, in standard deviations. Derived: √2 × 0.6745.
MEDIAN_DIFFERENCE = 0.954


class FitRules(NamedTuple):
    max_age: float
    smoothing: float
    jump: float
    drift: float


class ConstantFit(NamedTuple):
    """One value for each time asked for. The uncertainties are relative; `scatter` is that of single slots."""

    constant: Floats
    random: Floats
    systematic: Floats
    scatter: Floats
    outlier: Booleans


class Course(NamedTuple):
    """At each estimate: the slow course of ln C, the passing departure from it, and the errors of their sum."""

    line: Floats
    departure: Floats
    random: Floats
    shared: Floats
    spread: Floats
    # The number of jumps before it.
    segment: Integers
    # Whether it is far off with too few others.
    stray: Booleans


def fit_constant(time: Floats, value: Floats, uncertainty: Floats, at: Floats, rules: FitRules) -> ConstantFit:
    """The constant at the times `at`, from positive estimates in the order of time.

    Each estimate is replaced by a straight line through its neighbours on its own side of any jump, and these are
    interpolated linearly (LAS Sect. 5.7). There is no value between the two estimates that enclose a jump, since it
    may lie anywhere there. The estimates' own uncertainty is mostly shared, so it counts in full as systematic.
    Where a run of estimates departs from these lines, the constant follows it.
    """
    if not time.size:
        nothing = np.full(at.shape, np.nan)
        return ConstantFit(nothing, nothing, nothing, nothing, np.zeros(at.shape, bool))
    level, sigma = np.log(value), np.fmax(uncertainty / value, MIN_ERROR)
    kept, noise, scatter = _screen(level, sigma)
    course = _course(time[kept], level[kept], sigma[kept], noise[kept], scatter, rules)
    if course.stray.any():
        kept[np.flatnonzero(kept)[course.stray]] = False
        course = _course(time[kept], level[kept], sigma[kept], noise[kept], scatter, rules)
    t, fitted = time[kept], course.line + course.departure

    before, after = np.searchsorted(t, at, "right") - 1, np.searchsorted(t, at, "left")
    enclosed = (before >= 0) & (after < t.size)
    before, after = before.clip(0), after.clip(max=t.size - 1)
    since, until = np.abs(at - t[before]), np.abs(t[after] - at)
    between = enclosed & (np.maximum(since, until) <= rules.max_age)
    share = np.where(between, since / np.maximum(since + until, 1e-9), until < since)
    age = np.minimum(since, until)
    departure, unseen = passing_changes.between(t, course.departure, before, after, at)
    valid = (age <= rules.max_age) & (course.segment[before] == course.segment[after]) & (unseen <= MAX_UNSEEN)
    # A first or last estimate far from the others may be all that shows of a jump.
    for end, beyond in ((0, at < t[0]), (-1, at > t[-1])):
        if not kept[end] and abs(level[end] - fitted[end]) > max(rules.jump, SIGNIFICANT_SIGMAS * scatter):
            valid &= ~beyond

    def blend(values: Floats) -> Floats:
        return np.where(valid, values[before] * (1 - share) + values[after] * share, np.nan)

    constant = np.exp(blend(course.line) + departure)
    systematic = np.sqrt(blend(course.shared) ** 2 + (rules.drift * age) ** 2 + unseen**2)
    return ConstantFit(constant, blend(course.random), systematic, blend(course.spread), np.isin(at, time[~kept]))


def _screen(level: Floats, sigma: Floats) -> tuple[Booleans, Floats, float]:
    """The estimates that are no outliers, the noise of each, and their usual scatter."""
    usual = float(np.median(sigma))
    scatter = usual
    if level.size >= NEIGHBOURS:
        scatter = float(np.median(np.abs(np.diff(level)))) / MEDIAN_DIFFERENCE
    # Not SciPy's median filter, which in some releases writes past an array shorter than its window.
    half = min(MEDIAN_ESTIMATES, level.size) // 2
    residual = level - np.median(sliding_window_view(np.pad(level, half, "reflect"), 2 * half + 1), axis=1)
    noise = max(scatter, MIN_ERROR) * np.maximum(sigma / usual, 1)
    kept = (np.abs(residual) <= np.maximum(SIGNIFICANT_SIGMAS * noise, LEAST_OUTLIER)) | passing_changes.on_slope(level)
    return kept | ~kept.any(), noise, scatter


def _course(time: Floats, level: Floats, sigma: Floats, noise: Floats, scatter: float, rules: FitRules) -> Course:
    steps = _jumps(time, level, sigma, scatter, rules)
    local, apart = passing_changes.local_means(time, level, noise), np.zeros(time.size, bool)
    starts = steps[passing_changes.lasting(time, local.level, steps)]
    # The second round has a slow course that the runs of the first no longer pull aside.
    for _ in range(2):
        weight = np.where(apart, PASSING_WEIGHT, 1) / sigma**2
        line, random, shared, spread = _local_lines(time, level, sigma, weight, starts, rules.smoothing)
        # An estimate's own error lasts for hours too, and changes with its uncertainty.
        least = np.clip(sigma, LEAST_OUTLIER, max(np.log1p(rules.jump), LEAST_OUTLIER))
        least += BIAS_SIGMAS * np.abs(sigma - shared)
        apart, followed = passing_changes.departing_runs(local.level - line, level - line, noise, least)
        if not apart.any():
            break
    return Course(
        line,
        np.where(followed, local.level - line, 0),
        np.where(followed, local.error, random),
        np.where(followed, sigma, shared),
        np.where(followed, noise, spread),
        np.searchsorted(starts, np.arange(time.size), "right"),
        apart & ~followed & (np.abs(level - line) > np.log1p(rules.jump)),
    )


def _jumps(time: Floats, level: Floats, sigma: Floats, scatter: float, rules: FitRules) -> Integers:
    """The index of the first estimate after each step. The clearest step is taken first; no later test spans it."""
    sums = np.pad(np.cumsum([time - time[0], level - level[0], sigma], axis=1), ((0, 0), (1, 0)))

    def clarity(at: Integers, low: Integers, high: Integers) -> Floats:
        low, high = np.maximum(low, at - NEIGHBOURS), np.minimum(high, at + NEIGHBOURS)
        after, before = (sums[:, high] - sums[:, at]) / (high - at), (sums[:, at] - sums[:, low]) / (at - low)
        days, step, doubt = np.abs(after - before)
        # Where the estimates' uncertainty changes, as from Raman to Klett at dawn, so may their bias.
        least = np.log1p(rules.jump) + rules.drift * days + BIAS_SIGMAS * doubt
        score = step / np.sqrt(1 / (high - at) + 1 / (at - low))
        return np.where((step > least) & (score > SIGNIFICANT_SIGMAS * scatter), score, 0)

    edges = np.array([0, time.size])
    for _ in range(MAX_JUMPS):
        places = np.setdiff1d(np.arange(time.size), edges, assume_unique=True)
        side = np.searchsorted(edges, places)
        scores = clarity(places, edges[side - 1], edges[side])
        if not scores.any():
            break
        edges = np.sort(np.append(edges, places[scores.argmax()]))
    # Test each jump again: one that was found early may be explained by two later ones near it.
    return edges[1:-1][clarity(edges[1:-1], edges[:-2], edges[2:]) > 0]


def _local_lines(
    time: Floats, level: Floats, sigma: Floats, weights: Floats, starts: Integers, reach: float
) -> tuple[Floats, ...]:
    """At each estimate: the weighted line through those within reach, its error, their mean `sigma` and scatter."""
    edges = np.concatenate([[0], starts, [time.size]])
    side = np.searchsorted(edges, np.arange(time.size), "right")
    low = np.maximum(np.searchsorted(time, time - reach - 1e-6), edges[side - 1])
    high = np.minimum(np.searchsorted(time, time + reach + 1e-6), edges[side])
    t, y = time - time.mean(), level - level.mean()
    sums = np.cumsum(np.array([np.ones_like(t), t, y, t * t, t * y, y * y, sigma, weights]) * weights, axis=1)
    sums = np.pad(sums, ((0, 0), (1, 0)))
    weight, *moments, squares = sums[:, high] - sums[:, low]
    mean_t, mean_y, tt, ty, yy, shared = np.array(moments) / weight
    tt, ty, yy = (tt - mean_t**2).clip(0), ty - mean_t * mean_y, (yy - mean_y**2).clip(0)
    count = weight**2 / squares
    residual = (yy - ty**2 / np.maximum(tt, 1e-9)).clip(0)
    variance = (count * residual + USUAL_SCATTER**2) / np.maximum(count - 1, 1)
    # A few hours of estimates cannot fix a slope, so the prior draws it towards zero.
    independent = np.minimum(count, 1 + INDEPENDENT_ESTIMATES * np.sqrt(tt))
    spread = tt + np.maximum(variance, USUAL_SCATTER**2) / USUAL_SLOPE**2 / independent
    line = level.mean() + mean_y + ty / spread * (t - mean_t)
    return line, np.sqrt(variance / count * (1 + (t - mean_t) ** 2 / spread)), shared, np.sqrt(variance)
