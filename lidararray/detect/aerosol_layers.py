"""Aerosol layers and the boundary layer's top (D'Amico et al., Single Calculus Chain: new products, Sect. 2.3)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from ..adapter.arguments import checked_keys
from ..adapter.profiles import LAYERS, PROFILE, Fields
from ..adapter.signal import lidar_altitude
from ..atmosphere import molecular
from ..errors import InputError
from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.detection.layer_edges import Edges, NoisyProfiles, find_layers, split
from ..kernels.spans import Spans
from ..station.detection import AerosolLayerKeys
from ..variables.flags import MAX_LAYERS, Cloud
from .layer_means import KINDS, MEANS, PARTICLE_SIGMAS, ProductArrays, ProductRole, add_product, means, product_inputs

KEYS = AerosolLayerKeys()
OUTPUTS = dict.fromkeys(("layer_base", "layer_top", *(name + kind for name in MEANS for kind in KINDS)), LAYERS)

# No calibration tells a smaller share of the molecular backscatter from nothing. Tuned: by judgement.
CALIBRATION_DOUBT = 0.06
# A layer that fills the lowest usable cell stands on the ground, if that cell is this low (m). Tuned: by judgement.
BLIND_ZONE_M = 1000.0
# Swollen particles make a bright lid of at most this depth (m), which belongs to the boundary layer.
# Tuned: by judgement.
LID_M = 400.0
# The particles within this depth (m) outside a layer's edges count in its optical depth. Tuned: by judgement.
FLANK_M = 120.0
# A layer up to the first depth (m), within the second distance (m) of cirrus, is its fringe. Tuned: by judgement.
FRINGE_DEPTH_M, FRINGE_REACH_M = 600.0, 300.0


def aerosol_layers(
    product: xr.Dataset,
    *,
    others: xr.Dataset | Sequence[xr.Dataset] = (),
    wavelength: float | None = None,
    station_altitude: float | None = None,
    backscatter_per_m_sr: float = KEYS.backscatter_per_m_sr,
    thickness_m: float = KEYS.thickness_m,
    angstrom_step: float = KEYS.angstrom_step,
    lidar_ratio_step_sr: float = KEYS.lidar_ratio_step_sr,
    depolarization_step: float = KEYS.depolarization_step,
    boundary_layer_max_m: float = KEYS.boundary_layer_max_m,
) -> xr.Dataset:
    """Aerosol layers, lowest first, with their mean properties, and the top of the boundary layer.

    Layers are bounded by steps of backscatter. They are split where the particle depolarisation, a measured lidar ratio
    or the Ångström exponent steps (D'Amico et al., Single Calculus Chain: new products, Sect. 2.3). Cells that are
    flagged as cloud or as unusable are not searched.

    Parameters
    ----------
    product
        What a retrieval returns, with `backscatter` on `altitude` and any other dimensions. It may be lazy.
    others
        Products at other wavelengths, on the same grid. The first gives the Ångström exponent that is reported.
    wavelength
        Of the product, in nm. By default its attribute.
    station_altitude
        Of the lidar, in metres above sea level. By default the product's attribute, or the bottom of its lowest cell.
    backscatter_per_m_sr
        The least backscatter of a layer at 532 nm. It is scaled to other wavelengths with an Ångström exponent of 1.
    thickness_m
        The least thickness of a layer.
    angstrom_step, lidar_ratio_step_sr, depolarization_step
        A layer is split where that property changes by more.
    boundary_layer_max_m
        The boundary layer's top is sought up to this height above the lidar.

    Returns
    -------
    On `layer`: `layer_base` and `layer_top` in metres above sea level, and each layer's `backscatter`, `extinction`,
    `optical_depth`, `lidar_ratio`, `particle_depolarization` and `backscatter_angstrom` with their uncertainties. For
    each profile, `boundary_layer_top`.

    Examples
    --------
    >>> import lidararray
    >>> import numpy as np, xarray as xr
    >>> altitude = np.arange(30.0, 6000, 60)
    >>> dust = xr.DataArray(2e-6 * ((altitude > 3000) & (altitude < 4200)), {"altitude": altitude})
    >>> product = xr.Dataset({"backscatter": dust, "backscatter_uncertainty": 0 * dust + 1e-8})
    >>> layers = lidararray.detect.aerosol_layers(product, wavelength=532)
    >>> layers.layer_base[0].item(), layers.layer_top[0].item()
    (3000.0, 4200.0)
    """
    keys = checked_keys(
        AerosolLayerKeys,
        backscatter_per_m_sr=backscatter_per_m_sr,
        thickness_m=thickness_m,
        angstrom_step=angstrom_step,
        lidar_ratio_step_sr=lidar_ratio_step_sr,
        depolarization_step=depolarization_step,
        boundary_layer_max_m=boundary_layer_max_m,
    )
    inputs = product_inputs(product)
    main = add_product(inputs, product, "", wavelength)
    others = [others] if isinstance(others, xr.Dataset) else others
    partners = [add_product(inputs, other, f"{number} ", None) for number, other in enumerate(others)]
    if any(
        other.wavelength == main.wavelength or f"{other.prefix}backscatter" not in inputs.variables
        for other in partners
    ):
        raise InputError("Ångström exponents need products with backscatter at other wavelengths.")
    ground = lidar_altitude(product) if station_altitude is None else station_altitude
    outputs = OUTPUTS | {"boundary_layer_top": PROFILE}
    if "status" in product:
        outputs["status"] = PROFILE
    function = partial(_layers, keys, ground, main, partners)
    attrs = {"wavelength": main.wavelength, "station_altitude": ground}
    return inputs.apply(function, outputs, layers=MAX_LAYERS, attrs=attrs).drop_vars("altitude")


def _layers(
    keys: AerosolLayerKeys, ground: float, role: ProductRole, others: list[ProductRole], fields: Fields
) -> Fields:
    main, partners = ProductArrays(role, fields), [ProductArrays(other, fields) for other in others]
    step, thickness = main.step, max(2, round(keys.thickness_m / main.step))
    air = molecular(main.altitude, main.wavelength)["molecular_backscatter"].values
    least = np.maximum(keys.backscatter_per_m_sr * 532 / main.wavelength, CALIBRATION_DOUBT * air)
    backscatter = main.profiles("backscatter")
    layers, edges = find_layers(backscatter, main.lidar_ratio_doubt(), least, step, thickness)
    layers = layers[~_fringe_of_cirrus(layers, main)]
    lowest = np.isfinite(backscatter.values).argmax(axis=1)
    lowest[main.altitude[lowest] - ground > BLIND_ZONE_M] = -1

    kinds = [(_angstrom(main, other), keys.angstrom_step) for other in partners]
    if main.has("particle_depolarization"):
        kinds.append((main.profiles("particle_depolarization"), keys.depolarization_step))
    if main.measures_lidar_ratio:
        kinds.append((main.profiles("lidar_ratio"), keys.lidar_ratio_step_sr))
    layers = split(layers, kinds, thickness)

    bounds = np.append(main.altitude - step / 2, main.altitude[-1] + step / 2)
    base, top = np.where(layers.start == lowest[layers.row], ground, bounds[layers.start]), bounds[layers.stop]
    depth = top - base + _flanks(layers, backscatter, step)
    found = {"layer_base": base, "layer_top": top} | means(main, partners[:1], layers, depth, air)
    boundary = np.append(bounds, np.nan)[_boundary_layer(layers, edges, lowest, LID_M / step)]
    boundary[boundary - ground > keys.boundary_layer_max_m] = np.nan
    tables = {name: layers.table(values, len(lowest), MAX_LAYERS) for name, values in found.items()}
    return tables | {"boundary_layer_top": boundary, "status": main.values("status", 0)[:, 0]}


def _fringe_of_cirrus(layers: Spans, product: ProductArrays) -> Booleans:
    """Ice thins out gradually, and the mask ends where it can no longer be sure of it."""
    cirrus = (product.values("cloud_flag", 0).astype(int) & Cloud.CIRRUS.value) != 0
    reach = max(1, round(FRINGE_REACH_M / product.step))
    around = layers.between(layers.start - reach, layers.stop + reach)
    return (around.sum(around.take(cirrus)) > 0) & (layers.size * product.step <= FRINGE_DEPTH_M)


def _flanks(layers: Spans, backscatter: NoisyProfiles, step: float) -> Floats:
    """The depth to add for the particles just outside a layer's edges, which lie where it has half its strength."""
    inside = np.zeros(backscatter.values.shape, bool)
    layers.paint(inside)
    outside, cells = np.where(inside, 0.0, backscatter.values), round(FLANK_M / step)
    load = sum(side.sum(side.take(outside)) for side in (layers.below(cells), layers.above(cells)))
    return np.clip(step * load / layers.mean(*backscatter)[0], 0, FLANK_M)


def _angstrom(main: ProductArrays, other: ProductArrays) -> NoisyProfiles:
    """Only where both wavelengths see the particles well: the logarithm of a noisy number is biased."""
    first, second = main.profiles("backscatter"), other.profiles("backscatter")
    span = np.log(other.wavelength / main.wavelength)
    clear = (first.values > PARTICLE_SIGMAS * main.values("backscatter_uncertainty", 0.0)) & (
        second.values > PARTICLE_SIGMAS * other.values("backscatter_uncertainty", 0.0)
    )
    one, two = np.where(clear, first.values, np.nan), np.where(clear, second.values, np.nan)
    return NoisyProfiles(np.log(one / two) / span, np.hypot(first.noise / one, second.noise / two) / abs(span))


def _boundary_layer(layers: Spans, edges: Edges, lowest: Integers, lid: float) -> Integers:
    """The edge at which the layer on the ground ends, or -1. One that fades out or meets a cloud shows no top."""
    count = len(lowest)
    start, stop = (layers.table(cell, count, 2, -1) for cell in (layers.start, layers.stop))
    direction: Floats = edges.direction[np.arange(count)[:, None], stop]
    touching = start[:, 1] == stop[:, 0]
    lidded = touching & (direction[:, 0] > 0) & (direction[:, 1] < 0) & (stop[:, 1] - start[:, 1] <= lid)
    ends = (start[:, 0] == lowest) & (lowest >= 0) & ((direction[:, 0] != 0) | touching)
    return np.where(ends, np.where(lidded, stop[:, 1], stop[:, 0]), -1)
