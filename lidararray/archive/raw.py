"""`raw.zarr`: which blocks of profiles hold which day of the recorder's clock.

New profiles go into unused blocks, and the ledger then points to those. So no block that the ledger names is ever
rewritten, and a killed run leaves at most some unreferenced blocks.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import ArchiveError
from ..readers import setup_key
from ..variables.flags import Measurement
from .arrays import METADATA, write_root
from .checksums import DamageError
from .folder import Folder
from .ledger import LEDGER, Ledger
from .lock import was_interrupted
from .profiles import open_profiles
from .removals import Removals
from .setups import BLOCKS_KEY, RAW_CURE, Setup, stated_attrs, stored_specs
from .store import Store

RAW = "raw.zarr"
DAY_S = 86_400
QUARTER_S = 900
_DIGITS = 8
_SETUP_KEY = re.compile("[0-9a-f]{10}")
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


def held_quarters(record: Mapping[str, Any]) -> set[int]:
    """The quarters of an hour in which a ledger entry has profiles."""
    marks, first = record["quarters"], record["first_quarter"]
    return {
        first + place // _DIGITS for place in range(0, len(marks), _DIGITS) if int(marks[place : place + _DIGITS], 16)
    }


class RawStore(Store):
    def __init__(self, root: Folder) -> None:
        super().__init__(root / RAW)
        self.removals = Removals(self.folder)
        # Whether `free_blocks` has met any.
        self.has_unnamed_blocks = False
        self._opened: dict[str, Setup] = {}

    @cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.folder, use_copy=True).require(
            "If the archive was copied, copy it again with its hidden folders. "
            "Otherwise run `lidararray verify ARCHIVE --repair`."
        )

    @cached_property
    def setups(self) -> dict[str, Setup]:
        """The set-ups that hold profiles, the earliest first."""
        keys = dict.fromkeys(key for day in sorted(self.ledger.days) for key in sorted(self.ledger.days[day]))
        return {key: self.setup(key) for key in keys}

    @property
    def named_setups(self) -> set[str]:
        return {key for records in self.ledger.days.values() for key in records}

    def profile_counter(self) -> Callable[[Any, Any], NDArray[np.int64]]:
        """A function that counts the profiles from the first days to the last ones, given as arrays of numbers."""
        names = sorted(self.ledger.days)
        days = np.array([day_number(name) for name in names], np.int64)
        counts = [sum(n for one in self.ledger.days[name].values() for _, n in one["blocks"]) for name in names]
        before = np.cumsum([0, *counts])
        return lambda first, last: before[np.searchsorted(days, last, "right")] - before[np.searchsorted(days, first)]

    def setup(self, key: str) -> Setup:
        if key not in self.groups:
            raise DamageError.of(self.folder, key, RAW_CURE)
        if key not in self._opened:
            self._opened[key] = Setup.stored(self.folder / key, self.groups[key])
        return self._opened[key]

    def readable_setups(self) -> list[str]:
        """The keys of the set-ups whose constants are whole. They need not hold profiles."""
        keys = []
        for key in sorted(self.groups):
            with suppress(DamageError):
                if setup_key(open_profiles(self.setup(key), [], load_small=True)) == key:
                    keys.append(key)
        return keys

    def damaged_setups(self) -> set[str]:
        return (self.named_setups | self.groups.keys()) - set(self.readable_setups())

    def check_ledger(self) -> None:
        """Check before a write that the ledger names all blocks."""
        self.ledger.require()
        if was_interrupted(self.folder):
            return
        for key, group in self.groups.items():
            if len(self.used_blocks(key)) != group["attributes"][BLOCKS_KEY]:
                raise ArchiveError(
                    f"{self.folder.url}/{LEDGER} does not name the profiles that {key} holds. "
                    "If the archive was copied, copy it again with its hidden folders. "
                    "Otherwise run `lidararray verify ARCHIVE --repair`."
                )

    def write_setup(self, key: str, raw: xr.Dataset, attrs: Mapping[str, Any] | None = None) -> None:
        """Store a set-up's constants and metadata, before any of its blocks. One that exists keeps its blocks."""
        setup = Setup.like(self.folder / key, raw)
        if key in self.groups:
            specs = {name: spec for name, spec in stored_specs(self.groups[key]).items() if name in setup.specs}
            constants = setup.constants.drop_attrs(deep=False).assign_attrs(attrs or stated_attrs(self.groups[key]))
            setup = Setup(setup.folder, constants, specs)
        self._opened[key] = setup
        self.groups[key] = setup.describe(self.used_blocks(key), anew=True)
        self.describe([])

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

    def blocks_on_disk(self, key: str, arrays: Iterable[str] | None = None) -> set[int]:
        """The blocks that have an object in any of the arrays, whether the ledger names them or not."""
        folder = self.folder / key
        if arrays is None:
            arrays = self.setup(key).specs if key in self.readable_setups() else ["raw_signal"]
        parts = (name.split(".") for array in arrays for name in folder.names(array))
        return {int(part[1]) for part in parts if part[0] == "c" and part[1:] and part[1].isdigit()}

    def free_blocks(self, key: str) -> Iterator[int]:
        """Numbers that are neither named nor hold signals. The ledger may have lost a block, as in a copy."""
        named, stored = self.used_blocks(key), self.blocks_on_disk(key, ["raw_signal"])
        self.has_unnamed_blocks |= not stored <= named
        return (block for block in count() if block not in named and block not in stored)

    def describe(self, keys: Iterable[str]) -> None:
        """Make the Zarr metadata of these set-ups cover what the ledger names, or is about to."""
        for key in keys:
            self.groups[key] = self.setup(key).describe(self.used_blocks(key))
        write_root(self.folder, self.groups, durable=True)
        vars(self).pop("setups", None)

    def drop_empty_setups(self) -> None:
        for key in sorted(self.groups.keys() - self.named_setups):
            if not self.blocks_on_disk(key, ["raw_signal"]):
                self.drop_setup(key)

    def drop_setup(self, key: str) -> None:
        """Delete a set-up that the ledger no longer names. The signals go first, so what a kill leaves is empty."""
        self.folder.delete_tree(f"{key}/raw_signal")
        self.groups.pop(key, None)
        self.describe([])
        self.folder.delete([f"{key}/{METADATA}"])
        self.folder.delete_tree(key)

    def drop_unwritten_setups(self) -> None:
        """Folders of which no ledger and no metadata know: half deleted, or begun by the first release."""
        for key in self.folder.names():
            if _SETUP_KEY.fullmatch(key) and key not in self.named_setups and key not in self.groups:
                was_described = any(self.folder.read(f"{key}/{name}/{METADATA}") for name in self.folder.names(key))
                if not (was_described and self.blocks_on_disk(key, ["raw_signal"])):
                    self.folder.delete_tree(key)
