"""The client's side of `process`: what the ledger and the groups' metadata say, always after the data."""

import json
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from ..archive.days import read_manifests
from ..archive.folder import digest, to_json
from ..archive.lock import Claim
from ..archive.products import write_day
from ..archive.raw import day_name
from ..errors import ArchiveError
from ..station.settings import Settings
from ..variables.flags import Status
from ..version import __version__
from .job import DayRecord
from .plan import Fingerprint, Plan
from .provenance import group_attrs, recorded_settings
from .selection import Due
from .vanished import photometer_inputs

MIXED = "Some stored days are out of date, and may have other settings. `lidararray process` makes them anew."
# The parts of a record by which a day counts as done, or serves other days and products.
OF_CURRENT_DAYS = ("fingerprint", "looked_up", "estimates", "cut")


class LedgerWriter:
    def __init__(self, plan: Plan, claim: Claim) -> None:
        self._plan, self._claim = plan, claim
        self._store, self._ledger = plan.contents.products, plan.contents.products.ledger
        self._declared: set[tuple[str, str]] = set()
        self._undeclared: set[str] = set()
        self._struck: dict[tuple[int, str], dict[str, Any]] = {}
        self._settings: dict[tuple[str, str], tuple[str, str]] = {}

    def arrange(self, names: Iterable[str], *, force: bool = False) -> None:
        for name in names:
            self._store.arrange(name, self._plan.layouts[name])
            if force:
                self._store.rewrite_metadata(name)

    def begin(self, due: Due) -> None:
        """Strike out what is about to be overwritten: after a kill it is due under any settings, the old ones too."""
        touched = [*due.stale, *((day, name) for day, stamps in due.days.items() for name in stamps)]
        for day, name in touched:
            old = self._struck[day, name] = self._ledger.get(day_name(day), name)
            struck = {"schema": old.get("schema")}
            if "inputs" in old:
                # So a later run still notices if one of them has vanished.
                struck["inputs"] = old["inputs"]
            self._ledger.put(day_name(day), name, struck)
        for day, name, stamp in due.confirmed:
            self._ledger.put(
                day_name(day), name, self._ledger.get(day_name(day), name) | {"looked_up": stamp.looked_up}
            )
        self._undeclared |= {name for _, name in touched}
        self.commit()
        for day, name in due.stale:
            self._blank(day, name, Status.NO_MEASUREMENT)
            self._ledger.put(day_name(day), name, None)

    def done(self, day: int, name: str, stamp: Fingerprint, made: DayRecord) -> None:
        schema = self._ledger.share(made.schema)
        spans = self._plan.days[day].spans
        settings = dict.fromkeys(self._shared_settings(span.settings, name) for span in spans)
        record = {
            "fingerprint": stamp.fingerprint,
            "looked_up": stamp.looked_up,
            "schema": schema,
            "manifest": made.manifest,
            "settings": [hashed for hashed, _ in settings],
            "station_file": [readable for _, readable in settings],
            "software": __version__,
            "inputs": made.inputs | {"raw": self._plan.days[day].key} | photometer_inputs(self._plan, day, name),
            "cut": made.cut,
            "statuses": made.statuses,
            "estimates": made.estimates,
            "screening": {key: value for key, value in made.screening.items() if value},
        }
        # Even an empty summary tells this day from one that was never screened.
        kept = {key: value for key, value in record.items() if value or key == "screening"}
        self._ledger.put(day_name(day), name, kept)
        if (name, schema) not in self._declared:
            self._declared.add((name, schema))
            self._undeclared.add(name)

    def failed(self, day: int, name: str) -> None:
        """A day that was not touched keeps its old values, and its record says that they are out of date."""
        old = self._struck.get((day, name), {})
        with suppress(ArchiveError):
            (manifest,) = read_manifests(self._store.folder / name, [day])
            if not manifest:
                self._blank(day, name, Status.INCOMPLETE)
            elif old.get("manifest") == digest(manifest):
                kept = {key: value for key, value in old.items() if key not in OF_CURRENT_DAYS}
                self._ledger.put(day_name(day), name, kept | {"out_of_date": True})

    def commit(self) -> None:
        self._claim.check()
        if self._undeclared:
            self.declare(self._undeclared, settled=None)
            self._undeclared = set()
        self._ledger.flush()

    def declare(self, names: Iterable[str], settled: Collection[str] | None) -> None:
        """Derive each group's variables and attributes from its records alone, whatever the order of the runs.

        `settled` is None while workers write: no variable is dropped then, since a day not yet reported may have it.
        Nor is one dropped if a day's list of variables is lost.
        """
        for name in sorted(set(names) & self._plan.layouts.keys()):
            records = {day: found[name] for day, found in sorted(self._ledger.days.items()) if name in found}
            schemas = dict.fromkeys(record["schema"] for record in records.values() if record.get("schema"))
            variables: dict[str, tuple[str, ...]] = {"status": ("time",)}
            if settled is None or not all(map(self._ledger.shared, schemas)):
                variables |= self._store.variables(name)
            attrs: dict[str, Any] = {}
            for schema in filter(None, map(self._ledger.shared, schemas)):
                variables |= {key: tuple(dims) for key, dims in schema["variables"].items()}
                attrs = schema["attrs"] | attrs
            attrs |= self._attrs(name, records) | ({} if name in (settled or ()) else {"warning": MIXED})
            self._store.declare(name, attrs, variables)
        self._store.publish()

    def _attrs(self, name: str, records: dict[str, Any]) -> dict[str, Any]:
        plan, site = self._plan, self._plan.station.base.station
        chain = next(chain for chain in (plan.chains[plan.station.base], *plan.used_chains) if name in chain.steps)
        done = {day: record for day, record in records.items() if "settings" in record}
        used = dict.fromkeys(key for record in done.values() for key in record["settings"] if key)
        settings = chain.provenance(name)
        if len(used) == 1:
            # The station file may have changed since.
            settings = next(iter(recorded_settings(self._ledger, done[max(done)])), settings)
        inputs = {
            "days": len(done),
            "raw_profiles": sum(record["inputs"]["profiles"] for record in done.values()),
            "atmosphere_files": list(plan.station.base.atmosphere.files),
            "each_day": f"{self._store.name}/.ledger",
        }
        attrs = group_attrs(chain.settings, site, name) | {
            "settings": to_json(settings).decode(),
            "other_settings_in_periods": max(0, len(used) - 1),
            "inputs": json.dumps(inputs),
            "software": "lidararray "
            + ", ".join(sorted({record["software"] for record in done.values()} or {__version__})),
        }
        if name == "layers":
            # A period's products follow those of the whole station file.
            most = max((one.settings.products for one in plan.used_chains), key=len)
            attrs["products"] = " ".join(most)
        if done:
            attrs |= {"time_coverage_start": f"{min(done)}T00:00:00Z", "time_coverage_end": f"{max(done)}T23:59:59Z"}
        return attrs

    def _shared_settings(self, settings: Settings, name: str) -> tuple[str, str]:
        """The ledger's keys of a group's dependencies, and of the same as a reader wants them."""
        chain = self._plan.chains[settings]
        if name not in chain.steps:
            return "", ""
        key = (name, chain.key(name) + chain.instrument_key(name))
        if key not in self._settings:
            self._settings[key] = (
                self._ledger.share(chain.dependencies(name)),
                self._ledger.share(chain.provenance(name)),
            )
        return self._settings[key]

    def _blank(self, day: int, name: str, status: Status) -> None:
        layout = self._plan.layouts.get(name)
        if layout and 0 <= day - layout.first_day < layout.days:
            self._claim.check()
            write_day(self._store.folder / name, layout, day, {"status": (("time",), np.full(layout.slots, status))})
