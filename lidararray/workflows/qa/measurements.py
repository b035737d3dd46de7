"""Finds a test's profiles in an archive, with the times and the kinds of measurement that the station file gives."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...archive.raw import DAY_S, day_name
from ...atmosphere import Sources
from ...errors import InputError
from ...pipeline.day_signals import DaySignals
from ...pipeline.job import Job
from ...pipeline.plan import Plan
from ...pipeline.stretches import DayProfiles
from ...preprocess.slots import Times
from ...preprocess.stretches import at_one_angle, instrument_states
from ...station.file import seconds
from ...station.settings import Settings
from ...variables.flags import Cloud, Measurement, Status

# A test reads at most this many profiles. Tuned: by judgement, for the memory; four hours of profiles of 10 s.
MOST_PROFILES = 1500
# Without a day, measurements that nobody declared are sought in so many of the latest days. Tuned: by judgement.
SEARCHED_DAYS = 3
# A measurement ends with this pause, and is followed for this long beyond midnight. Tuned: by judgement.
PAUSE, OVERHANG = np.timedelta64(45, "m"), np.timedelta64(3, "h")
HOUR = np.timedelta64(3600, "s")

Kinds = Collection[Measurement]


class TimeSpan(NamedTuple):
    """UTC, the end excluded."""

    start: np.datetime64
    end: np.datetime64

    @classmethod
    def of_day(cls, day: int) -> "TimeSpan":
        return cls(np.datetime64(day, "D"), np.datetime64(day + 1, "D"))

    @classmethod
    def around(cls, times: Times) -> "TimeSpan":
        return cls(times[0], times[-1] + np.timedelta64(1, "ms"))

    def holds(self, times: Times) -> np.ndarray:
        return np.asarray((times >= self.start) & (times < self.end))

    def __str__(self) -> str:
        return " to ".join(str(time.astype("M8[m]")).replace("T", " ") for time in self) + " UTC"


@dataclass(frozen=True)
class Recording:
    """Raw profiles in memory, of one set-up and detector setting.

    If they were examined, `raw` has `cloud_height`: of the lowest cloud over the lidar, and infinite without one.
    """

    raw: xr.Dataset
    darks: xr.Dataset | None
    settings: Settings
    sources: Sources


class Measurements:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        # A search may pass through years, and a test needs three days at most.
        recent = lru_cache(maxsize=3)
        self._job, self._profiles, self._examined = recent(self._make_job), recent(self._open), recent(self._examine)

    def latest(self, kinds: Kinds, day: int | None) -> TimeSpan | None:
        """The last measurement of these kinds, of a day or of the archive. A declared one is preferred."""
        days = sorted(self.plan.days, reverse=True) if day is None else [day]
        for examined, searched in (
            (False, days),
            (True, days[:SEARCHED_DAYS] if Measurement.DARK not in kinds else ()),
        ):
            for one in searched:
                whole = TimeSpan.of_day(one)
                if len(of_day := self.times(kinds, whole, examined=examined)):
                    around = TimeSpan(of_day[-1] - OVERHANG, of_day[-1] + OVERHANG)
                    times = self.times(kinds, around, examined=examined)
                    runs = np.split(times, np.flatnonzero(np.diff(times) > PAUSE) + 1)
                    return TimeSpan.around(next(run for run in runs if run[-1] >= of_day[-1]))
        return None

    def times(self, kinds: Kinds, span: TimeSpan, *, examined: bool = True) -> Times:
        found = [raw["time"].values for *_, raw in self._selected(kinds, span, examined=examined)]
        return np.unique(np.concatenate([np.empty(0, "M8[ns]"), *found]))

    def load(self, kinds: Kinds, span: TimeSpan, *, examined: bool = True) -> list[Recording]:
        """For each set-up, the profiles with its most frequent detector setting; the set-up with most profiles first.

        If `examined`, pre-processing tells undeclared tests from the sky, and of the sky only clear profiles are kept.
        """
        parts: dict[str, list[tuple[int, xr.Dataset]]] = {}
        for day, key, raw in self._selected(kinds, span, examined=examined):
            parts.setdefault(key, []).append((day, raw))
        recordings = []
        for key, days in parts.items():
            if (count := sum(raw.sizes["time"] for _, raw in days)) > MOST_PROFILES:
                raise InputError(f"{span} holds {count} profiles, and a test takes {MOST_PROFILES}. Give less time.")
            raw = xr.concat([raw.load() for _, raw in days], "time", "minimal", "minimal", "override", join="override")
            settings = self._settings(raw["time"].values)
            stated = np.full(count, settings.station.zenith_angle_deg, float)
            states = np.unique(instrument_states(raw, np.arange(count), stated), axis=0, return_inverse=True)[1].ravel()
            raw = raw.isel(time=states == np.bincount(states).argmax()).sortby("time")
            raw, day = at_one_angle(raw, settings.station.zenith_angle_deg), days[0][0]
            sources = self.plan.atmosphere(settings)[1]
            recordings.append(Recording(raw, self._profiles(day).darks(key, raw), settings, sources))
        return sorted(recordings, key=lambda one: -one.raw.sizes["time"])

    def _settings(self, times: Times) -> Settings:
        first, last = (self.plan.station.at(time) for time in (times.min(), times.max()))
        if (first.station, first.channels) != (last.station, last.channels):
            raise InputError(f"A period changes the instrument within {TimeSpan.around(times)}. Give one side of it.")
        return first

    def _selected(self, kinds: Kinds, span: TimeSpan, *, examined: bool) -> Iterator[tuple[int, str, xr.Dataset]]:
        for day in range(seconds(span.start) // DAY_S, seconds(span.end - np.timedelta64(1, "ms")) // DAY_S + 1):
            if day in self.plan.days:
                for key, raw in (self._examined(day) if examined else dict(self._profiles(day).recorded())).items():
                    chosen = span.holds(raw["time"].values) & np.isin(raw["measurement"].values, list(kinds))
                    if examined:
                        chosen &= raw["is_clear"].values
                    if chosen.any():
                        yield day, key, raw.isel(time=np.flatnonzero(chosen))

    def _make_job(self, day: int) -> Job:
        return self.plan.job(day, (), self.plan.days[day])

    def _open(self, day: int) -> DayProfiles:
        return DayProfiles(self._job(day))

    def _examine(self, day: int) -> dict[str, xr.Dataset]:
        """The day's profiles with what pre-processing says of them, from the stored signals if they are there."""
        signals, setups = DaySignals(self._job(day)), dict(self._profiles(day).recorded())
        for key, raw in setups.items():
            count = raw.sizes["time"]
            unknown = {"is_clear": ("time", np.ones(count, bool)), "cloud_height": ("time", np.full(count, np.inf))}
            setups[key] = raw.assign(unknown).assign(measurement=("time", raw["measurement"].values.copy()))
        settings = [id(span.settings) for span in signals.spans]
        for stretch, own in signals.stretches(tuple(map(settings.index, settings))):
            raw, found = setups[stretch.setup], stretch.profiles
            _, rows, same = np.intersect1d(raw["time"].values, found.headers["time"].values, return_indices=True)
            cloudy = found.cloud_mask & (Cloud.CLOUD | Cloud.CIRRUS) > 0
            heights = np.where(cloudy.any(1), cloudy.argmax(1) * own.grid.step_m, np.inf)
            raw["measurement"].values[rows], raw["cloud_height"].values[rows] = found.measurement[same], heights[same]
            raw["is_clear"].values[rows] = (found.screening[same] == Status.GOOD) | (not own.clouds.screen)
        return setups


def nothing_found(what: str, day: int | None, span: TimeSpan | None, cure: str) -> InputError:
    where = f"in {span}" if span else "in the archive" if day is None else f"on {day_name(day)}"
    return InputError(f"There is no {what} {where}. {cure}")
