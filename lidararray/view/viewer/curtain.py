"""The zoomable time–height picture, with clouds and layers on it."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from bokeh.events import RangesUpdate, Tap
from bokeh.models import ColumnDataSource, CustomJSHover, HoverTool, LinearColorMapper, LogColorMapper
from bokeh.models.annotations.geometry import BoxAnnotation
from bokeh.models.annotations.legends import ColorBar, Legend
from bokeh.palettes import Viridis256

from ...analysis.verdicts import meaning
from ...variables.verdicts import Verdict
from ..reasons import OTHER_REASONS, listed
from ..scales import LOGARITHMIC, doubts, label, limits, sky_steps, top_of
from .figures import VERMILION, log_scale, log_ticks, milliseconds, plain_figure

Zoom = tuple[float, float, float, float]
IMAGE = ("image", "grey", "x", "y", "dw", "dh")
MOST_REASONS = 3
MARKS = {
    "cloud base": (("cloud_base",), "triangle", VERMILION, 7),
    "cloud top": (("cloud_top",), "inverted_triangle", VERMILION, 7),
    "aerosol layer": (("layer_base", "layer_top"), "dash", "white", 12),
    "boundary layer": (("boundary_layer_top",), "circle", "black", 5),
}


class Curtain:
    def __init__(self, choose_time: Callable[[np.datetime64], None], zoomed: Callable[[Zoom], None]) -> None:
        tools = {"tools": "box_zoom,pan,wheel_zoom,reset,save", "toolbar_location": "right", "active_drag": "box_zoom"}
        self.plot = plot = plain_figure(
            height=310, x_axis_type="datetime", x_range=(0, 1), y_range=(0, 1), name="curtain", **tools
        )
        plot.yaxis.axis_label, plot.grid.visible = "Altitude (km a.s.l.)", False
        self._source = ColumnDataSource({key: [] for key in IMAGE})
        self._images: dict[bool, tuple[Any, ...]] = {}
        for logarithmic, kind in ((False, LinearColorMapper), (True, LogColorMapper)):
            colours = kind(palette=Viridis256, low=1, high=2, nan_color=(0, 0, 0, 0))
            image = plot.image("image", "x", "y", "dw", "dh", source=self._source, color_mapper=colours)
            bar = ColorBar(color_mapper=colours, width=12, padding=4, title_text_font_style="normal")
            bar.update(**log_scale() if logarithmic else {})
            plot.add_layout(bar, "right")
            self._images[logarithmic] = (image, colours, bar)
        grey = LinearColorMapper(palette=["#d1d1d1"], low=0, high=1, nan_color=(0, 0, 0, 0))
        plot.image("grey", "x", "y", "dw", "dh", source=self._source, color_mapper=grey)
        tips = [("time", "$x{%F %H:%M}"), ("altitude", "$y{0.00} km"), ("value", "@image")]
        # The grey image holds each cell's reason as its value.
        reasons = {str(verdict.value): meaning(verdict) for verdict in Verdict}
        reasons |= {str(code): text.capitalize() for code, text in OTHER_REASONS.items()}
        why = CustomJSHover(code=f"return {json.dumps(reasons)}[value] ?? '–'")
        tips.append(("why grey", "@grey{reason}"))
        images = [image for image, _, _ in self._images.values()]
        plot.add_tools(HoverTool(renderers=images, tooltips=tips, formatters={"$x": "datetime", "@grey": why}))
        self._marks = {text: ColumnDataSource({"x": [], "y": []}) for text in MARKS}
        items: list[Any] = []
        for text, (_, marker, colour, size) in MARKS.items():
            shape = {"marker": marker, "color": colour, "size": size, "line_width": 2 if marker == "dash" else 0}
            items.append((text, [plot.scatter("x", "y", source=self._marks[text], **shape)]))
        look: dict[str, Any] = {
            "background_fill_color": "#b9bec6",
            "label_text_font_size": "11px",
            "padding": 0,
            "margin": 2,
        }
        self._legend: Any = Legend(
            items=items, orientation="horizontal", location="top_right", click_policy="hide", **look
        )
        plot.add_layout(self._legend, "above")
        self._slot = BoxAnnotation(left=0, right=0, fill_alpha=0, line_color="#e0218a", line_width=2, line_alpha=1)
        plot.add_layout(self._slot)
        plot.on_event(Tap, lambda event: choose_time(np.datetime64(int(event.x), "ms")))
        plot.on_event(RangesUpdate, lambda event: zoomed((event.x0, event.x1, event.y0, event.y1)))

    def show(self, data: xr.Dataset, name: str, features: list[xr.Dataset], zoom: Zoom | None) -> None:
        text, factor = label(data[name])
        logarithmic = name in LOGARITHMIC
        low, high = (limit * factor for limit in limits(data, name))
        values = data[name].values.T * factor
        codes = doubts(data, name).T
        doubt = codes != Verdict.USABLE
        bounds, altitude = milliseconds(data["time_bounds"].values), data["altitude"].values / 1e3
        step = altitude[1] - altitude[0]
        shown = np.where(doubt, np.nan, np.maximum(values, low / 2) if logarithmic else values).astype(np.float32)
        place = (bounds[0, 0], altitude[0] - step / 2, bounds[-1, 1] - bounds[0, 0], len(altitude) * step)
        columns = (shown, np.where(doubt, codes, np.nan).astype(np.float32), *place)
        self._source.data = {key: [column] for key, column in zip(IMAGE, columns, strict=True)}
        for kind, (image, colours, bar) in self._images.items():
            image.visible = bar.visible = kind == logarithmic
            if kind == logarithmic:
                colours.update(low=low, high=high)
                bar.title = text.partition(" (")[2][:-1]
                if logarithmic:
                    bar.ticker.ticks = log_ticks(low, high)
        about = text.partition(" (")[0] + (
            f" at {data.attrs['wavelength']:.0f} nm" if "wavelength" in data.attrs else ""
        )
        reasons = ", ".join(listed(codes, MOST_REASONS))
        self.plot.xaxis.axis_label = f"{about}, over time (UTC)" + (f". Grey: {reasons}" if reasons else "")
        highest = top_of(data) / 1e3
        for item, (mark, (names, *_)) in zip(self._legend.items, MARKS.items(), strict=True):
            times, heights = _points(features, names)
            self._marks[mark].data, item.visible = {"x": times, "y": heights}, bool(len(times))
            highest = max(highest, heights.max(initial=0) + (3 if mark == "cloud base" else 1))
        measured = bounds[sky_steps(data)]
        whole = (measured[0, 0], measured[-1, 1], place[1], min(highest, altitude[-1]))
        for axis, first in ((self.plot.x_range, 0), (self.plot.y_range, 2)):
            start, end = (zoom or whole)[first : first + 2]
            axis.update(start=start, end=end, reset_start=whole[first], reset_end=whole[first + 1])

    def mark(self, start: np.datetime64, end: np.datetime64) -> None:
        self._slot.update(left=float(milliseconds(start)), right=float(milliseconds(end)))


def _points(features: list[xr.Dataset], names: tuple[str, ...]) -> tuple[Any, Any]:
    """The times (ms) and heights (km) of the named cloud and layer boundaries."""
    arrays = [one[name] for one in features for name in names if name in one]
    heights = np.concatenate([[], *(array.values.ravel() / 1e3 for array in arrays)])
    times = np.concatenate([[], *(milliseconds(one["time"].values).repeat(one.size // len(one)) for one in arrays)])
    return times[np.isfinite(heights)], heights[np.isfinite(heights)]
