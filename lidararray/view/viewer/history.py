"""The lidar constant, and the optical depth beside the photometer's, over time."""

from collections.abc import Callable, Mapping
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh
import numpy as np
import xarray as xr

from .figures import BLUE, VERMILION

SERIES = ("optical_depth", "photometer_optical_depth", "lidar_constant")


def history(series: Mapping[str, xr.Dataset], choose_time: Callable[[np.datetime64], None]) -> Any:
    """`series` has the product and, if one is compared, the other variant's. A click opens the nearest slot."""
    panels = []
    for name, text in (("optical_depth", "Optical depth"), ("lidar_constant", "Lidar constant (signal's unit × m sr)")):
        dots = [
            _dots(one[name], text, label, colour, "circle")
            for (label, one), colour in zip(series.items(), (BLUE, VERMILION), strict=False)
            if name in one
        ]
        own = next(iter(series.values()))
        if name == "optical_depth" and "photometer_optical_depth" in own:
            dots.append(_dots(own["photometer_optical_depth"], text, "sun photometer", "black", "x"))
        if shown := [one for one in dots if len(one)]:
            largest = max(np.percentile(one.dimension_values(1), 99) for one in shown)
            options = {
                "height": 215,
                "responsive": True,
                "show_grid": True,
                "legend_position": "top_left",
                "legend_cols": 3,
            }
            panel = hv.Overlay(shown).opts(
                ylim=(0, 1.45 * abs(largest) or 1), xlabel="Time (UTC)", backend="bokeh", **options
            )
            tap = hv.streams.Tap(source=shown[0], transient=True)
            tap.add_subscriber(lambda x, y: x is not None and choose_time(np.datetime64(x)))
            panels.append((panel, tap))
    return panels


def _dots(values: xr.DataArray, text: str, label: str, colour: str, marker: str) -> Any:
    known = np.isfinite(values.values)
    points = hv.Scatter(
        (values["time"].values[known], values.values[known]),
        "time",
        hv.Dimension(str(values.name), label=text),
        label=label,
    )
    return points.opts(
        color=colour,
        marker=marker,
        size=3 if known.sum() > 500 else 6,
        tools=["hover"],
        active_tools=[],
        backend="bokeh",
    )
