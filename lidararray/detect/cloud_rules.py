"""What makes a layer a cloud. Backscatter is in 1/(m sr), and is that of `Sky.backscatter`."""

from typing import NamedTuple

import numpy as np

from ..kernels.cloud_bounds import CLOUD_LIDAR_RATIO
from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.spans import Spans
from ..station.detection import Clouds
from .sky import Sky

KELVIN = 273.15
# The faintest edge of a water cloud.
EDGE = 5e-6
# A sheet this thin needs only a fifth of the backscatter that a deep layer needs.
THIN_M, DEEP_M, THIN_SHARE = 200.0, 400.0, 0.2
# It also falls tenfold within about 250 m (Baars et al. 2017).
SHEET_CONTRAST = 10.0
# Standard errors by which a cloud's signal must rise.
SIGNIFICANT = 6.0
# Aerosol of optical depth 1 and 40 sr returns 0.011/sr in all; an opaque water cloud returns 0.027/sr.
MOST_AEROSOL_RETURN = 0.014
OPAQUE_DEPTH = 2.0
# Just above saturated cells, the signal falls by this factor, and by this backscatter, only if they were a cloud.
CLIFF, CLIFF_BACKSCATTER = 5.0, 1.5e-5
# Ice has 15 to 35 sr; dust and smoke have more than 40 sr.
ICE_LIDAR_RATIO, SMOKE_LIDAR_RATIO = 35.0, 40.0
# A passing cloud is this many times brighter than the sky was some minutes before and after.
PASSING = 2.5
PASSING_MINUTES = (1.0, 3.0, 6.0, 12.0)
GROUND_M = 150.0


class Faint(NamedTuple):
    cloud: Booleans
    # Cold layers that attenuate too much to be ice.
    smoke: Booleans


def dense_cloud(sky: Sky, settings: Clouds) -> Booleans:
    """Cells of clouds that their backscatter, their sharpness or their coming and going gives away."""
    cloud = np.zeros(sky.ratio.shape, bool)
    runs = Spans.of((sky.backscatter > EDGE) & ((sky.ratio > 2 * sky.noise) | (sky.noise == np.inf)))
    _saturating(sky).paint(cloud)
    if not len(runs):
        return cloud
    runs = runs[_stands_out(sky, runs)]
    members = runs.take(sky.backscatter)
    peak = runs.max(members)
    width = runs.sum(members > runs.spread(peak) / 2) * sky.step
    # One cell more, since a thin sheet may straddle two.
    share = np.interp(width - sky.step, (THIN_M - 60, DEEP_M - 60), (THIN_SHARE, 1.0))
    brightest = runs.where_max(members)
    core = runs.between(brightest, brightest + 1)
    sides = (side(sky.cells(120, 2), gap=sky.cells(180)) for side in (core.below, core.above))
    beside = np.fmin(*(side.mean(sky.backscatter, sky.noise)[0] for side in sides))
    sheet = (sky.height[brightest] > GROUND_M) & (peak > SHEET_CONTRAST * beside)
    # Smoke grows denser towards the ultraviolet, and clouds do not.
    threshold = settings.backscatter_per_m_sr * max(1.0, 532 / sky.wavelength)
    found = peak > threshold * np.where(sheet, share, 1.0)
    opaque = runs.sum(members * (members > runs.spread(peak) / 5)) * sky.path * CLOUD_LIDAR_RATIO > OPAQUE_DEPTH
    found |= opaque & (peak > 0.4 * threshold)

    # No droplets survive this cold, and ice does not come in sheets of one cell: that is a spike in the electronics.
    spike = (runs.size * sky.step < 90) & (sky.temperature[sky.air_row[runs.row], runs.start] < KELVIN - 38)
    lowest = np.full(len(cloud), runs.cells)
    np.minimum.at(lowest, runs.row[found], brightest[found])
    found[~found] = _passing(sky, runs[~found], lowest)
    # Haze and rain cling to a cloud's base; they are not part of it.
    edge = np.clip(peak / 4, EDGE, 0.5 * settings.backscatter_per_m_sr)
    runs.paint(cloud, members > runs.spread(np.where(found & ~spike, edge, np.inf)))
    return cloud


