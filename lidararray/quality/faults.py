"""The faults of several signals, or of several slots, as one verdict for each cell."""

import numpy as np
import xarray as xr

from ..kernels.compiled import Floats, Integers
from ..variables.flags import Quality
from ..variables.verdicts import SIGNAL_FAULTS, Verdict
from .limits import among, first
from .mean_signal import CELLS, cells_of

# A long mean has a fault if this share of it does. Tuned: by judgement.
NOTABLE_WEIGHT = 0.1
SHARED_FAULTS = (Verdict.OVERLAP_STILL_RISING, Verdict.WRONG_AIR)


def first_faults(*faults: xr.Dataset) -> xr.Dataset:
    """In each cell, the verdict of the first that has one against it. Other variables are those of the first."""
    joined = faults[0]
    for other in faults[1:]:
        sound = joined.variables["signal_verdict"] == Verdict.USABLE
        names = ("signal_verdict", "departure")
        joined = joined.assign({name: other.variables[name].where(sound, joined.variables[name]) for name in names})
    return joined


def shared_faults(pair: xr.Dataset) -> xr.Dataset:
    """Of a Raman signal's faults, those that the elastic signal is likely to have too: the overlap and the air."""
    verdict = pair.variables["signal_verdict"]
    return pair.assign(signal_verdict=verdict.copy(data=among(verdict.values, SHARED_FAULTS)))


def with_distortion_flagged(signal: xr.Dataset, faults: xr.Dataset) -> xr.Dataset:
    """So that a distorted baseline does not pass for overlap."""
    distorted = cells_of(faults, "signal_verdict") == Verdict.DISTORTED_SIGNAL
    return signal.assign(
        quality_flag=(CELLS, cells_of(signal, "quality_flag") | distorted * np.int16(Quality.INSTRUMENTAL))
    )


def of_joined_slots(faults: xr.Dataset, leaders: Integers) -> xr.Dataset:
    """Each leader with the faults of all the slots that name it."""
    if (leaders == np.arange(len(leaders))).all():
        return faults
    verdict = cells_of(faults, "signal_verdict").copy()
    np.maximum.at(verdict, leaders, verdict.copy())
    # The pair's backscatter is that of the single slots.
    return faults.drop_vars("backscatter_ratio", errors="ignore").assign(signal_verdict=(CELLS, verdict))


def with_faults_of_slots(own: xr.Dataset, slots: xr.Dataset, weights: Floats) -> xr.Dataset:
    """The faults of one mean, with those of the slots that have a notable part in it, which also heard their day."""
    verdicts = cells_of(slots, "signal_verdict")
    shares = np.array([weights @ (verdicts == kind) for kind in SIGNAL_FAULTS]) / max(weights.sum(), 1)
    shown = np.where(shares.sum(0) > NOTABLE_WEIGHT, np.array(SIGNAL_FAULTS)[shares.argmax(0)], Verdict.USABLE)[None]
    found = first(cells_of(own, "signal_verdict"), shown) if "signal_verdict" in own else shown.astype(np.int8)
    return own.assign_coords(altitude=slots["altitude"].variable).assign(
        signal_verdict=(CELLS, found), departure=(CELLS, 0.0 * found)
    )
