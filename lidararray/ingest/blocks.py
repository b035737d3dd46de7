"""What a stored block holds, and which of its objects are damaged."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..archive.checksums import DamageError
from ..archive.migration import LOST
from ..archive.setups import RAW_CURE, Arrays, Manifest, Setup, manifest_key
from ..pipeline.workers import Workers
from ..variables.flags import Measurement
from .profiles import UNHASHED, Profiles, by_day, digests, table

MANIFEST = "manifest"
# In `file_name`, until the original files give the names again.
LOST_NAME = "(lost)"
# What can be made again from a block's other variables and the ledger, or is only a label.
DERIVED = frozenset({*UNHASHED, "time", MANIFEST})
# The bytes of profiles that one task inspects. Tuned: by judgement, for about a second of work.
BYTES_A_TASK = 256 << 20


class BlockState(NamedTuple):
    """`faults` are the variables that are lost or damaged. `profiles` is None if the block no longer says them.

    `hashes` are the digests of the values as they are now, if all of those can be read.
    """

    number: int
    profiles: Profiles | None
    hashes: np.ndarray | None
    faults: frozenset[str] = frozenset()
    # It lacks its manifest and more, as a write or a deletion leaves it when it is cut off.
    is_fragment: bool = False
    lacks_names: bool = False

    @property
    def day(self) -> str | None:
        days = [] if self.profiles is None else [day for day, _ in by_day(self.profiles)]
        return days[0] if len(days) == 1 else None

    @property
    def has_its_values(self) -> bool:
        """Whether all that the recorder wrote is there, and agrees with the digests."""
        if self.profiles is None or self.hashes is None:
            return False
        return np.array_equal(self.hashes, self.profiles["digest"])


def object_key(setup: Setup, number: int, name: str) -> str:
    return manifest_key(number) if name == MANIFEST else f"{name}/{setup.specs[name].key(number)}"


def inspect_block(setup: Setup, number: int) -> tuple[BlockState, Arrays]:
    """Read all of a block. The arrays are those that could be read, without the unused rows."""
    keys = [object_key(setup, number, name) for name in setup.specs]
    contents = dict(zip(setup.specs, setup.folder.read_all(keys), strict=True))
    try:
        (manifest,), faults = setup.manifests([[number, 0]]), set()
    except DamageError:
        manifest, faults = {}, {MANIFEST}
    arrays = _decoded(setup, contents, manifest)
    if manifest and not {"digest", "raw_signal"} & arrays.keys():
        # In a copy that was taken during an ingest, the manifest may be that of an earlier block with this number.
        unbound = _decoded(setup, contents, {})
        if len(unbound) == len(contents):
            arrays, faults = unbound, {MANIFEST}
    faults |= contents.keys() - arrays.keys()
    if MANIFEST in faults:
        is_fragment = None in contents.values()
    else:  # format version 1 had no manifests, so there only a block without signals is known to be one
        is_fragment = contents["raw_signal"] is None and manifest.get("raw_signal", LOST) == LOST
    if "time_bounds" not in arrays or not (count := int((~np.isnat(arrays["time_bounds"][:, 0])).sum())):
        return BlockState(number, None, None, frozenset({*faults, "time_bounds"}), is_fragment), arrays

    arrays = {name: values[:count] for name, values in arrays.items()}
    start, stop = arrays["time_bounds"].T
    time = start + (stop - start) // 2
    if not np.array_equal(arrays.setdefault("time", time), time):
        arrays["time"] = time
        faults.add("time")
    hashes = digests(arrays) if faults <= DERIVED else None
    stated = arrays.get("digest", hashes)
    if stated is None:
        return BlockState(number, None, None, frozenset(faults), is_fragment), arrays
    if hashes is not None and not np.array_equal(hashes, stated):
        faults.add("digest")
    if not np.isin(arrays.get("measurement", 0), list(Measurement)).all():
        del arrays["measurement"]
        faults.add("measurement")
    profiles = table(arrays["time_bounds"], stated, arrays.get("measurement", Measurement.SKY), block=number)
    lacks_names = LOST_NAME in arrays.get("file_name", ())
    return BlockState(number, profiles, hashes, frozenset(faults), is_fragment, lacks_names), arrays


def read_block(setup: Setup, number: int) -> Arrays:
    """The values of a block that is whole."""
    block, arrays = inspect_block(setup, number)
    if block.faults:
        raise DamageError.of(setup.folder, object_key(setup, number, min(block.faults)), RAW_CURE)
    return arrays


def rewrite_derived(setup: Setup, number: int, profiles: Profiles) -> None:
    """Write again what is not a recorded value, for a block that is known to hold these profiles."""
    _, arrays = inspect_block(setup, number)
    arrays.setdefault("file_name", np.full(len(profiles), LOST_NAME, object))
    arrays |= {name: profiles[name] for name in ("digest", "measurement")}
    checksums = {}
    for name, spec in setup.specs.items():
        key = object_key(setup, number, name)
        if name in DERIVED:
            setup.folder.update(key, spec.encode(arrays[name]), durable=True)
        checksums[name] = spec.checksum(setup.folder.read(key) or b"")
    setup.write_manifest(number, checksums)


def inspect_blocks(pool: Workers, setup: Setup, groups: Iterable[Iterable[int]]) -> Iterator[list[BlockState]]:
    """The blocks of each group, in any order of the groups. A store that does not answer raises its error."""

    def tasks() -> Iterator[tuple[Setup, list[list[int]]]]:
        batch: list[list[int]] = []
        for group in groups:
            batch.append(list(group))
            if sum(map(len, batch)) * setup.rows * setup.profile_bytes >= BYTES_A_TASK:
                yield setup, batch
                batch = []
        if batch:
            yield setup, batch

    for _, found in pool.map(_inspect, tasks()):
        if isinstance(found, Exception):
            raise found
        yield from found


def _inspect(task: tuple[Setup, list[list[int]]]) -> list[list[BlockState]]:
    setup, groups = task
    return [[inspect_block(setup, number)[0] for number in group] for group in groups]


def _decoded(setup: Setup, contents: Mapping[str, bytes | None], manifest: Manifest) -> Arrays:
    arrays = {}
    for name, content in contents.items():
        with suppress(RuntimeError, ValueError):
            arrays[name] = setup.specs[name].decode(content or b"", manifest.get(name))
    return arrays
