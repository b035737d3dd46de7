"""The signals themselves as groups that are made on request, for `Archive.signal`, the report and the viewer."""

from functools import partial
from itertools import product

import numpy as np
import xarray as xr

from ..preprocess.polarization import with_overlap_flag
from ..retrieve.beam import molecular_signal
from ..variables.flags import Status
from .finish import with_reasons
from .observation import Observation
from .step import Step, Steps

VERSION = 1
SIGNAL_PREFIX = "signal:"
AIR = ("pressure", "temperature", "pressure_tolerance", "temperature_tolerance")


def signal_group(name: str, *, screened: bool = True, fine: bool = False) -> str:
    return f"{SIGNAL_PREFIX}{name}{'' if screened else ':unscreened'}{':fine' if fine else ''}"


def signal(observation: Observation, name: str, screened: bool, fine: bool) -> xr.Dataset:
    """With the air, its return when clean and, for a pair of channels, how well they agree."""
    used, steps = observation.clear if screened else observation.sky, observation.steps(fine=fine)
    result = with_overlap_flag(observation.signal(name, used, fine=fine))
    air = observation.air(name, fine=fine)
    result["molecular_signal"] = molecular_signal(result, air)
    result = result.assign({key: air.variables[key] for key in AIR})
    if (ratio := observation.profiles.channel_ratio(name, steps.groups(used), len(steps.middles))) is not None:
        result["channel_ratio"] = (("time", "altitude"), ratio)
    if fine:
        result["cloud_flag"] = observation.fine_cloud_mask(observation.sky)
    elif not screened:
        result["cloud_flag"] = observation.clouds(used).variables["cloud_flag"]
    result["status"] = ("time", np.where(np.isfinite(result["signal"].values).any(-1), Status.GOOD, Status.NO_SIGNAL))
    return with_reasons(observation, observation.with_metadata(result, name, used, fine=fine), [name], fine=fine)


def steps(name: str) -> Steps:
    return {
        signal_group(name, screened=screened, fine=fine): Step(
            partial(signal, name=name, screened=screened, fine=fine), VERSION, signals=(name,), stored=False, fine=fine
        )
        for screened, fine in product((True, False), repeat=2)
    }
