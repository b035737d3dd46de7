"""Ingest, second step: which of the profiles that arrive are stored, and which stored ones make room for them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ..archive.checksums import DamageError
from ..archive.raw import RawStore, day_name, day_number
from ..archive.removals import Digests
from ..pipeline.workers import Workers
from ..station.file import Station
from ..variables.flags import Measurement
from .blocks import inspect_blocks
from .conflicts import LONGEST_STEP, Claims, differences, have_same_channels, rule
from .days import DayChange, StoredDay, read_index
from .profiles import NOT_STORED, Profiles, by_day, each_once, joined
from .recover import Entry

# In place of a block, for a profile whose file states another site.
FOREIGN = -2


@dataclass
class Replacing:
    """What a run with `replace` has been given so far. An earlier version of a file must not displace that again."""

    added: dict[Entry, Digests] = field(default_factory=dict)
    confirmed: dict[Entry, Digests] = field(default_factory=dict)
    # Whether removed profiles may return. In a run of several rounds they wait until all other files are known.
    takes_back: bool = True


@dataclass
class _SetupDay:
    """One set-up's part in a day. `held` is what it holds, and `new` what it does not, in the order of the paths."""

    stored: StoredDay
    arrived: Profiles
    held: Profiles = field(default_factory=lambda: joined([]))
    new: Profiles = field(default_factory=lambda: joined([]))
    displaced: Profiles = field(default_factory=lambda: joined([]))
    is_changed: bool = False


