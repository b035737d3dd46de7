"""The single profiles from which an observation's means are made, with what each looked at and its clouds."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import cached_property

import numpy as np
import xarray as xr

from .. import detect
from ..atmosphere import Sources, molecular
from ..calibrate.gain_ratio import as_pair, unmarked_calibrations
from ..kernels.compiled import Booleans, Floats, Integers
from ..preprocess.glue import Closure
from ..preprocess.signal import reported_bases
from ..preprocess.slots import Times, profile_status, slot_groups
from ..station.files import Files
from ..station.settings import Settings
from ..variables.flags import Measurement, Status
from .cloud_signals import cloud_signals, is_elastic
from .signals import BinnedSignals, bin_profiles, true_wavelength

# A signal that shows nothing in a profile leaves it to the next one.
BLIND = (Status.NO_SIGNAL, Status.SATURATED)


class Profiles(ABC):
    """Every array has one entry for each profile."""

    # The instrument's settings, which hold for all of them.
    settings: Settings
    time: Times
    start: Times
    stop: Times
    # How many raw profiles each stands for.
    count: Integers
    zenith_angle: float

    def __init__(self) -> None:
        self._air: dict[tuple[float, float | None, bytes], xr.Dataset] = {}

    @property
    @abstractmethod
    def measurement(self) -> Integers:
        """What each profile looked at."""

    @property
    @abstractmethod
    def status(self) -> Integers:
        """Good for a profile that is fit to average, or else why it is not."""

    @property
    @abstractmethod
    def cloud_mask(self) -> Integers:
        """The bits of `Cloud` in each cell."""

    @abstractmethod
    def holds(self, name: str) -> bool:
        """Whether `average` gives this signal, which is otherwise missing or made of others."""

    @abstractmethod
    def average(self, name: str, groups: Integers, times: Times) -> xr.Dataset:
        """`groups` gives each profile's index into `times`, or −1 to leave it out."""

    @abstractmethod
    def single(self, name: str) -> xr.Dataset:
        """A signal in every profile."""

    @abstractmethod
    def wavelength(self, name: str) -> float:
        """Of a signal, in nm."""

    @abstractmethod
    def atmosphere(self, times: Times) -> xr.Dataset:
        """Pressure and temperature on the grid."""

    @cached_property
    def cloud_signals(self) -> list[str]:
        """Those that this set-up has. In it, a channel may have been given to other light."""
        names = [name for name in cloud_signals(self.settings) if self.holds(name)]
        if self.settings.clouds.signal:
            return names
        return [name for name in names if is_elastic(self.settings, name, self.wavelength(name))]

    def live(self, name: str) -> Booleans:
        """The profiles in which a signal that `holds` has a channel that is not dead."""
        return np.ones(len(self.time), bool)

    def channel_ratio(self, name: str, groups: Integers, count: int) -> Floats | None:
        """Analog over counting in the groups' means, if both channels of the signal are at hand."""
        return None

    def channel_closure(self, name: str, groups: Integers, count: int) -> Closure | None:
        """The same as evidence, with its noise."""
        return None

    def dead_channels(self, name: str) -> dict[str, Booleans]:
        """For each channel of a signal, by its id, the profiles in which it shows no laser return."""
        return {}

    def air(self, wavelength: float, raman: float | None, times: Times) -> xr.Dataset:
        key, keys = (wavelength, raman, times.tobytes()), self.settings.atmosphere
        if key not in self._air:
            self._air[key] = molecular(
                self.settings.altitudes,
                wavelength,
                raman,
                self.atmosphere(times),
                spectrum=keys.spectrum,
                lidar_ratio=keys.molecular_lidar_ratio_sr,
            )
        return self._air[key].copy()


