"""Raw profiles out of `raw.zarr`: `plan_removal` says which, and `remove` takes them out."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..archive.arrays import METADATA
from ..archive.arrivals import Arrivals, arrival
from ..archive.checksums import DamageError
from ..archive.folder import Location
from ..archive.lock import Claim, unfinished, was_interrupted, writing
from ..archive.migration import migrate
from ..archive.products import store_name, variants
from ..archive.raw import DAY_S, RawStore, day_number
from ..archive.removals import Digests
from ..errors import ArchiveError, InputError, ReadError, choices
from ..pipeline.contents import ArchiveContents
from ..pipeline.outcome import Outcome, counted
from ..pipeline.selection import day_range
from ..pipeline.workers import Workers
from ..readers.search import find_names
from ..station.file import ALWAYS, parse_station
from ..station.periods import Period
from .blocks import inspect_block
from .commit import apply_changes
from .days import DayChange, StoredDay
from .profiles import by_day, joined, midpoints
from .recover import Entry, recover
from .scan import scan_files


class RemovalChoice(NamedTuple):
    """A profile is chosen if it meets all that is given. `files` are paths, or patterns of the stored file names."""

    start: str | None = None
    end: str | None = None
    files: Sequence[str] = ()
    setup: str | None = None


class _Taken(NamedTuple):
    """What goes from one day of one set-up. `digests` is None if that is all of a day which cannot be read."""

    record: dict[str, object]
    profiles: int
    digests: Digests | None
    first: np.datetime64
    last: np.datetime64


@dataclass
class Removal:
    archive: Location
    taken: dict[Entry, _Taken] = field(default_factory=dict)
    file_names: set[str] = field(default_factory=set)
    stored_profiles: int = 0

    @property
    def profiles(self) -> int:
        return sum(one.profiles for one in self.taken.values())

    def summary(self) -> list[str]:
        days = counted(len({day for day, _ in self.taken}), "day")
        lines = [f"{self.profiles} of {counted(self.stored_profiles, 'raw profile')}, on {days}:"]
        for key in sorted({key for _, key in self.taken}):
            own = [one for (_, owner), one in self.taken.items() if owner == key]
            first, last = min(one.first for one in own), max(one.last for one in own)
            span = f"{first.astype('M8[s]')} to {last.astype('M8[s]')} on the recorder's clock"
            lines.append(f"  set-up {key}: {counted(sum(one.profiles for one in own), 'profile')}, {span}")
        if names := sorted(self.file_names - {""}):
            listed = ", ".join(names if len(names) <= 4 else [*names[:2], "...", names[-1]])
            lines.append(f"  from {counted(len(names), 'file')}: {listed}")
        if self.profiles == self.stored_profiles:
            lines.append("No raw profile would be left, so the products would be deleted too.")
        return lines


def plan_removal(archive: Location, choice: RemovalChoice) -> Removal:
    """Nothing is taken out. Only what an interrupted run left is put in order first."""
    if not choice.files and (choice.start, choice.end, choice.setup) == (None, None, None):
        raise InputError("Say what to remove: with --start and --end, --file or --setup.")
    contents = ArchiveContents(archive).require()
    if was_interrupted(contents.raw.folder):
        with writing(contents.root, "remove") as claim:
            store = _opened_for_writing(archive, claim, Workers(0)).raw
            with unfinished(store.folder, lambda: recover(store, claim, Workers(0))):
                contents = ArchiveContents(archive)
    store = contents.raw
    if choice.setup is not None and choice.setup not in store.named_setups:
        known = choices(choice.setup, sorted(store.named_setups), "Set-ups")
        raise InputError(f'{contents.root.url} has no set-up "{choice.setup}". {known}')
    times, chosen_files = _clock_times(contents, choice), _ChosenFiles(choice.files)
    removal, readable = Removal(archive), store.readable_setups()
    for day, records in sorted(store.ledger.days.items()):
        midnight = day_number(day) * DAY_S
        for key, record in records.items():
            count = sum(count for _, count in record["blocks"])
            removal.stored_profiles += count
            if choice.setup not in (None, key) or not chosen_files.may_be_in(day, key):
                continue
            if not any(start < midnight + DAY_S and midnight < end for start, end in times):
                continue
            stored = StoredDay.indexed(store.setup(key), day, key, record) if key in readable else None
            if stored is None or not stored.is_intact:
                if choice.files or not any(start <= midnight and midnight + DAY_S <= end for start, end in times):
                    raise DamageError(
                        f"The profiles of {day} in {store.folder.url}/{key} are damaged, so they can only be removed "
                        "together: choose that whole day of the recorder's clock. `lidararray verify` says more."
                    )
                removal.taken[day, key] = _Taken(record, count, None, np.datetime64(day), np.datetime64(day) + 1)
                continue
            profiles = stored.profiles
            seconds = midpoints(profiles).astype("M8[s]").astype(np.int64)
            chosen = np.any([(start <= seconds) & (seconds < end) for start, end in times], axis=0)
            names = _file_names(store, stored, needed=bool(chosen_files.patterns))
            chosen &= chosen_files.among(day, key, profiles["digest"], names)
            if chosen.any():
                taken = profiles[chosen]
                removal.taken[day, key] = _Taken(
                    record, len(taken), taken["digest"], taken["start"].min(), taken["stop"].max()
                )
                removal.file_names.update(names[chosen])
    if not removal.taken:
        hint = " A path is matched by the file's profiles, and a bare name by the stored names." if choice.files else ""
        raise InputError(f"{contents.root.url} holds no such profiles, so nothing is removed.{hint}")
    return removal


def remove(pool: Workers, removal: Removal) -> Outcome:
    """The outcome counts profiles."""
    outcome = Outcome()
    with writing(ArchiveContents(removal.archive).root, "remove") as claim:
        contents = _opened_for_writing(removal.archive, claim, pool)
        store = contents.raw
        with unfinished(store.folder, lambda: recover(store, claim, pool)):
            is_current = all(store.ledger.get(*entry) == one.record for entry, one in removal.taken.items())
            if is_current:
                _take_out(contents, claim, pool, removal, outcome)
    if not is_current:
        raise ArchiveError(f"{contents.root.url} was changed meanwhile, so nothing was removed. Run it again.")
    return pool.display.conclude(outcome, f"Removed {counted(outcome.done, 'profile')}")


def _take_out(contents: ArchiveContents, claim: Claim, pool: Workers, removal: Removal, outcome: Outcome) -> None:
    store, readable = contents.raw, contents.raw.readable_setups()
    if int(store.profile_counter()(-ALWAYS, ALWAYS)) == removal.profiles:
        # `process` cannot run without raw data, so it would never clear these. They go first, and can be made again.
        for variant in variants(contents.root):
            contents.root.delete([f"{store_name(variant)}/{METADATA}"])
            contents.root.delete_tree(store_name(variant))
    free = {key: store.free_blocks(key) for key in readable}
    changes: dict[str, DayChange] = {}
    for (day, key), taken in removal.taken.items():
        if key not in readable:
            store.ledger.put(day, key, None)
            outcome.done += taken.profiles
            continue
        setup, change = store.setup(key), changes.setdefault(day, DayChange(day, changes_removals=True))
        stored = StoredDay.indexed(setup, day, key, store.ledger.get(day, key))
        if taken.digests is None:
            stored.add(inspect_block(setup, number)[0] for number in stored.named)
            known = (block.profiles for block in stored.damaged.values() if block.profiles is not None)
            change.taken_out[key] = joined([stored.profiles, *known])["digest"]
            change.give(stored, joined([]), setup.rows, free[key])
        else:
            change.taken_out[key] = taken.digests
            change.give(
                stored, stored.profiles[~np.isin(stored.profiles["digest"], taken.digests)], setup.rows, free[key]
            )
    for change, reason in apply_changes(store, claim, pool, list(changes.values())):
        pool.display.fail(outcome, f"{change.day}: nothing was removed: {reason}")
        del changes[change.day]
    outcome.done += sum(one.profiles for (day, key), one in removal.taken.items() if day in changes and key in readable)
    store.ledger.flush()
    for key in {key for _, key in removal.taken} - store.named_setups - set(readable):
        store.drop_setup(key)
    store.drop_empty_setups()
    Arrivals(store.folder).forget([day_number(day) for day, _ in removal.taken])
    contents.write_catalog()


def _opened_for_writing(archive: Location, claim: Claim, pool: Workers) -> ArchiveContents:
    if ArchiveContents(archive).check_formats():
        migrate(claim, pool.display.say)
    contents = ArchiveContents(archive)
    contents.raw.check_ledger()
    return contents


def _clock_times(contents: ArchiveContents, choice: RemovalChoice) -> list[tuple[int, int]]:
    """The chosen time of UTC, as spans of seconds on the recorder's clock."""
    start = -ALWAYS if choice.start is None else _second(choice.start, "start")
    end = ALWAYS if choice.end is None else _second(choice.end, "end")
    if start >= end:
        raise InputError(f"start, {choice.start}, is not before end, {choice.end}.")
    if contents.station_text is None:
        return [(start, end)]
    times: list[tuple[int, int]] = []
    for span in parse_station(contents.station_text).between(start, end):
        first = times.pop()[0] if times and times[-1][1] == span.start + span.clock_offset else None
        times.append((span.start + span.clock_offset if first is None else first, span.end + span.clock_offset))
    return times


