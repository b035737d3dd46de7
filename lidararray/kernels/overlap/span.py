"""The nights of a span as one instrument, whose alignment drifts slowly and now and then jumps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..compiled import Booleans, Floats
from .evidence import Evidence
from .layers import Layers
from .night import LIDAR_RATIO_LIKENESS_M, Night, change_covariances, wide_prior

# Over a span, the lidar ratio differs between heights by this share of its prior's tolerance, and grows by about this
# share when the load grows by e. Tuned: by judgement.
HEIGHT_SCATTER, LOAD_GROWTH = 0.65, 0.55
# So many shapes describe how the lidar ratio varies with range. Tuned: by judgement.
SHAPES = 7
# The alignment may drift in a day by this share of the steep rise, and by this creep in ln O. Tuned: by judgement, from
# a steady lidar to one that loses a tenth in a few days.
DRIFTS = ((0.002, 0.002), (0.004, 0.015), (0.004, 0.06), (0.04, 0.06))
# The same for a realignment. Tuned: by judgement.
JUMP = (0.7, 0.25)
# A realignment must make the data this much more likely, in the logarithm, and a rate of drift this much less to be
# ruled out. Tuned: by judgement; the first is the odds against a realignment on any given day.
JUMP_SUPPORT, DRIFT_SUPPORT = 4.0, 1.0
# No more realignments than this are sought in a span. Tuned: by judgement.
MOST_JUMPS = 3


class SpanEvidence(NamedTuple):
    """What all nights say of each night's unknowns: its rises, then the `shared` ones, whose priors are N(0, 1).

    The first of those is the departure of the mean lidar ratio from the assumed one, in its tolerance.
    """

    evidence: list[Evidence]
    shared: int
    # For each gap between two nights.
    realigned: Booleans
    # The covariance that a day's drift adds to the rises.
    drift: Floats
    # Whether the nights show more drift than the least.
    drifting: bool
    # The rises hold the errors of the air and of the reference window that all nights share. This is their covariance.
    lasting_errors: Floats


def span_of(nights: Sequence[Night], days: Floats, layers: Layers, tolerance_sr: float) -> SpanEvidence:
    """`days` are the nights' times. `tolerance_sr` is that of the assumed lidar ratio."""
    design = _design(nights, layers, tolerance_sr)
    own, shared = [night.evidence.of(design) for night in nights], design.shape[1] - layers.size
    knee, nothing = max(night.knee for night in nights), np.zeros((shared, shared))
    steep, creep = np.mean([change_covariances(layers, night.rises, night.knee) for night in nights], axis=0)
    drifts = [block_diag(one**2 * steep + other**2 * creep, nothing) for one, other in DRIFTS]
    jump = block_diag(JUMP[0] ** 2 * steep + JUMP[1] ** 2 * creep, nothing)
    lasting = np.mean([night.lasting_errors for night in nights], axis=0)
    prior, gaps = block_diag(wide_prior(layers, knee) + lasting, np.eye(shared)), np.diff(days)

    courses = [_course(own, gaps[:, None, None] * drift, jump, prior) for drift in drifts]
    supports = np.array([course.support for course in courses])
    # A drift that the nights cannot rule out must be in the uncertainty. A single night takes a middling one.
    possible = np.flatnonzero(supports > supports.max() - DRIFT_SUPPORT).tolist() if gaps.size else [1]
    # But a step that a realignment explains as well is taken for one: that is far commoner than so fast a drift.
    chosen = max(possible, key=lambda index: (courses[index].realigned.any(), index))
    course, drifting = courses[chosen], bool(supports.max() > supports[0] + DRIFT_SUPPORT)
    whole = [
        one.joined(earlier).joined(later) for one, earlier, later in zip(own, course.before, course.after, strict=True)
    ]
    return SpanEvidence(
        whole, shared, course.realigned, drifts[chosen][: layers.size, : layers.size], drifting, lasting
    )


class _Course(NamedTuple):
    """For each night, what the earlier and what the later ones say of it."""

    before: list[Evidence]
    after: list[Evidence]
    realigned: Booleans
    support: float


def _course(own: Sequence[Evidence], drifts: Floats, jump: Floats, prior: Floats) -> _Course:
    """With these drifts between the nights, and the realignments that the data then ask for, the likeliest first."""
    realigned = np.zeros(len(drifts), bool)
    while True:
        changes = drifts + realigned[:, None, None] * jump
        (before, support), after = _carried(own, changes), _carried(own[::-1], changes[::-1])[0][::-1]
        if realigned.all() or realigned.sum() == MOST_JUMPS:
            break
        gain = np.where(realigned, -np.inf, _support_for_jumps(own, before, after, changes, jump, prior))
        if gain.max() < JUMP_SUPPORT:
            break
        realigned[gain.argmax()] = True
    support += float(before[-1].joined(own[-1]).posterior(prior).support) - JUMP_SUPPORT * realigned.sum()
    return _Course(before, after, realigned, support)


def _design(nights: Sequence[Night], layers: Layers, tolerance_sr: float) -> Floats:
    """A night's lasting unknowns from the span's."""
    size, ones = layers.size, np.ones((layers.size, 1))
    with_height = _shapes(HEIGHT_SCATTER**2 * layers.alike_within(LIDAR_RATIO_LIKENESS_M), layers)
    usual_load = np.mean([night.log_load for night in nights])
    # The columns: the rises; the mean lidar ratio, its growth with the load and its shapes.
    ratio = tolerance_sr * np.hstack([ones, -LOAD_GROWTH * usual_load * ones, with_height])
    design = block_diag(np.eye(size), ratio, np.zeros((1, 0)))
    design[2 * size, size + 1] = LOAD_GROWTH * tolerance_sr
    return np.asarray(design)


def _shapes(covariance: Floats, layers: Layers) -> Floats:
    """Columns whose sum, with weights of N(0, 1), has nearly this covariance."""
    sizes, shapes = np.linalg.eigh(covariance)
    return np.asarray((shapes * np.sqrt(sizes.clip(0)))[:, -min(SHAPES, layers.size) :])


def _carried(own: Sequence[Evidence], changes: Floats) -> tuple[list[Evidence], float]:
    """For each night, what the earlier ones say of it. Also the support that was left on the way."""
    before, total = [Evidence.none(own[0].pull.size)], 0.0
    for evidence, change in zip(own, changes, strict=False):
        carried, support = before[-1].joined(evidence).blurred(change)
        before.append(carried)
        total += float(support)
    return before, total


def _support_for_jumps(
    own: Sequence[Evidence], before: list[Evidence], after: list[Evidence], changes: Floats, jump: Floats, prior: Floats
) -> Floats:
    """For each gap between nights, how much likelier the data are with a realignment in it, in the logarithm."""
    earlier, later = (
        Evidence(*map(np.array, zip(*(one.joined(other) for one, other in pairs), strict=True)))
        for pairs in (zip(before[:-1], own[:-1], strict=True), zip(after[1:], own[1:], strict=True))
    )
    supports = []
    for change in (changes + jump, changes):
        carried, support = earlier.blurred(change)
        supports.append(support + carried.joined(later).posterior(prior).support)
    return np.asarray(supports[0] - supports[1])
