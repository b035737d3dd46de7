"""Blocks that the ledger does not name: an interrupted run leaves them, and so does the loss of a ledger month.

What they hold is entered into the ledger, unless it was removed on purpose. A block is deleted only if each of its
profiles is whole in another block, or if it was never written whole.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ..archive.arrivals import Arrivals
from ..archive.checksums import DamageError
from ..archive.lock import Claim
from ..archive.raw import RawStore, day_number
from ..archive.setups import Setup
from ..errors import ArchiveError
from ..pipeline.workers import Workers
from ..variables.flags import Measurement
from .blocks import DERIVED, BlockState, inspect_block, inspect_blocks, rewrite_derived
from .commit import apply_changes
from .conflicts import Claims, rule
from .days import DayChange, StoredDay
from .profiles import each_once, in_order, joined, record_of

# The day and the set-up of a ledger record.
Entry = tuple[str, str]


def recover(store: RawStore, claim: Claim, pool: Workers, doubted: Collection[Entry] = ()) -> set[str]:
    """Make the ledger agree with the blocks. Returns the days that this changed.

    The records of `doubted` entries are held against their blocks, even if no other block belongs to their day.
    """
    store.folder.sweep()
    store.drop_unwritten_setups()
    changed: set[str] = set()
    keys = store.readable_setups()
    recorded = {day: dict(records) for day, records in store.ledger.days.items()}
    for key in keys:
        recovery = _Recovery(store, pool, key, {other: store.setup(other) for other in keys}, recorded)
        changes = list(recovery.changes({day for day, owner in doubted if owner == key}))
        for change, cause in apply_changes(store, claim, pool, changes):
            raise ArchiveError(f"{change.day}: {cause}")
        changed |= {change.day for change in changes if change.records}
        Arrivals(store.folder).forget([day_number(day) for day in recovery.incomplete_days])
        claim.check()
        store.setup(key).delete_blocks(recovery.redundant)
    for day in sorted(store.removals.days):
        if not any(len(store.removals.waiting(day, key)) for key in store.groups.keys() - set(keys)):
            store.removals.call_off(day)
    store.describe(keys)
    store.drop_empty_setups()
    return changed


class _Recovery:
    """Of one set-up. `recorded` is the ledger as it was before any set-up was recovered."""

    def __init__(
        self, store: RawStore, pool: Workers, key: str, setups: dict[str, Setup], recorded: dict[str, dict[str, Any]]
    ) -> None:
        self._store, self._pool, self._key, self._setup = store, pool, key, setups[key]
        self._setups, self._recorded = setups, recorded
        self._free = store.free_blocks(key)
        # Damaged blocks that can go once the changes are stored, and the days whose files should be read again.
        self.redundant: list[int] = []
        self.incomplete_days: set[str] = set()

    def changes(self, doubted: set[str]) -> Iterator[DayChange]:
        store, key = self._store, self._key
        named = store.days_of(key)
        found = self._inspect(store.blocks_on_disk(key) - store.used_blocks(key))
        inspected: set[str] = set()
        doubted = doubted | self._half_removed()
        # A named block may turn out to hold another day, which must then be looked at too.
        while days := ({block.day for block in found.values() if block.day} | doubted) - inspected:
            found |= self._inspect({number for day in days for number, _ in named.get(day, ())} - found.keys())
            inspected |= days
        holding: dict[str | None, list[BlockState]] = {}
        for block in found.values():
            holding.setdefault(block.day, []).append(block)
        for day in sorted(inspected):
            stored = StoredDay(day, key, store.ledger.get(day, key))
            stored.add([*(found[number] for number in stored.named), *holding.get(day, ())])
            yield self._change(stored)
        used = store.used_blocks(key)
        self.redundant += [
            one.number for one in holding.get(None, ()) if one.number not in used and self._is_spare(one)
        ]

    def _inspect(self, numbers: set[int]) -> dict[int, BlockState]:
        groups = inspect_blocks(self._pool, self._setup, ([number] for number in sorted(numbers)))
        blocks = {block.number: block for (block,) in groups}
        used = self._store.used_blocks(self._key)
        for number, block in blocks.items():
            # No ledger can vouch for this block, so its own digests must.
            vouched = block.has_its_values and block.faults <= DERIVED - {"digest", "measurement"}
            if block.faults and vouched and number not in used and block.profiles is not None:
                rewrite_derived(self._setup, number, block.profiles)
                blocks[number] = inspect_block(self._setup, number)[0]
        return blocks

    def _half_removed(self) -> set[str]:
        """The days whose removal was decided, but is not in the ledger yet."""
        days = set()
        for day in self._store.removals.days:
            stored = StoredDay.indexed(self._setup, day, self._key, self._store.ledger.get(day, self._key))
            removed = self._store.removals.removed(day, self._key)
            if len(removed) and (not stored.is_intact or np.isin(stored.profiles["digest"], removed).any()):
                days.add(day)
        return days

    def _change(self, stored: StoredDay) -> DayChange:
        day, removals, change = stored.day, self._store.removals, DayChange(stored.day)
        removed = removals.removed(day, self._key)
        for number in self._rivals(stored):
            del stored.whole[number]
        profiles = each_once(every := stored.profiles)
        declared = every["digest"][every["measurement"] == Measurement.DARK]
        profiles["measurement"][np.isin(profiles["digest"], declared)] = Measurement.DARK
        in_ledger = np.isin(profiles["block"], stored.named)
        undecided = np.isin(profiles["digest"], removals.waiting(day, self._key)) & ~in_ledger
        profiles = profiles[~np.isin(profiles["digest"], removed) & ~undecided]
        if not stored.is_intact:
            self.incomplete_days.add(day)
        if not stored.is_covered_by(profiles, removed):
            self._name_no_foreign_block(stored, change)
            return change
        unproven = []
        for number in sorted(stored.damaged.keys() - set(stored.named)):
            block = stored.damaged.pop(number)
            assert block.profiles is not None, "its day is known"
            is_redundant = np.isin(block.profiles["digest"], np.concatenate([profiles["digest"], removed])).all()
            if not is_redundant:
                self.incomplete_days.add(day)
            if is_redundant or block.is_fragment:
                self.redundant.append(number)
            else:
                unproven.append(block.profiles)
        if unproven and not stored.record:
            # They are named with the rest, so that the day fails to read, and does not pass for a shorter one.
            parts = sorted([*stored.whole.values(), *unproven], key=lambda part: part["start"][0])
            if np.array_equal(joined(parts)["digest"], in_order(each_once(joined([profiles, *unproven])))["digest"]):
                blocks = [[int(part["block"][0]), len(part)] for part in parts]
                change.records[self._key] = record_of(blocks, joined(parts))
                return change
        change.give(stored, profiles, self._setup.rows, self._free)
        return change

    def _rivals(self, stored: StoredDay) -> set[int]:
        """Unnamed blocks in conflict with named ones, as in a copy taken during a replacement. They are left alone."""
        day, removals, own = stored.day, self._store.removals, stored.profiles
        in_ledger = np.isin(own["block"], stored.named)
        settled = [own["digest"][in_ledger], removals.removed(day, self._key), removals.waiting(day, self._key)]
        unnamed = each_once(own[~np.isin(own["digest"], np.concatenate(settled))])
        if not len(unnamed):
            return set()
        named = {
            key: StoredDay.indexed(self._setups[key], day, key, record).profiles
            for key, record in self._recorded.get(day, {}).items()
            if key != self._key and key in self._setups
        }
        named[self._key] = own[in_ledger]
        parts = [one[~np.isin(one["digest"], removals.removed(day, key))] for key, one in named.items()]
        profiles, count = joined([*parts, unnamed]), sum(map(len, parts))
        rows = np.arange(len(profiles))
        setup = np.repeat([*range(len(parts)), len(parts) - 1], [*map(len, parts), len(unnamed)])
        ruling = rule(Claims(profiles, setup, rows, rows < count), [self._setups[key].constants for key in named], None)
        digests = profiles["digest"][[loser for loser, winner in ruling.losers.items() if winner < count]]
        return set(own["block"][np.isin(own["digest"], digests)].tolist())

    def _name_no_foreign_block(self, stored: StoredDay, change: DayChange) -> None:
        """A day whose block now holds another day must fail to read, so it is given the number of no block."""
        own = {*stored.whole, *stored.damaged}
        blocks = [[number if number in own else next(self._free), count] for number, count in stored.record["blocks"]]
        if blocks != stored.record["blocks"]:
            change.records[self._key] = stored.record | {"blocks": blocks}

    def _is_spare(self, block: BlockState) -> bool:
        """For a block that has lost its times: whether it is a fragment, or whole blocks hold all its profiles."""
        if block.is_fragment:
            return True
        listed = inspect_block(self._setup, block.number)[1].get("digest")
        if listed is None:
            return False
        missing = set(listed[listed != 0].tolist())
        for blocks in self._store.days_of(self._key).values():
            with suppress(DamageError):
                if missing.intersection(self._setup.read("digest", blocks).tolist()):
                    for whole in (one for one in self._inspect({number for number, _ in blocks}).values()):
                        if whole.profiles is not None and not whole.faults:
                            missing -= set(whole.profiles["digest"].tolist())
        return not missing
