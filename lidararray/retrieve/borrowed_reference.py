"""The reference of a weak signal, such as 1064 nm by day, from the window that another wavelength has found."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..adapter.signal import lidar_altitude
from ..kernels.air.molecular_signal import clean_air_signal
from ..kernels.calibration import borrowed_window
from ..kernels.calibration.borrowed_window import LongerMean, WeakSignal, level, weighted
from ..kernels.calibration.reference_window import window_weights
from ..kernels.compiled import Booleans, Floats
from ..variables.flags import Quality, Status
from .reference import MAX_CALIBRATION_ERROR
from .variations import CLEAN

# The longer mean takes the slots within this time (minutes) on either side. Tuned: by judgement.
REACH_MINUTES = 60
# The systematic error of the baseline may be this share of the signal in the window. Derived: at twice the error,
# the baseline could be all of that signal.
MAX_BASELINE_SHARE = 0.5
# The sources of systematic error that move a signal's baseline.
BASELINE = ("background", "dark_profile")
NOISE = ("signal_uncertainty", "background_uncertainty")
CELLS = ("time", "altitude")


class BorrowedReference(NamedTuple):
    """What a retrieval needs. Where `status` is not good, the window is NaN."""

    # In the window of a slot that is too noisy by itself, it holds the longer mean.
    signal: xr.Dataset
    window: tuple[xr.DataArray, xr.DataArray]
    # The particle backscatter that the window may hide.
    tolerance: float
    status: xr.Variable


@np.errstate(invalid="ignore", divide="ignore")
def borrowed_reference(
    signal: xr.Dataset, air: xr.Dataset, other: xr.Dataset, other_air: xr.Dataset, found: xr.Dataset, max_error: float
) -> BorrowedReference:
    """`found` has the windows of the signal `other`. All are on (time, altitude), in memory.

    A slot whose own mean in the window has a larger relative error than `max_error` tries the longer mean.
    """
    altitude = signal["altitude"].values
    step, height = altitude[1] - altitude[0], altitude - lidar_altitude(signal)
    (model, molecules), (other_model, other_molecules) = _molecular(signal, air), _molecular(other, other_air)
    strong = _cells(other["signal"]) / other_model
    theirs = (altitude > found["reference_bottom"].values[:, None]) & (
        altitude < found["reference_top"].values[:, None]
    )
    # Coarse particles scatter as much at a long wavelength, so the other signal's tolerance holds here too.
    tolerance = CLEAN / min(air.attrs["wavelength"], other_air.attrs["wavelength"])
    clean = borrowed_window.clean_cells(strong, theirs, other_molecules, height, tolerance)
    clean &= np.isfinite(_cells(signal["signal"])) & (_cells(signal["quality_flag"]) & Quality.INCOMPLETE_OVERLAP == 0)

    def judged(one: xr.Dataset) -> tuple[Booleans, Floats]:
        weak = _weak(one, model)
        window = borrowed_window.best_window(weak, clean, molecules, step)
        return window, window * window_weights(molecules)

    own_window, own_weights = judged(signal)
    own, longer = level(_weak(signal, model), own_weights), LongerMean(_neighbours(signal), clean)
    pooled = _longer_mean(signal, longer)
    window, weights = judged(pooled)
    # The laser's power and the air's transmission differ from slot to slot, by no more than the other signal shows.
    change = weighted(strong, weights) / weighted(longer.mean(strong), weights) - 1
    drift = (change * weighted(_cells(pooled["signal"]) / model, weights))[:, None] * model
    pooled["background_uncertainty"] = (CELLS, np.hypot(_cells(pooled["background_uncertainty"]), drift))
    # The choice goes by the longer mean's level, so that it does not favour the slots whose noise came out high.
    mean = level(_weak(pooled, model), weights)
    helped = ((own.random > max_error * mean.value) & (mean.random < own.random))[:, None]
    window = np.where(helped, window, own_window)
    replaced = xr.Variable(CELLS, helped & window)
    chosen = signal.assign({name: signal.variables[name].where(~replaced, pooled.variables[name]) for name in pooled})

    weak = _weak(chosen, model)
    mean = level(weak, window * window_weights(molecules))
    reasons = {
        Status.NO_REFERENCE_WINDOW: ~window.any(-1) | borrowed_window.contradicts(weak, window, molecules),
        Status.UNCERTAIN_BASELINE: mean.baseline > MAX_BASELINE_SHARE * np.maximum(mean.value, mean.random),
        Status.TOO_NOISY: ~(mean.random <= MAX_CALIBRATION_ERROR * mean.value),
    }
    status = np.select(list(reasons.values()), list(reasons), Status.GOOD).astype(np.int8)
    inside = np.where(window & (status == Status.GOOD)[:, None], altitude, np.nan)
    bottom, top = np.fmin.reduce(inside, -1) - step / 2, np.fmax.reduce(inside, -1) + step / 2
    ends = xr.DataArray(bottom, dims="time"), xr.DataArray(top, dims="time")
    return BorrowedReference(chosen, ends, tolerance, xr.Variable("time", status))


def flag_borrowed(product: xr.Dataset, status: xr.Variable) -> xr.Dataset:
    """A retrieval on such a reference, which is valid only under the window: above, the signal failed its own tests."""
    flags, own = product.variables["quality_flag"], product.variables["status"]
    beyond = product.variables["altitude"].to_base_variable() > product.variables["reference_bottom"]
    flags = (
        flags
        | beyond * np.int16(Quality.OUTSIDE_ALTITUDE_LIMITS)
        | (own == Status.GOOD) * np.int16(Quality.BORROWED_REFERENCE)
    )
    return product.assign(quality_flag=flags, status=own.where(status == Status.GOOD, status))


def _cells(variable: xr.DataArray) -> np.ndarray:
    return variable.transpose(..., *CELLS).values


def _molecular(signal: xr.Dataset, air: xr.Dataset) -> tuple[Floats, Floats]:
    """The signal of clean air, and its backscatter."""
    backscatter, extinction = (
        _cells(air[f"molecular_{name}"].broadcast_like(signal["signal"])) for name in ("backscatter", "extinction")
    )
    step = np.diff(signal["altitude"].values[:2])
    path = step / np.cos(np.radians(signal["zenith_angle"].values))[:, None]
    return clean_air_signal(backscatter, extinction, extinction, path), backscatter


def _weak(signal: xr.Dataset, model: Floats) -> WeakSignal:
    terms = _cells(signal["signal_systematic_terms"])[np.isin(signal["source"].values, BASELINE)]
    noise, common = (np.nan_to_num(_cells(signal[name])) / model for name in NOISE)
    return WeakSignal(_cells(signal["signal"]) / model, noise, common, np.sqrt(np.nansum(terms**2, 0)) / model)


def _neighbours(signal: xr.Dataset) -> Floats:
    """The weight of each slot in the longer mean of each: its shots, if it is near and of the same channels."""
    time, source = signal["time"].values, signal["signal_source"].values
    near = np.abs(time[:, None] - time) <= np.timedelta64(REACH_MINUTES, "m")
    return np.asarray((near & (source[:, None] == source)) * np.nan_to_num(signal["shots"].values), float)


def _longer_mean(signal: xr.Dataset, longer: LongerMean) -> xr.Dataset:
    arrays = {name: (CELLS, longer.noise(_cells(signal[name]))) for name in NOISE}
    terms = ("source", *CELLS), longer.mean(_cells(signal["signal_systematic_terms"]))
    means = {"signal": (CELLS, longer.mean(_cells(signal["signal"]))), "signal_systematic_terms": terms}
    return xr.Dataset(arrays | means, {"source": signal["source"].values})
