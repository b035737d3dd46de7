"""From cloudy cells to flags: cirrus or low cloud, fog and rain, and where the beam ends."""

import numpy as np

from ..kernels.compiled import Booleans, Integers
from ..kernels.detection.cloud_bounds import CLOUD_LIDAR_RATIO
from ..kernels.spans import Spans, reduce_groups
from ..station.detection import CloudKeys
from ..variables.flags import Cloud
from .dense_cloud import GROUND_M, ends_beam
from .ratio_profiles import KELVIN, RatioProfiles

# A high cloud counts as cirrus if its base is colder than this (°C). Tuned: by judgement.
CIRRUS_BASE_C = -20.0
# A cloud with its base below this height (m) is fog. Tuned: by judgement.
FOG_BASE_M = GROUND_M - 30
# A mean signal is significant from this many standard errors. Tuned: by judgement.
SIGNAL_SIGMAS = 3

# A cloud is opaque below this two-way transmission. Weaker light is multiple scattering or afterglow.
# Tuned: by judgement.
LEAST_TRANSMISSION = 0.01
# The transmission is measured in windows of these depths (m), half their depth above the cloud. Tuned: by judgement.
TRANSMISSION_WINDOWS_M = (300, 1000)
# The standard errors added to the means of those windows. Tuned: by judgement.
TRANSMISSION_SIGMAS = 2
# For a cloud that starts below this height (m), the least transmission is this many times as high. Tuned: by judgement.
NEAR_RANGE_M, NEAR_RANGE_FACTOR = 500, 10
# Such a cloud is opaque too if a cell within this depth (m) above it is this many σ below zero. Tuned: by judgement.
UNDERSHOOT_M, UNDERSHOOT_SIGMAS = 300, 4
# Layers that start further than this (m) above an opaque cloud are artefacts of the detector. Tuned: by judgement.
ARTEFACT_GAP_M = 500
# A return from above the last cloud is sought in windows of these depths (m). Tuned: by judgement.
RETURN_WINDOWS_M = (500, 2000)
# Those windows start this far (m) above the cloud. Tuned: by judgement.
RETURN_GAP_M = 120

# Rain is a shaft under a cloud with this mean backscatter (1/(m sr)) and this depth (m). Tuned: on simulated days.
RAIN_BACKSCATTER, RAIN_DEPTH_M = 1.2e-5, 400.0
# The shaft ends at a cell with less backscatter than this, in 1/(m sr). Tuned: on simulated days.
RAIN_EDGE = RAIN_BACKSCATTER / 2
# Rain that comes this near (m) to the incomplete overlap reaches the ground. Tuned: by judgement.
RAIN_GAP_M = 300

# A profile with less than this share of the signal of its group's clear ones has a hidden cloud.
# Tuned: on simulated days.
DIMMED = 0.4
# They are compared from at least this height (m), in a band of this depth (m) and one twice as deep above it.
# Tuned: by judgement.
DIMMED_BOTTOM_M, DIMMED_BAND_M = 300, 1000


def flags(sky: RatioProfiles, cloud: Booleans, settings: CloudKeys) -> Integers:
    """`Cloud` bits for each cell, without those that only say "above" and "below"."""
    mask = np.zeros(cloud.shape, np.int8)
    if not cloud.any():
        return mask
    layers = Spans.of(cloud)
    opaque = _opaque(sky, layers)
    # Any layer behind an opaque cloud is an artefact of the detector.
    ceiling = np.full(len(cloud), layers.cells)
    np.minimum.at(ceiling, layers.row[opaque], layers.stop[opaque] + sky.cells(ARTEFACT_GAP_M))
    layers = layers[layers.start < ceiling[layers.row]]
    base = sky.height[layers.start] - sky.step / 2
    cold = sky.temperature[sky.air_row[layers.row], layers.start] < KELVIN + CIRRUS_BASE_C
    cirrus = cold & (base >= settings.cirrus_base_m)
    fog = base < FOG_BASE_M

    for bit, spans in (
        (Cloud.CIRRUS, layers[cirrus]),
        (Cloud.CLOUD, layers[~cirrus]),
        (Cloud.FOG_OR_RAIN, layers[fog]),
        (Cloud.FOG_OR_RAIN, _rain(sky, layers[~cirrus & ~fog & (layers.rank() == 0)])),
        (Cloud.BEAM_EXTINGUISHED, _unseen(sky, layers, ceiling)),
    ):
        mask[spans.spread(spans.row), spans.cell] |= np.int8(bit)
    return mask


