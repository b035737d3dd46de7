"""Rebuilds what a store of products can give back by itself, and makes the other damaged days due."""

from .arrays import METADATA, group_content, write_root
from .check_products import ProductDamage, best_metadata, intact_checksum
from .days import manifest_key, write_manifest
from .folder import Folder, digest
from .ledger import LEDGER, Ledger
from .lock import UNFINISHED, Claim, note_change
from .products import ProductStore
from .raw import day_name, day_number
from .stored_group import StoredGroup

# For each group, or under None for all of them, the days that must be made again.
DueDays = dict[str | None, set[int]]


def restore_metadata(root: Folder, variant: str | None, damage: ProductDamage) -> None:
    """Make the store open again. A group that has lost its metadata is hidden, and its chunks are left as they are."""
    store = ProductStore(root, variant)
    best = best_metadata(store)
    groups = {name: group for name, group in best.items() if group and name not in damage.lost_groups}
    for name, group in groups.items():
        store.folder.update(f"{name}/{METADATA}", group_content(group), durable=True)
    write_root(store.folder, groups, durable=True)
    store.folder.delete(f"{name}/{METADATA}" for name in best.keys() - groups.keys())


def repair_products(claim: Claim, variant: str | None, damage: ProductDamage, *, sparing: bool) -> DueDays:
    """Returns the days that `process` must now make. They keep their intact chunks until it does.

    One day is enough to write a lost shared record again, unless the settings have changed. So a `sparing` repair makes
    only one due for each.
    """
    store = ProductStore(claim.root, variant)
    ledger = store.ledger = Ledger(store.folder)
    due: dict[str, set[int]] = {}
    # Until `process` has made the days and derived the groups' attributes again, this is an unfinished run.
    store.folder.write(UNFINISHED, b"", durable=True)
    store.folder.sweep()
    for name in sorted(damage.misdescribed & store.groups.keys()):
        store.rewrite_metadata(name)
    for name in damage.days.keys() & store.groups.keys():
        group = store.stored(name)
        for day in damage.days[name]:
            if not 0 <= day - group.layout.first_day < group.layout.days:
                _delete_day(group, day)
            elif _restore_manifest(group, day, ledger.get(day_name(day), name).get("manifest")):
                continue
            due.setdefault(name, set()).add(day)
    store.folder.delete(f"{LEDGER}/shared/{key}.json" for key in damage.shared)
    for users in damage.shared.values():
        for day, name in users[:1] if sparing else users:
            due.setdefault(name, set()).add(day)
    for name, days in due.items():
        for day in days:
            old = ledger.get(day_name(day), name)
            ledger.put(
                day_name(day), name, {"schema": None} | {key: old[key] for key in ("schema", "inputs") if key in old}
            )
    for name in damage.lost_groups:
        due[name] = {day_number(date) for date, records in ledger.days.items() if name in records}
        for day in due[name]:
            ledger.put(day_name(day), name, None)
    claim.check()
    ledger.give_up_damaged()
    ledger.rewrite()
    store.publish()
    note_change(store.folder)
    if not (due or damage.attrs_in_doubt):
        store.folder.delete([UNFINISHED])
    return dict([(None, damage.unfinished), *due.items()])


def _restore_manifest(group: StoredGroup, day: int, recorded: str | None) -> bool:
    """If the chunks are those whose manifest the ledger names, only the manifest was damaged."""
    keys = {name: f"{name}/{group.spec(name).key(day - group.layout.first_day)}" for name in group.variables}
    checksums = zip(keys, map(intact_checksum, group.folder.read_all(list(keys.values()))), strict=True)
    chunks = {name: checksum for name, checksum in checksums if checksum is not None}
    if digest(chunks) != recorded:
        return False
    write_manifest(group.folder, day, chunks, durable=True)
    return True


def _delete_day(group: StoredGroup, day: int) -> None:
    chunks = [f"{name}/{group.spec(name).key(day - group.layout.first_day)}" for name in group.variables]
    group.folder.delete([*chunks, manifest_key(day)])
