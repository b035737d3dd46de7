"""A day's pre-processed signals: from the store if it has them for these settings, and else from the raw data."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..archive.folder import digest
from ..archive.raw import DAY_S, day_name
from ..products.preprocessing import preprocessed, preprocessing_inputs
from ..station.settings import Settings
from .job import Job, atmosphere_key
from .stored_stretch import FIELDS, StoredStretch, packed, unpacked
from .stretches import SECOND, DayProfiles

# For each span of the day, the first span with the same instrument settings.
Labels = tuple[int, ...]


class DaySignals:
    """A period that changes one signal cuts the day only for the products of that signal. Each cut is stored."""

    def __init__(self, job: Job) -> None:
        self._job, self.spans = job, job.station.between(job.start, job.start + DAY_S)
        self._made = False

    @cached_property
    def key(self) -> str:
        """Changes whenever the raw data or anything that acts on single profiles does."""
        day, inputs = np.datetime64(self._job.day, "D"), {}
        for settings in {id(span.settings): span.settings for span in self.spans}.values():
            air = self._job.atmospheres[atmosphere_key(settings)].key(day)
            inputs[id(settings)] = digest(preprocessing_inputs(settings), air)
        states = [(inputs[id(span.settings)], span.exclude, span.measurement, span.clock_offset) for span in self.spans]
        return digest(self._job.raw_key, self._changes(states), FIELDS)

    def cut_key(self, labels: Labels) -> str:
        starts = [self.spans[label].start for label in labels]
        return digest(self._changes(starts))

    def stretches(self, labels: Labels) -> Iterator[tuple[StoredStretch, Settings]]:
        """Each with the instrument's settings. Fresh ones are unpacked like stored ones, and so give the same."""
        key, cuts = self.cut_key(labels), self._day["cuts"]
        if key not in cuts:
            cuts[key], self._made = list(self._from_raw(labels)), True
        ends = [span.end * SECOND for span in self.spans]
        for stretch in map(unpacked, cuts[key]):
            first = stretch.profiles.headers["time"].values[0].astype(np.int64)
            yield stretch, self.spans[labels[np.searchsorted(ends, first, side="right")]].settings

    def kept(self, cut: str, stretch: int, name: str, key: str, make: Callable[[], xr.Dataset]) -> xr.Dataset:
        """The faults that a stretch's signals show, which are made again only if their `key` has changed."""
        kept, place = self._day["faults"], f"{cut} {stretch} {name}"
        if place not in kept or kept[place][0] != key:
            kept[place], self._made = (key, packed(make())), True
        faults: xr.Dataset = unpacked(kept[place][1])
        return faults

    @property
    def count(self) -> int:
        return int(self._day["profiles"])

    def idle_status(self, *, fine: bool) -> NDArray[np.int8]:
        """Why each step of the day has no result, if no stretch gives one."""
        return np.asarray(self._day["idle_fine" if fine else "idle"])

    def store(self) -> None:
        """Keep what was made anew."""
        if self._made:
            self._job.signals[0].write(day_name(self._job.day), self._day)
            self._made = False

    @cached_property
    def _day(self) -> dict[str, Any]:
        for store in () if self._job.from_raw else self._job.signals:
            stored = store.read(day_name(self._job.day))
            if stored is not None and stored["key"] == self.key:
                return stored
        grid, raw = self._job.station.base.grid, self._raw
        idle, idle_fine = (raw.idle_status(grid.minutes(fine=fine) * 60) for fine in (False, True))
        counted = {"profiles": raw.count(), "idle": idle, "idle_fine": idle_fine}
        return {"key": self.key, "cuts": {}, "faults": {}} | counted

    @cached_property
    def _raw(self) -> DayProfiles:
        return DayProfiles(self._job)

    def _from_raw(self, labels: Labels) -> Iterator[bytes]:
        for stretch in self._raw.stretches(labels):
            sources = self._job.atmospheres[atmosphere_key(stretch.settings)]
            profiles = preprocessed(stretch.raw, stretch.darks, stretch.settings, sources)
            yield packed(StoredStretch(stretch.setup, stretch.seconds, stretch.offered, profiles))

    def _changes(self, states: Sequence[Any]) -> list[tuple[int, Any]]:
        """When each state begins. Periods that change nothing here leave no trace."""
        runs = groupby(zip(self.spans, states, strict=True), key=lambda pair: pair[1])
        return [(next(run)[0].start, state) for state, run in runs]