class RawProfiles(Profiles):
    """Raw profiles of one set-up, detector setting and beam angle. They are read when a signal is first needed."""

    def __init__(
        self,
        raw: xr.Dataset,
        darks: xr.Dataset | None,
        settings: Settings,
        signals: Collection[str],
        files: Files,
        sources: Sources,
    ) -> None:
        super().__init__()
        self.raw, self.settings = raw, settings
        self.time, (self.start, self.stop) = raw["time"].values, raw["time_bounds"].values.T
        self.count, self.zenith_angle = np.ones(len(self.time), int), raw["zenith_angle"].values[0]
        self._darks, self._signals, self._files, self._sources = darks, signals, files, sources
        self._atmospheres: dict[bytes, xr.Dataset] = {}

    @cached_property
    def binned(self) -> BinnedSignals:
        known = self.settings.signals
        recorded = [name for name in self._signals if name in known and known[name].channels]
        return bin_profiles(self.raw, self.settings, recorded, self._files, self._darks)

    @cached_property
    def measurement(self) -> Integers:
        """What each profile looked at, with the ±45° calibrations that nobody declared."""
        declared = measurement = self.raw["measurement"].values
        for keys in self.settings.signals.values():
            if keys.cross and keys.find_calibrations and all(map(self.holds, keys.parts())):
                pair = as_pair(self.binned.profiles(keys.cross), self.binned.profiles(keys.other_signal))
                found = unmarked_calibrations(pair, self.time, declared, parallel=bool(keys.parallel))
                measurement = np.where(measurement == Measurement.SKY, found, measurement)
        return measurement

    @cached_property
    def _mask(self) -> tuple[Integers, Integers]:
        settings, minutes = self.settings, self.settings.grid.slot_minutes
        mask, screening = np.zeros((len(self.time), settings.grid.cells), np.int8), np.zeros(len(self.time), np.int8)
        rows = np.flatnonzero(self.measurement == Measurement.SKY)
        for name in self.cloud_signals:
            if not len(rows):
                break
            profiles = self.binned.profiles(name).assign(reported_bases(self.raw))
            found = detect.cloud_mask(
                profiles if len(rows) == len(mask) else profiles.isel(time=rows),
                self.air(self.wavelength(name), None, slot_groups(self.time, minutes)[1]),
                latitude=settings.station.latitude,
                slot_minutes=minutes,
                **settings.clouds.model_dump(exclude={"signal", "screen"}),
            )
            mask[rows], screening[rows] = found["cloud_mask"].values, found["screening"].values
            rows = rows[np.isin(screening[rows], BLIND)]
        return mask, screening

    @property
    def cloud_mask(self) -> Integers:
        return self._mask[0]

    @cached_property
    def status(self) -> Integers:
        return profile_status(self.measurement, self._mask[1] if self.settings.clouds.screen else Status.GOOD)

    def holds(self, name: str) -> bool:
        return name in self.binned.signals

    def live(self, name: str) -> Booleans:
        return self.binned[name].live

    def single(self, name: str) -> xr.Dataset:
        return self.binned.profiles(name)

    def average(self, name: str, groups: Integers, times: Times) -> xr.Dataset:
        return self.binned.average(name, groups, times, lambda wavelength: self.air(wavelength, None, times))

    def channel_ratio(self, name: str, groups: Integers, count: int) -> Floats | None:
        glued = self.holds(name) and len(self.binned[name].channels) == 2
        return self.binned[name].channel_ratio(groups, count) if glued else None

    def channel_closure(self, name: str, groups: Integers, count: int) -> Closure | None:
        return self.binned[name].channel_closure(groups, count) if self.holds(name) else None

    def dead_channels(self, name: str) -> dict[str, Booleans]:
        return self.binned[name].dead_channels if self.holds(name) else {}

    def wavelength(self, name: str) -> float:
        signal = self.settings.signals[name]
        if signal.wavelength_nm is None and not signal.channels:
            return self.wavelength(signal.parts()[0])
        return float(true_wavelength(self.settings, name, self.raw))

    def atmosphere(self, times: Times) -> xr.Dataset:
        if times.tobytes() not in self._atmospheres:
            self._atmospheres[times.tobytes()] = self._sources.at(times, self.settings.altitudes)
        return self._atmospheres[times.tobytes()]
