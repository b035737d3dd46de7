"""Running a step, and what every result then says of a slot: why it has no numbers, if it has none."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..atmosphere.sun import is_asked_for, solar_elevation
from ..errors import StationError
from ..kernels.compiled import Integers
from ..preprocess.slots import commonest_reason
from ..quality.rule import with_verdicts
from ..variables.air import AtmosphereSource
from ..variables.flags import Status
from ..variables.verdicts import Verdict
from .observation import Observation
from .step import Step

# Variables whose names begin so hold for a slot whether or not it has a result.
METADATA = ("share_kept", "zenith_angle", "photometer", "solar_elevation")


def run_step(observation: Observation, name: str, step: Step) -> xr.Dataset:
    times = observation.steps(fine=step.fine).middles
    if not _has_signals(observation, step):
        return xr.Dataset({"status": ("time", np.full(len(times), Status.NO_SIGNAL, np.int8))}, {"time": times})
    product = None if step.witness else observation.settings.products.get(name.partition(":")[0])
    site = observation.settings.station
    asked = is_asked_for(product.daylight if product else None, site, times)
    if step.as_recorded:
        observation = observation.as_recorded()
    result = step.make(observation if asked.all() else observation.only(asked, fine=step.fine))
    if "status" not in result:
        seen = observation.steps(fine=step.fine).total(observation.sky) > 0
        result["status"] = ("time", np.where(seen, Status.GOOD, Status.CALIBRATION_MEASUREMENT).astype(np.int8))
    if name in observation.settings.products:
        if "profile_count" not in result:
            result = observation.with_metadata(result, next(iter(step.signals), None), fine=step.fine)
        result = with_reasons(observation, result, step.signals, fine=step.fine)
    if not asked.all():
        result = blanked(result, np.where(asked, result["status"].values, Status.WRONG_DAYLIGHT).astype(np.int8))
    if not step.stored:
        return result
    # A method that knows of no more evidence is judged by what its result holds.
    return with_verdicts(result).assign(solar_elevation=("time", solar_elevation(site, times)))


def _has_signals(observation: Observation, step: Step) -> bool:
    try:
        return all(map(observation.has, step.signals))
    except StationError:
        # The user did not ask for this step. A wrong signal is for the products that use it to report.
        if step.in_ledger:
            return False
        raise


def with_reasons(observation: Observation, result: xr.Dataset, signals: Sequence[str], *, fine: bool) -> xr.Dataset:
    """Give each failed slot of a result of these signals its first cause as its status, and no numbers."""
    steps, status = observation.steps(fine=fine), np.array(result["status"].values, np.int8)
    failed = ~np.isin(status, (Status.GOOD, Status.MERGED))
    status[failed & (result["atmosphere_source"].values == AtmosphereSource.NONE)] = Status.NO_ATMOSPHERE
    empty = failed & (result["profile_count"].values == 0) & (steps.total(observation.clear) == 0)
    status[empty] = commonest_reason(observation.profiles.status, steps.of_profile, len(status))[empty]
    for name in signals:
        # The air under a cloud would have given a return, so a dead signal comes first. Fog may leave none.
        status[(status == Status.LOW_CLOUD) & (steps.total(observation.live(name)) == 0)] = Status.NO_SIGNAL
    return blanked(result, status)


def blanked(result: xr.Dataset, status: Integers) -> xr.Dataset:
    """With this status, and without numbers where it is not good."""

    blank, variables = status != Status.GOOD, dict(result.data_vars.variables)
    for name, variable in variables.items() if blank.any() else ():
        is_verdict = str(name).endswith("_verdict") and name != "signal_verdict"
        is_number = variable.dtype.kind == "f" and not str(name).startswith(METADATA)
        if "time" in variable.dims and (is_number or is_verdict):
            values = variable.values.copy()
            np.moveaxis(values, variable.get_axis_num("time"), 0)[blank] = Verdict.NO_VALUE if is_verdict else np.nan
            variables[name] = variable.copy(data=values)
    return xr.Dataset(variables | {"status": xr.Variable("time", status)}, result.coords, result.attrs)
