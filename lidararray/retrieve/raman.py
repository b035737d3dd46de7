"""The Raman retrievals: extinction from a nitrogen Raman signal; with the elastic one, backscatter and lidar ratio."""

from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from ..adapter.arguments import Number, check_choice, check_number
from ..adapter.profiles import CELLS, PROFILE, Fields
from ..adapter.signal import Signal
from ..kernels import smoothing
from ..kernels.raman.ansmann import plain_extinction
from ..variables.flags import Status
from ..variables.optical import Estimator
from . import quality, variations
from . import reference as calibration
from .arguments import Reference, RetrievalCall, Systematic, Uncertainty
from .options import Smoothing, Tolerances
from .parameters import ANGSTROM, HIGHEST_ALTITUDE, LOWEST_ALTITUDE
from .plan import RetrievalPlan
from .raman_profiles import raman_profiles
from .raman_slope import SlopeFit, cell_depth, with_overlap

__all__ = ["raman", "raman_extinction"]

PLAIN_OUTPUTS = dict.fromkeys(("extinction", "extinction_resolution", "quality_flag"), CELLS) | {"status": PROFILE}


def raman_extinction(
    signal: Signal,
    air: xr.Dataset,
    angstrom: Number = ANGSTROM.default,
    window: float | Smoothing | None = None,
    *,
    extinction: Literal["weighted", "unweighted"] = "unweighted",
    uncertainty: Uncertainty = None,
    systematic: Systematic = None,
    tolerances: Tolerances | None = None,
) -> xr.Dataset:
    """Particle extinction at the emitted wavelength, from a nitrogen Raman signal alone.

    With the signal X and the number density N (Ansmann et al. 1992):

        α = (d/dr ln(N / X) − α_mol(λ₀) − α_mol(λ_R)) / (1 + (λ₀ / λ_R)^angstrom)

    The derivative is the slope of a straight line through the window.

    A signal without `signal_uncertainty` has its noise estimated from its scatter. But if `window` is given and nothing
    else is asked for, only the slope is taken: without uncertainties, many times faster, and NaN wherever the window
    holds a cell that is not positive.

    Parameters
    ----------
    signal
        Range-corrected, on `altitude` (m above sea level) and any other dimensions. It may be lazy. A Dataset holds it
        as `signal`, and may add `signal_uncertainty`.
    air
        The molecular scattering at the signal's altitudes, from `lidararray.molecular` with `raman_wavelength`.
    angstrom
        The Ångström exponent of particle extinction between the two wavelengths; a number or a DataArray.
    window
        The depth of the fit in metres, or a `Smoothing`. By default it is chosen for each cell.
    extinction
        The fit: "unweighted", or "weighted" by the cells' variances.
    uncertainty
        How the random uncertainty is found: "propagation" (the default), "monte_carlo", or a `MonteCarlo`.
    systematic
        The names of the sources of systematic error to evaluate, or False for none. By default all.
    tolerances
        How far each assumption may be off. By default `Tolerances()`.

    Returns
    -------
    `extinction` in 1/m, with its uncertainties and resolution; `quality_flag`; and the `status` of each profile.

    Examples
    --------
    A layer up to 2 km, with an extinction of 1e-4 1/m:

    >>> import numpy as np
    >>> import lidararray
    >>> from lidararray import retrieve
    >>> air = lidararray.molecular(np.arange(30.0, 9000, 60), 355, raman_wavelength=387)
    >>> extinction = 1e-4 * (air.altitude < 2000)
    >>> up = 60 * (air.molecular_extinction + extinction).cumsum()
    >>> down = 60 * (air.molecular_extinction_raman + extinction * 355 / 387).cumsum()
    >>> nitrogen = air.number_density * np.exp(-up - down)
    >>> product = retrieve.raman_extinction(nitrogen, air, angstrom=1, window=300)
    >>> round(product.extinction.sel(altitude=990).item() * 1e6)
    100
    """
    check_choice("extinction", extinction, ("weighted", "unweighted"))
    call = RetrievalCall(air, raman=signal)
    plan = call.plan
    call.add_parameter("angstrom", angstrom, ANGSTROM)
    call.set_window(window, for_slope=True)
    attrs = call.attrs | {"extinction_estimator": extinction}
    outputs = dict(PLAIN_OUTPUTS)
    if "cloud_flag" in call.inputs.variables:
        outputs["cloud_flag"] = CELLS
    needs_errors = call.states_noise or uncertainty or systematic or tolerances or extinction == "weighted"
    if not needs_errors and isinstance(plan.window, int):
        return call.inputs.apply(partial(_plain, plan, plan.window), outputs, attrs=attrs)
    call.set_uncertainty(uncertainty)
    call.set_budget(systematic, tolerances, ("angstrom",))
    outputs = variations.quantity_outputs(plan, "extinction") | outputs
    function = partial(_full, plan, extinction == "weighted")
    return call.inputs.apply(function, outputs, sources=plan.sources, batch=plan.batch, attrs=attrs)


