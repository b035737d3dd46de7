"""The faults that a product's signals show, and the product with its verdicts."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import xarray as xr

from ..calibrate.gain_ratio import interpolated_gain
from ..errors import LidarArrayError
from ..quality import layers, polarization, signals
from ..quality.faults import first_faults, of_joined_slots, shared_faults
from ..quality.rule import judged
from ..station.products.raman import RamanKeys
from ..station.settings import Settings
from .analog import learned_offset
from .arguments import with_cloud_flag
from .depolarization import with_depolarization
from .lookups import analog_lookups, calibration_lookups, position_group, tilt_group
from .observation import Observation
from .step import Step, Steps

VERSION = 3
# A telescope is the nearer one if its overlap is complete within this share of the other's. Tuned: by judgement.
NEARER = 0.6
# Derived: half of the distance between a laser's line and its rotational Raman band.
SAME_LINE_NM = 0.35


def own_group(signal: str) -> str:
    return f"{signal}:faults"


def pair_group(elastic: str, raman: str) -> str:
    return f"{elastic}:{raman}:faults"


def near_group(signal: str, near: str) -> str:
    return f"{signal}:{near}:near_faults"


def polarization_group(signal: str) -> str:
    return f"{signal}:polarization_faults"


def fault_groups(settings: Settings, elastic: str, raman: str | None = None) -> tuple[str, ...]:
    """All that can speak against a product of these signals. Without `raman`, any Raman product's signal is heard."""
    pairs = [raman] if raman else [other for own, other in _pairs(settings) if own == elastic]
    near = [near_group(name, other) for name in filter(None, (elastic, raman)) for other in _nearer(settings, name)]
    calibrated = [polarization_group(elastic)] if settings.signals[elastic].cross else []
    return (*(pair_group(elastic, other) for other in pairs), own_group(elastic), *near, *calibrated)


def steps(settings: Settings) -> Steps:
    step = partial(Step, version=VERSION, stored=False, witness=True)
    made = {}
    for name in settings.signals:
        made[own_group(name)] = step(
            partial(own_faults, name=name), signals=(name,), lookups=analog_lookups(settings, name)
        )
        for near in _nearer(settings, name):
            made[near_group(name, near)] = step(partial(near_faults, name=name, near=near), signals=(name, near))
        if settings.signals[name].cross:
            made[polarization_group(name)] = step(
                partial(polarization_faults, name=name),
                signals=(name,),
                lookups=(
                    *calibration_lookups(settings, name, position_group),
                    *calibration_lookups(settings, name, tilt_group),
                ),
            )
    for elastic, raman in _pairs(settings):
        faults = partial(pair_faults, elastic=elastic, raman=raman)
        made[pair_group(elastic, raman)] = step(
            faults, signals=(elastic, raman), groups=(own_group(elastic),), lookups=analog_lookups(settings, raman)
        )
    return made


def own_faults(observation: Observation, name: str) -> xr.Dataset:
    signal, air = with_cloud_flag(observation, name), observation.air(name)
    faults = signals.elastic_faults(signal, air, learned_offset(observation, name, signal))
    return _with_channels(observation, name, faults, signal, air)


def pair_faults(observation: Observation, elastic: str, raman: str) -> xr.Dataset:
    signal, air = with_cloud_flag(observation, raman), observation.air(elastic, raman)
    own, offset = observation.group(own_group(elastic)), learned_offset(observation, raman, signal)
    faults = signals.raman_faults(with_cloud_flag(observation, elastic), signal, air, own, offset)
    return _with_channels(observation, raman, faults, signal, air).assign_attrs(other=elastic)


def near_faults(observation: Observation, name: str, near: str) -> xr.Dataset:
    signal, other = with_cloud_flag(observation, name), with_cloud_flag(observation, near)
    if signal.attrs["polarization"] != other.attrs["polarization"]:
        return xr.Dataset(coords={"time": observation.time})
    faults = signals.far_range_faults(signal, other, observation.air(name))
    return faults.assign(signal_source=signal.variables["signal_source"]).assign_attrs(signal=name, near=near)


def polarization_faults(observation: Observation, name: str) -> xr.Dataset:
    def calibrated(group: Callable[[str, str], str]) -> xr.Dataset:
        plus, minus = map(observation.lookup, calibration_lookups(observation.settings, name, group))
        return interpolated_gain(plus, minus, observation.time, None)

    signal, tilt, gain = observation.signal(name), calibrated(tilt_group), calibrated(position_group)
    faults = polarization.polarization_faults(signal, tilt, gain, observation.settings.signals[name].gain_ratio)
    return faults.assign(signal_source=signal.variables["signal_source"]).assign_attrs(signal=name)