def _saturating(sky: Sky) -> Spans:
    """Saturation by nearness or by aerosol eases off. Saturation by a cloud ends with the cloud."""
    runs = Spans.of((sky.noise == np.inf) & (sky.ratio > 0))
    end = runs.between(np.maximum(runs.start, runs.stop - sky.cells(240)), runs.stop + 1)
    after = end.above(sky.cells(500), gap=sky.cells(120) - 1)
    brightest = after.max(np.maximum(after.take(sky.ratio), 2 * after.take(sky.noise)))
    cliff = np.maximum(CLIFF, CLIFF_BACKSCATTER / sky.molecular[end.row, end.start])
    return end[end.max(end.take(sky.ratio)) > cliff * brightest]


def _stands_out(sky: Sky, runs: Spans) -> Booleans:
    """Significant, and where it starts aloft, brighter than the air below even before range correction.

    A baseline error or a detector's afterglow grows with height only through that correction.
    """
    ratio, noise = runs.take(sky.ratio), runs.take(sky.noise)
    score = np.where(noise == np.inf, SIGNIFICANT, ratio / noise)
    significant = np.fmax(runs.max(score), runs.sum(score - 2) / np.sqrt(runs.size)) >= SIGNIFICANT
    saturated = runs.max(noise) == np.inf
    return significant & ((sky.height[runs.start] < 1500) | saturated | _rises(sky, runs))


def _rises(sky: Sky, runs: Spans) -> Booleans:
    noise = runs.take(sky.noise)
    least = runs.take(sky.ratio) - 4 * np.where(noise == np.inf, 0.0, noise)
    below = runs.below(sky.cells(180, 2))
    under = below.sum(below.take(sky.ratio) * sky.air(below, sky.shape)) / np.maximum(below.size, 1)
    light = least * sky.air(runs, sky.shape)
    # Or it rises further up, as where a cloud lies on top of haze.
    row, lower = runs.spread(runs.row), np.maximum(runs.cell - sky.cells(240), 0)
    lower_light = (np.maximum(sky.ratio[row, lower], 0) + 3 * sky.noise[row, lower]) * sky.shape[
        sky.air_row[row], lower
    ]
    return (runs.max(light) > 1.5 * np.maximum(under, 0)) | (runs.sum(light > 2 * lower_light) > 0)


def _passing(sky: Sky, runs: Spans, lowest_cloud: Integers) -> Booleans:
    """Far brighter than anything near that height both before and after. A plume that arrives and stays is not."""
    ratio = runs.take(sky.ratio)
    cell = runs.where_max(ratio)
    least = runs.max(ratio) - 3 * sky.noise[runs.row, cell]
    near = runs.between(cell - sky.cells(300), cell + sky.cells(300) + 1)
    passing = np.ones(len(runs), bool)
    for direction in (-1, 1):
        if not passing.any():
            break
        chosen = np.flatnonzero(passing)
        spans, darker = near[chosen], np.zeros(len(chosen), bool)
        now = sky.seconds[spans.row]
        for minutes in PASSING_MINUTES:
            other = np.searchsorted(sky.seconds, now + direction * 60 * minutes).clip(0, len(sky.seconds) - 1)
            visible = (np.abs(sky.seconds[other] - now) < 1200) & (lowest_cloud[other] >= spans.stop)
            then = spans.moved(other)
            brightest = then.max(then.take(sky.ratio))
            # A weak laser pulse darkens the whole profile, not one height.
            lit = sky.level[other, spans.start] > 0.6 * sky.level[spans.row, spans.start]
            darker |= visible & lit & (brightest > 0) & (PASSING * brightest < least[chosen])
        passing[chosen] = darker
    return passing


