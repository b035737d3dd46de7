"""Volume and particle linear depolarisation (D'Amico et al., Single Calculus Chain: new products, Eqs. 1–3)."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..preprocess.polarization import (
    MOLECULAR_DEPOLARIZATION,
    MOLECULAR_TOLERANCE,
    Number,
    Terms,
    stacked_terms,
    terms_of,
    weighted_terms,
)
from ..variables import describe
from ..variables.flags import Quality

# A ratio whose denominator is noisier has no mean and no standard deviation.
LEAST_SIGNAL_TO_NOISE = 4.0
# Of a molecular depolarisation that the station states: it changes with temperature.
STATED_MOLECULAR_TOLERANCE = 0.0005


def _signal(signal: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(signal, xr.DataArray):
        return signal.to_dataset(name="signal")
    if "signal" not in signal:
        raise InputError(f'A signal needs the variable "signal", but this Dataset has {list(signal.data_vars)}.')
    return signal


def _aligned(*parts: Any) -> None:
    try:
        xr.align(*(part for part in parts if isinstance(part, xr.Dataset | xr.DataArray)), join="exact", copy=False)
    except ValueError as error:
        raise InputError("Depolarisation needs all its inputs on the same times and altitudes.") from error


def _plain(value: float | xr.DataArray) -> Number:
    return value.variable if isinstance(value, xr.DataArray) else value


def _noise(signal: xr.Dataset) -> xr.Variable | None:
    parts = [signal.variables[name] for name in ("signal_uncertainty", "background_uncertainty") if name in signal]
    return None if not parts else parts[0] if len(parts) == 1 else (parts[0] ** 2 + parts[1] ** 2) ** 0.5


def _without_sources(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.drop_dims("source", errors="ignore")


def _result(name: str, value: xr.Variable, noise: xr.Variable | None, terms: Terms) -> dict[Hashable, xr.Variable]:
    known = value * 0
    result: dict[Hashable, xr.Variable] = {name: value}
    result[f"{name}_uncertainty"] = known + (np.nan if noise is None else noise)
    result |= stacked_terms(name, terms, value)
    stack = result[f"{name}_systematic_terms"] = result[f"{name}_systematic_terms"] + known
    result[f"{name}_systematic_uncertainty"] = known + (stack**2).sum("source", skipna=True) ** 0.5
    return result


def volume_depolarization(
    cross: xr.Dataset | xr.DataArray,
    parallel: xr.Dataset | xr.DataArray | None = None,
    *,
    total: xr.Dataset | xr.DataArray | None = None,
    gain_ratio: float | xr.DataArray,
    gain_ratio_tolerance: float | xr.DataArray = 0.05,
    cross_gh: tuple[float, float] = (1.0, -1.0),
    other_gh: tuple[float, float] | None = None,
    calibration_k: float = 1.0,
    cross_talk_tolerance: float = 0.004,
) -> xr.Dataset:
    """Volume depolarisation from the cross signal and either the parallel or the total one.

    δ* = K·I_R / (η*·I_T), and δ = (δ*(G_T + H_T) − (G_R + H_R)) / ((G_R − H_R) − δ*(G_T − H_T)). R is the cross signal,
    whichever way it leaves the beam splitter, and `gain_ratio` is η*, as a ±45° calibration measures it. `other_gh`
    is (G_T, H_T): by default (1, 1) for `parallel` and (1, 0) for `total`. The tolerances are relative for the gain
    ratio and absolute for H_R. Cells in which the parallel or total signal is under four standard errors are NaN.
    """
    given = parallel if parallel is not None else total
    if given is None or (parallel is not None and total is not None):
        raise InputError("Depolarisation needs either a parallel or a total signal beside the cross signal.")
    if not isinstance(gain_ratio, xr.DataArray) and not gain_ratio > 0:
        raise InputError(f"gain_ratio is {gain_ratio}, but it must be positive.")
    cross, other = _signal(cross), _signal(given)
    _aligned(_without_sources(cross), _without_sources(other), gain_ratio, gain_ratio_tolerance)
    (g_r, h_r), (g_t, h_t) = cross_gh, other_gh or ((1.0, 1.0) if total is None else (1.0, 0.0))

    cross_noise, other_noise = _noise(cross), _noise(other)
    light = other.variables["signal"]
    light = light.where(light > (0 if other_noise is None else LEAST_SIGNAL_TO_NOISE * other_noise))
    per_cross = calibration_k / (light * _plain(gain_ratio))
    apparent = cross.variables["signal"] * per_cross
    denominator = (g_r - h_r) - apparent * (g_t - h_t)
    denominator = denominator.where(denominator > 0)
    value = (apparent * (g_t + h_t) - (g_r + h_r)) / denominator

    slope = ((g_t + h_t) + value * (g_t - h_t)) / denominator
    by_cross, by_other = slope * per_cross, -slope * apparent / light
    noise = None
    if cross_noise is not None and other_noise is not None:
        noise = ((by_cross * cross_noise) ** 2 + (by_other * other_noise) ** 2) ** 0.5
    terms = weighted_terms((by_cross, terms_of(cross, "signal")), (by_other, terms_of(other, "signal")))
    tolerance = _plain(gain_ratio_tolerance)
    terms["gain_ratio"] = -slope * apparent * (tolerance / (1 + tolerance))
    terms["cross_talk"] = (value - 1) / denominator * cross_talk_tolerance
    result = xr.Dataset(_result("volume_depolarization", value, noise, terms), _without_sources(other).coords)
    return describe(result)


def delivered_depolarization(
    ratio: xr.Dataset, total: xr.Dataset, gain_ratio_tolerance: float, cross_talk_tolerance: float
) -> xr.Dataset:
    """An instrument's own volume depolarisation, where its total signal is strong enough to carry a ratio."""
    value, noise = ratio.variables["signal"], _noise(total)
    value = value.where(total.variables["signal"] > (0 if noise is None else LEAST_SIGNAL_TO_NOISE * noise))
    terms = {
        "gain_ratio": -value * (gain_ratio_tolerance / (1 + gain_ratio_tolerance)),
        "cross_talk": (value - 1) * (cross_talk_tolerance / 2),
    }
    return xr.Dataset(_result("volume_depolarization", value, _noise(ratio), terms), _without_sources(total).coords)


