"""Finds what is lost or damaged in a store of products. Every chunk is read, and nothing is written."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .arrays import METADATA, ArraySpec, find_groups, group_metadata, is_checked, members
from .checksums import DamageError, parse_checked, without_crc
from .days import chunk_numbers, manifest_days, manifest_key, never_left_out, read_manifests
from .folder import Folder, digest, to_json
from .layout import LAYOUT_KEY, Layout
from .ledger import INDEX, LEDGER, Ledger
from .lock import was_interrupted
from .products import ProductStore
from .raw import day_name, day_number
from .stored_group import StoredGroup

# Tuned: by judgement, for about a tenth of a second of work.
DAYS_A_TASK = 64
# Gives each task with its result or its exception, in any order, as `Workers.map` does.
TaskMap = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[tuple[Any, Any]]]


@dataclass
class ProductDamage:
    """Each of the `messages` names one finding. The rest tells `repair_products` what to do."""

    messages: list[str] = field(default_factory=list)
    # The days of each group that must be made again.
    days: dict[str, set[int]] = field(default_factory=dict)
    # The groups whose axes or metadata must be written again, and those of which only the ledger or the root knows.
    misdescribed: set[str] = field(default_factory=set)
    lost_groups: set[str] = field(default_factory=set)
    # For each shared record that is lost, the days and groups that name it.
    shared: dict[str, list[tuple[int, str]]] = field(default_factory=dict)
    # The days that are unfinished or unrecorded, and whether a group's attributes may be those of an earlier run.
    unfinished: set[int] = field(default_factory=set)
    attrs_in_doubt: bool = False

    @property
    def groups(self) -> set[str]:
        return {*self.days, *self.misdescribed, *self.lost_groups}

    def lost(self, folder: Folder, key: str, consequence: str = "") -> None:
        self.messages.append(f"{folder.url}/{key} is missing or damaged.{consequence}")


class DayExpectation(NamedTuple):
    """What the ledger says of a day: its manifest's digest, or in format version 1 the chunks that it must have."""

    day: int
    is_recorded: bool
    manifest: str | None
    chunks: list[str]


def check_products(
    root: Folder, variant: str | None, map_tasks: TaskMap, only: Collection[str] | None = None
) -> ProductDamage:
    """With `only`, the chunks of other groups are not read."""
    damage, store = ProductDamage(), ProductStore(root, variant)
    store.ledger = Ledger(store.folder)
    _check_metadata(store, damage)
    _check_ledger(store, damage)
    tasks = []
    store.listed_groups = {}  # a group that disagrees with the root has been named, and is checked all the same
    for name in sorted(store.groups):
        group = store.stored(name)
        _check_description(group, name, damage)
        if only is None or name in only:
            days = _expectations(store, name, group)
            tasks += [(name, group, days[first : first + DAYS_A_TASK]) for first in range(0, len(days), DAYS_A_TASK)]
    findings = []
    for (name, *_), found in map_tasks(_check_days, tasks):
        if isinstance(found, Exception):
            raise found
        findings += [(name, day, message) for day, message in found]
    for name, day, message in sorted(findings):
        damage.days.setdefault(name, set()).add(day)
        if message:
            damage.messages.append(message)
        else:  # what stands in the ledger alone, such as estimates, is lost with it
            damage.unfinished.add(day)
    unexplained = {day for _, day, message in findings if not message and day_name(day)[:7] not in store.ledger.damaged}
    if unexplained:
        span = " to ".join(dict.fromkeys(day_name(day) for day in (min(unexplained), max(unexplained))))
        damage.messages.append(f"{store.folder.url}/{LEDGER} has lost the records of stored days, {span}.")
    return damage


def root_copies(store: Folder) -> dict[str, dict[str, Any]]:
    """Each group's metadata, as the root repeats it."""
    copies = {}
    with suppress(LookupError, TypeError, AttributeError):
        flat = members(parse_checked(store.read(METADATA), optional=True) or {})
        for name in [name for name in flat if "/" not in name]:
            arrays = {key.partition("/")[2]: array for key, array in flat.items() if key.startswith(f"{name}/")}
            copies[name] = group_metadata(flat[name]["attributes"], arrays)
    return copies


