"""Telecover measurements that nobody declared."""

import numpy as np
import xarray as xr

from ..kernels.compiled import Floats, Integers
from ..kernels.qa.telecover import find_telecover
from ..variables.flags import Measurement


def with_telecover(profiles: xr.Dataset, ranges: Floats, measurement: Integers) -> Integers:
    """`measurement`, with those of the sky's single `profiles` marked that were taken through a cover."""
    rows = np.flatnonzero(measurement == Measurement.SKY)
    signal, noise = (profiles.variables[name].values for name in ("signal", "signal_uncertainty"))
    seconds = profiles["time"].values[rows].astype("M8[s]").astype(np.float64)
    marked = measurement.copy()
    marked[rows[find_telecover(ranges, signal[rows], noise[rows], seconds)]] = Measurement.TELECOVER
    return marked
