"""The unit of work: one station-day, read once and turned into all its groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..archive.folder import Folder, digest
from ..archive.lock import Claim
from ..archive.products import Layout, write_day
from ..archive.raw import DAY_S
from ..products import health
from ..products.chain import INSTRUMENT_SECTIONS, ProcessingChain, ProcessingChains
from ..products.observation import Observation, TimeSteps
from ..products.profiles import StoredProfiles
from ..products.step import Step
from ..quality.summary import of_verdicts
from ..station.settings import Settings
from ..variables.flags import Status
from .day_arrays import DayArrays
from .day_evidence import DayEvidence
from .day_signals import DaySignals, Labels
from .instrument import instrument_id
from .job import DayRecord, Job, atmosphere_key
from .outcome import cause
from .periods import PeriodResults
from .stored_products import KEPT_ATTRS
from .stored_stretch import StoredStretch
from .stretches import SECOND

Observed = tuple[StoredStretch, Observation]
ObservationCache = dict[str, list[Observed]]


@dataclass(frozen=True)
class WriteOrder:
    """A job, and where its results go. Groups without a layout only publish estimates."""

    job: Job
    store: Folder
    layouts: dict[str, Layout]
    claim: Claim


def process_day(order: WriteOrder) -> dict[str, DayRecord | str]:
    """Make and write a day's groups. One that fails gives its cause, and leaves the others alone."""
    day = Day(order.job)
    results: dict[str, DayRecord | str] = {}
    groups = day.make()
    order.claim.check()
    day.signals.store()
    for name, group in groups.items():
        try:
            if group.failure is not None:
                raise group.failure
            arrays = group.result.stored() if name in order.layouts else {}
            manifest = ""
            if arrays:
                order.claim.check()
                manifest = write_day(order.store / name, order.layouts[name], order.job.day, arrays)
            variables = {key: group.result.dims[key] for key in arrays}
            record = group.summary(variables, day.signals.count, order.layouts.get(name), order.job.day)
            results[name] = replace(record, manifest=manifest)
        except Exception as error:
            results[name] = cause(error)
    return results


class GroupDay:
    """One group's day, filled stretch by stretch. Where two recorders ran at once, the longer measurement serves."""

    def __init__(self, name: str, step: Step, status: NDArray[np.int8], cells: int, cut: str) -> None:
        self.name, self.step, self.result = name, step, DayArrays(status, cells)
        self._cut, self._contested = cut, False
        self._forms: set[str] = set()
        self.failure: Exception | None = None
        self._rank = np.full(len(status), -1.0)
        self._instruments = np.full(len(status), "", object)
        self._files: set[str] = set()
        self._evidence = DayEvidence()

    def add(
        self, stretch: StoredStretch, observation: Observation, results: PeriodResults, chain: ProcessingChain
    ) -> None:
        result = results.result(self.name)
        places, slots = observation.steps(fine=self.step.fine).numbers, observation.slots.numbers
        seconds = stretch.seconds[slots[observation.fine_slot] if self.step.fine else slots]
        rank = seconds * (result["status"].values != Status.NO_SIGNAL)
        if (measured := self.step.from_other_setup) in result:
            rank = rank + DAY_S * np.isfinite(result[measured].values)
        rows = np.flatnonzero(rank > self._rank[places])
        self._contested |= bool((self._rank[places] >= 0).any())
        self._forms.add(digest(sorted(map(str, result.data_vars)), [result.attrs.get(key) for key in KEPT_ATTRS]))
        self.result.put(result, rows, places[rows])
        self._rank[places[rows]] = rank[rows]
        self._files.update(observation.profiles.atmosphere(observation.time).attrs["inputs"])
        if self.step.publishes and self.name in chain.steps:
            self._instruments[places[rows]] = instrument_id(stretch, chain, self.name)
        for entry in health.entries(observation.settings, self.name, result) if rows.size else ():
            self._evidence.add_health(entry, instrument_id(stretch, chain, health.health_group(entry["signal"])))
        if self.step.stored:
            won = np.unique(observation.fine_slot[rows]) if self.step.fine else rows
            self._evidence.add_profiles(observation, result, won, fine=self.step.fine)
            self._evidence.add_faults(observation, results.faults(self.name), won)
            if self.name in chain.steps:
                self._evidence.add_dead_channels(observation, chain.signals(self.name))
                self._evidence.clock.add(observation, chain.signals(self.name))

    def summary(self, variables: dict[str, Any], profiles: int, layout: Layout | None, day: int) -> DayRecord:
        attrs = {key: self.result.attrs[key] for key in KEPT_ATTRS if key in self.result.attrs}
        codes, counts = np.unique(self.result.arrays["status"][1], return_counts=True)
        statuses = {str(int(code)): int(count) for code, count in zip(codes, counts, strict=True)}
        statuses.pop(str(int(Status.NO_MEASUREMENT)), None)
        inputs = {"profiles": profiles, "atmosphere": sorted(self._files)}
        screening = self._evidence.summary()
        if layout:
            time = layout.times(day - layout.first_day, 1)["time"].astype("M8[ns]")
            screening["values"] = of_verdicts(partial(self.result.measured, time, layout.axes()["altitude"]))
        cut = self._cut if len(self._forms) == 1 and not self._contested else ""
        return DayRecord(
            {"variables": variables, "attrs": attrs}, statuses, inputs, self._estimates(), screening, cut=cut
        )

    def _estimates(self) -> dict[str, list[Any]]:
        """For each instrument its measured slots, and the value and uncertainty of those that gave an estimate."""
        name, arrays = self.step.publishes, self.result.arrays
        nothing = ((), np.full(len(self._rank), np.nan))
        value, uncertainty = (arrays.get(f"{name}{ending}", nothing)[1] for ending in ("", "_uncertainty"))
        estimates = {}
        for instrument in sorted(set(self._instruments) - {""}):
            slots = np.flatnonzero(self._instruments == instrument)
            known = slots[np.isfinite(value[slots]) & np.isfinite(uncertainty[slots])]
            # Rounded as the store rounds, so that the last bits of another machine's arithmetic make nothing due.
            numbers = [[float(f"{number:.7g}") for number in column[known]] for column in (value, uncertainty)]
            estimates[instrument] = [slots.tolist(), known.tolist(), *numbers]
        return estimates


