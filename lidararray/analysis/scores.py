"""Scores of the deviation of one profile from another."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from ..errors import InputError
from ..kernels.compiled import Booleans
from ..quality.rule import usable
from ..variables import describe
from . import regrid
from .quantities import Values, as_profiles
from .regrid import cell_means, edges, spacing
from .verdicts import judged_once

Layers = Mapping[str, tuple[float, float]]
# The fraction of a coarse cell that the finer profile must fill. Tuned: by judgement.
WHOLE = 0.99
# Altitudes that differ by no more than this (m) are the same. Tuned: by judgement.
SAME_ALTITUDE_M = 0.01


def score(retrieved: xr.DataArray | xr.Dataset, truth: xr.DataArray, layers: Layers | None = None) -> xr.Dataset:
    """Score each retrieved profile x against the true profile s (Mattis et al. 2016, Eqs. 8–10).

        mean_deviation = ⟨x − s⟩,  relative_deviation = ⟨(x − s)/s⟩,  nrmsd = √⟨(x − s)²⟩ / ⟨s⟩

    The means are over the cells of a layer. Eq. 9 leaves out the cells where the truth is zero.

    Parameters
    ----------
    retrieved, truth
        In the same unit, on `altitude` (m above sea level) and any other dimensions. If their altitudes differ, the
        finer profile is averaged onto the cells of the coarser. Dask arrays stay lazy. `retrieved` may be a whole
        product: its variable with the name of `truth` is then scored where it is usable. A DataArray carries no
        verdicts and is taken as it is, so take it from a screened product.
    layers
        The (bottom, top) of each layer by its name, in m above sea level. A layer holds the cells whose centres lie
        from its bottom to below its top. By default, the whole profile is one layer.

    Returns
    -------
    On `layer` and the other dimensions: `mean_deviation` in the unit of the profiles, `relative_deviation` and `nrmsd`
    as fractions, and `count`, the number of cells where both profiles have a value.

    Examples
    --------
    Deviations of 1/2 and 1/4 have the mean 0.375:

    >>> import xarray as xr
    >>> import lidararray
    >>> truth = xr.DataArray([2.0, 4.0], {"altitude": [600.0, 700.0]})
    >>> lidararray.score(truth + 1, truth, {"PBL": (500, 1500)}).relative_deviation.item()
    0.375
    """
    if isinstance(retrieved, xr.Dataset):
        retrieved = _usable_values(retrieved, getattr(truth, "name", None))
    units = getattr(retrieved, "attrs", {}).get("units")
    retrieved, truth = _on_one_grid(_profile(retrieved, "retrieved profile"), _profile(truth, "truth"))
    bounds = checked_layers({"all": (-np.inf, np.inf)} if layers is None else layers)
    inside = membership(retrieved.altitude.values, bounds)
    names = ("mean_deviation", "relative_deviation", "nrmsd", "count")
    results = xr.apply_ufunc(
        _scores,
        *(array.chunk(altitude=-1) if array.chunks else array for array in (retrieved, truth)),
        kwargs={"inside": inside},
        input_core_dims=[["altitude"]] * 2,
        output_core_dims=[["layer"]] * 4,
        dask="parallelized",
        output_dtypes=[np.float64] * 3 + [np.int64],
        dask_gufunc_kwargs={"output_sizes": {"layer": len(bounds)}},
    )
    scores = describe(xr.Dataset(dict(zip(names, results, strict=True)))).assign_coords(layer_coordinates(bounds))
    scores.mean_deviation.attrs |= {"units": units} if units else {}
    return scores


def checked_layers(layers: Layers) -> dict[str, tuple[float, float]]:
    try:
        bounds = {str(name): (float(bottom), float(top)) for name, (bottom, top) in layers.items()}
    except (AttributeError, TypeError, ValueError):
        bounds = {}
    if not bounds or not all(bottom < top for bottom, top in bounds.values()):
        raise InputError(f'layers is {layers}. Give each a bottom below its top, as in {{"PBL": (500, 1500)}}.')
    return bounds


def membership(altitudes: Values, layers: Layers) -> Values:
    """On (cell, layer): 1 where the cell's centre lies in the layer."""
    bottom, top = np.array(list(layers.values())).T
    return ((altitudes[:, None] >= bottom) & (altitudes[:, None] < top)).astype(np.float64)


