"""What the user asks of a test."""

from dataclasses import dataclass

from .measurements import Kinds, Measurements, TimeSpan

Window = tuple[float, float]


@dataclass(frozen=True)
class QaRequest:
    """At most one of `day` and `span` is given. Windows are ranges along the beam, in m."""

    measurements: Measurements
    day: int | None
    span: TimeSpan | None
    channels: tuple[str, ...]
    window: Window | None
    clean_air: Window | None
    per_sector: int | None

    def span_of(self, kinds: Kinds) -> TimeSpan | None:
        return self.span or self.measurements.latest(kinds, self.day)
