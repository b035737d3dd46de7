"""Backscatter, extinction and lidar ratio of one batch of elastic and Raman signals."""

import numpy as np

from ..adapter.profiles import Fields
from ..kernels import smoothing
from ..kernels.calibration.reference_window import ReferenceWindow, window_weights
from ..kernels.compiled import Floats, Integers
from ..kernels.raman import ansmann
from ..kernels.raman.guided import Guided, Tuning, guided_extinction
from ..variables.flags import Quality, Status
from ..variables.optical import Estimator
from . import quality, reference, variations
from .plan import RetrievalPlan
from .raman_slope import SlopeFit, cell_depth, wavelength_factor, with_overlap

# A lidar ratio is given where the backscatter exceeds this multiple of both its σ and the limit of clean air.
# Tuned: by judgement.
SIGNIFICANT = 3.0
# Beyond this relative error of the Raman signal's running mean, the cells that still have a value are a biased sample.
# Tuned: by judgement.
FAINT = 0.15
# Below full overlap, extinction is taken to be the mean over this depth (m) above it. Tuned: by judgement.
EXTRAPOLATED_FROM = 500.0
# The overlaps of the two signals may differ by this share of what may be missing from either. Tuned: by judgement.
UNEQUAL_OVERLAP = 0.5


class RamanRetrieval:
    """The reference window, smoothing and fit of one batch. The variations for the uncertainties reuse them."""

    def __init__(self, plan: RetrievalPlan, fields: Fields, estimator: Estimator) -> None:
        self.plan = plan
        self.fit = fit = SlopeFit(plan, fields, weighted=estimator == Estimator.WEIGHTED)
        window, status = reference.choose_window(plan, fields)

        gain = self._gain(fields, fit.mean_depth, fit.inverse)
        ratio, shares = gain * fields["elastic"], self._shares(fields, gain, window)
        # The Raman signal enters once as the divisor, and a little through the differential transmission.
        power = 1 + (2 / (1 + wavelength_factor(plan, fields)) - 1) / (2 * fit.expansion.half + 1)
        steady = self._gain(fields, fit.mean_depth, 1 / fit.expansion.mean)
        variance = steady**2 * (fields["elastic_sigma"] ** 2 + (power * fields["elastic"]) ** 2 * fit.variance)
        self.noise, error = ansmann.propagate(ratio, variance, shares, fields["molecular_backscatter"])
        factor = ansmann.calibrate(ratio, shares)
        expected = fit.expansion.mean * reference.molecular_signal(plan, fields, "raman")
        for name, slope in (("elastic", steady), ("raman", steady * fields["elastic"] / expected)):
            shift = np.where(shares > 0, shares * slope * fields.get(f"{name}_background", 0.0), 0.0)
            error = np.hypot(error, shift.sum(-1, keepdims=True) / factor)
        self.status = reference.calibration_status(plan, fields, window, status, error)
        self.window = window.where(self.status == Status.GOOD)

        self.faint = self._faint(shares)
        self.sharp = fields["molecular_backscatter"] * (ratio / factor - 1)
        self.half = quality.backscatter_half(plan, fields, self.sharp, self.noise.variance)
        self.guide = self._guided(fields, self.window, None) if estimator == Estimator.GUIDED else None

    def _faint(self, shares: Floats) -> Integers:
        """Flag the cells from which the Raman signal is too weak.

        A profile reaches furthest where noise raised the signal. So the noise is compared with the signal's level in
        the reference window, not in the cell.
        """
        about, window = self.fit.expansion, self.window
        level = ansmann.calibrate(about.mean, shares) / shares.sum(-1, keepdims=True)
        faint = about.mean_variance * about.mean**2 > (FAINT * level) ** 2
        faint &= window.found & (np.arange(faint.shape[-1]) >= window.start)
        return quality.flag(Quality.OUTSIDE_ALTITUDE_LIMITS, np.logical_or.accumulate(faint, -1))

    def _gain(self, fields: Fields, depth: Floats, inverse: Floats) -> Floats:
        """The factor that turns the elastic signal into the backscatter ratio, up to a constant.

        `depth` must not hold the cell's own noise: multiplied with that of `inverse`, it would leave a bias.
        """
        plan = self.plan
        reach = max(1, round(EXTRAPOLATED_FROM / plan.step))
        difference = ansmann.differential_depth(depth, wavelength_factor(plan, fields), plan.overlapped(fields), reach)
        return inverse * np.exp(difference) / reference.molecular_signal(plan, fields, "elastic")

    def _shares(self, fields: Fields, gain: Floats, window: ReferenceWindow) -> Floats:
        air = fields["molecular_backscatter"]
        known = reference.reference_backscatter(fields) / air
        return ansmann.calibration_shares(gain * fields["elastic"], window_weights(air), known, window)

    def _guided(self, fields: Fields, window: ReferenceWindow, tuning: Tuning | None) -> Guided:
        plan, air = self.plan, fields["molecular_backscatter"]
        model = np.where(plan.overlapped(fields), reference.molecular_signal(plan, fields, "raman"), np.nan)
        passed = reference.molecular_signal(plan, fields, "elastic") / air
        arrays = {
            "raman": fields["raman"] / model,
            "raman_sigma": fields["raman_sigma"] / model,
            "elastic": fields["elastic"] / passed,
            "elastic_sigma": fields["elastic_sigma"] / passed,
            "molecular_backscatter": air,
            "reference": window.cells(plan.altitude.size),
            "reference_backscatter": reference.reference_backscatter(fields) - air,
            "raman_path": cell_depth(plan, fields) / plan.step,
            "elastic_path": 2 * plan.path(fields) / plan.step,
        }
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        rows = {key: np.broadcast_to(array, shape).reshape(-1, shape[-1]) for key, array in arrays.items()}
        if tuning:
            tuning = tuning.take(np.arange(len(rows["raman"])) % shape[-2])
        made = guided_extinction(
            **rows, height=plan.height, max_resolution=plan.by_height(plan.limits.resolution), tuning=tuning
        )
        return made._replace(extinction=made.extinction.reshape(shape), lidar_ratio=made.lidar_ratio.reshape(shape))

    def solve(self, fields: Fields, window: ReferenceWindow | None = None) -> Fields:
        """Backscatter, extinction and lidar ratio from varied inputs, with the original's smoothing."""
        window = window or self.window
        depth, inverse, mean_depth = self.fit.depth_and_inverse(fields)
        gain = self._gain(fields, mean_depth, inverse)
        ratio = gain * fields["elastic"]
        factor = ansmann.calibrate(ratio, self._shares(fields, gain, window))
        guide = self._guided(fields, window, self.guide.tuning) if self.guide else None
        return self.profiles(fields, fields["molecular_backscatter"] * (ratio / factor - 1), depth, guide)

    def profiles(self, fields: Fields, sharp: Floats, depth: Floats, guide: Guided | None) -> Fields:
        if guide:
            extinction, lidar_ratio = guide.extinction, guide.lidar_ratio
        else:
            extinction = self.fit.extinction(fields, depth)
            lidar_ratio = extinction / self.fit.same_kernel(sharp)
        return {"backscatter": smoothing.smooth(sharp, self.half), "extinction": extinction, "lidar_ratio": lidar_ratio}

    def variances(self, values: Fields) -> Fields:
        """The variance of each profile that the noise of the cells causes."""
        backscatter = quality.smoothed_variance(self.noise, self.half)
        if self.guide:
            extinction, lidar_ratio = self.guide.extinction_uncertainty**2, self.guide.lidar_ratio_uncertainty**2
        else:
            # The kernel of a slope is odd and that of a mean is even, so the two errors are uncorrelated.
            extinction, divisor = self.fit.extinction_variance(), self.fit.same_kernel(self.sharp)
            divisor_variance = quality.smoothed_variance(self.noise, self.fit.half)
            lidar_ratio = (extinction + values["lidar_ratio"] ** 2 * divisor_variance) / divisor**2
        return {"backscatter": backscatter, "extinction": extinction, "lidar_ratio": lidar_ratio}


