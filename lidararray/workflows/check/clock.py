"""Findings on the recorder's clock and the station's position, from the twilights that the days have timed."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from ...archive.raw import DAY_S, day_name
from ...kernels.air.twilight import LINEAR_MHZ, MINUTE, Twilight, combined, common_interval
from ...propose.clock import clock_error, offsets_allowed
from .finding import Finding
from .records import Records

# A twilight speaks against the clock if it misses by this many minutes beyond its own tolerance, and if no other
# confirms it, by that many. Tuned: by judgement.
LEAST_MISS, LEAST_LONE_MISS = 5, 15
# The position is in doubt once the sunrises and sunsets of so many pairs, and of most, disagree. Tuned: by judgement.
DISAGREEING_PAIRS = 2
# No counter is as dark as this (MHz) under the sun. Tuned: at Manaus the darkest counts 2 by day and 0.01 at night.
DARKEST_DAY_MHZ = 0.02
# The cure spells out at most so many periods.
MOST_PERIODS = 12
DAY = 1440 * MINUTE
SUBJECT = "The clock"


def clock_findings(records: Records) -> Iterator[Finding]:
    noted = (entry for one in records for entry in one.part("clock").get("twilights", ()))
    found = combined(Twilight(np.datetime64(time), *rest) for time, *rest in noted)
    pairs = [[one, other] for one, other in pairwise(found) if one.rising != other.rising]
    pairs = [pair for pair in pairs if pair[1].time - pair[0].time < DAY]
    disagreeing = [pair for pair in pairs if not common_interval(pair)]
    if len(disagreeing) >= max(DISAGREEING_PAIRS, len(pairs) / 2):
        yield _position(records, disagreeing)
        return
    by_offset: dict[float, list[list[Twilight]]] = {}
    for run in _wrong_runs(found):
        by_offset.setdefault(_true_offset(records, run), []).append(run)
    yield from (_wrong_clock(records, found, runs, offset) for offset, runs in by_offset.items())
    if not by_offset:
        yield from _day_for_night(records, {_day(one) for one in found})


def _day(one: Twilight) -> int:
    return int(one.time.astype("M8[s]").astype(np.int64)) // DAY_S


def _miss(one: Twilight) -> float:
    """The least error (minutes) that the clock has."""
    return max(one.least, -one.most, 0)


def _wrong_runs(found: list[Twilight]) -> list[list[Twilight]]:
    """Consecutive twilights that agree on one error. One that is too vague to show it does not end the run."""
    runs: list[list[Twilight]] = []
    shared: Twilight | None = None
    for one in found:
        interval = common_interval([shared, one]) if shared else None
        if _miss(one) < LEAST_MISS:
            shared = shared if interval else None
        elif shared and interval:
            runs[-1].append(one)
            shared = shared._replace(least=interval[0], most=interval[1])
        else:
            runs.append([one])
            shared = one
    sound = np.array([one.time for one in found if not _miss(one)], "M8[s]")

    def is_chance(one: Twilight) -> bool:
        gaps = sound[np.abs(sound - one.time) < DAY] - one.time
        return _miss(one) < LEAST_LONE_MISS or len(set(np.sign(gaps / MINUTE))) > 1

    return [run for run in runs if len(run) > 1 or not is_chance(run[0])]


def _error(run: list[Twilight]) -> tuple[float, float]:
    interval = common_interval(run)
    assert interval is not None
    return interval


def _true_offset(records: Records, run: list[Twilight]) -> float:
    """The time zone that fits, or else the nearest quarter of an hour."""
    site = records.settings(str(run[0].time)).station
    least, most = (minutes + 60 * site.utc_offset_h for minutes in _error(run))
    zones = offsets_allowed([run[0]._replace(least=least, most=most)], site.latitude, site.longitude)
    return zones[0] if len(zones) == 1 else (round((least + most) / 30) / 4 + 12) % 24 - 12


def _facts(records: Records, first: Twilight, last: Twilight, days: set[int]) -> dict[str, Any]:
    harm = records.harm((one, float(one.day in days)) for one in records)
    return harm | {"start": str(first.time), "end": str(last.time), "bottom_m": None, "top_m": None}


def _wrong_clock(records: Records, found: list[Twilight], runs: list[list[Twilight]], offset: float) -> Finding:
    first, last, count = runs[0][0], runs[-1][-1], sum(map(len, runs))
    seen = f"{count} sunrises and sunsets" if count > 1 else "a sunrise" if first.rising else "a sunset"
    evidence = f"By {seen} in the sky background, the times are {clock_error(*_error(runs[0]))} UTC."
    bounds = [_bounds(found, run) for run in runs]
    if bounds == [(None, None)]:
        cure = f"Set utc_offset_h = {offset:g} under [station], unless the station's position is wrong."
        kind, days = "clock", set(records.plan.days)
    else:
        jumps = [f"between {early} and {late}" for pair in bounds for early, late in filter(None, pair)]
        more = f", and {len(jumps) - MOST_PERIODS} times more" if len(jumps) > MOST_PERIODS else ""
        evidence += f" The clock jumped {', '.join(jumps[:MOST_PERIODS])}{more}."
        cure = (
            f"Find the exact times in the station's log, and give station.utc_offset_h = {offset:g} in [[periods]] "
            "for the days that are wrong."
        )
        kind, days = "clock_jump", {day for run in runs for day in range(_day(run[0]), _day(run[-1]) + 1)}
    return Finding(kind, SUBJECT, **_facts(records, first, last, days), evidence=evidence, cure=cure)


def _bounds(found: list[Twilight], run: list[Twilight]) -> tuple[tuple[str, str] | None, ...]:
    """The times between which the error began and ended; None where it lasts to the archive's end."""
    error = run[0]._replace(least=_error(run)[0], most=_error(run)[1])
    others = [one for one in found if not common_interval([error, one])]
    before = [one for one in others if one.time < run[0].time][-1:]
    after = [one for one in others if one.time > run[-1].time][:1]
    pairs = ([*before, run[0]], [run[-1], *after])
    return tuple((_minute(pair[0]), _minute(pair[1])) if len(pair) == 2 else None for pair in pairs)


