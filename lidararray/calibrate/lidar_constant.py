"""The lidar constant of a signal: each slot's estimate, and the fit in time."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from ..adapter.arguments import checked_keys
from ..adapter.days import map_days, times_of
from ..adapter.signal import check_same_line
from ..errors import InputError
from ..kernels.calibration.lidar_constant import FitRules, fit_constant
from ..kernels.compiled import Floats, Integers
from ..quality.rule import with_verdicts
from ..retrieve.column_profiles import CONSTANT
from ..retrieve.lidar_constant import SCATTER, in_own_unit
from ..station.calibration import CalibrationKeys
from ..variables.calibrated import Retrieval
from ..variables.flags import Status
from ..variables.verdicts import Verdict
from .series import DAY_S, Estimates, Fitted, SeriesFit, check_dimensions, on_time

KEYS = CalibrationKeys()
ESTIMATE, VERDICT = "lidar_constant_estimate", "lidar_constant_verdict"
OWN = (ESTIMATE, f"{ESTIMATE}_uncertainty", "lidar_constant_outlier")
# A fitted constant and its errors move in these relative steps, so that a stored day falls due only when its constant
# has really changed. Tuned: by judgement, far below the errors.
VALUE_STEP, UNCERTAINTY_STEP = 0.001, 0.0025


def lidar_constant(
    products: xr.Dataset | Sequence[xr.Dataset],
    *,
    max_age_days: float = KEYS.max_age_days,
    smoothing_days: float = KEYS.smoothing_days,
    jump: float = KEYS.jump,
    drift_per_day: float = KEYS.drift_per_day,
    max_estimate_error: float = KEYS.max_estimate_error,
) -> xr.Dataset:
    """Fit the lidar constant in time, from the slots that were calibrated on clean air (LAS Sect. 5.7).

        C = X / ((β_mol + β) T²)

    `retrieve.optical_depth` gives this estimate for each slot. Outliers are left out, jumps are found, and each
    estimate is replaced by a straight line through its neighbours on its own side of any jump. Changes of some
    hours, such as dew or a daily cycle, are followed where three or more estimates in a row show them.

    Parameters
    ----------
    products
        A Dataset with each slot's `lidar_constant` and its uncertainties on `time`, such as a stored Klett or Raman
        product, or several on the same times: each slot's most certain one serves. They may be lazy. All must be of one
        signal, with the same detector settings throughout.
    max_age_days
        A slot with no estimate this near in time has no constant.
    smoothing_days
        The straight line goes through the estimates this near.
    jump
        A lasting, significant relative step of at least this size is a jump, which no fit crosses.
    drift_per_day
        How fast, relatively, the constant may move unseen. It widens the uncertainty away from the estimates.
    max_estimate_error
        A slot whose constant has a larger relative uncertainty, random and systematic together, gives no estimate.

    Returns
    -------
    On the same times: the fitted `lidar_constant`, in the signal's unit times m sr, with its uncertainties; each slot's
    own `lidar_constant_estimate`; `lidar_constant_outlier`; and `status`.

    Examples
    --------
    >>> import lidararray
    >>> import numpy as np, xarray as xr
    >>> time = np.arange("2024-06-15T00", "2024-06-16T00", dtype="datetime64[h]").astype("datetime64[ns]")
    >>> nights = xr.DataArray(np.where(np.arange(24) < 6, 4e12, np.nan), {"time": time})
    >>> slots = xr.Dataset({"lidar_constant": nights, "lidar_constant_uncertainty": 0.02 * nights})
    >>> at_noon = lidararray.calibrate.lidar_constant(slots).sel(time="2024-06-15T12")
    >>> f"{at_noon.lidar_constant.item():.2g}"
    '4e+12'
    """
    keys = checked_keys(
        CalibrationKeys,
        max_age_days=max_age_days,
        smoothing_days=smoothing_days,
        jump=jump,
        drift_per_day=drift_per_day,
        max_estimate_error=max_estimate_error,
    )
    slots = [_slot_constants(product) for product in ([products] if isinstance(products, xr.Dataset) else products)]
    if not slots or not all(np.array_equal(one["time"].values, slots[0]["time"].values) for one in slots):
        raise InputError("lidar_constant needs one product, or several on the same times.")
    check_same_line({f"product {number}": one for number, one in enumerate(slots, 1)})
    outputs = dict.fromkeys((*CONSTANT, SCATTER, *OWN, "status"), ())
    fitted = map_days(partial(_fitted, keys), slots, times_of(slots[0], "The product"), outputs, {}, all_at_once=True)
    return fitted.assign_attrs({key: value for key, value in slots[0].attrs.items() if key == "wavelength"})


def _slot_constants(product: xr.Dataset) -> xr.Dataset:
    if not isinstance(product, xr.Dataset) or not set(CONSTANT[:2]) <= set(product):
        raise InputError(
            "The product has no lidar_constant with an uncertainty. Add it with "
            "retrieve.optical_depth(product, elastic=signal, air=air)."
        )
    check_dimensions(product["lidar_constant"], "lidar_constant", "time")
    product = with_verdicts(product)
    return product[[name for name in (*CONSTANT, VERDICT, "status", "signal_source", "retrieval") if name in product]]


def _fitted(keys: CalibrationKeys, *products: xr.Dataset) -> xr.Dataset:
    time = products[0]["time"].values
    estimates = on_time(slot_estimates(products, len(time), keys.max_estimate_error), time)
    constant = absolute(constant_fit(keys).over(estimates, ESTIMATE))
    own = own_estimates_fit(keys).over(estimates, ESTIMATE)
    return on_time(constant | own | {"status": constant_status(constant["lidar_constant"])}, time)


def slot_estimates(products: Sequence[xr.Dataset], count: int, max_error: float) -> Fitted:
    """Each slot's most certain constant, with its random and systematic uncertainty together."""
    value, error = np.full(count, np.nan), np.full(count, max_error)
    for product in products:
        constant, random, systematic = (product[name].values if name in product else 0.0 for name in CONSTANT)
        own = np.hypot(random, systematic) / constant
        better = in_own_unit(product).values & (own <= error)
        if VERDICT in product:
            better &= product[VERDICT].values == Verdict.USABLE
        if "status" in product:
            better &= product["status"].values == Status.GOOD
        if "retrieval" in product:
            # Such a slot only repeats the constant that it was given.
            better &= product["retrieval"].values != Retrieval.LIDAR_CONSTANT
        value, error = np.where(better, constant, value), np.where(better, own, error)
    return {ESTIMATE: value, f"{ESTIMATE}_uncertainty": value * error}