def raman(
    elastic: Signal,
    raman: Signal,
    air: xr.Dataset,
    angstrom: Number = ANGSTROM.default,
    extinction: Literal["guided", "weighted", "unweighted"] | None = None,
    reference: Reference = None,
    *,
    reference_ratio: Number | None = None,
    reference_backscatter: Number | None = None,
    window: float | Smoothing | None = None,
    backscatter_bottom: float | None = None,
    uncertainty: Uncertainty = None,
    systematic: Systematic = None,
    tolerances: Tolerances | None = None,
) -> xr.Dataset:
    """Particle backscatter, extinction and lidar ratio from an elastic and a nitrogen Raman signal.

    Extinction α comes from the Raman signal X_R, as in `raman_extinction`. The total backscatter β comes from the ratio
    of the two signals, the number density N, and the total extinction at both wavelengths (Ansmann et al. 1992):

        β = K N (X / X_R) exp(∫ (α_total(λ₀) − α_total(λ_R)) dr)

    The reference window fixes K, as in `klett`. The lidar ratio divides two profiles that are smoothed with the same
    kernel, and is NaN where the backscatter is not significant.

    Parameters
    ----------
    elastic, raman
        Range-corrected, on `altitude` (m above sea level) and any other dimensions. They may be lazy. A Dataset holds
        its signal as `signal`, and may add `signal_uncertainty`.
    air
        The molecular scattering at the signals' altitudes, from `lidararray.molecular` with `raman_wavelength`.
    angstrom
        The Ångström exponent of particle extinction between the two wavelengths; a number or a DataArray.
    extinction
        The estimator: "guided" by the backscatter, which chooses its own smoothing; or a straight-line fit, "weighted"
        or "unweighted". The default is "guided", but "unweighted" for a `window` in metres.
    reference
        The reference window (bottom, top), in metres above sea level; or a `Search`, or the name of its method. By
        default clean air is found for each profile.
    reference_ratio, reference_backscatter
        The backscatter ratio in the reference window, or the particle backscatter there in 1/(m sr). Give at most one.
        By default the window is taken to be free of particles.
    window
        The smoothing window in metres, or a `Smoothing`. By default it is chosen for each cell.
    backscatter_bottom
        The altitude (m above sea level) from which both signals are known to have the same overlap. Backscatter also
        has values below full overlap; down to this altitude, `backscatter_quality_flag` does not flag them for it.
    uncertainty
        How the random uncertainty is found: "propagation" (the default), "monte_carlo", or a `MonteCarlo`.
    systematic
        The names of the sources of systematic error to evaluate, or False for none. By default all.
    tolerances
        How far each assumption may be off. By default `Tolerances()`.

    Returns
    -------
    `backscatter` in 1/(m sr), `extinction` in 1/m and `lidar_ratio` in sr, each with its uncertainties and resolution;
    `backscatter_ratio`, `quality_flag` and `backscatter_quality_flag`; and for each profile `reference_bottom`,
    `reference_top`, `extinction_estimator` and `status`.

    Examples
    --------
    A layer up to 2 km, with an extinction of 1e-4 1/m and a lidar ratio of 50 sr:

    >>> import numpy as np
    >>> import lidararray
    >>> from lidararray import retrieve
    >>> air = lidararray.molecular(np.arange(30.0, 9000, 60), 355, raman_wavelength=387)
    >>> extinction = 1e-4 * (air.altitude < 2000)
    >>> up = 60 * (air.molecular_extinction + extinction).cumsum()
    >>> down = 60 * (air.molecular_extinction_raman + extinction * 355 / 387).cumsum()
    >>> nitrogen = air.number_density * np.exp(-up - down)
    >>> elastic = (air.molecular_backscatter + extinction / 50) * np.exp(-2 * up)
    >>> cell = retrieve.raman(elastic, nitrogen, air, reference=(6000, 8000), window=300).sel(altitude=990)
    >>> round(cell.extinction.item() * 1e6), round(cell.lidar_ratio.item())
    (100, 50)
    """
    if extinction is None:
        extinction = "guided" if isinstance(window, Smoothing | None) else "unweighted"
    check_choice("extinction", extinction, ("guided", "weighted", "unweighted"))
    call = RetrievalCall(air, elastic=elastic, raman=raman)
    plan = call.plan
    call.add_parameter("angstrom", angstrom, ANGSTROM)
    call.set_reference(reference, reference_ratio, reference_backscatter)
    call.set_window(window, for_slope=True)
    call.set_uncertainty(uncertainty)
    own_sources: tuple[str, ...] = ("angstrom", "reference_value")
    if extinction == "guided":
        own_sources += ("smoothing",)
    if "overlap" in plan.signals["elastic"]:
        own_sources += ("overlap_difference",)
    call.set_budget(systematic, tolerances, own_sources)
    bottom = np.inf
    if backscatter_bottom is not None:
        bottom = check_number("backscatter_bottom", backscatter_bottom, LOWEST_ALTITUDE, HIGHEST_ALTITUDE)
    outputs = variations.quantity_outputs(plan, "backscatter", "extinction", "lidar_ratio") | calibration.OUTPUTS
    cells = ("backscatter_ratio", "backscatter_ratio_uncertainty", "quality_flag", "backscatter_quality_flag")
    outputs |= dict.fromkeys(cells, CELLS) | {"extinction_estimator": PROFILE}
    if "cloud_flag" in call.inputs.variables:
        outputs["cloud_flag"] = CELLS
    function = partial(raman_profiles, plan, Estimator[extinction.upper()], bottom)
    attrs = call.attrs | {"extinction_estimator": extinction}
    return call.inputs.apply(function, outputs, sources=plan.sources, batch=plan.batch, attrs=attrs)