class Day:
    """With a `cache`, observations outlive the day's job, so that trying other product settings reads nothing again."""

    def __init__(self, job: Job, cache: ObservationCache | None = None) -> None:
        self.job, self.signals, self._cache = job, DaySignals(job), cache
        self.chains = ProcessingChains(job.files)
        self._span_chains = [self.chains[span.settings] for span in self.signals.spans]

    def make(self) -> dict[str, GroupDay]:
        grid = self.job.station.base.grid
        groups: dict[str, GroupDay] = {}
        alike: dict[Labels, list[GroupDay]] = {}
        for name in self.job.groups:
            step = next(chain.steps[name] for chain in self._span_chains if name in chain.steps)
            # A change to one signal must not cut the day of the products that do not use it.
            keys = [chain.instrument_key(name) for chain in self._span_chains]
            labels, idle = tuple(map(keys.index, keys)), self.signals.idle_status(fine=step.fine)
            groups[name] = GroupDay(name, step, idle, grid.cells, self.signals.cut_key(labels))
            alike.setdefault(labels, []).append(groups[name])
        for labels, together in alike.items():
            cut = self.signals.cut_key(labels)
            stored = cache(partial(self._stored, cut))
            for number, (stretch, observation) in enumerate(self._observations(labels)):
                if self.job.only_slot not in (None, *observation.slots.numbers):
                    continue
                kept = partial(self.signals.kept, cut, number)
                results = PeriodResults(self.job, observation, self.chains, stored, kept)
                chain = self.chains[observation.settings]
                for group in together:
                    try:
                        if group.failure is None:
                            group.add(stretch, observation, results, chain)
                    except Exception as error:
                        group.failure = error
                results.clear()
        return groups

    def _stored(self, cut: str, name: str) -> xr.Dataset | None:
        product = self.job.products.get(name)
        return product.read() if product and product.cut == cut else None

    def _observations(self, labels: Labels) -> Iterator[Observed]:
        observations = ((one, self._observe(one, settings)) for one, settings in self.signals.stretches(labels))
        if self._cache is None:
            return observations
        settings = [self.signals.spans[label].settings for label in sorted(set(labels))]
        instruments = [[getattr(one, section) for section in INSTRUMENT_SECTIONS] for one in settings]
        key = digest(self.signals.key, self.signals.cut_key(labels), instruments)
        if key not in self._cache:
            self._cache[key] = list(observations)
        return iter(self._cache[key])

    def _observe(self, stretch: StoredStretch, settings: Settings) -> Observation:
        job = self.job
        profiles = StoredProfiles(stretch.profiles, settings, job.files, job.atmospheres[atmosphere_key(settings)])
        since_midnight = profiles.time.astype(np.int64) // SECOND - job.start

        def time_steps(seconds: int) -> TimeSteps:
            numbers, of_profile = np.unique(since_midnight // seconds, return_inverse=True)
            middles = (job.start + numbers * seconds + seconds // 2).astype("M8[s]").astype("M8[ns]")
            return TimeSteps(numbers, middles, seconds, of_profile)

        slots, fine = time_steps(job.slot_seconds), time_steps(settings.grid.minutes(fine=True) * 60)
        return Observation(profiles, slots, fine, stretch.offered[slots.numbers], job.files)
