"""Calibrations that need other days: each day is fitted to the estimates within a bounded span around it."""

from collections.abc import Callable
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..adapter.days import Times
from ..errors import InputError
from ..kernels.compiled import Floats

# Derived: the seconds of a day.
DAY_S = 86_400
Fitted = dict[str, NDArray[Any]]


class Estimates(NamedTuple):
    """Finite estimates in the order of time, which is in seconds since 1970 (UTC)."""

    time: Floats
    value: Floats
    uncertainty: Floats


class SeriesFit(NamedTuple):
    """`function` takes the estimates within `days` of a day and that day's times, and gives arrays for those times."""

    function: Callable[[Estimates, Floats], Fitted] | None
    days: float

    def window(self, day: int) -> range:
        """The days whose estimates serve a day. Days are counted from 1970."""
        return range(day - ceil(self.days), day + ceil(self.days) + 1)

    def over(self, series: xr.Dataset, name: str) -> Fitted:
        """At every time of a Dataset in memory, from its variable `name` and that one's uncertainty."""
        assert self.function is not None
        times = seconds(series["time"].values)
        rows = np.array([times, series[name].values, series[f"{name}_uncertainty"].values])
        estimates = rows[:, np.isfinite(rows).all(axis=0)]
        days, firsts = np.unique(times // DAY_S, return_index=True)
        parts = []
        for day, own in zip(days, np.split(times, firsts[1:]), strict=True):
            window = self.window(int(day))
            near = slice(*np.searchsorted(estimates[0], (window.start * DAY_S, window.stop * DAY_S)))
            parts.append(self.function(Estimates(*estimates[:, near]), own))
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def seconds(times: Times) -> Floats:
    return times.astype("datetime64[ns]").astype(np.int64) / 1e9


def on_time(arrays: Fitted, time: Times) -> xr.Dataset:
    return xr.Dataset({name: ("time", values) for name, values in arrays.items()}, {"time": time})


def check_dimensions(variable: xr.DataArray, name: str, *dims: str) -> None:
    if set(variable.dims) != set(dims):
        raise InputError(f"{name} must be on {' and '.join(dims)} alone, but it is on {variable.dims}.")
