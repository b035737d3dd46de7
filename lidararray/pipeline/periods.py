"""The groups of one stretch of profiles, each slot under the settings of the period that holds at its middle."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from ..archive.folder import digest
from ..kernels.compiled import Booleans
from ..products.chain import INSTRUMENT_SECTIONS, ProcessingChain, ProcessingChains
from ..products.finish import run_step
from ..products.observation import Observation
from ..station.settings import Settings
from ..variables.flags import Status
from .day_arrays import DayArrays
from .job import Job
from .stored_products import as_stored


class PeriodResults:
    """Makes each group once for each set of settings that it has among the slots, unless it is stored.

    `stored` gives the day of a product that need not be made. `kept` is `DaySignals.kept` for this stretch.
    """

    def __init__(
        self,
        job: Job,
        observation: Observation,
        chains: ProcessingChains,
        stored: Callable[[str], xr.Dataset | None],
        kept: Callable[[str, str, Callable[[], xr.Dataset]], xr.Dataset],
    ) -> None:
        self._job, self._observation, self._stored, self._kept = job, observation, stored, kept
        self._results: dict[tuple[str, str], xr.Dataset] = {}
        self._inputs: dict[tuple[str, bytes], xr.Dataset] = {}
        at_middle = [job.station.at(time) for time in observation.time]
        distinct = {id(settings): settings for settings in at_middle}
        combined = {key: self._with_instrument(settings) for key, settings in distinct.items()}
        self._chains = [chains[combined[id(settings)]] for settings in at_middle]

    def clear(self) -> None:
        self._results.clear()
        self._inputs.clear()

    def faults(self, name: str) -> list[xr.Dataset]:
        """What the witnesses of a group have said, as far as it has asked them."""
        asked = {
            (need, chain.key(need))
            for chain in self._chains
            if name in chain.steps
            for need in chain.steps[name].groups
            if chain.steps[need].witness
        }
        return [found for key in sorted(asked) if "signal_verdict" in (found := self._results.get(key, xr.Dataset()))]

    def _with_instrument(self, settings: Settings) -> Settings:
        own = self._observation.settings
        if settings is own:
            return settings
        return settings.model_copy(update={section: getattr(own, section) for section in INSTRUMENT_SECTIONS})

    def result(self, name: str, wanted: Booleans | bool = True) -> xr.Dataset:
        """A step asks only for its own slots: under other settings, the same name may need a later pass."""
        observation = self._observation
        keys = np.array([chain.key(name) for chain in self._chains])
        fine = any(chain.steps[name].fine for chain in self._chains if name in chain.steps)
        times = observation.steps(fine=fine).middles
        if self._job.only_slot is not None:
            wanted = wanted & (observation.slots.numbers == self._job.only_slot)
        parts = []
        for key in dict.fromkeys(keys[(keys != "") & wanted]):
            own = keys == key
            if (name, key) not in self._results:
                self._results[name, key] = self._make(name, self._chains[int(own.argmax())], own)
            parts.append((np.flatnonzero(own[observation.fine_slot] if fine else own), self._results[name, key]))
        if parts and len(parts[0][0]) == len(times):
            return parts[0][1].copy()
        whole = DayArrays(np.full(len(times), Status.EXCLUDED, np.int8), len(observation.altitude))
        for rows, result in parts:
            whole.put(result, rows, rows)
        return whole.dataset(times, observation.altitude)

    def _make(self, name: str, chain: ProcessingChain, own: Booleans) -> xr.Dataset:
        view = self._observation.under(chain.settings, own, self._job.lookups, partial(self._input, wanted=own))
        view.other_days = self._job.other_days
        make = partial(run_step, view, name, chain.steps[name])
        if not chain.steps[name].witness:
            return make()
        fitted = [self._job.lookups[key] for key in sorted(chain.lookups(name))]
        return self._kept(f"{name} {own.argmax()}", digest(chain.key(name), own, fitted), make)

    def _input(self, name: str, wanted: Booleans) -> xr.Dataset:
        """A group as another step reads it."""
        steps = [chain.steps[name] for chain in self._chains if name in chain.steps]
        if not any(step.stored for step in steps):
            return self.result(name, wanted)
        if (name, wanted.tobytes()) not in self._inputs:
            alike = len({chain.key(name) for chain in self._chains}) == 1
            if alike and (day := self._stored(name)) is not None:
                result = day.isel(time=self._observation.steps(fine=steps[0].fine).numbers)
            else:
                result = self.result(name, wanted)
            self._inputs[name, wanted.tobytes()] = as_stored(result, self._observation.settings.station.altitude_m)
        return self._inputs[name, wanted.tobytes()].copy()
