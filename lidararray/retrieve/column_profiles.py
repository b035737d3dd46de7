"""The columns of a block of retrieved profiles: their optical depth, its errors, and the lidar constant."""

from typing import NamedTuple

import numpy as np

from ..adapter.profiles import Fields
from ..kernels import column, column_noise
from ..kernels.calibration.reference_window import window_weights
from ..kernels.compiled import Floats
from ..variables.flags import NOT_AEROSOL, UNUSABLE, Quality, Status
from ..variables.optical import Estimator
from ..variables.verdicts import Verdict

SUFFIXES = ("", "_uncertainty", "_systematic_uncertainty")
DEPTH = [f"optical_depth{suffix}" for suffix in (*SUFFIXES, "_extrapolated", "_top")]
CONSTANT = [f"lidar_constant{suffix}" for suffix in SUFFIXES]
TERMS, VERDICT = "optical_depth_systematic_terms", "optical_depth_verdict"
# The lidar constant is taken from this depth (m) at the column's bottom, where the correction for transmission is
# smallest. Tuned: by judgement.
CONSTANT_DEPTH = 600.0
# The particles' optical depth out and back in a Raman signal, over that of one way at the laser's wavelength.
# Derived: 1 + λ₀/λ_R for an Ångström exponent of 1, which is 1.92 at 355 nm and 1.88 at 532 nm.
RAMAN_PATHS = 1.9
# However sharp its profile, a guided fit averages the Raman signal over about this depth (m) at the column's top.
# Tuned: on the scatter of the optical depth in simulated skies.
GUIDED_WINDOW = 2500.0
# An optical depth that is below zero by more than this, beyond its noise, shows a fault of the instrument, even if no
# single layer is flagged. Tuned: by judgement.
NEGATIVE_DEPTH = 0.03
# The noise allowed in the tests for a negative optical depth, in σ. Tuned: by judgement.
NOISE_SIGMAS = 4


class ColumnRules(NamedTuple):
    altitude: Floats
    station_altitude: float
    scale_height: float | None
    max_extrapolation: float
    tolerance: float


