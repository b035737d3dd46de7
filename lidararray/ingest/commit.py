"""The client's side of a change: blocks first, then the ledger, and only then are superseded blocks deleted."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress

import xarray as xr

from ..archive.lock import Claim
from ..archive.raw import RawStore
from ..errors import ArchiveError
from ..pipeline.outcome import cause
from ..pipeline.workers import Workers
from .days import DayChange, NewBlock
from .write import BlockOrder, write_blocks

COMMIT_S = 2
# A task ends after this many blocks, profiles or bytes. Tuned: for some tenths of a second of work.
BLOCKS_A_TASK, PROFILES_A_TASK, BYTES_A_TASK = 8, 1000, 32 << 20


def apply_changes(
    store: RawStore, claim: Claim, pool: Workers, changes: Iterable[DayChange], given: xr.Dataset | None = None
) -> list[tuple[DayChange, str]]:
    """Store the changes. Returns those that failed, each with the cause; their days stay as they were."""
    ready: list[DayChange] = []
    failed: list[tuple[DayChange, str]] = []
    owners: dict[tuple[str, int], DayChange] = {}
    unwritten: Counter[str] = Counter()
    causes: dict[str, str] = {}

    def blocks() -> Iterator[NewBlock]:
        for change in changes:
            if change.changes_removals and change.added:
                claim.check()
                store.removals.announce(change.day, change.added)
            if not change.fresh and not change.is_empty:
                ready.append(change)
            unwritten[change.day] = len(change.fresh)
            owners.update({(block.key, block.number): change for block in change.fresh})
            yield from change.fresh

    orders = (BlockOrder(store.setup(batch[0].key), batch, claim, given) for batch in _batches(store, blocks()))
    committed = time.monotonic()
    for order, failures in (pool if given is None else Workers(0)).map(write_blocks, orders):
        for block in order.blocks:
            change = owners.pop((block.key, block.number))
            if failure := cause(failures) if isinstance(failures, Exception) else failures.get(block.number):
                causes.setdefault(change.day, failure)
            unwritten[change.day] -= 1
            if not unwritten[change.day] and change.day in causes:
                failed.append((change, causes[change.day]))
                _abandon(store, claim, change)
            elif not unwritten[change.day]:
                ready.append(change)
        if time.monotonic() - committed > COMMIT_S:
            _commit(store, claim, ready)
            committed = time.monotonic()
    _commit(store, claim, ready)
    return failed


def _batches(store: RawStore, blocks: Iterable[NewBlock]) -> Iterator[list[NewBlock]]:
    """Blocks of one set-up, enough for a task. Those that come out of one large file stay together, to read it once."""
    batches: dict[str, list[NewBlock]] = {}
    for block in blocks:
        batch = batches.setdefault(block.key, [])
        profiles = sum(len(one.profiles) for one in batch)
        size = profiles * store.setup(block.key).profile_bytes
        is_full = len(batch) >= BLOCKS_A_TASK or profiles >= PROFILES_A_TASK or size >= BYTES_A_TASK
        if is_full and not (block.paths and block.paths <= batch[-1].paths):
            yield batch
            batch = batches[block.key] = []
        batch.append(block)
    yield from batches.values()


def _abandon(store: RawStore, claim: Claim, change: DayChange) -> None:
    claim.check()
    for block in change.fresh:
        store.setup(block.key).delete_blocks([block.number])
    if change.changes_removals:
        with suppress(ArchiveError):  # a full disk; the next change of that day calls it off
            store.removals.call_off(change.day)


def _commit(store: RawStore, claim: Claim, changes: list[DayChange]) -> None:
    if not changes:
        return
    claim.check()
    for change in changes:
        if change.changes_removals:
            store.removals.decide(change.day, change.added, change.taken_out)
        for key, record in change.records.items():
            store.ledger.put(change.day, key, record)
    store.describe({key for change in changes for key in change.records})
    store.ledger.flush()
    for key in {key for change in changes for key in change.superseded}:
        numbers = {number for change in changes for number in change.superseded.get(key, ())}
        store.setup(key).delete_blocks(sorted(numbers - store.used_blocks(key)))
    changes.clear()
