"""When the lidar measures."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..errors import InputError
from ..variables.flags import Measurement
from .varying import Moment, Times

# Profiles that are simulated together, from one seed.
BLOCK = 60


@dataclass(frozen=True)
class Session:
    """Profiles without a break from `start` (UTC). One that is not `declared` is left for the software to recognise."""

    start: Moment = "2024-06-15T00:00"
    minutes: float = 30.0
    measurement: Literal["sky", "dark", "plus45", "minus45", "north", "east", "south", "west", "inner", "outer"] = "sky"
    declared: bool = True

    @property
    def span(self) -> tuple[np.datetime64, np.datetime64]:
        start = np.datetime64(self.start).astype("datetime64[s]")
        return start, start + np.timedelta64(round(self.minutes * 60), "s")


class Block(NamedTuple):
    """Consecutive profiles of one session and one day, by their midpoints."""

    day: np.datetime64
    times: Times
    measurement: Measurement
    declared: bool


def daily(start: Moment, days: int, hour: float = 0.0, minutes: float = 60.0) -> list[Session]:
    """One session a day."""
    first = np.datetime64(start).astype("datetime64[D]") + np.timedelta64(round(hour * 3600), "s")
    return [Session(first + np.timedelta64(day, "D"), minutes) for day in range(days)]


def blocks(sessions: Iterable[Session], profile_seconds: int) -> Iterator[Block]:
    """All profiles, in the order of time."""
    length = np.timedelta64(int(profile_seconds) * 1000, "ms")
    last_end = None
    for session in sorted(sessions, key=lambda session: session.span):
        start, end = session.span
        if last_end is not None and start < last_end:
            raise InputError(f"The session at {start} starts before the one that ends at {last_end}. Move one.")
        last_end = end
        times = (start + length // 2 + np.arange((end - start) // length) * length).astype("datetime64[ns]")
        days = times.astype("datetime64[D]")
        for day in np.unique(days):
            of_day = times[days == day]
            for first in range(0, of_day.size, BLOCK):
                kind = Measurement[session.measurement.upper()]
                yield Block(day, of_day[first : first + BLOCK], kind, session.declared)
