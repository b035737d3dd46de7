"""A day of one set-up as it is stored, and the change that gives it other profiles."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..archive.checksums import DamageError
from ..archive.raw import Blocks, held_quarters
from ..archive.removals import Digests
from ..archive.setups import Setup
from .blocks import BlockState
from .profiles import NOT_STORED, Profiles, in_order, joined, record_of, table

INDEX = ("time_bounds", "digest", "measurement")


@dataclass
class StoredDay:
    """`record` is the ledger's, and may be empty. The blocks may include some that it does not name."""

    day: str
    key: str
    record: dict[str, Any]
    whole: dict[int, Profiles] = field(default_factory=dict)
    damaged: dict[int, BlockState] = field(default_factory=dict)

    @classmethod
    def indexed(cls, setup: Setup, day: str, key: str, record: dict[str, Any]) -> "StoredDay":
        """From the blocks' times and digests alone. Where those are damaged, the day is not `is_intact`."""
        try:
            return cls(day, key, record, read_index(setup, record.get("blocks", [])))
        except DamageError:
            return cls(day, key, record)

    def add(self, blocks: Iterable[BlockState]) -> "StoredDay":
        """Take in what an inspection found. A block that holds another day is not this day's, whatever names it."""
        for block in blocks:
            self.whole.pop(block.number, None)
            if block.profiles is not None and not block.faults:
                if block.day == self.day:
                    self.whole[block.number] = block.profiles
            elif block.day in (self.day, None) or not block.has_its_values:
                self.damaged[block.number] = block
        return self

    @property
    def named(self) -> list[int]:
        return [number for number, _ in self.record.get("blocks", [])]

    @property
    def profiles(self) -> Profiles:
        """Those of the whole blocks, the named ones first."""
        named = set(self.named)
        return joined(self.whole[number] for number in sorted(self.whole, key=lambda number: number not in named))

    @property
    def is_intact(self) -> bool:
        """Whether the named blocks are whole, and hold what the ledger says."""
        if not self.record or not self.whole.keys() >= set(self.named):
            return not self.record
        blocks = [[number, len(self.whole[number])] for number in self.named]
        return record_of(blocks, joined(self.whole[number] for number in self.named)) == self.record

    def is_exactly(self, profiles: Profiles) -> bool:
        """Whether these are the profiles whose digests the ledger has summed."""
        found = record_of([], profiles) if len(profiles) else {}
        return all(found.get(name) == self.record[name] for name in ("first_quarter", "quarters"))

    def is_covered_by(self, profiles: Profiles, removed: Digests) -> bool:
        """Whether no profile that the ledger counts is missing from these, unless it was removed."""
        if self.is_intact or self.is_exactly(profiles):
            return True
        present = np.concatenate([profiles["digest"], removed])
        lost = [block for block in self.damaged.values() if block.number in self.named and block.day == self.day]
        if not all(np.isin(block.profiles["digest"], present).all() for block in lost if block.profiles is not None):
            return False
        # Of a block that is gone, only the number of its profiles and their quarters of an hour are known.
        if len(present) < sum(count for _, count in self.record["blocks"]):
            return False
        if len(removed):
            return True
        found = record_of([], profiles)
        has_darks = set(found["dark_quarters"]) >= set(self.record["dark_quarters"])
        return has_darks and held_quarters(found) >= held_quarters(self.record)


def read_index(setup: Setup, blocks: Blocks) -> dict[int, Profiles]:
    if not blocks:
        return {}
    manifests = setup.manifests(blocks)
    profiles = table(*(setup.read(name, blocks, manifests) for name in INDEX))
    parts = np.split(profiles, np.cumsum([count for _, count in blocks])[:-1])
    for (number, _), part in zip(blocks, parts, strict=True):
        part["block"] = number
    return {number: part for (number, _), part in zip(blocks, parts, strict=True)}


class NewBlock(NamedTuple):
    key: str
    number: int
    profiles: Profiles

    @property
    def paths(self) -> frozenset[str]:
        return frozenset(self.profiles["path"][self.profiles["block"] == NOT_STORED])


@dataclass
class DayChange:
    """All that changes on one day, in any set-up. It is stored whole or not at all."""

    day: str
    records: dict[str, dict[str, Any] | None] = field(default_factory=dict)
    fresh: list[NewBlock] = field(default_factory=list)
    # Blocks to delete afterwards. Each of their profiles is then in another block, or was taken out on purpose.
    superseded: dict[str, list[int]] = field(default_factory=dict)
    added: dict[str, Digests] = field(default_factory=dict)
    taken_out: dict[str, Digests] = field(default_factory=dict)
    # Whether it takes profiles out, or brings some back.
    changes_removals: bool = False

    def give(self, stored: StoredDay, profiles: Profiles, rows: int, free: Iterator[int]) -> None:
        """Give one set-up these profiles. A block that holds the right ones already is kept."""
        profiles = in_order(profiles)
        numbers = sorted(stored.whole, key=lambda number: number in stored.named)
        existing = {_contents(stored.whole[number]): number for number in numbers}
        named = []
        for first in range(0, len(profiles), rows):
            part = profiles[first : first + rows]
            number = existing.get(_contents(part))
            if number is None:
                number = next(free)
                self.fresh.append(NewBlock(stored.key, number, part))
            named.append([number, len(part)])
        record = record_of(named, profiles) if named else None
        if (record or {}) != stored.record:
            self.records[stored.key] = record
        if unused := sorted({*stored.whole, *stored.damaged} - {number for number, _ in named}):
            self.superseded[stored.key] = unused

    @property
    def paths(self) -> frozenset[str]:
        """The files that it takes profiles from."""
        return frozenset().union(*(block.paths for block in self.fresh))

    @property
    def is_empty(self) -> bool:
        return not (self.records or self.superseded or self.changes_removals)


def _contents(profiles: Profiles) -> bytes:
    return profiles["digest"].tobytes() + profiles["measurement"].tobytes()
