"""Water clouds and dense ice. Backscatter is in 1/(m sr), and is that of `RatioProfiles.backscatter`."""

import numpy as np

from ..kernels.compiled import Booleans, Integers
from ..kernels.detection.cloud_bounds import CLOUD_LIDAR_RATIO
from ..kernels.spans import Spans
from ..station.detection import CloudKeys
from .ratio_profiles import KELVIN, RatioProfiles

# The faintest edge of a water cloud, in 1/(m sr). Tuned: on simulated days.
EDGE = 5e-6
# A cloud ends where its peak has fallen by this factor, or at this share of the dense threshold if that is less.
# Tuned: on simulated days.
EDGE_FACTOR, MAX_EDGE_SHARE = 4, 0.5
# The standard errors that noise may add to any cell. Tuned: on simulated days.
NOISE_SIGMAS = 2
# A cloud's signal lies this many standard errors above zero. Tuned: on simulated days.
CLOUD_SIGMAS = 6.0
# Cloud below this height (m) is at the ground. Tuned: by judgement.
GROUND_M = 150.0
# At shorter wavelengths than this (nm), the thresholds rise as 1/λ. Tuned: on simulated smoke.
THRESHOLD_WAVELENGTH = 532

# A sheet of the first thickness (m) needs only this share of the backscatter that one of the second needs.
# Tuned: on simulated days.
THIN_M, DEEP_M, THIN_SHARE = 200.0, 400.0, 0.2
# Those thicknesses hold for cells of the first depth (m). Coarser cells are allowed for up to the second.
# Tuned: on simulated days.
NOMINAL_CELL_M, COARSEST_CELL_M = 60, 150
# A sheet falls by this factor within about 250 m. Published: Baars et al. 2017.
SHEET_CONTRAST = 10.0
# The air beside a sheet is a window of this depth (m), this far (m) from its peak. Tuned: by judgement.
SHEET_SIDE_M, SHEET_GAP_M = 120, 180
# Where it is colder than this (°C), but droplets can be liquid, a thin sheet needs only this share. Haze does not
# swell into such sheets there. Tuned: by judgement.
SUPERCOOLED_C, SUPERCOOLED_SHARE = -15, 0.06

# A layer is opaque from this optical depth at a cloud's lidar ratio. Aerosol of optical depth 1.3 and 40 sr comes
# to 1 on that scale. Tuned: on simulated days.
OPAQUE_DEPTH = 1.3
# That optical depth is summed over the cells within this factor of the peak. Tuned: on simulated days.
OPAQUE_CORE_FACTOR = 5
# An opaque cloud's peak exceeds this share of the dense threshold. Tuned: on simulated days.
OPAQUE_SHARE = 0.4
# A layer is opaque too if the ratio falls by this factor within this depth (m) above it, for good.
# Tuned: by judgement.
ENDING_FACTOR, ENDING_GAP_M = 100, 240
# That holds from this wavelength (nm). At shorter ones, smoke can end the beam too. Tuned: on simulated smoke.
LEAST_ENDING_WAVELENGTH = 500
# What is left is averaged over the first depth (m). Over the second, beyond the detector's afterglow, it must lie
# within this many standard errors of zero. Tuned: by judgement.
AFTERGLOW_M, DARK_M, DARK_SIGMAS = 700, 2000, 3

# Saturated cells are a cloud if the signal falls by this factor, and this backscatter (1/(m sr)), just above them.
# Tuned: on simulated days.
CLIFF, CLIFF_BACKSCATTER = 5.0, 1.5e-5
# The fall is taken from the top of the saturated cells to a window above: their depths, and the gap between, in m.
# Tuned: on simulated days.
SATURATED_TOP_M, CLIFF_WINDOW_M, CLIFF_GAP_M = 240, 500, 120
# No droplets stay liquid below this temperature (°C). Tuned: by judgement.
FREEZING_C = -38
# A colder layer that is thinner than this (m) is a spike in the electronics. Tuned: by judgement.
SPIKE_M = 90

# A layer that starts above this height (m) must also rise in the signal before range correction. Tuned: by judgement.
ALOFT_M = 1500
# It must rise by this factor over the air within this depth (m) under its base. Tuned: on simulated days.
BASE_RISE, BASE_WINDOW_M = 1.5, 180
# Or one of its cells must rise by this factor over the cell this far (m) below. Tuned: on simulated days.
INNER_RISE, INNER_LAG_M = 2, 240
# In these tests, the standard errors taken off the layer's cells, and added to the cell below.
# Tuned: on simulated days.
RISE_SIGMAS, LOWER_CELL_SIGMAS = 4, 3