class ColumnIntegrals:
    """The integrals over the column of each profile in one block."""

    def __init__(self, method: ColumnRules, fields: Fields) -> None:
        shape = (max(array.shape[-2] for array in fields.values()), method.altitude.size)
        arrays = {name: np.broadcast_to(array, array.shape[:-2] + shape) for name, array in fields.items()}
        self.method, self.arrays = method, arrays
        self.height = height = method.altitude - method.station_altitude
        self.depth, self.index = column.thickness(height), np.arange(height.size)
        self.zeros = np.zeros(arrays["extinction"].shape)
        quality = self.get("quality_flag").astype(int)
        usable = (quality & (UNUSABLE & ~Quality.INSTRUMENTAL) == 0) & (height > 0)
        self.extinction = self.profile("extinction")._replace(value=np.where(usable, arrays["extinction"], np.nan))
        load = self.extinction
        if "backscatter" in arrays:
            load = self.profile("backscatter", column.TYPICAL_LIDAR_RATIO)
        self.cloud = self.get("cloud_flag").astype(int) & NOT_AEROSOL != 0
        self.reference = [
            arrays.get(f"reference_{end}", self.zeros + np.nan)[..., :1] - method.station_altitude
            for end in ("bottom", "top")
        ]
        self.column = column.find_column(
            self.extinction, load, self.cloud, quality & Quality.INSTRUMENTAL != 0, self.reference[0], height
        )
        self.below = column.extrapolation(self.column.bottom, height, method.scale_height)
        self.weights = self.column.inside * self.depth + (self.index == self.column.bottom) * self.below
        self.extrapolated = self.below * column.pick(self.extinction.value, self.column.bottom)
        zenith_angle = self.get("zenith_angle" if "signal" in arrays else "raman_zenith_angle")
        self.secant = 1 / np.cos(np.radians(zenith_angle))

    def get(self, name: str) -> Floats:
        return np.nan_to_num(self.arrays[name]) if name in self.arrays else self.zeros

    def profile(self, name: str, scale: float = 1.0) -> column.ResolvedProfile:
        resolution = np.fmax(self.get(f"{name}_resolution"), self.depth)
        return column.ResolvedProfile(scale * self.arrays[name], scale * self.get(f"{name}_uncertainty"), resolution)

    def integral(self, values: Floats) -> Floats:
        return (np.nan_to_num(values) * self.weights).sum(-1, keepdims=True)

    def results(self, place: int) -> Fields:
        """The stored variables. `place` is the index of the extrapolation's term, among the product's or after them."""
        missing = column.extrapolation(self.column.bottom, self.height, None)
        terms = self.integral(self.arrays.get("extinction_systematic_terms", self.zeros[None][:0]))
        terms = np.concatenate([terms, np.zeros((place + 1, *self.extrapolated.shape))[len(terms) :]])
        terms[place] += self.method.tolerance * self.extrapolated
        gain, constant = self.constant() if "signal" in self.arrays else (None, [])
        depth, noise = self.integral(self.extinction.value), self.noise(gain)
        negative = depth < -NEGATIVE_DEPTH - NOISE_SIGMAS * noise
        # Negative extinction in the lowest cell shows that the overlap is not complete there.
        anchor_noise = self.below * column.pick(self.extinction.sigma, self.column.bottom)
        negative |= self.extrapolated < -column.NEGLIGIBLE_DEPTH - NOISE_SIGMAS * anchor_noise
        solved = (self.get("status")[..., :1] == Status.GOOD) & np.isfinite(self.arrays["extinction"]).any(-1)[:, None]
        reasons = {
            Verdict.NO_VALUE: ~solved,
            Verdict.CLOUD: ~self.column.open_below & self.cloud.any(-1, keepdims=True),
            Verdict.STARTS_TOO_HIGH: ~(missing <= self.method.max_extrapolation) | ~self.column.open_below,
            Verdict.IMPOSSIBLE: self.column.spoiled | negative,
            Verdict.ENDS_IN_AEROSOL: ~self.column.ends,
            Verdict.GAP_IN_COLUMN: ~self.column.whole,
        }
        verdict = np.select(list(reasons.values()), list(reasons))
        results = [
            depth,
            noise,
            np.sqrt((terms**2).sum(0)),
            self.extrapolated,
            (self.method.altitude + self.depth / 2)[self.column.top],
            *constant,
        ]
        named = dict(zip(DEPTH + CONSTANT, results, strict=False)) | {TERMS: terms[..., 0].T}
        valid = verdict == Verdict.USABLE
        return {name: np.where(valid, values, np.nan) for name, values in named.items()} | {VERDICT: verdict}

    def noise(self, gain: Floats | None) -> Floats:
        """The random error of the optical depth: from the Raman signal, the elastic one, or else the product's."""
        bottom, top = self.column.bottom, self.column.top
        if "raman_signal_uncertainty" in self.arrays:
            independent, common = (
                column_noise.relative(self.get(f"raman_{name}_uncertainty"), self.arrays["raman_signal"])
                for name in ("signal", "background")
            )
            guided = (self.get("extinction_estimator") == Estimator.GUIDED) & (self.index == top)
            window = np.maximum(np.sqrt(2) * self.extinction.resolution, guided * GUIDED_WINDOW) / self.depth
            ends = np.sqrt(column_noise.raman_variance(independent, common, window, bottom, top))
            ends /= RAMAN_PATHS * self.secant[..., :1]
            return np.hypot(ends, self.below * column.pick(self.extinction.sigma, bottom))
        if gain is not None and "signal_uncertainty" in self.arrays and "raman_signal" not in self.arrays:
            molecular, particles = self.arrays["molecular_backscatter"], self.arrays["backscatter"]
            window = ((self.height > self.reference[0]) & (self.height < self.reference[1])) * window_weights(molecular)
            window = np.nan_to_num(window / window.sum(-1, keepdims=True))
            lidar_ratio = np.nan_to_num(self.arrays["extinction"] / particles, posinf=0, neginf=0)
            sensitivity = column_noise.elastic_sensitivity(
                self.weights, lidar_ratio, molecular + particles, molecular, window, self.depth * self.secant
            )
            errors = (self.get(f"{name}_uncertainty") / gain for name in ("signal", "background"))
            return np.sqrt(column_noise.variance(sensitivity, *errors))
        upper_bound = self.integral(self.extinction.sigma)
        if "extinction_uncertainty" not in self.arrays:
            return np.full_like(upper_bound, np.nan)
        return upper_bound

    def constant(self) -> tuple[Floats, list[Floats]]:
        """The signal per unit of backscatter in each cell, and the lidar constant with both uncertainties."""
        bottom, both_ways = self.column.bottom, 2 * self.secant
        depth = column.depth_from_lidar(self.extinction.value, bottom, self.below, self.height)
        depth += column.molecular_depth(self.arrays["molecular_extinction"], self.height)
        transmission = np.exp(-both_ways * depth)
        attenuated = (self.arrays["molecular_backscatter"] + self.arrays["backscatter"]) * transmission
        cells = self.column.inside & (self.index < column.first(self.cloud)) & np.isfinite(attenuated)
        cells &= np.isfinite(self.arrays["signal"])
        cells &= self.height < self.height[bottom.clip(0, self.height.size - 1)] + CONSTANT_DEPTH
        # No valid column has any of these cells higher up.
        used = slice(0, np.searchsorted(self.height, self.method.max_extrapolation + CONSTANT_DEPTH) + 3)

        def total(values: Floats) -> Floats:
            return np.where(cells[..., used], values[..., used], 0.0).sum(-1, keepdims=True)

        signal, expected = total(self.arrays["signal"]), total(attenuated)
        constant = signal / expected

        def change(backscatter: Floats, extinction: Floats, signals: Floats) -> Floats:
            """The change of the constant's logarithm that these changes of the three profiles cause."""
            height = self.height[used]
            dimmed = both_ways[..., used] * column.depth_from_lidar(extinction[..., used], bottom, self.below, height)
            moved = backscatter[..., used] * transmission[..., used] - attenuated[..., used] * dimmed
            return total(signals) / signal - total(moved) / expected

        noise = self.get("backscatter_uncertainty"), self.extinction.sigma
        if "raman_signal" in self.arrays:
            random = np.hypot(change(noise[0], self.zeros, self.zeros), change(self.zeros, noise[1], self.zeros))
        else:
            random = change(*noise, self.zeros)
        terms = change(*(self.get(f"{name}_systematic_terms") for name in ("backscatter", "extinction", "signal")))
        variance = (terms.reshape(-1, *constant.shape) ** 2).sum(0)
        systematic = np.sqrt(variance + (both_ways[..., :1] * self.method.tolerance * self.extrapolated) ** 2)

        # A cloud under the reference window leaves the profile below it as uncertain as the cloud's lidar ratio.
        crossed = (self.cloud & (self.height < self.reference[1])).any(-1, keepdims=True)
        stated = np.where((constant > 0) & (~crossed | ("raman_signal" in self.arrays)), constant, np.nan)
        return constant * transmission, [stated, stated * np.abs(random), stated * systematic]
