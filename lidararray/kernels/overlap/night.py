"""What one night says of the overlap.

Each slot gives an estimate Ô with an assumed lidar ratio S₀. With the true one S, and k = 1 + (λ₀/λ_R)^å,

    ln Ô(r) = ln O(r) + k ∫ (S − S₀) β dr',   from r up to the clean air.

The overlap stays while β changes, so the two terms can be told apart. S differs with height, from slot to slot and from
night to night, and may follow the load. The air's density and the reference window have errors of their own. All these
are unknowns with Gaussian priors. Those that belong to one slot or one night are integrated out here.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..compiled import Floats
from .evidence import Evidence, times
from .layers import Layers, scaled

# The lidar ratio scatters by this much (sr) between the slots of a night. Tuned: by judgement.
SLOT_SR = 3.0
# Between nights it scatters by this share of its prior's tolerance. Derived: with 15 sr, twice that spans 25 to 75 sr.
NIGHT_SCATTER = 0.85
# It is alike over this range (m). Tuned: by judgement, the depth of a layer.
LIDAR_RATIO_LIKENESS_M = 1500.0
# An error of the air's density profile keeps its slope over this range (m). Tuned: by judgement.
AIR_LIKENESS_M = 3000.0
# Of that error, this share is each slot's own, and this share each night's. Tuned: by judgement.
SLOT_SHARE, NIGHT_SHARE = 0.1, 0.4
# The window that passes for clean may hold this share of the molecules' backscatter: in one slot, and again in all.
# Tuned: by judgement.
REFERENCE_RATIO = 0.01
# Gluing and the detectors make a slot's backscatter wrong by this share of the total, alike over this range (m).
# Tuned: by judgement, to the wiggles of real profiles in clean air.
BACKSCATTER_SHARE, BACKSCATTER_LIKENESS_M = 0.01, 700.0
# The elastic signal's ln O may differ from the Raman signal's by this share of itself: in one slot, and in all.
# Tuned: by judgement; the second is the default tolerance of an overlap function.
SLOT_DIFFERENCE, LASTING_DIFFERENCE = 0.05, 0.1
# The variance of the two signals' ratio is at most this multiple of the Raman signal's. Derived: the elastic signal is
# the stronger one.
BOTH_SIGNALS = 2.0
# No more than this share of a change that stands out is put down to errors. Tuned: by judgement.
MOST_ERROR_SHARE = 0.5
# Lighter loads (two-way optical depth for each sr) count as this one. Derived: an optical depth of 0.01 at 50 sr.
LEAST_LOAD = 4e-4
# No layer's mean is surer than this share. Tuned: by judgement.
LEAST_NOISE = 1e-3
# A layer counts from this overlap, and if its noise is under this share. Tuned: by judgement.
LEAST_OVERLAP, MOST_NOISE = 0.02, 0.1
# The steep rise ends at the knee: where ln O grows by less than this a metre, past this overlap.
# Tuned: by judgement, more than any error of the lidar ratio gives in common aerosol.
KNEE_SLOPE, KNEE_OVERLAP = 4e-4, 0.3
# How much a calm, and how much a restless alignment moves from slot to slot: as a share of the steep rise, and as a
# creep in ln O. Tuned: by judgement.
JITTERS = ((0.004, 0.001), (0.02, 0.02), (0.04, 0.08))
# A restless night must be this much more likely, in the logarithm. Tuned: by judgement.
RESTLESS_SUPPORT = 4.0
# A slot whose misfit exceeds its noise by more than this factor in variance is given that much less weight.
# Tuned: by judgement.
MOST_MISFIT = 1.5
# The largest creep that is thought of, in ln O. Tuned: by judgement.
WIDE_CREEP = 0.4
# Derived: the nights of the default span, for two Raman signals.
NIGHTS_KEPT = 48


class SlotEstimates(NamedTuple):
    """Profiles are (slots, cells); the others have one value a slot."""

    overlap: Floats
    # Its noise, which is independent between cells.
    noise: Floats
    # k ∫ β dr', and k S₀ ∫ (β + β_mol) dr': the response of ln Ô to the lidar ratio and to the calibration of β.
    depth_per_sr: Floats
    depth_per_ratio: Floats
    calibration_error: Floats
    # By how much (1/m) the slope of the air's density may be off.
    air_tilt: Floats

    def of(self, slots: np.ndarray) -> "SlotEstimates":
        return SlotEstimates(*(values[slots] for values in self))


class Prior(NamedTuple):
    """S₀, and by how much the mean lidar ratio of a span may differ from it; in sr."""

    lidar_ratio: float
    tolerance: float


class Night(NamedTuple):
    """`evidence` is on the lasting unknowns, in this order:

    the apparent rises, which hold the lasting errors of the air and of the reference window too; the departure of the
    lidar ratio in each step; and its growth with ln(load), counted from a load of 1.
    """

    evidence: Evidence
    # The rises at the assumed lidar ratio, and what each sr adds to them.
    rises: Floats
    rises_per_sr: Floats
    knee: float
    log_load: float
    # The covariance of those lasting errors.
    lasting_errors: Floats
    # The covariance of what no fit shows: the change from slot to slot, and the lasting errors of β.
    unseen: Floats


def remembered_night(estimates: SlotEstimates, layers: Layers, prior: Prior) -> Night | None:
    """`night_of`. Each night serves the fits of all days around it, which one process makes in turn."""
    shape, contents = estimates.overlap.shape, tuple(np.asarray(part, float).tobytes() for part in estimates)
    return _remembered(contents, shape, layers.length, prior)


@lru_cache(maxsize=NIGHTS_KEPT)
def _remembered(contents: tuple[bytes, ...], shape: tuple[int, ...], length: float, prior: Prior) -> Night | None:
    parts = (np.frombuffer(content) for content in contents)
    estimates = SlotEstimates._make(part if part.size == shape[0] else part.reshape(shape) for part in parts)
    return night_of(estimates, Layers(shape[1], length), prior)


def night_of(estimates: SlotEstimates, layers: Layers, prior: Prior) -> Night | None:
    """None if no slot shows the overlap."""
    slots = _Slots(estimates, layers)
    if not slots.known.any():
        return None
    ratios = (NIGHT_SCATTER * prior.tolerance) ** 2 * layers.alike_within(LIDAR_RATIO_LIKENESS_M)
    nightly = block_diag(NIGHT_SHARE**2 * slots.air, ratios, 0)
    wide = nightly + block_diag(wide_prior(layers, slots.knee), ratios, 0)
    steep, creep = change_covariances(layers, slots.rises, slots.knee)

    per_sr, changes = slots.mean(slots.per_sr), slots.changes(prior.lidar_ratio)
    design, chosen = slots.design(per_sr + changes.sum(0)), None
    for steep_share, creep_size in JITTERS:
        jitter = steep_share**2 * steep + creep_size**2 * creep
        precision, support = slots.precision(jitter)
        fit = _evidence(slots.level, precision, design).posterior(wide)
        if chosen is not None and support + fit.support < chosen[0] + RESTLESS_SUPPORT:
            break
        chosen = support + fit.support, jitter, precision, slots.level - design @ fit.mean
    assert chosen is not None
    _, jitter, precision, residual = chosen

    misfit = np.vecdot(residual, times(precision, residual)) / np.maximum((slots.weight > 0).sum(1), 1)
    trusted = precision / np.maximum(misfit / MOST_MISFIT, 1)[:, None, None]
    errors = slots.errors_in(changes, precision)
    level = slots.level + prior.lidar_ratio * errors @ layers.above.T
    lasting, _ = _evidence(level, trusted, slots.design(per_sr + changes.sum(0) - errors)).blurred(nightly)
    per_ratio = slots.mean(slots.per_ratio)
    reference = scaled(REFERENCE_RATIO * per_ratio, 1.0)
    unseen = jitter + reference + scaled(LASTING_DIFFERENCE * slots.missing * per_ratio, 1.0)
    return Night(lasting, slots.rises, per_sr, slots.knee, float(slots.log_load(per_sr)), slots.air + reference, unseen)


class _Slots:
    """A night's estimates in the layers. Arrays are (slots, layers) or (slots, rises)."""

    def __init__(self, estimates: SlotEstimates, layers: Layers) -> None:
        self.layers = layers
        self.level, self.weight = _levels(estimates, layers)
        measured = self.weight > 0
        self.known = measured[:, 1:] & measured[:, :-1]
        self.per_sr, self.per_ratio = (
            -np.nan_to_num(np.diff(layers.means(depth)))
            for depth in (estimates.depth_per_sr, estimates.depth_per_ratio)
        )
        self.rises = self.mean(np.diff(self.level))
        # How far ln O lies below 0 at each rise.
        self.missing = (layers.above @ self.rises)[1:].clip(0)
        level = self.known.any(0) & (self.rises < KNEE_SLOPE * layers.steps) & (self.missing < -np.log(KNEE_OVERLAP))
        self.knee = float(layers.ranges[level.argmax() if level.any() else self.known.any(0).argmax()])
        self.air = scaled(estimates.air_tilt.mean() * layers.steps, layers.alike_within(AIR_LIKENESS_M))

        # Of the error of k S₀ β in each step, apart from the Raman signal's noise.
        reference = np.hypot(estimates.calibration_error, REFERENCE_RATIO)[:, None]
        wiggles = np.hypot(BACKSCATTER_SHARE, SLOT_DIFFERENCE * self.missing) * self.per_ratio
        self._backscatter = scaled(reference * self.per_ratio, 1.0)
        self._backscatter += scaled(wiggles, layers.alike_within(BACKSCATTER_LIKENESS_M))

    def mean(self, values: Floats) -> Floats:
        return np.asarray((values * self.known).sum(0) / np.maximum(self.known.sum(0), 1))

    def log_load(self, per_sr: Floats) -> Floats:
        """Of each slot, counted from the knee, since β is doubtful below it."""
        return np.asarray(np.log(np.maximum(per_sr[..., self.layers.ranges >= self.knee].sum(-1), LEAST_LOAD)))

    def design(self, per_sr: Floats) -> Floats:
        """How each slot's ln Ô follows the lasting unknowns."""
        each = np.eye(self.layers.size)
        rises, ratios = np.broadcast_arrays(-each, per_sr[:, None] * each)
        with_load = per_sr * self.log_load(per_sr)[:, None]
        return self.layers.above @ np.concatenate([rises, ratios, with_load[..., None]], 2)

    def precision(self, jitter: Floats) -> tuple[Floats, float]:
        """Of each slot's ln Ô, whose offset is free. Also the support of all slots for unknowns that are zero."""
        ratios = SLOT_SR**2 * scaled(self.per_sr, self.layers.alike_within(LIDAR_RATIO_LIKENESS_M))
        rises = ratios + self._backscatter + SLOT_SHARE**2 * self.air + jitter
        root = np.sqrt(self.weight)
        whole = np.eye(root.shape[1]) + scaled(root, self.layers.above @ rises @ self.layers.above.T + 1)
        precision = scaled(root, np.linalg.inv(whole))
        misfit = np.vecdot(self.level, times(precision, self.level))
        return precision, -float((np.linalg.slogdet(whole)[1] + misfit).sum()) / 2

    def changes(self, lidar_ratio: float) -> Floats:
        """On (modes, slots, rises): those changes of `per_sr` from slot to slot that stand out of its errors.

        The Raman signal does not follow an error of β, which would therefore pull the lidar ratio towards 0.
        """
        noise = self.mean(self.per_ratio**2 / np.maximum(self.weight[:, 1:], 1 / MOST_NOISE**2))
        errors = self._backscatter.mean(0) + np.diag(BOTH_SIGNALS * noise + LEAST_NOISE**4)
        root = np.linalg.cholesky(errors) / lidar_ratio
        shapes, sizes, courses = np.linalg.svd(np.linalg.solve(root, self._departures.T), full_matrices=False)
        # No larger singular value comes from errors alone (Marchenko and Pastur 1967).
        real = sizes > np.sqrt(self.known.any(0).sum()) + np.sqrt(len(self.known))
        return np.asarray(courses[real, :, None] * (root @ shapes * sizes).T[real, None])

    def errors_in(self, changes: Floats, precision: Floats) -> Floats:
        """The part of those changes that is error all the same. Each mode holds as much as any that was left out."""
        metric = self.layers.above.T @ precision.mean(0) @ self.layers.above
        rest = self._departures - changes.sum(0)
        error = np.vecdot(rest @ metric, rest).sum() / max(len(rest) - 1 - len(changes), 1)
        shares = np.minimum(error / np.vecdot(changes @ metric, changes).sum(1), MOST_ERROR_SHARE)
        return np.tensordot(shares, changes, 1)

    @property
    def _departures(self) -> Floats:
        return (self.per_sr - self.mean(self.per_sr)) * self.known


