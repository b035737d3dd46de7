"""The gain ratio from clean air, whose depolarisation is taken to be the molecules'. It is a last resort."""

from functools import partial

import numpy as np
import xarray as xr

from ..kernels.calibration.reference_window import window_weights
from ..kernels.compiled import Floats
from ..retrieve.borrowed_reference import BASELINE
from ..retrieve.depolarization import STATED_MOLECULAR_TOLERANCE
from ..retrieve.variations import CLEAN
from ..station.polarization import PolarizationKeys
from ..variables.detection import GainSource
from ..variables.flags import NOT_AEROSOL
from .gain_ratio import GAIN, as_pair
from .series import DAY_S, Estimates, Fitted, SeriesFit

ESTIMATE = "gain_ratio_clean_air"
# The share of cross-polarised light from the particles that a reference window hides. Tuned: by judgement, between
# sulphate's 0.01 and dust's 0.23.
HIDDEN_CROSS_SHARE = 0.1
# A slot gives no estimate if noise and baseline leave it more uncertain than this. Tuned: by judgement.
MAX_SIGNAL_ERROR = 0.2
# There is no gain ratio if it is more uncertain than this. Derived: at twice the error, all depolarisation could be 0.
MAX_ERROR = 0.5
# The estimates within this many days serve a slot. Tuned: by judgement, so that some are of another air mass.
REACH_DAYS = 7.0
# Particles can only raise an estimate, so this quantile of them is taken. Tuned: by judgement.
QUANTILE = 0.25
# The ratio and its error move in these relative steps, so that few stored days fall due. Tuned: far below the error.
STEP = 0.01


@np.errstate(invalid="ignore", divide="ignore")
def slot_estimates(
    cross: xr.Dataset, other: xr.Dataset, air: xr.Dataset, window: xr.Dataset, keys: PolarizationKeys
) -> Fitted:
    """η* = K (I_R / I_T) / δ*, with the apparent ratio δ* of the molecules, in each slot's reference window.

    The uncertainty is the whole one: signals, molecules, cross-talk and hidden particles. `other` has the `cloud_flag`.
    """
    pair, altitude = as_pair(cross, other), other["altitude"].values
    molecules = air["molecular_backscatter"].transpose("time", "altitude").values
    under_top = altitude < window["reference_top"].values[:, None]
    inside = under_top & (altitude > window["reference_bottom"].values[:, None]) & np.isfinite(pair.cross + pair.other)
    # A cloud depolarises the beam that crosses it.
    inside &= ~(under_top & (other["cloud_flag"].values & NOT_AEROSOL != 0)).any(-1, keepdims=True)
    weights = window_weights(molecules) / molecules

    def total(values: Floats) -> Floats:
        return np.asarray(np.where(inside, np.nan_to_num(values) * weights, 0).sum(-1))

    variance = np.zeros(len(inside))
    for signal, values, noise in ((cross, *pair[:2]), (other, *pair[2:4])):
        terms = signal["signal_systematic_terms"].transpose("source", "time", "altitude").values
        shared = (signal["background_uncertainty"].values, *terms[np.isin(signal["source"].values, BASELINE)])
        variance += (total(noise**2 * weights) + sum(total(one) ** 2 for one in shared)) / total(values) ** 2

    clean, h_cross = keys.molecular_depolarization or 0.0, keys.cross_gh[1]
    hidden = HIDDEN_CROSS_SHARE * CLEAN / air.attrs["wavelength"] * total(np.ones(1)) / total(molecules)
    expected = _apparent(keys, clean, h_cross)
    varied = (
        _apparent(keys, clean + STATED_MOLECULAR_TOLERANCE, h_cross),
        _apparent(keys, clean, h_cross + keys.cross_talk_tolerance),
        _apparent(keys, clean + hidden, h_cross),
    )
    error = np.sqrt(variance + sum((one / expected - 1) ** 2 for one in varied))
    value = keys.calibration_k * total(pair.cross) / total(pair.other) / expected
    value = np.where((value > 0) & (variance < MAX_SIGNAL_ERROR**2) & np.isfinite(error), value, np.nan)
    return {ESTIMATE: value, f"{ESTIMATE}_uncertainty": value * error}


def _apparent(keys: PolarizationKeys, depolarization: Floats | float, h_cross: float) -> Floats:
    """δ*, the ratio of two channels of equal gain (Freudenthaler 2016)."""
    a, (g_other, h_other) = (1 - np.asarray(depolarization)) / (1 + np.asarray(depolarization)), keys.other_gh
    return np.asarray((keys.cross_gh[0] + a * h_cross) / (g_other + a * h_other))


def clean_air_fit(keys: PolarizationKeys) -> SeriesFit:
    """It gives the ratio as `value`, and its relative `error`."""
    days = min(REACH_DAYS, keys.gain_ratio_age_days)
    return SeriesFit(partial(_fit, days=days), days)


def _fit(estimates: Estimates, slots: Floats, days: float) -> Fitted:
    level, error = np.full((2, len(slots)), np.nan)
    first, last = np.searchsorted(estimates.time, (slots - days * DAY_S, slots + days * DAY_S))
    for start, stop in {*zip(first[last > first], last[last > first], strict=True)}:
        value, uncertainty = estimates.value[start:stop], estimates.uncertainty[start:stop]
        low, median = np.quantile(np.log(value), (QUANTILE, 0.5))
        # The errors are common to all slots, so no number of them lowers it.
        own = (first == start) & (last == stop)
        level[own], error[own] = low, np.hypot(np.median(uncertainty / value), median - low)
    return {"value": np.exp(np.round(level / STEP) * STEP), "error": np.ceil(error / STEP) * STEP}


def or_from_clean_air(gain: xr.Dataset, fitted: Fitted, tolerance: float | None) -> xr.Dataset:
    """`gain`, with what `clean_air_fit` gives in the slots that no calibration serves."""
    value, error = fitted["value"], np.where(fitted["error"] <= MAX_ERROR, fitted["error"], np.nan)
    # Depolarisation goes as the inverse of the gain ratio. This much more of that takes the share `error` from it.
    systematic = value * (error / (1 - error) if tolerance is None else tolerance)
    served = gain[GAIN[0]].notnull().values | np.isnan(systematic)
    clean = (value, 0 * value, systematic, np.int8(GainSource.CLEAN_AIR))
    return gain.assign(
        {name: ("time", np.where(served, gain[name].values, own)) for name, own in zip(GAIN, clean, strict=True)}
    )
