"""The viewer's page: from the calendar to a day to a slot, all held in the address."""

from bisect import bisect_left
from html import escape
from typing import Any

import numpy as np
import panel as pn
from bokeh.events import DocumentReady
from bokeh.models import CustomJS

from ...archive.raw import DAY_S, day_name
from ...errors import InputError, LidarArrayError
from ...station.file import seconds
from ...variables.flags import Status
from .address import Address
from .calendar import Calendar
from .curtain import Curtain, Zoom
from .decisions import Decisions
from .desk import Desk
from .history import SERIES, history
from .inspector import SlotView, picture_variables

MAIN, NOTHING, SIGNAL = "main", "nothing", "signal "
DAYS_SHOWN = ["1", "3", "7"]
# A drag sends many changes, and only the last is worth a preview.
SETTLE_MS = 120
KEYS = """
document.addEventListener("keydown", (event) => {
  const step = {ArrowLeft: -1, ArrowRight: 1}[event.key]
  if (step && !["INPUT", "SELECT", "TEXTAREA"].includes(event.composedPath()[0].tagName)) {
    event.preventDefault()
    keys.tags = [(keys.tags[0] ?? 0) + step]
  }
})
"""
KEY = "Bands: random uncertainty (blue), with the systematic one (grey). Dotted: flagged. Drag the green reference window, the dashed overlap height, the orange glue region and the layers; scroll to zoom."