def particle_depolarization(
    volume: xr.Dataset | xr.DataArray,
    product: xr.Dataset,
    air: xr.Dataset,
    *,
    molecular_depolarization: float | None = None,
    least_backscatter_ratio: float = 1.1,
) -> xr.Dataset:
    """Particle depolarisation from volume depolarisation and a product's backscatter at the same resolution.

    δ_p = ((1 + δ_m)·δ·R − (1 + δ)·δ_m) / ((1 + δ_m)·R − (1 + δ)). Without `molecular_depolarization`, δ_m is
    0.009 ± 0.005. Where the backscatter ratio R is under its least value, or the denominator under four standard
    errors, there are too few particles: the cell is NaN and flagged.
    """
    name = "volume_depolarization"
    volume = volume.to_dataset(name=name) if isinstance(volume, xr.DataArray) else volume
    for dataset, needed in ((volume, name), (product, "backscatter"), (air, "molecular_backscatter")):
        if needed not in dataset:
            raise InputError(f'Particle depolarisation needs "{needed}", but got {list(dataset.data_vars)}.')
    _aligned(*map(_without_sources, (volume, product, air)))
    stated = molecular_depolarization is not None
    molecular = MOLECULAR_DEPOLARIZATION if molecular_depolarization is None else molecular_depolarization

    delta, per_backscatter = volume.variables[name], 1 / air.variables["molecular_backscatter"]
    ratio = 1 + product.variables["backscatter"] * per_backscatter
    denominator = (1 + molecular) * ratio - (1 + delta)
    ratio_noise, delta_noise = (
        product.variables.get("backscatter_uncertainty"),
        volume.variables.get(f"{name}_uncertainty"),
    )
    few = (ratio < least_backscatter_ratio) | (denominator <= 0)
    if ratio_noise is not None:
        ratio_noise = ratio_noise * per_backscatter
        few = few | (denominator < LEAST_SIGNAL_TO_NOISE * ratio_noise)
    denominator = denominator.where(~few)
    value = ((1 + molecular) * delta * ratio - (1 + delta) * molecular) / denominator

    by_delta = ((1 + molecular) * ratio - molecular + value) / denominator
    by_ratio = (1 + molecular) * (delta - value) / denominator
    noise = None
    if ratio_noise is not None and delta_noise is not None:
        noise = ((by_delta * delta_noise) ** 2 + (by_ratio * ratio_noise) ** 2) ** 0.5
    terms = weighted_terms(
        (by_delta, terms_of(volume, name)), (by_ratio * per_backscatter, terms_of(product, "backscatter"))
    )
    by_molecular = ((delta - value) * ratio - (1 + delta)) / denominator
    terms["molecular_depolarization"] = by_molecular * (STATED_MOLECULAR_TOLERANCE if stated else MOLECULAR_TOLERANCE)
    result = _result("particle_depolarization", value, noise, terms)
    result["quality_flag"] = (few * int(Quality.FEW_PARTICLES)).astype(np.int16)
    return describe(xr.Dataset(result, {**_without_sources(product).coords, **_without_sources(volume).coords}))
