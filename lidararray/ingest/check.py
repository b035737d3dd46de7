"""Finds what is lost or damaged in `raw.zarr`. Every block is read whole, and held against the ledger's digests."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from .. import readers
from ..archive.arrays import METADATA, find_groups, group_metadata, is_checked, members, root_content
from ..archive.checksums import DamageError, parse_checked
from ..archive.folder import Folder, to_json
from ..archive.ledger import INDEX, LEDGER, Ledger
from ..archive.profiles import open_profiles
from ..archive.raw import RawStore, held_quarters
from ..archive.setups import BLOCKS_KEY, Setup
from ..pipeline.workers import Workers
from .blocks import LOST_NAME, inspect_blocks, object_key
from .days import StoredDay
from .recover import Entry


@dataclass
class RawDamage:
    """Each of the `messages` names one finding. The rest tells `mend_raw` where to look."""

    messages: list[str] = field(default_factory=list)
    days: dict[Entry, StoredDay] = field(default_factory=dict)
    # Those whose constants are lost, or that are gone altogether.
    setups: set[str] = field(default_factory=set)


def check_raw(root: Folder, pool: Workers, only: Collection[Entry] | None = None) -> RawDamage:
    """Nothing is written. With `only`, the blocks of other days are not read."""
    damage, store = RawDamage(), RawStore(root)
    folder, say = store.folder, damage.messages.append
    if not folder.names():
        return damage

    def lost(key: str, consequence: str = "") -> None:
        say(f"{folder.url}/{key} is missing or damaged{consequence}.")

    store.ledger = readable_ledger(folder)
    for month in sorted(store.ledger.damaged):
        lost(f"{LEDGER}/{month}.json")
    for day in sorted(store.removals.days):
        for key in store.removals.damaged_copies(day):
            lost(key)

    stored = find_groups(folder, store.listed_groups)
    store.groups = best_metadata(store)
    named = store.named_setups
    is_current = not store.is_outdated
    if is_current and store.ledger.days and not store.ledger.has_index:
        lost(f"{LEDGER}/{INDEX}")
    if store.version is None and (store.groups or METADATA in folder.names()):
        lost(METADATA)
    elif (
        is_current
        and stored == store.groups
        and named <= stored.keys()
        and folder.read(METADATA) != root_content(store.groups)
    ):
        say(f"{folder.url}/{METADATA} does not list the set-ups as they are.")
    for key in sorted({*store.groups, *stored, *named}):
        if key not in store.groups:
            damage.setups.add(key)
            lost(key, ", with all its profiles. The original files mend it")
            continue
        if stored.get(key) != store.groups[key]:
            lost(f"{key}/{METADATA}")
        for name in _arrays_described_otherwise(folder / key, store.groups[key]):
            lost(f"{key}/{name}/{METADATA}")
        if fault := setup_fault(folder, key, store.groups[key]):
            damage.setups.add(key)
            say(fault)
        else:
            _check_blocks(store, pool, key, damage, only)
    return damage


def readable_ledger(folder: Folder) -> Ledger:
    """The ledger without its damaged months. In format version 1, only a record's form can show the damage."""
    ledger = Ledger(folder)
    ledger.damaged |= {day[:7] for day, records in ledger.days.items() if not _is_well_formed(day, records)}
    ledger.days = {day: records for day, records in ledger.days.items() if day[:7] not in ledger.damaged}
    return ledger


def best_metadata(store: RawStore) -> dict[str, dict[str, Any]]:
    """Each set-up's metadata: its own, or else the copy in the root, or else those of its arrays."""
    folder, best = store.folder, {}
    stored = find_groups(folder, store.listed_groups)
    for key in [name for name in folder.names() if "." not in name]:
        known = []
        for group in _versions_of_metadata(folder, key, stored.get(key)):
            known.append(group)
            if not setup_fault(folder, key, group):
                best[key] = group
                break
        else:
            best |= {key: known[0]} if known else {}
    return best


def setup_fault(folder: Folder, key: str, group: Mapping[str, Any]) -> str | None:
    """A set-up's key is a hash of its constants, and so their checksum in any format version."""
    try:
        if readers.setup_key(open_profiles(Setup.stored(folder / key, group), [], load_small=True)) == key:
            return None
    except DamageError as error:
        return (
            str(error).partition(" is missing")[0] + " is missing or damaged. Any original file of its set-up mends it."
        )
    except (LookupError, TypeError, ValueError, AttributeError, StopIteration):  # metadata without a checksum
        pass
    return f"{folder.url}/{key} has damaged channels or bin widths. Any original file of this set-up mends them."


