"""Total signals from two polarisations, and depolarisation for the products that are made from them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...preprocess import polarization
from ...station.settings import Settings
from ..recipe import Recipes
from .gain_ratio import classify, gain_lookups, gain_recipes, other_signal, relative_error, signal_lookups, slot_gain

if TYPE_CHECKING:
    from ..scene import Scene

__all__ = ["classify", "gain_recipes", "recipes", "signal_lookups", "total_signal"]

# Parallel light alone misses δ/(1 + δ) of the particles' backscatter: nothing for droplets, 23 % for dust.
UNSEEN_CROSS_SHARE = 0.15


def total_signal(scene: "Scene", name: str, parts: dict[str, xr.Dataset]) -> xr.Dataset:
    """`parts` holds the two signals by name, on the slots or on any other times of the scene."""
    keys = scene.settings.signals[name]
    other = parts[other_signal(keys)]
    if not keys.cross or not keys.other_gh[1]:
        return other
    gain = slot_gain(scene, name)
    nearest = np.abs(other["time"].values[:, None] - scene.time).argmin(axis=1)
    return polarization.total_signal(
        parts[keys.cross], other, keys, gain["gain_ratio"].variable[nearest], relative_error(gain).variable[nearest]
    )


def _with_depolarization(scene: "Scene", make: Callable[["Scene"], xr.Dataset], name: str) -> xr.Dataset:
    return make(scene)


def recipes(settings: Settings, earlier: Recipes) -> Recipes:
    wrapped: Recipes = {}
    for group, product in settings.products.items():
        name = getattr(product, "elastic", None)
        if name is None or group not in earlier or not other_signal(settings.signals[name]):
            continue
        recipe = earlier[group]
        needed = {lookup.series: lookup for lookup in (*recipe.lookups, *gain_lookups(settings, name))}
        wrapped[group] = replace(
            recipe, make=partial(_with_depolarization, make=recipe.make, name=name), lookups=tuple(needed.values())
        )
    return wrapped
