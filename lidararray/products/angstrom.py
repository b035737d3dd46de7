"""A product of Ångström exponents."""

from functools import partial

import numpy as np
import xarray as xr

from .. import retrieve
from ..errors import StationError
from ..quality.rule import judged, of_both
from ..station.products.angstrom import AngstromKeys
from ..station.settings import Settings
from ..variables.flags import Status
from .keys import Key
from .observation import Observation
from .step import Step, Steps

VERSION = 2


def angstrom(observation: Observation, keys: AngstromKeys) -> xr.Dataset:
    first, second = observation.group(keys.first), observation.group(keys.second)
    product, joined = retrieve.angstrom(first, second), observation.as_averaged(first)
    # Profiles that were averaged over different slots are not of the same air.
    leaders = np.stack([joined.slots.of_profile, observation.as_averaged(second).slots.of_profile])
    unlike = np.isin(leaders[0], leaders[:, leaders[0] != leaders[1]])
    product["status"].values[observation.slots.of_profile[unlike]] = Status.NO_INPUT_PRODUCT
    product = joined.with_metadata(product, observation.settings.product_signals(keys.first)[0])
    inputs = {f"{name}_angstrom": of_both(first, second, name) for name in ("backscatter", "extinction")}
    return judged(product, inputs=inputs)


def steps(settings: Settings, name: str, keys: AngstromKeys) -> Steps:
    for key, product in keys.named_products().items():
        require_backscatter(settings, f"products.{name}.{key}", product)
    signals, pair = settings.product_signals(name), (keys.first, keys.second)
    return {name: Step(partial(angstrom, keys=keys), VERSION, keys=Key("products", name), signals=signals, groups=pair)}


def require_backscatter(settings: Settings, key: str, product: str) -> None:
    if not settings.products[product].has_backscatter:
        raise StationError(
            f'station.toml: {key} is "{product}", which has no particle backscatter. '
            "Name a klett, iterative, raman, layered or merged product."
        )