def _second(text: str, option: str) -> int:
    """As the end, a day, a month or a year is included, as for `process`. A time of day is not."""
    if len(text.strip()) <= len("2021-10-04"):
        return int(day_range(text, None)[0] if option == "start" else day_range(None, text)[1] + 1) * DAY_S
    try:
        return int(np.datetime64(Period.model_validate({"start": text.strip()}).start, "s").astype(np.int64))
    except ValueError:
        raise InputError(f'{option} is "{text}". Write the year first: 2021-10-04 or 2021-10-04T20:00.') from None


def _file_names(store: RawStore, stored: StoredDay, *, needed: bool) -> NDArray[np.object_]:
    try:
        return store.setup(stored.key).read("file_name", stored.record["blocks"])
    except DamageError:
        if needed:
            raise
        return np.full(len(stored.profiles), "", object)


class _ChosenFiles:
    """A file that exists is known by its profiles, since another station's may have the same name."""

    def __init__(self, given: Sequence[str]) -> None:
        paths = [one for one in given if os.path.dirname(one) or os.path.exists(one)]
        self.patterns = [one for one in given if one not in paths]
        self._is_any = not given
        self._digests: dict[Entry, list[Digests]] = {}
        if not paths:
            return
        scan = scan_files([arrival(path, declared_dark=False) for path in find_names(paths)])
        if not scan.found:
            raise ReadError(min(scan.refused.values()))
        for found in scan.found:
            for day, profiles in by_day(found.profiles):
                self._digests.setdefault((day, found.key), []).append(profiles["digest"])

    def may_be_in(self, day: str, key: str) -> bool:
        return self._is_any or bool(self.patterns) or (day, key) in self._digests

    def among(self, day: str, key: str, digests: Digests, names: NDArray[np.object_]) -> NDArray[np.bool_]:
        chosen = np.full(len(digests), self._is_any)
        for of_files in self._digests.get((day, key), ()):
            chosen |= np.isin(digests, of_files)
        for pattern in self.patterns:
            chosen |= [name == pattern or fnmatchcase(name, pattern) for name in names]
        return chosen