def _unequal_overlap(plan: RetrievalPlan, fields: Fields, values: Fields) -> Fields:
    """The terms for an overlap that does not cancel in the ratio of the two signals."""
    if "overlap" not in plan.signals["elastic"]:
        return {}
    missing = np.nan_to_num(fields["elastic_terms"][plan.signals["elastic"].index("overlap")] / fields["elastic"])
    change = UNEQUAL_OVERLAP * missing * (values["backscatter"] + fields["molecular_backscatter"])
    return {"backscatter": change, "lidar_ratio": -values["lidar_ratio"] * change / values["backscatter"]}


def raman_profiles(plan: RetrievalPlan, estimator: Estimator, backscatter_bottom: float, fields: Fields) -> Fields:
    fields = with_overlap(plan, plan.with_noise(fields))
    retrieval = RamanRetrieval(plan, fields, estimator)
    fit, guide, window = retrieval.fit, retrieval.guide, retrieval.window
    values = retrieval.profiles(fields, retrieval.sharp, fit.depth, guide)
    half = smoothing.half_width(guide.resolution / plan.step) if guide else fit.half
    # The guided fit has already tested the backscatter against its noise.
    noise = 0.0 if guide else np.sqrt(quality.smoothed_variance(retrieval.noise, half))
    least = SIGNIFICANT * np.maximum(noise, variations.CLEAN / plan.wavelength)
    values["lidar_ratio"] = np.where(smoothing.smooth(retrieval.sharp, half) > least, values["lidar_ratio"], np.nan)

    blurred = {"extinction": guide.extinction_smoothing, "lidar_ratio": guide.lidar_ratio_smoothing} if guide else {}
    known = {"smoothing": blurred, "overlap_difference": _unequal_overlap(plan, fields, values)}
    results, background = variations.vary(plan, fields, retrieval.solve, values, known)
    variances = {name: variance + background[name] for name, variance in retrieval.variances(values).items()}
    if plan.monte_carlo:
        copies = variations.noisy_copies(plan, fields, plan.monte_carlo)
        drawn = retrieval.solve(copies, reference.choose_window(plan, copies, np.sqrt(2))[0].where(window.found))
        variances = {name: variations.spread(drawn[name]) ** 2 for name in values}

    resolution = guide.resolution if guide else smoothing.resolution(half) * plan.step
    for name, value in values.items():
        own = smoothing.resolution(retrieval.half) * plan.step if name == "backscatter" else resolution
        results |= {name: value, f"{name}_resolution": own + 0 * value}
        results[f"{name}_uncertainty"] = np.sqrt(variances[name]) + 0 * value

    backscatter, sigma, given = values["backscatter"], results["backscatter_uncertainty"], plan.flags(fields)
    doubts = quality.noise_flags(plan, backscatter, sigma, plan.limits.backscatter_error)
    doubts |= retrieval.faint
    doubts |= quality.negative_backscatter(plan, fields, retrieval.sharp, retrieval.noise, background["backscatter"])
    backscatter_flags = given & ~quality.flag(Quality.INCOMPLETE_OVERLAP, plan.altitude >= backscatter_bottom)
    results["backscatter_quality_flag"] = quality.signal_flags(backscatter_flags, retrieval.half) | doubts

    extinction = values["extinction"]
    doubts = doubts | quality.noise_flags(
        plan, extinction, results["extinction_uncertainty"], plan.limits.extinction_error
    )
    doubts |= quality.flag(Quality.FEW_PARTICLES, np.isfinite(extinction) & np.isnan(values["lidar_ratio"]))
    results["quality_flag"] = quality.signal_flags(given, half) | doubts | fit.instrumental()
    if not guide:
        results["quality_flag"] |= fit.out_of_reach(results["extinction_uncertainty"])
    results["extinction_estimator"] = np.full((1, 1), estimator)
    results |= quality.ratio_outputs(fields, backscatter, sigma)
    results |= quality.cloud_flags(fields, np.maximum(half, retrieval.half))
    return quality.blank(results | reference.window_outputs(plan, window, retrieval.status))
