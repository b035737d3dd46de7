"""The report, with the climatology and the validation that go into its overview."""

from collections.abc import Callable, Mapping
from functools import partial

from matplotlib.figure import Figure

from ..analysis.tables import climatology_table, score_table
from ..archive.folder import Location, digest
from ..archive.lock import writing
from ..archive.raw import day_name
from ..errors import InputError
from ..pipeline.archive import Archive
from ..pipeline.contents import ArchiveContents
from ..pipeline.outcome import Outcome, counted
from ..pipeline.plan import Plan
from ..pipeline.probe import Needs
from ..pipeline.workers import Workers
from ..view.report import OverviewSection, Report
from ..view.statistics import climatology_figures, score_figures
from .check import findings
from .check.records import Records
from .climatology import climatology
from .validation import validate

TRUTH = "truth.zarr"
Drawn = tuple[str, Mapping[str, Figure]]


def report(
    archive: Location,
    *,
    product: str | None = None,
    reference: Location | None = None,
    variant: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Outcome:
    """Draw static HTML pages into the archive's `report/`: an overview, and a page for each day.

    Only the pages that are due are drawn.

    Parameters
    ----------
    archive
        A directory or an fsspec URL, after `process`.
    product
        The product whose climatology and scores the overview shows. By default the first Raman product, or else the
        first product.
    reference
        The path of what `product` is scored against, as in `validate`. By default the simulator's truth, if the
        archive has one.
    variant
        Draw the products of this variant, into `report/variants/VARIANT/`.
    workers, scheduler, progress
        As for `process`.

    Returns
    -------
    An `Outcome` that counts the days' pages: `done` were drawn, and `unchanged` were not due.

    Examples
    --------
    >>> from pathlib import Path
    >>> import lidararray
    >>> files = "demo/raw/2024-09-14/s2491400.*"
    >>> text = lidararray.init("hillside", files)
    >>> stored = lidararray.ingest("hillside", files)
    >>> processed = lidararray.process("hillside", products="klett_355")
    >>> lidararray.report("hillside")
    Outcome(done=1, unchanged=0, failures=[])
    >>> sorted(page.name for page in Path("hillside/report").rglob("*.html"))
    ['2024-09-14.html', 'index.html']
    """
    with Workers(workers, scheduler, progress=progress) as pool:
        return report_on(pool, archive, product=product, reference=reference, variant=variant)


def report_on(
    pool: Workers,
    archive: Location,
    *,
    product: str | None = None,
    reference: Location | None = None,
    variant: str | None = None,
) -> Outcome:
    def prepare() -> tuple[ArchiveContents, Report, list[OverviewSection]]:
        contents = ArchiveContents(archive, variant).require().with_raw()
        plan = Plan(contents)
        pages = Report(plan, findings(Records(plan)))
        return contents, pages, _chapters(contents, pages, product, reference)

    contents, pages, chapters = prepare()
    outcome = Outcome()
    if pages.is_due(chapters):
        if pages.due_days:
            pool.probe(Needs.of_station(contents.root, contents.station))
        with writing(contents.root, "report"):
            if not contents.is_current():
                contents, pages, chapters = prepare()
            pages.draw(pool, chapters, outcome)
    outcome.unchanged = len(pages.fingerprints) - len(pages.due_days)
    return pool.display.conclude(outcome, f"Drew {counted(outcome.done, 'day')} for {pages.folder.url}/index.html")


def _chapters(
    contents: ArchiveContents, pages: Report, product: str | None, reference: Location | None
) -> list[OverviewSection]:
    profiles = [name for name, group in pages.products.items() if "backscatter" in group.variables]
    if product is not None:
        contents.products.stored(product)
    name = product or min(profiles, key=lambda one: pages.products[one].attrs["method"] != "raman", default=None)
    if name is None:
        return []
    archive, chapters = Archive(contents.root.url, contents.variant), []
    fingerprints = {day_name(day): found for day, found in pages.fingerprints.items()}
    # The climatology leaves out the latest month, so that a daily run need not read ten years again.
    closed = {day: found for day, found in fingerprints.items() if day[:7] < max(fingerprints)[:7]}
    if closed:
        make = partial(_result_or_error_text, partial(_climatology, archive, name, max(closed)))
        chapters.append(OverviewSection("Climatology", digest(name, closed), make))
    if reference is not None:
        # External reference files have no fingerprint, so the scores are computed to see whether they changed.
        scored = _validation(archive, name, reference)
        chapters.append(OverviewSection("Validation", digest(fingerprints, scored[0]), lambda: scored))
    elif TRUTH in contents.root.names():
        make = partial(_result_or_error_text, partial(_validation, archive, name, (contents.root / TRUTH).url))
        chapters.append(OverviewSection("Validation", digest(name, fingerprints), make))
    return chapters


def _climatology(archive: Archive, product: str, end: str) -> Drawn:
    statistics = climatology(archive, product, end=end)
    return climatology_table(statistics), climatology_figures(statistics)


def _validation(archive: Archive, product: str, reference: Location) -> Drawn:
    scores = validate(archive, product, reference)
    scores.attrs["reference"] = str(reference).rstrip("/").rpartition("/")[2]  # keep local paths off the page
    figures = score_figures(scores)
    return score_table(scores), {name: figures[name] for name in ("backscatter", "extinction") if name in figures}


def _result_or_error_text(make: Callable[[], Drawn]) -> Drawn:
    try:
        return make()
    except InputError as error:
        return str(error), {}