def faint_cloud(sky: Sky, dense: Booleans, settings: Clouds, highest_base: float) -> Faint:
    """Cells of ice clouds, which backscatter no more than aerosol: cold, or too bright for their shadow."""
    layers = Spans.of(sky.excess)
    layers = layers[(sky.height[layers.start] < highest_base) & (layers.size * sky.step >= 90)]
    result = Faint(np.zeros(sky.ratio.shape, bool), np.zeros(sky.ratio.shape, bool))
    if not len(layers):
        return result
    ratio, molecular = layers.take(sky.ratio), layers.take(sky.molecular)
    level = layers.spread(sky.level[layers.row, layers.start])
    backscatter = np.maximum(molecular * (ratio / np.minimum(level, sky.constant) - 1), 0)
    returned, peak = layers.sum(backscatter) * sky.path, layers.max(backscatter)
    celsius = sky.air(layers, sky.temperature) - KELVIN
    with np.errstate(invalid="ignore", divide="ignore"):
        middle = layers.sum(celsius * backscatter) * sky.path / returned
        least_ratio, most_ratio = _lidar_ratio_limits(sky, layers, ratio, molecular, peak < EDGE)

    closed = layers.stop < layers.cells - sky.cells(500, 2)
    real = (_rises(sky, layers) | (closed & _ends(sky, layers, ratio))) & _above_baseline(sky, layers)
    cold = (middle < settings.cirrus_temperature_c) & (sky.height[layers.stop - 1] > settings.cirrus_base_m)
    smoke = cold & (least_ratio > SMOKE_LIDAR_RATIO)
    icy = (middle < -10) & (peak > 0.3 * EDGE) & (most_ratio < ICE_LIDAR_RATIO)
    bright = (returned > MOST_AEROSOL_RETURN) & (peak > 2 * EDGE)
    found = real & ((cold & ~smoke) | icy | bright)

    # Aerosol that reaches up to a cloud is one layer with it; in warm air only the bright part is cloud.
    core = layers.take(dense)
    core |= (layers.spread(layers.sum(core) == 0) | (celsius < 0)) & (backscatter > layers.spread(peak) / 15)
    part = (celsius < settings.cirrus_temperature_c) | _from_first(layers, core)
    layers.paint(result.cloud, layers.spread(found) & part)
    layers[smoke].paint(result.smoke)
    return result


def _from_first(spans: Spans, members: Booleans) -> Booleans:
    first = spans.reduce(np.minimum, np.where(members, spans.cell, spans.cells), spans.cells)
    return spans.cell >= spans.spread(first)


def _ends(sky: Sky, layers: Spans, ratio: Floats) -> Booleans:
    """The ratio falls back above the layer."""
    above, error = sky.mean(layers.above(sky.cells(1000, 3)))
    return above + error < layers.sum(ratio) / layers.size


def _above_baseline(sky: Sky, layers: Spans) -> Booleans:
    """A wrong background adds the same light to a layer and to the air on both sides of it."""
    level = sky.level[layers.row, layers.start]
    surplus, errors = [], []
    for spans in (layers, layers.below(sky.cells(2500, 4)), layers.above(sky.cells(2500, 4))):
        shape, noise = sky.air(spans, sky.shape), spans.take(sky.noise)
        count = np.where(spans.size > 0, spans.size, np.nan)
        surplus.append(spans.sum((spans.take(sky.ratio) - spans.spread(level)) * shape) / count)
        errors.append(np.sqrt(spans.sum((noise * shape) ** 2)) / count)
    baseline = np.fmax(np.fmin(surplus[1] + errors[1], surplus[2] + errors[2]), 0)
    return surplus[0] - baseline > 4.5 * errors[0]


def _lidar_ratio_limits(
    sky: Sky, layers: Spans, ratio: Floats, molecular: Floats, weak: Booleans
) -> tuple[Floats, Floats]:
    """The light that a layer takes over twice the light that it returns, from the air below and above."""
    below, below_error = sky.mean(layers.below(sky.cells(900, 3), gap=1))
    above, above_error = sky.mean(layers.above(sky.cells(1500, 3), gap=1))
    returned = 2 * sky.path * layers.sum(molecular * (ratio - layers.spread((below + above) / 2)))
    returned[~(returned > 0)] = np.nan
    # The air on either side is never quite clean.
    unclean = 0.02 + 3e-8 / sky.molecular[layers.row, layers.start]
    margin = 2 * np.hypot(below_error, above_error)
    # Aerosol above the layer would hide its shadow, so the upper limit takes the darkest air further up.
    darkest = np.fmin(above, sky.level[layers.row, np.minimum(layers.stop + sky.cells(3000), layers.cells - 1)])
    # A shadow stays as deep further up. A signal that goes on sinking has a wrong baseline.
    further, further_error = sky.mean(layers.above(sky.cells(2500, 3), gap=sky.cells(1500, 3)))
    sinking = (further + 3 * further_error < 0.7 * (above - 2 * above_error)) | (above < -3 * above_error)
    sinking |= further < -3 * further_error
    least = np.where(sinking, np.nan, below * (1 - unclean) - above - margin)
    return least / returned, (below - darkest * (1 - unclean * weak) + margin) / returned