# A passing cloud is this many times as bright as anything within this distance (m) of its height, before and after.
# Tuned: on simulated days.
PASSING_CONTRAST, PASSING_REACH_M = 2.5, 300
# The standard errors taken off its peak for that test. Tuned: on simulated days.
PASSING_SIGMAS = 3
# The profiles this many minutes before and after are compared. Tuned: on simulated days.
PASSING_MINUTES = (1.0, 3.0, 6.0, 12.0)
# A profile that is further away than this (s) is not compared. Tuned: by judgement.
MAX_PASSING_SECONDS = 1200
# Nor is one whose clear-air level, this far (m) above the cloud, is under this share of the cloudy profile's.
# Tuned: by judgement.
PULSE_CHECK_M, WEAK_PULSE = 1500, 0.6


def dense_cloud(sky: RatioProfiles, settings: CloudKeys) -> Booleans:
    """Mark the cells of clouds that are dense, sharp, opaque, saturating or passing."""
    cloud = np.zeros(sky.ratio.shape, bool)
    runs = Spans.of((sky.backscatter > EDGE) & ((sky.ratio > NOISE_SIGMAS * sky.noise) | (sky.noise == np.inf)))
    _saturating(sky).paint(cloud)
    if not len(runs):
        return cloud
    runs = runs[_stands_out(sky, runs)]
    members = runs.take(sky.backscatter)
    peak = runs.max(members)
    width = runs.sum(members > runs.spread(peak) / 2) * sky.step
    # One cell more, since a thin sheet may straddle two.
    limits = (THIN_M - NOMINAL_CELL_M, DEEP_M - NOMINAL_CELL_M)
    depth_share = np.interp(width - min(sky.step, COARSEST_CELL_M), limits, (0.0, 1.0))
    brightest = runs.where_max(members)
    celsius = sky.temperature[sky.air_row[runs.row], runs.start] - KELVIN
    thin_share = np.where((celsius < SUPERCOOLED_C) & (celsius >= FREEZING_C), SUPERCOOLED_SHARE, THIN_SHARE)
    share = thin_share + (1 - thin_share) * depth_share
    core = runs.between(brightest, brightest + 1)
    depth, gap = sky.cells(SHEET_SIDE_M, least=2), sky.cells(SHEET_GAP_M)
    sides = (side(depth, gap=gap) for side in (core.below, core.above))
    beside = np.fmin(*(side.mean(sky.backscatter, sky.noise)[0] for side in sides))
    sheet = (sky.height[brightest] > GROUND_M) & (peak > SHEET_CONTRAST * beside)
    # Smoke grows denser towards the ultraviolet, and clouds do not.
    ultraviolet = max(1.0, THRESHOLD_WAVELENGTH / sky.wavelength)
    threshold = settings.backscatter_per_m_sr * ultraviolet
    found = peak > threshold * np.where(sheet, share, 1.0)
    core_sum = runs.sum(members * (members > runs.spread(peak) / OPAQUE_CORE_FACTOR))
    opaque = core_sum * sky.path * CLOUD_LIDAR_RATIO > OPAQUE_DEPTH * ultraviolet
    if sky.wavelength >= LEAST_ENDING_WAVELENGTH:
        opaque |= ends_beam(sky, runs)
    found |= opaque & (peak > OPAQUE_SHARE * threshold)

    # No droplets survive this cold, and ice does not come in sheets of one cell: that is a spike in the electronics.
    spike = (runs.size * sky.step < SPIKE_M) & (celsius < FREEZING_C)
    lowest = np.full(len(cloud), runs.cells)
    np.minimum.at(lowest, runs.row[found], brightest[found])
    found[~found] = _passing(sky, runs[~found], lowest)
    # Leave out the haze and rain just under a cloud's base.
    edge = np.clip(peak / EDGE_FACTOR, EDGE, MAX_EDGE_SHARE * settings.backscatter_per_m_sr)
    runs.paint(cloud, members > runs.spread(np.where(found & ~spike, edge, np.inf)))
    return cloud


def _saturating(sky: RatioProfiles) -> Spans:
    """Saturated cells with a sharp fall above them: clouds. Saturation by near range or aerosol ends gradually."""
    runs = Spans.of((sky.noise == np.inf) & (sky.ratio > 0))
    end = runs.between(np.maximum(runs.start, runs.stop - sky.cells(SATURATED_TOP_M)), runs.stop + 1)
    after = end.above(sky.cells(CLIFF_WINDOW_M), gap=sky.cells(CLIFF_GAP_M) - 1)
    brightest = after.max(np.maximum(after.take(sky.ratio), NOISE_SIGMAS * after.take(sky.noise)))
    cliff = np.maximum(CLIFF, CLIFF_BACKSCATTER / sky.molecular[end.row, end.start])
    return end[end.max(end.take(sky.ratio)) > cliff * brightest]


