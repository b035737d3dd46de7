"""The viewer's page: from the calendar to a day to a slot, all held in the address."""

from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np
import panel as pn
from bokeh.events import DocumentReady
from bokeh.models import CustomJS, Spacer

from ...archive.raw import DAY_S, day_name
from ...errors import InputError
from ...pipeline.outcome import cause
from ...station.file import seconds
from .address import Address
from .calendar import Calendar
from .curtain import Curtain, Zoom
from .decisions import Decisions
from .history import History
from .inspector import SlotView
from .picture import SIGNAL, features, picture_data, picture_variables
from .text import warning
from .timeline import Timeline
from .workspace import Workspace

MAIN, NOTHING = "main", "nothing"
DAYS_SHOWN = ["1", "3", "7"]
# Each part of the address that is chosen from a list, with its label and width.
SELECTS = {
    "product": ("Product", 170),
    "variant": ("Variant", 110),
    "compare": ("Compare with", 110),
    "picture": ("Picture", 170),
    "variable": ("Variable", 250),
    "days": ("Days", 60),
    "ratio": ("Signal ratio", 160),
    "intensive": ("Intensive property", 190),
}
WIDE = {"sizing_mode": "stretch_width"}
# A browser takes a second to build a page, so the day's is built out of sight while the calendar is read.
FOLDED = {"max-height": "0", "overflow": "hidden", "visibility": "hidden"}
UNFOLDED = {"max-height": "none", "overflow": "visible", "visibility": "visible"}
PREPARE_MS = 300
# A drag sends many changes, and only the last is worth a preview.
SETTLE_MS = 80
ARROW_KEYS = """
document.addEventListener("keydown", (event) => {
  const step = {ArrowLeft: -1, ArrowRight: 1}[event.key]
  if (step && !event.altKey && !["INPUT", "SELECT", "TEXTAREA"].includes(event.composedPath()[0].tagName)) {
    event.preventDefault()
    keys.tags = [keys.tags[0] + step]
  }
})
"""
KEY = (
    "Bands (1σ): random uncertainty in blue, with the systematic one in grey. Dotted: not usable. Drag the green "
    "reference window, the dashed overlap height, the orange glue region and the layers. Scroll to zoom."
)


