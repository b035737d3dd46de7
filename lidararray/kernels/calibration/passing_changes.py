"""Changes of the lidar constant that pass within a day, such as dew or a daily cycle.

They are departures of ln C from its slow course. Times are in days.
"""

from typing import NamedTuple

import numpy as np

from ..compiled import Booleans, Floats, Integers

# A step that is undone within this many days is no jump. Derived: dew and temperature follow the sun.
PASSING_DAYS = 1.0
# The levels on either side of a step are medians of this many estimates. Tuned: by judgement.
LEVEL_ESTIMATES = 5
# So many estimates show a change, or undo a step. Derived: the running median of five removes fewer.
RUN_ESTIMATES = 3
# A departure is forgotten with this time constant, in days. Tuned: by judgement; dew dries within some hours.
MEMORY_DAYS = 0.125
# A local mean takes up to this many estimates on either side, while it agrees with all narrower means within this many
# standard errors of each. Tuned: on simulated dew and daily cycles.
LOCAL_ESTIMATES, LOCAL_SIGMAS = 4, 1.0
# The mean of a run departs by this many standard errors. Tuned: on simulated noise, which then makes no run.
RUN_SIGMAS = 5.0
# The departures within this many days say how large an unseen one may be. Tuned: by judgement.
TYPICAL_DAYS = 2.0
# On a slope, three successive differences agree within this factor. Tuned: by judgement.
EVEN_SLOPE = 2.0


class LocalMeans(NamedTuple):
    """At each estimate: the mean of its nearest neighbours, and how far the constant in its slot may be from that."""

    level: Floats
    error: Floats


def on_slope(level: Floats) -> Booleans:
    """The estimates among four that rise or fall evenly. A running median cuts off the end of such a slope."""
    if level.size < 4:
        return np.zeros(level.size, bool)
    steps = np.diff(level)
    three = np.array([steps[:-2], steps[1:-1], steps[2:]])
    three = three * np.sign(three[0])
    return np.asarray(np.convolve(three.max(axis=0) < EVEN_SLOPE * three.min(axis=0), np.ones(4)) > 0)


def lasting(time: Floats, level: Floats, starts: Integers) -> Booleans:
    """Whether each step is a jump: the estimates go on for a day on both sides, and stay on their side of it."""
    found = np.zeros(starts.size, bool)
    for index, start in enumerate(starts):
        first, last = np.searchsorted(time, (time[start] - PASSING_DAYS, time[start - 1] + PASSING_DAYS))
        if first == 0 or last == time.size:
            continue
        before = np.median(level[max(0, start - LEVEL_ESTIMATES) : start])
        after = np.median(level[start : start + LEVEL_ESTIMATES])
        # Positive on the later side.
        side = (level - (before + after) / 2) * np.sign(after - before)
        strays = max(np.count_nonzero(side[first:start] > 0), np.count_nonzero(side[start:last] < 0))
        found[index] = strays < RUN_ESTIMATES
    return found


def local_means(time: Floats, level: Floats, noise: Floats) -> LocalMeans:
    """Each mean is as wide as the data allow, so it keeps a step sharp (the intersection of confidence intervals)."""
    mean, error = level, noise
    low, high = level - LOCAL_SIGMAS * noise, level + LOCAL_SIGMAS * noise
    index, sums = np.arange(time.size), np.pad(np.cumsum([level - level[0], noise**2], axis=1), ((0, 0), (1, 0)))
    agrees = np.ones(time.size, bool)
    for half in range(1, LOCAL_ESTIMATES + 1):
        first, last = (index - half).clip(0), (index + half).clip(max=time.size - 1)
        total, variance = sums[:, last + 1] - sums[:, first]
        wider, wider_error = level[0] + total / (2 * half + 1), np.sqrt(variance) / (2 * half + 1)
        low, high = (
            np.maximum(low, wider - LOCAL_SIGMAS * wider_error),
            np.minimum(high, wider + LOCAL_SIGMAS * wider_error),
        )
        near = np.maximum(time - time[first], time[last] - time) <= MEMORY_DAYS
        agrees &= (last - first == 2 * half) & near & (low <= high)
        mean, error = np.where(agrees, wider, mean), np.where(agrees, wider_error, error)
    # The constant also changes within a slot: evenly, by as much as from one slot to the next.
    change = np.pad(np.abs(np.diff(mean)) * (np.diff(time) <= MEMORY_DAYS), 1)
    return LocalMeans(mean, np.hypot(error, np.maximum(change[:-1], change[1:]) / np.sqrt(12)))


def departing_runs(departure: Floats, residual: Floats, noise: Floats, least: Floats) -> tuple[Booleans, Booleans]:
    """The estimates in runs that lie clearly on one side of the slow course, and those in runs long enough to follow.

    `departure` is that of the local means, and must exceed `least` somewhere in a run. `residual` is the estimates'.
    """
    run = np.concatenate([[0], np.cumsum(np.diff(departure > 0))])
    clear = np.abs(np.bincount(run, residual / noise**2)) > RUN_SIGMAS * np.sqrt(np.bincount(run, noise**-2))
    large = np.abs(departure) > least
    count = np.bincount(run, large)
    long = count >= RUN_ESTIMATES
    # A run at either end may be longer than it has shown.
    long[run[[0, -1]][large[[0, -1]]]] = True
    return (clear & (count > 0))[run], (clear & long)[run]


def between(time: Floats, departure: Floats, before: Integers, after: Integers, at: Floats) -> tuple[Floats, Floats]:
    """The departure at any time, from the estimates `before` and `after` it, and the error of not having seen it.

    It fades as an Ornstein–Uhlenbeck process does, whose size is that of the departures on the days around.
    """
    since, until = at - time[before], time[after] - at
    one, other = (np.exp(-np.where(age < 0, np.inf, age + 1e-9) / MEMORY_DAYS) for age in (since, until))
    weights = np.array([one * (1 - other**2), other * (1 - one**2)]) / (1 - (one * other) ** 2)
    unknown = 1 - weights[0] * one - weights[1] * other

    low, high = np.searchsorted(time, (time - TYPICAL_DAYS, time + TYPICAL_DAYS))
    squares = np.pad(np.cumsum(departure**2), (1, 0))
    size = np.maximum((squares[high] - squares[low]) / (high - low), departure**2)
    # The change between the two may also have come all at once.
    sudden = (departure[after] - departure[before]) ** 2 * weights[0] * weights[1] * (before != after)
    variance = np.maximum(unknown.clip(0) * np.maximum(size[before], size[after]), sudden)
    return weights[0] * departure[before] + weights[1] * departure[after], np.sqrt(variance)
