"""How far an analog baseline is off: measured against counting at night, and carried to the slots without counting.

It is only a size, by which a signal is judged. Nothing is subtracted, since daylight bends a baseline in ways that no
night shows.
"""

import numpy as np

from ..kernels.compiled import Floats
from ..kernels.quality.means import and_below, layer_means, running_mean
from ..kernels.regression import fit_line
from ..preprocess.glue import Closure
from .series import DAY_S, Estimates, Fitted, SeriesFit

OFFSET = "analog_offset"
# Analog departs from counting if it differs by this share, and by this many standard errors more. Tuned: by judgement,
# as for the two channels of one slot.
DEPARTURE, SIGMAS = 0.03, 4.0
# The channels are compared in layers of this depth (m). Tuned: by judgement.
LAYER_DEPTH = 600.0
# Their scales are matched until the signal has fallen to this share of that at their joint. Tuned: by judgement.
MATCHED_SHARE = 0.1
# The least relative difference between two real channels. Tuned: by judgement.
CHANNEL_MISMATCH = 0.005
# Offsets are rounded to whole powers of this, so that a new night seldom makes its neighbours due. Tuned: by judgement.
ROUNDING = 1.2


def baseline_offset(closure: Closure, cell_length: float) -> float:
    """Analog less scaled counting in mV, without its sign, where it first matters beyond the joint; else 0.

    `closure` is that of one long mean. NaN if the channels cannot be compared.
    """
    with np.errstate(all="ignore"):
        difference = closure.difference
        beyond = ~and_below(closure.joint) & np.isfinite(difference.value + difference.variance)
        if not beyond.any():
            return np.nan
        # A wrong dead time gives a wrong factor, which is no fault of the baseline.
        level = np.where(beyond, closure.level, np.nan)
        strong = level > MATCHED_SHARE * np.nanmax(level)
        weight = 1 / (difference.variance + CHANNEL_MISMATCH**2)
        line = fit_line(*(np.where(strong, part, 0.0) for part in (1 / level, difference.value, weight)))
        rest = np.where(beyond, difference.value - np.nan_to_num(line.intercept)[:, None], np.nan)
        half = round(LAYER_DEPTH / cell_length / 2)
        mean, noise = layer_means(difference._replace(value=rest), half)
        offset = np.abs(running_mean(rest * level, half))
        departs = np.abs(mean) > DEPARTURE + SIGMAS * noise
    return float(offset[departs][0]) if departs.any() else 0.0


def offset_fit(days: float) -> SeriesFit:
    """The median over the glued slots within so many days. A slot that is glued itself needs none."""

    def fit(estimates: Estimates, times: Floats) -> Fitted:
        offset = np.full(len(times), np.nan)
        for slot in np.flatnonzero(~np.isin(times, estimates.time)):
            near = np.sort(estimates.value[np.abs(estimates.time - times[slot]) <= days * DAY_S])
            if near.size and (median := near[near.size // 2]) > 0:
                offset[slot] = ROUNDING ** np.round(np.log(median) / np.log(ROUNDING))
        return {OFFSET: offset}

    return SeriesFit(fit, days)