def _rain(sky: RatioProfiles, lowest: Spans) -> Spans:
    """Rain: deep, strong backscatter just under a cloud. If it nears the incomplete overlap, it reaches the ground."""
    under = lowest.between(np.zeros_like(lowest.start), lowest.start)
    weak = under.take(sky.backscatter) < RAIN_EDGE
    start = under.reduce(np.maximum, np.where(weak, under.cell + 1, 0), 0)
    shaft = lowest.between(start, lowest.start)
    shaft = shaft[
        (shaft.size * sky.step >= RAIN_DEPTH_M) & (shaft.mean(sky.backscatter, sky.noise)[0] > RAIN_BACKSCATTER)
    ]
    return shaft.between(np.where(shaft.start <= sky.overlap + sky.cells(RAIN_GAP_M), 0, shaft.start), shaft.stop)


def _unseen(sky: RatioProfiles, layers: Spans, ceiling: Integers) -> Spans:
    """The cells above a profile's last cloud, if no light comes back from them."""
    last = layers[np.diff(layers.row, append=-1) != 0]
    seen = np.zeros(len(last), bool)
    for metres in RETURN_WINDOWS_M:
        above, error = sky.mean(last.above(sky.cells(metres, least=3), gap=sky.cells(RETURN_GAP_M)))
        seen |= above > SIGNAL_SIGMAS * error
    # Just above a near cloud, the detector's afterglow can be as bright as clean air.
    seen &= ~((sky.height[last.start] < NEAR_RANGE_M) & ends_beam(sky, last))
    return last.above(last.cells)[~seen | (ceiling[last.row] < last.cells)]


def _opaque(sky: RatioProfiles, layers: Spans) -> Booleans:
    """Whether the air above a cloud is far darker than the level at its base, which its integrated return gives."""
    returned = layers.sum(layers.take(sky.ratio) * layers.take(sky.molecular))
    table = layers.table(returned, len(sky.ratio), int(layers.rank().max(initial=0)) + 1, 0.0)
    level = 2 * CLOUD_LIDAR_RATIO * sky.path * table.cumsum(axis=1)[layers.row, layers.rank()]
    spans = (layers.above(sky.cells(metres, least=2), gap=sky.cells(metres / 2)) for metres in TRANSMISSION_WINDOWS_M)
    windows = (sky.mean(window) for window in spans)
    above = np.fmin(*(mean + TRANSMISSION_SIGMAS * error for mean, error in windows))
    # Close to the lidar, saturation and the overlap hide most of that light, and the afterglow is strong.
    near = sky.height[layers.start] < NEAR_RANGE_M
    near_level = sky.constant if sky.constant < np.inf else level[near]
    level[near] = NEAR_RANGE_FACTOR * near_level
    behind = layers.above(sky.cells(UNDERSHOOT_M, least=2))
    overloaded = near & (behind.sum(behind.take(sky.ratio) < -UNDERSHOOT_SIGMAS * behind.take(sky.noise)) > 0)
    return overloaded | (above < LEAST_TRANSMISSION * level)


def dimmed(sky: RatioProfiles, groups: Integers, count: int, clear: Booleans) -> Booleans:
    """Profiles far darker at all heights than the clear ones of their group: a cloud below the lidar's view."""
    start = max(sky.overlap, sky.cells(DIMMED_BOTTOM_M))
    depth = sky.cells(DIMMED_BAND_M, least=2)
    dark = clear & (groups >= 0)
    for band in (slice(start, start + depth), slice(start + depth, start + 3 * depth)):
        usable = sky.noise[:, band] < np.inf
        light = np.where(usable, sky.ratio[:, band], 0).sum(axis=1)
        error = np.sqrt((np.where(usable, sky.noise[:, band], 0) ** 2).sum(axis=1))
        brightest = reduce_groups(np.maximum, light - SIGNAL_SIGMAS * error, np.where(clear, groups, -1), count)
        dark &= usable.all(axis=1) & (light + SIGNAL_SIGMAS * error < DIMMED * brightest[groups])
    return dark


def with_neighbours(mask: Integers) -> Integers:
    """Add the bits that say that a cloud lies above or below a cell."""
    cloudy = (mask & np.int8(Cloud.CLOUD | Cloud.CIRRUS | Cloud.FOG_OR_RAIN)) != 0
    rows = np.flatnonzero(cloudy.any(axis=1))
    cloudy, cell = cloudy[rows], np.arange(mask.shape[1])
    lowest, highest = cloudy.argmax(axis=1), cell[-1] - cloudy[:, ::-1].argmax(axis=1)
    result = mask.copy()
    cloud_above = (cell < highest[:, None]) * np.int8(Cloud.CLOUD_ABOVE)
    cloud_below = (cell > lowest[:, None]) * np.int8(Cloud.CLOUD_BELOW)
    result[rows] |= ~cloudy * (cloud_above | cloud_below)
    return result
