"""The table of profiles that the client works with: their times and hashes, and where their values are."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..archive.raw import Blocks, day_record
from ..archive.setups import Arrays

# A profile's values are in the stored `block`, or else in the file at `path`.
PROFILE = np.dtype(
    [("start", "M8[ns]"), ("stop", "M8[ns]"), ("digest", "i8"), ("measurement", "i1"), ("block", "i4"), ("path", "O")]
)
NOT_STORED = -1
# The stored variables that a digest does not cover.
UNHASHED = ("measurement", "digest", "file_name")
Profiles = NDArray[np.void]


def table(
    bounds: NDArray[Any], hashes: NDArray[Any], measurement: Any, *, block: int = NOT_STORED, path: Any = ""
) -> Profiles:
    profiles = np.zeros(len(bounds), PROFILE)
    profiles["start"], profiles["stop"] = bounds.T
    profiles["digest"], profiles["measurement"], profiles["block"], profiles["path"] = hashes, measurement, block, path
    return profiles


def joined(parts: Iterable[Profiles]) -> Profiles:
    """As `np.concatenate`, which is slow to compare the types of records."""
    parts = [part for part in parts if len(part)]
    profiles, first = np.zeros(sum(map(len, parts)), PROFILE), 0
    for part in parts:
        profiles[first : first + len(part)] = part
        first += len(part)
    return profiles


def midpoints(profiles: Profiles) -> NDArray[np.datetime64]:
    return profiles["start"] + (profiles["stop"] - profiles["start"]) // 2


def each_once(profiles: Profiles) -> Profiles:
    """Of profiles with the same digest, the first."""
    return profiles[np.sort(np.unique(profiles["digest"], return_index=True)[1])]


def in_order(profiles: Profiles) -> Profiles:
    return profiles[np.lexsort((profiles["digest"], profiles["start"], midpoints(profiles)))]


def by_day(profiles: Profiles) -> Iterator[tuple[str, Profiles]]:
    """Each day of the recorder's clock with its profiles, which keep their order."""
    days = midpoints(profiles).astype("M8[D]")
    order = np.argsort(days, kind="stable")
    names, firsts = np.unique(days[order], return_index=True)
    return ((str(day), profiles[rows]) for day, rows in zip(names, np.split(order, firsts)[1:], strict=True))


def record_of(blocks: Blocks, profiles: Profiles) -> dict[str, Any]:
    return day_record(blocks, midpoints(profiles), profiles["digest"], profiles["measurement"])


def along_time(raw: xr.Dataset) -> Arrays:
    return {str(name): variable.values for name, variable in raw.variables.items() if "time" in variable.dims}


def digests(arrays: Mapping[str, NDArray[Any]]) -> NDArray[np.int64]:
    """A hash of all that was recorded of each profile. Archives hold these, so its definition must not change."""
    columns = [np.ascontiguousarray(arrays[name]) for name in sorted(arrays) if name not in UNHASHED]
    rows = [column.reshape(len(column), -1).view(np.uint8) for column in columns]
    found = np.empty(len(rows[0]), np.int64)
    for index in range(len(found)):
        running = hashlib.sha256()
        for row in rows:
            running.update(row[index])
        found[index] = int.from_bytes(running.digest()[:8], "little", signed=True)
    return found
