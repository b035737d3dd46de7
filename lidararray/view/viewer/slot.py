"""One slot: its signal, and what was retrieved from it, on a shared axis of altitude."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import panel as pn
import xarray as xr
from bokeh.layouts import row
from bokeh.models import BasicTicker, ColumnDataSource, Range1d
from bokeh.models.annotations.geometry import Span

from ..scales import doubtful, label, profile_limits, top_of, uncertainties
from .figures import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    DraggableWindow,
    log_scale,
    log_ticks,
    plain_figure,
)

COLUMNS = ("z", "value", "doubtful", "low", "high", "far_low", "far_high", "other")
INTENSIVE = (
    "lidar_ratio",
    "particle_depolarization",
    "volume_depolarization",
    "backscatter_angstrom",
    "extinction_angstrom",
)
MOST_LAYERS = 6
Moved = Callable[[str, float, float], None]


class ProfileLines:
    """A line with its random band, the band of both uncertainties together, and a second line to compare."""

    def __init__(self, name: str, heights: Any, *, first: bool = False, other: str = VERMILION, **options: Any) -> None:
        tools = {"tools": "ywheel_zoom", "active_scroll": "ywheel_zoom", "height": 400, "min_width": 110}
        self.plot = plot = plain_figure(name=name, y_range=heights, x_range=(1, 2), **tools, **options)
        self.source = ColumnDataSource({key: [] for key in COLUMNS}, name=f"{name} data")
        self._bands = ColumnDataSource({key: [] for key in ("z", "low", "high", "far_low", "far_high", "height")})
        for low, high, colour in (("far_low", "far_high", "#d0d6de"), ("low", "high", "#96c4e3")):
            plot.hbar(y="z", left=low, right=high, height="height", source=self._bands, color=colour, line_color=None)
        plot.line("other", "z", source=self.source, color=other, line_width=1.3)
        plot.line("doubtful", "z", source=self.source, color=GREY, line_dash="dotted", line_width=1.3)
        plot.line("value", "z", source=self.source, color=BLUE, line_width=1.5)
        plot.yaxis[0].update(visible=first, axis_label="Altitude (km a.s.l.)")
        plot.update(min_border_left=6, min_border_right=8)
        self._logarithmic = "x_axis_type" in options
        self._axis = plot.xaxis[0]
        self._axis.update(**log_scale() if self._logarithmic else {"ticker": BasicTicker(desired_num_ticks=4)})

    def draw(self, title: str, unit: str, altitude: Any, limits: tuple[float, float], **columns: Any) -> None:
        nothing = np.full(len(altitude), np.nan)
        data = {key: np.asarray(columns.get(key, nothing), float) for key in COLUMNS} | {"z": altitude / 1e3}
        self.source.data = data
        banded = np.isfinite(data["low"] + data["high"])
        bands = {key: data[key][banded] for key in ("z", "low", "high", "far_low", "far_high")}
        self._bands.data = bands | {"height": np.full(banded.sum(), (altitude[1] - altitude[0]) / 1e3)}
        self.plot.title.text, self._axis.axis_label = title, unit or " "
        self.plot.x_range.update(start=limits[0], end=limits[1])
        if self._logarithmic:
            self._axis.ticker.ticks = log_ticks(*limits)

    def quantity(
        self, slot: xr.Dataset, name: str, other: xr.Dataset | None, limits: tuple[float, float] | None = None
    ) -> None:
        altitude = slot["altitude"].values
        if name not in slot or "altitude" not in slot[name].dims:
            self.draw(name.replace("_", " ").capitalize(), "", altitude, (0, 1))
            return
        text, factor = label(slot[name])
        title, _, unit = text.partition(" (")
        values, doubt = slot[name].values * factor, doubtful(slot, name)
        sure = np.where(doubt, np.nan, values)
        random, both = (band * factor for band in uncertainties(slot, name))
        bands = {"low": sure - random, "high": sure + random, "far_low": sure - both, "far_high": sure + both}
        low, high = profile_limits(slot, name)
        if other is not None and name in other and "altitude" in other[name].dims:
            if (np.isfinite(other[name].values) & ~doubtful(other, name)).any():
                theirs = profile_limits(other, name)
                low, high = (min(low, theirs[0]), max(high, theirs[1])) if np.isfinite(sure).any() else theirs
            compared = np.where(doubtful(other, name), np.nan, other[name].values * factor)
            bands["other"] = np.interp(altitude, other["altitude"].values, compared, np.nan, np.nan)
        low, high = limits or (low * factor, high * factor)
        dotted = np.where(doubt & (name not in INTENSIVE), values, np.nan)
        self.draw(title, unit[:-1], altitude, (low, high), value=sure, doubtful=dotted, **bands)


class SlotPanels:
    def __init__(self, moved: Moved) -> None:
        self.heights: Any = Range1d(start=0, end=1)
        self._signal = ProfileLines("signal", self.heights, first=True, other="black", x_axis_type="log")
        self._ratio = ProfileLines("ratio", self.heights)
        names = ("backscatter_ratio", "backscatter", "extinction", "intensive", "resolution")
        self._profiles = {name: ProfileLines(name, self.heights) for name in names}

        def window(profile: ProfileLines, name: str, colour: str) -> DraggableWindow:
            return DraggableWindow(profile.plot, name, colour, partial(moved, name))

        self.windows = {
            "reference": window(self._signal, "reference", GREEN),
            "join": window(self._ratio, "join", ORANGE),
        }
        self.windows |= {
            f"layer {index}": window(self._profiles["backscatter_ratio"], f"layer {index}", PURPLE)
            for index in range(MOST_LAYERS)
        }
        self._overlap = Span(
            name="overlap",
            location=0,
            line_color=VERMILION,
            line_dash="dashed",
            line_width=2,
            editable=True,
        )
        self._signal.plot.add_layout(self._overlap)
        self._moved, self._placing = moved, False
        self._overlap.on_change("location", self._overlap_moved)
        self._profiles["backscatter_ratio"].plot.add_layout(Span(location=1, dimension="height", line_color=GREY))
        for name in ("backscatter", "extinction"):
            self._profiles[name].plot.add_layout(Span(location=0, dimension="height", line_color=GREY))
        plots = [one.plot for one in (self._signal, self._ratio, *self._profiles.values())]
        self._signal.plot.min_width = 210
        self.panel = pn.pane.Bokeh(row(*plots, sizing_mode="stretch_width"), sizing_mode="stretch_width", margin=0)

    def _overlap_moved(self, attr: str, old: float, new: float) -> None:
        if not self._placing:
            self._moved("overlap", new * 1e3, new * 1e3)

    def show_product(self, slot: xr.Dataset, other: xr.Dataset | None, intensive: str) -> None:
        profiles, altitude = self._profiles, slot["altitude"].values
        only_attenuated = "attenuated_backscatter" in slot and "backscatter" not in slot
        main = "attenuated_backscatter" if only_attenuated else "backscatter"
        profiles["backscatter"].quantity(slot, main, other)
        profiles["extinction"].quantity(slot, "extinction", other)
        profiles["intensive"].quantity(slot, intensive, other)
        largest = profile_limits(slot, "backscatter_ratio")[1] if "backscatter_ratio" in slot else 1
        profiles["backscatter_ratio"].quantity(
            slot, "backscatter_ratio", other, (1 - 0.15 * (max(largest, 1.2) - 1), max(largest, 1.2))
        )
        lengths = {
            key: slot[f"{name}_resolution"].values
            for key, name in (("value", main), ("other", "extinction"))
            if f"{name}_resolution" in slot
        }
        shown = altitude <= self.heights.end * 1e3
        coarsest = max([100, *(np.nanmax(np.append(one[shown], 0)) for one in lengths.values())])
        profiles["resolution"].draw("Resolution", "m (red: extinction)", altitude, (0, 1.1 * coarsest), **lengths)
        self.windows["reference"].place(*heights_of(slot, "reference"))

    def show_signal(self, signal: xr.Dataset | None, product: xr.Dataset, overlap: float | None) -> None:
        altitude = product["altitude"].values
        self._placing = True
        self._overlap.update(visible=overlap is not None, location=(overlap or 0) / 1e3)
        self._placing = False
        if signal is None or "signal" not in signal or not (signal["signal"] > 0).any():
            self._signal.draw("Signal", "none in this slot", altitude, (1, 10))
            return
        altitude, values, noise, clean = (
            signal[key].values for key in ("altitude", "signal", "signal_uncertainty", "molecular_signal")
        )
        bottom, top = heights_of(product, "reference")
        strong = values > 3 * noise if (values > 3 * noise).any() else values > 0
        inside = (altitude >= (bottom or np.inf)) & (altitude <= (top or 0)) & np.isfinite(values)
        # Without a reference window, clean air is drawn where it just touches the signal from below.
        scale = (
            values[inside].sum() / clean[inside].sum() if inside.any() else np.percentile((values / clean)[strong], 20)
        )
        shown = strong & (altitude <= self.heights.end * 1e3)
        high = values[shown].max() if shown.any() else values[strong].max()
        low = np.clip(np.nan_to_num(scale * np.interp(self.heights.end * 1e3, altitude, clean)), high / 3e3, high / 3)
        bands = {"low": np.maximum(values - noise, low / 9), "high": np.maximum(values + noise, low / 9)}
        positive = np.where(values > 0, values, np.nan)
        self._signal.draw(
            "Signal and clean air",
            "range-corrected",
            altitude,
            (low / 2, high * 1.5),
            value=positive,
            other=scale * clean,
            **bands,
        )

    def show_ratio(self, title: str, altitude: Any, ratio: Any, region: tuple[float | None, float | None]) -> None:
        """Draw a ratio of signals, scaled to 1 in the region where the two are joined, or else to its median."""
        inside = (altitude >= (region[0] or -np.inf)) & (altitude <= (region[1] or np.inf)) & np.isfinite(ratio)
        typical = np.median(ratio[inside]) if inside.any() else np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            scaled = ratio / typical
        limits = (0.7, 1.3) if region[0] is not None else (0, 3)
        self._ratio.draw(
            title,
            f"× {typical:.3g}" if inside.any() else "",
            altitude,
            limits,
            value=np.where(np.isfinite(scaled), scaled, np.nan),
        )
        self.windows["join"].place(*region)

    def show_layers(self, layers: list[tuple[str, float, float]]) -> None:
        for index in range(MOST_LAYERS):
            kind, bottom, top = layers[index] if index < len(layers) else ("", None, None)
            colour = PURPLE if kind == "aerosol" else SKY
            self.windows[f"layer {index}"].box.update(fill_color=colour, line_color=colour, hover_fill_color=colour)
            self.windows[f"layer {index}"].place(bottom, top)

    def frame(self, day: xr.Dataset) -> None:
        """Set the altitude axis to suit a whole day, so that it does not move from slot to slot."""
        altitude = day["altitude"].values
        highest = day["reference_top"].max().item() + 500 if "reference_top" in day else np.nan
        top = min(altitude[-1], np.nanmax([top_of(day), highest]))
        self.heights.update(start=(1.5 * altitude[0] - 0.5 * altitude[1]) / 1e3, end=top / 1e3)


def heights_of(slot: xr.Dataset, name: str) -> tuple[float | None, float | None]:
    bottom, top = (slot[key].item() if key in slot else np.nan for key in (f"{name}_bottom", f"{name}_top"))
    return (bottom, top) if np.isfinite(bottom + top) else (None, None)
