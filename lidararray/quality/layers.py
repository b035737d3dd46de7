"""What the cells in and around a layer or a cloud say against its values. All is on one day's slots, in memory."""

import numpy as np
import xarray as xr

from ..variables.verdicts import EVIDENCE, Verdict
from .limits import among, first, lowest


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
