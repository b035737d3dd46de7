"""The raw half of `verify`: `check_raw` finds damage, and `mend_raw` repairs it."""

import secrets
from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from ..archive.arrays import METADATA, group_content, members, write_arrays
from ..archive.arrivals import Arrivals
from ..archive.checksums import DamageError
from ..archive.lock import Claim, unfinished
from ..archive.migration import migrate
from ..archive.raw import DAY_S, QUARTER_S, RawStore, day_number
from ..pipeline.contents import ArchiveContents
from ..pipeline.outcome import Outcome
from ..pipeline.workers import Workers
from ..readers.search import Paths
from ..variables.flags import Measurement
from .blocks import MANIFEST, inspect_block, object_key, rewrite_derived
from .check import RawDamage, best_metadata, check_raw, readable_ledger
from .days import StoredDay
from .listing import list_files
from .profiles import Profiles, joined, midpoints, record_of
from .recover import recover
from .run import IngestRun

__all__ = ["RawDamage", "check_raw", "mend_raw"]

SET_ASIDE = ".set-aside"


def mend_raw(claim: Claim, pool: Workers, damage: RawDamage, originals: Paths = (), dark: Paths = ()) -> RawDamage:
    """Repair what `check_raw` found under this claim, and return what is still damaged.

    The `originals` are ingested. Without them, the next `ingest` that is given those files mends the rest.
    """
    if not damage.messages:
        return damage
    doubted = set(damage.days)
    with unfinished(RawStore(claim.root).folder, lambda: None):
        _restore_metadata(RawStore(claim.root))
        store = _migrated(claim, pool)
        arrivals = Arrivals(store.folder)
        arrivals.forget_undated()
        doubted |= {(day, key) for key in damage.setups for day in store.days_of(key)}
        arrivals.forget({day_number(day) for day, _ in doubted})

        for day in sorted(store.removals.days):
            if len(store.removals.damaged_copies(day)) > 1:
                pool.display.say(f"It is lost which profiles of {day} were removed: their files can be ingested again.")
                store.removals.give_up(day)
        for stored in damage.days.values():
            claim.check()
            _restore_derived(store, stored)
        store.ledger.give_up_damaged()
        changed = recover(store, claim, pool, doubted)
        _drop_misfiled_records(store, doubted)
        store.ledger.rewrite()
        store.describe(store.readable_setups())
        arrivals.forget({day_number(day) for day in changed})
        if originals or dark:
            contents = ArchiveContents(claim.root.url)
            run = IngestRun(contents, claim, pool, Outcome())
            run.files(list_files(contents, originals, dark).unseen)
            recover(store := contents.raw, claim, pool)
        _set_aside(store, pool)
    store = RawStore(claim.root)
    again = {(day, key) for day, records in store.ledger.days.items() for key in records if key in damage.setups}
    again |= {(day, key) for day in changed for key in store.ledger.days.get(day, ())}
    return check_raw(claim.root, pool, doubted | again)


def _restore_metadata(store: RawStore) -> None:
    for key, group in best_metadata(store).items():
        write_arrays(store.folder / key, members(group))
        store.folder.update(f"{key}/{METADATA}", group_content(group), durable=True)


def _migrated(claim: Claim, pool: Workers) -> RawStore:
    """The store in the present format, with what can be read of its ledger and metadata."""
    store = RawStore(claim.root)
    if store.is_outdated:
        with suppress(DamageError):  # of a product store, which comes after this one
            migrate(claim, pool.display.say)
        store = RawStore(claim.root)
    store.ledger = readable_ledger(store.folder)
    return store


def _restore_derived(store: RawStore, stored: StoredDay) -> None:
    """Make times, digests, kinds of measurement and manifests again, if the ledger confirms the result."""
    if not stored.whole.keys() | stored.damaged.keys() >= set(stored.named):
        return
    for parts in _readings(stored):
        blocks = [[number, len(part)] for number, part in zip(stored.named, parts, strict=True)]
        if record_of(blocks, joined(parts)) == stored.record:
            for number, part in zip(stored.named, parts, strict=True):
                block = stored.damaged.get(number)
                if block is None:
                    is_due = not np.array_equal(part["measurement"], stored.whole[number]["measurement"])
                else:
                    is_due = block.hashes is not None and np.array_equal(block.hashes, part["digest"])
                if is_due:
                    rewrite_derived(store.setup(stored.key), number, part)
            return


def _readings(stored: StoredDay) -> Iterator[list[Profiles]]:
    """What the named blocks may hold: with their stated or their present digests, and dark as stated or by quarters."""
    for rehashed, by_quarters in product((False, True), repeat=2):
        parts = []
        for number in stored.named:
            block = stored.damaged.get(number)
            profiles = stored.whole[number] if block is None else block.profiles
            if profiles is None:
                return
            part = profiles.copy()
            if rehashed and block is not None and block.hashes is not None:
                part["digest"] = block.hashes
            if by_quarters:
                quarters = midpoints(part).astype("M8[s]").astype(np.int64) % DAY_S // QUARTER_S
                is_dark = np.isin(quarters, stored.record["dark_quarters"])
                part["measurement"] = np.where(is_dark, Measurement.DARK, Measurement.SKY)
            parts.append(part)
        yield parts


def _set_aside(store: RawStore, pool: Workers) -> None:
    """Move the blocks that the ledger still does not name: they can be neither entered nor proved redundant."""
    for key in store.readable_setups():
        setup, place = store.setup(key), f"{SET_ASIDE}/{key}-{secrets.token_hex(4)}"
        for number in sorted(store.blocks_on_disk(key) - store.used_blocks(key)):
            block, _ = inspect_block(setup, number)
            record = store.ledger.get(block.day or "", key)
            if block.day and not block.faults and not StoredDay.indexed(setup, block.day, key, record).is_intact:
                continue  # it may yet help to mend its day
            for name in (object_key(setup, number, name) for name in (MANIFEST, *setup.specs)):
                if (content := setup.folder.read(name)) is not None:
                    store.folder.write(f"{place}/{name}", content, durable=True)
            setup.delete_blocks([number])
            pool.display.say(
                f"Block {number} of {key} is damaged, or contradicts the ledger. It was moved to "
                f"{store.folder.url}/{place}. Ingest the original files again; then that folder can be deleted."
            )


def _drop_misfiled_records(store: RawStore, doubted: set[tuple[str, str]]) -> None:
    """A ledger without checksums may have a record under a wrong day or key. Its profiles now have the right one."""
    days = store.ledger.days
    sound = {record["quarters"] for day in days for key, record in days[day].items() if (day, key) not in doubted}
    for day, key in doubted:
        record = store.ledger.get(day, key)
        if record and record["quarters"] in sound and store.blocks_on_disk(key).isdisjoint(dict(record["blocks"])):
            store.ledger.put(day, key, None)
