"""The overlap function from Raman measurements."""

from functools import partial

import numpy as np
import xarray as xr

from ..adapter.arguments import Number
from ..adapter.profiles import CELLS, PROFILE, Fields
from ..adapter.signal import Signal
from ..kernels.calibration.reference_window import ReferenceWindow
from ..kernels.compiled import Floats, Integers
from ..kernels.overlap import estimate
from ..kernels.quality.means import running_mean
from ..variables.flags import Quality, Status
from . import quality
from . import reference as calibration
from .arguments import Reference, RetrievalCall
from .parameters import ANGSTROM, LIDAR_RATIO, LIDAR_RATIO_TOLERANCE
from .plan import RetrievalPlan
from .raman_slope import wavelength_factor

__all__ = ["overlap"]

OUTPUTS = dict.fromkeys(("overlap", "overlap_uncertainty", "overlap_systematic_uncertainty"), CELLS)
ESTIMATES = dict.fromkeys(
    ("overlap_estimate", "overlap_estimate_uncertainty", "depth_per_lidar_ratio", "depth_per_reference_ratio"), CELLS
) | {"reference_ratio_uncertainty": PROFILE}
SPOILED = (Quality.SATURATED | Quality.INSTRUMENTAL).value
# The Raman signal's slow course is its mean over this depth (m). Tuned: by judgement, the narrowest reference window.
COURSE_M = 1000.0


def overlap(
    elastic: Signal,
    raman: Signal,
    air: xr.Dataset,
    lidar_ratio: Number = LIDAR_RATIO.default,
    reference: Reference = None,
    *,
    angstrom: Number = ANGSTROM.default,
    lidar_ratio_tolerance: float = LIDAR_RATIO_TOLERANCE.default,
) -> xr.Dataset:
    """The overlap of the beam and the field of view in each profile, from an elastic and a Raman signal.

    The overlap cancels in the Raman backscatter β. With an assumed lidar ratio S and the number density N, the overlap
    is what the Raman signal X_R lacks (Wandinger and Ansmann 2002):

        O ∝ X_R / (N exp(−∫ (α_mol(λ₀) + α_mol(λ_R) + (1 + (λ₀ / λ_R)^angstrom) S β) dr))

    Its systematic uncertainty grows with the particles' optical depth, so take clean nights.

    Parameters
    ----------
    elastic, raman
        Range-corrected signals, as for `retrieve.raman`. Both must have the same overlap, and no correction for it.
    air
        The molecular scattering at the signals' altitudes, from `lidararray.molecular` with `raman_wavelength`.
    lidar_ratio
        Of the particles, in sr; a number or a DataArray.
    reference
        A window (bottom, top), in metres above sea level, that is free of particles and in which the overlap is
        complete. By default it is found as in `retrieve.raman`.
    angstrom
        The Ångström exponent of particle extinction between the two wavelengths; a number or a DataArray.
    lidar_ratio_tolerance
        In sr. Its effect is the overlap's systematic uncertainty.

    Returns
    -------
    `overlap` with both uncertainties, unsmoothed, up to the top of the reference window; and for each profile
    `reference_bottom`, `reference_top` and `status`.

    Examples
    --------
    An overlap that rises linearly up to 1500 m is 0.5 at 750 m:

    >>> import numpy as np
    >>> import lidararray
    >>> from lidararray import retrieve
    >>> air = lidararray.molecular(np.arange(30.0, 9000, 60), 355, raman_wavelength=387)
    >>> extinction = 1e-4 * (air.altitude < 2000)
    >>> up = 60 * (air.molecular_extinction + extinction).cumsum()
    >>> down = 60 * (air.molecular_extinction_raman + extinction * 355 / 387).cumsum()
    >>> nitrogen = air.number_density * np.exp(-up - down)
    >>> elastic = (air.molecular_backscatter + extinction / 50) * np.exp(-2 * up)
    >>> true = np.minimum(air.altitude / 1500, 1)
    >>> found = retrieve.overlap(elastic * true, nitrogen * true, air, lidar_ratio=50, reference=(6000, 8000))
    >>> round(found.overlap.sel(altitude=750).item(), 2)
    0.5
    """
    call = _call(elastic, raman, air, lidar_ratio, reference, angstrom)
    function = partial(_overlap, call.plan, LIDAR_RATIO_TOLERANCE.check("lidar_ratio_tolerance", lidar_ratio_tolerance))
    return call.inputs.apply(function, OUTPUTS | calibration.OUTPUTS, batch=call.plan.batch, attrs=call.attrs)


