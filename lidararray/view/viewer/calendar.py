"""Coverage and yield: the years by month, and one year by day."""

import calendar
from collections.abc import Callable, Mapping
from datetime import date
from typing import Any

import numpy as np
import panel as pn
from bokeh.events import Tap
from bokeh.models import ColumnDataSource, HoverTool, LinearColorMapper, NumeralTickFormatter
from bokeh.models.annotations.legends import ColorBar
from bokeh.palettes import Cividis256

from ...archive.raw import day_number
from ...variables.flags import Status
from .figures import VERMILION, plain_figure

Shares = Mapping[str, tuple[float | None, dict[str, int]]]
MONTHS = {number: calendar.month_abbr[number] for number in range(1, 13)}


class Calendar:
    def __init__(self, choose_year: Callable[[int], None], choose_day: Callable[[int], None]) -> None:
        self._months = ColumnDataSource({key: [] for key in ("month", "year", "share", "days", "width")})
        self._days = ColumnDataSource({key: [] for key in ("day", "month", "share", "date", "slots")})
        self._chosen = ColumnDataSource({"year": []})
        self._choose_year, self._choose_day = choose_year, choose_day
        colours = LinearColorMapper(palette=Cividis256[::-1], low=0, high=1, nan_color="#c9ced6")
        fill = {"field": "share", "transform": colours}

        self._years = plain_figure(
            height=330, width=430, sizing_mode="fixed", x_range=(0.4, 12.6), y_range=(1, 0), name="years"
        )
        self._years.title.text = "Choose a year. A bar's length is the share of days measured"
        bars = self._years.rect("month", "year", "width", 0.7, source=self._months, fill_color=fill, line_color=None)
        self._years.rect(
            6.5, "year", 12.1, 0.96, source=self._chosen, fill_color=None, line_color=VERMILION, line_width=2
        )
        self._years.xaxis[0].update(
            ticker=list(MONTHS), major_label_overrides={key: name[0] for key, name in MONTHS.items()}
        )
        self._years.add_tools(HoverTool(renderers=[bars], tooltips=[("days", "@days"), ("yield", "@share{0%}")]))
        self._years.on_event(Tap, self._year_tapped)

        self._year = plain_figure(height=330, x_range=(0.4, 31.6), y_range=(12.6, 0.4), name="calendar")
        self._year.rect(
            "day", "month", 0.92, 0.9, source=self._days, fill_color=fill, line_color=None, hover_line_color=VERMILION
        )
        self._year.xaxis.ticker = list(range(1, 32))
        self._year.yaxis[0].update(ticker=list(MONTHS), major_label_overrides=MONTHS)
        self._year.add_tools(HoverTool(tooltips=[("day", "@date"), ("slots", "@slots")]))
        bar = ColorBar(color_mapper=colours, title="Yield", width=12, formatter=NumeralTickFormatter(format="0%"))
        self._year.add_layout(bar, "right")
        self._year.on_event(Tap, self._day_tapped)
        for plot in (self._years, self._year):
            plot.grid.visible = False
        self.panel = pn.Row(self._years, self._year, sizing_mode="stretch_width")

    def show(self, shares: Shares, year: int) -> None:
        dates = {day: date.fromisoformat(day) for day in shares}
        months: dict[tuple[int, int], list[float]] = {}
        for day, when in dates.items():
            months.setdefault((when.year, when.month), []).append(shares[day][0] or 0.0)
        self._months.data = {
            "year": [key[0] for key in months],
            "month": [key[1] for key in months],
            "share": [float(np.mean(found)) for found in months.values()],
            "days": [len(found) for found in months.values()],
            "width": [0.92 * max(0.12, len(found) / calendar.monthrange(*key)[1]) for key, found in months.items()],
        }
        years = sorted({when.year for when in dates.values()})
        self._years.y_range.update(start=max(years[-1], years[0] + 5) + 0.6, end=years[0] - 0.6)
        self._years.yaxis.ticker = years
        self._chosen.data = {"year": [year]}
        own = {day: when for day, when in dates.items() if when.year == year}
        self._year.title.text = f"{year}: choose a day. Yield is the share of measured slots with a result"
        self._days.data = {
            "day": [when.day for when in own.values()],
            "month": [when.month for when in own.values()],
            "date": [str(when) for when in own.values()],
            "share": np.array([shares[day][0] for day in own], float),
            "slots": [
                ", ".join(f"{count} {Status(int(code)).name.lower()}" for code, count in shares[day][1].items())
                or "due"
                for day in own
            ],
        }

    def _year_tapped(self, event: Any) -> None:
        if round(event.y) in self._months.data["year"]:
            self._choose_year(round(event.y))

    def _day_tapped(self, event: Any) -> None:
        data = self._days.data
        for name, month, day in zip(data["date"], data["month"], data["day"], strict=True):
            if (month, day) == (round(event.y), round(event.x)):
                self._choose_day(day_number(name))
