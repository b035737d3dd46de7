"""The health record over the years: a panel for each quantity that was measured."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from ...pipeline.health import HealthRow, health_series
from ..style import COLOURS, time_axis
from .day import WIDTH

# Each panel's label, and what is drawn in it.
PANELS = {
    "Lidar constant\nover its median": ("lidar_constant",),
    "Overlap (m)\n• half, – trusted": ("half_overlap_range", "overlap_range"),
    "Gain ratio\nat ±45°": ("gain_ratio",),
    "Glue factor\nover its median": ("glue_factor",),
    "Analog lag\n(bins)": ("analog_lag",),
    "Dead time\n(ns)": ("dead_time",),
    "Background\n(mV or MHz)": ("background",),
    "Noise\nover its median": ("noise",),
    "Usable range\n(km)": ("usable_range",),
}
RELATIVE = ("lidar_constant", "glue_factor", "noise")
LOGARITHMIC = ("background", "noise")
# Twilight and the moon raise these, so days without a dark sky are drawn pale.
LIT = ("background", "noise", "usable_range")
# A panel spans at least this share of its values on either side, so that a steady series looks steady.
LEAST_SPAN = 0.2
# From so many days the dots are small.
MANY_DAYS = 120


def health_figure(rows: Sequence[HealthRow]) -> Figure | None:
    """A signal has one colour, with dots for its first channel and crosses for its counter."""
    panels = {label: names for label, names in PANELS.items() if any(name in row for row in rows for name in names)}
    if not panels:
        return None
    figure = Figure((WIDTH, 1.2 + 1.25 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    channels: dict[tuple[str, str], list[HealthRow]] = {}
    for row in rows:
        channels.setdefault((row["signal"], row["channel"]), []).append(row)
    colours = dict(zip(dict.fromkeys(signal for signal, _ in channels), cycle((*COLOURS, "black", "0.5"))))
    size, legend = 2.0 if len({row["day"] for row in rows}) > MANY_DAYS else 4.5, {}
    for (signal, channel), own in channels.items():
        marker = "x" if own[-1].get("detection") == "counting" else "o"
        legend[f"{signal} {channel}".strip()] = Line2D([], [], color=colours[signal], marker=marker, ls="", ms=4)
        for ax, names in zip(axes, panels.values(), strict=True):
            for name in names:
                _draw(ax, own, name, colours[signal], marker, size)

    declared = {own[0]["day"] for (*_, setting), own in health_series(rows).items() if setting > 1}
    realigned = {row["day"] for row in rows if row.get("realigned")}
    for label, days, style in (("another setting", declared, "--"), ("realignment", realigned, ":")):
        for ax in axes if days else ():
            where = _times(sorted(days))
            ax.vlines(where, 0, 1, "0.4", style, transform=ax.get_xaxis_transform(), lw=0.8)
            legend[label] = Line2D([], [], color="0.4", ls=style, lw=0.8)
    for ax, (label, names) in zip(axes, panels.items(), strict=True):
        _finish(ax, label, logarithmic=names[0] in LOGARITHMIC)
    axes[-1].set_xlim(*_times([rows[0]["day"] - 1, rows[-1]["day"] + 1]))
    time_axis(axes[-1])
    key = figure.legend(list(legend.values()), list(legend), loc="outside upper center", ncols=7, fontsize="small")
    for text in key.get_texts():
        text.set_parse_math(False)
    return figure


def _times(days: Sequence[int]) -> np.ndarray:
    return np.array(days, "M8[D]") + np.timedelta64(12, "h")


def _is_doubtful(row: HealthRow, name: str) -> bool:
    if name == "lidar_constant":
        return bool(row.get("low_layer"))
    return name in LIT and not row.get("dark_sky")


def _draw(ax: Axes, rows: Sequence[HealthRow], name: str, colour: str, marker: str, size: float) -> None:
    rows = [row for row in rows if name in row and (name not in LOGARITHMIC or row[name] > 0)]
    if not rows:
        return
    times, values = _times([row["day"] for row in rows]), np.array([row[name] for row in rows])
    pale = np.array([_is_doubtful(row, name) for row in rows])
    if name in RELATIVE:
        values = values / np.median(values if pale.all() else values[~pale])
    elif name == "usable_range":
        values = values / 1e3
    if name == "overlap_range":
        marker, size = "_", 1.5 * size
    for shown, alpha in ((pale, 0.25), (~pale, 1.0)):
        ax.plot(times[shown], values[shown], marker, ms=size, mew=size / 4, color=colour, alpha=alpha)


def _finish(ax: Axes, label: str, *, logarithmic: bool) -> None:
    if logarithmic:
        ax.set_yscale("log")
    low, high = ax.get_ylim()
    middle = float(np.median(np.concatenate([[], *(line.get_ydata() for line in ax.lines)]))) if ax.lines else 1.0
    margin = LEAST_SPAN * abs(middle)
    ax.set_ylim(min(low, middle - margin), max(high, middle + margin))
    if logarithmic:
        if high < 100 * low:
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
    ax.set_ylabel(label, size="small")
    ax.grid(alpha=0.25)
