"""Static pages: an overview and a page a day, drawn only where due."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from ...archive.checksums import checked_json, read_note
from ...archive.folder import digest
from ...archive.raw import day_name
from ...errors import ArchiveError
from ...pipeline.health import HealthRow, health_rows, health_table
from ...pipeline.outcome import Outcome, cause
from ...pipeline.plan import Plan
from ...pipeline.status import share_with_result, status, usable_yield
from ...pipeline.workers import Workers
from ...products.signal_groups import SIGNAL_PREFIX
from ...variables import verdicts
from ...version import __version__
from . import overview
from .day import DayPage, draw_day
from .health import health_figure
from .pages import inline, png, render

STATE = ".drawn.json"
# Raise this whenever a change of the code draws the same products differently.
VERSION = 2
DAYS_A_SAVE = 20


class OverviewSection(NamedTuple):
    """A part of the overview that is slow to make. It is kept until its key changes."""

    title: str
    key: str
    make: Callable[[], tuple[str, Mapping[str, Figure]]]


class Report:
    def __init__(self, plan: Plan, findings: Sequence[Any]) -> None:
        """`findings` are those of `check`, with which the overview opens."""
        self._plan, self._store, self._findings = plan, plan.contents.products, findings
        variant = plan.contents.variant
        self.folder = plan.contents.root / ("report" if variant is None else f"report/variants/{variant}")
        self.groups = {name: self._store.stored(name) for name in plan.layouts if name in self._store.groups}
        self.products = {name: group for name, group in self.groups.items() if group.attrs.get("kind") == "product"}
        self._drawn: dict[str, str] = read_note(self.folder, STATE)

    @cached_property
    def fingerprints(self) -> dict[int, dict[str, str]]:
        """For each day that has finished groups, the fingerprint of each."""
        records = {day: {name: self._plan.record(day, name) for name in self.groups} for day in self._plan.days}
        done = {
            day: {name: one["fingerprint"] for name, one in found.items() if "fingerprint" in one}
            for day, found in records.items()
        }
        if not any(done.values()):
            raise ArchiveError(f"{self._store.folder.url} has no results yet. Run `lidararray process` first.")
        return {day: found for day, found in done.items() if found}

    @cached_property
    def due_days(self) -> dict[int, dict[str, Any]]:
        """The days whose page must be drawn, each with the heading of that page."""
        days, present = list(self.fingerprints), set(self.folder.names("days"))
        names = [None, *map(day_name, days), None]
        site, variant = self._plan.station.base.station, self._plan.contents.variant
        headings = {
            day: {"station": site.name, "variant": variant, "previous": names[index], "following": names[index + 2]}
            for index, day in enumerate(days)
        }
        return {
            day: heading
            for day, heading in headings.items()
            if f"{day_name(day)}.html" not in present or self._drawn.get(day_name(day)) != self._key(day, heading)
        }

    def is_due(self, chapters: list[OverviewSection]) -> bool:
        return (
            bool(self.due_days)
            or "index.html" not in self.folder.names()
            or self._drawn.get("index") != self._overview_key(chapters)
        )

    def draw(self, pool: Workers, chapters: list[OverviewSection], outcome: Outcome) -> None:
        with pool.display.bar("Report", len(self.due_days) + 1) as advance:
            for page, result in pool.map(draw_day, self._pages()):
                day = page.job.day
                if isinstance(result, Exception):
                    pool.display.fail(outcome, f"{day_name(day)} (report): {cause(result)}")
                else:
                    self._drawn[day_name(day)] = self._key(day, page.heading)
                    outcome.done += 1
                    if outcome.done % DAYS_A_SAVE == 0:
                        self._save()
                advance(1)
            kept = set(map(day_name, self.fingerprints))
            self.folder.delete(
                f"days/{name}" for name in self.folder.names("days") if name.partition(".")[0] not in kept
            )
            self._save()
            self._overview(chapters)
            self._drawn["index"] = self._overview_key(chapters)
            self._save()
            advance(1)

    def _pages(self) -> Iterator[DayPage]:
        for day, heading in self.due_days.items():
            inputs, groups = self._plan.days[day], {name: self.groups[name] for name in self.fingerprints[day]}
            products = inputs.spans[0].settings.products
            elastic = {name: signal for name in groups if (signal := getattr(products.get(name), "elastic", None))}
            job = self._plan.job(day, sorted({SIGNAL_PREFIX + signal for signal in elastic.values()}), inputs)
            yield DayPage(self.folder, job, groups, elastic, heading)

    def _overview(self, chapters: list[OverviewSection]) -> None:
        series = overview.slot_series(self.products, list(self.fingerprints))
        figures = {"Optical depth": overview.optical_depth(series), "The instrument": overview.health(series)}
        figures["Health record"] = health_figure(self._health)
        self.folder.write("health.csv", health_table(self._health).encode())
        drawn = [
            {"title": title, "text": "", "pictures": [inline(png(figure))]}
            for title, figure in figures.items()
            if figure
        ]
        shares = {
            day: max(
                (_day_yield(self._plan.record(day, name)) for name in self.products),
                default=None,
            )
            for day in self.fingerprints
        }
        site = self._plan.station.base.station
        content = render(
            "overview.html",
            station=site.name,
            site=site,
            variant=self._plan.contents.variant,
            status=self._status,
            findings=self._findings,
            refusals={name: _refusals(group) for name, group in self._status["products"].items()},
            verdicts=verdicts.MEANINGS,
            products=self.products,
            years=overview.calendar(shares),
            chapters=drawn + [self._chapter(chapter) for chapter in chapters],
        )
        self.folder.write("index.html", content)

    def _chapter(self, chapter: OverviewSection) -> dict[str, Any]:
        name, key = f".chapter-{digest(chapter.title)}.json", digest(chapter.key, VERSION, __version__)
        kept = read_note(self.folder, name)
        if kept.get("key") != key:
            text, figures = chapter.make()
            kept = {
                "key": key,
                "title": chapter.title,
                "text": text,
                "pictures": [inline(png(one)) for one in figures.values()],
            }
            self.folder.write(name, checked_json(kept))
        return dict(kept)

    @cached_property
    def _status(self) -> dict[str, Any]:
        return status(self._plan.contents)

    @cached_property
    def _health(self) -> list[HealthRow]:
        return health_rows(self._plan)

    def _key(self, day: int, heading: dict[str, Any]) -> str:
        return digest(self.fingerprints[day], heading, VERSION, __version__)

    def _overview_key(self, chapters: list[OverviewSection]) -> str:
        shown = {key: self._status[key] for key in ("station", "raw", "products")} | {
            "findings": list(map(str, self._findings)),
            "health": health_table(self._health),
        }
        return digest(self.fingerprints, shown, [chapter.key for chapter in chapters], VERSION, __version__)

    def _save(self) -> None:
        self.folder.update(STATE, checked_json(self._drawn))


def _day_yield(record: dict[str, Any]) -> float:
    """The usable yield, or the computed one of a day that an earlier release has stored."""
    share = usable_yield([record]) if "screening" in record else share_with_result(record.get("statuses", {}))
    return share or 0.0


def _refusals(group: dict[str, Any]) -> dict[str, float]:
    """Of a group's values to which its method applies, the share that each kind of evidence has refused."""
    names = [verdict.name.lower() for verdict in (verdicts.Verdict.USABLE, *verdicts.EVIDENCE)]
    counts = {name: sum(values.get(name, 0) for values in group["values"].values()) for name in names}
    return {name: counts[name] / sum(counts.values()) for name in names[1:] if counts[name]}
