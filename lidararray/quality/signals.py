"""The faults that signals show, by their own shape and against each other.

Each function takes one day's means on (time, altitude), in memory, and gives `signal_verdict` for each cell. Beside it
stands `departure`: the share of the signal that is shown to be wrong there.
"""

from functools import cached_property

import numpy as np
import xarray as xr

from ..adapter.signal import lidar_altitude
from ..atmosphere.standard import PROFILE_TOLERANCES
from ..kernels.air.molecular_signal import clean_air_signal
from ..kernels.calibration.reference_window import SignalRatio, window_weights
from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.quality import signal_shape as shape
from ..kernels.quality.means import (
    and_above,
    and_below,
    any_of,
    greatest,
    layer_means,
    level,
    running_mean,
    runs_holding,
)
from ..kernels.quality.pooling import pooled, significant
from ..kernels.quality.signal_shape import Path, Shortfall
from ..retrieve import find_reference
from ..retrieve.variations import CLEAN
from ..variables.flags import NOT_AEROSOL, UNUSABLE, Cloud, Quality
from ..variables.signals import SignalSource
from ..variables.verdicts import SIGNAL_FAULTS, Verdict
from .limits import among, first

CELLS = ("time", "altitude")
# An overlap is shown to be incomplete only where aerosol does not hide it. It is distrusted up to this multiple of that
# range, or up to the clean air. Derived: there a loss that fades with the square of the range has fallen to a quarter.
UNSEEN_REACH = 2.0
# A signal is distorted where its baseline moves it by more than this share, and by more than the backscatter of air
# that passes for clean. Tuned: by judgement, a little over the tolerance of a reference window.
BASELINE_SHARE = 0.03
# A near telescope is held against a far one up to this multiple of the far one's full overlap. Tuned: by judgement.
NEAR_REACH = 3.0
# Analog and counting may differ by this share where both are linear. Tuned: by judgement.
CHANNEL_SHARE = 0.03
# A long mean has a fault if this share of it does. Tuned: by judgement.
NOTABLE_WEIGHT = 0.1
# The sources of systematic error that move a baseline.
BASELINE_SOURCES = ("background", "dark_profile")
SHARED_FAULTS = (Verdict.OVERLAP_STILL_RISING, Verdict.WRONG_AIR)


