"""From format version 1 to 2: a checksum is appended to each chunk, and manifests are written.

No value is decoded and stored again, and no shard of `raw_signal` is rewritten. A chunk reads the same with and without
its checksum, and a group's metadata changes last. So the archive is whole at every moment, and the next writer
continues a migration that was killed.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import xarray as xr

from .arrays import CHECKSUM_CODEC, ArraySpec, is_checked, members, write_group, write_root
from .checksums import crc, without_crc
from .days import chunk_numbers, daily_arrays, never_left_out, write_manifest
from .folder import Folder
from .ledger import Ledger
from .lock import Claim, note_change
from .products import ProductStore, variants
from .raw import RawStore, day_name
from .setups import CONSTANTS_KEY, PROFILE, Setup, stored_specs
from .shards import ShardedSpec
from .store import Store

# In a manifest, for a chunk that was lost or damaged before the migration. `verify` then finds it.
LOST = "lost"
# The time goes into waiting for the disk or the network. Tuned: by judgement.
THREADS = 8


def migrate(claim: Claim, say: Callable[[str], None] = lambda _: None) -> None:
    """Bring every store of the archive to the present format version."""
    stores: list[Store] = [RawStore(claim.root), *(ProductStore(claim.root, name) for name in variants(claim.root))]
    for store in stores:
        if not store.is_outdated:
            continue
        say(f"Adding checksums to {store.folder.url}. This is done once, and may be interrupted.")
        note_change(store.folder)
        store.folder.sweep()
        write_root(store.folder, store.groups, durable=True)  # from here on, an earlier release refuses the store
        ledger = store.ledger if isinstance(store, ProductStore) else Ledger(store.folder)
        ledger.rewrite()
        for name in [name for name, group in store.groups.items() if not is_checked(group)]:
            if isinstance(store, ProductStore):
                _migrate_products(store, name, claim)
            else:
                store.groups[name] = _migrate_setup(store.folder / name, store.groups[name], claim)
        write_root(store.folder, store.groups, durable=True)


def _migrate_setup(folder: Folder, group: Mapping[str, Any], claim: Claim) -> dict[str, Any]:
    specs = stored_specs(group)
    constants = {name: spec for name, spec in specs.items() if PROFILE not in spec.dims}
    setup = Setup(folder, xr.Dataset(), {name: spec for name, spec in specs.items() if name not in constants})

    def migrate_block(block: int) -> None:
        claim.check()
        setup.write_manifest(block, dict.fromkeys(setup.specs, LOST) | _add_checksums(folder, setup.specs, block))

    # Also the blocks that the ledger does not name, since it may have lost them.
    _for_each(migrate_block, chunk_numbers(folder, setup.specs))
    checksums = dict.fromkeys(constants, LOST) | _add_checksums(folder, constants, 0)
    arrays = {
        name: array if specs[name].checked else array | {"codecs": [*array["codecs"], CHECKSUM_CODEC]}
        for name, array in members(group).items()
    }
    return write_group(folder, group["attributes"] | {CONSTANTS_KEY: checksums}, arrays, durable=True)


def _migrate_products(store: ProductStore, name: str, claim: Claim) -> None:
    group, ledger = store.stored(name), store.ledger
    specs = {variable: group.spec(variable) for variable in group.variables}
    for array in daily_arrays(group.folder) - specs.keys():
        group.folder.delete_tree(array)  # a killed run wrote it, and its days are due
    first = group.layout.first_day
    recorded = {
        index for index in range(group.layout.days) if "fingerprint" in ledger.get(day_name(first + index), name)
    }
    digests = {}

    def migrate_day(index: int) -> None:
        claim.check()
        day = first + index
        schema = ledger.shared(ledger.get(day_name(day), name)["schema"]) if index in recorded else None
        chunks = dict.fromkeys(never_left_out(specs, schema), LOST)
        chunks |= _add_checksums(group.folder, specs, index)
        digests[index] = write_manifest(group.folder, day, chunks, durable=True)

    _for_each(migrate_day, recorded | chunk_numbers(group.folder, specs))
    for index in recorded:
        date = day_name(first + index)
        ledger.put(date, name, ledger.get(date, name) | {"manifest": digests[index]})
    ledger.flush()
    store.rewrite_metadata(name)


def _add_checksums(folder: Folder, specs: Mapping[str, ArraySpec], number: int) -> dict[str, str]:
    """Append its checksum to the chunk of this number in each array, and give those of the chunks that exist."""
    checksums, changed = {}, {}
    keys = {name: f"{name}/{spec.key(number)}" for name, spec in specs.items()}
    for name, spec in specs.items():
        if isinstance(spec, ShardedSpec):
            index = folder.read_part(keys.pop(name), -spec.index_bytes, spec.index_bytes)
            try:
                checksums[name] = crc(without_crc(index)).hex()
            except ValueError:
                checksums[name] = LOST
    for (name, key), content in zip(keys.items(), folder.read_all(list(keys.values())), strict=True):
        if content is None:
            continue
        try:
            specs[name].decode(content)
        except (RuntimeError, ValueError):
            checksums[name] = LOST
            continue
        frame = specs[name].frame(content)
        checksums[name] = crc(frame).hex()
        if content == frame:
            changed[key] = frame + crc(frame)
    folder.write_all(changed, durable=True)
    return checksums


def _for_each(function: Callable[[int], None], numbers: set[int]) -> None:
    pool = ThreadPoolExecutor(THREADS)
    try:
        for _ in pool.map(function, sorted(numbers)):
            pass
    finally:
        pool.shutdown(cancel_futures=True)
