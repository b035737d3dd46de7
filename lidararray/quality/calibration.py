"""A fitted lidar constant against what each slot's own clean air gives."""

import numpy as np
import xarray as xr

from ..kernels.compiled import Floats
from ..variables.verdicts import Verdict
from .limits import where

# The two disagree beyond this many of the constant's random uncertainties, but never within this share.
# Tuned: by judgement; the estimates of a sound lidar scatter by a few per cent.
CONSTANT_SIGMAS, CONSTANT_SHARE = 2.0, 0.15


def against_estimate(product: xr.Dataset, estimate: Floats) -> xr.Variable:
    """For each time of a product. The fit follows no change that only one or two slots show, nor does a stated one."""
    constant, random = (product[name].values for name in ("lidar_constant", "lidar_constant_uncertainty"))
    # The systematic errors are common to the constant and its estimates, so they part the two no further.
    allowed = np.maximum(CONSTANT_SIGMAS * random, CONSTANT_SHARE * constant)
    return xr.Variable("time", where(np.abs(estimate - constant) > allowed, Verdict.DISAGREES_WITH_CLEAN_AIR))