def best_metadata(store: ProductStore) -> dict[str, dict[str, Any] | None]:
    """Each group's own metadata, or else the root's copy of it. None if neither can be used."""
    copies, best = root_copies(store.folder), {}
    for name, own in find_groups(store.folder, store.listed_groups).items():
        best[name] = next((group for group in (own, copies.get(name)) if group and _is_well_formed(group)), None)
    return best


def _is_well_formed(group: Mapping[str, Any]) -> bool:
    """In format version 1, only the form of the metadata can show its damage."""
    try:
        layout, specs = Layout(**group["attributes"][LAYOUT_KEY]), map(ArraySpec.from_metadata, members(group).values())
        lengths = {spec.shape[0] for spec in specs if spec.dims[0] == "time" and spec.numpy_type is not None}
        return is_checked(group) or lengths == {layout.days * layout.slots}
    except (LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError, StopIteration):
        return False


def _check_metadata(store: ProductStore, damage: ProductDamage) -> None:
    """Leaves in `store.groups` the groups whose days can be checked."""
    folder, best = store.folder, best_metadata(store)
    own, copies = find_groups(folder, store.listed_groups), root_copies(folder)
    store.groups = {name: group for name, group in best.items() if group}
    if store.version is None and (best or METADATA in folder.names()):
        damage.lost(folder, METADATA)
    for name, group in best.items():
        if group is None or group != own[name]:
            damage.lost(folder, f"{name}/{METADATA}")
        elif name in copies and store.version == 1 and is_checked(group) and not is_checked(copies[name]):
            damage.messages.append(f"{folder.url}/{METADATA} does not list the checksums of {name} yet.")
        elif store.version is not None and group != copies.get(name):
            damage.messages.append(f"{folder.url}/{METADATA} and {name}/{METADATA} describe {name} differently.")
            damage.attrs_in_doubt = True
        else:
            continue
        (damage.misdescribed if group else damage.lost_groups).add(name)
    for name in list(store.groups):
        try:
            store.layout(name)
        except DamageError:
            damage.lost(folder, f"{name}/source/c.0")
            damage.lost_groups.add(name)
            del store.groups[name]
    written = {name for records in store.ledger.days.values() for name, one in records.items() if "manifest" in one}
    for name in sorted({*written, *store.listed_groups} - best.keys()):
        damage.messages.append(f"{folder.url}/{name} is missing, with all its days.")
        damage.lost_groups.add(name)


def _check_ledger(store: ProductStore, damage: ProductDamage) -> None:
    folder, ledger = store.folder, store.ledger
    if ledger.days and not ledger.has_index and not store.is_outdated:
        damage.lost(folder, f"{LEDGER}/{INDEX}")
    for month in sorted(ledger.damaged):
        damage.lost(folder, f"{LEDGER}/{month}.json")
    interrupted = was_interrupted(folder)
    if interrupted:
        damage.messages.append(f"{folder.url}: a run was interrupted, and has left days unfinished.")
        damage.attrs_in_doubt = True
    for date, records in sorted(ledger.days.items()):
        for name, record in records.items():
            if "fingerprint" not in record:
                damage.unfinished.update([day_number(date)] if interrupted else [])
            for key in [record.get("schema"), *record.get("settings", ()), *record.get("station_file", ())]:
                if key and ledger.shared(key) is None:
                    damage.shared.setdefault(key, []).append((day_number(date), name))
    for name in folder.names(f"{LEDGER}/shared"):
        if name.endswith(".json") and ledger.shared(name.removesuffix(".json")) is None:
            damage.shared.setdefault(name.removesuffix(".json"), [])
    for key in sorted(damage.shared):
        damage.lost(folder, f"{LEDGER}/shared/{key}.json")