def constant_status(constant: Floats) -> Integers:
    return np.where(np.isfinite(constant), Status.GOOD, Status.NO_LIDAR_CONSTANT).astype(np.int8)


def fit_rules(keys: CalibrationKeys) -> FitRules:
    return FitRules(keys.max_age_days, keys.smoothing_days, keys.jump, keys.drift_per_day)


def constant_fit(keys: CalibrationKeys) -> SeriesFit:
    """It gives the constant as `value`, and its relative errors."""
    return SeriesFit(partial(_fit, rules=fit_rules(keys)), keys.max_age_days + keys.smoothing_days)


def own_estimates_fit(keys: CalibrationKeys) -> SeriesFit:
    """It gives each slot its own estimate, and says whether that is an outlier."""
    return SeriesFit(partial(_own_estimates, rules=fit_rules(keys)), keys.max_age_days + keys.smoothing_days)


def absolute(fitted: Fitted) -> Fitted:
    """What `constant_fit` gives, in the stored names."""
    value = fitted["value"]
    errors = (value * fitted[name] for name in ("random", "systematic", "scatter"))
    return dict(zip((*CONSTANT, SCATTER), (value, *errors), strict=True))


def _fit(estimates: Estimates, slots: Floats, rules: FitRules) -> Fitted:
    origin = slots[0] // DAY_S * DAY_S if slots.size else 0.0
    time, value, uncertainty = estimates
    fit = fit_constant((time - origin) / DAY_S, value, uncertainty, (slots - origin) / DAY_S, rules)
    errors = {"random": fit.random, "systematic": fit.systematic, "scatter": fit.scatter}
    rounded = {name: np.ceil(error / UNCERTAINTY_STEP) * UNCERTAINTY_STEP for name, error in errors.items()}
    return rounded | {"value": np.exp(np.round(np.log(fit.constant) / VALUE_STEP) * VALUE_STEP)}


def _own_estimates(estimates: Estimates, slots: Floats, rules: FitRules) -> Fitted:
    time, value, uncertainty = estimates
    own = np.full((2, slots.size), np.nan)
    own[:, np.isin(slots, time)] = np.array([value, uncertainty])[:, np.isin(time, slots)]
    outlier = fit_constant(time / DAY_S, value, uncertainty, slots / DAY_S, rules).outlier * 1.0
    return dict(zip(OWN, (*own, outlier), strict=True))
