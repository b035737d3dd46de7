"""Whether a stored group is what `process` would make of the archive now, in words for those who read it."""

from collections.abc import Collection
from math import inf

from ..archive.folder import digest
from ..archive.raw import DAY_S, day_name, day_number
from ..station.spelling import FILE_NAME, variant_file
from .outcome import counted
from .plan import Plan
from .selection import find_due, select

REMOVED = f"is no longer in {FILE_NAME}"


def is_removed(plan: Plan, name: str) -> bool:
    """Whether no settings of the station file ask for this group."""
    settings = (plan.station.base, *(span.settings for span in plan.station.spans))
    return not any(name in plan.chains[one].steps for one in settings)


def out_of_date(plan: Plan, name: str, first: float = -inf, last: float = inf) -> str:
    """What is wrong with these days of a group, or an empty text."""
    if is_removed(plan, name):
        return f"{name} {REMOVED}, so it is out of date: `lidararray process` does not update it."
    ledger = plan.contents.products.ledger
    stored = {day_number(date) for date, records in ledger.days.items() if name in records}
    stored = {day for day in stored if first <= day <= last}
    due = _due_days(plan, name, first, last) if plan.days else _under_other_settings(plan, name, stored)
    old, faults = due & stored, []
    if old:
        fault = f"is out of date on {_days(old)}, after a change of settings, inputs or methods, or a failed run"
        faults.append(fault + (f", and mixed with {counted(len(stored - old), 'newer day')}" if stored - old else ""))
    if due - stored:
        faults.append(f"lacks {_days(due - stored)} of raw data, and is out of date")
    if not faults:
        return ""
    variant, cure = plan.contents.variant, "Run `lidararray process`."
    if variant is not None:
        cure = f"Run `lidararray process --variant {variant}`."
        if old and plan.contents.variant_text is None:
            cure = f"Put the keys in which it is meant to differ into {variant_file(variant)}, if any. {cure}"
    return f"{name} {'. It '.join(faults)}. {cure}"


def _due_days(plan: Plan, name: str, first: float, last: float) -> set[int]:
    """Also those that wait for their own estimates, and those that should have no result."""
    if name not in plan.layouts:
        return {day_number(date) for date, records in plan.contents.products.ledger.days.items() if name in records}
    due = find_due(plan, dict.fromkeys(select(plan, [name], first, last), (first, last)))
    return {*due.days, *(day for day, stale in due.stale if stale == name and first <= day <= last)}


def _under_other_settings(plan: Plan, name: str, days: Collection[int]) -> set[int]:
    """Without the raw data, only the settings can be compared."""
    keys: dict[int, str] = {}
    changed = set()
    for day in days:
        settings = [span.settings for span in plan.station.between(day * DAY_S, (day + 1) * DAY_S)]
        for one in settings:
            if id(one) not in keys:
                chain = plan.chains[one]
                keys[id(one)] = digest(chain.dependencies(name)) if name in chain.steps else ""
        recorded = plan.contents.products.ledger.get(day_name(day), name).get("settings")
        if recorded is None or not set(recorded) <= {keys[id(one)] for one in settings}:
            changed.add(day)
    return changed


def _days(days: Collection[int]) -> str:
    return f"{counted(len(days), 'day')} ({' to '.join(dict.fromkeys(map(day_name, (min(days), max(days)))))})"