class MeanSignal:
    """A signal as its ratio to the molecular one."""

    def __init__(self, signal: xr.Dataset, air: xr.Dataset, *, raman: bool = False) -> None:
        self.signal, self.air, self._raman = signal, air, raman
        self.altitude = signal["altitude"].values
        cosine = np.cos(np.radians(np.nan_to_num(signal["zenith_angle"].values[0])))
        self.path = Path(
            (self.altitude - lidar_altitude(signal)) / cosine,
            float(self.altitude[1] - self.altitude[0]) / cosine,
            cells_of(air, "molecular_backscatter"),
            np.nan_to_num(air["temperature_tolerance"].values.reshape(-1, 1), nan=PROFILE_TOLERANCES[1]),
        )

    @cached_property
    def molecular(self) -> Floats:
        out = cells_of(self.air, "molecular_extinction")
        if not self._raman:
            return clean_air_signal(self.path.molecular, out, out, self.path.length)
        return clean_air_signal(
            self.path.molecular, out, cells_of(self.air, "molecular_extinction_raman"), self.path.length
        )

    @cached_property
    def per_level(self) -> Floats:
        """The ratio that one unit of the signal before range correction gives."""
        return self.path.ranges**2 / self.molecular

    @cached_property
    def recorded(self) -> SignalRatio:
        value, sigma, common = (
            cells_of(self.signal, name) / self.molecular
            for name in ("signal", "signal_uncertainty", "background_uncertainty")
        )
        flagged = cells_of(self.signal, "quality_flag") & UNUSABLE.value != 0
        return SignalRatio(np.where(flagged, np.nan, value), sigma**2, np.nan_to_num(common))

    @cached_property
    def ratio(self) -> SignalRatio:
        """Outside clouds, and as far as the beam seems to reach."""
        cloudy = cells_of(self.signal, "cloud_flag") & NOT_AEROSOL.value != 0
        return self.recorded._replace(value=np.where(cloudy, np.nan, self.recorded.value))

    @cached_property
    def sunken(self) -> Floats:
        """A baseline below zero also makes the beam seem to end, so those cells count here."""
        return shape.sunken_baseline(self.recorded, self.per_level, self.path)

    @cached_property
    def under_clouds(self) -> SignalRatio:
        """Light that a cloud scattered forwards leaves the beam again above it, which bends any signal there."""
        behind = cells_of(self.signal, "cloud_flag") & Cloud.CLOUD_BELOW.value != 0
        return self.ratio._replace(value=np.where(behind, np.nan, self.ratio.value))

    @cached_property
    def doubted(self) -> SignalRatio:
        """`under_clouds`, with the tolerances of the baseline among its errors: a baseline is no overlap."""
        variance = self.ratio.common**2
        if "signal_systematic_terms" in self.signal:
            terms = self.signal.variables["signal_systematic_terms"].transpose("source", *CELLS).values
            own = np.nan_to_num(terms[np.isin(self.signal["source"].values, BASELINE_SOURCES)]) / self.molecular
            variance = variance + (own**2).sum(0) / shape.SIGMAS
        return self.under_clouds._replace(common=np.sqrt(variance))

    @property
    def channels(self) -> Integers:
        """Which channels made each slot's signal, on (slots, 1)."""
        return self.signal["signal_source"].values[:, None]

    def seen(self, cells: Booleans | bool = True) -> Booleans:
        return any_of(np.isfinite(self.ratio.value) & cells)

    def window(self, reference: xr.Dataset) -> Booleans:
        bottom, top = (reference[f"reference_{end}"].values[:, None] for end in ("bottom", "top"))
        return (self.altitude > bottom) & (self.altitude < top)

    def baseline_error(self, offset: Floats, window: Booleans) -> Floats:
        """The share of the signal that an offset of its baseline makes, where that matters; else 0."""
        clean, _ = level(self.ratio, window * window_weights(self.path.molecular))
        mean = running_mean(self.ratio.value, self.path.cells(shape.DEPTHS[2]) // 2)
        error = offset * self.per_level / np.fmax(np.abs(mean), clean)
        allowed = np.maximum(BASELINE_SHARE, CLEAN / self.air.attrs["wavelength"] / self.path.molecular)
        spoiled = and_above(error > allowed)
        return np.where(spoiled, np.fmin(np.fmax(error, allowed), 1), 0.0)

    def missing_overlap(self, shortfall: Shortfall, tested: Booleans, window: Booleans) -> Floats:
        """The share that is shown to be missing, in all cells that it makes doubtful; else 0."""
        clean = np.where(window, self.path.ranges, np.inf).min(-1, keepdims=True)
        reach = pooled(np.minimum(UNSEEN_REACH * shortfall.reach, np.maximum(shortfall.reach, clean)), tested)
        return (self.path.ranges <= reach) * pooled(shortfall.share, tested)

    def faults(self, departures: dict[Verdict, Floats]) -> xr.Dataset:
        """In each cell, the first fault that it shows."""
        shown = [np.broadcast_to(values, self.ratio.value.shape) for values in departures.values()]
        found = [values > 0 for values in shown]
        variables = {
            "signal_verdict": (CELLS, np.select(found, list(departures)).astype(np.int8)),
            "departure": (CELLS, np.select(found, shown)),
        }
        return xr.Dataset(variables, {name: self.signal.variables[name] for name in CELLS})


def cells_of(dataset: xr.Dataset, name: str) -> np.ndarray:
    return np.atleast_2d(dataset.variables[name].transpose(..., "altitude").values)


def elastic_faults(signal: xr.Dataset, air: xr.Dataset) -> xr.Dataset:
    """By an elastic signal's own shape. The result has its window of clean air too, which the other tests use."""
    reference = find_reference(signal, air)
    with np.errstate(all="ignore"):
        elastic = MeanSignal(signal, air)
        window = elastic.window(reference)
        baseline = elastic.baseline_error(pooled(elastic.sunken, elastic.seen(), elastic.channels), window)
        endless = shape.endless_rise(elastic.under_clouds, elastic.path) & ~any_of(window)
        baseline = np.maximum(baseline, endless * BASELINE_SHARE)
        # A window in which the signal is distorted is no measure of the air below.
        sound = window & ~any_of(window & (baseline > 0))
        shortfall = shape.elastic_shortfall(elastic.doubted, sound, elastic.path)
        overlap = elastic.missing_overlap(shortfall, elastic.seen(sound), window)
    faults = elastic.faults({Verdict.DISTORTED_SIGNAL: baseline, Verdict.OVERLAP_STILL_RISING: overlap})
    return faults.assign({name: reference.variables[name] for name in ("reference_bottom", "reference_top")})


def raman_faults(elastic_signal: xr.Dataset, signal: xr.Dataset, air: xr.Dataset, own: xr.Dataset) -> xr.Dataset:
    """By a Raman signal's own shape, and against an elastic one whose `elastic_faults` are `own`.

    The result has the pair's `backscatter_ratio` too, where neither shows a fault, and `aerosol_seen` outside the
    air that the elastic signal finds clean.
    """
    # An Ångström exponent of 1 is near enough: these tests hold for any between 0 and 2.
    factor = air.attrs["wavelength"] / air.attrs["raman_wavelength"]
    with np.errstate(all="ignore"):
        elastic, raman = MeanSignal(elastic_signal, air), MeanSignal(signal, air, raman=True)
        path, distorted = raman.path, cells_of(own, "signal_verdict") == Verdict.DISTORTED_SIGNAL
        window = elastic.window(own)
        window &= ~any_of(window & distorted)

        clean = shape.clean_air(elastic.under_clouds, window, path) & ~distorted
        pair = elastic.under_clouds, raman.under_clouds, clean, raman.per_level
        offset = np.maximum(shape.raman_ripple(*pair, path), raman.sunken)
        offset = np.maximum(offset, significant(*shape.raman_offset(*pair, path), shape.SIGMAS, raman.channels))
        baseline = raman.baseline_error(pooled(offset, raman.seen(), raman.channels), window)
        witness = raman.doubted._replace(value=np.where(baseline > 0, np.nan, raman.doubted.value))

        window &= ~any_of(window & (baseline > 0))
        ratio, error = shape.backscatter_ratio(elastic.doubted, witness, window, path, factor)
        # Where the particles are not known, they are taken to dim nothing.
        particles = np.nan_to_num(ratio - 1 - shape.CLEAN_SIGMAS * error) * path.molecular
        shortfall = shape.rising_near(shape.undimmed(witness, particles, path, factor), path)
        tested = raman.seen((baseline == 0) & (path.ranges < shape.OVERLAP_REACH))
        overlap = raman.missing_overlap(shortfall, tested, elastic.window(own))

        rising, rate = shape.rising_aloft(witness, path)
        # A rise that goes on from an overlap's is still that overlap.
        creeping = and_below(runs_holding(rising, overlap > 0))
        overlap = np.maximum(overlap, creeping * greatest(overlap))
        aloft = and_above(rising & ~creeping) * greatest(rate) * shape.DEPTHS[2]
        by_air = (rate < shape.MOST_AIR_DRIFT) & (path.kelvins > PROFILE_TOLERANCES[1])
    faults = raman.faults(
        {
            Verdict.OVERLAP_STILL_RISING: overlap,
            Verdict.DISTORTED_SIGNAL: np.maximum(baseline, aloft * ~by_air),
            Verdict.WRONG_AIR: aloft,
        }
    )
    sound = np.isin(cells_of(faults, "signal_verdict"), (Verdict.USABLE, Verdict.WRONG_AIR)) & ~distorted
    return faults.assign(
        backscatter_ratio=(CELLS, np.where(sound, ratio, np.nan)),
        backscatter_ratio_uncertainty=(CELLS, error),
        aerosol_seen=(CELLS, ~clean & any_of(clean) & ~distorted),
    )


def far_range_faults(signal: xr.Dataset, near_signal: xr.Dataset, air: xr.Dataset) -> xr.Dataset:
    """Against the same light in a near telescope: where both overlaps are complete, their ratio is constant."""
    with np.errstate(all="ignore"):
        far, near = MeanSignal(signal, air), MeanSignal(near_signal, air)
        # The mean keeps the noise out of the divisor, and the far signal gets the same, so that layers cancel.
        half = far.path.cells(shape.LAYER_DEPTH) // 2
        # A signal that lacks its cross part is of other light than one that has it.
        unlike = (cells_of(signal, "quality_flag") ^ cells_of(near_signal, "quality_flag")) & Quality.ASSUMED_GAIN_RATIO
        both = np.isfinite(far.doubted.value + near.doubted.value) & (unlike == 0)
        (top, _), (divisor, noise) = (
            layer_means(one.doubted._replace(value=np.where(both, one.doubted.value, np.nan)), half)
            for one in (far, near)
        )
        value = np.where(divisor > shape.SIGMAS * noise, top / divisor, np.nan)
        ratio = SignalRatio(
            value,
            (far.doubted.variance + value**2 * near.doubted.variance) / divisor**2,
            np.hypot(far.doubted.common, value * near.doubted.common) / divisor,
        )
        full = far.path.ranges[np.isfinite(far.ratio.value).any(0).argmax()]
        shortfall = shape.rising_near(ratio, far.path._replace(kelvins=0 * far.path.kelvins), NEAR_REACH * full)
        tested = any_of(np.isfinite(value))
        # No aerosol hides this loss, so it ends where it is last seen.
        overlap = (far.path.ranges <= pooled(shortfall.reach, tested)) * pooled(shortfall.share, tested)
    return far.faults({Verdict.OVERLAP_STILL_RISING: overlap})


def channel_faults(signal: xr.Dataset, air: xr.Dataset, difference: SignalRatio, joint: Booleans) -> xr.Dataset:
    """Analog against counting. `difference` is their ratio less 1, and `joint` marks the cells where they are joined.

    If they differ there, the cells up to there are in doubt. How analog differs further out is of no matter to a glued
    signal, but holds for the slots in which it serves alone.
    """
    with np.errstate(all="ignore"):
        own = MeanSignal(signal, air)
        mean, noise = layer_means(difference, own.path.cells(shape.LAYER_DEPTH) // 2)
        differs = np.abs(mean) > CHANNEL_SHARE + shape.SIGMAS * noise
        tested = any_of(np.isfinite(mean))
        near = and_below(joint) * greatest(np.abs(mean), differs & joint) * tested
        beyond = differs & ~and_below(joint)
        # Pooling takes the greatest of a size, so the range from which analog fails is given as its inverse.
        nearness = pooled(greatest(1 / own.path.ranges, beyond), tested)
        share = pooled(np.minimum(greatest(np.abs(mean), beyond), 1), tested)
        alone = (own.channels == SignalSource.ANALOG) & (own.path.ranges * nearness >= 1)
    return own.faults({Verdict.DISTORTED_SIGNAL: alone * share, Verdict.CHANNELS_DISAGREE: near})


def first_faults(*faults: xr.Dataset) -> xr.Dataset:
    """In each cell, the verdict of the first that has one against it. Other variables are those of the first."""
    joined = faults[0]
    for other in faults[1:]:
        sound = joined.variables["signal_verdict"] == Verdict.USABLE
        names = ("signal_verdict", "departure")
        joined = joined.assign({name: other.variables[name].where(sound, joined.variables[name]) for name in names})
    return joined


def shared_faults(pair: xr.Dataset) -> xr.Dataset:
    """Of a Raman signal's faults, those that the elastic signal is likely to have too: the overlap and the air."""
    verdict = pair.variables["signal_verdict"]
    return pair.assign(signal_verdict=verdict.copy(data=among(verdict.values, SHARED_FAULTS)))


def of_joined_slots(faults: xr.Dataset, leaders: Integers) -> xr.Dataset:
    """Each leader with the faults of all the slots that name it."""
    if (leaders == np.arange(len(leaders))).all():
        return faults
    verdict = cells_of(faults, "signal_verdict").copy()
    np.maximum.at(verdict, leaders, verdict.copy())
    # The pair's backscatter is that of the single slots.
    return faults.drop_vars("backscatter_ratio", errors="ignore").assign(signal_verdict=(CELLS, verdict))


def with_faults_of_slots(own: xr.Dataset, slots: xr.Dataset, weights: Floats) -> xr.Dataset:
    """The faults of one mean, with those of the slots that have a notable part in it, which also heard their day."""
    verdicts = cells_of(slots, "signal_verdict")
    shares = np.array([weights @ (verdicts == kind) for kind in SIGNAL_FAULTS]) / max(weights.sum(), 1)
    shown = np.where(shares.sum(0) > NOTABLE_WEIGHT, np.array(SIGNAL_FAULTS)[shares.argmax(0)], Verdict.USABLE)[None]
    found = first(cells_of(own, "signal_verdict"), shown) if "signal_verdict" in own else shown.astype(np.int8)
    return own.assign_coords(altitude=slots["altitude"].variable).assign(
        signal_verdict=(CELLS, found), departure=(CELLS, 0.0 * found)
    )
