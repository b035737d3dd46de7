"""Labels, units and limits that the report and the viewer share. Limits follow the signal, not the noise."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..analysis.verdicts import LEADERS
from ..kernels.compiled import Integers
from ..quality.limits import BACKSCATTER_BOUND, EXTINCTION_BOUND
from ..quality.rule import usable
from ..variables.flags import Cloud, Status
from ..variables.verdicts import EVIDENCE, Verdict, verdict_of
from .style import axis_unit

# Ratios have a range that physics gives them.
FIXED_LIMITS = {
    "lidar_ratio": (0.0, 120.0),
    "volume_depolarization": (0.0, 0.4),
    "particle_depolarization": (0.0, 0.5),
    "backscatter_angstrom": (-0.5, 3.0),
    "extinction_angstrom": (-0.5, 3.0),
}
LOGARITHMIC = ("signal", "attenuated_backscatter")
PROFILE_VARIABLES = ("backscatter", "extinction", "attenuated_backscatter", *FIXED_LIMITS)
SIGNIFICANT = 3
# A scale reaches at least this far, or it would magnify noise where only clean air is usable.
# Derived: EARLINET's bounds, below which an error never matters.
LEAST_TOPS = {"backscatter": BACKSCATTER_BOUND, "extinction": EXTINCTION_BOUND}
# Beside the verdicts: a usable ratio that is too noisy to be read, and a flagged cell of a variable without a verdict.
NOISY, FLAGGED = -1, -2


def label(array: xr.DataArray) -> tuple[str, float]:
    """An axis label, and the factor from SI to its unit."""
    if array.name == "signal":
        return "Range-corrected signal (arbitrary unit)", 1.0
    unit, factor = axis_unit(array)
    words = str(array.name).replace("_", " ").capitalize().replace("angstrom", "Ångström exponent")
    return (f"{words} ({unit})" if unit not in ("", "1") else words), factor


def doubts(dataset: xr.Dataset, name: str) -> Integers:
    """Why each value is not drawn as good: its verdict, `NOISY` or `FLAGGED`. 0 for a good or a missing one.

    The Dataset has its verdicts. A signal has none, and is drawn whole.
    """
    values, leader = dataset.variables[name], LEADERS.get(name, name)
    if name.startswith("signal"):
        return np.zeros(values.shape, np.int8)
    leader = leader if leader in dataset else name
    reason = dataset.variables.get(verdict_of(leader), xr.Variable((), FLAGGED))
    codes = xr.where(usable(dataset, leader) | values.isnull(), 0, reason).transpose(*values.dims).values
    if name in FIXED_LIMITS and f"{name}_uncertainty" in dataset:
        noisy = dataset[f"{name}_uncertainty"].values > np.ptp(FIXED_LIMITS[name]) / 6
        codes = np.where(noisy & (codes == Verdict.USABLE), NOISY, codes)
    return np.asarray(codes, np.int8)


def doubtful(dataset: xr.Dataset, name: str) -> NDArray[np.bool_]:
    return np.asarray(doubts(dataset, name) != Verdict.USABLE)


def usable_marks(group: xr.Dataset) -> xr.Dataset:
    """Clouds or layers with their verdicts, without the heights that evidence speaks against."""
    if "boundary_layer_top" in group:
        top = group.variables["boundary_layer_top"]
        group = group.assign(boundary_layer_top=top.where(usable(group, "boundary_layer_top")))
    if "layer_base" in group and "layer" in getattr(group.get("backscatter_verdict"), "dims", ()):
        sound = ~group["backscatter_verdict"].isin(EVIDENCE)
        group = group.assign({name: group[name].where(sound) for name in ("layer_base", "layer_top")})
    return group


def uncertainties(dataset: xr.Dataset, name: str) -> tuple[NDArray[Any], NDArray[Any]]:
    """The random uncertainty, and the random and systematic ones added in quadrature."""
    random, systematic = (
        dataset[key].values if key in dataset else np.zeros(dataset[name].shape)
        for key in (f"{name}_uncertainty", f"{name}_systematic_uncertainty")
    )
    return random, np.hypot(random, np.nan_to_num(systematic))


def limits(dataset: xr.Dataset, name: str) -> tuple[float, float]:
    """The limits of a scale, in SI units. Only usable cells well above their uncertainty set the top."""
    if name in FIXED_LIMITS:
        return FIXED_LIMITS[name]
    values = np.where(doubtful(dataset, name), np.nan, dataset[name].values)
    if name in LOGARITHMIC:
        # The lowest kilometres hold the strongest aerosol.
        positive = np.atleast_2d(values)[:, : max(8, values.shape[-1] // 4)]
        positive = positive[positive > 0]
        typical = float(np.percentile(positive, 80)) if positive.size else 1.0
        return typical / 20, typical * 2
    counted = _significant(dataset, name)
    counted = counted if counted.any() else values > 0
    top = float(np.percentile(values[counted], 98)) * 1.15 if counted.any() else 0.0
    return 0.0, max(top, LEAST_TOPS.get(name, 0.0)) or 1.0


def profile_limits(dataset: xr.Dataset, name: str) -> tuple[float, float]:
    """The limits of a profile's axis, with room for noise around zero."""
    low, high = limits(dataset, name)
    if name in FIXED_LIMITS:
        return low, high
    return -0.15 * high, 1.15 * high


def sky_steps(dataset: xr.Dataset) -> slice:
    """The slice from the first time with profiles of the sky to the last."""
    idle = (Status.NO_MEASUREMENT, Status.DARK_MEASUREMENT)
    steps = np.flatnonzero(~np.isin(dataset["status"].values, idle) if "status" in dataset else False)
    return slice(steps[0], steps[-1] + 1) if len(steps) else slice(None)


def top_of(dataset: xr.Dataset) -> float:
    """An altitude a little above the highest cloud, reference window or aerosol."""
    altitude = dataset["altitude"].values
    # Without a reference window, nothing says where the aerosol ends.
    clean_above = "reference_bottom" in dataset and np.isfinite(dataset["reference_bottom"].values).any()
    heights = [altitude[0] + (4000 if clean_above else 10_500)]
    for key in ("reference_bottom", "cloud_apparent_top"):
        if key in dataset:
            heights += dataset[key].values.ravel().tolist()
    if "backscatter" in dataset and "backscatter_uncertainty" in dataset:
        sure = _significant(dataset, "backscatter", 2 * SIGNIFICANT)
        heights += altitude[sure.reshape(-1, len(altitude)).any(axis=0)].tolist()
    for key in ("cloud_flag", "cloud_mask"):
        if key in dataset:
            heights += altitude[
                (dataset[key].values & (Cloud.CLOUD | Cloud.CIRRUS)).reshape(-1, len(altitude)).any(axis=0)
            ].tolist()
    return float(min(altitude[-1], np.nanmax(heights) + 1500))


def _significant(dataset: xr.Dataset, name: str, sigmas: float = SIGNIFICANT) -> NDArray[np.bool_]:
    noise = dataset[f"{name}_uncertainty"].values if f"{name}_uncertainty" in dataset else 0
    return np.asarray((dataset[name].values > sigmas * noise) & ~doubtful(dataset, name))
