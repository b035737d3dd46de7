"""A Klett or iterative product."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..errors import StationError
from ..kernels.compiled import Booleans
from ..retrieve.error_limits import flag_outside
from ..station.products.klett import PHOTOMETER, KlettKeys
from ..station.products.layered import LayeredKeys
from ..station.products.raman import RamanKeys
from ..station.products.shared import ColumnKeys, ForwardKeys
from ..station.settings import Settings
from ..variables.calibrated import LidarRatioSource, Retrieval
from ..variables.flags import Quality, Status
from .arguments import error_limits
from .column import with_column
from .depolarization import with_depolarization
from .keys import Key
from .klett_retrieval import assumed_lidar_ratio, lent_window, retrieve_borrowed, retrieve_klett, slot_lidar_ratios
from .layered import retrieve_layered, with_low_cloud
from .lidar_constant import constant_keys
from .lookups import constant_lookups, gain_lookups, night_lookup
from .observation import Observation
from .photometer import MEAN_KEYS, photometer_day_key, with_photometer, with_photometer_keys
from .screening import fault_groups, for_estimates, with_verdicts
from .step import Step, Steps
from .time_averaging import averaged, with_slots_of

VERSION = 2
NO_WINDOW = (Status.NO_REFERENCE_WINDOW, Status.TOO_NOISY, Status.UNCERTAIN_BASELINE)
# To the retrieval, a slot whose profiles were all rejected for low cloud has no signal.
UNCALIBRATED = (*NO_WINDOW, Status.NO_SIGNAL)


def klett(observation: Observation, name: str, keys: KlettKeys, *, plain: bool = False) -> xr.Dataset:
    """A `plain` product stops at the column. It gives the estimates on which the lidar constant rests."""
    ratios = slot_lidar_ratios(observation, keys) if keys.lidar_ratio_from else None
    retrieval = partial(retrieve_klett, keys=keys, lidar_ratio=assumed_lidar_ratio(observation, keys, ratios))
    product = averaged(observation, keys, error_limits(keys), retrieval)
    for lender in keys.reference_from:
        product = _borrow(observation, name, keys, product, ratios, lender)
    joined, used = observation.as_averaged(product), observation.clear
    product = with_column(product, keys, joined.signal(keys.elastic), observation.air(keys.elastic))
    if ratios is not None:
        product = _with_lidar_ratios(product, ratios)
    if plain:
        return for_estimates(observation, product, keys.elastic)
    if keys.constant_fallback:
        product, used = _fall_back(observation, keys, product, ratios)
    product = with_photometer(observation, product, keys.elastic)
    product = with_depolarization(observation, product, keys.elastic)
    return with_verdicts(observation, joined.with_metadata(product, keys.elastic, used), keys.elastic)


def steps(settings: Settings, name: str, keys: KlettKeys) -> Steps:
    _check_sources(settings, name, keys)
    uses_photometer = PHOTOMETER in keys.lidar_ratio_from
    files = (keys.lidar_ratio_file,) if keys.lidar_ratio_file else ()
    read: Any = Key("products", name)
    plain_keys = keys.model_copy(update={"lidar_ratio_from": (PHOTOMETER,) if uses_photometer else ()})
    groups, lent = fault_groups(settings, keys.elastic), {}
    for lender in keys.reference_from:
        # A step of its own, so that the product keeps its own windows where that signal was not recorded.
        lent[_lent_group(name, lender)] = Step(
            partial(lent_window, keys=keys, lender=lender), VERSION, keys=read, signals=(lender,), stored=False
        )
    plain = Step(
        partial(klett, name=name, keys=plain_keys, plain=True),
        VERSION,
        keys=(read, MEAN_KEYS) if uses_photometer else read,
        signals=(keys.elastic,),
        groups=(*groups, *lent),
        files=files,
        day_key=photometer_day_key(settings) if uses_photometer else None,
        stored=False,
    )
    lookups = [night_lookup(keys, source) for source in keys.lidar_ratio_from if source != PHOTOMETER]
    if keys.lidar_ratio_from:
        read = (read, MEAN_KEYS if uses_photometer else None)
    if keys.constant_fallback:
        read = (read, Key("transmittance"), constant_keys(keys.elastic))
        lookups += constant_lookups(settings, keys.elastic)
    whole = Step(
        partial(klett, name=name, keys=keys),
        VERSION,
        keys=with_photometer_keys(settings, read),
        signals=(keys.elastic,),
        groups=(*groups, *lent),
        files=files,
        lookups=(*lookups, *gain_lookups(settings, keys.elastic)),
        day_key=photometer_day_key(settings),
    )
    return {name: whole, f"{name}:plain": plain} | lent


def _lent_group(name: str, lender: str) -> str:
    return f"{name}:window_of_{lender}"


def _borrow(
    observation: Observation, name: str, keys: KlettKeys, product: xr.Dataset, ratios: xr.Dataset | None, lender: str
) -> xr.Dataset:
    """Solve the slots without a reference window in that of another signal. If that has none, their reason stays."""
    lacking = np.isin(product["status"].values, NO_WINDOW)
    if not lacking.any():
        return product
    found = observation.group(_lent_group(name, lender))
    lacking &= found["status"].values == Status.GOOD
    if not lacking.any():
        return product
    solved = retrieve_borrowed(observation, keys, assumed_lidar_ratio(observation, keys, ratios), lender, found)
    return with_slots_of(product, solved, lacking)


def _with_lidar_ratios(product: xr.Dataset, ratios: xr.Dataset) -> xr.Dataset:
    """A slot that had no lidar ratio says why."""
    status, reason = product.variables["status"], ratios.variables["status"]
    explained = (status == Status.NO_LIDAR_RATIO) & (reason != Status.GOOD)
    return product.assign(ratios.data_vars).assign(status=reason.where(explained, status))


def _fall_back(
    observation: Observation, keys: KlettKeys, product: xr.Dataset, ratios: xr.Dataset | None
) -> tuple[xr.Dataset, Booleans]:
    """Solve the slots without a reference window from the lidar constant. Also gives the profiles that were used."""
    status, cloudy = product["status"].values, with_low_cloud(observation)
    product["retrieval"] = ("time", np.where(status == Status.GOOD, Retrieval.FACTOR, Retrieval.NONE).astype(np.int8))
    borrowed = (product["quality_flag"].values & Quality.BORROWED_REFERENCE != 0).any(-1)
    lacking = (np.isin(status, UNCALIBRATED) | borrowed) & (observation.slots.total(cloudy) > 0)
    if ratios is not None:
        lacking &= ratios["lidar_ratio_source"].values != LidarRatioSource.NONE
    if not lacking.any():
        return product, observation.clear
    ratio, tolerance = assumed_lidar_ratio(observation, keys, ratios)
    shared = keys.model_dump(include={*ColumnKeys.model_fields, *ForwardKeys.model_fields})
    forward = LayeredKeys(
        method="layered", elastic=keys.elastic, retrieval="constant", window_m=keys.window_m or 0, **shared
    )
    solved = retrieve_layered(observation, forward, cloudy, (), (ratio, xr.DataArray(tolerance / ratio)))
    solved = flag_outside(solved, "quality_flag", keys.min_height_m, keys.max_height_m)
    # A borrowed window is less certain than a constant, so it serves only where there is none.
    lacking &= ~borrowed | (solved["status"].values == Status.GOOD)
    used = np.where(lacking[observation.slots.of_profile], cloudy, observation.clear)
    return with_slots_of(product, solved, lacking), used


def _check_sources(settings: Settings, name: str, keys: KlettKeys) -> None:
    for source in keys.lidar_ratio_from:
        place = f'station.toml: products.{name}.lidar_ratio_from names "{source}"'
        if source == PHOTOMETER and not settings.photometer.files:
            raise StationError(f'{place}, but there is none. Add files = ["photometer/*"] under [photometer].')
        if source != PHOTOMETER and not isinstance(settings.products.get(source), RamanKeys):
            raise StationError(f'{place}, which measures no lidar ratio. Name a product with method = "raman".')
