"""A fitted lidar constant against what each slot's own clean air gives."""

import numpy as np

from ..kernels.compiled import Floats, Integers
from ..variables.verdicts import Verdict
from .limits import where

# The two disagree beyond this many of the constant's total uncertainties, but never within this share.
# Tuned: by judgement; the estimates of a sound lidar scatter by a few per cent.
CONSTANT_SIGMAS, CONSTANT_SHARE = 2.0, 0.15


def against_estimate(constant: Floats, uncertainty: Floats, estimate: Floats) -> Integers:
    """Dew on the window lowers the constant for some hours, which a fit over days does not follow."""
    allowed = np.maximum(CONSTANT_SIGMAS * uncertainty, CONSTANT_SHARE * constant)
    return where(np.abs(estimate - constant) > allowed, Verdict.DISAGREES_WITH_CLEAN_AIR)
