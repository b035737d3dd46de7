"""What an archive holds, what is due, and why slots have no result."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..archive.arrivals import Arrivals
from ..archive.products import variants
from ..archive.raw import day_name
from ..variables.flags import Status
from ..variables.verdicts import EVIDENCE, Verdict
from .contents import ArchiveContents
from .plan import Plan
from .selection import day_range, find_due, select

# Slots in which nobody meant to measure the sky count neither for nor against the yield.
NOT_SKY = (Status.EXCLUDED, Status.DARK_MEASUREMENT, Status.CALIBRATION_MEASUREMENT, Status.WRONG_DAYLIGHT)

Record = Mapping[str, Any]


def status(contents: ArchiveContents) -> dict[str, Any]:
    plan = None if contents.station_text is None else Plan(contents)
    site = plan.station.base.station if plan else None
    groups = _groups(plan) if plan and plan.days else {}
    return {
        "station": {"name": site.name, "id": site.id} if site else None,
        "variant": contents.variant,
        "variants": [name for name in variants(contents.root) if name],
        "raw": _raw(contents, plan),
        "products": groups,
        "days_due": len({day for group in groups.values() for day in group["due"]}),
        "not_in_station_file": sorted(contents.products.groups.keys() - groups.keys()),
        "set_aside": list(Arrivals(contents.raw.folder).refused().values()),
        "problems": plan.problems() if plan else [],
    }


def share_with_result(statuses: Mapping[str, int]) -> float | None:
    """The yield, from the count of slots for each status code."""
    sky = {int(code): count for code, count in statuses.items() if int(code) not in NOT_SKY}
    return (sky.get(Status.GOOD, 0) + sky.get(Status.MERGED, 0)) / sum(sky.values()) if sky else None


def verdict_counts(records: Iterable[Record]) -> dict[str, Counter[Verdict]]:
    """For each quantity, how many of the days' values have each verdict."""
    counts: dict[str, Counter[Verdict]] = {}
    for record in records:
        for name, summary in record.get("screening", {}).get("values", {}).items():
            counts.setdefault(name, Counter()).update({Verdict(int(code)): n for code, n in summary["counts"].items()})
    return counts


def usable_yield(records: Sequence[Record]) -> float | None:
    """The yield, times the share of the values that no evidence speaks against. None if a day has no verdicts."""
    slots: Counter[str] = Counter()
    for record in records:
        slots.update(record.get("statuses", {}))
    computed, counts = share_with_result(slots), sum(verdict_counts(records).values(), Counter[Verdict]())
    if computed is None or not all("screening" in record for record in records):
        return None
    refused = sum(counts[verdict] for verdict in EVIDENCE)
    return computed * (1 - refused / max(refused + counts[Verdict.USABLE], 1))


def _by_verdict(counts: Counter[Verdict]) -> dict[str, int]:
    return {verdict.name.lower(): counts[verdict] for verdict in sorted(counts)}


def _profiles(records: Iterable[Record]) -> dict[str, int]:
    """The profiles of the sky that were averaged, and those that were not, by the reason."""
    counts: Counter[str] = Counter()
    for record in records:
        counts.update(record.get("screening", {}).get("profiles", {}))
    if not counts:
        return {}
    screened_out = max(counts["sky"] - counts["used"], 0)
    return {"used": counts["used"], "cloud_or_no_signal": screened_out, "other_settings": counts["other_settings"]}


def _raw(contents: ArchiveContents, plan: Plan | None) -> dict[str, Any]:
    """Days are UTC days. Without a station file they are those of the recorder's clock."""
    setups = {}
    for key, setup in contents.raw.setups.items():
        days = contents.raw.days_of(key)
        in_utc = [day_name(day) for day, inputs in plan.days.items() if key in inputs.setups] if plan else []
        setups[key] = {
            "channels": setup.constants["channel"].values.tolist(),
            "profiles": sum(count for blocks in days.values() for _, count in blocks),
            "first_day": min(in_utc or days),
            "last_day": max(in_utc or days),
        }
    recorded = list(map(day_name, plan.days) if plan else contents.raw.ledger.days)
    return {
        "profiles": sum(setup["profiles"] for setup in setups.values()),
        "days": len(recorded),
        "first_day": min(recorded, default=None),
        "last_day": max(recorded, default=None),
        "setups": setups,
    }


def _groups(plan: Plan) -> dict[str, Any]:
    due = find_due(plan, select(plan, None, *day_range(None, None)))
    groups = {}
    for name in plan.layouts:
        # A day also waits for its own estimates.
        waits_for = {name, *(lookup.series for lookup in plan.lookups([name], plan.used_chains).values())}
        waiting = {day for day, stamps in due.days.items() if waits_for & stamps.keys()}
        waiting |= {day for day, stale in due.stale if stale == name}  # as after a removal of all its profiles
        records = [record for day in plan.days if day not in waiting and (record := plan.record(day, name))]
        slots: Counter[str] = Counter()
        for record in records:
            slots.update(record.get("statuses", {}))
        groups[name] = {
            "days_done": len(records),
            "days_due": len(waiting),
            "due": [day_name(day) for day in sorted(waiting)],
            "yield": share_with_result(slots),
            "usable_yield": usable_yield(records),
            "slots": {Status(int(code)).name.lower(): slots[code] for code in sorted(slots, key=int)},
            "values": {name: _by_verdict(counts) for name, counts in verdict_counts(records).items()},
            "profiles": _profiles(records),
        }
    return groups