def overlap_estimates(
    elastic: Signal, raman: Signal, air: xr.Dataset, lidar_ratio: float, reference: Reference, angstrom: Number
) -> xr.Dataset:
    """The same as `calibrate.overlap` fits it: up to the first cloud, and with its response to what was assumed."""
    call = _call(elastic, raman, air, lidar_ratio, reference, angstrom)
    return call.inputs.apply(partial(_estimates, call.plan), ESTIMATES, batch=call.plan.batch, attrs=call.attrs)


def _call(
    elastic: Signal, raman: Signal, air: xr.Dataset, lidar_ratio: Number, reference: Reference, angstrom: Number
) -> RetrievalCall:
    call = RetrievalCall(air, elastic=elastic, raman=raman)
    call.add_parameter("lidar_ratio", lidar_ratio, LIDAR_RATIO)
    call.add_parameter("angstrom", angstrom, ANGSTROM)
    call.set_reference(reference)
    return call


def _overlap(plan: RetrievalPlan, tolerance: float, fields: Fields) -> Fields:
    fields = plan.with_noise(fields)
    window, status = calibration.choose_window(plan, fields)
    found, other = (_solve(plan, fields, window, fields["lidar_ratio"] + change) for change in (0, tolerance))
    known = np.where(np.arange(plan.altitude.size) < window.stop, 0, np.nan)
    results = {
        "overlap": found.function + known,
        "overlap_uncertainty": found.sigma + known,
        "overlap_systematic_uncertainty": np.abs(other.function - found.function) + known,
    }
    status = _status(plan, fields, window, status, found)
    return quality.blank(results | calibration.window_outputs(plan, window, status))


def _estimates(plan: RetrievalPlan, fields: Fields) -> Fields:
    fields = plan.with_noise(fields)
    window, status = calibration.choose_window(plan, _without_overlap(plan, fields))
    found = _solve(plan, fields, window, fields["lidar_ratio"])
    cloudy = np.logical_or.accumulate(plan.cloudy(fields), -1)
    clear_below = ~(cloudy & window.cells(plan.altitude.size)).any(-1, keepdims=True)
    good = (_status(plan, fields, window, status, found) == Status.GOOD) & clear_below
    known = np.where(good & ~cloudy & (plan.flags(fields) & SPOILED == 0), 0, np.nan)
    profiles = (found.function, found.noise, found.depth_per_sr, found.depth_per_ratio)
    error = np.where(good, found.calibration_error, np.nan)
    return dict(zip(ESTIMATES, (*(profile + known for profile in profiles), error), strict=True))


def _without_overlap(plan: RetrievalPlan, fields: Fields) -> Fields:
    """Both signals over the Raman signal's own slow course. A creeping overlap would fail every test for clean air."""
    model = calibration.molecular_signal(plan, fields, "raman")
    with_beam = np.where(plan.overlapped(fields) & ~plan.cloudy(fields), fields["raman"] / model, np.nan)
    course = running_mean(with_beam, round(COURSE_M / plan.step / 2))
    course = np.where(course > 0, course, np.nan)
    parts = (name + part for name in plan.signals for part in ("", "_sigma", "_background"))
    return fields | {key: fields[key] / course for key in parts if key in fields}


def _solve(
    plan: RetrievalPlan, fields: Fields, window: ReferenceWindow, lidar_ratio: Floats
) -> estimate.OverlapEstimate:
    elastic, raman = (
        np.stack([fields[name], fields[f"{name}_sigma"]]) / calibration.molecular_signal(plan, fields, name)
        for name in ("elastic", "raman")
    )
    air, shift, inside = (
        fields["molecular_backscatter"],
        wavelength_factor(plan, fields),
        window.cells(plan.altitude.size),
    )
    return estimate.overlap(elastic, raman, air, inside, lidar_ratio, shift, plan.path(fields), plan.step)


def _status(
    plan: RetrievalPlan, fields: Fields, window: ReferenceWindow, status: Integers, found: estimate.OverlapEstimate
) -> Integers:
    status = calibration.calibration_status(plan, fields, window, status, found.calibration_error)
    empty = np.isnan(found.function).all(-1, keepdims=True)
    return np.where((status == Status.GOOD) & empty, Status.TOO_NOISY, status)
