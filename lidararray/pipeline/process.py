"""Computes and stores the products that are due, pass by pass."""

import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import Any

from ..archive.catalog import CATALOG
from ..archive.folder import Folder, Location
from ..archive.lock import Claim, unfinished, was_interrupted, writing
from ..archive.migration import migrate
from ..archive.raw import day_name
from ..archive.settled import inputs_state, note_settled
from ..errors import ArchiveError, InputError, StationError
from ..station.files import MEMORY_KEY
from ..station.spelling import variant_file
from .contents import ArchiveContents
from .day import WriteOrder, process_day
from .job import DayRecord
from .ledger_writer import LedgerWriter
from .outcome import Outcome, cause, counted
from .plan import Plan
from .probe import Needs
from .selection import Due, day_range, find_due, select
from .vanished import refuse_vanished
from .workers import Workers

COMMIT_S = 2
Ranges = dict[str, tuple[float, float]]


def process(
    archive: Location,
    *,
    start: Any = None,
    end: Any = None,
    products: str | Collection[str] | None = None,
    variant: str | None = None,
    force: bool = False,
    accept_missing: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Outcome:
    """Compute and store the products that are due: those that are missing, or whose data or settings have changed.

    A day that fails is named in the outcome, keeps its old values and stays due; the other days finish.

    Parameters
    ----------
    archive
        A directory or an fsspec URL, with a station file and ingested raw data.
    start, end
        The first and the last UTC day, both included, such as "2021-10-04". A month or a year stands for all its days.
    products
        The name of a product, or several names. By default, all products.
    variant
        Store the results in `products-VARIANT.zarr`, to compare settings. The keys in `station-VARIANT.toml`, if there
        is such a file, replace those of `station.toml`.
    force
        Also compute what is not due, and pre-process the raw data again.
    accept_missing
        Go on although soundings, model or photometer files that stored days were made with are out of reach. Those
        days are then made anew without them. By default that is an error, and nothing is changed.
    workers
        The number of processes of a local Dask cluster. With 0, the work is done in this process.
    scheduler
        The address of a Dask scheduler, in place of `workers`. With neither, the work goes to the active Client, or
        else it is done in this process.
    progress
        Show messages and progress bars on stderr.

    Returns
    -------
    An `Outcome` that counts days: `done` were computed, and `unchanged` were not due. `failures` names what failed.

    Examples
    --------
    >>> import lidararray
    >>> files = "demo/raw/2024-09-14/s2491400.*"
    >>> text = lidararray.init("hillside", files)
    >>> stored = lidararray.ingest("hillside", files)
    >>> lidararray.process("hillside", products="klett_355")
    Outcome(done=1, unchanged=0, failures=[])

    Now nothing is due:

    >>> lidararray.process("hillside", products="klett_355")
    Outcome(done=0, unchanged=1, failures=[])
    """
    with Workers(workers, scheduler, progress=progress) as pool:
        return process_on(
            pool,
            archive,
            start=start,
            end=end,
            products=products,
            variant=variant,
            force=force,
            accept_missing=accept_missing,
        )


def process_on(
    pool: Workers,
    archive: Location,
    *,
    start: Any = None,
    end: Any = None,
    products: str | Collection[str] | None = None,
    variant: str | None = None,
    force: bool = False,
    accept_missing: bool = False,
    no_days: bool = False,
) -> Outcome:
    """With `no_days`, it only removes the days that have no raw data, and derives the groups' attributes again."""
    names = [products] if isinstance(products, str) else products
    first, last = (inf, -inf) if no_days else day_range(start, end)
    state = inputs_state(Folder.at(archive))
    plan = Plan(ArchiveContents(archive, variant).require().with_raw())
    contents = plan.contents
    outdated = contents.check_formats()
    if not plan.layouts:
        raise StationError("station.toml names no products. Its comments say what the raw files leave open.")
    ranges = select(plan, names, first, last)
    days = {day for day in plan.days if first <= day <= last}
    if not days and not no_days:
        span = f"{day_name(min(plan.days))} to {day_name(max(plan.days))}"
        raise InputError(f"{contents.root.url} has no data between start and end. Its days run from {span}.")
    _check_grid(plan, ranges)
    outcome = Outcome()
    if variant is not None and contents.variant_text is None:
        pool.display.say(
            f"The variant {variant} takes the settings that station.toml has now. "
            f"To give it settings of its own, write the keys that differ into {variant_file(variant)}."
        )
    for problem in plan.problems():
        # A pattern that matches no file yet is only noted. A file that cannot be used is a failure.
        if problem.startswith(("atmosphere.files", "photometer.files")):
            pool.display.say(problem)
        else:
            pool.display.fail(outcome, problem)

    run = _ProcessRun(pool, outcome, force)
    if force or _needs_writing(plan, ranges):
        if not accept_missing:
            refuse_vanished(plan, ranges, force=force)
        pool.probe(Needs.of_station(contents.root, plan.station))
        with writing(contents.root, "process") as claim:
            if outdated:
                migrate(claim, pool.display.say)
            if outdated or not contents.is_current():
                plan = Plan(ArchiveContents(archive, variant))
            plan.contents.raw.check_ledger()
            with unfinished(plan.contents.products.folder, plan.contents.products.folder.sweep):
                run.passes(plan, select(plan, names, first, last), claim)
                plan.contents.write_catalog()
    if not run.failed and days == plan.days.keys():
        note_settled(contents.root, variant, state, ranges.keys() & plan.layouts.keys())
    if plan.contents.files.learned:
        with suppress(ArchiveError):  # only a cache, and the archive may be read-only
            contents.root.write(MEMORY_KEY, plan.contents.files.memory())
    if no_days:
        return outcome
    outcome.done, outcome.unchanged = len(run.made), len(days - run.made - run.failed)
    return pool.display.conclude(outcome, f"Processed {counted(outcome.done, 'day')}, {outcome.unchanged} not due")


def _check_grid(plan: Plan, ranges: Ranges) -> None:
    store = plan.contents.products
    for name in ranges.keys() & plan.layouts.keys():
        old, (first, last) = store.layout(name), ranges[name]
        if old and old.grid != plan.layouts[name].grid and (first > min(plan.days) or last < max(plan.days)):
            raise InputError(
                f"The grid has changed, so all of {name} must be made anew. Leave out start and end, "
                "or try the new grid in a variant."
            )


def _needs_writing(plan: Plan, ranges: Ranges) -> bool:
    store, site = plan.contents.products, plan.station.base.station
    stored = [name for name in ranges if name in plan.layouts]
    return (
        was_interrupted(store.folder)
        or CATALOG not in plan.contents.root.names()
        or any(store.layout(name) != plan.layouts[name] for name in stored)
        or any(
            (attrs.get("station"), attrs.get("station_id")) != (site.name, site.id)
            for attrs in map(store.attrs, stored)
        )
        or any(
            due.days or due.stale
            for due in (find_due(plan, ranges, stage) for stage in sorted(set(plan.stages.values())))
        )
    )


class _ProcessRun:
    def __init__(self, pool: Workers, outcome: Outcome, force: bool) -> None:
        self._pool, self._outcome, self._force = pool, outcome, force
        self.made: set[int] = set()
        self.failed: set[int] = set()

    def passes(self, plan: Plan, ranges: Ranges, claim: Claim) -> None:
        ledger = LedgerWriter(plan, claim)
        stored = [name for name in ranges if name in plan.layouts]
        ledger.arrange(stored, force=self._force)
        plan.contents.signals[0].keep_only(plan.days)
        stages = sorted({plan.stages[name] for name in ranges})
        for number, stage in enumerate(stages, start=1):
            plan.series.forget()
            due = find_due(plan, ranges, stage, force=self._force)
            ledger.begin(due)
            title = "Process" if len(stages) == 1 else f"Process, pass {number} of {len(stages)}"
            self._days(plan, due, ledger, claim, title)
        plan.series.forget()
        whole = all(first <= min(plan.days) and max(plan.days) <= last for first, last in ranges.values())
        unsettled: set[str] = set()
        if self.failed or not whole:
            left = find_due(plan, dict.fromkeys(stored, day_range(None, None)))
            unsettled = {name for day, stamps in left.days.items() for name in stamps if plan.record(day, name)}
        ledger.declare(stored, settled=set(stored) - unsettled)

    def _days(self, plan: Plan, due: Due, ledger: LedgerWriter, claim: Claim, title: str) -> None:
        def orders() -> Iterator[WriteOrder]:
            for day, stamps in due.days.items():
                layouts = {name: plan.layouts[name] for name in stamps if name in plan.layouts}
                # A forced run reads the raw data in its first pass, and the signals that it has stored in the others.
                job = replace(plan.job(day, stamps, plan.days[day]), from_raw=self._force and day not in self.made)
                yield WriteOrder(job, plan.contents.products.folder, layouts, claim)

        committed = time.monotonic()
        with self._pool.display.bar(title, len(due.days)) as advance:
            for order, results in self._pool.map(process_day, orders()):
                day = order.job.day
                if isinstance(results, Exception):
                    results = dict.fromkeys(order.job.groups, cause(results))
                causes: dict[str, list[str]] = {}
                for name, made in results.items():
                    if isinstance(made, DayRecord):
                        ledger.done(day, name, due.days[day][name], made)
                        self.made.add(day)
                    else:
                        ledger.failed(day, name)
                        causes.setdefault(made, []).append(name)
                for reason, names in causes.items():
                    self.failed.add(day)
                    self._pool.display.fail(self._outcome, f"{day_name(day)} ({', '.join(names)}): {reason}")
                advance(1)
                if time.monotonic() - committed > COMMIT_S:
                    ledger.commit()
                    committed = time.monotonic()
        ledger.commit()
