"""What a recipe sees: the slots of one stretch, with their signals, air and clouds, each made once."""

from collections.abc import Callable, Collection
from copy import copy
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .. import preprocess
from ..archive.folder import digest
from ..atmosphere import molecular
from ..station.settings import Settings
from ..variables.flags import Measurement, Status
from .cookbook import lookup_key
from .job import Job
from .recipe import Lookup
from .recipes import clouds, polarization
from .stretches import SECOND, Stretch

Value = TypeVar("Value")
Times = NDArray[np.datetime64]


def atmosphere_key(settings: Settings) -> str:
    return digest(settings.atmosphere, settings.station.latitude, settings.station.longitude)


class Scene:
    """`time` and `fine_time` are the middles of the slots and fine steps that hold profiles, not always adjacent."""

    def __init__(self, job: Job, stretch: Stretch, signals: Collection[str]) -> None:
        self.settings, self.files, self.stretch = stretch.settings, job.files, stretch
        self.altitude = stretch.settings.altitudes
        self.profile_time: Times = stretch.raw["time"].values
        self.declared: NDArray[np.int8] = stretch.raw["measurement"].values
        fine_seconds = stretch.settings.grid.minutes(fine=True) * 60
        fine_steps = (self.profile_time.astype(np.int64) // SECOND - job.start) // fine_seconds
        self.slots, self.profile_slot = np.unique(stretch.slots, return_inverse=True)
        self.fine_steps, self.profile_fine = np.unique(fine_steps, return_inverse=True)
        self.time = _middles(job.start, self.slots, job.slot_seconds)
        self.fine_time = _middles(job.start, self.fine_steps, fine_seconds)
        self.fine_slot = np.searchsorted(self.slots, self.fine_steps * fine_seconds // job.slot_seconds)
        self.offered = stretch.offered[self.slots]
        self._measured_in = self.profile_slot
        self.group: Callable[[str], xr.Dataset]
        self._job, self._signals = job, signals
        self._own = np.ones(len(self.slots), bool)
        self._made: dict[tuple[Any, ...], Any] = {}

    def view(self, job: Job, settings: Settings, own: NDArray[np.bool_], group: Callable[[str], xr.Dataset]) -> "Scene":
        """The same measurements under a period's settings. The slots that are not its own look empty."""
        view = copy(self)
        view._job, view.settings, view._own, view.group = job, settings, own, group
        return view

    def joined(self, leaders: NDArray[np.intp]) -> "Scene":
        """Each slot's profiles given to the slot that `leaders` names for it. The others are left empty."""
        joined = copy(self)
        joined.profile_slot = leaders[self.profile_slot]
        joined.offered = np.bincount(leaders, self.offered, len(leaders))
        return joined

    @property
    def binned(self) -> Any:
        def bin_profiles() -> Any:
            stretch = self.stretch
            known = stretch.settings.signals
            recorded = [name for name in self._signals if name in known and known[name].channels]
            return preprocess.bin_profiles(stretch.raw, stretch.settings, recorded, self.files, stretch.darks)

        return self._once(("binned",), bin_profiles)

    @property
    def measurement(self) -> NDArray[np.int8]:
        return self._once(("measurement",), lambda: np.asarray(polarization.classify(self._whole())))

    @property
    def mask(self) -> xr.Dataset:
        return self._once(("mask",), lambda: clouds.profile_mask(self._whole()))

    @property
    def atmosphere_files(self) -> list[str]:
        return list(self.atmosphere(self.time).attrs["inputs"])

    def clouds(self, screened: bool = True) -> xr.Dataset:
        whole = self._whole()
        whole.profile_slot = self.profile_slot
        key = ("clouds", screened, self.profile_slot.tobytes())
        return self._once(key, lambda: clouds.slot_clouds(whole, screened)).copy()

    def has(self, name: str) -> bool:
        signal = self.settings.signals.get(name)
        if signal is None or signal.channels:
            return name in self.binned.signals
        return all(map(self.has, signal.parts()))

    def used(self, screened: bool = True) -> NDArray[np.bool_]:
        """Which profiles enter a mean."""
        sky = self.measurement == Measurement.SKY
        return np.asarray(sky & (self.mask["screening"].values == Status.GOOD) if screened else sky)

    def signal(self, name: str, screened: bool = True) -> xr.Dataset:
        """The slots' means of the sky profiles, without those that the cloud mask rejects if `screened`."""
        return self._mean(name, np.where(self.used(screened), self.profile_slot, -1), self.time)

    def fine_signal(self, name: str) -> xr.Dataset:
        return self._mean(name, np.where(self.used(screened=False), self.profile_fine, -1), self.fine_time)

    def average(self, name: str, groups: NDArray[np.intp], times: Times, terms: bool = True) -> xr.Dataset:
        """Means of any groups of profiles: `groups` indexes `times`, and −1 drops a profile."""
        groups = np.where(self._own[self._measured_in], groups, -1)
        signal = self.settings.signals[name]
        if signal.channels:
            average = self.binned.average(name, groups, times, air=lambda nm: self._air(nm, None, times), terms=terms)
            return cast(xr.Dataset, average)
        parts = {part: self._mean(part, groups, times) for part in signal.parts()}
        if signal.near and signal.far:
            return preprocess.merge_signals(parts[signal.near], parts[signal.far], signal)
        return polarization.total_signal(self, name, parts)

    def wavelength(self, name: str) -> float:
        signal = self.settings.signals[name]
        if signal.wavelength_nm is None and not signal.channels:
            return self.wavelength(signal.parts()[0])
        return float(preprocess.true_wavelength(self.settings, name, self.stretch.raw))

    def air(self, name: str, raman: str | None = None, fine: bool = False, profiles: bool = False) -> xr.Dataset:
        times = self.profile_time if profiles else self.fine_time if fine else self.time
        return self._air(self.wavelength(name), self.wavelength(raman) if raman else None, times)

    def atmosphere(self, times: Times) -> xr.Dataset:
        sources = self._job.atmospheres[atmosphere_key(self.stretch.settings)]
        return self._once(("atmosphere", times.tobytes()), lambda: sources.at(times, self.altitude))

    def lookup(self, lookup: Lookup) -> xr.Dataset:
        fitted = self._job.lookups[lookup_key(lookup)]
        return xr.Dataset({name: ("time", values[self.slots]) for name, values in fitted.items()}, {"time": self.time})

    def _air(self, wavelength: float, raman: float | None, times: Times) -> xr.Dataset:
        keys, times = self.stretch.settings.atmosphere, np.asarray(times)

        def scatter() -> xr.Dataset:
            air, ratio = self.atmosphere(times), keys.molecular_lidar_ratio_sr
            return molecular(self.altitude, wavelength, raman, air, spectrum=keys.spectrum, lidar_ratio=ratio)

        return self._once(("air", wavelength, raman, times.tobytes()), scatter).copy()

    def _mean(self, name: str, groups: NDArray[np.intp], times: Times) -> xr.Dataset:
        own = np.where(self._own[self._measured_in], groups, -1)
        key = ("mean", name, own.tobytes(), np.asarray(times).tobytes())
        return self._once(key, lambda: self.average(name, groups, times)).copy()

    def _whole(self) -> "Scene":
        """What is shared between all views must not depend on the one that asked first."""
        whole = copy(self)
        whole.settings, whole._own = self.stretch.settings, np.ones(len(self.slots), bool)
        whole.profile_slot = self._measured_in
        return whole

    def _once(self, key: tuple[Any, ...], make: Callable[[], Value]) -> Value:
        if key not in self._made:
            self._made[key] = make()
        return cast(Value, self._made[key])


def _middles(start: int, steps: NDArray[np.intp], seconds: int) -> Times:
    return (start + steps * seconds + seconds // 2).astype("datetime64[s]").astype("datetime64[ns]")
