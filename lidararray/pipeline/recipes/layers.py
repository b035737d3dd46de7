"""The group `layers`."""

from functools import partial
from typing import TYPE_CHECKING

import xarray as xr

from ...detect.layers import aerosol_layers
from ...station.settings import Settings
from ...variables.flags import Status
from ..recipe import Recipe, Recipes
from .clouds import laser_rank

if TYPE_CHECKING:
    from ..scene import Scene

# Best first. Raman backscatter assumes no lidar ratio, and reaches into the incomplete overlap.
METHODS = ("raman", "klett", "iterative", "layered")


def _chosen(settings: Settings, earlier: Recipes) -> list[list[str]]:
    """For each wavelength, best first, the products to try in turn."""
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
    status = scene.group(chosen[0][-1]).variables["status"]
    result = xr.Dataset({"status": status}, {"time": scene.time})
    # The product with most results stands for each other wavelength.
    others = [
        max(found, key=lambda product: (product["status"].values == Status.GOOD).sum())
        for names in chosen[1:]
        if (found := _results(scene, names))
    ]
    for product in reversed(_results(scene, chosen[0])):
        layers = aerosol_layers(
            product,
            others=[other for other in others if other.attrs["wavelength"] != product.attrs["wavelength"]],
            settings=scene.settings.layers,
            station_altitude=scene.settings.station.altitude_m,
        )
        layers["status"] = product.variables["status"]
        # A mean over several slots serves only if there is nothing else: layers move.
        own = product["status"].values == Status.GOOD
        if "layer_base" in result:
            if (product["status"].values == Status.MERGED).any():
                own &= result["status"].values != Status.GOOD
            better = xr.Variable("time", own)
            layers = layers.assign({key: layers.variables[key].where(better, result.variables[key]) for key in layers})
        result = layers
    return result


def recipes(settings: Settings, earlier: Recipes) -> Recipes:
    chosen = _chosen(settings, earlier)
    if not chosen:
        return {}
    groups = tuple(name for names in chosen for name in names)
    return {"layers": Recipe(partial(_layers, chosen=chosen), settings.layers, groups=groups)}
