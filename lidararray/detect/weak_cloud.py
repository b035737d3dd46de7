"""Clouds that are too weak for the rules on one profile, but have a witness: the instrument, or a cloud beside them."""

import numpy as np

from ..kernels.compiled import Booleans, Floats
from ..kernels.spans import Spans
from .dense_cloud import EDGE, GROUND_M, SHEET_GAP_M, SHEET_SIDE_M
from .ratio_profiles import RatioProfiles

# The standard errors taken off a peak before it is compared with the air beside it. Tuned: by judgement.
PEAK_SIGMAS = 3

# Makers define the base differently. Its peak is sought from the first distance (m) below it to the second above.
# Tuned: by judgement.
UNDER_BASE_M, OVER_BASE_M = 60, 300
# That peak exceeds the air on one side by this factor, over this depth (m). Some instruments report bases in
# clear air. Tuned: by judgement.
REPORTED_CONTRAST, REPORTED_SIDE_M = 3.0, 300

# A cloud's fringe exceeds the air on both sides by this factor, and has this backscatter (1/(m sr)).
# Tuned: by judgement.
FRINGE_CONTRAST, FRINGE_BACKSCATTER = 4.0, EDGE / 2
# It lies within this distance (m) of the cloud's height, and this time (s) of the cloud. Tuned: by judgement.
FRINGE_REACH_M, FRINGE_SECONDS = 120, 660


def reported_cloud(sky: RatioProfiles, bases: Floats, known: Booleans) -> Booleans:
    """Mark the clouds that the instrument reports and `known` lacks, if the signal has a peak there.

    `bases` are heights above the lidar on (profile, layer), or NaN.
    """
    cloud = np.zeros(known.shape, bool)
    row, layer = np.nonzero((bases >= 0) & (bases < sky.height[-1]))
    cell = np.searchsorted(sky.height + sky.step / 2, bases[row, layer])
    bottom = Spans(row, cell, cell, known.shape[1])
    near = bottom.between(cell - sky.cells(UNDER_BASE_M), cell + sky.cells(OVER_BASE_M) + 1)
    near = near[near.sum(near.take(known)) == 0]
    least = _least(sky, near)
    peak, depth = near.max(least), sky.cells(REPORTED_SIDE_M, least=2)
    beside = np.fmin(sky.mean(near.below(depth))[0], sky.mean(near.above(depth))[0])
    seen = peak > REPORTED_CONTRAST * np.maximum(beside, 0)
    near.paint(cloud, least > near.spread(np.where(seen, peak / REPORTED_CONTRAST, np.inf)))
    return cloud


def fringes(sky: RatioProfiles, known: Booleans) -> Booleans:
    """Mark thin peaks at the height of a `known` cloud, just before or after it.

    A cloud that fills only a part of a profile's time is as faint there as aerosol.
    """
    cloud = np.zeros(known.shape, bool)
    clouds, reach = Spans.of(known), sky.cells(FRINGE_REACH_M)
    near = np.zeros(known.shape, bool)
    clouds.between(clouds.start - reach, clouds.stop + reach).paint(near)
    # In the cloud's own profile, what lies next to it is haze or rain.
    bright = (sky.backscatter > FRINGE_BACKSCATTER) & (sky.height >= GROUND_M) & ~near
    row, cell = np.nonzero(bright & _about_then(sky, near))
    cells = Spans(row, cell, cell + 1, known.shape[1])
    depth, gap = sky.cells(SHEET_SIDE_M, least=2), sky.cells(SHEET_GAP_M) - 1
    beside = np.fmax(sky.mean(cells.below(depth, gap))[0], sky.mean(cells.above(depth, gap))[0])
    cells.paint(cloud, _least(sky, cells) > FRINGE_CONTRAST * np.maximum(beside, 0))
    return cloud


def _least(sky: RatioProfiles, spans: Spans) -> Floats:
    """A lower limit of the members' ratio."""
    return np.asarray(spans.take(sky.ratio) - PEAK_SIGMAS * spans.take(sky.noise))


def _about_then(sky: RatioProfiles, mask: Booleans) -> Booleans:
    """The cells that are set in any profile shortly before or after."""
    before = np.zeros((len(mask) + 1, mask.shape[1]), np.int32)
    np.cumsum(mask, axis=0, out=before[1:])
    first, last = (np.searchsorted(sky.seconds, sky.seconds + side * FRINGE_SECONDS) for side in (-1, 1))
    return np.asarray(before[last] > before[first])