class Merge:
    """`arrived` has each set-up's profiles in the order of their paths, and `foreign` the reason for each such file."""

    def __init__(
        self,
        store: RawStore,
        pool: Workers,
        setups: Mapping[str, xr.Dataset],
        arrived: Mapping[str, Profiles],
        foreign: Mapping[str, str],
        station: Station | None,
        replacing: Replacing | None,
    ) -> None:
        self._store, self._pool, self._replacing = store, pool, replacing
        self._stored_keys = store.readable_setups()
        self._setups = {key: store.setup(key).constants for key in self._stored_keys} | dict(setups)
        self.refused: dict[str, str] = {}
        # The paths that have profiles which were taken out of the archive, and stay out.
        self.removed: set[str] = set()
        self._days = {
            (day, key): _SetupDay(self._stored(day, key), profiles)
            for key in sorted(arrived)
            for day, profiles in by_day(arrived[key])
        }
        self._inspect_what_arrived_again()
        for one in self._days.values():
            self._sort_out(one, foreign)
        self.clock_steps = self._settle_conflicts(station)
        self._leave_damaged_days()

    @property
    def keys(self) -> set[str]:
        """The set-ups that gain profiles."""
        return {key for (_, key), one in self._days.items() if len(one.new)}

    def changes(self) -> Iterator[DayChange]:
        free = {key: self._store.free_blocks(key) for _, key in self._days if key in self._store.groups}
        changes: dict[str, DayChange] = {}
        for (day, key), one in sorted(self._days.items()):
            if not (one.is_changed or len(one.new) or len(one.displaced)):
                continue
            change = changes.setdefault(day, DayChange(day))
            change.give(one.stored, joined([one.held, one.new]), self._store.setup(key).rows, free[key])
            change.added[key], change.taken_out[key] = one.new["digest"], one.displaced["digest"]
            returns = np.isin(one.new["digest"], self._store.removals.removed(day, key)).any()
            change.changes_removals |= bool(len(one.displaced) or returns)
        return iter(changes.values())

    def _stored(self, day: str, key: str) -> StoredDay:
        record = self._store.ledger.get(day, key)
        return StoredDay.indexed(self._store.setup(key), day, key, record) if record else StoredDay(day, key, {})

    def _inspect_what_arrived_again(self) -> None:
        """A file is "already there" only if its block is whole. Otherwise it mends that block."""
        for key in self._stored_keys:
            days = [one for (_, owner), one in self._days.items() if owner == key and one.stored.record]
            wanted = {}
            for one in days:
                held = one.stored.profiles
                again = held["block"][np.isin(held["digest"], one.arrived["digest"])].tolist()
                wanted[one.stored.day] = set(again if one.stored.is_intact else one.stored.named)
            numbers = set[int]().union(*wanted.values())
            unnamed = set()
            if not all(one.stored.is_intact for one in days):
                unnamed = self._store.blocks_on_disk(key) - self._store.used_blocks(key)
            groups = inspect_blocks(self._pool, self._store.setup(key), ([one] for one in sorted(numbers | unnamed)))
            found = {block.number: block for (block,) in groups}
            for one in days:
                stored = one.stored.add(found[number] for number in wanted[one.stored.day])
                if not stored.is_intact:
                    stored.add(found[number] for number in unnamed if not found[number].faults)
                for number in wanted[stored.day] & stored.whole.keys():
                    if (
                        found[number].lacks_names
                        and np.isin(stored.whole[number]["digest"], one.arrived["digest"]).all()
                    ):
                        del stored.whole[number]
                        stored.damaged[number] = found[number]

    def _sort_out(self, one: _SetupDay, foreign: Mapping[str, str]) -> None:
        stored, entry = one.stored, (one.stored.day, one.stored.key)
        removed = self._store.removals.removed(*entry)
        lost = [block.profiles for block in stored.damaged.values() if block.day == stored.day]
        held = each_once(joined([stored.profiles, *(profiles for profiles in lost if profiles is not None)]))
        held = held[~np.isin(held["digest"], removed)]
        declared = one.arrived["digest"][one.arrived["measurement"] == Measurement.DARK]
        arrived = each_once(one.arrived[np.argsort(one.arrived["block"] == FOREIGN, kind="stable")])
        _take_sectors(arrived, one.arrived)
        arrived["measurement"][np.isin(arrived["digest"], declared)] = Measurement.DARK

        _, rows, again = np.intersect1d(held["digest"], arrived["digest"], return_indices=True)
        for number, block in stored.damaged.items():
            mended = held["block"][rows] == number
            from_file = ["start", "stop", "path", *(["measurement"] if "measurement" in block.faults else [])]
            for name in from_file:
                held[name][rows[mended]] = arrived[name][again[mended]]
            held["block"][rows[mended]] = NOT_STORED
        turns_dark = np.isin(held["digest"], declared) & (held["measurement"] != Measurement.DARK)
        held["measurement"][turns_dark] = Measurement.DARK
        one.held, one.is_changed = held, _take_sectors(held, arrived) or bool(turns_dark.any()) or not stored.is_intact

        new = np.delete(arrived, again)
        if self._replacing is None or not self._replacing.takes_back:
            self.removed.update(one.arrived["path"][np.isin(one.arrived["digest"], removed)])
            new = new[~np.isin(new["digest"], removed)]
        if self._replacing is not None:
            _extend(self._replacing.confirmed, entry, arrived["digest"][again])
        if not stored.is_intact and stored.is_exactly(joined([held, new])):
            new["block"] = NOT_STORED
            one.held = joined([held, new])
            return
        self.refused |= {path: f"{path}: {foreign[path]}" for path in new["path"][new["block"] == FOREIGN]}
        one.new = new[new["block"] != FOREIGN]

    def _settle_conflicts(self, station: Station | None) -> list[np.datetime64]:
        if not self.keys:
            return []
        neighbours = self._neighbours()
        keys = sorted({key for _, key in (*self._days, *neighbours)})
        parts = [(entry, one.held, True) for entry, one in self._days.items()]
        parts += [(entry, one.new, False) for entry, one in self._days.items()]
        parts += [(entry, profiles, True) for entry, profiles in neighbours.items()]
        profiles, sizes = joined(part for _, part, _ in parts), [len(part) for _, part, _ in parts]
        setup = np.repeat([keys.index(key) for (_, key), _, _ in parts], sizes)
        is_stored = np.repeat([is_stored for *_, is_stored in parts], sizes)
        standing = np.concatenate([self._standing(*part) for part in parts])
        paths = {path: place for place, path in enumerate(sorted(set(profiles["path"])))}
        places = np.fromiter(map(paths.__getitem__, profiles["path"]), np.intp, len(profiles))
        rank = np.argsort(np.lexsort((profiles["start"], places, standing)))
        ruling = rule(Claims(profiles, setup, rank, is_stored), [self._setups[key] for key in keys], station)

        loses = np.zeros(len(profiles), bool)
        loses[list(ruling.losers)] = True
        for (entry, part, was_stored), first in zip(parts, np.cumsum([0, *sizes]), strict=False):
            lost = loses[first : first + len(part)]
            if was_stored and lost.any():
                one = self._days[entry]
                one.held, one.displaced = part[~lost], part[lost]
                self.removed.update(one.arrived["path"][np.isin(one.arrived["digest"], one.displaced["digest"])])
            elif not was_stored:
                self._days[entry].new = part[~lost]
                was_removed = np.isin(part["digest"], self._store.removals.removed(*entry))
                self.removed.update(part["path"][lost & was_removed])
                for row in (first + np.flatnonzero(lost & ~was_removed)).tolist():
                    winner = ruling.losers[row]
                    if profiles["path"][row] not in self.refused:
                        self._refuse(profiles[row], keys[setup[row]], profiles[winner], keys[setup[winner]])
                if self._replacing is not None:
                    _extend(self._replacing.added, entry, part["digest"][~lost])
        return ruling.steps

    def _standing(self, entry: Entry, profiles: Profiles, is_stored: bool) -> np.ndarray:
        """Lower wins. With `replace` the order is: stored by this run, new, given again, once removed, the rest."""
        if self._replacing is None:
            return np.full(len(profiles), 0 if is_stored else 1)
        if not is_stored:
            return np.where(np.isin(profiles["digest"], self._store.removals.removed(*entry)), 3, 1)
        added, confirmed = (
            np.isin(profiles["digest"], given.get(entry, []))
            for given in (self._replacing.added, self._replacing.confirmed)
        )
        return np.select([added, confirmed], [0, 2], 4)

    def _neighbours(self) -> dict[Entry, Profiles]:
        """Stored profiles that new ones may conflict with, in other set-ups or across midnight."""
        wanted: dict[Entry, set[int]] = {}
        for (day, key), one in self._days.items():
            if not len(one.new):
                continue
            midnight = np.datetime64(day)
            nearby = {day: 0}
            if one.new["start"].min() - LONGEST_STEP < midnight:
                nearby[day_name(day_number(day) - 1)] = -1
            if one.new["stop"].max() + LONGEST_STEP > midnight + 1:
                nearby[day_name(day_number(day) + 1)] = 1
            for other, side in nearby.items():
                for rival in self._store.ledger.days.get(other, {}).keys() & set(self._stored_keys):
                    if (other, rival) not in self._days and have_same_channels(self._setups[key], self._setups[rival]):
                        wanted.setdefault((other, rival), set()).add(side)
        found = {}
        for entry, sides in sorted(wanted.items()):
            if self._replacing is not None:  # they may be displaced
                self._days[entry] = _SetupDay(stored := self._stored(*entry), joined([]), stored.profiles)
                continue
            blocks = self._store.ledger.get(*entry)["blocks"]
            if sides in ({-1}, {1}):
                blocks = blocks[-1:] if sides == {-1} else blocks[:1]
            with suppress(DamageError):
                found[entry] = joined(read_index(self._store.setup(entry[1]), blocks).values())
        return found

    def _refuse(self, profile: np.void, key: str, other: np.void, other_key: str) -> None:
        where = other["path"] or "the archive"
        if (profile["start"], profile["stop"]) == (other["start"], other["stop"]):
            conflict = f"has the same times as one in {where}"
        else:
            conflict = f"overlaps that of {other['start'].astype('M8[s]')} in {where}"
        if key != other_key:
            conflict += f", but has {differences(self._setups[key], self._setups[other_key])}"
        elif profile["start"] == other["start"]:
            conflict += ", but other values"
        else:
            conflict += ", as those of another lidar or of a wrong clock do"
        cure = "ingest it alone with --replace" if other["path"] else "ingest it with --replace"
        self.refused[profile["path"]] = (
            f"{profile['path']}: its profile of {profile['start'].astype('M8[s]')} {conflict}. "
            f"Skipped. If this file is the right one, {cure}."
        )

    def _leave_damaged_days(self) -> None:
        """A damaged day is changed only if that makes it whole, and then in all of its set-ups or in none."""
        left = {}
        for (day, key), one in self._days.items():
            if one.stored.is_intact or not (len(one.arrived) or len(one.displaced)):
                continue
            gone = np.concatenate([self._store.removals.removed(day, key), one.displaced["digest"]])
            lacks_source = np.isin(one.held["block"], list(one.stored.damaged)).any()
            if lacks_source or not one.stored.is_covered_by(joined([one.held, one.new]), gone):
                left[day] = key
        for (day, key), one in list(self._days.items()):
            if day in left:
                del self._days[day, key]
                self.refused |= {
                    path: f"{path}: the stored profiles of {day} are damaged, in {self._store.folder.url}/{left[day]}. "
                    "Give all original files of that day together, those declared dark with --dark. "
                    "`lidararray verify` says more, and `lidararray remove` gives that day up."
                    for path in one.arrived["path"]
                }


def _extend(given: dict[Entry, Digests], entry: Entry, digests: Digests) -> None:
    given[entry] = np.union1d(given.get(entry, digests), digests)


def _take_sectors(profiles: Profiles, copies: Profiles) -> bool:
    """A copy in a telecover's folder tells what a profile is, whichever came first. Returns whether any changed."""
    before = profiles["measurement"].copy()
    for sector in np.unique(copies["measurement"][copies["measurement"] >= Measurement.TELECOVER]):
        same = np.isin(profiles["digest"], copies["digest"][copies["measurement"] == sector])
        unknown = np.isin(profiles["measurement"], (Measurement.SKY, Measurement.TELECOVER))
        profiles["measurement"][same & unknown] = sector
    return bool((profiles["measurement"] != before).any())
