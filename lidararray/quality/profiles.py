"""The verdict on each cell of a product's profiles. Arrays are (profiles, cells), ascending.

All evidence comes from means over layers, and counts only far beyond their noise.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..adapter.profiles import Fields
from ..kernels.calibration.reference_window import window_weights
from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.quality.means import and_above, and_below, greatest, running_mean, runs_holding
from ..kernels.smoothing import half_width, touched
from ..variables.flags import NOT_AEROSOL, Cloud, Quality, Status
from ..variables.verdicts import EVIDENCE, Verdict
from .limits import BACKSCATTER_BOUND, EXTINCTION_BOUND, LIMITS, SIGMAS, among, first, outside, unbearable, where
from .mean_signal import BASELINE_SOURCES

# The depth (m) of the layers whose means are judged. Tuned: by judgement.
LAYER_DEPTH = 600.0
# Ratios of particle properties, which mean nothing where there are few particles.
INTENSIVE = (
    "lidar_ratio",
    "particle_depolarization",
    "angstrom_exponent",
    "backscatter_angstrom",
    "extinction_angstrom",
)
# The sources of systematic error that can make a layer out of nothing. The others scale what is there, or are
# assumptions whose tolerance the uncertainty already states.
AIR_SOURCES = ("pressure", "temperature")
FEIGNING = ("dead_time", "trigger_delay", "gluing", *BASELINE_SOURCES, *AIR_SOURCES)
# Backscatter may be negative by this share of the molecules', and by this much more (1/(m sr)).
# Tuned: by judgement, to the error of a reference window and of the air's profile.
NEGATIVE_SHARE, NEGATIVE_BACKSCATTER = 0.025, 3e-8
# Raman extinction may be negative by this much (1/m). Tuned: by judgement, to a tilt of the air's density of 2 %/km.
NEGATIVE_EXTINCTION = 1e-5
# A layer is more than clean air from this share of EARLINET's bound. Tuned: by judgement.
NOTABLE_SHARE = 0.5
# The same above the reference window, where layers are rare. Tuned: by judgement.
FORWARD_SHARE = 0.35
# A single cell counts as negative from this many standard errors, which noise never reaches. So does a layer above an
# elastic solution's window, where a value that came out low states too small an error. Tuned: by judgement.
CELL_SIGMAS = 8.0
# A layer is doubtful if so many of its systematic errors make it whole: the first number under the reference window,
# the second above it, where the solution magnifies what they miss. Tuned: by judgement.
FEIGNED_SIGMAS, FORWARD_SIGMAS = 2.0, 3.0
# A layer above the window that is fainter than this (1/(m sr)) needs a top, if it is deeper than this (m).
# Tuned: by judgement; an afterpulse or a wrong baseline makes one that never ends.
FAINT_BACKSCATTER, TOPLESS_DEPTH = 1.5e-6, 2000.0
# A calibration is spoiled if this share of its window is. Tuned: by judgement.
SPOILED_SHARE = 0.25
# Backscatter that is negative from the lowest cell on is distrusted up to this multiple of the height where that ends.
# Derived: as for an overlap that a signal shows.
UNSEEN_REACH = 2.0
# Two measures of one quantity disagree from this many of their total uncertainties. Tuned: by judgement.
CLOSURE_SIGMAS = 3.0
# The tolerance of backscatter from a pair of signals, as shares of the total and of its change across a layer.
# Tuned: by judgement.
PAIR_TOLERANCE, EDGE_SHARE = 0.02, 0.1
# No clean air depolarises more. Tuned: by judgement, five times the whole rotational spectrum's 0.015.
CLEAN_DEPOLARIZATION = 0.075
# A signal of two polarisations bears a wrong calibration up to this share of it. Tuned: by judgement.
REBUILT_SHARE = 0.05


class ProductFacts(NamedTuple):
    """What all profiles of a product share."""

    altitude: Floats
    ground: float
    # The standard atmosphere's backscatter, which only scales the limits.
    molecular: Floats
    sources: tuple[str, ...]
    measures_extinction: bool
    # Whether the elastic signal was put together from two polarisations.
    rebuilt: bool = False
    # The altitude from which the station file says that the elastic and the Raman signal have the same overlap.
    same_overlap: float = np.inf


class LayerMeans(NamedTuple):
    """Around each cell: the mean, its random error, and its systematic errors, in all, from `FEIGNING`, and
    from the air alone.
    """

    value: Floats
    noise: Floats
    systematic: Floats
    feigning: Floats
    air: Floats

    def beyond(self, floor: Floats | float) -> Booleans:
        return np.abs(self.value) > floor + SIGMAS * self.noise


class JudgedProfiles:
    """A batch of one product's profiles. Among its fields, `signal_verdict` has the faults of its signals."""

    def __init__(self, facts: ProductFacts, fields: Fields) -> None:
        self.facts, self.fields = facts, fields
        self.shape = (max(array.shape[-2] for array in fields.values()), facts.altitude.size)
        self.step = float(np.diff(facts.altitude).mean())
        self.height = facts.altitude - facts.ground
        self._verdicts: dict[str, Integers] = {}
        self._means: dict[str, LayerMeans] = {}

    def get(self, name: str, default: float = np.nan) -> Floats:
        return np.broadcast_to(self.fields.get(name, default), self.shape)

    def codes(self, name: str) -> Integers:
        return np.nan_to_num(self.get(name, 0)).astype(np.int16)

    @cached_property
    def window(self) -> Booleans:
        return (self.facts.altitude > self.get("reference_bottom")) & (self.facts.altitude < self.get("reference_top"))

    def verdict(self, name: str) -> Integers:
        if name not in self._verdicts:
            marked = self._marked(name)
            # A cloud comes after the faults, so that it is the verdict only on a value that is otherwise sound.
            flagged = where(self._flags(name) & Quality.INSTRUMENTAL != 0, Verdict.IMPOSSIBLE)
            against = self._inherited(name), self._own_evidence(name) * (marked == Verdict.USABLE), flagged
            self._verdicts[name] = first(marked * (marked != Verdict.CLOUD), *against, marked)
        return self._verdicts[name]

    def means(self, name: str) -> LayerMeans:
        if name not in self._means:
            self._means[name] = self._layer_means(name)
        return self._means[name]

    def _flags(self, name: str) -> Integers:
        own = name == "backscatter" and "backscatter_quality_flag" in self.fields
        return self.codes("backscatter_quality_flag" if own else "quality_flag")

    def _marked(self, name: str) -> Integers:
        """Where the method does not apply, as the retrieval has marked it."""
        missing = ~np.isfinite(self.get(name)) | (self.codes("status") != Status.GOOD)
        few = (self._flags(name) & Quality.FEW_PARTICLES != 0) & (self.codes("status") == Status.GOOD)
        marked = flag_verdicts(name, self._flags(name), self.codes("cloud_flag"))
        return np.where(missing, np.where(few & (name in INTENSIVE), Verdict.FEW_PARTICLES, Verdict.NO_VALUE), marked)

    def _smoothed_over(self, verdicts: Integers, name: str) -> Integers:
        """Add the cells whose smoothing window holds a refused one."""
        half = half_width(self.get(f"{name}_resolution") / self.step)
        spread = (where(touched(verdicts == kind, half), Verdict(kind)) for kind in np.unique(verdicts[verdicts > 0]))
        return first(verdicts, *spread)

    def _inherited(self, name: str) -> Integers:
        """What speaks against the signals, or against the quantities that this one is made from."""
        given = among(self.codes(f"{name}_inputs"), EVIDENCE)
        if name == "lidar_ratio":
            return first(*(among(self.verdict(part), EVIDENCE) for part in self._parts("backscatter", "extinction")), 0)
        if name == "particle_depolarization":
            parts = self._parts("volume_depolarization", "backscatter")
            return first(*(among(self.verdict(part), EVIDENCE) for part in parts), given)
        if name == "extinction" and not self.facts.measures_extinction and "backscatter" in self.fields:
            return first(among(self.verdict("backscatter"), EVIDENCE), given)

        faults = self.codes("signal_verdict")
        from_ratio = name == "volume_depolarization" or (name == "backscatter" and self.facts.measures_extinction)
        if from_ratio or name == "attenuated_backscatter":
            faults = faults * (faults != Verdict.WRONG_AIR)
        if from_ratio:
            faults = faults * (
                (faults != Verdict.OVERLAP_STILL_RISING) | (self.facts.altitude < self.facts.same_overlap)
            )
        faults, miscalibrated = self._smoothed_over(faults, name), self.get("polarization_error", 0.0)
        if name == "volume_depolarization":
            return first(self._polarization, where(miscalibrated > 0, Verdict.WRONG_POLARIZATION), faults)
        if self.facts.rebuilt and "volume_depolarization" in self.fields and miscalibrated.any():
            volume = self.means("volume_depolarization")
            cross = volume.value - SIGMAS * volume.noise
            wrong = miscalibrated * cross / (1 + cross) > REBUILT_SHARE
            faults = first(faults, where(wrong, Verdict.WRONG_POLARIZATION))
        distorted = self.codes("signal_verdict") == Verdict.DISTORTED_SIGNAL
        spoiled = (distorted & self.window).sum(-1, keepdims=True) > SPOILED_SHARE * self.window.sum(-1, keepdims=True)
        return first(self._polarization * self.facts.rebuilt, where(spoiled, Verdict.DISTORTED_SIGNAL), faults, given)

    def _parts(self, *names: str) -> list[str]:
        return [name for name in names if name in self.fields]

    @cached_property
    def _polarization(self) -> Integers:
        """One calibration serves a whole profile, so a depolarisation that is impossible in one layer condemns it."""
        if "volume_depolarization" not in self.fields:
            return np.zeros((1, 1), np.int8)
        mean, limits = self.means("volume_depolarization"), LIMITS["volume_depolarization"]
        sound = (self.codes("signal_verdict") == Verdict.USABLE) & np.isfinite(mean.value)
        noise = np.hypot(mean.noise, np.nan_to_num(mean.feigning))
        wrong = outside(mean.value, noise, limits) | (
            self.window & (mean.value > CLEAN_DEPOLARIZATION + SIGMAS * noise)
        )
        deep = (wrong & sound).sum(-1, keepdims=True) * self.step > LAYER_DEPTH
        return where(deep, Verdict.WRONG_POLARIZATION)

    def _layer_means(self, name: str) -> LayerMeans:
        half = max(1, round(LAYER_DEPTH / self.step / 2))
        known = np.where(self._marked(name) == Verdict.USABLE, 1.0, np.nan)
        sigma = self.get(f"{name}_uncertainty") * known
        feigning = np.sqrt((self._variance(name, FEIGNING) - self.ruled_out(name)).clip(0))
        variance = sigma**2
        if name in ("backscatter", "attenuated_backscatter"):
            # The calibration's noise is common to all cells. It is at most the least relative noise in the profile.
            total = np.abs(self.get(name) + self.facts.molecular * (name == "backscatter"))
            common = np.fmin.reduce(sigma / total, -1, keepdims=True) * total
            independent = np.fmax(self.get(f"{name}_resolution"), self.step) / self.step
            count = (2 * half + 1) * running_mean(np.nan_to_num(known), half)
            variance = np.minimum(variance * independent / count + common**2, variance)
        parts = self.get(name), variance, self.get(f"{name}_systematic_uncertainty", 0.0), feigning
        air = np.sqrt(self._variance(name, AIR_SOURCES))
        value, variance, *errors = (running_mean(part * known, half) for part in (*parts, air))
        return LayerMeans(value, np.sqrt(variance.clip(0)), *errors)

    def _variance(self, name: str, sources: tuple[str, ...]) -> Floats:
        terms = self.fields.get(f"{name}_systematic_terms")
        if terms is None:
            return np.zeros((1, 1))
        if terms.ndim == 2:  # a column's are on (profiles, sources)
            terms = terms.T[..., None]
        return np.asarray((np.nan_to_num(terms[np.isin(self.facts.sources, sources)]) ** 2).sum(0))

    def ruled_out(self, name: str) -> Floats:
        """The systematic variance of an elastic product that the shape of its signal shows not to be there."""
        if self.facts.measures_extinction or "depolarization" in name:
            return np.zeros((1, 1))
        return (1 - self.get("baseline_doubt", 1.0)[:, :1] ** 2) * self._variance(name, BASELINE_SOURCES)

    def _own_evidence(self, name: str) -> Integers | int:
        if name == "backscatter":
            return first(self._negative_backscatter(), self._feigned(name, BACKSCATTER_BOUND), self._against_raman())
        if name == "extinction" and self.facts.measures_extinction:
            return first(self._impossible_extinction(), self._feigned(name, EXTINCTION_BOUND))
        if name == "attenuated_backscatter":
            mean = self.means(name)
            return where(mean.beyond(NEGATIVE_SHARE * self.facts.molecular) & (mean.value < 0), Verdict.IMPOSSIBLE)
        if name == "extinction" or (name == "lidar_ratio" and not self.facts.measures_extinction):
            return Verdict.USABLE
        mean = self.means(name)
        impossible = where(outside(mean.value, mean.noise, LIMITS[name]), Verdict.IMPOSSIBLE)
        if name not in INTENSIVE:
            return impossible
        # A ratio of two faint quantities can be far off although each of them is close to the truth.
        not_noise = (mean.feigning > mean.noise) & unbearable(mean.value, mean.feigning, LIMITS[name])
        feigned = runs_holding(not_noise, outside(mean.value, mean.noise, LIMITS[name], sigmas=0))
        return first(impossible, where(feigned, Verdict.SYSTEMATIC_ERROR))

    def _negative_backscatter(self) -> Integers:
        mean = self.means("backscatter")
        margin = NEGATIVE_SHARE * self.facts.molecular + NEGATIVE_BACKSCATTER
        # Without a window, clean air is as far from zero as the lidar constant is off, to either side.
        unanchored = ~self.window.any(-1, keepdims=True)
        margin = margin + unanchored * np.minimum(FEIGNED_SIGMAS * mean.systematic, BACKSCATTER_BOUND)
        # An overlap's last cells are too few to carry a layer's mean, but precise enough to speak alone.
        alone = self.get("backscatter") < -margin - CELL_SIGMAS * self.get("backscatter_uncertainty")
        forward = and_above(self.window) & (not self.facts.measures_extinction)
        sigmas = np.where(forward, CELL_SIGMAS, SIGMAS)
        certain = (mean.value < -margin - sigmas * mean.noise) | (alone & (mean.value < -margin / 2))
        # What makes the lowest cells negative does not end where aerosol begins to hide it.
        bottom = np.isfinite(mean.value) & (np.cumsum(np.isfinite(mean.value), -1) == 1)
        reach = UNSEEN_REACH * greatest(self.height, runs_holding(runs_holding(mean.value < 0, certain), bottom))
        hidden = (self.height < reach) & ~and_above(self.window) & self.window.any(-1, keepdims=True)
        return where(runs_holding(mean.value < -margin / 2, certain) | hidden, Verdict.IMPOSSIBLE)

    def _impossible_extinction(self) -> Integers:
        mean = self.means("extinction")
        impossible = runs_holding(
            mean.value < -NEGATIVE_EXTINCTION / 2, mean.value < -NEGATIVE_EXTINCTION - SIGMAS * mean.noise
        )
        if "lidar_ratio" in self.fields:
            ratio = self.means("lidar_ratio")
            dense = self.means("backscatter").beyond(NOTABLE_SHARE * BACKSCATTER_BOUND)
            impossible |= dense & outside(ratio.value, ratio.noise, LIMITS["lidar_ratio"])
        return where(impossible, Verdict.IMPOSSIBLE)

    def _feigned(self, name: str, bound: float) -> Integers:
        """Layers, positive or negative, that the budget could have made. Air that is found clean stays."""
        mean = self.means(name)
        size = np.abs(mean.value)
        # An error of the calibration scales a layer that outshines the molecules, but does not make it.
        outshines = self.get("backscatter", 0.0) > self.facts.molecular
        doubtful = np.where(outshines, 1, FEIGNED_SIGMAS) * mean.feigning > np.maximum(size, bound)
        if self.facts.measures_extinction:
            doubtful &= (mean.value < 0) | (self.codes("pair_aerosol_seen") == 0)
        feigned = runs_holding(doubtful, mean.beyond(NOTABLE_SHARE * bound))
        if not self.facts.measures_extinction:
            feigned |= self._feigned_forwards(mean)
        return where(feigned, Verdict.SYSTEMATIC_ERROR)

    def _feigned_forwards(self, mean: LayerMeans) -> Booleans:
        """Above its window, an elastic solution carries every error upwards and magnifies it.

        A faint layer that only the air's profile could make stays. It is within its uncertainty, and to refuse the
        slots in which it happens to be strongest would bias the mean.
        """
        size, known = np.abs(mean.value), np.isfinite(mean.value)
        above = and_above(self.window) & ~self.window
        faint = above & (size > NEGATIVE_BACKSCATTER + mean.noise) & (size < FAINT_BACKSCATTER)
        notable = size > np.maximum(FORWARD_SHARE * BACKSCATTER_BOUND, SIGMAS * mean.noise)
        highest = known & (np.cumsum(known[..., ::-1], -1)[..., ::-1] == 1)
        topless = runs_holding(faint, highest & ~self._under_cloud) & (mean.value > 0)
        topless &= topless.sum(-1, keepdims=True) * self.step > TOPLESS_DEPTH
        instrument = np.sqrt((mean.feigning**2 - mean.air**2).clip(0))
        by_instrument = runs_holding(faint & (FORWARD_SIGMAS * instrument > size), notable)
        return and_above(by_instrument | runs_holding(topless, notable & (size > FEIGNED_SIGMAS * mean.air)))

    @property
    def _under_cloud(self) -> Booleans:
        return and_below(self.codes("cloud_flag") & (Cloud.CLOUD | Cloud.CIRRUS) != 0)

    def _against_raman(self) -> Integers | int:
        """An elastic product against the backscatter of its signal and a Raman one, on the product's own reference."""
        if "pair_backscatter_ratio" not in self.fields:
            return Verdict.USABLE
        mean, own, pair = self.means("backscatter"), self.get("backscatter_ratio"), self.get("pair_backscatter_ratio")
        both = np.isfinite(own + pair + mean.value)
        weights = (both & self.window) * window_weights(self.facts.molecular)
        levels = [np.nansum(weights * ratio, axis=-1, keepdims=True) for ratio in (own, pair)]
        scale = levels[0] / levels[1]
        half = max(1, round(LAYER_DEPTH / self.step / 2))
        own, pair, noise = (
            running_mean(np.where(both, part, np.nan), half) * self.facts.molecular
            for part in (own, pair * scale, self.get("pair_backscatter_ratio_uncertainty"))
        )
        # The two are smoothed differently, which parts them at the edges of layers.
        edge = np.abs(np.roll(pair, half, -1) - np.roll(pair, -half, -1)) * EDGE_SHARE
        tolerance = PAIR_TOLERANCE * pair + np.nan_to_num(edge)
        error = np.sqrt(mean.noise**2 + mean.systematic**2 + noise**2 + tolerance**2)
        apart = np.abs(own - pair)
        sharp = np.fmax(self.get("backscatter_resolution"), self.step) <= LAYER_DEPTH
        certain = sharp & (apart > NOTABLE_SHARE * BACKSCATTER_BOUND + CLOSURE_SIGMAS * error)
        return where(runs_holding(apart > error, certain), Verdict.DISAGREES_WITH_RAMAN)


def flag_verdicts(name: str, quality: Integers, cloud: Integers) -> Integers:
    """Where the flags say that a method does not apply."""
    return first(
        where(quality & Quality.INCOMPLETE_OVERLAP != 0, Verdict.BELOW_FULL_OVERLAP),
        where(quality & Quality.SATURATED != 0, Verdict.SATURATED),
        where(quality & Quality.OUTSIDE_ALTITUDE_LIMITS != 0, Verdict.OUTSIDE_ALTITUDE_LIMITS),
        where((quality & Quality.FEW_PARTICLES != 0) & (name in INTENSIVE), Verdict.FEW_PARTICLES),
        where(cloud & NOT_AEROSOL != 0, Verdict.CLOUD),
    )
