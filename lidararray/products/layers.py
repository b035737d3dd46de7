"""The group `layers`."""

from functools import partial

import numpy as np
import xarray as xr

from .. import detect
from ..detect.best_product import best_backscatter, best_product
from ..quality.layers import cut_off, with_unsearched_ground, without_layers_of_air
from ..quality.rule import judged
from ..station.products.merge import MergeKeys
from ..station.settings import Settings
from ..variables.flags import Status
from .angstrom import require_backscatter
from .cloud_signals import laser_rank
from .keys import Key
from .observation import Observation
from .step import Step, Steps
from .time_averaging import with_slots_of

VERSION = 3
# In the order in which they are chosen. A layered product serves only at a wavelength that has no other.
METHODS = ("raman", "klett", "iterative", "layered")


def layers(observation: Observation, candidates: list[list[str]]) -> xr.Dataset:
    """`candidates` has the products of each wavelength. The first shows the layers; the others help to split them."""
    named, stand_ins = _with_results(observation, candidates[0])
    names, products = list(named), list(named.values())
    if not products:
        status = observation.group(candidates[0][-1]).variables["status"]
        return xr.Dataset({"status": status}, {"time": observation.time})
    at_other_wavelengths = (_with_results(observation, names) for names in candidates[1:])
    others = [best_backscatter(list(found.values()), parts) for found, parts in at_other_wavelengths if found]
    best, result, settings = best_product(products, stand_ins), xr.Dataset(), observation.settings
    for index in np.unique(best):
        product = products[index]
        found = detect.aerosol_layers(
            without_layers_of_air(product),
            others=[other for other in others if other.attrs["wavelength"] != product.attrs["wavelength"]],
            station_altitude=settings.station.altitude_m,
            **settings.layers.model_dump(exclude={"product"}),
        )
        found = judged(found, inputs={"optical_depth": cut_off(found, product)})
        found = with_unsearched_ground(
            found, product, settings.station.altitude_m + settings.layers.boundary_layer_max_m
        )
        result = with_slots_of(result, found, best == index) if result else found
    numbers = np.array([list(observation.settings.products).index(name) for name in names])
    return result.assign(product_index=("time", np.where(result["status"].values == Status.GOOD, numbers[best], -1)))


def steps(settings: Settings) -> Steps:
    by_laser = _candidates(settings)
    candidates = list(by_laser.values())
    if stated := settings.layers.product:
        require_backscatter(settings, "layers.product", stated)
        candidates = [[stated], *(names for rank, names in by_laser.items() if rank != _rank(settings, stated))]
    if not candidates:
        return {}
    groups = tuple(name for names in candidates for name in names)
    read = Key("layers"), {name: list(settings.products).index(name) for name in candidates[0]}
    return {"layers": Step(partial(layers, candidates=candidates), VERSION, keys=read, groups=groups)}


def _with_results(observation: Observation, names: list[str]) -> tuple[dict[str, xr.Dataset], list[bool]]:
    """The products that have a result, and whether each only stands in for the merged product that it is part of."""
    parts = {far for name in names if (far := _far_range(observation.settings, name)) != name}
    products = {name: observation.group(name) for name in names}
    good = {
        name: one for name, one in products.items() if "backscatter" in one and (one["status"] == Status.GOOD).any()
    }
    return good, [name in parts for name in good]


def _far_range(settings: Settings, name: str) -> str:
    """The product that gives a merged one its method and its wavelength; any other stands for itself."""
    keys = settings.products[name]
    return keys.far if isinstance(keys, MergeKeys) else name


def _rank(settings: Settings, name: str) -> int:
    return laser_rank(settings, settings.products[_far_range(settings, name)].elastic_signal or "")


def _candidates(settings: Settings) -> dict[int, list[str]]:
    """For each wavelength, best first, a Raman and an elastic product, as far as there are any.

    A merged product goes before its parts, and brings its far range for the slots in which the two did not match.
    """
    methods = {name: settings.products[_far_range(settings, name)].method for name in settings.products}
    fit = [name for name, method in methods.items() if method in METHODS]
    fit.sort(key=lambda name: (_far_range(settings, name) == name, METHODS.index(methods[name])))
    by_laser: dict[int, dict[str, str]] = {}
    for name in fit:
        found = by_laser.setdefault(_rank(settings, name), {})
        if methods[name] != "layered" or not found:
            found.setdefault("raman" if methods[name] == "raman" else "elastic", name)
    candidates = {}
    for rank, found in sorted(by_laser.items()):
        names = [found[kind] for kind in ("raman", "elastic") if kind in found]
        candidates[rank] = list(dict.fromkeys((*names, *(_far_range(settings, name) for name in names))))
    return candidates
