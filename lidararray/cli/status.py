"""`lidararray status`."""

from typing import Any

import lidararray

from .common import Archive, AsJson, Variant, print_json

MOST_LISTED = 10


def command(archive: Archive, variant: Variant = None, as_json: AsJson = False) -> None:
    """What is there, what is due, the computed and the usable yield, and why slots have no result."""
    status = lidararray.open_archive(archive, variant).status()
    if as_json:
        print_json(status)
    else:
        print_status(status)


def print_status(status: dict[str, Any]) -> None:
    from rich.console import Console
    from rich.table import Table

    from ..pipeline.outcome import counted

    console = Console(markup=False, emoji=False, highlight=False)
    raw, station = status["raw"], status["station"]
    title = f"{station['name']} ({station['id']})" if station else "No station file yet"
    span = f" on {counted(raw['days'], 'day')}, {raw['first_day']} to {raw['last_day']}" if raw["days"] else ""
    console.print(f"{title}: {raw['profiles']} raw profiles{span}", soft_wrap=True)
    table = Table(box=None, pad_edge=False)
    for heading in ("Group", "Days done", "Due", "Good slots", "Yield", "Usable", "Other slots"):
        table.add_column(heading, justify="left" if heading in ("Group", "Other slots") else "right", overflow="fold")
    for name, group in status["products"].items():
        reasons = ", ".join(f"{count} {reason}" for reason, count in group["slots"].items() if reason != "good")
        shares = ("" if group[key] is None else f"{group[key]:.0%}" for key in ("yield", "usable_yield"))
        counts = (group["days_done"], group["days_due"], group["slots"].get("good", 0))
        table.add_row(name, *map(str, counts), *shares, reasons)
    if status["products"]:
        console.print(table)
    lists = {
        "Profiles left out": _left_out(status["products"]),
        "Variants": status["variants"],
        "Stored, but no longer in the station file": status["not_in_station_file"],
        "Files set aside": status["set_aside"],
        "Soundings and photometer files": status["problems"],
    }
    for heading, items in lists.items():
        if items:
            text = "\n  ".join([f"{heading}:", *items[:MOST_LISTED]])
            if len(items) > MOST_LISTED:
                text += f"\n  and {len(items) - MOST_LISTED} more; see --json"
            console.print(text.encode(errors="backslashreplace").decode(), soft_wrap=True)


def _left_out(groups: dict[str, Any]) -> list[str]:
    """One line for all groups that lost the same profiles."""
    words = {"cloud_or_no_signal": "for cloud, fog or no signal", "other_settings": "for other detector settings"}
    lines: dict[str, list[str]] = {}
    for name, group in groups.items():
        counts = group["profiles"]
        if reasons := [f"{counts[key]} {why}" for key, why in words.items() if counts.get(key)]:
            lines.setdefault(f"{', '.join(reasons)}, of {sum(counts.values())}", []).append(name)
    return [f"{line} ({', '.join(names)})" for line, names in lines.items()]
