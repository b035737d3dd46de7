"""The record of the profiles that were taken out of an archive, by `remove` or by corrected files.

It keeps them from coming back, out of their files or out of blocks that an interrupted run left behind. Since nothing
else says what was removed, each day's record is stored twice.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .checksums import DamageError, checked_json, parse_checked
from .folder import Folder
from .ledger import LEDGER

REMOVED = f"{LEDGER}/removed"
COPIES = (".json", ".copy.json")
_DAY = len("2012-06-16")

Digests = NDArray[np.int64]
# Under "removed" and "waiting", the digests of each set-up as hexadecimal text.
Record = dict[str, dict[str, str]]


class Removals:
    """A change of a day is announced, then its blocks are written, and then it is decided by one write.

    Until then its new profiles are `waiting`, and count as not stored.
    """

    def __init__(self, store: Folder) -> None:
        self._folder = store / REMOVED
        self._records: dict[str, Record] = {}

    @cached_property
    def days(self) -> set[str]:
        return {name[:_DAY] for name in self._folder.names() if name[_DAY:] in COPIES}

    def removed(self, day: str, key: str) -> Digests:
        return _unpacked(self._record(day)["removed"].get(key, ""))

    def waiting(self, day: str, key: str) -> Digests:
        return _unpacked(self._record(day)["waiting"].get(key, ""))

    def announce(self, day: str, added: Mapping[str, Digests]) -> None:
        self._store(day, self._record(day) | {"waiting": {key: _packed(added[key]) for key in added}})

    def decide(self, day: str, added: Mapping[str, Digests], taken_out: Mapping[str, Digests]) -> None:
        removed, nothing = {}, _unpacked("")
        for key in {*self._record(day)["removed"], *taken_out}:
            digests = np.setdiff1d(self.removed(day, key), added.get(key, nothing))
            removed[key] = _packed(np.union1d(digests, taken_out.get(key, nothing)))
        self._store(day, {"removed": {key: text for key, text in removed.items() if text}, "waiting": {}})

    def call_off(self, day: str) -> None:
        """Forget what was announced, once its blocks are gone. This also writes a damaged copy again."""
        self._store(day, self._record(day) | {"waiting": {}})

    def give_up(self, day: str) -> None:
        self._store(day, {"removed": {}, "waiting": {}})

    def damaged_copies(self, day: str) -> list[str]:
        return [f"{REMOVED}/{day}{end}" for end in COPIES if parse_checked(self._folder.read(day + end)) is None]

    def _record(self, day: str) -> Record:
        if day not in self.days:
            return {"removed": {}, "waiting": {}}
        if day not in self._records:
            copies = (parse_checked(self._folder.read(day + end)) for end in COPIES)
            if (record := next(filter(None, copies), None)) is None:
                raise DamageError.of(self._folder, day + COPIES[0])
            self._records[day] = record
        return self._records[day]

    def _store(self, day: str, record: Record) -> None:
        if any(record.values()):
            for end in COPIES:
                self._folder.update(day + end, checked_json(record), durable=True)
            self.days.add(day)
        else:
            self._folder.delete(day + end for end in reversed(COPIES))
            self.days.discard(day)
        self._records[day] = record


def _packed(digests: Digests) -> str:
    return digests.astype("<i8").tobytes().hex()


def _unpacked(text: str) -> Digests:
    return np.frombuffer(bytes.fromhex(text), "<i8")
