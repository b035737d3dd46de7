"""The health record: what each day tells the ledger of its channels and its calibrations."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..atmosphere.sun import is_dark, solar_elevation
from ..calibrate.lidar_constant import ESTIMATE, slot_estimates
from ..errors import LidarArrayError
from ..kernels.compiled import Floats
from ..preprocess.health import Measured
from ..station.settings import Settings
from .observation import Observation
from .step import Step, Steps

VERSION = 1
# A stretch's state is measured in this many slots. Tuned: by judgement; more would cost time and tell no more.
SLOTS = 6
# The attribute of a step's result that holds its entries.
ENTRIES = "health"

# A signal's or a channel's name, and some of its quantities.
Entry = dict[str, Any]


def health_group(signal: str) -> str:
    return f"health of {signal}"


def steps(settings: Settings) -> Steps:
    """A signal that is made of others has no channels to measure. Its step only names its instrument."""
    return {
        health_group(name): Step(
            partial(health, name=name),
            VERSION,
            signals=(name,),
            as_recorded=True,
            stored=False,
            in_ledger=bool(keys.channels),
        )
        for name, keys in settings.signals.items()
    }


def health(observation: Observation, name: str) -> xr.Dataset:
    """In the darkest of the slots with many clear profiles. A signal that is refused is left to its products."""
    site, steps, clear = observation.settings.station, observation.slots, bool(observation.clear.any())
    used = observation.clear if clear else observation.sky
    counts, dark = steps.total(used), is_dark(site, observation.time) & clear
    full = np.flatnonzero(2 * counts >= counts.max())
    chosen = full[np.lexsort((solar_elevation(site, observation.time[full]), ~dark[full]))][:SLOTS]
    place = np.full(len(counts), -1)
    place[chosen] = np.arange(chosen.size)
    slots, measured = np.where(used, place[steps.of_profile], -1), {}
    with suppress(LidarArrayError):
        measured = observation.profiles.health(name, slots, dark[chosen], clear=clear) if used.any() else {}
    facts = {"signal": name, "slots": int(np.count_nonzero(counts))}
    found = [facts | {"channel": one.id, "detection": one.detection} | _rounded(own) for one, own in measured.items()]
    return xr.Dataset(attrs={ENTRIES: found})


def entries(settings: Settings, name: str, result: xr.Dataset) -> list[Entry]:
    """What the result of any group adds to the record."""
    found, keys = result.variables, settings.products.get(name)
    values: Measured
    if keys is not None:
        if not keys.estimates_constant or "lidar_constant" not in found:
            return []
        signal = keys.elastic_signal
        values = _constant(slot_estimates([result], result.sizes["time"], settings.calibration.max_estimate_error))
    elif ESTIMATE in found and name.startswith("lidar_constant_"):
        signal, values = name.removeprefix("lidar_constant_"), _constant(found)
    elif "gain_ratio_plus45" in found and "gain_ratio_minus45" in found:
        plus, minus = (_median(found[f"gain_ratio_{position}"].values) for position in ("plus45", "minus45"))
        signal, values = name.removeprefix("gain_ratio_"), {"gain_ratio": np.sqrt(plus * minus)}
    elif "overlap_realigned" in found:
        signal, realigned = name.removeprefix("overlap_"), (found["overlap_realigned"].values == 1).any()
        stated = signal in settings.signals and settings.signals[signal].full_overlap_m
        trusted = np.maximum(found["lowest_usable_range"].values, stated or 0)
        values = {"fitted_overlap_range": _median(trusted), "realigned": float(realigned)}
    else:
        return list(result.attrs.get(ENTRIES, ()))
    rounded = _rounded(values)
    return [{"signal": signal} | rounded] if rounded and signal in settings.signals else []


def _constant(estimates: Any) -> Measured:
    value, uncertainty = (np.asarray(estimates[name]) for name in (ESTIMATE, f"{ESTIMATE}_uncertainty"))
    return {"lidar_constant": _median(value), "lidar_constant_error": _median(uncertainty / value)}


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else np.nan


def _rounded(values: Measured) -> Measured:
    """Without what was not measured, and without the digits that another machine would compute otherwise."""
    return {name: float(f"{value:.4g}") for name, value in values.items() if np.isfinite(value)}
