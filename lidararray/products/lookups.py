"""What a product needs of other days: a series of estimates that they publish, fitted to its own slots."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..archive.folder import digest
from ..calibrate.analog import offset_fit
from ..calibrate.clean_air_gain import clean_air_fit
from ..calibrate.gain_ratio import POSITIONS, position_fit
from ..calibrate.lidar_constant import constant_fit, own_estimates_fit
from ..calibrate.lidar_ratio import night_fit
from ..calibrate.series import SeriesFit
from ..station.products.klett import KlettKeys
from ..station.settings import Settings
from ..station.shared_overlap import SharedOverlap
from .keys import Key, resolved

FIT_KEYS = tuple(Key("calibration", key) for key in ("max_age_days", "smoothing_days", "jump", "drift_per_day"))


@dataclass(frozen=True)
class Lookup:
    """`fit` sees only estimates that were made with the same instrument. A day is due when its fitted values change.

    Estimates that are profiles are too large for the ledger. Their `fit` has no function: the step reads the stored
    group with `observation.other_days`, and is due when one of those days changes.
    """

    # The group that publishes the estimates.
    series: str
    fit: SeriesFit
    # The keys that the fit reads, and their values.
    keys: Any
    values: Any
    # Tells the fits of one series apart. It is part of stored fingerprints, so it must never change.
    label: str

    @property
    def key(self) -> str:
        return digest(self.series, self.fit.days, self.values, self.label)


def estimates_group(signal: str) -> str:
    return f"lidar_constant_{signal}:estimates"


def constant_lookups(settings: Settings, signal: str) -> tuple[Lookup, ...]:
    """A stated constant needs no other days."""
    if signal in settings.calibration.constants:
        return ()
    fit = constant_fit(settings.calibration)
    return (Lookup(estimates_group(signal), fit, FIT_KEYS, resolved(FIT_KEYS, settings), "_fit"),)


def own_estimates_lookup(settings: Settings, signal: str) -> Lookup:
    fit = own_estimates_fit(settings.calibration)
    return Lookup(estimates_group(signal), fit, FIT_KEYS, resolved(FIT_KEYS, settings), "_own_estimates")


def overlap_lookup(settings: Settings, shared: SharedOverlap) -> Lookup:
    key = Key("calibration", "overlap_days")
    return Lookup(shared.estimates_group, SeriesFit(None, settings.calibration.overlap_days), key, None, "overlap")


def night_group(raman: str) -> str:
    return f"{raman}:lidar_ratio"


def night_lookup(keys: KlettKeys, raman: str) -> Lookup:
    return Lookup(night_group(raman), night_fit(keys), (), keys.lidar_ratio_max_age_h, "_fit_night")


def analog_group(signal: str) -> str:
    return f"analog offset of {signal}"


def analog_lookups(settings: Settings, signal: str) -> tuple[Lookup, ...]:
    """Only a glued signal has one. A signal of two polarisations takes that of its leading part."""
    name = settings.leading_signal(signal) if settings.signals[signal].other_signal else signal
    days = settings.signals[name].analog_days
    if not days or len(settings.signals[name].channels) < 2:
        return ()
    return (Lookup(analog_group(name), offset_fit(days), Key("signals", name, "analog_days"), days, "_median"),)


def position_group(signal: str, position: str) -> str:
    return f"gain_ratio_{signal}:{position}"


def tilt_group(signal: str, position: str) -> str:
    return f"gain_ratio_{signal}:{position}_tilt"


def clean_air_group(signal: str) -> str:
    return f"gain_ratio_{signal}:clean_air"


def calibration_lookups(settings: Settings, signal: str, group: Callable[[str, str], str]) -> tuple[Lookup, ...]:
    """What this `group` publishes at +45° and at −45°."""
    keys = settings.signals[signal]
    fit, age = position_fit(keys), keys.gain_ratio_age_days
    return tuple(Lookup(group(signal, position), fit, (), age, "_bracket") for position in POSITIONS)


def gain_lookups(settings: Settings, signal: str) -> tuple[Lookup, ...]:
    """Of +45° and −45°, and of clean air if the keys ask for it. A stated gain ratio needs none."""
    keys = settings.signals[signal]
    if not keys.cross or keys.gain_ratio:
        return ()
    lookups = list(calibration_lookups(settings, signal, position_group))
    if keys.gain_ratio_from_clean_air:
        lookups.append(Lookup(clean_air_group(signal), clean_air_fit(keys), (), keys.gain_ratio_age_days, "clean_air"))
    return tuple(lookups)


def signal_lookups(settings: Settings, signal: str) -> tuple[Lookup, ...]:
    """What a signal itself needs. A total channel needs nothing unless it prefers a polarisation."""
    return gain_lookups(settings, signal) if settings.signals[signal].other_gh[1] else ()
