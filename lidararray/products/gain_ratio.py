"""The group `gain_ratio_SIGNAL`, and the calibrations at ±45° that each day publishes for it."""

from functools import partial

import xarray as xr

from ..calibrate.gain_ratio import POSITIONS, as_pair, gain_status, measure_position
from ..calibrate.series import on_time
from ..station.settings import Settings
from .keys import Key
from .lookups import gain_lookups, position_group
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


def gain_ratio(observation: Observation, signal: str) -> xr.Dataset:
    result = observation.gain_ratio(signal)
    for position in POSITIONS:
        result.update(observation.group(position_group(signal, position)).drop_vars("status"))
    return result.assign(status=("time", gain_status(result["gain_ratio"].values)))


def steps(settings: Settings, signal: str) -> Steps:
    keys = settings.signals[signal]
    if not keys.cross:
        return {}
    parts = (keys.cross, keys.other_signal)
    made = {
        position_group(signal, position): Step(
            partial(calibration, signal=signal, position=position),
            VERSION,
            keys=Key("signals", signal, "calibration_m"),
            signals=parts,
            publishes=f"gain_ratio_{position}",
            as_recorded=True,
            stored=False,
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
    )
    return made | {f"gain_ratio_{signal}": series}
