"""A layered product."""

from functools import partial
from typing import Any

import xarray as xr

from .. import retrieve
from ..errors import StationError
from ..kernels.compiled import Booleans
from ..retrieve.column_profiles import CONSTANT
from ..retrieve.layered import DETECTOR_KEYS, PRODUCT_KEYS, TRANSMITTANCE_KEYS
from ..station.products.layered import LayeredKeys, LayerKeys
from ..station.settings import Settings
from ..variables.calibrated import Retrieval
from ..variables.flags import Status
from .arguments import altitudes
from .column import with_column
from .depolarization import with_depolarization
from .keys import Key
from .lidar_constant import constant_keys, plain_group, slot_constant
from .lookups import constant_lookups, gain_lookups
from .observation import Observation
from .photometer import photometer_day_key, with_photometer, with_photometer_keys
from .screening import fault_groups, for_estimates, with_verdicts
from .step import Step, Steps

VERSION = 2
Layers = tuple[LayerKeys, ...]


def layered(observation: Observation, keys: LayeredKeys, source: str | None, *, plain: bool = False) -> xr.Dataset:
    """`source` is the group whose layers serve. A `plain` product stops at the column, for the lidar constant."""
    stated = analysts_layers(observation.settings, keys)
    # An analyst who sets clouds has looked at the whole slot.
    used = with_low_cloud(observation, everywhere=any(layer.kind != "aerosol" for layer in stated or ()))
    layers: Layers | xr.Dataset | None = stated
    if source is not None:
        other = observation.group(source)
        layers = other if "backscatter" in other else ()
    product = retrieve_layered(observation, keys, used, layers, (keys.lidar_ratio_sr, keys.lidar_ratio_tolerance))
    if plain:
        return for_estimates(observation, product, keys.elastic)
    product = with_photometer(observation, product, keys.elastic)
    product = with_depolarization(observation, product, keys.elastic)
    return with_verdicts(observation, observation.with_metadata(product, keys.elastic, used), keys.elastic)


def steps(settings: Settings, name: str, keys: LayeredKeys) -> Steps:
    source = keys.layers_from
    if source and not settings.products[source].estimates_constant:
        raise StationError(
            f'station.toml: products.{name}.layers_from names "{source}", which has no layers. '
            "Name a layered, Klett, iterative or Raman product."
        )
    if analysts_layers(settings, keys) is not None:
        source = None
    lookups = constant_lookups(settings, keys.elastic) if keys.needs_lidar_constant else ()
    whole = Step(
        partial(layered, keys=keys, source=source),
        VERSION,
        keys=with_photometer_keys(settings, _read(settings, Key("products", name), keys)),
        signals=(keys.elastic,),
        groups=(*filter(None, [source]), *fault_groups(settings, keys.elastic)),
        lookups=(*lookups, *gain_lookups(settings, keys.elastic)),
        day_key=photometer_day_key(settings),
    )
    plain = plain_step(settings, Key("products", name), keys, source and plain_group(settings, source))
    return {name: whole, f"{name}:plain": plain}


def plain_step(settings: Settings, table: Key | LayeredKeys, keys: LayeredKeys, source: str | None) -> Step:
    """The factor retrieval alone. `table` is where the keys stand, or the keys themselves if no product has them."""
    return Step(
        partial(layered, keys=keys.model_copy(update={"retrieval": "factor"}), source=source, plain=True),
        VERSION,
        keys=_read(settings, table, keys),
        signals=(keys.elastic,),
        groups=(*filter(None, [source]), *fault_groups(settings, keys.elastic)),
        stored=False,
    )


def _read(settings: Settings, table: Key | LayeredKeys, keys: LayeredKeys) -> Any:
    return table, analysts_layers(settings, keys), Key("layers"), Key("transmittance"), constant_keys(keys.elastic)


def analysts_layers(settings: Settings, keys: LayeredKeys) -> Layers | None:
    """Those of the product, or of the one that it follows, whose lidar ratios belong to another wavelength."""
    other = settings.products.get(keys.layers_from or "")
    if isinstance(other, LayeredKeys) and (layers := analysts_layers(settings, other)) is not None:
        return tuple(layer.model_copy(update={"lidar_ratio_sr": None}) for layer in layers)
    return None if keys.layers is None else tuple(sorted(keys.layers, key=lambda layer: layer.bottom_m))


def with_low_cloud(observation: Observation, *, everywhere: bool = False) -> Booleans:
    """The clear profiles, and those under low cloud in a slot that has no clear one, or `everywhere`; never fog."""
    overcast = observation.slots.total(observation.clear) == 0
    low_cloud = observation.profiles.status == Status.LOW_CLOUD
    return observation.clear | (low_cloud & (everywhere | overcast[observation.slots.of_profile]))


def retrieve_layered(
    observation: Observation,
    keys: LayeredKeys,
    used: Booleans,
    layers: Layers | xr.Dataset | None,
    lidar_ratio: tuple[Any, Any],
) -> xr.Dataset:
    """The retrieval of the `used` profiles, with its column. `lidar_ratio` comes with its relative tolerance."""
    settings, signal, air = observation.settings, observation.signal(keys.elastic, used), observation.air(keys.elastic)
    constant = slot_constant(observation, keys.elastic, signal) if keys.needs_lidar_constant else None
    product = retrieve.layered(
        signal,
        air,
        lidar_ratio[0],
        altitudes(observation, keys.reference_m),
        lidar_constant=constant,
        clouds=observation.clouds(used),
        layers=layers,
        lidar_ratio_tolerance=lidar_ratio[1],
        **keys.model_dump(include=PRODUCT_KEYS),
        **settings.transmittance.model_dump(include=TRANSMITTANCE_KEYS),
        **settings.layers.model_dump(include=DETECTOR_KEYS),
    )
    product = with_column(product, keys, signal, air)
    if constant is None:
        return product
    # A slot that was solved from the constant says which it used, and gives no estimate of its own.
    forward = product.variables["retrieval"] == Retrieval.LIDAR_CONSTANT
    return product.assign({name: constant.variables[name].where(forward, product.variables[name]) for name in CONSTANT})
