"""Which of several products at one wavelength shows the aerosol layers best, in each slot."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from ..adapter.profiles import CELLS, PROFILE, Fields
from ..kernels.compiled import Floats, Integers
from ..variables.flags import Status
from ..variables.verdicts import EVIDENCE
from .layer_means import ProductArrays, ProductRole, add_product, product_inputs

# Raman backscatter assumes no lidar ratio and reaches into the incomplete overlap, which is worth this many times the
# noise. Tuned: by judgement.
RAMAN_ALLOWANCE = 5.0
# The noise is compared over this depth (m) above the lidar. Tuned: by judgement.
TROPOSPHERE_M = 6000.0
# A product that is refused over this much (m) more than another gives way to it. Tuned: by judgement.
REFUSED_M = 500.0
BESIDE_BACKSCATTER = (
    "backscatter_uncertainty",
    "backscatter_systematic_uncertainty",
    "backscatter_resolution",
    "lidar_constant",
    "lidar_constant_uncertainty",
)


def best_product(products: Sequence[xr.Dataset], stand_ins: Sequence[bool]) -> Integers:
    """For each slot, the index of the product with the least noise. A stand-in serves only if no other has a result."""
    if len(products) == 1:
        return np.zeros(products[0].sizes["time"], int)
    return _best(products, [_usable_backscatter(product) for product in products], stand_ins)


def best_backscatter(products: Sequence[xr.Dataset], stand_ins: Sequence[bool]) -> xr.Dataset:
    """Each slot's best backscatter as one product, for the Ångström exponent."""
    if len(products) == 1:
        return products[0]
    usable = [_usable_backscatter(product) for product in products]
    best, like = _best(products, usable, stand_ins)[:, None], usable[0].variables["backscatter"]
    missing = xr.Variable((), np.nan)
    values = {"backscatter": np.choose(best, [one["backscatter"].values for one in usable])}
    for name in BESIDE_BACKSCATTER:
        values[name] = np.choose(
            best, [one.variables.get(name, missing).set_dims(like.sizes).values for one in products]
        )
    cells = {name: (like.dims, array) for name, array in values.items()}
    return xr.Dataset(cells, usable[0].coords, {"wavelength": products[0].attrs["wavelength"]})


def _best(products: Sequence[xr.Dataset], usable: Sequence[xr.Dataset], stand_ins: Sequence[bool]) -> Integers:
    ranks, noises = [], []
    refused = np.array([_refused_depth(product) for product in products])
    for product, own, stand_in in zip(products, usable, stand_ins, strict=True):
        status = product["status"].values
        # A mean over several slots serves only if there is nothing else, since layers move.
        single = (status == Status.GOOD) & ~np.append(status[1:] == Status.MERGED, False)
        averaged = np.isin(status, (Status.GOOD, Status.MERGED))
        ranks.append(np.select([single & (not stand_in), single, averaged], [0, 1, 2], 3))
        allowance = RAMAN_ALLOWANCE if "raman_wavelength" in product.attrs else 1.0
        noises.append(np.where(ranks[-1] == 0, own["backscatter_uncertainty"].values / allowance, 0.0))
    # However little its noise, a product cannot show the layers where it is refused.
    blind = refused > np.where(np.array(ranks) < 3, refused, np.inf).min(0) + REFUSED_M
    return np.lexsort((noises, np.where(blind, np.maximum(ranks, 2.5), ranks)), axis=0)[0]


def _refused_depth(product: xr.Dataset) -> Floats:
    """In each slot, the metres of the troposphere in which evidence speaks against the backscatter."""
    if "backscatter_verdict" not in product:
        return np.zeros(product.sizes["time"])
    altitude = product["altitude"].values
    refused = np.isin(product["backscatter_verdict"].transpose("time", "altitude").values, EVIDENCE)
    return np.asarray(refused[:, altitude < altitude[0] + TROPOSPHERE_M].sum(axis=1) * (altitude[1] - altitude[0]))


def _usable_backscatter(product: xr.Dataset) -> xr.Dataset:
    """The backscatter that the detector reads, and its mean noise in the troposphere."""
    inputs = product_inputs(product)
    function = partial(_usable, add_product(inputs, product, "", None))
    return inputs.apply(function, {"backscatter": CELLS, "backscatter_uncertainty": PROFILE})


def _usable(role: ProductRole, fields: Fields) -> Fields:
    values, noise = ProductArrays(role, fields).profiles("backscatter")
    low = role.altitude < role.altitude[0] + TROPOSPHERE_M
    return {"backscatter": values, "backscatter_uncertainty": noise[:, low].mean(axis=1)}
