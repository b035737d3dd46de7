"""The group `gain_ratio_SIGNAL`, and the calibrations at ±45° and on clean air that each day publishes for it."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from .. import retrieve
from ..calibrate import clean_air_gain
from ..calibrate.gain_ratio import POSITIONS, as_pair, gain_status, measure_position
from ..calibrate.series import on_time
from ..quality.polarization import calibration_tilt
from ..station.settings import Settings
from .arguments import with_cloud_flag
from .keys import Key
from .lookups import clean_air_group, gain_lookups, position_group, tilt_group
from .observation import Observation
from .step import Step, Steps

VERSION = 1


def calibration(observation: Observation, signal: str, position: str) -> xr.Dataset:
    """Each slot's mean ratio at one position of the calibrator."""
    keys, profiles, pair = observation.settings.signals[signal], observation.profiles, None
    if (used := profiles.measurement == POSITIONS[position]).any():
        pair = as_pair(*(observation.single_profiles(name, used) for name in (keys.cross or "", keys.other_signal)))
    groups, count = observation.slots.of_profile[used], len(observation.time)
    measured = measure_position(pair, profiles.measurement[used], position, groups, count, keys.calibration_m)
    return on_time(measured | {"status": gain_status(measured[f"gain_ratio_{position}"])}, observation.time)


def clean_air(observation: Observation, signal: str) -> xr.Dataset:
    """Each slot's ratio in the reference window that the parallel or total signal finds."""
    keys = observation.settings.signals[signal]
    observation = observation.together(*keys.parts())
    other, air = with_cloud_flag(observation, keys.other_signal), observation.air(keys.other_signal)
    window = retrieve.find_reference(other, air)
    found = clean_air_gain.slot_estimates(observation.signal(keys.cross or ""), other, air, window, keys)
    return on_time(found | {"status": gain_status(found[clean_air_gain.ESTIMATE])}, observation.time)


def tilt(observation: Observation, signal: str, position: str) -> xr.Dataset:
    """By what factor that ratio is higher near the lidar than far away."""
    keys, used = observation.settings.signals[signal], observation.profiles.measurement == POSITIONS[position]
    value = error = np.full(len(observation.time), np.nan)
    if used.any():
        groups = np.where(used, observation.slots.of_profile, -1)
        cross, other = (
            observation.average(name, groups, observation.time) for name in (keys.cross or "", keys.other_signal)
        )
        value, error = calibration_tilt(cross, other, keys.calibration_m)
    return on_time({"tilt": value, "tilt_uncertainty": error, "status": gain_status(value)}, observation.time)


def gain_ratio(observation: Observation, signal: str) -> xr.Dataset:
    result = observation.gain_ratio(signal)
    for position in POSITIONS:
        result.update(observation.group(position_group(signal, position)).drop_vars("status"))
    if observation.settings.signals[signal].gain_ratio_from_clean_air:
        result.update(observation.group(clean_air_group(signal)).drop_vars("status"))
    return result.assign(status=("time", gain_status(result["gain_ratio"].values)))


def steps(settings: Settings, signal: str) -> Steps:
    keys = settings.signals[signal]
    if not keys.cross:
        return {}
    parts = (keys.cross, keys.other_signal)
    in_own_files = settings.signals[keys.cross].plus45_channels or settings.signals[keys.cross].minus45_channels
    made = {
        position_group(signal, position): Step(
            partial(calibration, signal=signal, position=position),
            VERSION,
            keys=Key("signals", signal, "calibration_m"),
            signals=parts,
            publishes=f"gain_ratio_{position}",
            as_recorded=True,
            from_other_setup=f"gain_ratio_{position}" if in_own_files else None,
            stored=False,
        )
        for position in POSITIONS
    }
    if keys.gain_ratio_from_clean_air:
        made[clean_air_group(signal)] = Step(
            partial(clean_air, signal=signal),
            VERSION,
            keys=Key("signals", signal),
            signals=parts,
            publishes=clean_air_gain.ESTIMATE,
            as_recorded=True,
            stored=False,
        )
    tilts = {
        tilt_group(signal, position): replace(
            made[position_group(signal, position)],
            make=partial(tilt, signal=signal, position=position),
            publishes="tilt",
            from_other_setup="tilt" if in_own_files else None,
        )
        for position in POSITIONS
    }
    series = Step(
        partial(gain_ratio, signal=signal),
        VERSION,
        keys=Key("signals", signal),
        signals=parts,
        groups=tuple(made),
        lookups=gain_lookups(settings, signal),
        as_recorded=True,
        from_other_setup="gain_ratio_plus45" if in_own_files else None,
    )
    return made | tilts | {f"gain_ratio_{signal}": series}
