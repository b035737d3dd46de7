"""The group `layers`."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...detect.layer_means import Product
from ...detect.layers import aerosol_layers
from ...kernels.compiled import Floats
from ...station.settings import Settings
from ...variables.flags import Status
from ..recipe import Recipe, Recipes
from .clouds import laser_rank

if TYPE_CHECKING:
    from ..scene import Scene

METHODS = ("raman", "klett", "iterative", "layered")
# Raman backscatter assumes no lidar ratio and reaches into the incomplete overlap, which is worth this much more noise.
RAMAN_ALLOWANCE = 5.0
TROPOSPHERE_M = 6000.0
BESIDE_BACKSCATTER = (
    "backscatter_uncertainty",
    "backscatter_systematic_uncertainty",
    "backscatter_resolution",
    "lidar_constant",
    "lidar_constant_uncertainty",
)


def _chosen(settings: Settings, earlier: Recipes) -> list[list[str]]:
    """For each wavelength, best first, a Raman and an elastic product, as far as there are any."""
    by_laser: dict[int, dict[str, str]] = {}
    for method in METHODS:
        for name, product in settings.products.items():
            if product.method == method and name in earlier:
                found = by_laser.setdefault(laser_rank(settings, getattr(product, "elastic", "")), {})
                if method != "layered" or not found:
                    found.setdefault("raman" if method == "raman" else "elastic", name)
    ranked = {rank: list(found.values()) for rank, found in sorted(by_laser.items())}
    if (stated := settings.layers.product) is None:
        return list(ranked.values())
    elastic = getattr(settings.products[stated], "elastic", None)
    return [[stated], *(names for rank, names in ranked.items() if elastic and rank != laser_rank(settings, elastic))]


def _results(scene: "Scene", names: list[str]) -> list[xr.Dataset]:
    """The products that have a result today, without numbers elsewhere."""
    results = []
    for product in map(scene.group, names):
        good = product.variables["status"] == Status.GOOD
        if "backscatter" in product and good.any():
            results.append(product.assign(backscatter=product.variables["backscatter"].where(good)))
    return results


def _layers(scene: "Scene", chosen: list[list[str]]) -> xr.Dataset:
    others = [_best_backscatter(scene, found) for names in chosen[1:] if (found := _results(scene, names))]
    found = _results(scene, chosen[0])
    if not found:
        return xr.Dataset({"status": scene.group(chosen[0][-1]).variables["status"]}, {"time": scene.time})
    best = np.argmin([_cost(scene, product) for product in found], axis=0)
    parts = []
    for index in np.unique(best):
        product = found[index]
        layers = aerosol_layers(
            product,
            others=[other for other in others if other.attrs["wavelength"] != product.attrs["wavelength"]],
            settings=scene.settings.layers,
            station_altitude=scene.settings.station.altitude_m,
        )
        parts.append((xr.Variable("time", best == index), layers.assign(status=product.variables["status"])))
    result = parts[0][1]
    for own, layers in parts[1:]:
        result = result.assign({key: layers.variables[key].where(own, result.variables[key]) for key in layers})
    return result


def _best_backscatter(scene: "Scene", products: list[xr.Dataset]) -> xr.Dataset:
    """Each slot's best, for the Ångström exponent."""
    if len(products) == 1:
        return products[0]
    first, second = (Product(product) for product in products)
    better = (_cost(scene, products[0]) <= _cost(scene, products[1]))[:, None]
    values = {"backscatter": np.where(better, *(one.profiles("backscatter").values for one in (first, second)))}
    values |= {name: np.where(better, first.values(name), second.values(name)) for name in BESIDE_BACKSCATTER}
    cells = {name: (("time", "altitude"), array) for name, array in values.items()}
    return xr.Dataset(cells, {"altitude": scene.altitude}, {"wavelength": first.wavelength})


def _cost(scene: "Scene", product: xr.Dataset) -> Floats:
    """For each slot, lower for the product that shows layers better."""
    status = product["status"].values
    low = scene.altitude < scene.altitude[0] + TROPOSPHERE_M
    noise = Product(product).profiles("backscatter").noise[:, low].mean(axis=1) / RAMAN_ALLOWANCE ** (
        "raman_wavelength" in product.attrs
    )
    # A mean over several slots serves only if there is nothing else, since layers move.
    joined = np.append(status[1:] == Status.MERGED, False)
    return np.select(
        [(status == Status.GOOD) & ~joined, np.isin(status, (Status.GOOD, Status.MERGED))], [noise, 1.0], 2.0
    )


def recipes(settings: Settings, earlier: Recipes) -> Recipes:
    chosen = _chosen(settings, earlier)
    if not chosen:
        return {}
    groups = tuple(name for names in chosen for name in names)
    return {"layers": Recipe(partial(_layers, chosen=chosen), settings.layers, groups=groups)}
