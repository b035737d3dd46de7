"""The station file: its settings at any time."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from ..errors import StationError
from ..variables.flags import Measurement
from .checks import inconsistencies
from .instrument import SignalKeys
from .messages import explain
from .periods import Period, fixed_keys, overlay, unknown_products
from .settings import Settings
from .shared_overlap import overlap_conflicts
from .spelling import FILE_NAME, parse_toml, respell

Model = TypeVar("Model", bound=BaseModel)
# Seconds since 1970 that no period passes, and that still fit nanosecond stamps.
ALWAYS = 9 * 10**9
MAX_PROBLEMS = 10


class Span(NamedTuple):
    """A time in which nothing changes, in seconds since 1970 (UTC), the end excluded."""

    start: int
    end: int
    settings: Settings
    exclude: bool = False
    measurement: Measurement | None = None

    @property
    def clock_offset(self) -> int:
        """Seconds by which the recorder's clock is ahead of UTC."""
        return round(self.settings.station.utc_offset_h * 3600)


@dataclass(frozen=True)
class Station:
    """`base` holds outside all periods; `spans` cover all time, in order."""

    base: Settings
    spans: tuple[Span, ...]
    text: str = ""

    def at(self, time: np.datetime64 | datetime | str) -> Settings:
        second = seconds(time)
        return self.between(second, second + 1)[0].settings

    def between(self, start: int, end: int) -> list[Span]:
        """The spans of this time, cut to it."""
        first = bisect_right(self.spans, start, key=lambda span: span.end)
        last = bisect_left(self.spans, end, key=lambda span: span.start)
        return [span._replace(start=max(span.start, start), end=min(span.end, end)) for span in self.spans[first:last]]

    def only(self, start: int, end: int) -> "Station":
        """What a worker needs for this time, however many periods there are."""
        return replace(self, spans=tuple(self.between(start, end)), text="")


def seconds(time: np.datetime64 | datetime | str) -> int:
    return int(np.datetime64(time).astype("datetime64[s]").astype(np.int64))


def refuse(problems: Iterable[str], place: str = "") -> None:
    found = list(dict.fromkeys(problems))[:MAX_PROBLEMS]
    if found:
        raise StationError("\n".join(f"{FILE_NAME}{place}: {problem}" for problem in found))


def parse_station(
    text: str, default_signals: Callable[[], Mapping[str, SignalKeys]] = dict, variant: str = ""
) -> Station:
    """Check the whole file, under every combination of periods that occurs.

    If no signal lists its channels, `default_signals` pairs them. `variant` is the text of a variant's file, whose keys
    replace the station file's, and whose periods follow that file's.
    """
    (tables, periods), (changed, more_periods) = _tables_and_periods(text), _tables_and_periods(variant)
    tables = overlay(tables, changed)
    signals = tables.get("signals", {})
    signals_known = True
    if isinstance(signals, dict) and not any(isinstance(one, dict) and "channels" in one for one in signals.values()):
        paired = {name: signal.model_dump(exclude_unset=True) for name, signal in default_signals().items()}
        signals_known = bool(paired)
        tables["signals"] = overlay(paired, signals) if paired else {}

    def settings_from(changes: list[dict[str, Any]], place: str) -> Settings:
        merged = reduce(overlay, changes, tables)
        refuse(unknown_products(merged, tables), place)
        settings = _validate(Settings, merged if signals_known else merged | {"signals": {}}, place)
        refuse(inconsistencies(settings, signals_known=signals_known), place)
        refuse(overlap_conflicts(settings), place)
        return settings

    base = settings_from([], "")
    return Station(base, _spans(periods + more_periods, base, settings_from), text)


def _tables_and_periods(text: str) -> tuple[dict[str, Any], list[tuple[Period, dict[str, Any]]]]:
    tables = parse_toml(text) if text else {}
    entries = tables.pop(next((key for key in tables if key.lower() == "periods"), ""), [])
    return respell(tables, [Settings]), _periods(entries)


def _validate(model: type[Model], tables: dict[str, Any], place: str) -> Model:
    try:
        return model.model_validate(tables)
    except ValidationError as error:
        problems = explain(error, model)
    refuse(problems, place)
    raise AssertionError("pydantic refused without a finding")


def _periods(entries: Any) -> list[tuple[Period, dict[str, Any]]]:
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        refuse(["each period starts with [[periods]], in double brackets."])
    periods = []
    for number, entry in enumerate(entries, start=1):
        place = f", period {number}"
        spelled = respell(entry, [Period, Settings])
        changes = {key: spelled.pop(key) for key in list(spelled) if key in Settings.model_fields}
        reason = "cannot change in a period: all days share one grid of times and altitudes. Start another archive."
        refuse((f"{key} {reason}" for key in fixed_keys(changes)), place)
        periods.append((_validate(Period, spelled, place), changes))
    return periods


def _spans(
    periods: list[tuple[Period, dict[str, Any]]],
    base: Settings,
    settings_from: Callable[[list[dict[str, Any]], str], Settings],
) -> tuple[Span, ...]:
    starts = np.clip([seconds(period.start) if period.start else -ALWAYS for period, _ in periods], -ALWAYS, ALWAYS)
    ends = np.clip([seconds(period.end) if period.end else ALWAYS for period, _ in periods], -ALWAYS, ALWAYS)
    known = {"[]": base}
    spans = []
    for start, end in pairwise(sorted({-ALWAYS, ALWAYS, *starts.tolist(), *ends.tolist()})):
        numbers = np.flatnonzero((starts <= start) & (start < ends))
        active = [periods[number] for number in numbers]
        changes = [change for _, change in active if change]
        if repr(changes) not in known:
            known[repr(changes)] = settings_from(changes, f", period {' with '.join(map(str, numbers + 1))}")
        excludes = [period.exclude for period, _ in active if period.exclude is not None]
        kinds = [Measurement[period.measurement.upper()] for period, _ in active if period.measurement]
        spans.append(Span(start, end, known[repr(changes)], any(excludes[-1:]), kinds[-1] if kinds else None))
    return tuple(spans)