def _with_channels(
    observation: Observation, name: str, faults: xr.Dataset, signal: xr.Dataset, air: xr.Dataset
) -> xr.Dataset:
    groups = observation.slots.groups(observation.clear)
    # A signal of two polarisations is judged by the channels of its leading part.
    leading = observation.settings.leading_signal(name) if observation.settings.signals[name].other_signal else name
    if (closure := observation.profiles.channel_closure(leading, groups, len(observation.time))) is not None:
        faults = first_faults(faults, signals.channel_faults(signal, air, closure.difference, closure.joint))
    return faults.assign(signal_source=signal.variables["signal_source"]).assign_attrs(signal=name)


def heard(observation: Observation, groups: tuple[str, ...]) -> list[xr.Dataset]:
    """Those of the groups that have something to say. A signal that is missing or refused costs only its evidence."""
    found = []
    for name in groups:
        with suppress(LidarArrayError):
            found.append(observation.group(name))
    return [faults for faults in found if "signal_verdict" in faults]


def signal_faults(observation: Observation, elastic: str, raman: str | None = None) -> xr.Dataset | None:
    """What speaks against a product of these signals, in the observation's own slots."""
    pairs = [pair_group(*pair) for pair in _pairs(observation.settings)]
    found, of_slots = [], {}
    for name in fault_groups(observation.settings, elastic, raman):
        for one in heard(observation, (name,)):
            if name == own_group(elastic):
                of_slots["baseline_doubt"] = one.variables["baseline_doubt"]
            if name == polarization_group(elastic):
                # It speaks against the depolarisation, and hardly ever against the total signal.
                of_slots["polarization_error"] = one.variables["departure"][:, 0]
            else:
                # A Raman signal that is only heard as a witness keeps the faults of its own detector to itself.
                found.append(shared_faults(one) if raman is None and name in pairs else one)
    return first_faults(*found).assign(of_slots) if found else None


def with_verdicts(
    observation: Observation, product: xr.Dataset, elastic: str, raman: RamanKeys | None = None
) -> xr.Dataset:
    """A retrieval of the signal `elastic`, judged. `raman` has its keys if it is a Raman product."""
    settings, same_overlap, inputs = observation.settings, np.inf, {}
    faults = as_averaged(observation, signal_faults(observation, elastic, raman.raman if raman else None), product)
    if raman and raman.backscatter_min_height_m is not None:
        same_overlap = settings.station.altitude_m + raman.backscatter_min_height_m
    if faults is not None and "cloud_optical_depth" in product:
        inputs = dict.fromkeys(("cloud_optical_depth", "cloud_lidar_ratio"), beside_clouds(settings, product, faults))
    product = judged(product, faults, inputs=inputs, rebuilt=is_rebuilt(settings, elastic), same_overlap=same_overlap)
    return layers.with_layer_verdict(product) if "layer_optical_depth" in product else product


def for_estimates(observation: Observation, product: xr.Dataset, elastic: str) -> xr.Dataset:
    """The same for a product that stops at its column. It gets depolarisation only if its signal rests on that."""
    if is_rebuilt(observation.settings, elastic):
        product = with_depolarization(observation, product, elastic)
    return with_verdicts(observation, product, elastic)


def as_averaged(observation: Observation, faults: xr.Dataset | None, product: xr.Dataset) -> xr.Dataset | None:
    """A mean over several slots has the faults of each."""
    if faults is None:
        return None
    leaders = np.arange(len(observation.time))
    leaders[observation.slots.of_profile] = observation.as_averaged(product).slots.of_profile
    return of_joined_slots(faults, leaders)


def beside_clouds(settings: Settings, clouds: xr.Dataset, faults: xr.Dataset) -> xr.Variable:
    return layers.beside_clouds(clouds, faults, (settings.transmittance.below_m, settings.transmittance.above_m))


def is_rebuilt(settings: Settings, name: str) -> bool:
    """Whether a signal is put together from two polarisations, and so rests on their calibration."""
    keys = settings.signals[name]
    return bool(keys.cross and keys.other_gh[1])


def _pairs(settings: Settings) -> list[tuple[str, str]]:
    pairs = ((keys.elastic, keys.raman) for keys in settings.products.values() if isinstance(keys, RamanKeys))
    return list(dict.fromkeys(pairs))


def _nearer(settings: Settings, name: str) -> list[str]:
    """The signals of the same wavelength whose stated overlap is complete well before this one's."""

    def full_overlap(name: str) -> float:
        leading = settings.signals[settings.leading_signal(name)]
        return settings.signals[name].full_overlap_m or leading.full_overlap_m or np.nan

    def same_line(other: str) -> bool:
        own, theirs = settings.known_wavelengths(name), settings.known_wavelengths(other)
        return any(abs(one - two) < SAME_LINE_NM for one in own for two in theirs)

    if settings.signals[name].near:
        return []
    return [
        other for other in settings.signals if full_overlap(other) < NEARER * full_overlap(name) and same_line(other)
    ]
