"""What each day of each group depends on, and so which are due."""

import hashlib
from collections.abc import Collection, Iterable
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..archive.folder import digest
from ..archive.products import Layout
from ..archive.raw import DAY_S, QUARTER_S, day_name, day_number
from ..atmosphere import Sources
from ..errors import StationError
from ..products import photometer
from ..products.chain import ProcessingChain, ProcessingChains
from ..products.lookups import Lookup
from ..station.file import Span, Station
from ..station.settings import Settings
from ..variables.flags import Measurement
from .contents import ArchiveContents
from .job import DARK_REACH_S, Job, atmosphere_key
from .series import EstimateSeries
from .stored_products import StoredProduct

# No recorder's clock is further from UTC. Published: the widest time zone is UTC+14.
ZONE_S = 14 * 3600


class DayInputs(NamedTuple):
    """A day's raw data as a digest, and those of its spans that hold any."""

    key: str
    spans: list[Span]
    setups: frozenset[str]
    borrow_darks: frozenset[str]


class Fingerprint(NamedTuple):
    """`looked_up` pairs each lookup's window key with the digest of its fitted values."""

    fingerprint: str
    looked_up: dict[str, list[str]]


class Plan:
    def __init__(self, contents: ArchiveContents, station: Station | None = None) -> None:
        self.contents, self.station = contents, station or contents.station
        self.chains = ProcessingChains(contents.files)
        self.series = EstimateSeries(contents.products.ledger, self.station.base.grid.slot_minutes * 60)
        self._sources: dict[str, Sources] = {}
        self._atmosphere_keys: dict[int, str] = {}
        self._intact: set[str] = set()
        self._air: dict[tuple[str, int], str] = {}

    @cached_property
    def days(self) -> dict[int, DayInputs]:
        """The UTC days that have profiles, in order."""
        shifted = any(span.clock_offset for span in self.station.spans)
        recorded = map(day_number, self.contents.raw.ledger.days)
        candidates = sorted({day + step for day in recorded for step in ((-1, 0, 1) if shifted else (0,))})
        return {day: inputs for day in candidates if (inputs := self.inputs(day))}

    @cached_property
    def used_chains(self) -> list[ProcessingChain]:
        used = {id(span.settings): span.settings for inputs in self.days.values() for span in inputs.spans}
        return [self.chains[settings] for settings in used.values() or [self.station.base]]

    @cached_property
    def stages(self) -> dict[str, int]:
        """Each group that is stored, or kept in the ledger, with the pass in which it is made."""
        stages: dict[str, int] = {}
        for chain in self.used_chains:
            looked_up = {lookup.series for name in chain.steps for lookup in chain.lookups(name).values()}
            for name, step in chain.steps.items():
                if step.stored or step.in_ledger or name in looked_up:
                    stages[name] = max(stages.get(name, 0), chain.stage(name))
        return stages

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        """Of the stored groups. All cover the archive's whole span, whichever part of it is processed."""
        layouts: dict[str, Layout] = {}
        slots, fine = self.layout(fine=False), self.layout(fine=True)
        for chain in self.used_chains:
            for name, step in chain.steps.items():
                layout = fine if step.fine else slots
                if step.stored and layouts.setdefault(name, layout) != layout:
                    raise StationError(f"station.toml: a period changes the time step of {name}. Add another product.")
        stored = {name: found for name in layouts if (found := self.contents.products.layout(name))}
        return layouts | {name: layouts[name].covering(layout) for name, layout in stored.items()}

    def layout(self, *, fine: bool, days: Collection[int] = ()) -> Layout:
        grid, first, last = self.station.base.grid, min(days or self.days), max(days or self.days)
        bottom = self.station.base.station.altitude_m
        return Layout(first, last - first + 1, grid.minutes(fine=fine), bottom, grid.step_m, grid.cells)

    def lookups(self, names: Iterable[str], chains: Iterable[ProcessingChain]) -> dict[str, Lookup]:
        pairs = [(chain, name) for chain in chains for name in names if name in chain.steps]
        return {key: lookup for chain, name in pairs for key, lookup in chain.lookups(name).items()}

    def problems(self) -> list[str]:
        """Soundings and photometer files that cannot be used, and patterns that match nothing."""
        found = []
        for chain in self.used_chains:
            found += self.atmosphere(chain.settings)[1].problems
            found += photometer.problems(self.contents.files, chain.settings)
        return list(dict.fromkeys(found))

    def record(self, day: int, name: str) -> dict[str, Any]:
        """What the ledger says, unless the stored group is gone or has another grid."""
        if name in self.layouts and name not in self._intact:
            stored = self.contents.products.layout(name)
            if stored is None or stored.grid != self.layouts[name].grid:
                return {}
            self._intact.add(name)
        return self.contents.products.ledger.get(day_name(day), name)

    def fingerprint(self, day: int, name: str, record: dict[str, Any], inputs: DayInputs) -> Fingerprint | None:
        """None if no settings of that day ask for the group."""
        parts, previous, lookups = [inputs.key], None, dict[str, Lookup]()
        for span in inputs.spans:
            chain = self.chains[span.settings]
            state = f"{chain.key(name)},{self._air_key(span.settings, day)},{span.exclude},{span.measurement}"
            if name in chain.steps:
                lookups |= chain.lookups(name)
                for step in chain.needs(name).values():
                    if step.day_key:
                        state += digest(step.day_key(self.contents.files, np.datetime64(day, "D")))
            if state != previous:
                parts.append(f"{previous and span.start},{state}")
            previous = state
        if not any(name in self.chains[span.settings].steps for span in inputs.spans):
            return None
        looked_up = {}
        for key, lookup in sorted(lookups.items()):
            window, known = self.series.window_key(lookup, day), record.get("looked_up", {}).get(key, [None, None])
            looked_up[key] = [window, known[1] if known[0] == window else digest(self.series.fit(lookup, day))]
            parts.append(looked_up[key][1])
        return Fingerprint(hashlib.sha256("/".join(parts).encode()).hexdigest()[:16], looked_up)

    def job(self, day: int, groups: Collection[str], inputs: DayInputs) -> Job:
        start, raw = day * DAY_S, self.contents.raw
        reach = DARK_REACH_S if inputs.borrow_darks else 0
        station = self.station.only(start - reach - DAY_S, start + 2 * DAY_S + reach)
        offsets = [span.clock_offset for span in station.spans]
        blocks = raw.blocks(
            (start - reach + min(offsets)) // DAY_S, (start + DAY_S + reach + max(offsets) - 1) // DAY_S
        )
        chains = [self.chains[span.settings] for span in station.between(start, start + DAY_S)]
        atmospheres = dict(self.atmosphere(chain.settings) for chain in chains)
        lookups, store = self.lookups(groups, chains), self.contents.products
        series = {lookup.series for lookup in lookups.values() if lookup.fit.function is None} & store.groups.keys()
        return Job(
            day,
            tuple(groups),
            station,
            self.contents.files,
            {key: (raw.setups[key], blocks[key]) for key in sorted(inputs.setups)},
            inputs.key,
            self.contents.signals,
            self._stored_inputs(day, groups, inputs, chains),
            inputs.borrow_darks,
            {key: sources.for_day(np.datetime64(day, "D")) for key, sources in atmospheres.items()},
            {key: self.series.fit(lookup, day) for key, lookup in lookups.items()},
            {name: store.stored(name) for name in series},
        )

    def _stored_inputs(
        self, day: int, groups: Collection[str], inputs: DayInputs, chains: list[ProcessingChain]
    ) -> dict[str, StoredProduct]:
        store, found = self.contents.products, {}
        needs = {need for chain in chains for name in groups if name in chain.steps for need in chain.needs(name)}
        for name in sorted(needs.difference(groups) & store.groups.keys()):
            record = store.ledger.get(day_name(day), name)
            stamp = self.fingerprint(day, name, record, inputs)
            current = "cut" in record and stamp and stamp.fingerprint == record.get("fingerprint")
            if current and (schema := store.ledger.shared(record["schema"])):
                variables = tuple(schema["variables"])
                found[name] = StoredProduct(store.stored(name), day, record["cut"], variables, schema["attrs"])
        return found

    def inputs(self, day: int) -> DayInputs | None:
        start, end = day * DAY_S, (day + 1) * DAY_S
        spans = self.station.between(start, end)
        quarters = sorted({one for span in spans for one in self._quarters(span)})
        if not quarters:
            return None
        setups = frozenset(key for _, key, _ in quarters)
        lacking = setups - {key for _, key, _ in self._darks(spans)}
        around = self.station.between(start - DARK_REACH_S, end + DARK_REACH_S)
        borrowed = [dark for dark in self._darks(around) if dark[1] in lacking] if lacking else []
        context: list[Any] = borrowed[:]
        if len(around) > 1:
            # Neighbours matter where they tell which profiles are dark, or what the clock meant.
            context += [
                span[:2] + span[3:] for span in around if borrowed and (span.exclude or span.measurement is not None)
            ]
            context += [
                (after.start, before.clock_offset, after.clock_offset)
                for before, after in pairwise(around)
                if before.clock_offset != after.clock_offset and start - ZONE_S < after.start < end + ZONE_S
            ]
        if len(spans) > 1:
            slot = self.station.base.grid.slot_minutes * 60
            held = [(time // slot * slot, -(-(time + QUARTER_S) // slot) * slot) for time, _, _ in quarters]
            spans = [span for span in spans if any(span.start < high and low < span.end for low, high in held)]
        return DayInputs(digest(quarters, context), spans, setups, frozenset(key for _, key, _ in borrowed))

    def _quarters(self, span: Span, *, dark: bool = False) -> list[tuple[int, str, str]]:
        offset = span.clock_offset
        found = self.contents.raw.quarters(span.start + offset, span.end + offset, dark=dark)
        return [(time - offset, key, mark) for time, key, mark in found] if offset else found

    def _darks(self, spans: list[Span]) -> list[tuple[int, str, str]]:
        usable = [span for span in spans if not span.exclude and span.measurement in (None, Measurement.DARK)]
        return sorted({dark for span in usable for dark in self._quarters(span, dark=span.measurement is None)})

    def atmosphere(self, settings: Settings) -> tuple[str, Sources]:
        if id(settings) not in self._atmosphere_keys:
            self._atmosphere_keys[id(settings)] = atmosphere_key(settings)
        key = self._atmosphere_keys[id(settings)]
        if key not in self._sources:
            self._sources[key] = Sources(self.contents.files, settings)
        return key, self._sources[key]

    def _air_key(self, settings: Settings, day: int) -> str:
        key, sources = self.atmosphere(settings)
        if (key, day) not in self._air:
            self._air[key, day] = sources.key(np.datetime64(day, "D"))
        return self._air[key, day]
