"""How often there are clouds and aerosol layers, as quantities that a climatology can average."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..detect.aerosol_layers import BLIND_ZONE_M
from ..detect.best_product import REFUSED_M, TROPOSPHERE_M
from ..kernels.compiled import Booleans
from ..quality.rule import usable
from ..variables.flags import Cloud, Status
from ..variables.verdicts import EVIDENCE
from . import regrid
from .quantities import Values

IN_CLOUD = Cloud.CLOUD | Cloud.CIRRUS | Cloud.FOG_OR_RAIN
# For the groups `clouds` and `layers`: the quantities that they give, and the variables that are read for those.
CLOUD_NAMES, CLOUD_INPUTS = ["cloud_occurrence", "cloud_fraction"], ["cloud_flag", "cloud_fraction"]
LAYER_NAMES = ["layer_occurrence", "layer_count", "boundary_layer_top"]
LAYER_INPUTS = ["layer_base", "layer_top", "boundary_layer_top"]
# What else is read of `layers`, if it is there.
LAYER_EVIDENCE = ["product_index", "backscatter"]
# The share of a cell that must have been searched for layers. Tuned: by judgement, as for a profile's mean.
SEARCHED_SHARE = 0.5


def cloud_occurrence(clouds: xr.Dataset, products: Mapping[str, xr.Dataset], edges: Values) -> xr.Dataset:
    """1 in a cell that held cloud during the slot, 0 in a clear cell, and NaN where the beam was extinguished."""
    flag = clouds.cloud_flag.fillna(0).astype(np.int64)
    inside, unseen = flag & int(IN_CLOUD) > 0, flag & int(Cloud.BEAM_EXTINGUISHED) > 0
    return clouds.drop_vars("cloud_flag").assign(cloud_occurrence=inside.where(inside | ~unseen).drop_attrs())


def layer_occurrence(layers: xr.Dataset, products: Mapping[str, xr.Dataset], edges: Values) -> xr.Dataset:
    """The share of each cell's air that lies in an aerosol layer, and the number of layers.

    `products` are those in which the layers may have been sought. Where the backscatter is not usable, no layer can be
    found, which does not mean that there is none: such cells and slots are NaN.
    """
    base, top = (layers[name].transpose("time", "layer").values[..., None] for name in ("layer_base", "layer_top"))
    ground = layers.attrs.get("station_altitude", -np.inf)
    depth = np.diff(np.maximum(edges, ground))
    inside = np.maximum(np.minimum(top, edges[1:]) - np.maximum(base, edges[:-1]), 0)
    share = np.minimum(np.nansum(inside, axis=1) / np.where(depth > 0, depth, np.nan), 1)
    count = np.isfinite(base).sum(axis=(1, 2)).astype(np.float64)
    boundary = layers["boundary_layer_top"].variable.where(usable(layers, "boundary_layer_top")).values

    if "backscatter_verdict" in layers:
        refused = np.isin(layers["backscatter_verdict"].transpose("time", "layer").values, EVIDENCE)
        share[(refused[..., None] & (inside > 0)).any(axis=1)] = count[refused.any(axis=1)] = np.nan
    for name, product in products.items():
        if "backscatter_verdict" not in product:
            continue
        served, altitude = _served(layers, name, product), product["altitude"].values
        refused = np.isin(product["backscatter_verdict"].transpose("time", "altitude").values, EVIDENCE) & served
        unseen = served & ~_searched(product, refused, ground)
        missed = regrid.cell_means(regrid.edges(altitude), edges, 1e-3)(unseen.astype(np.float64))
        share[served & ~(missed <= 1 - SEARCHED_SHARE)] = np.nan
        # An earlier release found layers in cells that are refused now.
        step = regrid.spacing(altitude)
        in_layer = ((altitude > base) & (altitude < top)).any(axis=1)
        blind = refused[:, altitude < altitude[0] + TROPOSPHERE_M].sum(axis=1) * step > REFUSED_M
        count[blind | (refused & in_layer).any(axis=1)] = np.nan
        boundary[(refused & (np.abs(altitude - boundary[:, None]) < step)).any(axis=1)] = np.nan
    variables = {
        "layer_occurrence": (("time", "altitude"), share),
        "layer_count": ("time", count),
        "boundary_layer_top": ("time", boundary),
    }
    return xr.Dataset(variables, {"altitude": (edges[1:] + edges[:-1]) / 2})


def _served(layers: xr.Dataset, name: str, product: xr.Dataset) -> Booleans:
    """On (time, 1): whether the layers were sought in this product. If that is not stored, any with a result counts."""
    names, index = layers.attrs.get("products", "").split(), layers.get("product_index", xr.DataArray(-1)).values
    possible = (index < 0) & (product.attrs.get("wavelength") == layers.attrs.get("wavelength"))
    if name in names:
        possible = possible | (index == names.index(name))
    return np.asarray(possible & (product["status"].values == Status.GOOD))[:, None]


def _searched(product: xr.Dataset, refused: Booleans, ground: float) -> Booleans:
    """The usable cells, and the blind zone under them, through which a layer is continued to the ground."""
    fit, altitude = usable(product, "backscatter").transpose("time", "altitude").values, product["altitude"].values
    under = ~np.logical_or.accumulate(fit, axis=1)
    continued = fit.any(axis=1) & (altitude[fit.argmax(axis=1)] - ground <= BLIND_ZONE_M)
    return np.asarray(fit | (under & (continued & ~(under & refused).any(axis=1))[:, None]))