class Viewer:
    def __init__(self, desk: Desk, *, read_only: bool) -> None:
        self._desk, self._address = desk, Address()
        self._shown: dict[str, Any] = {}
        self._drawing, self._timer = False, None
        self._calendar = Calendar(lambda year: self._go(year=str(year)), self._open_day)
        self._history = pn.Column(sizing_mode="stretch_width")
        self._curtain = Curtain(self._open_time, self._zoomed)
        self._slot = SlotView(desk, self._settle)
        self._decisions = Decisions(desk, self._slot.controls, self.draw, read_only=read_only)
        widths = {"product": 170, "variant": 110, "compare": 110, "picture": 170, "variable": 250, "days": 60}
        self._selects = {key: pn.widgets.Select(label=key.capitalize(), width=width) for key, width in widths.items()}
        for key, widget in self._selects.items():
            widget.param.watch(lambda event, key=key: self._drawing or self._go(**{key: event.new}), "value")
        for widget in (self._slot.ratio, self._slot.intensive, self._slot.controls.signal):
            widget.param.watch(lambda _: self.draw(), "value")
        self.page = self._layout()
        self._listen()
        self.draw()

    def draw(self) -> None:
        if self._drawing:
            return
        self._drawing = True
        try:
            with pn.io.hold():
                self._draw()
        except LidarArrayError as error:
            self._decisions.say(str(error), failed=True)
        finally:
            self._drawing = False

    def _layout(self) -> Any:
        def step(label: str, action: Any) -> Any:
            return pn.widgets.Button(label=label, on_click=lambda _: action(), align="end", margin=(5, 2))

        selects, wide = self._selects, {"sizing_mode": "stretch_width"}
        self._title = pn.pane.HTML(align="end", margin=(5, 10), **wide)
        self._steps = pn.Row(
            step("Calendar", lambda: self._go(page="calendar", year=str(self._time)[:4])),
            step("« Day", lambda: self._step_day(-1)),
            step("‹ Slot", lambda: self._step(-1)),
            step("Slot ›", lambda: self._step(1)),
            step("Day »", lambda: self._step_day(1)),
            align="end",
        )
        header = pn.Row(self._title, self._steps, selects["product"], selects["variant"], selects["compare"], **wide)
        choices = pn.Row(
            selects["picture"], selects["variable"], selects["days"], self._slot.ratio, self._slot.intensive
        )
        key = pn.pane.HTML(f'<span style="color:#5b6675;font-size:11px">{KEY}</span>', margin=(0, 10), **wide)
        plots = pn.Column(
            choices, pn.pane.Bokeh(self._curtain.plot, **wide), self._slot.facts, self._slot.panels.panel, key, **wide
        )
        side = pn.Column(self._slot.controls.panel, self._decisions.panel, width=320, margin=(8, 5))
        self._pages = {
            "calendar": pn.Column(self._calendar.panel, self._history, **wide),
            "day": pn.Row(plots, side, **wide),
        }
        self._body = pn.Column(**wide)
        return pn.Column(header, self._body, **wide)

    def _listen(self) -> None:
        location, document = pn.state.location, pn.state.curdoc
        if location is not None and document is not None:
            location.sync(self._address, Address.keys())
            keys = CustomJS(code="")
            keys.on_change(
                "tags", lambda attr, old, new: self._address.page == "day" and self._step(new[0] - (old or [0])[0])
            )
            document.js_on_event(DocumentReady, CustomJS(args={"keys": keys}, code=KEYS))
        self._address.param.watch(lambda *_: self.draw(), Address.keys())

    def _go(self, **parts: str) -> None:
        self._address.param.update(**parts)

    def _choose(self, key: str, options: list[str]) -> str:
        value = self._address.choice(key, options)
        self._selects[key].param.update(options=options, value=value)
        return value

    def _is_new(self, part: str, *state: Any) -> bool:
        new = self._shown.get(part) != state
        self._shown[part] = state
        return new

    def _draw(self) -> None:
        desk, address = self._desk, self._address
        names = {variant or MAIN: variant for variant in desk.variants}
        variant = names[self._choose("variant", list(names))]
        if variant != desk.home.variant:
            desk.open(variant)
        compared = self._choose("compare", [NOTHING, *(name for name in names if names[name] != variant)])
        self._compare = None if compared == NOTHING else (names[compared],)
        self._selects["variant"].visible = self._selects["compare"].visible = len(names) > 1
        stated = list(desk.plan.station.base.products)
        self._product = self._choose("product", sorted(desk.products, key=lambda name: [*stated, name].index(name)))
        self._title.object = f'<b style="font-size:20px">{escape(desk.plan.station.base.station.name)}</b>'
        page = address.choice("page", list(self._pages))
        self._steps.visible = page == "day"
        self._draw_day() if page == "day" else self._draw_calendar()
        if self._is_new("page", page):
            self._body.objects = [self._pages[page]]

    def _draw_calendar(self) -> None:
        desk, product = self._desk, self._product
        year = self._address.choice("year", sorted({day_name(day)[:4] for day in desk.days}, reverse=True))
        if self._is_new("calendar", desk.home, product, year, self._compare):
            self._calendar.show(desk.shares(product), int(year))
            days = [day for day in desk.days if day_name(day).startswith(year)]
            groups = {desk.home.variant or product: desk.group(product, desk.home.variant)}
            groups |= {f"variant {name or MAIN}": desk.group(product, name) for name in self._compare or ()}
            series = {label: group.read(days, SERIES) for label, group in groups.items() if group}
            self._taps = history(series, self._open_time)
            self._history.objects = [pn.pane.HoloViews(plot, sizing_mode="stretch_width") for plot, _ in self._taps]

    def _draw_day(self) -> None:
        desk, moment = self._desk, self._address.moment()
        day = self._nearest_day(desk.days[-1] if moment is None else seconds(moment) // DAY_S)
        slot = int(desk.slot / np.timedelta64(1, "s"))
        inside = moment is not None and seconds(moment) // DAY_S == day
        start = seconds(moment) // slot * slot if inside and moment is not None else self._measured(day)[0]
        self._time = np.datetime64(start + slot // 2, "s")
        self._draw_curtain(day)
        self._curtain.mark(np.datetime64(start, "s"), np.datetime64(start + slot, "s"))
        try:
            span = self._decisions.span(self._time)
        except InputError as error:
            self._decisions.refuse_span(error)
            return
        self._slot.show(self._product, self._time, span, self._compare)
        self._decisions.show(span)

    def _draw_curtain(self, day: int) -> None:
        desk = self._desk
        signals = [SIGNAL + name for name in desk.plan.station.at(self._time).signals]
        picture = self._choose(
            "picture", ["quicklook"] * ("quicklook" in desk.home.products.groups) + desk.products + signals
        )
        stored = None if picture in signals else desk.home.products.stored(picture)
        variable = self._choose(
            "variable",
            picture_variables(stored.variables if stored else ("signal", "signal_uncertainty")) or ["signal"],
        )
        reach = int(self._choose("days", DAYS_SHOWN if stored else DAYS_SHOWN[:1])) // 2
        if self._is_new("curtain", desk.home, day, picture, variable, reach):
            days = list(range(day - reach, day + reach + 1))
            needed = (
                variable,
                f"{variable}_uncertainty",
                "status",
                "quality_flag",
                "backscatter_quality_flag",
                "cloud_flag",
                "cloud_mask",
                "reference_bottom",
            )
            data = stored.read(days, needed) if stored else desk.signal(day, picture.removeprefix(SIGNAL))
            if variable not in data:
                data[variable] = (
                    ("time", "altitude"),
                    np.full((data.sizes["time"], desk.plan.station.base.grid.cells), np.nan),
                )
                data = data.assign_coords(altitude=desk.plan.station.base.altitudes)
            features = [
                desk.read("clouds", days, ("cloud_base", "cloud_top")),
                desk.read("layers", days, ("layer_base", "layer_top", "boundary_layer_top")),
            ]
            self._curtain.show(data, variable, [one for one in features if one is not None], self._address.window())

    def _nearest_day(self, day: int) -> int:
        index = bisect_left(self._desk.days, day)
        return min(self._desk.days[max(0, index - 1) : index + 1], key=lambda other: abs(other - day))

    def _measured(self, day: int) -> list[int]:
        """The starts of a day's slots that have profiles."""
        status, slot = self._desk.read(self._product, [day], ["status"]), int(self._desk.slot / np.timedelta64(1, "s"))
        assert status is not None
        times = status["time"].values[status["status"].values != Status.NO_MEASUREMENT]
        return sorted({seconds(time) // slot * slot for time in times}) or [day * DAY_S]

    def _open_day(self, day: int) -> None:
        self._open_time(np.datetime64(self._measured(day)[0], "s"))

    def _open_time(self, time: np.datetime64) -> None:
        before = self._address.moment()
        same_day = before is not None and before.astype("M8[D]") == time.astype("M8[D]")
        self._go(page="day", time=str(time.astype("M8[m]")), zoom=self._address.zoom if same_day else "")

    def _step(self, steps: int) -> None:
        """To the next slot that has profiles, also on another day."""
        days, now = self._desk.days, seconds(self._time - self._desk.slot.astype("m8[s]") // 2)
        index = days.index(now // DAY_S)
        starts = [start for day in days[max(0, index - 1) : index + 2] for start in self._measured(day)]
        ahead = (
            [start for start in starts if start > now]
            if steps > 0
            else [start for start in starts[::-1] if start < now]
        )
        if ahead and steps:
            self._open_time(np.datetime64(ahead[: abs(steps)][-1], "s"))

    def _step_day(self, steps: int) -> None:
        index = self._desk.days.index(seconds(self._time) // DAY_S) + steps
        if 0 <= index < len(self._desk.days):
            self._open_day(self._desk.days[index])

    def _zoomed(self, zoom: Zoom) -> None:
        self._drawing = True
        self._go(zoom="{:.0f}_{:.0f}_{:.2f}_{:.2f}".format(*zoom))
        self._drawing = False

    def _settle(self) -> None:
        document = pn.state.curdoc
        if document is None:
            return self.draw()
        if self._timer in document.session_callbacks:
            document.remove_timeout_callback(self._timer)
        self._timer = document.add_timeout_callback(self.draw, SETTLE_MS)
