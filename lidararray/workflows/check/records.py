"""What the days of an archive have told the ledger of their screening."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...pipeline.plan import Plan
from ...pipeline.status import NOT_SKY, verdict_counts
from ...station.settings import Settings
from ...variables.flags import Status
from ...variables.verdicts import EVIDENCE, Verdict

LOADS = ("backscatter", "extinction")


class DayOfGroup(NamedTuple):
    day: int
    group: str
    record: dict[str, Any]

    def part(self, name: str) -> Any:
        return self.record["screening"].get(name, {})

    @property
    def sky_slots(self) -> int:
        return sum(count for code, count in self.record.get("statuses", {}).items() if int(code) not in NOT_SKY)

    def share_with(self, statuses: Iterable[Status]) -> float:
        counts = self.record.get("statuses", {})
        return float(sum(counts.get(str(int(status)), 0) for status in statuses) / max(self.sky_slots, 1))

    def refused_share(self, verdict: Verdict, quantity: str | None = None) -> float:
        """Of the day's values to which the method applies, in one quantity or in all."""
        by_quantity = verdict_counts([self.record])
        counts = by_quantity[quantity] if quantity else sum(by_quantity.values(), Counter[Verdict]())
        return counts[verdict] / max(sum(counts[one] for one in (Verdict.USABLE, *EVIDENCE)), 1)

    def spoiled_share(self, verdict: Verdict) -> float:
        """The same, or the share of the aerosol if that is more: clean air has most cells, but matters least."""
        values = self.part("values")
        loads = (values.get(name, {}).get("refused", {}).get(str(int(verdict)), {}).get("load", 0) for name in LOADS)
        return float(max(self.refused_share(verdict), *loads))


class Records:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        found = (DayOfGroup(day, name, plan.record(day, name)) for name in plan.layouts for day in plan.days)
        self._days = [one for one in found if "screening" in one.record]
        self._slots: Counter[str] = Counter()
        for one in self._days:
            self._slots[one.group] += one.sky_slots

    def __iter__(self) -> Iterator[DayOfGroup]:
        return iter(self._days)

    def __len__(self) -> int:
        return len(self._days)

    def settings(self, time: str) -> Settings:
        return self.plan.station.at(np.datetime64(time))

    def is_product(self, one: DayOfGroup) -> bool:
        return any(one.group in span.settings.products for span in self.plan.days[one.day].spans)

    def harm(self, losses: Iterable[tuple[DayOfGroup, float]]) -> dict[str, Any]:
        """A finding's `products` and `harm`, from the share of its values that each day of a group has lost."""
        lost: dict[str, float] = {}
        for one, share in {(one.day, one.group): (one, share) for one, share in losses}.values():
            if share > 0 and self.is_product(one):
                lost[one.group] = lost.get(one.group, 0) + share * one.sky_slots
        slots = sum(self._slots[name] for name in lost)
        return {"products": tuple(lost), "harm": round(sum(lost.values()) / max(slots, 1), 4)}
