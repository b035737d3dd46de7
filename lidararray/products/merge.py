"""A product that joins a near-range and a far-range one."""

from functools import partial
from typing import Any

import xarray as xr

from .. import retrieve
from ..errors import StationError
from ..quality.merge import far_verdicts, near_faults, with_faults_flagged
from ..quality.rule import judged
from ..station.products.klett import KlettKeys
from ..station.products.merge import MergeKeys
from ..station.products.raman import RamanKeys
from ..station.settings import Settings
from .arguments import altitudes
from .keys import Key
from .klett_retrieval import assumed_lidar_ratio, retrieve_klett, slot_lidar_ratios
from .observation import Observation
from .raman import retrieve_raman
from .screening import as_averaged, fault_groups, signal_faults
from .step import Step, Steps

VERSION = 2


def merge(observation: Observation, keys: MergeKeys, near: KlettKeys | RamanKeys) -> xr.Dataset:
    far = observation.group(keys.far)
    # The near range is averaged over the same slots as the far range.
    joined = observation.as_averaged(far)
    if isinstance(near, RamanKeys):
        retrieval = partial(retrieve_raman, joined, near)
    else:
        retrieval = partial(retrieve_klett, joined, near, _near_lidar_ratio(observation, keys, near, far))
    interval = altitudes(observation, keys.merge_height_m)
    product = retrieve.merge(
        retrieval, with_faults_flagged(far), interval, keys.merge_window_m, max_error=keys.max_relative_error
    )
    column = retrieve.optical_depth(product, **near.column_options()).drop_dims("source")
    product = joined.with_metadata(product.assign(column.data_vars), near.elastic)

    raman = near.named_signals().get("raman")
    faults = as_averaged(observation, signal_faults(observation, near.elastic, raman), far)
    return judged(product, near_faults(product, faults), inputs=far_verdicts(product, far))


def steps(settings: Settings, name: str, keys: MergeKeys) -> Steps:
    near, far = settings.products[keys.near], settings.products[keys.far]
    if not isinstance(near, KlettKeys | RamanKeys) or type(near) is not type(far):
        raise StationError(
            f'station.toml: products.{name} joins a "{near.method}" and a "{far.method}" product. '
            'Both must be "raman", or both "klett" or "iterative".'
        )
    step = Step(
        partial(merge, keys=keys, near=near),
        VERSION,
        keys=(Key("products", name), Key("products", keys.near)),
        signals=settings.product_signals(name),
        groups=(keys.far, *fault_groups(settings, near.elastic, near.named_signals().get("raman"))),
        files=tuple(near.named_files().values()),
    )
    return {name: step}


def _near_lidar_ratio(observation: Observation, keys: MergeKeys, near: KlettKeys, far: xr.Dataset) -> tuple[Any, Any]:
    source = observation.settings.products[keys.far]
    if not (near.lidar_ratio_from and isinstance(source, KlettKeys)):
        return assumed_lidar_ratio(observation, near, None)
    # The near range sees too little of the column to take a lidar ratio of its own.
    ratios = far if "lidar_ratio_source" in far else slot_lidar_ratios(observation, source)
    return assumed_lidar_ratio(observation, source, ratios)
