"""Notes of the raw files that an archive has dealt with, and of those that it refused.

They only save time: whether a profile is new is decided by its content. So a note that cannot be read counts as empty,
and one that cannot be written is left out.
"""

import hashlib
import json
import os
import zlib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import ArchiveError
from .folder import Folder, digest
from .ledger import LEDGER

REFUSED = f"{LEDGER}/refused.json"
FILES = f"{LEDGER}/files"
# The first release noted the marks alone, here.
MARKS = f"{LEDGER}/seen"
# The days are those of a file's profiles, since 1970, and the archive then `held` so many profiles on them. A note
# does not count where it holds fewer now, as in a copy whose notes are newer than its ledger. `removed` says that some
# of the file's profiles were taken out of the archive.
NOTE = np.dtype([("mark", "<i8"), ("first_day", "<i4"), ("last_day", "<i4"), ("held", "<i4"), ("removed", "?")])
Notes = NDArray[np.void]
_CHECKSUM_BYTES = 4


class Arrival(NamedTuple):
    path: str
    size: int
    declared_dark: bool
    mark: int


def directory_of(path: str) -> str:
    """As `os.path.dirname` for a normal absolute path, in a tenth of its time."""
    directory, _, _ = path.rpartition(os.sep)
    return directory if os.sep in directory[2:] else os.path.dirname(path)


def arrival(path: str, *, declared_dark: bool) -> Arrival:
    """Identify the file at an absolute path by a hash of its name, size and modification time."""
    name = path.rpartition(os.sep)[2]
    try:
        stat = os.stat(path)
        size, stamp = stat.st_size, stat.st_mtime_ns
    except OSError:  # reading it will name the cause
        size, stamp = 0, 0
    mark = hashlib.blake2b(os.fsencode(f"{name}/{size}/{stamp}/{declared_dark}"), digest_size=8).digest()
    return Arrival(path, size, declared_dark, int.from_bytes(mark, "little", signed=True))


class Arrivals:
    """Remembers files by path, size and date, so that they are not opened again."""

    def __init__(self, store: Folder) -> None:
        self._store = store

    def known(self, directory: str) -> Notes:
        """The notes of a directory's files, sorted by mark."""
        notes = self._notes(digest(directory))
        if notes is not None:
            return notes
        content = self._read(f"{MARKS}/{digest(directory)}")
        notes = np.zeros(len(content) // 8, NOTE)
        notes["mark"] = np.sort(np.frombuffer(content, "<i8", len(notes)))
        notes["last_day"] = np.iinfo(np.int32).max
        return notes

    def note(self, paths: Sequence[str], notes: Notes, refused: Mapping[str, str]) -> None:
        """Record the `notes` of the paths that need no second look, and the reason for each that is refused."""
        directories: dict[str, list[int]] = {}
        for row, path in enumerate(paths):
            directories.setdefault(directory_of(path), []).append(row)
        for directory, rows in directories.items():
            both = np.concatenate([notes[rows], self.known(directory)])
            with suppress(ArchiveError):
                self._write(digest(directory), both[np.unique(both["mark"], return_index=True)[1]])
        settled = set(paths)
        reasons = {path: why for path, why in self.refused().items() if path not in settled} | dict(refused)
        with suppress(ArchiveError):
            self._store.update(REFUSED, json.dumps(reasons, sort_keys=True).encode())

    def forget(self, days: Collection[int]) -> None:
        """Have the next ingest open the files of these days again."""
        wanted = np.sort(list(days))
        for name in self._store.names(FILES) if days else ():
            notes = self._notes(name)
            if notes is not None:
                held = np.searchsorted(wanted, notes["last_day"], "right") > np.searchsorted(wanted, notes["first_day"])
                if held.any():
                    self._write(name, notes[~held])

    def forget_undated(self) -> None:
        """The same for the files that the first release noted, whose days are not known."""
        self._store.delete_tree(MARKS)

    def refused(self) -> dict[str, str]:
        """The reason for each refused file, until that file is ingested or deleted."""
        try:
            reasons = json.loads(self._read(REFUSED)).items()
            return {path: why for path, why in reasons if isinstance(why, str) and os.path.lexists(path)}
        except (ValueError, AttributeError):
            return {}

    def _read(self, key: str) -> bytes:
        with suppress(ArchiveError):
            return self._store.read(key) or b""
        return b""

    def _notes(self, name: str) -> Notes | None:
        content = self._read(f"{FILES}/{name}")
        records = memoryview(content)[:-_CHECKSUM_BYTES]
        if content[-_CHECKSUM_BYTES:] != _checksum(records) or len(records) % NOTE.itemsize:
            return None
        return np.frombuffer(records, NOTE)

    def _write(self, name: str, notes: Notes) -> None:
        records = notes.tobytes()
        self._store.write(f"{FILES}/{name}", records + _checksum(records))


def _checksum(content: bytes | memoryview) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES, "little")
