"""`raw.zarr`: which blocks of profiles hold which day of the recorder's clock.

New profiles go into unused blocks, and the ledger then points to those. So no block that the ledger names is ever
rewritten, and a killed run leaves at most some unreferenced blocks.
"""

from collections.abc import Iterable, Iterator
from datetime import date
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import ArchiveError
from ..variables.flags import Measurement
from .arrays import write_root
from .checksums import DamageError
from .folder import Folder
from .ledger import LEDGER, Ledger
from .lock import was_interrupted
from .setups import BLOCKS_KEY, RAW_CURE, Setup
from .store import Store

RAW = "raw.zarr"
DAY_S = 86_400
QUARTER_S = 900
_DIGITS = 8
_EPOCH = date(1970, 1, 1).toordinal()

Blocks = list[list[int]]


def day_name(number: int) -> str:
    """A day's date from its number since 1970."""
    return str(date.fromordinal(number + _EPOCH))


def day_number(name: str) -> int:
    return date.fromisoformat(name).toordinal() - _EPOCH


def day_record(blocks: Blocks, time: NDArray[Any], digests: NDArray[Any], measurement: NDArray[Any]) -> dict[str, Any]:
    """A ledger entry. A digest for each quarter of an hour lets any time zone tell which of its days have changed."""
    quarter = time.astype("datetime64[s]").astype(np.int64) % DAY_S // QUARTER_S
    sums = np.zeros(DAY_S // QUARTER_S, np.int64)
    np.add.at(sums, quarter, digests + 2 * measurement.astype(np.int64))  # a sum ignores the order of arrival
    first, last = int(quarter.min()), int(quarter.max())
    held = np.bincount(quarter, minlength=sums.size) > 0
    marks = np.where(held, sums % (16**_DIGITS - 1) + 1, 0)[first : last + 1]
    return {
        "blocks": blocks,
        "first_quarter": first,
        "quarters": "".join(f"{mark:0{_DIGITS}x}" for mark in marks.tolist()),
        "dark_quarters": np.unique(quarter[measurement == Measurement.DARK]).tolist(),
    }


class RawStore(Store):
    def __init__(self, root: Folder) -> None:
        super().__init__(root / RAW)

    @cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.folder).require(
            "If the archive was copied, copy it again with its hidden folders. "
            "Otherwise run `lidararray verify ARCHIVE --repair`."
        )

    @cached_property
    def setups(self) -> dict[str, Setup]:
        """The set-ups that hold profiles, the earliest first."""
        keys = dict.fromkeys(key for day in sorted(self.ledger.days) for key in sorted(self.ledger.days[day]))
        lost = [key for key in keys if key not in self.groups]
        if lost:
            raise DamageError.of(self.folder, lost[0], RAW_CURE)
        return {key: Setup.stored(self.folder / key, self.groups[key]) for key in keys}

    def check_ledger(self) -> None:
        """Check before a write that the ledger names all blocks. Blocks that it has lost would be overwritten."""
        if was_interrupted(self.folder):
            return
        for key, group in self.groups.items():
            if len(self.used_blocks(key)) != group["attributes"][BLOCKS_KEY]:
                raise ArchiveError(
                    f"{self.folder.url}/{LEDGER} does not name the profiles that {key} holds. "
                    "If the archive was copied, copy it again with its hidden folders."
                )

    def setup_like(self, key: str, raw: xr.Dataset) -> Setup:
        if key not in self.setups:
            self.folder.delete_tree(key)
            self.setups[key] = Setup.like(self.folder / key, raw)
        return self.setups[key]

    def days_of(self, key: str) -> dict[str, Blocks]:
        days = self.ledger.days
        return {day: days[day][key]["blocks"] for day in sorted(days) if key in days[day]}

    def blocks(self, first_day: int, last_day: int) -> dict[str, Blocks]:
        """The blocks of each set-up on these days, in the order of time."""
        found: dict[str, Blocks] = {}
        for number in range(first_day, last_day + 1):
            for key, record in self.ledger.days.get(day_name(number), {}).items():
                found.setdefault(key, []).extend(record["blocks"])
        return dict(sorted(found.items()))

    def quarters(self, start: int, end: int, *, dark: bool = False) -> list[tuple[int, str, str]]:
        """Start, set-up and digest of each quarter of an hour in this time of the clock that has (dark) profiles."""
        found = []
        for number in range(start // DAY_S, (end - 1) // DAY_S + 1):
            low, high = (start - number * DAY_S) // QUARTER_S, -((number * DAY_S - end) // QUARTER_S)
            for key, record in sorted(self.ledger.days.get(day_name(number), {}).items()):
                marks, first = record["quarters"], record["first_quarter"]
                for quarter in record["dark_quarters"] if dark else range(first, first + len(marks) // _DIGITS):
                    mark = marks[(quarter - first) * _DIGITS : (quarter - first + 1) * _DIGITS]
                    if low <= quarter < high and mark != "0" * _DIGITS:
                        found.append((number * DAY_S + quarter * QUARTER_S, key, mark))
        return found

    def used_blocks(self, key: str) -> set[int]:
        return {block for blocks in self.days_of(key).values() for block, _ in blocks}

    def free_blocks(self, key: str) -> Iterator[int]:
        used = self.used_blocks(key)
        return (block for block in count() if block not in used)

    def describe(self, keys: Iterable[str]) -> None:
        """Make the Zarr metadata of these set-ups cover what the ledger names, or is about to."""
        for key in keys:
            self.groups[key] = self.setups[key].describe(self.used_blocks(key))
        write_root(self.folder, self.groups, durable=True)

    def sweep(self) -> None:
        """Remove what an interrupted ingest left: blocks and set-ups that the ledger does not name."""
        self.folder.sweep()
        for key in self.folder.names():
            if key in self.setups and (used := self.used_blocks(key)):
                setup = self.setups[key]
                objects = (item for name in setup.specs for item in setup.folder.names(name))
                setup.delete_blocks({int(item.split(".")[1]) for item in objects if item.startswith("c.")} - used)
            elif "." not in key:
                self.groups.pop(key, None)
                self.setups.pop(key, None)
                self.folder.delete_tree(key)
        self.describe(self.setups)
