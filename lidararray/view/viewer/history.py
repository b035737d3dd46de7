"""The lidar constant, and the optical depth beside the photometer's, over time. A click opens the nearest slot."""

from collections.abc import Callable, Mapping
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh
import numpy as np
import panel as pn
import xarray as xr
from bokeh.events import Tap
from bokeh.models import BasicTickFormatter

from ...quality.screening import screen
from ..reasons import without_usable
from ..stored import read_judged
from .figures import BLUE, VERMILION, plain_look
from .text import warning
from .workspace import Workspace

AXES = {"optical_depth": "Optical depth", "lidar_constant": "Lidar constant"}
PHOTOMETER = "photometer_optical_depth"
FRAME = {"height": 245, "responsive": True, "show_grid": True, "legend_position": "top_left", "legend_cols": 3}
# A label, the values, a colour and a marker.
Dots = tuple[str, xr.DataArray, str, str]


class History:
    def __init__(self, choose_time: Callable[[np.datetime64], None]) -> None:
        self._choose_time = choose_time
        self.panel = pn.Column(sizing_mode="stretch_width")

    def show(self, workspace: Workspace, product: str, days: list[int], compared: Mapping[str, str | None]) -> None:
        own = screen(read_judged(workspace.product(product), days, (*AXES, PHOTOMETER)))
        series = [(product, own, BLUE)]
        for label, variant in compared.items():
            if group := workspace.group(product, variant):
                series.append((f"variant {label}", screen(read_judged(group, days, AXES)), VERMILION))
        dots = {
            name: [(label, one[name], colour, "circle") for label, one, colour in series if name in one]
            for name in AXES
        }
        if PHOTOMETER in own:
            dots["optical_depth"].append(("sun photometer", own[PHOTOMETER], "black", "x"))
        signal = getattr(workspace.plan.station.base.products.get(product), "elastic", None)
        constants = workspace.group(f"lidar_constant_{signal}", workspace.contents.variant)
        if constants is not None and "lidar_constant" in constants.variables:
            fitted = screen(read_judged(constants, days, ["lidar_constant"]))
            dots["lidar_constant"].append(("fitted", fitted["lidar_constant"], "black", "dash"))
        known = {name: [one for one in found if np.isfinite(one[1].values).any()] for name, found in dots.items()}
        plots = [self._plot(name, found) for name, found in known.items() if found]
        for plot in plots:
            plot.x_range = plots[0].x_range
        lacking = " and no ".join(AXES[name].lower() for name, found in known.items() if not found)
        notes = [pn.pane.HTML(f"{product} has no {lacking} in this year.")] if lacking else []
        reasons = [(label, without_usable(one, name)) for label, one, _ in series for name in AXES]
        notes += [pn.pane.HTML(warning(f"{label}: {text}.")) for label, text in reasons if text]
        self.panel.objects = [pn.pane.Bokeh(plot, sizing_mode="stretch_width") for plot in plots] + notes

    def _plot(self, name: str, dots: list[Dots]) -> Any:
        layers = [_scatter(name, *one) for one in dots]
        times = np.concatenate([layer.dimension_values(0) for layer in layers]).astype("M8[ms]")
        values = np.concatenate([layer.dimension_values(1) for layer in layers])
        low, high = np.percentile(values, [1, 99])
        margin = max((times.max() - times.min()) // 50, np.timedelta64(30, "m"))
        ranges = {"xlim": (times.min() - margin, times.max() + margin), "ylim": (min(0, low), 1.45 * abs(high) or 1)}
        plot = hv.render(
            hv.Overlay(layers).opts(title="", xlabel="Time (UTC)", backend="bokeh", **ranges, **FRAME), "bokeh"
        )

        def tapped(event: Any) -> None:
            self._choose_time(times[np.abs(times.astype(float) - event.x).argmin()])

        plot.on_event(Tap, tapped)
        plot.update(name=AXES[name], min_border_left=80)
        plot.toolbar.active_scroll = None
        plot.legend.update(padding=1, margin=3, label_text_font_size="11px")
        plot.yaxis.formatter = BasicTickFormatter(precision=2)
        return plain_look(plot)


def _scatter(name: str, label: str, values: xr.DataArray, colour: str, marker: str) -> Any:
    known = np.isfinite(values.values)
    columns = (values["time"].values[known], values.values[known])
    points = hv.Scatter(columns, "time", hv.Dimension(name, label=AXES[name]), label=label)
    return points.opts(color=colour, marker=marker, size=3 if known.sum() > 500 else 6, backend="bokeh")
