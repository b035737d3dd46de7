"""The ledger: a record of what is stored for each day, in one JSON object a month.

Only the holder of the lock writes it, and only after the data that it describes. An index names each month's checksum,
so that a month that is lost, or is that of an earlier run, is noticed.
"""

import json
import re
from contextlib import suppress
from typing import Any

from ..errors import ArchiveError
from .checksums import CURE, DamageError, checked_json, crc, parse_checked
from .folder import Folder, LocalFolder, digest, to_json

LEDGER = ".ledger"
INDEX = "index.json"
# In an object store, a copy of all months, one to a line. It saves a request for each month that has not changed since.
COPY = "months.jsonl"
# The copy is written again when it lacks more months than this. Tuned: by judgement.
MONTHS_UNCOPIED = 3
_MONTH = len("2012-06")
_MONTH_FILE = re.compile(r"\d{4}-\d\d\.json")
# In the index, the checksum of a month that has no object.
_ABSENT = ""


class Ledger:
    """`days` maps "2012-06-16" to that day's records, each under the name of a group.

    `damaged` names the months, such as "2012-06", that are lost or damaged. Their days are not in `days`. A ledger
    that may `use_copy` does not read a month that the copy has, and so does not notice its damage.
    """

    def __init__(self, store: Folder, *, use_copy: bool = False) -> None:
        self._folder = store / LEDGER
        self.days: dict[str, dict[str, Any]] = {}
        self.damaged: set[str] = set()
        # The checksums that each month may have: two while it is being replaced.
        self._index: dict[str, list[str]] = {}
        self._changed: set[str] = set()
        self._shared: dict[str, Any] = {}

        index = parse_checked(self._folder.read(INDEX))
        self.has_index = index is not None
        listed = {name[:_MONTH] for name in self._folder.names() if _MONTH_FILE.fullmatch(name)}
        months = sorted(listed | set(index or ()))
        use_copy = use_copy and len(months) > MONTHS_UNCOPIED and not isinstance(store, LocalFolder)
        copied = self._copied(index or {}) if use_copy else {}
        self._copy_is_due = use_copy and len(months) - len(copied) > MONTHS_UNCOPIED
        self._read(months, index, copied)
        # A writer may have replaced a month since the index was read.
        while self.damaged and (newer := parse_checked(self._folder.read(INDEX))) != index:
            index = newer
            self._read(sorted(self.damaged), index, {})

    def _copied(self, index: dict[str, list[str]]) -> dict[str, bytes]:
        """The months whose line in the copy has the checksum that the index names."""
        lines = {crc(line).hex(): line for line in (self._folder.read(COPY) or b"").splitlines() if line}
        return {month: lines[sums[0]] for month, sums in index.items() if len(sums) == 1 and sums[0] in lines}

    def _read(self, months: list[str], index: dict[str, list[str]] | None, copied: dict[str, bytes]) -> None:
        others = [month for month in months if month not in copied]
        contents = dict(zip(others, self._folder.read_all([f"{month}.json" for month in others]), strict=True))
        for month in months:
            content = copied.get(month) or contents[month]
            found = _ABSENT if content is None else crc(content).hex()
            allowed = [found] if index is None else index.get(month, [_ABSENT])
            records = {} if content is None else parse_checked(content, optional=True)
            if records is None or found not in allowed or not all(day.startswith(month) for day in records):
                self.damaged.add(month)
                self._index[month] = allowed
            else:
                self.damaged.discard(month)
                self._index[month] = [found]
                self.days |= records

    def require(self, cure: str = CURE) -> "Ledger":
        """This ledger, if no month of it is lost or damaged."""
        if self.damaged:
            raise DamageError.of(self._folder, f"{min(self.damaged)}.json", cure)
        return self

    def get(self, day: str, name: str) -> dict[str, Any]:
        return self.days.get(day, {}).get(name) or {}

    def put(self, day: str, name: str, record: dict[str, Any] | None) -> None:
        """Set a record or, with None, remove it. The change is stored once `flush` has returned."""
        records = self.days.setdefault(day, {})
        if records.get(name) != record:
            self._changed.add(day[:_MONTH])
        if record is None:
            records.pop(name, None)
        else:
            records[name] = record
        if not records:
            del self.days[day]

    def share(self, value: Any) -> str:
        """Store once what many records have in common, and give the key by which they name it."""
        key = digest(value)
        if self._shared.get(key) is None:
            self._folder.update(f"shared/{key}.json", to_json(value), durable=True)
            self._shared[key] = json.loads(to_json(value))
        return key

    def shared(self, key: str) -> Any:
        """None if it is lost or damaged. The key is a hash of the value, and so its checksum."""
        if key not in self._shared:
            try:
                value = json.loads(self._folder.read(f"shared/{key}.json") or b"")
            except ValueError:
                value = None
            self._shared[key] = value if digest(value) == key else None
        return self._shared[key]

    def give_up_damaged(self) -> None:
        """Let the next `flush` replace the damaged months by what has been `put` into them, if anything."""
        self._changed |= self.damaged

    def rewrite(self) -> None:
        """Store the index and each month that could be read again, with checksums."""
        self._changed |= {day[:_MONTH] for day in self.days}
        self.flush()
        if not self.has_index:
            self._write_index({})

    def flush(self) -> None:
        contents = {month: self._content(month) for month in sorted(self._changed)}
        if not contents:
            return
        new = {month: [crc(content).hex() if content else _ABSENT] for month, content in contents.items()}
        # After a kill, each month is the old one or the new one.
        self._write_index({month: self._index.get(month, [_ABSENT]) + new[month] for month in new})
        for month, content in contents.items():
            if content:
                self._folder.write(f"{month}.json", content, durable=True)
            else:
                self._folder.delete([f"{month}.json"])
        self._write_index(new)
        self.damaged -= self._changed
        self._changed = set()
        if self._copy_is_due:
            self._copy_is_due = False
            with suppress(ArchiveError):  # only a cache
                self._folder.write(COPY, b"\n".join(filter(None, map(self._content, sorted(self._index)))))

    def _content(self, month: str) -> bytes | None:
        dates = (f"{month}-{number:02}" for number in range(1, 32))
        records = {day: self.days[day] for day in dates if day in self.days}
        return checked_json(records) if records else None

    def _write_index(self, changes: dict[str, list[str]]) -> None:
        self._index = {month: sums for month, sums in (self._index | changes).items() if sums != [_ABSENT]}
        self._folder.write(INDEX, checked_json(self._index), durable=True)
        self.has_index = True
