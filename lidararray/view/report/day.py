"""One day's page, drawn by a worker."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...analysis.verdicts import judged_once, meaning, words
from ...archive.folder import Folder
from ...archive.products import StoredGroup
from ...archive.raw import day_name
from ...pipeline.day import Day
from ...pipeline.job import Job
from ...products.signal_groups import SIGNAL_PREFIX
from ...quality.rule import usable
from ...variables.flags import Status
from ...variables.verdicts import JUDGED
from .. import plots
from ..reasons import by_reason, heights
from .pages import inline, png, render

PROFILES_SHOWN = 4
WIDTH = 11.5
# Inches. Fixed margins draw twice as fast as a solved layout, and keep the pictures' time axes under each other.
LEFT, RIGHT, ABOVE, BELOW = 0.7, 1.25, 0.32, 0.66


@dataclass(frozen=True)
class DayPage:
    """`job` makes the elastic signals, which `elastic` names for each product."""

    folder: Folder
    job: Job
    groups: dict[str, StoredGroup]
    elastic: dict[str, str]
    heading: dict[str, Any]


def draw_day(page: DayPage) -> None:
    day = page.job.day
    groups = {name: judged_once(group.read([day])) for name, group in page.groups.items()}
    slots = next(group.layout for group in page.groups.values() if group.layout.minutes * 60 == page.job.slot_seconds)
    signals = {
        name.removeprefix(SIGNAL_PREFIX): slots.dataset([day], made.result.stored(), {})
        for name, made in Day(page.job).make().items()
        if "signal" in made.result.arrays
    }
    quicklook = None
    if "signal" in groups.get("quicklook", ()):
        quicklook = png(_quicklook(groups, f"{page.heading['station']}, {day_name(day)}"))
        page.folder.write(f"days/{day_name(day)}.png", quicklook)
    products = [
        {
            "name": name,
            "attrs": product.attrs,
            "good": int((product["status"] == Status.GOOD).sum()),
            "reasons": _reasons(product),
            "refused": _refused(product),
            "picture": _picture(_product(product, signals.get(page.elastic.get(name, "")))),
        }
        for name, product in groups.items()
        if product.attrs.get("kind") == "product"
    ]
    content = render(
        "day.html", day=day_name(day), quicklook=quicklook and inline(quicklook), products=products, **page.heading
    )
    page.folder.write(f"days/{day_name(day)}.html", content)


def _picture(figure: Figure | None) -> str | None:
    return inline(png(figure)) if figure else None


def _quicklook(groups: dict[str, xr.Dataset], title: str) -> Figure:
    quicklook = groups["quicklook"]
    figure = Figure((WIDTH, 4.2))
    (ax,) = _row(figure, 0, 4.2)
    wavelength = f", {quicklook.attrs['wavelength']:.0f} nm" if "wavelength" in quicklook.attrs else ""
    ax.set_title(title + wavelength, loc="left", parse_math=False)
    return plots.curtain(
        quicklook, "signal", clouds=groups.get("clouds"), layers=groups.get("layers"), ax=ax, cax=_bar(ax)
    )


def _product(product: xr.Dataset, signal: xr.Dataset | None) -> Figure | None:
    good, names = np.flatnonzero(product["status"] == Status.GOOD), plots.profile_variables(product)
    if not len(good) or not names:
        seen = np.flatnonzero(signal is not None and signal["signal"].notnull().any("altitude"))
        if signal is None or not len(seen) or signal.sizes["time"] != product.sizes["time"]:
            return None
        return plots.rayleigh_fit(signal.isel(time=seen[0]), product.isel(time=seen[0]))
    chosen = np.unique(good[((np.arange(PROFILES_SHOWN) + 0.5) / PROFILES_SHOWN * len(good)).astype(int)])
    curtains = [names[0], *[name for name in ("particle_depolarization", "volume_depolarization") if name in names][:1]]
    budgets = [name for name in ("backscatter", "extinction") if f"{name}_systematic_terms" in product]
    fit = signal is not None and "reference_bottom" in product
    inches = [2.7] * len(curtains) + [4.0]
    if budgets or fit:
        inches.append(3.9)
    figure, rows = Figure((WIDTH, sum(inches))), zip(accumulate([0.0, *inches]), inches, strict=False)
    for name in curtains:
        (ax,) = _row(figure, *next(rows))
        plots.curtain(product, name, ax=ax, cax=_bar(ax))
    plots.profiles(product.isel(time=chosen), names, axes=_row(figure, *next(rows), len(names), sharey=True))
    if budgets or fit:
        # A budget is drawn only where the values are usable.
        has_usable = usable(product, names[0]).any("altitude").values[chosen]
        index = chosen[has_usable.argmax()]
        slot, checks = product.isel(time=index), _row(figure, *next(rows), len(budgets) + fit)
        if signal is not None and fit:
            plots.rayleigh_fit(signal.isel(time=index), slot, ax=checks.pop(0))
        for ax, name in zip(checks, budgets, strict=True):
            plots.budget(slot, name, ax=ax)
    return figure


def _row(figure: Figure, top: float, height: float, count: int = 1, *, sharey: bool = False) -> list[Axes]:
    whole = figure.get_figheight()
    grid = figure.add_gridspec(
        1,
        count,
        left=LEFT / WIDTH,
        right=1 - RIGHT / WIDTH,
        top=1 - (top + ABOVE) / whole,
        bottom=1 - (top + height - BELOW) / whole,
        wspace=0.14 if sharey else 0.22,
    )
    return list(grid.subplots(sharey=sharey, squeeze=False)[0])


def _bar(ax: Axes) -> Axes:
    box = ax.get_position()
    return ax.figure.add_axes((box.x1 + 0.01, box.y0, 0.013, box.height))


def _reasons(product: xr.Dataset) -> dict[str, list[str]]:
    """For each reason, the spans of time to which it applies."""
    status = product["status"].values
    codes = [code for code in dict.fromkeys(status.tolist()) if code not in (Status.GOOD, Status.NO_MEASUREMENT)]
    return {Status(code).name.lower(): _spans(product, status == code) for code in codes}


def _refused(product: xr.Dataset) -> list[dict[str, Any]]:
    """For each verdict, the quantities, times and heights that it refuses."""
    rows = []
    for verdict, refused in by_reason(product, JUDGED).items():
        slots = np.any([one.any(set(one.dims) - {"time"}).values for one in refused.values()], axis=0)
        cells = [one.any("time").values for one in refused.values() if "altitude" in one.dims]
        rows.append(
            {
                "verdict": words(verdict),
                "quantities": [name.replace("_", " ") for name in refused],
                "spans": _spans(product, slots),
                "heights": heights(product["altitude"].values, np.any(cells, axis=0)) if cells else "",
                "meaning": meaning(verdict),
            }
        )
    return rows


def _spans(product: xr.Dataset, slots: np.ndarray) -> list[str]:
    """Each run of these slots, as "01:00–02:30"."""
    bounds = product["time_bounds"].values
    runs = np.flatnonzero(np.diff(slots, prepend=False, append=False)).reshape(-1, 2)
    clock = [(str(bounds[first, 0])[11:16], str(bounds[stop - 1, 1])[11:16]) for first, stop in runs]
    return [f"{start}–{end.replace('00:00', '24:00')}" for start, end in clock]
