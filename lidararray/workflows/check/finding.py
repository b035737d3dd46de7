"""One thing that is wrong with the instrument or its settings."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Summary = dict[str, Any]


class Diagnosis(NamedTuple):
    """The words of a finding."""

    kind: str
    evidence: str
    cure: str


@dataclass(frozen=True)
class Finding:
    """`harm` is the share of `products` that it spoils. `start` and `end` are in UTC, and
    `bottom_m` and `top_m` above sea level, or None where the fault has no height.
    """

    kind: str
    subject: str
    products: tuple[str, ...]
    harm: float
    start: str
    end: str
    bottom_m: float | None
    top_m: float | None
    evidence: str
    cure: str

    def __str__(self) -> str:
        return " ".join(filter(None, (f"{self.subject}, {self.span}: {self.evidence}", self.cost, self.cure)))

    @property
    def cost(self) -> str:
        return f"It spoils {self.harm:.0%} of {', '.join(self.products)}." if round(self.harm, 2) else ""

    @property
    def span(self) -> str:
        start, end = (time[:16].replace("T", " ") for time in (self.start, self.end))
        end = end[11:] if end[:10] == start[:10] else end
        when = f"{start} UTC" if self.start == self.end else f"{start} to {end} UTC"
        if self.bottom_m is None or self.top_m is None:
            return when
        return f"{when}, {self.bottom_m / 1e3:.1f} to {self.top_m / 1e3:.1f} km a.s.l."


def span_of(summaries: Sequence[Summary]) -> dict[str, Any]:
    """A finding's fields of time and height, from the days' summaries."""
    return {
        "start": min(one["first"] for one in summaries),
        "end": max(one["last"] for one in summaries),
        "bottom_m": typical(summaries, "bottom"),
        "top_m": typical(summaries, "top"),
    }


def typical(summaries: Iterable[Summary], key: str) -> float | None:
    values = [one[key] for one in summaries if one.get(key) is not None]
    return float(np.median(values)) if values else None


def total(summaries: Iterable[Summary], key: str) -> int:
    return sum(one[key] for one in summaries)