def change_covariances(layers: Layers, rises: Floats, knee: float) -> tuple[Floats, Floats]:
    """How the rises change when the steep part changes by its own size, and when the creep changes by 1 in ln O."""
    steep = np.maximum(rises, np.append(0, rises[:-1])).clip(0) * (layers.ranges < knee + layers.steps)
    return scaled(steep, layers.steep_correlation), layers.creep(knee).mean(0)


def wide_prior(layers: Layers, knee: float) -> Floats:
    """A covariance of the rises that any overlap with this knee fits."""
    return layers.steep(2 * knee) + WIDE_CREEP**2 * layers.creep(knee).mean(0)


def _evidence(level: Floats, precision: Floats, design: Floats) -> Evidence:
    each = Evidence(precision, times(precision, level)).of(design)
    return Evidence(each.precision.sum(0), each.pull.sum(0))


def _levels(estimates: SlotEstimates, layers: Layers) -> tuple[Floats, Floats]:
    """Each layer's ln Ô, and the inverse of its variance; both 0 where it is not known."""
    overlap = layers.means(estimates.overlap)
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = layers.means(estimates.noise**2) / np.diff(layers.edges) / overlap**2
        known = (overlap > LEAST_OVERLAP) & (variance < MOST_NOISE**2)
        known &= np.isfinite(layers.means(estimates.depth_per_sr))
        return np.where(known, np.log(overlap) + variance / 2, 0), np.where(known, 1 / (variance + LEAST_NOISE**2), 0)