def _versions_of_metadata(folder: Folder, key: str, own: dict[str, Any] | None) -> Iterator[dict[str, Any]]:
    if own is not None:
        yield own
    with suppress(LookupError, TypeError, AttributeError):
        flat = members(parse_checked(folder.read(METADATA), optional=True) or {})
        arrays = {name.removeprefix(f"{key}/"): array for name, array in flat.items() if name.startswith(f"{key}/")}
        is_checked(group := group_metadata(flat[key]["attributes"], arrays))
        yield group
    with suppress(LookupError, TypeError):
        found = {
            name: parse_checked(folder.read(f"{key}/{name}/{METADATA}"), optional=True) for name in folder.names(key)
        }
        arrays = {name: array for name, array in found.items() if array}
        is_checked(group := group_metadata((own or {}).get("attributes", {BLOCKS_KEY: 0}), arrays))
        yield group


def _arrays_described_otherwise(folder: Folder, group: Mapping[str, Any]) -> list[str]:
    arrays = members(group)
    contents = folder.read_all([f"{name}/{METADATA}" for name in arrays])
    return [name for name, content in zip(arrays, contents, strict=True) if content != to_json(arrays[name])]


def _is_well_formed(day: str, records: Any) -> bool:
    try:
        date.fromisoformat(day)
        return all(
            held_quarters(record)
            and isinstance(record["dark_quarters"], list)
            and all(
                type(number) is type(count) is int and min(number, count) >= 0 for number, count in record["blocks"]
            )
            for record in records.values()
        )
    except (LookupError, TypeError, ValueError, AttributeError):
        return False


def _check_blocks(store: RawStore, pool: Workers, key: str, damage: RawDamage, only: Collection[Entry] | None) -> None:
    setup, say = store.setup(key), damage.messages.append
    url, used = setup.folder.url, store.used_blocks(key)
    days = {day: blocks for day, blocks in store.days_of(key).items() if only is None or (day, key) in only}
    # The results come in any order, and in a damaged ledger two days may name the same blocks.
    owners: dict[tuple[int, ...], list[str]] = {}
    for day, blocks in days.items():
        owners.setdefault(tuple(number for number, _ in blocks), []).append(day)
    findings = []
    for found in inspect_blocks(pool, setup, owners):
        for day in owners[tuple(block.number for block in found)]:
            stored = StoredDay(day, key, store.ledger.get(day, key)).add(found)
            faults = [
                f"{url}/{object_key(setup, block.number, name)} is missing or damaged. It holds profiles of {day}."
                for block in found
                for name in sorted(block.faults)
                if len(block.faults) < len(setup.specs) or name == "raw_signal"
            ]
            if not faults and not stored.is_intact:
                faults = [f"{url}: the blocks of {day} do not hold the profiles that the ledger says."]
            if not faults and any(block.lacks_names for block in found):
                faults = [f'{url}: the file names of {day} read "{LOST_NAME}". The original files give them again.']
            if not faults and _holds_removed(store, stored):
                faults = [f"{url}: a removal of profiles of {day} was interrupted."]
            if faults:
                damage.days[day, key] = stored
                findings += [(day, fault) for fault in faults]
    damage.messages += [fault for _, fault in sorted(findings)]
    if unnamed := sorted(store.blocks_on_disk(key) - used):
        numbers = ", ".join(map(str, unnamed[:10])) + (", ..." if len(unnamed) > 10 else "")
        say(f"{url} has blocks that the ledger does not name ({numbers}): a run was interrupted, or a record is lost.")
    elif store.groups[key]["attributes"].get(BLOCKS_KEY) != len(used) and not store.ledger.damaged:
        say(f"{url}/{METADATA} counts other blocks than the ledger names.")


def _holds_removed(store: RawStore, stored: StoredDay) -> bool:
    with suppress(DamageError):
        return not set(stored.profiles["digest"].tolist()).isdisjoint(store.removals.removed(stored.day, stored.key))
    return False
