"""Soundings, model and photometer files that stored days were made with, and that are out of reach now.

Such a day is due, and would be made anew without them: with the standard atmosphere, or without a lidar ratio.
Tables such as an overlap function need no look here, since a station file that names a missing one is refused.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from fsspec.utils import glob_translate

from ..archive.raw import day_name, day_number
from ..errors import InputError
from ..products import photometer
from ..station.settings import Settings
from .outcome import counted
from .plan import Plan
from .provenance import recorded_settings

PHOTOMETER_DEPTH = "photometer_optical_depth"
# These decide which of a file's profiles serve a day.
CHOICE_OF_PROFILES = {"atmosphere": ("max_age_h", "columns"), "station": ("latitude", "longitude", "altitude_m")}
Record = dict[str, Any]


class Loss(NamedTuple):
    """`file` is empty where the day's record does not name it."""

    section: str
    pattern: str
    file: str


def refuse_vanished(plan: Plan, ranges: dict[str, tuple[float, float]], *, force: bool) -> None:
    """Stop a run that would make a stored day anew without an input that it had, and that the station still names."""
    ledger, losses = plan.contents.products.ledger, dict[Loss, set[int]]()
    for date in sorted(ledger.days):
        day = day_number(date)
        for name, (first, last) in ranges.items() if day in plan.days else ():
            record = ledger.get(date, name)
            if "inputs" not in record:
                continue
            # The loss of all files also spoils new days, so it counts outside the span of the run too.
            found = [
                loss
                for loss in (*_lost_air(plan, day, record), *_lost_photometer(plan, day, name, record))
                if first <= day <= last or not plan.contents.files.glob(loss.pattern)
            ]
            if found and (force or _is_due(plan, day, name, record)):
                for loss in found:
                    if loss.file or _has_photometer_values(plan, day, name):
                        losses.setdefault(loss, set()).add(day)
    if losses:
        raise InputError(_message(plan, losses))


def photometer_inputs(plan: Plan, day: int, name: str) -> dict[str, list[str]]:
    """For a day's record: the photometer files that a group reads."""
    files = sorted({file for one in _reading_photometer(plan, day, name) for file in _photometer_files(plan, day, one)})
    return {"photometer": files} if files else {}


def _is_due(plan: Plan, day: int, name: str, record: Record) -> bool:
    stamp = plan.fingerprint(day, name, record, plan.days[day])
    return stamp is not None and stamp.fingerprint != record.get("fingerprint")


def _lost_air(plan: Plan, day: int, record: Record) -> Iterator[Loss]:
    if not (used := record["inputs"].get("atmosphere")):
        return
    settings, date = [span.settings for span in plan.days[day].spans], np.datetime64(day, "D")
    sources = [plan.atmosphere(one)[1] for one in settings]
    offered = {pair for one in sources for pair in one.offered(date)}
    for file in sorted(set(used) - {name for _, name in offered}):
        pattern = _pattern_of(file, [pattern for one in settings for pattern in one.atmosphere.files])
        if pattern is None:
            continue  # the station file no longer asks for it
        if file in plan.contents.files.glob(pattern):
            if not _chooses_alike(plan, record, settings):
                continue
        else:
            # It may have been renamed, or joined with others.
            times = {time for one in sources for time in one.remembered_times(file, date)}
            if times and times <= {time for time, name in offered if _pattern_of(name, [pattern])}:
                continue
        yield Loss("atmosphere", pattern, file)


def _chooses_alike(plan: Plan, record: Record, settings: Sequence[Settings]) -> bool:
    def choice(tables: dict[str, Any]) -> list[Any]:
        return [tables.get(table, {}).get(key) for table, keys in CHOICE_OF_PROFILES.items() for key in keys]

    now = [
        choice(one.model_dump(mode="json", include={*CHOICE_OF_PROFILES}, exclude_defaults=True)) for one in settings
    ]
    # After an interrupted run, a record has only its inputs.
    recorded = recorded_settings(plan.contents.products.ledger, record) if "settings" in record else []
    return all(choice(tables) in now for tables in recorded)


def _lost_photometer(plan: Plan, day: int, name: str, record: Record) -> Iterator[Loss]:
    settings, used = _reading_photometer(plan, day, name), record["inputs"].get("photometer", ())
    patterns = [pattern for one in settings for pattern in one.photometer.files]
    offered = {file for one in settings for file in _photometer_files(plan, day, one)}
    for file in sorted(set(used) - offered):
        pattern = _pattern_of(file, patterns)
        # Each download from AERONET has another name, so a new file of the same pattern replaces it.
        if pattern and not any(_pattern_of(new, [pattern]) for new in offered - set(used)):
            yield Loss("photometer", pattern, file)
    if patterns and not offered and "station_file" not in record:
        # The first release recorded no photometer files, so only its stored values tell.
        yield Loss("photometer", patterns[0], "")


def _reading_photometer(plan: Plan, day: int, name: str) -> list[Settings]:
    chains = (plan.chains[span.settings] for span in plan.days[day].spans if span.settings.photometer.files)
    return [
        chain.settings
        for chain in chains
        if name in chain.steps and any(step.day_key for step in chain.needs(name).values())
    ]


def _photometer_files(plan: Plan, day: int, settings: Settings) -> list[str]:
    return photometer.files_of_day(plan.contents.files, settings.photometer, day)


def _has_photometer_values(plan: Plan, day: int, name: str) -> bool:
    store = plan.contents.products
    if PHOTOMETER_DEPTH not in store.variables(name):
        return False
    return bool(store.stored(name).read([day], [PHOTOMETER_DEPTH])[PHOTOMETER_DEPTH].notnull().any())


def _pattern_of(file: str, patterns: Sequence[str]) -> str | None:
    return next((one for one in patterns if one == file or re.match(glob_translate(one), file)), None)


def _message(plan: Plan, losses: dict[Loss, set[int]]) -> str:
    files, lines = plan.contents.files, []
    for section, pattern in dict.fromkeys(loss[:2] for loss in losses):
        own = [loss for loss in losses if loss[:2] == (section, pattern)]
        days, names = sorted(set().union(*map(losses.__getitem__, own))), [loss.file for loss in own if loss.file]
        if not files.glob(pattern):
            cause = f'nothing matches "{pattern}" any more'
        elif not names:
            cause = f'no file of "{pattern}" has those days any more'
        elif names[0] in files.glob(pattern):
            cause = f"{names[0]} no longer gives what they took from it"
        else:
            cause = f"{names[0]} is gone"
        span = " to ".join(dict.fromkeys(map(day_name, (days[0], days[-1]))))
        what = f"{counted(len(names), 'file')} of {section}.files" if names else f"{section}.files"
        lines.append(f"The stored products of {counted(len(days), 'day')} ({span}) were made with {what}, but {cause}.")
    return (
        "\n".join(lines) + f"\nNothing was changed. Bring the files back; their paths are relative to {files.root}. "
        "To make those days anew without them, take the pattern out of station.toml, or run "
        "`lidararray process --accept-missing` (in Python, accept_missing=True)."
    )
