"""A day's profiles on UTC, cut into stretches within which everything may be averaged."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..archive.profiles import open_profiles
from ..archive.raw import DAY_S
from ..preprocess.positions import as_profiles, by_position
from ..preprocess.stretches import Rows, at_one_angle, durations, instrument_states, pieces, suitable_darks
from ..station.settings import Settings
from ..variables.flags import Measurement, Status
from .job import DARK_REACH_S, Job
from .simultaneous import join_simultaneous

SECOND = 10**9


@dataclass(frozen=True)
class Stretch:
    """Profiles of one set-up, detector setting, beam angle and set of instrument settings."""

    setup: str
    settings: Settings
    raw: xr.Dataset
    darks: xr.Dataset | None
    # For each slot of the day: this stretch's seconds of measurement, and all profiles of its channels.
    seconds: NDArray[np.float64]
    offered: NDArray[np.intp]


@dataclass(frozen=True)
class _Recording:
    """One set-up's profiles around the day. `span` indexes the day's spans, and is −1 outside the day."""

    raw: xr.Dataset
    span: Rows
    excluded: NDArray[np.bool_]
    darks: Rows


class DayProfiles:
    def __init__(self, job: Job) -> None:
        self._job = job
        self.spans = job.station.between(job.start, job.start + DAY_S)
        setups = join_simultaneous({key: open_profiles(*stored, load_small=True) for key, stored in job.raw.items()})
        self._recordings = {key: self._record(key, raw) for key, raw in setups.items()}

    def count(self) -> int:
        return sum(int((recording.span >= 0).sum()) for recording in self._recordings.values())

    def recorded(self) -> Iterator[tuple[str, xr.Dataset]]:
        """Each set-up's profiles of the day that are not excluded, dark ones too."""
        for key, recording in self._recordings.items():
            yield key, recording.raw.isel(time=np.flatnonzero((recording.span >= 0) & ~recording.excluded))

    def idle_status(self, step_seconds: int) -> NDArray[np.int8]:
        """Why each step of the day has no result, if no stretch gives one."""
        status = np.full(DAY_S // step_seconds, Status.NO_MEASUREMENT, np.int8)
        for recording in self._recordings.values():
            steps, today = self._steps(recording.raw, step_seconds), recording.span >= 0
            status[steps[today & _is_dark(recording.raw)]] = Status.DARK_MEASUREMENT
            status[steps[today & recording.excluded]] = Status.EXCLUDED
        return status

    def stretches(self, labels: Sequence[int]) -> Iterator[Stretch]:
        """`labels` gives, for each span, the first span with the same instrument settings."""
        size = DAY_S // self._job.slot_seconds
        parts = []
        for key, recording in self._recordings.items():
            raw = recording.raw
            rows = np.flatnonzero((recording.span >= 0) & ~recording.excluded & ~_is_dark(raw))
            label = np.asarray(labels)[recording.span[rows]]
            stated = np.array([span.settings.station.zenith_angle_deg for span in self.spans], float)[label]
            states = np.column_stack([label, instrument_states(raw, rows, stated)])
            kinds = np.unique(states, axis=0, return_inverse=True)[1].ravel()
            slots, lengths = self._steps(raw, self._job.slot_seconds), durations(raw)
            for kind in np.unique(kinds):
                own = rows[kinds == kind]
                settings = self.spans[label[kinds == kind][0]].settings
                parts.append(
                    (key, settings, own, slots[own], np.bincount(slots[own], lengths[own], size).astype(float))
                )
        channels = [set(self._recordings[key].raw["channel"].values) for key, *_ in parts]
        for index, (key, settings, rows, slots, seconds) in enumerate(parts):
            # A slot holds one result. Of the parts that could give it, the longest does.
            rivals = [other for other in range(len(parts)) if channels[other] >= channels[index]]
            longest = np.array(rivals)[np.argmax([parts[other][4] for other in rivals], axis=0)]
            offered = np.bincount(np.concatenate([parts[other][3] for other in rivals]), minlength=size)
            won = longest[slots] == index
            for piece in pieces(slots[won], size, settings.grid.cells):
                raw = at_one_angle(
                    self._recordings[key].raw.isel(time=rows[won][piece]), settings.station.zenith_angle_deg
                )
                yield from _by_position(Stretch(key, settings, raw, self.darks(key, raw), seconds, offered))

    def _record(self, key: str, raw: xr.Dataset) -> _Recording:
        job = self._job
        clock = raw["time"].values.astype(np.int64)
        offset, claims = np.zeros(len(clock), np.int64), np.zeros(len(clock), np.int64)
        measurement, excluded = raw["measurement"].values.copy(), np.zeros(len(clock), bool)
        for span in job.station.spans:
            utc = clock // SECOND - span.clock_offset
            inside = (span.start <= utc) & (utc < span.end)
            claims += inside
            offset[inside], excluded[inside] = span.clock_offset * SECOND, span.exclude
            if span.measurement is not None:
                measurement[inside] = span.measurement
        # When a clock is set back, an hour of stamps has two meanings.
        excluded |= claims > 1
        shift = offset.astype("timedelta64[ns]")
        raw = raw.assign_coords(time=raw["time"].values - shift).assign(
            time_bounds=(("time", "bounds"), raw["time_bounds"].values - shift[:, None]),
            measurement=("time", measurement),
        )
        second = (clock - offset) // SECOND - job.start
        today = (claims > 0) & (second >= 0) & (second < DAY_S)
        span_index = np.searchsorted([span.end - job.start for span in self.spans], second, side="right")
        reach = DARK_REACH_S if job.borrow_darks.intersection(key.split("+")) else 0
        near = (claims > 0) & (second >= -reach) & (second < DAY_S + reach)
        return _Recording(
            raw, np.where(today, span_index, -1), excluded, np.flatnonzero(near & ~excluded & _is_dark(raw))
        )

    def _steps(self, raw: xr.Dataset, step_seconds: int) -> Rows:
        return np.asarray((raw["time"].values.astype(np.int64) // SECOND - self._job.start) // step_seconds)

    def darks(self, key: str, raw: xr.Dataset) -> xr.Dataset | None:
        recording = self._recordings[key]
        return suitable_darks(recording.raw.isel(time=recording.darks), raw) if len(recording.darks) else None


def _by_position(stretch: Stretch) -> Iterator[Stretch]:
    """A calibration file with channels of its own becomes profiles of the sky's channels. Others stay as they are."""
    positions = stretch.settings.position_channels()
    turning = (stretch.raw["measurement"].values == Measurement.TURNING).all()
    if not (turning and (parts := by_position(stretch.raw, positions))):
        yield stretch
        return
    darks = {} if stretch.darks is None else by_position(stretch.darks, positions)
    for raw in as_profiles(parts):
        own_darks = darks.get(Measurement(raw["measurement"].values[0]))
        # Without seconds, it leaves a slot's products to any profiles of the sky.
        yield replace(stretch, raw=raw, darks=own_darks, seconds=0 * stretch.seconds)


def _is_dark(raw: xr.Dataset) -> NDArray[np.bool_]:
    return np.asarray(raw["measurement"].values == Measurement.DARK)
