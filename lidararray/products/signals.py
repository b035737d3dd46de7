"""The station file's `[signals]` and `[channels]`, applied to raw profiles."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache, partial
from pathlib import Path

import numpy as np
import xarray as xr

from ..atmosphere import molecular
from ..errors import StationError
from ..kernels.compiled import Floats, Integers
from ..preprocess.binned import Air, BeamGrid, BinnedSignal, bin_channel, systematic_sources
from ..preprocess.channel import BinnedChannel
from ..preprocess.recorder import Recorder, credible_wavelength, recorded_wavelengths, signal_recorders
from ..preprocess.slots import Times
from ..readers.tables import read_overlap
from ..station.files import Files
from ..station.instrument import SignalKeys
from ..station.settings import Settings
from .pairing import fits_setup


class BinnedSignals:
    """Signals of profiles that share one set-up, zenith angle and voltage. Each is made when it is first asked for.

    `raw` needs no bins: `channel` gives the binned channels.
    """

    def __init__(
        self, raw: xr.Dataset, settings: Settings, files: Files, channel: Callable[[Recorder], BinnedChannel]
    ) -> None:
        self.beam, self.channel = _beam(raw, settings), cache(channel)
        self.holds: Callable[[str], bool] = cache(partial(_holds, raw, settings))
        self._raw, self._settings, self._files = raw, settings, files
        self._binned: dict[str, BinnedSignal] = {}

    def recorders(self, name: str) -> list[Recorder]:
        corrections = {channel: self._settings.channel(channel) for channel in self._settings.signals[name].channels}
        return signal_recorders(self._raw, corrections, f"station.toml: signals.{name}.channels")

    def __getitem__(self, name: str) -> BinnedSignal:
        if name not in self._binned:
            keys, wavelength = self._settings.signals[name], true_wavelength(self._settings, name, self._raw)
            recorders, table = self.recorders(name), partial(_overlap_table, self._files, keys)
            channels = list(map(self.channel, recorders))
            self._binned[name] = BinnedSignal(self._raw, recorders, channels, keys, self.beam, wavelength, table)
        return self._binned[name]

    def profiles(self, name: str) -> xr.Dataset:
        return self[name].profiles.copy()

    def average(
        self, name: str, groups: Integers, times: Times, air: Air | None = None, terms: bool = True
    ) -> xr.Dataset:
        return self[name].average(groups, times, air, terms)


def bin_profiles(
    raw: xr.Dataset,
    settings: Settings,
    signals: Iterable[str] = (),
    files: Files | None = None,
    darks: xr.Dataset | None = None,
) -> BinnedSignals:
    """Each channel is read once: those of `signals` now, as far as the set-up has them, and others when asked for."""
    read = partial(bin_channel, raw, darks, beam=_beam(raw, settings))
    binned = BinnedSignals(raw, settings, files or Files("."), read)
    for name in filter(binned.holds, signals):
        binned[name]
    return binned


def air_on_grid(
    settings: Settings, atmosphere: xr.Dataset, wavelength: float, raman: float | None = None
) -> xr.Dataset:
    keys = settings.atmosphere
    ratio = keys.molecular_lidar_ratio_sr
    return molecular(settings.altitudes, wavelength, raman, atmosphere, spectrum=keys.spectrum, lidar_ratio=ratio)


def _beam(raw: xr.Dataset, settings: Settings) -> BeamGrid:
    return BeamGrid.of(raw, settings.grid, settings.station.altitude_m, settings.station.zenith_angle_deg)


def _holds(raw: xr.Dataset, settings: Settings, name: str) -> bool:
    return name in settings.signals and fits_setup(raw, settings.signals, name)


def _overlap_table(files: Files, keys: SignalKeys) -> tuple[Floats, Floats] | None:
    if (name := keys.overlap_file) is None:
        return None
    return _read_overlap(files.local(name), files.digest(name), name, keys.overlap_column, keys.overlap_step_m)


@lru_cache(maxsize=16)
def _read_overlap(
    path: Path, digest: str, name: str, column: str | int | None, step: float | None
) -> tuple[Floats, Floats]:
    """`digest` makes a changed file a new entry of the cache."""
    return read_overlap(path, column=column, step=step, name=name)


def true_wavelength(settings: Settings, name: str, raw: xr.Dataset) -> float:
    """A signal's wavelength in nm: the station's, else that of its first channel or part, with rounding undone."""
    signal = settings.signals[name]
    if signal.wavelength_nm is not None:
        return signal.wavelength_nm
    if not signal.channels:
        return true_wavelength(settings, signal.far or signal.parts()[0], raw)
    recorded = recorded_wavelengths(raw, signal.channels)
    if (wavelength := credible_wavelength(recorded)) is None:
        raise StationError(
            f"station.toml: the files give signals.{name} no usable wavelength "
            f"({', '.join(f'{value:g} nm' for value in recorded) or 'its channels are not in them'}). "
            f"State signals.{name}.wavelength_nm."
        )
    return wavelength


def signal_sources(settings: Settings, name: str, setups: Sequence[xr.Dataset], *, darks: bool) -> set[str]:
    """The sources of the systematic terms that a signal can have in any of these set-ups."""
    keys = settings.signals[name]
    if keys.channels:
        detections = [setup["detection"].values[np.isin(setup["channel"].values, keys.channels)] for setup in setups]
        return {source for own in detections for source in systematic_sources(list(own), darks=darks)}
    if keys.near:
        own, parts = {"gluing"}, keys.parts()
    elif keys.cross and keys.other_gh[1]:
        own, parts = {"gain_ratio", "cross_talk"}, keys.parts()
    else:
        own, parts = set(), (keys.other_signal,)
    return own.union(*(signal_sources(settings, part, setups, darks=darks) for part in parts))
