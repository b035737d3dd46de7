"""Is everything stored intact? Each kind of store has one function that checks it, and one that repairs it."""

import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import groupby

from ..archive.arrays import METADATA
from ..archive.catalog import CATALOG, is_intact
from ..archive.check_products import ProductDamage, check_products, intact_checksum
from ..archive.checksums import DamageError
from ..archive.folder import Folder, Location
from ..archive.lock import FINISHED, LOCKS, Claim, LockedError, was_interrupted, writing
from ..archive.migration import migrate
from ..archive.products import ProductStore, store_name, variants
from ..archive.raw import RAW, RawStore, day_name, day_number
from ..archive.repair_products import DueDays, repair_products, restore_metadata
from ..archive.signals import SIGNALS
from ..errors import ArchiveError, InputError, LidarArrayError
from ..ingest.mend import RawDamage, check_raw, mend_raw
from ..pipeline.contents import ArchiveContents
from ..pipeline.plan import Plan
from ..pipeline.probe import Needs
from ..pipeline.process import process_on
from ..pipeline.workers import Workers
from ..readers.search import Paths, find_names
from ..station.file import parse_station
from ..station.spelling import FILE_NAME

# A repair can uncover more: the days of a group can be checked only once its metadata is back.
ROUNDS = 3


@dataclass
class Verification:
    """Each entry names an object. `failures` are lost or damaged now, and those in `repaired` were."""

    failures: list[str] = field(default_factory=list)
    repaired: list[str] = field(default_factory=list)


@dataclass
class _Damage:
    raw: RawDamage
    products: dict[str | None, ProductDamage]
    signals: list[tuple[Folder, str]]
    others: list[str]

    @property
    def messages(self) -> list[str]:
        products = [message for found in self.products.values() for message in found.messages]
        signals = [
            f"{folder.url}/{day} is damaged, so the raw data are read in its place." for folder, day in self.signals
        ]
        return [*self.raw.messages, *products, *signals, *self.others]


