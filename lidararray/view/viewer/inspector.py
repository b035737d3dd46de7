"""One slot, as stored or under the analyst's changes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import panel as pn
import xarray as xr

from ...analysis.verdicts import judged_once
from ...archive.raw import DAY_S
from ...errors import LidarArrayError
from ...products.signal_groups import SIGNAL_PREFIX
from ...station.file import seconds
from ...variables.flags import Quality
from ..stored import read_judged
from .controls import Controls
from .slot import INTENSIVE, SlotPanels, heights_of
from .text import facts, refused, warning
from .workspace import Span, Workspace

CHANNELS = "analog / counting"


class SlotView:
    """Draws what is stored or, if there are changes or the day is due, what `process` would store."""

    def __init__(
        self, workspace: Workspace, choose: Callable[[str, list[str]], str], changed: Callable[[], None]
    ) -> None:
        """`choose` offers a part of the address some options, and returns the one chosen."""
        self._workspace, self._choose = workspace, choose
        self.controls = Controls(changed, self._detected)
        self.panels = SlotPanels(self._dragged)
        self.facts = pn.pane.HTML(sizing_mode="stretch_width", min_height=38, margin=(0, 10), css_classes=["facts"])
        self._day: tuple[Any, ...] = ()

    def show(self, product: str, time: np.datetime64, span: Span, compared: Mapping[str, str | None]) -> None:
        workspace, day = self._workspace, seconds(time) // DAY_S
        self._time, settings = time, workspace.plan.station.at(time)
        if self._day != (workspace.contents, product, day):
            group = workspace.product(product)
            names = [name for name, dims in group.variables.items() if "source" not in dims]
            self._stored = read_judged(group, [day], names)
            if "altitude" not in self._stored.dims:
                self._stored = self._stored.assign_coords(altitude=settings.altitudes)
            self._day, self._due = (workspace.contents, product, day), workspace.is_due(day, product)
            self.panels.frame(self._stored)
        self.controls.show(settings, product)
        slot, other, notes = _at(self._stored, time), None, []
        for label, variant in compared.items():
            theirs = workspace.group(product, variant)
            other = _at(judged_once(theirs.read([day])), time) if theirs else None
            notes.append(f"Red: variant {label}." if theirs else f"Variant {label} has no {product}.")
        changes = dict(self.controls.changes)
        # A variant is due as soon as the station file changes, but is still compared as it was stored.
        if changes or (self._due and not compared):
            try:
                preview = _at(judged_once(workspace.preview(product, time, span, changes)), time)
                if not compared:
                    other = slot
                slot = preview
                why = " of unsaved changes." if changes else ": the settings or data have changed since processing."
                notes.insert(0, f"<b>Preview</b>{why}" + ("" if compared else " Red: stored."))
            except LidarArrayError as error:
                changes = {}
                notes.insert(0, f"No preview; this is the stored result. {warning(str(error))}")
        slot = slot if "altitude" in slot.dims else slot.assign_coords(altitude=settings.altitudes)
        # An assumed lidar ratio has no uncertainty, and comes last.
        offered = sorted(
            (one for one in INTENSIVE if one in self._stored), key=lambda one: f"{one}_uncertainty" not in slot
        )
        self.panels.show_product(slot, other, self._choose("intensive", offered or ["lidar_ratio"]))
        of_signals = {path: value for path, value in changes.items() if path[0] != "products"}
        self._show_signals(product, slot, span, of_signals)
        self._show_windows(slot)
        self.facts.object = "<br>".join([facts(slot), *refused(slot), " ".join(notes)])

    def _signal(self, name: str | None, span: Span, changes: Any) -> xr.Dataset | None:
        workspace = self._workspace
        try:
            if name is None:
                return None
            if changes:
                return _at(workspace.preview(SIGNAL_PREFIX + name, self._time, span, changes), self._time)
            return _at(workspace.signal(seconds(self._time) // DAY_S, name), self._time)
        except LidarArrayError:
            return None

    def _show_signals(self, product: str, slot: xr.Dataset, span: Span, changes: Any) -> None:
        settings, chosen = self._workspace.plan.station.at(self._time), self.controls.signal.value
        elastic, own = (
            self._signal(getattr(settings.products.get(product), "elastic", None), span, changes),
            self._signal(chosen, span, changes),
        )
        overlap = None
        if own is not None and "quality_flag" in own:
            complete = own["quality_flag"].values & Quality.INCOMPLETE_OVERLAP == 0
            overlap = own["altitude"].values[complete.argmax()] - settings.grid.step_m / 2 if complete.any() else None
        self.panels.show_signal(elastic, slot, overlap)
        keys = settings.signals.get(chosen)
        pairs = [CHANNELS] if keys and len(keys.channels) == 2 else []
        pairs += [f"{keys.near} / {keys.far}"] if keys and keys.near else []
        others = [f"{chosen} / {name}" for name in settings.signals if chosen and name != chosen]
        pair = self._choose("ratio", list(dict.fromkeys(pairs + others)) or ["none"])
        region: tuple[float | None, float | None]
        ratio, region = np.full(len(settings.altitudes), np.nan), (None, None)
        if pair == CHANNELS:
            if own is not None and "channel_ratio" in own:
                ratio, region = own["channel_ratio"].values, heights_of(own, "glue")
        elif " / " in pair:
            above, below = (self._signal(name, span, changes) for name in pair.split(" / "))
            if above is not None and below is not None and "signal" in above and "signal" in below:
                ratio = (above["signal"] / below["signal"]).values
        if pair in pairs and (stated := self.controls.value("join")):
            region = tuple(np.add(stated, settings.station.altitude_m))
        self.panels.show_ratio(pair, settings.altitudes, ratio, region)

    def _show_windows(self, slot: xr.Dataset) -> None:
        """Show the windows and layers that the analyst has set, even where they give no result."""
        ground = self._workspace.plan.station.base.station.altitude_m
        if stated := self.controls.value("reference_m"):
            self.panels.windows["reference"].place(stated[0] + ground, stated[1] + ground)
        layers = [one for one in self.controls.layers if one["bottom_m"] is not None and one["top_m"] is not None]
        self.panels.show_layers(
            [(one.get("kind", "aerosol"), one["bottom_m"] + ground, one["top_m"] + ground) for one in layers]
        )

    def _dragged(self, window: str, bottom: float, top: float) -> None:
        site, controls = self._workspace.plan.station.base.station, self.controls
        heights = [max(0, round(height - site.altitude_m, -1)) for height in (bottom, top)]
        if window == "overlap":
            tilt = np.nan_to_num(_at(self._stored, self._time).get("zenith_angle", 0))
            controls.set("full_overlap_m", float(round(heights[0] / np.cos(np.radians(tilt)), -1)))
        elif window.startswith("layer"):
            layers = controls.layers
            layers[int(window.split()[1])] = layers[int(window.split()[1])] | {
                "bottom_m": heights[0],
                "top_m": heights[1],
            }
            controls.set("layers", layers)
        else:
            controls.set("reference_m" if window == "reference" else "join", heights)

    def _detected(self) -> list[dict[str, Any]]:
        ground, day = self._workspace.plan.station.base.station.altitude_m, seconds(self._time) // DAY_S
        found = []
        for group, kind, keys in (
            ("layers", "aerosol", ("layer_base", "layer_top")),
            ("clouds", "single_cloud", ("cloud_base", "cloud_apparent_top")),
        ):
            stored = self._workspace.read(group, [day], keys)
            if stored is not None and all(key in stored for key in keys):
                bottoms, tops = (_at(stored, self._time)[key].values - ground for key in keys)
                found += [
                    {"kind": kind, "bottom_m": round(float(low)), "top_m": round(float(high))}
                    for low, high in zip(bottoms, tops, strict=True)
                    if low < high
                ]
        return sorted(found, key=lambda layer: layer["bottom_m"])


def _at(day: xr.Dataset, time: np.datetime64) -> xr.Dataset:
    return day.isel(time=int(np.abs(day["time"].values - time).argmin()))
