"""The overlap at any time of a span, with its uncertainty."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..compiled import Booleans, Floats
from .evidence import Evidence, UpdatedPrior, times
from .layers import Layers, scaled
from .night import LEAST_OVERLAP, Night
from .span import SpanEvidence, span_of

# The steep rise is complete between these multiples of its knee, plus this range (m). Tuned: by judgement.
STEEP_ENDS, STEEP_MARGIN_M = (0.9, 2.0), 200.0
# The sizes of a creep at the knee, in ln O. Tuned: by judgement, around Manaus's 0.3.
CREEPS = (0.05, 0.3)
# Before any data, this share of all lidars is taken to have no creep. Tuned: by judgement.
SOUND_SHARE = 0.5
# No creep is corrected while its absence keeps this probability, so that a sound lidar's signals are left as they are.
# Tuned: by judgement.
LEAST_SOUND = 0.1
# Shapes that are less likely than this share of the likeliest do not enter the function. Tuned: by judgement.
LEAST_WEIGHT = 0.02
# The share that rests on the prior is given where each sr adds this much to the two-way extinction (1/m), which is
# where there are particles. Derived: a backscatter of 0.075 /(Mm sr), about the least that gets a lidar ratio.
LEAST_PER_SR = 1.5e-7


class FittedOverlap(NamedTuple):
    """Profiles are on (times, cells), and NaN where the nights show nothing."""

    overlap: Floats
    # Of ln O. `tolerance` is the sum of the uncertainties of all rises above: the change whose slope is 1σ everywhere.
    uncertainty: Floats
    tolerance: Floats
    # By how much a lidar ratio that is retrieved there follows the assumed one, from 0 to 1.
    prior_share: Floats
    # Whether a realignment was found since the night before: in the day that holds it, and in the night after.
    realigned: Booleans


class _Rises(NamedTuple):
    mean: Floats
    covariance: Floats
    # The change of the mean with the assumed lidar ratio.
    per_sr: Floats


def fit_overlap(
    nights: Sequence[Night], spans: Floats, moments: Floats, layers: Layers, tolerance_sr: float
) -> FittedOverlap:
    """`spans` has each night's first and last time. These and `moments` are in days.

    Between two nights the overlap passes from one to the other. After the last, it grows more uncertain.
    """
    span = span_of(nights, spans.mean(1), layers, tolerance_sr)
    place = np.interp(moments, spans.ravel(), np.repeat(np.arange(len(nights)), 2))
    earlier, later = np.floor(place).astype(int), np.ceil(place).astype(int)
    fits = {index: _rises(span, index, nights[index], layers, tolerance_sr) for index in {*earlier, *later}}
    age = np.maximum(spans[earlier, 0] - moments, moments - spans[earlier, 1]).clip(0)
    age = np.where(later > earlier, np.minimum(age, spans[later, 0] - moments), age)
    realigned = (later > earlier) & np.append(span.realigned, False)[earlier]
    per_sr = np.mean([night.rises_per_sr for night in nights], axis=0)

    profiles = []
    for one, other, share, days, jump in zip(earlier, later, place - earlier, age, realigned, strict=True):
        # Nothing tells at which hour the lidar was realigned.
        share = 0.5 if jump else share
        mean, covariance, follows = ((1 - share) * a + share * b for a, b in zip(fits[one], fits[other], strict=True))
        covariance = covariance + days * span.drift + jump * scaled((fits[one].mean - fits[other].mean) / 2, 1.0)
        seen = np.logical_or.accumulate((nights[one].rises != 0) | (nights[other].rises != 0))
        profiles.append(_profiles(_Rises(mean, covariance, follows), per_sr, seen, layers))
    overlap, uncertainty, tolerance, prior_share = np.swapaxes(profiles, 0, 1)
    return FittedOverlap(overlap, uncertainty, tolerance, prior_share, np.append(False, span.realigned)[later])


def _rises(span: SpanEvidence, index: int, night: Night, layers: Layers, tolerance_sr: float) -> _Rises:
    """The mean over all shapes that an overlap may have, each weighted with its probability.

    A creep cannot be told from a lasting error of the air's profile, and both bend the signals alike. So where a creep
    is corrected, that error is corrected with it.
    """
    priors, odds, sound = _shapes(layers, night.knee)
    evidence, air = (
        _with_mean_lidar_ratio(span.evidence[index], span.shared, layers.size),
        block_diag(span.lasting_errors, 0),
    )
    without_air, support = evidence.blurred(air)
    steep, creeping = _unshrunk(without_air, priors[sound]), _unshrunk(evidence, priors[~sound] + air)
    fits = UpdatedPrior(
        *map(np.concatenate, zip(steep._replace(support=steep.support + support), creeping, strict=True))
    )
    weights = odds * np.exp(fits.support - fits.support.max())
    weights /= weights.sum()
    # An overlap that drifts is not sound, even on the night on which it comes nearest to that.
    chosen = weights * (sound if weights[sound].sum() > LEAST_SOUND and not span.drifting else ~sound)
    chosen = chosen * (chosen > LEAST_WEIGHT * chosen.max())
    mean = chosen @ fits.mean / chosen.sum()
    covariance = np.tensordot(weights, fits.covariance + scaled(fits.mean - mean, 1.0), 1)
    # The mean follows the prior's centre as it covaries with it. That holds for the choice of the shape too.
    among = np.tensordot(chosen / chosen.sum(), fits.covariance + scaled(fits.mean - mean, 1.0), 1)
    return _Rises(mean[:-1], covariance[:-1, :-1] + night.unseen, among[:-1, -1] / max(tolerance_sr, 1e-9))


def _unshrunk(evidence: Evidence, priors: Floats) -> UpdatedPrior:
    """A prior around zero prefers less overlap and so a lower lidar ratio. Centring it on the first fit undoes that."""
    fit = evidence.posterior(priors)
    centre = fit.mean * (np.arange(fit.mean.shape[-1]) < fit.mean.shape[-1] - 1)
    return fit._replace(mean=fit.mean + centre - times(fit.covariance, centre @ evidence.precision))


def _with_mean_lidar_ratio(evidence: Evidence, shared: int, size: int) -> Evidence:
    """On the rises and the first of the shared unknowns, with the others integrated out."""
    kept = slice(size + 1)
    blurred, _ = evidence.blurred(block_diag(np.zeros((size + 1, size + 1)), np.eye(shared - 1)))
    return Evidence(blurred.precision[kept, kept], blurred.pull[kept])


def _shapes(layers: Layers, knee: float) -> tuple[Floats, Floats, Booleans]:
    """The covariance of the rises under each shape, with that of the mean lidar ratio; its odds; whether it is sound.

    The sound ones come first.
    """
    ends = layers.centres[layers.centres >= STEEP_ENDS[0] * knee]
    ends = ends[: max(1, np.searchsorted(ends, STEEP_ENDS[1] * knee + STEEP_MARGIN_M))]
    creep = layers.creep(knee)
    creeps = np.concatenate([0 * creep[:1], *(size**2 * creep for size in CREEPS)])
    priors = np.zeros((len(ends) * len(creeps), layers.size + 1, layers.size + 1))
    priors[:, :-1, :-1] = (creeps[:, None] + layers.steep(ends)).reshape(len(priors), layers.size, layers.size)
    priors[:, -1, -1] = 1
    sound = np.arange(len(priors)) < len(ends)
    return priors, np.where(sound, SOUND_SHARE, (1 - SOUND_SHARE) / (len(creeps) - 1)), sound


def _profiles(rises: _Rises, per_sr: Floats, seen: Booleans, layers: Layers) -> Floats:
    """The profiles of `FittedOverlap` at one time. `seen` marks the rises from the lowest that was measured."""
    overlap = np.exp(-layers.above @ (rises.mean * seen))
    uncertainty = np.sqrt(np.vecdot(layers.above @ rises.covariance, layers.above).clip(0))
    tolerance = layers.above @ np.sqrt(np.diag(rises.covariance).clip(0))
    share = np.where(per_sr > LEAST_PER_SR * layers.steps, rises.per_sr / np.maximum(per_sr, 1e-30), 0).clip(0, 1)
    function = np.maximum(layers.function(overlap), LEAST_OVERLAP)
    cells = np.array([function, *map(layers.in_cells, (uncertainty, tolerance, np.append(share, 0)))])
    cells[:, : layers.edges[seen.argmax()]] = np.nan
    return cells
