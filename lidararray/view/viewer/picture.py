"""The variables that the time–height picture can show, and the reading of only those."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from ..scales import PROFILE_VARIABLES, usable_marks
from ..stored import read_judged
from .workspace import Workspace

SIGNAL = "signal "
FLAGS = ("status", "quality_flag", "cloud_flag", "cloud_mask", "reference_bottom")
FEATURES = {
    "clouds": ("cloud_base", "cloud_top"),
    "layers": ("layer_base", "layer_top", "boundary_layer_top", "backscatter"),
}


def picture_variables(workspace: Workspace, picture: str) -> list[str]:
    """The names that can be shown: the quantities first, then their uncertainties and resolutions."""
    names: Collection[str] = ("signal", "signal_uncertainty")
    if not picture.startswith(SIGNAL):
        names = [name for name, dims in workspace.product(picture).variables.items() if dims == ("time", "altitude")]
    main = [name for name in ("signal", *PROFILE_VARIABLES, "backscatter_ratio") if name in names]
    endings = ("uncertainty", "systematic_uncertainty", "resolution")
    described = [f"{name}_{ending}" for name in main for ending in endings if f"{name}_{ending}" in names]
    return main + described or ["backscatter"]


def picture_data(workspace: Workspace, picture: str, variable: str, days: list[int]) -> xr.Dataset:
    if picture.startswith(SIGNAL):
        data = workspace.signal(days[0], picture.removeprefix(SIGNAL))
    else:
        data = read_judged(workspace.product(picture), days, (variable, f"{variable}_uncertainty", *FLAGS))
    if variable in data:
        return data
    altitude = workspace.plan.station.base.altitudes
    blank = np.full((data.sizes["time"], len(altitude)), np.nan)
    return data.assign({variable: (("time", "altitude"), blank)}).assign_coords(altitude=altitude)


def features(workspace: Workspace, days: list[int]) -> list[xr.Dataset]:
    groups = ((workspace.group(name, workspace.contents.variant), names) for name, names in FEATURES.items())
    return [usable_marks(read_judged(group, days, names)) for group, names in groups if group is not None]
