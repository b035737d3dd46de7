"""EARLINET's quality bounds (Mattis et al. 2016, Sect. 5)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..variables.statistics import BoundsKept
from .quantities import Values

# Above this wavelength (nm), the bounds for 1064 nm apply. Tuned: by judgement.
INFRARED_NM = 900.0


class Limit(NamedTuple):
    """A layer passes if it keeps either the relative or the absolute limit."""

    relative: float
    absolute: float

    def verdict(self, relative: Values, absolute: Values) -> NDArray[np.int8]:
        kept = BoundsKept.PASS_RELATIVE * (np.abs(relative) <= self.relative)
        kept = kept + BoundsKept.PASS_ABSOLUTE * (np.abs(absolute) <= self.absolute)
        return np.where(np.isfinite(absolute), kept, BoundsKept.NOT_JUDGED).astype(np.int8)


class Bounds(NamedTuple):
    """The limits on the mean deviation and on the root-mean-square deviation."""

    mean: Limit
    rms: Limit


# Each limit is a fraction and an absolute value, in 1/m or 1/(m sr). Published: Mattis et al. 2016, Sect. 5.
EXTINCTION_BOUNDS = Bounds(mean=Limit(0.20, 5e-5), rms=Limit(0.25, 1e-4))
# The same for backscatter at 355 and 532 nm. Published: Mattis et al. 2016, Sect. 5.
BACKSCATTER_BOUNDS = Bounds(mean=Limit(0.20, 5e-7), rms=Limit(0.25, 5e-7))
# The same for backscatter at 1064 nm. Published: Mattis et al. 2016, Sect. 5.
INFRARED_BACKSCATTER_BOUNDS = Bounds(mean=Limit(0.30, 5e-7), rms=Limit(0.30, 5e-7))


def earlinet_bounds(name: str, wavelength: float | None) -> Bounds | None:
    """The bounds for a variable at a wavelength (nm), or None if EARLINET sets none."""
    if name == "extinction":
        return EXTINCTION_BOUNDS
    if name != "backscatter":
        return None
    if wavelength is not None and wavelength > INFRARED_NM:
        return INFRARED_BACKSCATTER_BOUNDS
    return BACKSCATTER_BOUNDS
