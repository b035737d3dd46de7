"""A product of attenuated backscatter, at the fine time step."""

from functools import partial

import xarray as xr

from .. import retrieve
from ..calibrate.lidar_constant import ESTIMATE
from ..quality.calibration import against_estimate
from ..quality.rule import judged
from ..station.products.attenuated_backscatter import AttenuatedBackscatterKeys
from ..station.settings import Settings
from .depolarization import with_depolarization
from .lidar_constant import constant_keys, slot_constant
from .lookups import constant_lookups, gain_lookups, own_estimates_lookup
from .observation import Observation
from .screening import fault_groups, is_rebuilt, signal_faults
from .step import Step, Steps

VERSION = 2


def attenuated_backscatter(observation: Observation, keys: AttenuatedBackscatterKeys) -> xr.Dataset:
    signal = observation.signal(keys.elastic, fine=True)
    product = retrieve.attenuated_backscatter(signal, slot_constant(observation, keys.elastic, signal, fine=True))
    product = with_depolarization(observation, product, keys.elastic, fine=True)

    faults, inputs = signal_faults(observation, keys.elastic), {}
    if faults is not None:
        faults = faults[[name for name in ("signal_verdict", "polarization_error") if name in faults]]
        faults = faults.isel(time=observation.fine_slot).assign_coords(time=product["time"])
    if constant_lookups(observation.settings, keys.elastic) and not signal.attrs.get("calibrated"):
        own = observation.lookup(own_estimates_lookup(observation.settings, keys.elastic))[ESTIMATE]
        inputs["attenuated_backscatter"] = against_estimate(product, own[observation.fine_slot])
    return judged(product, faults, inputs=inputs, rebuilt=is_rebuilt(observation.settings, keys.elastic))


def steps(settings: Settings, name: str, keys: AttenuatedBackscatterKeys) -> Steps:
    lookups = constant_lookups(settings, keys.elastic)
    own_estimates = [own_estimates_lookup(settings, keys.elastic)] if lookups else []
    step = Step(
        partial(attenuated_backscatter, keys=keys),
        VERSION,
        keys=constant_keys(keys.elastic),
        signals=(keys.elastic,),
        groups=fault_groups(settings, keys.elastic),
        lookups=(*lookups, *own_estimates, *gain_lookups(settings, keys.elastic)),
        fine=True,
    )
    return {name: step}
