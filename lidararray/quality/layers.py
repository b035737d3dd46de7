"""What the cells in and around a layer or a cloud say against its values. All is on one day's slots, in memory."""

import numpy as np
import xarray as xr

from ..kernels.quality.means import running_mean, runs_holding
from ..variables.flags import Status
from ..variables.verdicts import EVIDENCE, Verdict
from .limits import among, first, lowest, where
from .mean_signal import CELLS, cells_of
from .profiles import AIR_SOURCES, FAINT_BACKSCATTER, FORWARD_SIGMAS, LAYER_DEPTH, NEGATIVE_BACKSCATTER


def around(cells: xr.DataArray, base: xr.Variable, top: xr.Variable, reach: tuple[float, float]) -> xr.Variable:
    """On (time, layer): the first evidence against the cells within `reach` (m) under and over each layer."""
    altitude = cells["altitude"].values
    low, high = (end.transpose("time", "layer").values[..., None] for end in (base, top))
    inside = (altitude > low - reach[0]) & (altitude < high + reach[1])
    against = among(cells.transpose("time", "altitude").values, EVIDENCE)[:, None]
    return xr.Variable(("time", "layer"), lowest(against, inside)[..., 0])


def cut_off(layers: xr.Dataset, product: xr.Dataset) -> xr.Variable:
    """A layer that ends at refused cells may go on in them, so its optical depth is not its own."""
    step, base = float(np.diff(product["altitude"].values).mean()), layers.variables["layer_base"]
    # A layer that stands on the ground has the cells under it in its depth already.
    grounded = base == layers.attrs["station_altitude"]
    top = layers.variables["layer_top"]
    return around(product["backscatter_verdict"], base.where(~grounded, top), top, (step, step))


def without_layers_of_air(product: xr.Dataset) -> xr.Dataset:
    """For the search of layers: an elastic product without those that a wrong profile of the air could make aloft."""
    if "raman_wavelength" in product.attrs or not {"backscatter_systematic_terms", "reference_top"} <= set(product):
        return product
    terms = product.variables["backscatter_systematic_terms"].transpose("source", *CELLS).values
    air = np.sqrt((np.nan_to_num(terms[np.isin(product["source"].values, AIR_SOURCES)]) ** 2).sum(0))
    altitude, verdict = product["altitude"].values, cells_of(product, "backscatter_verdict")
    half = max(1, round(LAYER_DEPTH / np.diff(altitude).mean() / 2))
    with np.errstate(all="ignore"):
        mean = running_mean(np.where(verdict == Verdict.USABLE, cells_of(product, "backscatter"), np.nan), half)
    faint = (altitude > product["reference_top"].values[:, None]) & (mean > NEGATIVE_BACKSCATTER)
    feigned = faint & ~runs_holding(faint, mean > np.minimum(FORWARD_SIGMAS * air, FAINT_BACKSCATTER))
    return product.assign(backscatter_verdict=(CELLS, first(verdict, where(feigned, Verdict.SYSTEMATIC_ERROR))))


def with_unsearched_ground(layers: xr.Dataset, product: xr.Dataset, highest: float) -> xr.Dataset:
    """A boundary layer that is missing because cells under the altitude `highest` are refused gets their reason."""
    own, cells = layers["boundary_layer_top_verdict"].values, among(cells_of(product, "backscatter_verdict"), EVIDENCE)
    reason = lowest(cells, product["altitude"].values < highest)[:, 0]
    missing = (own == Verdict.NO_VALUE) & (layers["status"].values == Status.GOOD)
    return layers.assign(
        boundary_layer_top_verdict=layers["boundary_layer_top_verdict"].copy(data=first(missing * reason, own))
    )


def beside_clouds(clouds: xr.Dataset, faults: xr.Dataset, reach: tuple[float, float]) -> xr.Variable:
    """A cloud is measured against the air on both sides. The tolerance of that air's profile is in its budget."""
    cells = faults["signal_verdict"]
    base, top = clouds.variables["cloud_base"], clouds.variables["cloud_apparent_top"]
    return around(cells * (cells != Verdict.WRONG_AIR), base, top, reach)


def with_layer_verdict(layered: xr.Dataset) -> xr.Dataset:
    """A layered product whose layers have the verdicts of their cells."""
    own = layered.variables["layer_optical_depth_verdict"]
    base, top = (layered.variables[f"layer_{end}"] for end in ("base", "top"))
    cells = around(layered["extinction_verdict"], base, top, (0, 0)).transpose(*own.dims)
    return layered.assign(layer_optical_depth_verdict=own.copy(data=first(own.values, cells.values)))
