"""The single profiles from which an observation's means are made, with what each looked at and its clouds."""

from abc import ABC, abstractmethod
from functools import cached_property, partial

import numpy as np
import xarray as xr

from ..atmosphere import Sources
from ..errors import StationError
from ..kernels.compiled import Booleans, Floats, Integers
from ..preprocess.channel import BinnedChannel
from ..preprocess.glue import Closure
from ..preprocess.health import Measured, signal_health
from ..preprocess.recorder import Recorder
from ..preprocess.slots import Times, profile_status
from ..station.files import Files
from ..station.settings import Settings
from ..variables.flags import Status
from .cloud_signals import cloud_signals, elastic_among, is_elastic
from .preprocessing import Preprocessed
from .signals import BinnedSignals, air_on_grid, true_wavelength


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
    # Whether the signals have been corrected with any fitted overlap already.
    corrected = False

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
    def wavelength(self, name: str) -> float:
        """Of a signal, in nm."""

    @abstractmethod
    def atmosphere(self, times: Times) -> xr.Dataset:
        """Pressure and temperature on the grid."""

    @cached_property
    def cloud_signals(self) -> list[str]:
        held = filter(self.holds, cloud_signals(self.settings))
        return elastic_among(self.settings, {name: self.wavelength(name) for name in held})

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

    def health(self, name: str, slots: Integers, dark: Booleans, *, clear: bool) -> dict[Recorder, Measured]:
        """For each channel of a signal, what some slots show of its state."""
        return {}

    def air(self, wavelength: float, raman: float | None, times: Times) -> xr.Dataset:
        key = (wavelength, raman, times.tobytes())
        if key not in self._air:
            self._air[key] = air_on_grid(self.settings, self.atmosphere(times), wavelength, raman)
        return self._air[key].copy()


class StoredProfiles(Profiles):
    """Pre-processed profiles of one set-up, detector setting and beam angle."""

    def __init__(self, stored: Preprocessed, settings: Settings, files: Files, sources: Sources) -> None:
        super().__init__()
        self.headers, self.settings = stored.headers, settings
        self.time, (self.start, self.stop) = self.headers["time"].values, self.headers["time_bounds"].values.T
        self.count, self.zenith_angle = np.ones(len(self.time), int), self.headers["zenith_angle"].values[0]
        self.binned = BinnedSignals(self.headers, settings, files, partial(_stored_channel, stored))
        self._stored, self._sources = stored, sources
        self._atmospheres: dict[bytes, xr.Dataset] = {}

    @property
    def measurement(self) -> Integers:
        return self._stored.measurement

    @property
    def cloud_mask(self) -> Integers:
        return self._stored.cloud_mask

    @cached_property
    def status(self) -> Integers:
        return profile_status(self.measurement, self._stored.screening if self.settings.clouds.screen else Status.GOOD)

    def holds(self, name: str) -> bool:
        return self.binned.holds(name)

    def live(self, name: str) -> Booleans:
        return self.binned[name].live

    def average(self, name: str, groups: Integers, times: Times) -> xr.Dataset:
        return self.binned.average(name, groups, times, lambda wavelength: self.air(wavelength, None, times))

    def channel_ratio(self, name: str, groups: Integers, count: int) -> Floats | None:
        glued = self.holds(name) and len(self.binned[name].channels) == 2
        return self.binned[name].channel_ratio(groups, count) if glued else None

    def channel_closure(self, name: str, groups: Integers, count: int) -> Closure | None:
        return self.binned[name].channel_closure(groups, count) if self.holds(name) else None

    def dead_channels(self, name: str) -> dict[str, Booleans]:
        return self.binned[name].dead_channels if self.holds(name) else {}

    def health(self, name: str, slots: Integers, dark: Booleans, *, clear: bool) -> dict[Recorder, Measured]:
        signal = self.binned[name]
        if signal.channels[0].detection == "volume_depolarization":
            return {}
        lag, elastic = dict(self._stored.lags).get(name), is_elastic(self.settings, name, signal.wavelength)
        return signal_health(signal, slots, dark, lag, clear=clear, elastic=elastic)

    def wavelength(self, name: str) -> float:
        signal = self.settings.signals[name]
        if signal.wavelength_nm is None and not signal.channels:
            return self.wavelength(signal.parts()[0])
        return float(true_wavelength(self.settings, name, self.headers))

    def atmosphere(self, times: Times) -> xr.Dataset:
        if times.tobytes() not in self._atmospheres:
            self._atmospheres[times.tobytes()] = self._sources.at(times, self.settings.altitudes)
        return self._atmospheres[times.tobytes()]


def _stored_channel(stored: Preprocessed, recorder: Recorder) -> BinnedChannel:
    if recorder.id in stored.refused:
        raise StationError(stored.refused[recorder.id])
    return stored.channels[recorder.id]
