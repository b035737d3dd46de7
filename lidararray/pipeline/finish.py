"""What every result says of a slot besides its numbers, and why a slot without profiles has none."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..variables.air import AtmosphereSource
from ..variables.flags import Status
from .facts import count, slot_facts
from .recipe import Recipe
from .scene import Scene

# True of a slot whether or not it has a result.
FACTS = ("share_kept", "zenith_angle", "photometer")
REJECTIONS = (Status.LOW_CLOUD, Status.FOG_OR_RAIN, Status.SATURATED, Status.NO_SIGNAL)


def with_status(scene: Scene, recipe: Recipe, result: xr.Dataset) -> xr.Dataset:
    """For the groups that are no product: a slot is good if it saw the sky."""
    if "status" in result:
        return result
    seen = count(scene, recipe.fine, scene.used(screened=False)) > 0
    return result.assign(status=("time", np.where(seen, Status.GOOD, Status.CALIBRATION_MEASUREMENT).astype(np.int8)))


def finish(scene: Scene, recipe: Recipe, result: xr.Dataset) -> xr.Dataset:
    """A product with the facts of each slot, and with no numbers where its status is not good.

    A result that averaged other profiles than the cloud mask keeps marks them in its attribute `used`.
    """
    facts = slot_facts(scene, recipe.signals, fine=recipe.fine, used=result.attrs.get("used"))
    status = np.array(with_status(scene, recipe, result)["status"].values, np.int8)
    open_to_reason = ~np.isin(status, (Status.GOOD, Status.MERGED))
    status[open_to_reason & (facts["atmosphere_source"][1] == AtmosphereSource.NONE)] = Status.NO_ATMOSPHERE
    empty = open_to_reason & (facts["profile_count"][1] == 0)
    status[empty] = _rejection(scene, recipe)[empty]

    variables: dict[str, Any] = dict(facts)
    for key, variable in result.data_vars.variables.items():
        name, failed = str(key), status != Status.GOOD
        if failed.any() and "time" in variable.dims and variable.dtype.kind == "f" and not name.startswith(FACTS):
            values = variable.values.copy()
            np.moveaxis(values, variable.get_axis_num("time"), 0)[failed] = np.nan
            variable = variable.copy(data=values)
        variables[name] = variable
    return xr.Dataset(variables | {"status": ("time", status)}, result.coords, result.attrs)


def _rejection(scene: Scene, recipe: Recipe) -> NDArray[np.int8]:
    """The reason for which most of a slot's profiles were left out."""
    sky, screening = scene.used(screened=False), scene.mask["screening"].values
    votes = np.array([count(scene, recipe.fine, sky & (screening == reason)) for reason in REJECTIONS])
    reasons = np.array(REJECTIONS)[votes.argmax(axis=0)]
    return np.where(votes.any(axis=0), reasons, Status.CALIBRATION_MEASUREMENT).astype(np.int8)