def layer_coordinates(layers: Layers) -> dict[str, tuple[str, object, dict[str, str]]]:
    bottom, top = np.array(list(layers.values())).T
    return {
        "layer": ("layer", np.array(list(layers), object), {"long_name": "layer"}),
        "bottom": ("layer", bottom, {"long_name": "bottom of the layer above sea level", "units": "m"}),
        "top": ("layer", top, {"long_name": "top of the layer above sea level", "units": "m"}),
    }


def same_cells(first: Values, second: Values) -> bool:
    return first.size == second.size and np.allclose(first, second, rtol=0, atol=SAME_ALTITUDE_M)


def _usable_values(product: xr.Dataset, name: Hashable) -> xr.DataArray:
    if name not in product.data_vars:
        raise InputError(
            f'The retrieved profile must be a DataArray, or a product with a variable of the truth\'s name, "{name}". '
            'Name the truth after the variable to score, as in truth.rename("backscatter").'
        )
    return product[name].where(xr.DataArray(usable(judged_once(product), str(name))))


def _profile(array: xr.DataArray, role: str) -> xr.DataArray:
    if not isinstance(array, xr.DataArray) or "altitude" not in array.dims:
        raise InputError(f"The {role} must be a DataArray with an altitude dimension, such as product.backscatter.")
    # Only the altitude is checked: any other dimension is the caller's own.
    order = xr.Dataset({"position": ("altitude", np.arange(array.sizes["altitude"]))})
    order = as_profiles(
        order.assign_coords({"altitude": array.altitude.variable} if "altitude" in array.coords else {}), role
    )
    ascending = array if (np.diff(order.position) > 0).all() else array.isel(altitude=order.position.values)
    return ascending.assign_coords(altitude=order.altitude.values)


def _on_one_grid(retrieved: xr.DataArray, truth: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    ours, theirs = retrieved.altitude.values, truth.altitude.values
    if same_cells(ours, theirs):
        truth = truth.assign_coords(altitude=ours)
    elif ours[0] > edges(theirs)[-1] or theirs[0] > edges(ours)[-1]:
        raise InputError(
            f"The profile reaches from {ours[0]:g} to {ours[-1]:g} m, but the truth from {theirs[0]:g} to "
            f"{theirs[-1]:g} m. Give both in metres above sea level."
        )
    elif spacing(theirs) <= spacing(ours) * regrid.SAME_SPACING:
        truth = _coarsened(truth, ours)
    else:
        retrieved = _coarsened(retrieved, theirs)
    aligned = xr.align(retrieved, truth, join="inner", copy=False)
    if empty := [str(dim) for dim, size in aligned[0].sizes.items() if size == 0]:
        raise InputError(f"The profile and the truth share no {empty[0]}. `validate` matches times that differ.")
    return aligned


def _coarsened(array: xr.DataArray, centres: Values) -> xr.DataArray:
    return xr.apply_ufunc(
        cell_means(edges(array.altitude.values), edges(centres), WHOLE),
        array.chunk(altitude=-1) if array.chunks else array,
        input_core_dims=[["altitude"]],
        output_core_dims=[["altitude"]],
        exclude_dims={"altitude"},
        dask="parallelized",
        output_dtypes=[np.float64],
        dask_gufunc_kwargs={"output_sizes": {"altitude": centres.size}},
    ).assign_coords(altitude=centres)


def _scores(retrieved: Values, truth: Values, inside: Values) -> tuple[Values, ...]:
    known = np.isfinite(retrieved) & np.isfinite(truth)
    retrieved, truth = (np.where(known, values, 0).astype(np.float64) for values in (retrieved, truth))
    deviation = retrieved - truth
    relative = deviation / np.where(truth != 0, truth, np.inf)

    def total(values: Values | Booleans) -> Values:
        return np.einsum("...c,cl->...l", values, inside)

    count, nonzero, reference = total(known), total(truth != 0), total(truth)
    return (
        total(deviation) / _or_nan(count),
        total(relative) / _or_nan(nonzero),
        np.sqrt(total(deviation**2) * count) / _or_nan(np.abs(reference)),
        count.astype(np.int64),
    )


def _or_nan(divisor: Values) -> Values:
    return np.where(divisor > 0, divisor, np.nan)
