"""The one pass over raw profiles: binning, the cloud mask, and the sums from which all means are made."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .. import detect
from ..atmosphere import Sources
from ..calibrate.gain_ratio import as_pair, unmarked_calibrations
from ..errors import InputError, StationError
from ..kernels.compiled import Integers
from ..preprocess.channel import BinnedChannel
from ..preprocess.health import analog_lag
from ..preprocess.signal import reported_bases
from ..preprocess.slots import slot_groups
from ..preprocess.sums import Groups
from ..preprocess.telecover import with_telecover
from ..station.instrument import OVERLAP_KEYS
from ..station.settings import Settings
from ..variables.flags import Measurement, Status
from .cloud_signals import cloud_signals, elastic_among, is_elastic, mask_signals
from .signals import BinnedSignals, air_on_grid, bin_profiles, true_wavelength

# Raise it whenever pre-processing, the cloud mask or a slot's metadata give another result for the same inputs.
VERSION = 3
# A signal that shows nothing in a profile leaves it to the next one.
BLIND = (Status.NO_SIGNAL, Status.SATURATED)
# The keys of a signal that act only on its means.
LATER_KEYS = {*OVERLAP_KEYS, "analog_days"}


@dataclass(frozen=True)
class Preprocessed:
    """All that products need of the profiles of one set-up, detector setting and beam angle."""

    # The raw Dataset without its bins.
    headers: xr.Dataset
    # What each profile looked at, with the ±45° calibrations and telecover measurements that nobody declared.
    measurement: Integers
    cloud_mask: Integers
    screening: Integers
    # By id, each channel of the station's signals that could be binned.
    channels: Mapping[str, BinnedChannel]
    # Why the others could not.
    refused: Mapping[str, str]
    # The name of each glued signal whose analog lag was measured, with that lag in bins.
    lags: Sequence[tuple[str, float]]


def preprocessing_inputs(settings: Settings) -> dict[str, Any]:
    """The settings on which `preprocessed` depends, besides the air."""
    signals, in_mask = settings.signals, mask_signals(settings)
    positions = {position.name: ids for position, ids in settings.position_channels().items()}
    return ({"positions": positions} if positions else {}) | {
        "version": VERSION,
        "station": settings.station.model_dump(
            include={"latitude", "altitude_m", "zenith_angle_deg", "find_telecover"}
        ),
        "grid": settings.grid,
        "clouds": settings.clouds.model_dump(),
        "air": settings.atmosphere.model_dump(include={"spectrum", "molecular_lidar_ratio_sr"}),
        "channels": {channel: settings.channel(channel) for keys in signals.values() for channel in keys.channels},
        "lights": {name: (keys.channels, keys.wavelength_nm) for name, keys in signals.items() if keys.channels},
        "mask": [(name, signals[name].model_dump(exclude=LATER_KEYS, exclude_defaults=True)) for name in in_mask],
        "inelastic": [
            (name, line)
            for name in in_mask
            for line in settings.known_wavelengths(name)
            if not is_elastic(settings, name, line)
        ],
        "calibrations": _calibration_pairs(settings),
    }


def preprocessed(raw: xr.Dataset, darks: xr.Dataset | None, settings: Settings, sources: Sources) -> Preprocessed:
    """The cloud mask reads the signals as they were recorded, so that no overlap is a reason to read them again."""
    signals = bin_profiles(raw, _without_overlaps(settings), darks=darks)
    measurement = _measurement(raw, signals, settings)
    mask, screening = _cloud_mask(raw, signals, settings, sources, measurement)

    channels, refused, lags = {}, {}, []
    for name in settings.signals:
        # A signal that its keys rule out says so when a product asks for it.
        with suppress(StationError):
            recorders = signals.recorders(name) if signals.holds(name) else []
            for recorder in recorders:
                try:
                    channels[recorder.id] = signals.channel(recorder)
                except (InputError, StationError) as error:
                    refused[recorder.id] = str(error)
            pair = [channels[recorder.id] for recorder in recorders if recorder.id in channels]
            if len(pair) == 2 and (lag := analog_lag(*pair)) is not None:
                lags.append((name, lag))
    fine = slot_groups(raw["time"].values, settings.grid.minutes(fine=True))[0]
    bundles = _bundles(fine, measurement, screening, [channel.shots for channel in channels.values()])
    summed = {key: channel.summed(bundles) for key, channel in channels.items()}
    return Preprocessed(raw.drop_dims("bin").drop_attrs(), measurement, mask, screening, summed, refused, lags)


def _without_overlaps(settings: Settings) -> Settings:
    defaults = {key: type(keys).model_fields[key].default for keys in settings.signals.values() for key in OVERLAP_KEYS}
    signals = {name: keys.model_copy(update=defaults) for name, keys in settings.signals.items()}
    return settings.model_copy(update={"signals": signals})


def _calibration_pairs(settings: Settings) -> list[tuple[str, str, bool]]:
    """The cross and the other signal of each pair in which ±45° runs are sought, and whether the other is parallel."""
    return [
        (keys.cross, keys.other_signal, bool(keys.parallel))
        for keys in settings.signals.values()
        if keys.cross and keys.find_calibrations
    ]


def _measurement(raw: xr.Dataset, signals: BinnedSignals, settings: Settings) -> Integers:
    declared = measurement = raw["measurement"].values
    for cross, other, parallel in _calibration_pairs(settings):
        if signals.holds(cross) and signals.holds(other):
            pair = as_pair(signals.profiles(cross), signals.profiles(other))
            found = unmarked_calibrations(pair, raw["time"].values, declared, parallel=parallel)
            measurement = np.where(measurement == Measurement.SKY, found, measurement)
    for name in [name for name in cloud_signals(settings) if signals.holds(name)][:1]:
        if settings.station.find_telecover and signals[name].channels[0].recorder.has_background:
            measurement = with_telecover(signals.profiles(name), signals.beam.ranges, measurement)
    return measurement


def _cloud_mask(
    raw: xr.Dataset, signals: BinnedSignals, settings: Settings, sources: Sources, measurement: Integers
) -> tuple[Integers, Integers]:
    minutes, count = settings.grid.slot_minutes, len(measurement)
    mask, screening = np.zeros((count, settings.grid.cells), np.int8), np.zeros(count, np.int8)
    rows = np.flatnonzero(measurement == Measurement.SKY)
    atmosphere = sources.at(slot_groups(raw["time"].values, minutes)[1], settings.altitudes)
    lines = {name: true_wavelength(settings, name, raw) for name in cloud_signals(settings) if signals.holds(name)}
    for name in elastic_among(settings, lines):
        if not len(rows):
            break
        profiles = signals.profiles(name).assign(reported_bases(raw))
        found = detect.cloud_mask(
            profiles if len(rows) == count else profiles.isel(time=rows),
            air_on_grid(settings, atmosphere, lines[name]),
            latitude=settings.station.latitude,
            slot_minutes=minutes,
            **settings.clouds.model_dump(exclude={"signal", "screen"}),
        )
        mask[rows], screening[rows] = found["cloud_mask"].values, found["screening"].values
        rows = rows[np.isin(screening[rows], BLIND)]
    return mask, screening


def _bundles(fine: Integers, measurement: Integers, screening: Integers, shots: list[np.ndarray]) -> Groups:
    """The profiles that no mean ever parts: those of one fine step, one verdict of the mask and the same live channels.

    Calibrations are read profile by profile.
    """
    single = np.where(measurement == Measurement.SKY, -1, np.arange(len(fine)))
    kinds, bundle = np.unique(
        np.column_stack([fine, single, screening, *(own > 0 for own in shots)]), axis=0, return_inverse=True
    )
    return Groups(bundle.ravel(), len(kinds))