def verify(
    archive: Location,
    raw: Paths = (),
    *,
    repair: bool = False,
    dark: Paths = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Verification:
    """Read all that an archive stores, in every variant, and name what is lost or damaged.

    Parameters
    ----------
    archive
        A directory or an fsspec URL. Without `repair` it may be read-only.
    raw, dark
        The original files, as for `ingest`. With them, a repair also mends raw profiles.
    repair
        Rebuild metadata, ledgers, axes and the catalog, and process the damaged days of products again.
    workers, scheduler, progress
        As for `process`.

    Returns
    -------
    `failures` names what is still lost or damaged, and is empty if all is well. `repaired` names what has been mended.

    Examples
    --------
    >>> import pathlib, lidararray
    >>> done = lidararray.run("hillside", "demo/raw/2024-09-14/s2491400.*", report=False)
    >>> lidararray.verify("hillside")
    Verification(failures=[], repaired=[])
    >>> pathlib.Path("hillside/products.zarr/klett_355/quality_flag/c.0.0").unlink()
    >>> lidararray.verify("hillside").failures[0].partition("hillside/")[2]
    'products.zarr/klett_355/quality_flag/c.0.0 is missing or damaged. It belongs to 2024-09-14.'
    >>> lidararray.verify("hillside", repair=True).failures
    []
    """
    root = ArchiveContents(archive).root
    if not {FILE_NAME, RAW} & set(root.names()) and not variants(root):
        raise ArchiveError(f"{root.url} is not an archive. Make one with: lidararray run ARCHIVE RAW...")
    if (raw or dark) and not repair:
        raise InputError("The original files serve only a repair. Add --repair, or leave them out.")
    # A wrong path is refused now, and not after hours of reading.
    originals, darks = (find_names(paths) if paths else [] for paths in (raw, dark))
    with Workers(workers, scheduler, progress=progress) as pool:
        # To a worker that cannot see the archive, all of it would look lost.
        if repair:
            pool.probe(Needs.of_raw(root, [os.path.abspath(path) for path in (*originals, *darks)]))
            return _repair(root, pool, originals, darks)
        pool.probe(Needs(read=((root, (FILE_NAME, f"{RAW}/{METADATA}", *_writer_tokens(root))),)))
        found = Verification(_check_between_writers(root, pool).messages)
        if _is_outdated(root):
            pool.display.say(
                "Note: format version 1 has few checksums, so changed values may have gone unseen. "
                "The next run that writes adds them, and so does --repair."
            )
        return found


def _writer_tokens(root: Folder) -> list[str]:
    return [f"{name}/{FINISHED}" for name in (RAW, *map(store_name, variants(root)))]


def _check_between_writers(root: Folder, pool: Workers) -> _Damage:
    """A check keeps no writer waiting. But what a writer has half done looks like damage, which must be ruled out."""

    def state() -> list[bytes | None]:
        return root.read_all(_writer_tokens(root))

    before, damage = state(), None
    try:
        damage = _check(root, pool)
    except ArchiveError:
        if not root.names(LOCKS) and state() == before:
            raise
    if damage and (not damage.messages or (not root.names(LOCKS) and state() == before)):
        return damage
    with ExitStack() as stack:
        try:
            stack.enter_context(writing(root, "verify"))
        except LockedError:
            raise
        except ArchiveError:  # a copy that is read-only, and has kept a lock
            pass
        return _check(root, pool)


def _check(root: Folder, pool: Workers) -> _Damage:
    raw = check_raw(root, pool)
    products = {variant: check_products(root, variant, pool.map) for variant in variants(root)}
    return _Damage(raw, products, _check_signals(root, pool), _check_others(root))


def _check_signals(root: Folder, pool: Workers) -> list[tuple[Folder, str]]:
    """A day that is missing is no damage: its signals are stored when it is next processed."""
    stores = [root / SIGNALS / name for name in root.names(SIGNALS)]
    days = ((store, day) for store in stores for day in store.names() if not day.startswith("."))
    damaged = []
    for day, is_damaged in pool.map(_is_damaged, days):
        if isinstance(is_damaged, Exception):
            raise is_damaged
        if is_damaged:
            damaged.append(day)
    return sorted(damaged, key=lambda day: (day[0].url, day[1]))


def _is_damaged(day: tuple[Folder, str]) -> bool:
    return intact_checksum(day[0].read(day[1])) == ""


def _check_others(root: Folder) -> list[str]:
    messages = []
    try:
        text = ArchiveContents(root.url).station_text
        if text is not None:
            parse_station(text)
        elif variants(root):
            messages.append(
                f"{root.url}/{FILE_NAME} is missing. Restore it. Each group's attribute `settings` says what it held."
            )
    except LidarArrayError as error:
        messages.append(str(error))
    with suppress(DamageError):  # of a store, whose own check names it
        if not is_intact(root, checked=not _is_outdated(root)):
            messages.append(f"{root.url}/{CATALOG} is missing, damaged or out of date.")
    return messages


def _is_outdated(root: Folder) -> bool:
    stores = [RawStore(root), *(ProductStore(root, variant) for variant in variants(root))]
    with suppress(DamageError):
        return any(store.is_outdated for store in stores)
    return any(store.version == 1 for store in stores)


def _repair(root: Folder, pool: Workers, originals: Paths, dark: Paths) -> Verification:
    with writing(root, "verify --repair") as claim:
        damage = _check(root, pool)
        found = damage.messages
        # Their products may have failed on the damage. A day of the recorder's clock touches up to three UTC days.
        mended = {day_number(day) + step for day, _ in damage.raw.days for step in (-1, 0, 1)}
        _restore_metadata(root, damage)
        damage.raw = mend_raw(claim, pool, damage.raw, originals, dark)
        due = _repair_stores(claim, pool, damage, sparing=True)
    if not found:
        return Verification()
    failures = []
    for number in range(1, ROUNDS + 1):
        for variant, days in due.items():
            failures += _process(root, pool, variant, _with_failed(days, ProductStore(root, variant), mended))
        with writing(root, "verify --repair") as claim:
            before, mended = damage, set()
            products = {one: check_products(root, one, pool.map, was.groups) for one, was in before.products.items()}
            damage = _Damage(before.raw, products, [], _check_others(root))
            if failures or number == ROUNDS or not any(one.messages for one in products.values()):
                break
            _restore_metadata(root, damage)
            due = _repair_stores(claim, pool, damage, sparing=False)
    left = set(damage.messages)
    return Verification([*damage.messages, *failures], [one for one in found if one not in left])


def _restore_metadata(root: Folder, damage: _Damage) -> None:
    """First of all, since a migration and the catalog need that of every store."""
    for variant, found in damage.products.items():
        if found.messages:
            restore_metadata(root, variant, found)


def _repair_stores(claim: Claim, pool: Workers, damage: _Damage, *, sparing: bool) -> dict[str | None, DueDays]:
    """Returns the days that each variant must now make again."""
    for folder, day in damage.signals:
        folder.delete([day])
    with suppress(DamageError):  # of a set-up that nothing could mend, which is among the findings
        migrate(claim, pool.display.say)
    due = {
        variant: repair_products(claim, variant, found, sparing=sparing) if found.messages else {}
        for variant, found in damage.products.items()
    }
    with suppress(LidarArrayError):  # its cause is among the findings too
        ArchiveContents(claim.root.url).write_catalog()
    return due


def _with_failed(due: DueDays, store: ProductStore, days: set[int]) -> DueDays:
    """The due days, and those of `days` on which a group has failed. A finished day keeps its values."""
    due = dict(due)
    for day in days:
        for name, record in store.ledger.days.get(day_name(day), {}).items():
            if "fingerprint" not in record:
                due[name] = {*due.get(name, ()), day}
    return due


def _process(root: Folder, pool: Workers, variant: str | None, due: DueDays) -> list[str]:
    """Make these days again, and no others that happen to be due. Returns the failures."""
    store = root / store_name(variant)
    if not any(due.values()) and not was_interrupted(store):
        return []
    failures, needed = [], was_interrupted(store)
    try:
        plan = Plan(ArchiveContents(root.url, variant).with_raw())
        for name in sorted(filter(None, due.keys() - plan.stages.keys())):
            if name in plan.contents.products.groups:
                failures.append(
                    f"{store.url}/{name} cannot be made again, since {FILE_NAME} no longer asks for it. "
                    "Put its table back, or delete that folder."
                )
        outcomes = []
        if needed and (stored := plan.layouts.keys() & plan.contents.products.groups.keys()):
            outcomes.append(process_on(pool, root.url, products=sorted(stored), variant=variant, no_days=True))
        for span, names in _spans(plan, due).items():
            products, (start, end) = None if None in names else sorted(filter(None, names)), map(day_name, span)
            outcomes.append(process_on(pool, root.url, start=start, end=end, products=products, variant=variant))
        # A sounding that cannot be used is no damage.
        failures += [one for outcome in outcomes for one in outcome.failures if one not in plan.problems()]
    except LidarArrayError as error:
        if needed:
            failures.append(f"{store.url} could not be processed: {error}")
    return failures


def _spans(plan: Plan, due: DueDays) -> dict[tuple[int, ...], set[str | None]]:
    """The first and last of each run of due days, with the groups for which it is one."""
    spans: dict[tuple[int, ...], set[str | None]] = {}
    for name, days in due.items():
        for is_due, run in groupby(plan.days, days.__contains__):
            if is_due:
                first, *others = run
                # An estimate that has no group of its own is made for the groups that look it up.
                if name is None or name in plan.stages:
                    spans.setdefault((first, max([first, *others])), set()).add(name if name in plan.layouts else None)
    return spans