def _status(plan: RetrievalPlan, fields: Fields, extinction: np.ndarray) -> np.ndarray:
    # The maximum is NaN only if all cells are. This test needs no temporary array.
    found = ~np.isnan(np.fmax.reduce(extinction, -1, keepdims=True))
    return calibration.missing_inputs(plan, fields, np.where(found, Status.GOOD, Status.TOO_NOISY))


def _plain(plan: RetrievalPlan, half: int, fields: Fields) -> Fields:
    """The slope alone, in a fixed window: no uncertainties."""
    model = calibration.molecular_signal(plan, fields, "raman")
    extinction = plain_extinction(fields["raman"], model, cell_depth(plan, fields), half)
    status = _status(plan, fields, extinction)
    blanked = np.where(status == Status.GOOD, 1.0, np.nan) if status.any() else np.ones((1, 1))
    return quality.cloud_flags(fields, half) | {
        "extinction": extinction,
        "extinction_resolution": blanked * smoothing.resolution(half) * plan.step,
        "quality_flag": quality.signal_flags(plan.flags(fields), half),
        "status": status,
    }


def _full(plan: RetrievalPlan, weighted: bool, fields: Fields) -> Fields:
    """The slope with uncertainties and flags."""
    fields = with_overlap(plan, plan.with_noise(fields))
    fit = SlopeFit(plan, fields, weighted=weighted)

    def solve(fields: Fields) -> Fields:
        return {"extinction": fit.extinction(fields, fit.depth_and_inverse(fields).depth)}

    extinction = fit.extinction(fields, fit.depth)
    budget, background = variations.vary(plan, fields, solve, {"extinction": extinction})
    sigma = np.sqrt(fit.extinction_variance() + background["extinction"])
    if plan.monte_carlo:
        sigma = variations.spread(solve(variations.noisy_copies(plan, fields, plan.monte_carlo))["extinction"])
    flags = quality.signal_flags(plan.flags(fields), fit.half) | fit.instrumental() | fit.out_of_reach(sigma)
    results = {
        "extinction": extinction,
        "extinction_uncertainty": sigma + 0 * extinction,
        "extinction_resolution": smoothing.resolution(fit.half) * plan.step + 0 * extinction,
        "quality_flag": flags | quality.noise_flags(plan, extinction, sigma, plan.limits.extinction_error),
        "status": _status(plan, fields, extinction),
    }
    return quality.blank(results | budget | quality.cloud_flags(fields, fit.half))
