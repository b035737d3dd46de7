"""The lidar constant of a signal: each slot's estimate, and the group `lidar_constant_SIGNAL`."""

from functools import partial
from typing import Any

import xarray as xr

from ..calibrate.lidar_constant import ESTIMATE, absolute, constant_status, slot_estimates
from ..calibrate.series import on_time
from ..quality.calibration import against_estimate
from ..quality.rule import judged
from ..retrieve.lidar_constant import SCATTER, signal_constant
from ..station.settings import Settings
from .keys import Key
from .lookups import constant_lookups, estimates_group, own_estimates_lookup
from .observation import Observation
from .step import Step, Steps

VERSION = 3


def constant_keys(signal: str) -> Any:
    """What `slot_constant` reads besides `constant_lookups`."""
    return Key("calibration", "constants", signal), Key("calibration", "constant_tolerance")


def slot_constant(observation: Observation, name: str, signal: xr.Dataset, *, fine: bool = False) -> xr.Dataset:
    """The constant at each time of a signal's means: stated, 1 for data that arrive calibrated, or fitted."""
    keys = observation.settings.calibration
    constant: float | xr.Dataset | None = keys.constants.get(name)
    if constant is None and not signal.attrs.get("calibrated"):
        (lookup,) = constant_lookups(observation.settings, name)
        slots = observation.fine_slot if fine else slice(None)
        fitted = {key: values[slots] for key, values in absolute(observation.lookup(lookup)).items()}
        constant = on_time(fitted, signal["time"].values)
    return xr.Dataset(signal_constant(signal, constant, keys.constant_tolerance), {"time": signal["time"].variable})


def estimates(observation: Observation, signal: str, groups: tuple[str, ...]) -> xr.Dataset:
    source = observation.signal(signal).variables["signal_source"]
    products = [
        found.assign(signal_source=source) for found in map(observation.group, groups) if "lidar_constant" in found
    ]
    best = slot_estimates(products, len(observation.time), observation.settings.calibration.max_estimate_error)
    return on_time(best | {"status": constant_status(best[ESTIMATE])}, observation.time)


def lidar_constant(observation: Observation, signal: str) -> xr.Dataset:
    constant = slot_constant(observation, signal, observation.signal(signal)).drop_vars(SCATTER, errors="ignore")
    own = observation.lookup(own_estimates_lookup(observation.settings, signal))
    status = constant_status(constant["lidar_constant"].values)
    series = on_time(own | {"status": status}, observation.time).assign(constant.data_vars)
    return judged(series, inputs={"lidar_constant": against_estimate(series, own[ESTIMATE])})


def steps(settings: Settings, signal: str, groups: tuple[str, ...]) -> Steps:
    """`groups` are retrievals of the signal that stand on a reference window of their own, and look nothing up."""
    # Estimates are offered for every signal, since a period elsewhere may ask for them; only then are they made.
    made = {
        estimates_group(signal): Step(
            partial(estimates, signal=signal, groups=groups),
            VERSION,
            keys=Key("calibration", "max_estimate_error"),
            signals=(signal,),
            groups=groups,
            publishes=ESTIMATE,
            stored=False,
        )
    }
    needed = any(keys.elastic_signal == signal and keys.needs_lidar_constant for keys in settings.products.values())
    if signal in settings.calibration.signals or (needed and signal not in settings.calibration.constants):
        made[f"lidar_constant_{signal}"] = Step(
            partial(lidar_constant, signal=signal),
            VERSION,
            keys=constant_keys(signal),
            signals=(signal,),
            lookups=(*constant_lookups(settings, signal), own_estimates_lookup(settings, signal)),
        )
    return made


def plain_group(settings: Settings, product: str) -> str:
    """The group that holds a product as far as it needs no other days, so that no fit ever feeds itself."""
    return f"{product}:plain" if settings.products[product].needs_other_days else product
