"""A Raman product."""

from functools import partial
from typing import Any

import xarray as xr

from .. import retrieve
from ..calibrate.lidar_ratio import raman_column_ratio
from ..retrieve.error_limits import flag_outside
from ..station.products.raman import RamanKeys
from ..station.settings import Settings
from .arguments import error_limits, reference_arguments, tolerances, uncertainty, with_cloud_flag
from .column import with_column
from .depolarization import with_depolarization
from .keys import Key
from .lookups import gain_lookups, night_group
from .observation import Observation
from .photometer import photometer_day_key, with_photometer, with_photometer_keys
from .screening import fault_groups, with_verdicts
from .step import Step, Steps
from .time_averaging import averaged

VERSION = 2


def raman(observation: Observation, keys: RamanKeys) -> xr.Dataset:
    observation = observation.together(keys.elastic, keys.raman)
    product = averaged(observation, keys, _limits(keys), partial(retrieve_raman, keys=keys))
    joined, air = observation.as_averaged(product), observation.air(keys.elastic, keys.raman)
    product = with_column(product, keys, joined.signal(keys.elastic), air, joined.signal(keys.raman))
    product = with_photometer(observation, product, keys.elastic)
    product = with_depolarization(observation, product, keys.elastic)
    return with_verdicts(observation, joined.with_metadata(product, keys.elastic), keys.elastic, keys)


def steps(settings: Settings, name: str, keys: RamanKeys) -> Steps:
    product = Step(
        partial(raman, keys=keys),
        VERSION,
        keys=with_photometer_keys(settings, Key("products", name)),
        signals=(keys.elastic, keys.raman),
        groups=fault_groups(settings, keys.elastic, keys.raman),
        lookups=gain_lookups(settings, keys.elastic),
        day_key=photometer_day_key(settings),
    )
    for_klett = Step(
        partial(_column_ratio, name=name), VERSION, groups=(name,), publishes="column_lidar_ratio", stored=False
    )
    return {name: product, night_group(name): for_klett}


def retrieve_raman(observation: Observation, keys: RamanKeys, **reference: Any) -> xr.Dataset:
    """One retrieval of each slot. A `reference` replaces that of the keys."""
    lowest = keys.backscatter_min_height_m
    product = retrieve.raman(
        with_cloud_flag(observation, keys.elastic),
        observation.signal(keys.raman),
        observation.air(keys.elastic, keys.raman),
        keys.angstrom,
        keys.extinction,
        window=_limits(keys) if keys.window_m is None else keys.window_m,
        backscatter_bottom=None if lowest is None else observation.settings.station.altitude_m + lowest,
        uncertainty=uncertainty(keys),
        tolerances=tolerances(keys, angstrom=keys.angstrom_tolerance),
        **reference or reference_arguments(observation, keys),
    )
    product = flag_outside(product, "quality_flag", keys.min_height_m, keys.max_height_m)
    bottom = keys.min_height_m if lowest is None else lowest
    return flag_outside(product, "backscatter_quality_flag", bottom, keys.max_height_m)


def _limits(keys: RamanKeys) -> retrieve.Smoothing:
    return error_limits(keys, extinction_error=keys.max_extinction_error_per_m)


def _column_ratio(observation: Observation, name: str) -> xr.Dataset:
    """What a Klett product can take from this one."""
    product, site = observation.group(name), observation.settings.station
    status = xr.Dataset({"status": product.variables["status"]}, {"time": observation.time})
    if "lidar_ratio" not in product:
        return status
    return status.assign(raman_column_ratio(product, site.latitude, site.longitude).data_vars)
