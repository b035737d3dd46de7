"""Profiles that cannot both be right, since one lidar measures one profile at a time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..station.file import Station
from .profiles import Profiles

SECOND = np.timedelta64(1, "s")
# Stamps are whole seconds, so neighbours may overlap by this much, and profiles this short may share their stamps.
SHARED_STAMP = SECOND
# Two profiles conflict if they share more than this part of the shorter one. Derived: a series that is shifted against
# another shares about half of each profile, or more, with one of the other's.
SHARED_PART = 0.3
# A clock is set back by no more than this. Derived: summer time, and some minutes of drift.
LONGEST_STEP = np.timedelta64(70, "m")
# The pause between two profiles of a run varies by this much. Derived: the rounding of two stamps.
PAUSE_JITTER = 2 * SECOND
# Set-ups that agree in these record the same light. Others belong to two recorders, or to two products of one.
SAME_LIGHT = ("channel", "wavelength", "polarization", "bins")

Rows = NDArray[np.intp]


class Claims(NamedTuple):
    """Profiles of any set-ups that lay claim to their times. Of two in conflict, the lower `rank` wins."""

    profiles: Profiles
    setup: Rows
    rank: Rows
    is_stored: NDArray[np.bool_]


class Ruling(NamedTuple):
    # For each profile that loses, the row of the one that wins.
    losers: dict[int, int]
    # When a clock seems to have been set back.
    steps: list[np.datetime64]


def rule(claims: Claims, setups: Sequence[xr.Dataset], station: Station | None) -> Ruling:
    """Two stored profiles are never held against each other."""
    profiles = claims.profiles
    losers = _with_equal_stamps(claims)
    rows = np.setdiff1d(np.arange(len(profiles)), list(losers))
    first, second = _touching(profiles, rows)
    involves_new = ~(claims.is_stored[first] & claims.is_stored[second])
    first, second = first[involves_new], second[involves_new]
    one, other = profiles[first], profiles[second]
    shared = np.minimum(one["stop"], other["stop"]) - other["start"]
    shorter = np.minimum(one["stop"] - one["start"], other["stop"] - other["start"])
    overlaps = (shared > SHARED_STAMP) & (shared > SHARED_PART * shorter)

    def for_pairs(test: Callable[[xr.Dataset, xr.Dataset], bool]) -> NDArray[np.bool_]:
        table = np.array([[test(a, b) for b in setups] for a in setups])
        return table[claims.setup[first], claims.setup[second]]

    own = claims.setup[first] == claims.setup[second]
    # What one file holds is the recorder's own doing.
    within = own & overlaps & ((one["path"] != other["path"]) | (one["path"] == ""))
    across = ~own & overlaps & for_pairs(lambda a, b: _agree(a, b, SAME_LIGHT))
    across |= ~own & (one["digest"] == other["digest"]) & for_pairs(have_same_channels)

    steps = []
    # Corrected files are meant to displace what is stored.
    displaces = claims.is_stored[np.where(claims.rank[first] < claims.rank[second], second, first)]
    within &= displaces | ~_has_two_meanings(other["start"], station)
    for setup in np.unique(claims.setup[first[within]]):
        for twice in _clock_steps(profiles, rows[claims.setup[rows] == setup]):
            excused = within & ~displaces & np.isin(first, twice)
            within &= ~excused
            steps += [profiles["start"][twice[0]]] if excused.any() else []

    pairs = np.stack([first, second], axis=1)[within | across]
    pairs = np.take_along_axis(pairs, np.argsort(claims.rank[pairs], axis=1, kind="stable"), axis=1)
    for winner, loser in pairs[np.argsort(claims.rank[pairs[:, 1]], kind="stable")].tolist():
        if winner not in losers:
            losers.setdefault(loser, winner)
    return Ruling(losers, steps)


def differences(new: xr.Dataset, old: xr.Dataset) -> str:
    """In what two set-ups with the same channels differ, as in "bin_width 3.75 and not 7.5"."""
    found = []
    for name in map(str, new.variables):
        if (
            new[name].dims == ("channel",)
            and name in old.variables
            and not new.variables[name].equals(old.variables[name])
        ):
            place = int(np.argmax(new[name].values != old[name].values))
            found.append(f"{name} {new[name].values[place]} and not {old[name].values[place]}")
    return ", ".join(found) or "other variables"


def have_same_channels(one: xr.Dataset, other: xr.Dataset) -> bool:
    return _agree(one, other, ["channel"])


def _agree(one: xr.Dataset, other: xr.Dataset, names: Sequence[str]) -> bool:
    return all(np.array_equal(one.variables[name].values, other.variables[name].values) for name in names)


def _with_equal_stamps(claims: Claims) -> dict[int, int]:
    """These are settled first: a clock that stands still would give millions of pairs."""
    start, stop = claims.profiles["start"], claims.profiles["stop"]
    order = np.lexsort((claims.rank, stop, start, claims.setup))
    order = order[(stop - start)[order] > SHARED_STAMP]
    repeats = np.zeros(len(order), bool)
    repeats[1:] = np.all([column[order[1:]] == column[order[:-1]] for column in (start, stop, claims.setup)], axis=0)
    best = order[np.maximum.accumulate(np.where(repeats, 0, np.arange(len(order))))]
    repeats &= ~(claims.is_stored[order] & claims.is_stored[best])
    return dict(zip(order[repeats].tolist(), best[repeats].tolist(), strict=True))


def _touching(profiles: Profiles, rows: Rows) -> tuple[Rows, Rows]:
    """The pairs that overlap, or start together. The first of a pair does not start after the second."""
    rows = rows[np.argsort(profiles["start"][rows], kind="stable")]
    start, stop = profiles["start"][rows], profiles["stop"][rows]
    ends = np.searchsorted(start, np.maximum(stop - SHARED_STAMP, start), side="right")
    counts = ends - np.arange(len(rows)) - 1
    first = np.repeat(np.arange(len(rows)), counts)
    return rows[first], rows[first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)]


def _has_two_meanings(stamps: NDArray[np.datetime64], station: Station | None) -> NDArray[np.bool_]:
    """Whether the station file says that the clock was set back over these stamps."""
    seconds, found = stamps.astype("M8[s]").astype(np.int64), np.zeros(len(stamps), bool)
    spans = station.spans if station else ()
    for before, after in pairwise(spans):
        if after.clock_offset < before.clock_offset:
            found |= (after.start + after.clock_offset <= seconds) & (seconds < after.start + before.clock_offset)
    return found


def _clock_steps(profiles: Profiles, rows: Rows) -> Iterator[Rows]:
    """The profiles of each stretch that a clock ran through twice.

    There, one run of profiles comes in and ends, and another starts and goes on. With a second lidar's files among
    ours, the run that comes in is also the one that goes on.
    """
    rows = rows[np.argsort(profiles["start"][rows], kind="stable")]
    start, stop = profiles["start"][rows], profiles["stop"][rows]
    pauses = start[1:] - np.maximum.accumulate(stop)[:-1]
    overlapping = pauses < -SHARED_STAMP
    doubled = np.concatenate([overlapping, [False]]) | np.concatenate([[False], overlapping])
    if not (plain := pauses[~doubled[1:] & ~doubled[:-1]]).size:
        return
    usual = np.sort(plain)[len(plain) // 2]
    edges = np.flatnonzero(np.diff(doubled, prepend=False, append=False))
    for first, end in edges.reshape(-1, 2).tolist():
        if first == 0 or end == len(rows) or start[end - 1] - start[first] > LONGEST_STEP:
            continue
        last_of_old = first
        while last_of_old < (following := np.searchsorted(start, stop[last_of_old] - SHARED_STAMP)) < end:
            last_of_old = following
        in_step = max(abs(pauses[first - 1] - usual), abs(pauses[end - 1] - usual)) <= PAUSE_JITTER
        if in_step and abs(stop[last_of_old] - stop[first:end].max()) > PAUSE_JITTER:
            yield rows[first:end]