class Viewer:
    def __init__(self, workspace: Workspace, *, read_only: bool) -> None:
        self._workspace, self._address = workspace, Address()
        self._shown: dict[str, Any] = {}
        self._drawing, self._timer, self._start = False, None, 0
        self._selects = {key: pn.widgets.Select(label=text, width=width) for key, (text, width) in SELECTS.items()}
        for key, widget in self._selects.items():
            widget.param.watch(lambda event, key=key: self._selected(key, event.new), "value")
        self._calendar = Calendar(lambda year: self._go(year=str(year)), self._open_day)
        self._history = History(self._open_time)
        self._curtain = Curtain(self._open_time, self._zoomed)
        self._slot = SlotView(workspace, self._choose, self._settle)
        self._slot.controls.signal.param.watch(lambda _: self.draw(), "value")
        self._decisions = Decisions(workspace, self._slot.controls, self.draw, read_only=read_only)
        self._keys = Spacer(width=0, height=0, tags=[0])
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
                self._problem.object = ""
        except Exception as error:
            self._fail(error)
        finally:
            self._drawing = False

    def _fail(self, error: Exception) -> None:
        """Show the error and hide the plots, since they would show another slot than the address names."""
        self._shown.clear()
        self._unfold(None)
        self._problem.object = warning(f"{cause(error)} Then load this page again.")

    def _layout(self) -> Any:
        def button(label: str, action: Callable[[], None]) -> Any:
            return pn.widgets.Button(label=label, on_click=lambda _: action(), align="end", margin=(5, 2))

        def selects(*keys: str) -> list[Any]:
            return [self._selects[key] for key in keys]

        self._title = pn.pane.HTML(align="end", margin=(5, 10), css_classes=["station"], **WIDE)
        self._problem = pn.pane.HTML(margin=(0, 10), css_classes=["problem"], **WIDE)
        self._steps = pn.Row(
            button("Calendar", lambda: self._go(page="calendar", year=day_name(self._start // DAY_S)[:4])),
            button("« Day", lambda: self._move(Timeline.step_day, -1)),
            button("‹ Slot", lambda: self._move(Timeline.step, -1)),
            button("Slot ›", lambda: self._move(Timeline.step, 1)),
            button("Day »", lambda: self._move(Timeline.step_day, 1)),
            align="end",
        )
        header = pn.Row(self._title, self._keys, self._steps, *selects("product", "variant", "compare"), **WIDE)
        plots = pn.Column(
            pn.Row(*selects("picture", "variable", "days", "ratio", "intensive")),
            pn.pane.Bokeh(self._curtain.plot, **WIDE),
            self._slot.facts,
            self._slot.panels.panel,
            pn.pane.HTML(f'<span style="color:#5b6675;font-size:11px">{KEY}</span>', margin=(0, 10), **WIDE),
            **WIDE,
        )
        side = pn.Column(self._slot.controls.panel, self._decisions.panel, width=330, margin=(8, 5))
        self._pages = {
            "calendar": pn.Column(self._calendar.panel, self._history.panel, **WIDE),
            "day": pn.Row(plots, side, **WIDE),
        }
        self._places = {name: pn.Column(styles=FOLDED, **WIDE) for name in self._pages}
        return pn.Column(header, self._problem, *self._places.values(), **WIDE)

    def _mount(self, page: str) -> None:
        if not self._places[page].objects:
            self._places[page].objects = [self._pages[page]]

    def _unfold(self, page: str | None) -> None:
        for name, place in self._places.items():
            place.styles = UNFOLDED if name == page else FOLDED

    def _listen(self) -> None:
        location, document = pn.state.location, pn.state.curdoc
        if location is not None and document is not None:
            location.sync(self._address, Address.keys())
            self._keys.on_change("tags", lambda attr, old, new: self._move(Timeline.step, new[0] - old[0]))
            document.js_on_event(DocumentReady, CustomJS(args={"keys": self._keys}, code=ARROW_KEYS))
            pn.state.onload(lambda: document.add_timeout_callback(lambda: self._mount("day"), PREPARE_MS))
        self._address.param.watch(lambda *_: self.draw(), Address.keys())

    def _go(self, **parts: str) -> None:
        self._address.param.update(**parts)

    def _selected(self, key: str, value: str) -> None:
        if not self._drawing:
            self._go(**{key: value})

    def _choose(self, key: str, options: list[str]) -> str:
        value = self._address.choice(key, options)
        self._selects[key].param.update(options=options, value=value)
        return value

    def _is_new(self, part: str, *state: Any) -> bool:
        new = self._shown.get(part) != state
        self._shown[part] = state
        return new

    def _draw(self) -> None:
        workspace = self._workspace
        workspace.require()
        names = {variant or MAIN: variant for variant in workspace.variants}
        variant = names[self._choose("variant", list(names))]
        if variant != workspace.contents.variant:
            workspace.open(variant)
        compared = self._choose("compare", [NOTHING, *(name for name in names if names[name] != variant)])
        self._compared = {} if compared == NOTHING else {compared: names[compared]}
        self._selects["variant"].visible = self._selects["compare"].visible = len(names) > 1
        self._product = self._choose("product", workspace.products)
        self._timeline = Timeline(workspace, self._product)
        self._title.object = f'<b style="font-size:20px">{escape(workspace.plan.station.base.station.name)}</b>'
        page = self._address.choice("page", list(self._pages))
        self._steps.visible = page == "day"
        if page == "day":
            self._draw_day()
        else:
            self._draw_calendar()
        self._mount(page)
        self._unfold(page)

    def _draw_calendar(self) -> None:
        workspace, product = self._workspace, self._product
        year = self._address.choice("year", sorted(workspace.years, reverse=True))
        if self._is_new("calendar", workspace.contents, product, year, self._compared):
            self._calendar.show(workspace.shares(product), int(year))
            self._history.show(workspace, product, workspace.years[year], self._compared)

    def _draw_day(self) -> None:
        self._start, length = self._timeline.slot_at(self._address.moment()), self._workspace.slot_seconds
        start, middle, end = (np.datetime64(self._start + part, "s") for part in (0, length // 2, length))
        self._draw_curtain(self._start // DAY_S, middle)
        self._curtain.mark(start, end)
        try:
            span = self._decisions.span(start, end)
        except InputError as error:
            span = (start, end)
            self._decisions.refuse_span(error)
        else:
            self._decisions.show(span)
        self._slot.show(self._product, middle, span, self._compared)

    def _draw_curtain(self, day: int, time: np.datetime64) -> None:
        workspace = self._workspace
        signals = [SIGNAL + name for name in workspace.plan.station.at(time).signals]
        quicklook = ["quicklook"] if "quicklook" in workspace.contents.products.groups else []
        picture = self._choose("picture", quicklook + workspace.products + signals)
        variable = self._choose("variable", picture_variables(workspace, picture))
        reach = int(self._choose("days", DAYS_SHOWN[:1] if picture in signals else DAYS_SHOWN)) // 2
        if self._is_new("curtain", workspace.contents, day, picture, variable, reach):
            days = list(range(day - reach, day + reach + 1))
            data = picture_data(workspace, picture, variable, days)
            self._curtain.show(data, variable, features(workspace, days), self._address.window())

    def _open_day(self, day: int) -> None:
        self._open(lambda: self._timeline.starts(day)[0])

    def _open_time(self, time: np.datetime64) -> None:
        self._open(lambda: self._timeline.slot_at(seconds(time)))

    def _move(self, step: Callable[[Timeline, int, int], int], steps: int) -> None:
        if self._address.page == "day":
            self._open(lambda: step(self._timeline, self._start, steps))

    def _open(self, find_start: Callable[[], int]) -> None:
        try:
            self._workspace.require()
            start = find_start()
        except Exception as error:
            return self._fail(error)
        zoom = self._address.zoom if start // DAY_S == self._start // DAY_S else ""
        self._go(page="day", time=str(np.datetime64(start // 60, "m")), zoom=zoom)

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
