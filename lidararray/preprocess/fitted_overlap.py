"""A signal corrected with an overlap that changes in time."""

import numpy as np
import xarray as xr

from ..errors import InputError
from ..station.instrument import SignalKeys
from ..variables.flags import Quality
from ..variables.overlap import OverlapSource
from .overlap import TRUSTED

CELLS = ("time", "altitude")
READ = ("overlap", "overlap_systematic_uncertainty", "overlap_prior_share", "lowest_usable_range", "overlap_source")
SCALED = ("signal", "signal_uncertainty", "background_uncertainty")
# A cell is flagged if more than this share of its lidar ratio is assumed. Derived: it is then more assumed than not.
MOSTLY_ASSUMED = 0.5


def with_fitted_overlap(signal: xr.Dataset, overlap: xr.Dataset, keys: SignalKeys) -> xr.Dataset:
    """Both are in memory, on the same times. Where `overlap` has no source, the signal stays as it is.

    The signal is never trusted below a stated `full_overlap_m`. Its own overlap may differ from the fitted one by
    `overlap_tolerance` of its distance from 1.
    """
    fitted = (overlap["overlap_source"].values != OverlapSource.NONE)[:, None]
    function, doubt, assumed = (overlap.variables[name].transpose(*CELLS).values for name in READ[:3])
    # Nearer than it is trusted, the correction stops growing: it would turn stray light into a layer.
    function = np.where(fitted, np.fmax(function, TRUSTED), 1.0)
    changed = {name: signal.variables[name] / xr.Variable(CELLS, function) for name in SCALED}

    trusted = np.fmax(overlap["lowest_usable_range"].values, keys.full_overlap_m or 0)
    lowest = signal.attrs["station_altitude"] + trusted * np.cos(np.radians(signal["zenith_angle"].values))
    lowest = np.where(fitted[:, 0], lowest, signal.attrs["full_overlap_altitude"])
    flags = signal.variables["quality_flag"].values & ~np.int16(Quality.INCOMPLETE_OVERLAP)
    flags |= (signal["altitude"].values < lowest[:, None]) * np.int16(Quality.INCOMPLETE_OVERLAP)
    flags |= (fitted & (assumed > MOSTLY_ASSUMED)) * np.int16(Quality.ASSUMED_LIDAR_RATIO)
    changed["quality_flag"] = xr.Variable(CELLS, flags)

    if "signal_systematic_terms" in signal:
        terms = signal.variables["signal_systematic_terms"].transpose("source", *CELLS)
        values, own = terms.values / function, signal["source"].values.tolist().index("overlap")
        missing = np.hypot(np.nan_to_num(doubt), keys.overlap_tolerance * (1 - function)) / function
        values[own] = np.where(fitted, -changed["signal"].values * missing / (1 + missing), values[own])
        changed["signal_systematic_terms"] = terms.copy(data=values)
    return signal.assign(changed).assign_attrs(full_overlap_altitude=float(lowest.min()))


def overlap_at(overlap: xr.Dataset, times: np.ndarray, altitude: np.ndarray) -> xr.Dataset:
    """A user's fitted overlap, at the slot that is nearest to each time."""
    if not set(READ) <= set(overlap):
        raise InputError("overlap must be a DataArray on range, or the Dataset that calibrate.overlap returns.")
    if overlap.sizes["altitude"] != len(altitude) or not np.allclose(overlap["altitude"].values, altitude):
        raise InputError("The fitted overlap is on other altitudes than the signal. Give the same step_m and top_m.")
    return overlap[list(READ)].sel(time=times, method="nearest").assign_coords(time=times)