def ends_beam(sky: RatioProfiles, runs: Spans) -> Booleans:
    """Whether the signal is lost in a run. Where clean air is too faint to see, no optical depth shows that."""
    glow = runs.above(sky.cells(AFTERGLOW_M, least=2), gap=sky.cells(ENDING_GAP_M))
    left, left_error = sky.mean(glow)
    beyond, error = sky.mean(glow.above(sky.cells(DARK_M, least=2)))
    lost = runs.max(runs.take(sky.ratio)) > ENDING_FACTOR * (np.maximum(left, 0) + NOISE_SIGMAS * left_error)
    return lost & (beyond < DARK_SIGMAS * error)


def _stands_out(sky: RatioProfiles, runs: Spans) -> Booleans:
    """Whether a run is significant and, if it starts aloft, brighter than the air below before range correction.

    A baseline error or a detector's afterglow grows with height only through that correction.
    """
    ratio, noise = runs.take(sky.ratio), runs.take(sky.noise)
    score = np.where(noise == np.inf, CLOUD_SIGMAS, ratio / noise)
    significant = np.fmax(runs.max(score), runs.sum(score - NOISE_SIGMAS) / np.sqrt(runs.size)) >= CLOUD_SIGMAS
    saturated = runs.max(noise) == np.inf
    return significant & ((sky.height[runs.start] < ALOFT_M) | saturated | rises(sky, runs))


def rises(sky: RatioProfiles, runs: Spans) -> Booleans:
    """Whether more light comes from within a run than from the air under it."""
    noise = runs.take(sky.noise)
    least = runs.take(sky.ratio) - RISE_SIGMAS * np.where(noise == np.inf, 0.0, noise)
    below = runs.below(sky.cells(BASE_WINDOW_M, least=2))
    under = below.sum(below.take(sky.ratio) * sky.air(below, sky.shape)) / np.maximum(below.size, 1)
    light = least * sky.air(runs, sky.shape)
    # Or it rises further up, as where a cloud lies on top of haze.
    row, lower = runs.spread(runs.row), np.maximum(runs.cell - sky.cells(INNER_LAG_M), 0)
    lower_ratio = np.maximum(sky.ratio[row, lower], 0) + LOWER_CELL_SIGMAS * sky.noise[row, lower]
    lower_light = lower_ratio * sky.shape[sky.air_row[row], lower]
    return (runs.max(light) > BASE_RISE * np.maximum(under, 0)) | (runs.sum(light > INNER_RISE * lower_light) > 0)


def _passing(sky: RatioProfiles, runs: Spans, lowest_cloud: Integers) -> Booleans:
    """Whether a run is far brighter than its height was both before and after, unlike a plume that stays."""
    ratio = runs.take(sky.ratio)
    cell = runs.where_max(ratio)
    least = runs.max(ratio) - PASSING_SIGMAS * sky.noise[runs.row, cell]
    near = runs.between(cell - sky.cells(PASSING_REACH_M), cell + sky.cells(PASSING_REACH_M) + 1)
    passing = np.ones(len(runs), bool)
    for direction in (-1, 1):
        if not passing.any():
            break
        chosen = np.flatnonzero(passing)
        spans, darker = near[chosen], np.zeros(len(chosen), bool)
        now = sky.seconds[spans.row]
        for minutes in PASSING_MINUTES:
            other = np.searchsorted(sky.seconds, now + direction * 60 * minutes).clip(0, len(sky.seconds) - 1)
            visible = (np.abs(sky.seconds[other] - now) < MAX_PASSING_SECONDS) & (lowest_cloud[other] >= spans.stop)
            then = spans.moved(other)
            brightest = then.max(then.take(sky.ratio))
            # A weak laser pulse darkens the whole profile, not one height.
            aloft = np.minimum(spans.stop + sky.cells(PULSE_CHECK_M), spans.cells - 1)
            lit = sky.level[other, aloft] >= WEAK_PULSE * sky.level[spans.row, aloft]
            darker |= visible & lit & (brightest > 0) & (PASSING_CONTRAST * brightest < least[chosen])
        passing[chosen] = darker
    return passing