def _minute(one: Twilight) -> str:
    return str(one.time.astype("M8[m]")).replace("T", " ")


def _position(records: Records, pairs: list[list[Twilight]]) -> Finding:
    sunset, sunrise = sorted(pairs[-1], key=lambda one: one.rising)
    minutes = (sunset.least + sunset.most - sunrise.least - sunrise.most) / 2
    site = records.settings(str(sunset.time)).station
    return Finding(
        "position",
        "The station's position",
        **_facts(records, pairs[0][0], pairs[-1][1], set()),
        evidence=(
            f"By the sky background, the day of {_minute(sunset)[:10]} is {abs(minutes) / 60:.1f} h "
            f"{'longer' if minutes > 0 else 'shorter'} than it is at the latitude {site.latitude:g}°."
        ),
        cure="Check latitude and longitude under [station], which may be swapped or of the wrong sign, and the date.",
    )


def _day_for_night(records: Records, timed: set[int]) -> Iterator[Finding]:
    """Without a twilight, only a clock that is wrong by hours shows."""
    rates: dict[str, dict[int, float]] = {"day_mhz": {}, "night_mhz": {}}
    for one in records:
        for key, by_day in rates.items():
            if key in one.part("clock") and one.day not in timed:
                by_day[one.day] = max(by_day.get(one.day, 0.0), one.part("clock")[key])
    dark = sorted(day for day, rate in rates["day_mhz"].items() if 0 < rate < DARKEST_DAY_MHZ)
    bright = sorted(day for day, rate in rates["night_mhz"].items() if rate >= LINEAR_MHZ)
    cases = (
        (dark, f"No counter sees {DARKEST_DAY_MHZ:g} MHz of sky light while the sun should be high"),
        (bright, f"A counter sees over {LINEAR_MHZ:g} MHz of sky light in what should be the night"),
    )
    for days, evidence in cases:
        if days:
            start, end = f"{day_name(days[0])}T00:00:00", f"{day_name(days[-1])}T23:59:59"
            local = round(((records.settings(start).station.longitude + 180) % 360 - 180) / 15)
            yield Finding(
                "daylight",
                SUBJECT,
                products=(),
                harm=0.0,
                start=start,
                end=end,
                bottom_m=None,
                top_m=None,
                evidence=f"{evidence}, on {len(days)} of {len(records.plan.days)} days.",
                cure=f"Check the position, and utc_offset_h under [station]: it is about {local} for local time.",
            )
