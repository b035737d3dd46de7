"""One slot, as stored or under the analyst's changes."""

from html import escape
from typing import Any

import numpy as np
import panel as pn
import xarray as xr

from ...archive.raw import DAY_S
from ...errors import LidarArrayError
from ...pipeline.recipes.signals import SIGNAL_PREFIX
from ...station.file import seconds
from ...variables.flags import MEANINGS, Quality, Status
from ..scales import PROFILE_VARIABLES
from .controls import Controls
from .desk import Desk, Span
from .slot import INTENSIVE, SlotPanels, heights_of

CHANNELS = "analog / counting"


class SlotView:
    """Draws what is stored or, if there are changes or the day is due, what `process` would store."""

    def __init__(self, desk: Desk, changed: Any) -> None:
        self._desk = desk
        self.controls = Controls(changed, self._detected)
        self.panels = SlotPanels(self._dragged)
        self.facts = pn.pane.HTML(sizing_mode="stretch_width", height=38, margin=(0, 10), css_classes=["facts"])
        self.ratio = pn.widgets.Select(label="Signal ratio", width=150)
        self.intensive = pn.widgets.Select(label="Sixth panel", width=180)
        self._day: tuple[Any, ...] = ()

    def show(self, product: str, time: np.datetime64, span: Span, compare: tuple[str | None] | None) -> None:
        desk, day = self._desk, seconds(time) // DAY_S
        self._time, settings = time, desk.plan.station.at(time)
        if self._day[:3] != (desk.home, product, day):
            stored = desk.read(product, [day])
            assert stored is not None
            self._day = (desk.home, product, day, stored, desk.is_due(day, product))
            self.panels.frame(stored)
        stored, due = self._day[3:]
        self.controls.show(settings, product)
        slot, other, notes = _at(stored, time), None, []
        changes = dict(self.controls.changes)
        if compare and (group := desk.group(product, compare[0])):
            other = _at(group.read([day]), time)
            notes.append(f"Red: variant {compare[0] or 'main'}.")
        if changes or due:
            try:
                slot, other = _at(desk.preview(product, time, span, changes), time), other or slot
                notes.insert(
                    0,
                    "<b>Preview</b>"
                    + (" of unsaved changes." if changes else ": this day is due.")
                    + " Red: stored." * (not compare),
                )
            except LidarArrayError as error:
                changes = {}
                notes.insert(0, f'<b style="color:#b3261e">{escape(str(error).rpartition(": products.")[2])}</b>')
        slot = slot if "altitude" in slot.dims else slot.assign_coords(altitude=settings.altitudes)
        _offer(self.intensive, [name for name in INTENSIVE if name in stored] or ["lidar_ratio"])
        self.panels.show_product(slot, other, self.intensive.value)
        self._show_signals(
            product, slot, span, {path: value for path, value in changes.items() if path[0] != "products"}
        )
        self._show_windows(slot)
        self.facts.object = f"{_facts(slot, time, desk.slot)}<br>{' '.join(notes)}"

    def _signal(self, name: str | None, span: Span, changes: Any) -> xr.Dataset | None:
        desk = self._desk
        try:
            if name is None:
                return None
            if changes:
                return _at(desk.preview(SIGNAL_PREFIX + name, self._time, span, changes), self._time)
            return _at(desk.signal(seconds(self._time) // DAY_S, name), self._time)
        except LidarArrayError:
            return None

    def _show_signals(self, product: str, slot: xr.Dataset, span: Span, changes: Any) -> None:
        settings, chosen = self._desk.plan.station.at(self._time), self.controls.signal.value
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
        pairs = (
            [CHANNELS]
            if keys and len(keys.channels) == 2
            else [f"{keys.near} / {keys.far}"]
            if keys and keys.near
            else []
        )
        _offer(
            self.ratio,
            pairs + [f"{chosen} / {name}" for name in settings.signals if chosen and name != chosen] or ["none"],
        )
        ratio, region = np.full(len(settings.altitudes), np.nan), (None, None)
        if self.ratio.value == CHANNELS:
            if own is not None and "channel_ratio" in own:
                ratio, region = own["channel_ratio"].values, heights_of(own, "glue")
        elif " / " in self.ratio.value:
            above, below = (self._signal(name, span, changes) for name in self.ratio.value.split(" / "))
            if above is not None and below is not None and "signal" in above and "signal" in below:
                ratio = (above["signal"] / below["signal"]).values
        if self.ratio.value in pairs and (stated := self.controls.value("join")):
            region = tuple(np.add(stated, settings.station.altitude_m))
        self.panels.show_ratio(self.ratio.value, settings.altitudes, ratio, region)

    def _show_windows(self, slot: xr.Dataset) -> None:
        """What the analyst has set stays in sight even where it gives no result."""
        ground = self._desk.plan.station.base.station.altitude_m
        if stated := self.controls.value("reference_m"):
            self.panels.windows["reference"].place(stated[0] + ground, stated[1] + ground)
        layers = [one for one in self.controls.layers if one["bottom_m"] is not None and one["top_m"] is not None]
        self.panels.show_layers(
            [(one.get("kind", "aerosol"), one["bottom_m"] + ground, one["top_m"] + ground) for one in layers]
        )

    def _dragged(self, window: str, bottom: float, top: float) -> None:
        site, controls = self._desk.plan.station.base.station, self.controls
        heights = [max(0, round(height - site.altitude_m, -1)) for height in (bottom, top)]
        if window == "overlap":
            tilt = np.nan_to_num(_at(self._day[3], self._time).get("zenith_angle", 0))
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
        ground, day = self._desk.plan.station.base.station.altitude_m, seconds(self._time) // DAY_S
        found = []
        for group, kind, keys in (
            ("layers", "aerosol", ("layer_base", "layer_top")),
            ("clouds", "single_cloud", ("cloud_base", "cloud_apparent_top")),
        ):
            stored = self._desk.read(group, [day], keys)
            if stored is not None and all(key in stored for key in keys):
                bottoms, tops = (_at(stored, self._time)[key].values - ground for key in keys)
                found += [
                    {"kind": kind, "bottom_m": round(float(low)), "top_m": round(float(high))}
                    for low, high in zip(bottoms, tops, strict=True)
                    if low < high
                ]
        return sorted(found, key=lambda layer: layer["bottom_m"])


def picture_variables(names: Any) -> list[str]:
    """Those worth a picture, the quantities first and then what describes them."""
    main = [name for name in ("signal", *PROFILE_VARIABLES, "backscatter_ratio") if name in names]
    endings = ("uncertainty", "systematic_uncertainty", "resolution")
    return main + [f"{name}_{ending}" for name in main for ending in endings if f"{name}_{ending}" in names]


def _at(day: xr.Dataset, time: np.datetime64) -> xr.Dataset:
    return day.isel(time=int(np.abs(day["time"].values - time).argmin()))


def _offer(widget: Any, options: list[str]) -> None:
    if widget.options != options:
        widget.param.update(options=options, value=widget.value if widget.value in options else options[0])


def _facts(slot: xr.Dataset, time: np.datetime64, length: np.timedelta64) -> str:
    start, end = (
        str(edge.astype("M8[m]")).replace("T", " ")
        for edge in (time - length.astype("m8[s]") // 2, time + length.astype("m8[s]") // 2)
    )
    status, parts = Status(int(slot["status"])), [f"<b>{start}–{end[-5:]} UTC</b>"]
    if status != Status.GOOD:
        parts.append(
            f'<b style="color:#b3261e">No result ({status.name.lower()}):</b> {escape(MEANINGS[Status][status.name.lower()])}'
        )
    if (
        "optical_depth" in slot
        and slot["optical_depth"].ndim == 0
        and np.isfinite(depth := slot["optical_depth"].item())
    ):
        random, systematic = (
            float(slot.get(f"optical_depth_{kind}", np.nan)) for kind in ("uncertainty", "systematic_uncertainty")
        )
        parts.append(f"optical depth {depth:.3f} ± {random:.3f} (random) ± {systematic:.3f} (systematic)")
    if "profile_count" in slot and slot["profile_count"] > 0:
        parts.append(f"{int(slot['profile_count'])} profiles, {float(slot['share_kept']):.0%} kept")
    for name, text in (("signal_source", "signal"), ("atmosphere_source", "air"), ("retrieval", "retrieval")):
        if name in slot and status == Status.GOOD:
            meanings = dict(
                zip(slot[name].attrs["flag_values"].tolist(), slot[name].attrs["flag_meanings"].split(), strict=True)
            )
            parts.append(f"{text}: {meanings.get(int(slot[name]), '').replace('_', ' ')}")
    return " · ".join(parts)
