"""The first page: coverage, yield, and the instrument and the aerosol over time."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure

from ...archive.products import StoredGroup
from ...archive.raw import day_name
from ...quality.screening import screen
from ...variables.flags import Status
from ..reasons import without_usable
from ..stored import read_judged
from ..style import COLOURS, MANY_POINTS, time_axis
from .day import WIDTH

SERIES = ("status", "optical_depth", "photometer_optical_depth", "lidar_constant", "shots", "reference_bottom")


def slot_series(products: Mapping[str, StoredGroup], days: Sequence[int]) -> dict[str, xr.Dataset]:
    """The usable values of each measured slot, for the products that have a column."""
    found = {
        name: screen(read_judged(group, days, SERIES))
        for name, group in products.items()
        if "optical_depth" in group.variables
    }
    return {name: one.isel(time=one["status"].values != Status.NO_MEASUREMENT) for name, one in found.items()}


def calendar(shares: Mapping[int, float | None]) -> dict[int, list[dict[str, Any]]]:
    """For each year its days with a page, placed by month and day and shaded by yield."""
    years: dict[int, list[dict[str, Any]]] = {}
    for day, share in shares.items():
        when = date.fromisoformat(day_name(day))
        years.setdefault(when.year, []).append({"date": when, "share": share, "shade": _shade(share)})
    return dict(sorted(years.items(), reverse=True))


def _shade(share: float | None) -> str:
    if not share:
        return "none"
    if share < 0.5:
        return "low"
    return "high" if share < 0.9 else "full"


def optical_depth(series: Mapping[str, xr.Dataset]) -> Figure | None:
    """A panel for each wavelength, with the photometer's value at that wavelength."""
    panels: dict[float, dict[str, xr.Dataset]] = {}
    for name, one in series.items():
        if (one["status"] == Status.GOOD).any():
            panels.setdefault(one.attrs.get("wavelength", 0), {})[name] = one
    if not panels:
        return None
    figure = Figure((WIDTH, 0.6 + 2.3 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for ax, (wavelength, products) in zip(axes, sorted(panels.items()), strict=True):
        for (name, one), colour in zip(products.items(), COLOURS, strict=False):
            _dots(ax, one["optical_depth"], name, colour)
        for one in [one for one in products.values() if "photometer_optical_depth" in one][:1]:
            _dots(ax, one["photometer_optical_depth"], "sun photometer", "black", marker="x")
        depths = [one["optical_depth"].dropna("time") for one in products.values()]
        largest = max((float(np.percentile(depth, 99)) for depth in depths if depth.size), default=0.0)
        if not largest:
            largest = ax.dataLim.ymax if ax.lines else 0.0
        _reasons(ax, products, "optical_depth")
        ax.set(ylabel=f"Optical depth\nat {wavelength:.0f} nm", ylim=(0, max(1.5 * largest, 0.05)))
    return _finished(figure)


def health(series: Mapping[str, xr.Dataset]) -> Figure | None:
    """Lidar constant, reference height and shots over time, which drift as a laser ages or alignment is lost."""
    first = {
        one.attrs.get("wavelength", 0): one
        for one in list(series.values())[::-1]
        if (one["status"] == Status.GOOD).any()
    }
    if not first:
        return None
    figure = Figure((WIDTH, 5.8), layout="constrained")
    constant, reference, shots = figure.subplots(3, sharex=True)
    for (wavelength, one), colour in zip(sorted(first.items()), COLOURS, strict=False):
        text = f"{wavelength:.0f} nm"
        if "lidar_constant" in one and one["lidar_constant"].notnull().any():
            _dots(constant, one["lidar_constant"] / one["lidar_constant"].median(), text, colour)
        if "reference_bottom" in one:
            _dots(reference, one["reference_bottom"] / 1e3, None, colour)
        if "shots" in one:
            _dots(shots, one["shots"].where(one["shots"] > 0), None, colour)
    _reasons(constant, {f"{wavelength:.0f} nm": one for wavelength, one in sorted(first.items())}, "lidar_constant")
    constant.set(ylabel="Lidar constant\nover its median", ylim=(0, min(3, max(1.5, constant.get_ylim()[1]))))
    reference.set(ylabel="Clean air from\n(km a.s.l.)", ylim=(0, 1.1 * reference.get_ylim()[1]))
    shots.set(ylabel="Shots averaged\nin a slot", ylim=(0, 1.1 * shots.get_ylim()[1]))
    return _finished(figure)


def _dots(ax: Axes, values: xr.DataArray, text: str | None, colour: str, marker: str = ".") -> None:
    if values.notnull().any():
        size = 2 if values.size > MANY_POINTS else 6
        ax.plot(values["time"].values, values.values, marker, ls="", ms=size, color=colour, label=text)


def _reasons(ax: Axes, series: Mapping[str, xr.Dataset], name: str) -> None:
    """Say above a panel why dots are missing. Its time axis spans the slots even if all are."""
    lines = [f"{label}: {text}" for label, one in series.items() if (text := without_usable(one, name))]
    ax.set_title("\n".join(lines), loc="left", size="small", color="0.3", parse_math=False)
    times = np.concatenate([one["time"].values[[0, -1]] for one in series.values()])
    ax.xaxis.update_units(times)
    ax.update_datalim(np.c_[date2num(times), np.zeros(times.size)], updatey=False)
    ax.autoscale_view(scaley=False)


def _finished(figure: Figure) -> Figure:
    for ax in figure.axes:
        ax.grid(alpha=0.25)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small", ncols=7, loc="upper left")
    time_axis(figure.axes[-1])
    return figure
