"""One day of one group: a chunk of each variable, and a manifest that names the checksum of each.

The manifest tells a lost chunk from an empty one, which is not stored, and the right chunk from that of another day or
run. It is named by its date, so it stays in place when the chunks are renumbered.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..variables.flags import Status
from .arrays import METADATA, ArraySpec
from .checksums import DamageError, checked_json, parse_checked
from .folder import Folder, digest
from .layout import TIME_AXES, Day, Layout
from .raw import day_name, day_number

# In an array's folder, since Zarr readers do not look into those.
MANIFESTS = "time/manifests"
# The encoded chunks that wait to be written together. Only a fine grid has more. Tuned: by judgement.
BYTES_AT_ONCE = 32 << 20

# The checksum of each stored chunk. It is empty while the day is being written, and None for a day never written.
DayManifest = Mapping[str, str] | None


def manifest_key(day: int) -> str:
    return f"{MANIFESTS}/{day_name(day)}.json"


def manifest_days(group: Folder) -> list[int]:
    days = []
    for name in group.names(MANIFESTS):
        try:
            days.append(day_number(name.removesuffix(".json")))
        except ValueError:  # what a killed writer left half written
            continue
    return days


def write_manifest(group: Folder, day: int, chunks: Mapping[str, str], *, durable: bool = False) -> str:
    """Returns the digest by which the ledger names it."""
    group.write(manifest_key(day), checked_json({"day": day_name(day), "chunks": chunks}), durable=durable)
    return digest(chunks)


def read_manifests(group: Folder, days: Sequence[int]) -> list[DayManifest]:
    manifests: list[DayManifest] = []
    for day, content in zip(days, group.read_all([manifest_key(day) for day in days]), strict=True):
        manifest = parse_checked(content) or {}
        if content is not None and manifest.get("day") != day_name(day):
            raise DamageError.of(group, manifest_key(day))
        manifests.append(manifest.get("chunks"))
    return manifests


def write_day(group: Folder, layout: Layout, day: int, values: Day) -> str:
    """Replace one day, and give its manifest's digest. Its `status` says "incomplete" until all else is written."""
    index = day - layout.first_day
    status = layout.spec("status", ("time",))
    status_key = f"status/{status.key(index)}"
    objects: dict[str, bytes] = {}
    checksums, finished = {}, None

    @cache
    def begin() -> None:
        """As late as the memory allows, so that a day that cannot be encoded keeps its old values."""
        write_manifest(group, day, {})
        group.write(status_key, status.encode(np.full(layout.slots, Status.INCOMPLETE)))

    for name in values:
        dims, array = values[name]
        spec = layout.spec(name, dims)
        if not (array.dtype.kind == "f" and np.isnan(array).all()):
            content = spec.encode(array if name == "status" else layout.placed(name, dims, array))
            checksums[name] = spec.checksum(content)
            if name == "status":
                finished = content
            else:
                objects[f"{name}/{spec.key(index)}"] = content
        del array
        if sum(map(len, objects.values())) > BYTES_AT_ONCE:
            begin()
            group.write_all(objects)
            objects.clear()
    begin()
    unwritten = daily_arrays(group) - checksums.keys() - {"status"}
    group.delete(f"{name}/c.{index}{'.0' * rank}" for name in sorted(unwritten) for rank in range(3))
    group.write_all(objects)
    if finished is None:
        return ""
    group.write(status_key, finished)
    return write_manifest(group, day, checksums)


def never_left_out(specs: Mapping[str, ArraySpec], schema: Mapping[str, Any] | None) -> list[str]:
    """The chunks that a day must have. Version 1 left out those of floats that were all NaN, and noted it nowhere."""
    written = schema["variables"] if schema else ["status"]
    return [name for name in written if name in specs and specs[name].numpy_type.kind != "f"]


def chunk_numbers(group: Folder, arrays: Iterable[str]) -> set[int]:
    parts = (key.split(".") for name in arrays for key in group.names(name))
    return {int(part[1]) for part in parts if part[0] == "c" and part[1:] and part[1].isdigit()}


def daily_arrays(group: Folder) -> set[str]:
    """The names of a group's arrays that have one chunk a day."""
    return {name for name in group.names() if name[0] != "."} - {METADATA, "altitude", "source", "layer", *TIME_AXES}