def _check_description(group: StoredGroup, name: str, damage: ProductDamage) -> None:
    """The axes, and the arrays' own metadata. Only other Zarr readers use them, and they follow from the group's."""
    layout, checked = group.layout, group.spec("time").checked
    axes = layout.time_chunks(rounded=checked) | layout.axis_chunks(group.arrays)
    for key, content in zip(axes, group.folder.read_all(list(axes)), strict=True):
        spec = group.spec(key.partition("/")[0])
        # Another release of Blosc may pack the same values into other bytes.
        with suppress(RuntimeError, ValueError):
            if content == axes[key] or (spec.decode(content or b"") == spec.decode(axes[key])).all():
                continue
        damage.lost(group.folder, key)
        damage.misdescribed.add(name)
    keys = [f"{array}/{METADATA}" for array in group.arrays]
    for key, array, content in zip(keys, group.arrays.values(), group.folder.read_all(keys), strict=True):
        if content != to_json(layout.own_metadata(array) if checked else array):
            damage.lost(group.folder, key)
            damage.misdescribed.add(name)


def _expectations(store: ProductStore, name: str, group: StoredGroup) -> list[DayExpectation]:
    """For each day of which the ledger, a manifest or a chunk tells."""
    ledger, specs = store.ledger, {variable: group.spec(variable) for variable in group.variables}
    days = {group.layout.first_day + number for number in chunk_numbers(group.folder, group.variables)}
    days.update(manifest_days(group.folder))
    days.update(day_number(date) for date, records in ledger.days.items() if "settings" in records.get(name, ()))
    expectations = []
    for day in sorted(days):
        record = ledger.get(day_name(day), name)
        finished = "fingerprint" in record
        chunks = (
            never_left_out(specs, ledger.shared(record["schema"])) if finished and not specs["status"].checked else []
        )
        expectations.append(DayExpectation(day, bool(record), record.get("manifest"), chunks))
    return expectations


def _check_days(task: tuple[str, StoredGroup, list[DayExpectation]]) -> list[tuple[int, str]]:
    """The findings, each with its day. An empty one says that the ledger does not know a stored day."""
    _, group, expectations = task
    specs = {name: group.spec(name) for name in group.variables}
    return [(expected.day, message) for expected in expectations for message in _check_day(group, specs, expected)]


def _check_day(group: StoredGroup, specs: Mapping[str, ArraySpec], expected: DayExpectation) -> Iterator[str]:
    folder, day = group.folder, expected.day

    def lost(key: str) -> str:
        return f"{folder.url}/{key} is missing or damaged. It belongs to {day_name(day)}."

    if not 0 <= day - group.layout.first_day < group.layout.days:
        yield f"{folder.url} has a part of {day_name(day)}, which is not on its time axis."
        return
    keys = {name: f"{name}/{spec.key(day - group.layout.first_day)}" for name, spec in specs.items()}
    contents = dict(zip(keys, folder.read_all(list(keys.values())), strict=True))
    if not specs["status"].checked:
        present = [name for name in keys if contents[name] is not None or name in expected.chunks]
        yield from (lost(keys[name]) for name in present if not _decodes(specs[name], contents[name]))
        return
    try:
        (manifest,) = read_manifests(folder, [day])
    except DamageError:
        manifest = None
    if manifest is None or expected.manifest not in (None, digest(manifest)):
        yield lost(manifest_key(day))
    elif manifest:
        yield from (lost(keys[name]) for name in keys if intact_checksum(contents[name]) != manifest.get(name))
        if expected.manifest and (undeclared := sorted(manifest.keys() - keys.keys())):
            yield f"{folder.url}/{METADATA} does not list {undeclared[0]}, which {day_name(day)} has."
        # A day that has lost its raw data keeps only a status, and no record.
        if not expected.is_recorded and len(manifest) > 1:
            yield ""


def intact_checksum(content: bytes | None) -> str | None:
    """None if there is no chunk, and empty if the chunk disagrees with its own checksum."""
    try:
        return None if content is None else content[len(without_crc(content)) :].hex()
    except ValueError:
        return ""


def _decodes(spec: ArraySpec, content: bytes | None) -> bool:
    try:
        spec.decode(content or b"")
    except (RuntimeError, ValueError):
        return False
    return True
