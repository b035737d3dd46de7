"""What a counter's dead time lacks, from means that were corrected with the stated one. Arrays are (slots, cells)."""

import numpy as np

from ..compiled import Booleans, Floats

# A fit needs this many cells. Derived: twice its three unknowns.
LEAST_CELLS = 6
# Derived: each round squares the relative error, which starts below a half.
ROUNDS = 3


def missing_dead_time(
    analog: Floats, rate: Floats, sky: Floats, variance: Floats, used: Booleans, fold: float = 0.0
) -> tuple[Floats, Floats]:
    """For each slot the Δτ (µs) that makes counting a straight line against analog, and its error.

    A rate c that was corrected with too short a dead time is truly c / (1 − c Δτ). For a paralysable counter, c Δτ
    grows by 1 / (1 − c `fold`), with the stated dead time as `fold`. `rate` and `sky` are in MHz, `rate` with the sky.
    `variance` is the relative one of analog against counting.
    """
    enough = used.sum(1) >= LEAST_CELLS
    missing, error = np.full((2, len(rate)), np.nan)
    used, sky = used[enough], sky[enough, None]
    analog, rate, variance = (np.where(used, values[enough], 1.0) for values in (analog, rate, variance))
    weight, change = used / (variance * analog**2), np.zeros((len(rate), 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(ROUNDS):
            whole, dark = (one / (1 - change * one / (1 - fold * one)) for one in (rate, sky))
            bend = whole**2 / (1 - fold * rate) - dark**2 / (1 - fold * sky)
            design = np.stack([whole - dark, bend, np.ones(rate.shape)], axis=1)
            weighted = design * weight[:, None]
            covariance = np.linalg.pinv(np.nan_to_num(weighted @ design.transpose(0, 2, 1)), hermitian=True)
            fitted = covariance @ (weighted @ analog[..., None])
            change = change + fitted[:, 1] / fitted[:, 0]
        misfit = (weight * (analog - (design * fitted).sum(1)) ** 2).sum(1) / (used.sum(1) - 3)
        missing[enough] = change[:, 0]
        error[enough] = np.sqrt(covariance[:, 1, 1] * np.maximum(misfit, 1)) / np.abs(fitted[:, 0, 0])
    return missing, error
