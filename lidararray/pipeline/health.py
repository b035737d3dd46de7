"""The health record of a whole archive, from its ledger: a row for each day, channel and setting of the detectors."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import Any

from ..archive.raw import day_name
from ..variables.health import QUANTITIES
from .instrument import same_instrument
from .plan import Plan

# `day`, `signal`, `channel`, `detection`, `setting`, and the quantities that were measured.
HealthRow = dict[str, Any]


def health_rows(plan: Plan) -> list[HealthRow]:
    """In the order of the days. `setting` counts a signal's set-ups, voltages and declared changes, from 1."""
    settings: dict[str, list[str]] = {}
    numbers: dict[tuple[str, str], int] = {}
    rows: list[HealthRow] = []
    for day in plan.days:
        of_day: dict[tuple[str, int], list[dict[str, Any]]] = {}
        for name in plan.stages:
            for entry in plan.record(day, name).get("screening", {}).get("health", ()):
                key = entry["signal"], entry["instrument"]
                if key not in numbers:
                    numbers[key] = _setting(settings.setdefault(key[0], []), key[1])
                of_day.setdefault((key[0], numbers[key]), []).append(entry)
        for (signal, setting), entries in sorted(of_day.items()):
            rows += [{"day": day, "signal": signal, "setting": setting} | row for row in _merged(entries)]
    return rows


def health_series(rows: Sequence[HealthRow]) -> dict[tuple[str, str, int], list[HealthRow]]:
    """The rows that may be compared: those of one signal, channel and setting."""
    series: dict[tuple[str, str, int], list[HealthRow]] = {}
    for row in rows:
        series.setdefault((row["signal"], row["channel"], row["setting"]), []).append(row)
    return series


def _setting(known: list[str], instrument: str) -> int:
    if not any(same_instrument(instrument, other) for other in known):
        known.append(instrument)
    return next(number for number, other in enumerate(known, start=1) if same_instrument(instrument, other))


def _merged(entries: list[dict[str, Any]]) -> Iterator[HealthRow]:
    """Of a day's stretches the dark and long one counts, and of its constants the most certain. Others fill gaps."""
    channels = list(dict.fromkeys(entry["channel"] for entry in entries if "channel" in entry)) or [""]
    entries.sort(key=lambda one: (one.get("dark_sky", 0), one.get("slots", 0), -one.get("lidar_constant_error", 0)))
    for channel in channels:
        own = [entry for entry in entries if entry.get("channel", channels[0]) == channel]
        row = {name: value for entry in own for name, value in entry.items()}
        if "fitted_overlap_range" in row:
            row["overlap_range"] = row["fitted_overlap_range"]
            row["realigned"] = max(entry.get("realigned", 0) for entry in own)
        labels = {"channel": channel, "detection": row.get("detection", "")}
        yield labels | {name: value for name, value in row.items() if name in QUANTITIES}


def health_table(rows: Sequence[HealthRow]) -> str:
    """As CSV. What was not measured is empty."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(
        ["day", "signal", "channel", "detection", "setting", *(quantity.column for quantity in QUANTITIES.values())]
    )
    for row in rows:
        numbers = (f"{row[name]:g}" if name in row else "" for name in QUANTITIES)
        names = (_as_text(row[name]) for name in ("signal", "channel", "detection"))
        table.writerow([day_name(row["day"]), *names, row["setting"], *numbers])
    return text.getvalue()


def _as_text(name: str) -> str:
    """A spreadsheet must not take a channel's name for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
