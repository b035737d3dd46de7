"""The days and groups that a run covers, and those among them that are due."""

from collections.abc import Collection
from dataclasses import dataclass, field
from math import ceil, inf
from typing import Any

import numpy as np

from ..archive.raw import day_number
from ..errors import InputError, choices
from .plan import Fingerprint, Plan


@dataclass
class Due:
    """`stale` days have a result and should have none. `confirmed` ones stay done although a neighbour changed."""

    days: dict[int, dict[str, Fingerprint]] = field(default_factory=dict)
    stale: list[tuple[int, str]] = field(default_factory=list)
    confirmed: list[tuple[int, str, Fingerprint]] = field(default_factory=list)


def day_range(start: Any, end: Any) -> tuple[float, float]:
    """The first and the last day, both included. A year or a month stands for all its days."""

    def parse(value: Any, option: str) -> np.datetime64:
        try:
            time = np.datetime64(str(value).strip().removesuffix("Z").removesuffix("+00:00"))
        except ValueError:
            time = np.datetime64("NaT")
        if np.isnat(time) or not 1900 <= time.astype("M8[Y]").astype(int) + 1970 <= 2200:
            raise InputError(f'{option} is "{value}". Write a date with the year first: 2021-10-04, 2021-10 or 2021.')
        return time

    first = -inf if start is None else int(parse(start, "start").astype("M8[D]").astype(int))
    last = inf if end is None else int(((parse(end, "end") + 1).astype("M8[ns]") - 1).astype("M8[D]").astype(int))
    if first > last:
        raise InputError(f"start, {start}, is after end, {end}.")
    return first, last


def select(plan: Plan, products: Collection[str] | None, first: float, last: float) -> dict[str, tuple[float, float]]:
    """The groups asked for, and the series that they look up, each with the days on which it is needed."""
    for name in products or ():
        if name not in plan.layouts:
            raise InputError(f'There is no product "{name}". {choices(name, plan.layouts, "Products")}')
    in_ledger = [name for chain in plan.used_chains for name, step in chain.steps.items() if step.in_ledger]
    ranges = dict.fromkeys(products or [*plan.layouts, *in_ledger], (first, last))
    for name in sorted(plan.stages, key=plan.stages.__getitem__, reverse=True):
        for lookup in plan.lookups([name] if name in ranges else [], plan.used_chains).values():
            low, high = ranges[name][0] - ceil(lookup.fit.days), ranges[name][1] + ceil(lookup.fit.days)
            if lookup.series in plan.stages:
                known = ranges.get(lookup.series, (low, high))
                ranges[lookup.series] = (min(low, known[0]), max(high, known[1]))
    return ranges


def find_due(
    plan: Plan, ranges: dict[str, tuple[float, float]], stage: int | None = None, *, force: bool = False
) -> Due:
    due = Due()
    names = [name for name in plan.stages if name in ranges and stage in (None, plan.stages[name])]
    for day in sorted({*plan.days, *map(day_number, plan.contents.products.ledger.days)}) if names else ():
        for name in names:
            record = plan.record(day, name)
            if day not in plan.days:
                if record:
                    due.stale.append((day, name))
            elif ranges[name][0] <= day <= ranges[name][1]:
                stamp = plan.fingerprint(day, name, record, plan.days[day])
                if stamp is None:
                    if record:
                        due.stale.append((day, name))
                elif force or stamp.fingerprint != record.get("fingerprint"):
                    due.days.setdefault(day, {})[name] = stamp
                elif stamp.looked_up != record.get("looked_up", {}):
                    due.confirmed.append((day, name, stamp))
    return due
