"""What an elastic signal alone tells of its overlap: from where it is complete, and whether it is another signal's."""

import numpy as np
import xarray as xr

from ..adapter.days import Times
from ..adapter.signal import lidar_altitude
from ..kernels.compiled import Floats
from ..kernels.quality.means import greatest
from ..kernels.quality.pooling import pooled
from ..preprocess.overlap import first_peak, from_range, half_range
from ..station.instrument import SignalKeys
from ..variables.overlap import OverlapSource
from ..variables.verdicts import Verdict
from .overlap import unfitted
from .series import on_time

# Aerosol moves a peak outwards more often than inwards, so this quantile of the slots' peaks serves.
# Tuned: by judgement, as for `init`.
PEAK_QUANTILE = 0.3
# Two signals are of one telescope if they reach half of their peaks within this share of each other.
# Tuned: by judgement; aerosol moves that range by up to a tenth.
SAME_RISE = 0.2
# Derived: a tolerance of 1 would leave no signal to divide by.
MOST_MISSING = 0.99


def near_range(signal: xr.Dataset, faults: xr.Dataset) -> xr.Dataset:
    """For each slot of a signal in memory. `faults` are those that it shows by itself."""
    ranges, profiles = _ranges(signal), signal["signal"].transpose("time", "altitude").values
    measured = np.isfinite(profiles).any(axis=1)
    # Where the peak is clipped, nothing is known of the overlap below the first cell that is not.
    lowest = np.isfinite(profiles).argmax(axis=1)
    peaks = np.maximum([first_peak(profile, ranges) for profile in profiles], ranges[lowest] * (lowest > 0))
    rising = greatest(ranges, faults["signal_verdict"].values == Verdict.OVERLAP_STILL_RISING)[:, 0]
    found = {
        "first_peak_range": np.where(measured, peaks, np.nan),
        "half_overlap_range": np.array(
            [half_range(one, ranges, peak) for one, peak in zip(profiles, peaks, strict=True)]
        ),
        "full_overlap_range": np.where(np.isfinite(faults["reference_top"].values), rising, np.nan),
    }
    return on_time(found, signal["time"].values)


def without_correction(estimates: xr.Dataset, times: Times, keys: SignalKeys) -> xr.Dataset:
    """An overlap of 1, from the range that the slots of a span show. A missing overlap shows only in clean air."""
    altitude, peaks, rising = (
        estimates[name].values for name in ("altitude", "first_peak_range", "full_overlap_range")
    )
    result = unfitted(times, altitude)
    if not np.isfinite(peaks).any():
        return result
    shown = pooled(np.nan_to_num(np.append(rising, np.nan))[:, None], np.isfinite(np.append(rising, np.nan))[:, None])
    full = max(float(np.nanquantile(peaks, PEAK_QUANTILE)), float(shown[-1, 0]), keys.full_overlap_m or 0)
    missing = -from_range(full, keys, _ranges(estimates), estimated=True).term
    result["overlap"].values[:], result["overlap_prior_share"].values[:] = 1, 0
    result["overlap_uncertainty"].values[:] = missing
    result["overlap_systematic_uncertainty"].values[:] = missing / (1 - missing.clip(max=MOST_MISSING))
    result["lowest_usable_range"].values[:], result["overlap_source"].values[:] = full, OverlapSource.ELASTIC_PROFILES
    return result


def usual_half_range(estimates: xr.Dataset) -> float:
    known = estimates["half_overlap_range"].values[np.isfinite(estimates["half_overlap_range"].values)]
    return float(np.median(known)) if known.size else np.nan


def rise_alike(one: float, other: float, cell: float) -> bool:
    """Whether two signals that reach half of their peaks at these ranges (m) look through one telescope."""
    return bool(abs(one - other) <= SAME_RISE * max(one, other) + cell / 2)


def _ranges(dataset: xr.Dataset) -> Floats:
    cosine = np.cos(np.radians(np.nan_to_num(dataset["zenith_angle"].values[0])))
    return np.asarray((dataset["altitude"].values - lidar_altitude(dataset)) / cosine)
