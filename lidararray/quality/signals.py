"""The faults that signals show, by their own shape and against each other.

Each function takes one day's means on (time, altitude), in memory, and gives `signal_verdict` for each cell. Beside it
stands `departure`: the share of the signal that is shown to be wrong there.
"""

import numpy as np
import xarray as xr

from ..atmosphere.standard import PROFILE_TOLERANCES
from ..kernels.calibration.reference_window import SignalRatio
from ..kernels.compiled import Booleans, Floats
from ..kernels.quality import signal_shape as shape
from ..kernels.quality.means import (
    and_above,
    and_below,
    any_of,
    greatest,
    layer_means,
    runs_holding,
)
from ..kernels.quality.pooling import pooled, significant
from ..retrieve import find_reference
from ..variables.flags import Quality
from ..variables.signals import SignalSource
from ..variables.verdicts import Verdict
from .mean_signal import BASELINE_SHARE, CELLS, MeanSignal, cells_of

# A near telescope is held against a far one up to this multiple of the far one's full overlap. Tuned: by judgement.
NEAR_REACH = 3.0
# Analog and counting may differ by this share where both are linear. Tuned: by judgement.
CHANNEL_SHARE = 0.03


def elastic_faults(signal: xr.Dataset, air: xr.Dataset, known_offset: Floats | float = 0.0) -> xr.Dataset:
    """By an elastic signal's own shape. The result has its window of clean air too, which the other tests use.

    `known_offset` is how far other evidence shows each slot's baseline to be off, before range correction.
    `baseline_doubt` is the share of the baseline's tolerance that this shape leaves possible.
    """
    reference = find_reference(signal, air)
    with np.errstate(all="ignore"):
        elastic = MeanSignal(signal, air)
        window = elastic.window(reference)
        offset = pooled(elastic.sunken, elastic.seen(), elastic.channels)
        baseline = elastic.baseline_error(np.maximum(offset, known_offset), window)
        endless = shape.endless_rise(elastic.under_clouds, elastic.path) & ~any_of(window)
        baseline = np.maximum(baseline, endless * BASELINE_SHARE)
        # A window in which the signal is distorted is no measure of the air below.
        sound = window & ~any_of(window & (baseline > 0))
        shortfall = shape.elastic_shortfall(elastic.doubted, sound, elastic.path)
        overlap = elastic.missing_overlap(shortfall, elastic.seen(sound), window)
        doubt = shape.baseline_doubt(elastic.ratio, sound, elastic.baseline_tolerance, elastic.path)
    faults = elastic.faults({Verdict.DISTORTED_SIGNAL: baseline, Verdict.OVERLAP_STILL_RISING: overlap})
    faults["baseline_doubt"] = ("time", doubt[:, 0])
    return faults.assign({name: reference.variables[name] for name in ("reference_bottom", "reference_top")})


def raman_faults(
    elastic_signal: xr.Dataset, signal: xr.Dataset, air: xr.Dataset, own: xr.Dataset, known_offset: Floats | float = 0.0
) -> xr.Dataset:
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
        offset = pooled(offset, raman.seen(), raman.channels)
        baseline = raman.baseline_error(np.maximum(offset, known_offset), window)
        witness = raman.doubted._replace(value=np.where(baseline > 0, np.nan, raman.doubted.value))

        window &= ~any_of(window & (baseline > 0))
        ratio, error = shape.backscatter_ratio(elastic.doubted, witness, window, path, factor)
        particles = (ratio - 1 - shape.CLEAN_SIGMAS * error) * path.molecular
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
