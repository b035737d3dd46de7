"""The choice of a sounding or model profile for each time."""

import copy
import hashlib
import math
from bisect import bisect_left, bisect_right
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import ReadError
from ..kernels.air import hydrostatics
from ..kernels.air.hydrostatics import Array
from ..readers.soundings import AirProfile, Place, read_air
from ..station.files import Files
from ..station.settings import Settings
from ..station.surroundings import SoundingColumnKeys
from ..variables.air import AtmosphereSource
from .standard import PROFILE_TOLERANCES, STANDARD_TOLERANCES, altitude_axis, labelled

# The length of a day (s). Derived: 24 hours of 3600 s.
DAY = 86_400
# A profile that ends less than this (m) above the station is partly a standard atmosphere, so its tolerances lie
# between those of the two. Tuned: by judgement.
FULL_DEPTH = 10_000.0
# The most resampled profiles that are kept in memory. Tuned: by judgement.
MAX_CACHED_PROFILES = 200


class IndexedProfile(NamedTuple):
    """A usable profile: the hash of its content, and its file."""

    digest: str
    file: str


class Sources:
    """The station's soundings and model profiles. Only their times and hashes are held until `at` needs a profile.

    At any time, the first of these that exists is used: the profiles before and after it that are within the age limit,
    a profile without a time, and the standard atmosphere. `problems` names what was rejected.
    """

    def __init__(self, files: Files, settings: Settings) -> None:
        self._files, self._keys = files, settings.atmosphere
        self._place = Place(settings.station.latitude, settings.station.longitude, settings.station.altitude_m)
        self._age = self._keys.max_age_h * 3600
        self.problems: list[str] = []
        self._always: IndexedProfile | None = None
        self._kind = "air-" + hashlib.sha256(repr((self._place, self._keys.columns)).encode()).hexdigest()[:8]
        # All usable profiles with their files, also those that give way to another.
        self._offered: list[tuple[int, str]] = []
        self._timeless: list[str] = []
        timed = self._index()
        self._offered.sort()
        self._times = sorted(timed)
        self._entries = [timed[time] for time in self._times]
        self._resampled: dict[tuple[IndexedProfile | None, bytes], tuple[Array, AtmosphereSource]] = {}
        keys = self._keys
        self._tropical = hydrostatics.tropical_share(self._place.latitude) if keys.standard == "by_latitude" else 0.0
        anchor = (keys.surface_pressure_hpa, keys.surface_temperature_c, self._place.altitude)
        self._fallback_key: str | bool = False
        if self._always:
            self._fallback_key = self._always.digest
        elif keys.fallback == "standard":
            self._fallback_key = repr(anchor)
        self._shared_key = repr(
            (
                keys.spectrum,
                keys.molecular_lidar_ratio_sr,
                keys.pressure_tolerance,
                keys.temperature_tolerance_k,
                self._tropical,
            )
        )

    def key(self, day: Any) -> str:
        """A text that changes when, and only when, the atmosphere of this UTC day does."""
        start = _start(day)
        span = self._span(start)
        known = [(time, entry.digest) for time, entry in zip(self._times[span], self._entries[span], strict=True)]
        # Each entry is a time and the source that is used from then on. This runs for every day of every run, so it is
        # plain Python.
        plan: list[tuple[float, object]] = []
        for before, after in pairwise([(-math.inf, ""), *known, (math.inf, "")]):
            expiry, onset = before[0] + self._age, after[0] - self._age
            first, last = (max(before[0], min(expiry, onset)), min(after[0], max(expiry, onset)))
            between: object = self._fallback_key if expiry <= onset else (before, after)
            if expiry > onset and self._keys.interpolation == "nearest":
                first = last = (before[0] + after[0]) / 2
            for begin, end, what in ((before[0], first, before[1]), (first, last, between), (last, after[0], after[1])):
                if max(begin, start) < min(end, start + DAY) and not (plan and plan[-1][1] == what):
                    plan.append((float(max(begin, start) - start), what))
        return hashlib.sha256(f"{self._shared_key}{plan}".encode()).hexdigest()[:16]

    def for_day(self, day: Any) -> "Sources":
        """A copy that knows one UTC day only, small enough to send to a worker."""
        part, span = copy.copy(self), self._span(_start(day))
        part._times, part._entries, part.problems, part._resampled = self._times[span], self._entries[span], [], {}
        part._offered, part._timeless = [], []
        return part

    def offered(self, day: Any) -> list[tuple[int | None, str]]:
        """The time and the file of each profile that could serve this UTC day."""
        first, last = (bisect_left(self._offered, (time,)) for time in self._reach(day))
        return [*self._offered[first:last], *((None, name) for name in self._timeless)]

    def remembered_times(self, name: str, day: Any) -> list[int | None]:
        """The times that a file offered for this day when it was last read. It may be gone by now."""
        (contents, _), (first, last) = self._files.remembered(name, self._kind) or ([], []), self._reach(day)
        return [time for time, _ in contents if time is None or first <= time < last]

    def at(self, times: ArrayLike, altitudes: ArrayLike) -> xr.Dataset:
        """Pressure and temperature on (time, altitude), with their source and tolerances; NaN where there is none.

        `attrs["inputs"]` lists the files that were used.
        """
        moments, cells = np.atleast_1d(np.asarray(times, "datetime64[ns]")), altitude_axis(altitudes)
        earlier, later, weight = self._neighbours(moments.astype(np.int64) / 1e9)
        used, rows = np.unique([earlier, later], return_inverse=True)
        entries = [self._entries[index] if index >= 0 else self._always for index in used]
        profiles = [self._on(entry, cells) for entry in entries]
        table = np.array([columns for columns, _ in profiles]).reshape(len(used), 2, len(cells) + 1)
        first, second = rows.reshape(2, -1)
        mixed = table[first] + weight[:, None, None] * (table[second] - table[first])
        source = np.array([source for _, source in profiles], np.int8)[np.where(weight > 0.5, second, first)]
        variables = {
            "pressure": (("time", "altitude"), mixed[:, 0, :-1]),
            "temperature": (("time", "altitude"), mixed[:, 1, :-1]),
            "pressure_tolerance": (("time",), mixed[:, 0, -1]),
            "temperature_tolerance": (("time",), mixed[:, 1, -1]),
            "atmosphere_source": (("time",), source),
        }
        return xr.Dataset(
            {name: labelled(name, *parts) for name, parts in variables.items()},
            {"time": moments, "altitude": labelled("altitude", ("altitude",), cells)},
            {"inputs": sorted({entry.file for entry in entries if entry})},
        )

    def _index(self) -> dict[int, IndexedProfile]:
        """The profiles by their time. Of two with the same time, that of the earlier pattern is used."""
        timed: dict[int, IndexedProfile] = {}
        seen: set[str] = set()
        for pattern in self._keys.files:
            if not (names := self._files.glob(pattern)):
                self.problems.append(
                    f'atmosphere.files: nothing matches "{pattern}". Paths are relative to the archive.'
                )
            timeless: dict[str, IndexedProfile] = {}
            timeless_files = []
            for name in (name for name in names if name not in seen):
                seen.add(name)
                for time, digest in self._contents(name):
                    if time is None:
                        timeless.setdefault(digest, IndexedProfile(digest, name))
                        timeless_files.append(name)
                    else:
                        timed.setdefault(time, IndexedProfile(digest, name))
                        self._offered.append((time, name))
            if len(timeless) > 1:
                first, second, *_ = (entry.file for entry in timeless.values())
                self.problems.append(
                    f'{first}: it has no time, and neither has {second}, so none of the {len(timeless)} such files of "'
                    f'{pattern}" is used. Give each a column time, or name one file for each span in [[periods]].'
                )
            elif timeless:
                self._always = self._always or next(iter(timeless.values()))
                self._timeless += timeless_files
        return timed

    def _contents(self, name: str) -> list[tuple[int | None, str]]:
        def summary(path: Path) -> tuple[list[tuple[int | None, str]], list[str]]:
            try:
                profiles, faults = read_air(path, self._place, self._keys.columns, name)
            except ReadError as error:
                return [], [str(error)]
            return [(profile.time, profile.digest) for profile in profiles], faults

        try:
            contents, faults = self._files.cached(name, self._kind, summary)
        except ReadError as error:
            contents, faults = [], [str(error)]
        self.problems += faults
        return list(contents)

    def _reach(self, day: Any) -> tuple[float, float]:
        return _start(day) - self._age, _start(day) + DAY + self._age

    def _span(self, start: int) -> slice:
        """The profiles of the day that begins at `start`, and the one on either side."""
        return slice(max(bisect_left(self._times, start) - 1, 0), bisect_right(self._times, start + DAY) + 1)

    def _neighbours(self, seconds: Array) -> tuple[np.ndarray, np.ndarray, Array]:
        """For each time the two profiles to mix, −1 standing for the fallback, and the weight of the second."""
        times = np.array([-np.inf, *self._times, np.inf])
        later = np.searchsorted(times, seconds, "right")
        since, until = seconds - times[later - 1], times[later] - seconds
        has_earlier, has_later = since < self._age, until < self._age
        weight = np.divide(since, since + until, out=has_later * 1.0, where=has_earlier & has_later)
        if self._keys.interpolation == "nearest":
            weight = (weight > 0.5) * 1.0
        served = has_earlier | has_later
        return np.where(served, later - 2 + (weight == 1), -1), np.where(served, later - 2 + (weight > 0), -1), weight

    def _on(self, entry: IndexedProfile | None, cells: Array) -> tuple[Array, AtmosphereSource]:
        """Rows of pressure and temperature, each followed by its tolerance."""
        key = (entry, cells.tobytes())
        if key not in self._resampled:
            if entry is None:
                air, source, share = self._fallback(cells), AtmosphereSource.NONE, 0.0
                if self._keys.fallback == "standard":
                    source = AtmosphereSource.STANDARD_ATMOSPHERE
            else:
                profile = self._load(entry)
                air = hydrostatics.resample(
                    profile.altitude, profile.pressure, profile.temperature, cells, self._tropical
                )
                source, share = profile.source, min(1, (profile.altitude[-1] - self._place.altitude) / FULL_DEPTH)
            stated = (self._keys.pressure_tolerance, self._keys.temperature_tolerance_k)
            tolerances = [
                share * narrow + (1 - share) * wide if value is None else value
                for value, narrow, wide in zip(stated, PROFILE_TOLERANCES, STANDARD_TOLERANCES, strict=True)
            ]
            if len(self._resampled) > MAX_CACHED_PROFILES:
                self._resampled.clear()
            self._resampled[key] = np.column_stack([air, tolerances]), source
        return self._resampled[key]

    def _fallback(self, cells: Array) -> tuple[Array, Array]:
        if self._keys.fallback == "none":
            return cells * np.nan, cells * np.nan
        pressure, temperature = self._keys.surface_pressure_hpa, self._keys.surface_temperature_c
        return hydrostatics.standard(
            cells,
            self._place.altitude,
            None if pressure is None else pressure * 100,
            None if temperature is None else temperature + 273.15,
            self._tropical,
        )

    def _load(self, entry: IndexedProfile) -> AirProfile:
        path = self._files.local(entry.file)
        stat = path.stat()
        profiles = _read(path, (stat.st_size, stat.st_mtime_ns), entry.file, self._place, self._keys.columns)
        if entry.digest not in profiles:
            raise ReadError(f"{entry.file}: the file changed while it was in use. Run the command again.")
        return profiles[entry.digest]


@lru_cache(maxsize=8)
def _read(path: Path, stamp: object, name: str, place: Place, columns: SoundingColumnKeys) -> dict[str, AirProfile]:
    """The profiles of a file, cached so that a worker parses a file of many days only once.

    `stamp` is not read: it makes a changed file a new entry of the cache.
    """
    return {profile.digest: profile for profile in read_air(path, place, columns, name)[0]}


def _start(day: Any) -> int:
    return int(np.datetime64(day, "D").astype(np.int64)) * DAY
