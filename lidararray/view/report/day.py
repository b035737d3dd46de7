"""One day's page, drawn by a worker."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ...archive.folder import Folder
from ...archive.products import StoredGroup
from ...archive.raw import day_name
from ...pipeline.day import Day
from ...pipeline.job import Job
from ...pipeline.recipes.signals import SIGNAL_PREFIX
from ...variables.flags import Status
from .. import plots
from .pages import inline, png, render

PROFILES_SHOWN = 4
WIDTH = 11.5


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
    groups = {name: group.read([day]) for name, group in page.groups.items()}
    slots = next(group.layout for group in page.groups.values() if group.layout.minutes * 60 == page.job.slot_seconds)
    signals = {
        name.removeprefix(SIGNAL_PREFIX): slots.dataset([day], made.sheet.stored(), {})
        for name, made in Day(page.job).make().items()
        if "signal" in made.sheet.arrays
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
            "picture": inline(png(figure))
            if (figure := _product(product, signals.get(page.elastic.get(name, ""))))
            else None,
        }
        for name, product in groups.items()
        if product.attrs.get("kind") == "product"
    ]
    content = render(
        "day.html", day=day_name(day), quicklook=quicklook and inline(quicklook), products=products, **page.heading
    )
    page.folder.write(f"days/{day_name(day)}.html", content)


def _quicklook(groups: dict[str, xr.Dataset], title: str) -> Figure:
    quicklook = groups["quicklook"]
    ax = Figure((WIDTH, 4), layout="constrained").subplots()
    wavelength = f", {quicklook.attrs['wavelength']:.0f} nm" if "wavelength" in quicklook.attrs else ""
    ax.set_title(title + wavelength, loc="left", parse_math=False)
    return plots.curtain(quicklook, "signal", clouds=groups.get("clouds"), layers=groups.get("layers"), ax=ax)


def _product(product: xr.Dataset, signal: xr.Dataset | None) -> Figure | None:
    good, names = np.flatnonzero(product["status"] == Status.GOOD), plots.profile_variables(product)
    if not len(good) or not names:
        seen = [] if signal is None else np.flatnonzero(signal["signal"].notnull().any("altitude"))
        if signal is None or not len(seen) or signal.sizes["time"] != product.sizes["time"]:
            return None
        return plots.rayleigh_fit(signal.isel(time=seen[0]), product.isel(time=seen[0]))
    chosen = np.unique(good[((np.arange(PROFILES_SHOWN) + 0.5) / PROFILES_SHOWN * len(good)).astype(int)])
    curtains = [names[0], *[name for name in ("particle_depolarization", "volume_depolarization") if name in names][:1]]
    budgets = [name for name in ("backscatter", "extinction") if f"{name}_systematic_terms" in product]
    fit = signal is not None and "reference_bottom" in product
    heights = [2.5] * len(curtains) + [4.0] + [3.8] * bool(budgets or fit)
    figure = Figure((WIDTH, sum(heights)), layout="constrained")
    rows = figure.subfigures(len(heights), height_ratios=heights)
    for row, name in zip(rows, curtains, strict=False):
        plots.curtain(product, name, ax=row.subplots())
    axes = rows[len(curtains)].subplots(1, len(names), sharey=True, squeeze=False)[0]
    plots.profiles(product.isel(time=chosen), names, axes=list(axes))
    if budgets or fit:
        slot, checks = product.isel(time=chosen[0]), list(rows[-1].subplots(1, len(budgets) + fit, squeeze=False)[0])
        if signal is not None and fit:
            plots.rayleigh_fit(signal.isel(time=chosen[0]), slot, ax=checks.pop(0))
        for ax, name in zip(checks, budgets, strict=True):
            plots.budget(slot, name, ax=ax)
    return figure


def _reasons(product: xr.Dataset) -> dict[str, list[str]]:
    """For each reason, the spans of time to which it applies."""
    found: dict[str, list[str]] = {}
    bounds = [[str(edge)[11:16] for edge in pair] for pair in product["time_bounds"].values]
    for code, run in groupby(zip(product["status"].values.tolist(), bounds, strict=True), key=lambda pair: pair[0]):
        spans = [span for _, span in run]
        if code not in (Status.GOOD, Status.NO_MEASUREMENT):
            found.setdefault(Status(code).name.lower(), []).append(
                f"{spans[0][0]}–{spans[-1][1].replace('00:00', '24:00')}"
            )
    return found
