"""Times sunrises and sunsets in a channel's sky background, and so the recorder's clock.

The zenith sky fades by a factor of about 3 with each degree that the sun sinks below the horizon, and much more slowly
above it. That curve, with a free scale and a free night level, is laid on the record at each possible clock error. The
result is the interval of errors that fit. A shutter, a cloud or the moon fits none.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiled import Booleans, Floats
from .sun import solar_zenith_angle

Times = NDArray[np.datetime64]

# Elevations of the sun (degrees). Tuned: by judgement, close where the curve below bends.
ELEVATIONS = (-40, -10, -7.5, -5, -2.5, -1, 0, 1, 2.5, 5, 10, 20, 90)
# The logarithm of the zenith sky's brightness there.
# Tuned: on a sunset at Manaus at 355, 387 and 408 nm, and continued in a straight line below −10°.
LOG_BRIGHTNESS = (-43, -10.2, -7.3, -4.35, -1.75, -0.58, 0, 0.48, 1.0, 1.6, 2.3, 3.0, 4.0)
# A sky that bends only at the horizon, with the logarithm's slope (1/degree) below it. Tuned: by judgement.
SHARP_SLOPES = (0.9, 1.2)
# Other wavelengths and skies fade faster or slower, by these factors below and above the horizon. Tuned: by judgement.
STEEPNESS_BELOW, STEEPNESS_ABOVE = (0.8, 0.9, 1.0, 1.12, 1.25), (0.8, 1.2)
# The sky may differ from the curve by this share. Tuned: by judgement, for thin clouds.
SKY_TOLERANCE = 0.15
# The curve itself may be misplaced by this elevation (degrees). Tuned: by judgement.
CURVE_TOLERANCE = 1.5
# A twilight is sought where the background passes this share of its span. Tuned: by judgement.
EDGE_SHARE = 0.03
# The elevation (degrees) that is expected there, and by how much it may differ. Tuned: by judgement.
EDGE_ELEVATION, EDGE_REACH = -4.0, 12.0
# The fit takes in this change of elevation (degrees) on the dark and on the bright side. Tuned: by judgement.
DARK_SIDE, BRIGHT_SIDE = 14.0, 7.0
# Where the sun climbs more slowly than this (degrees a minute), clouds change the sky as fast. Tuned: by judgement.
SLOWEST_SUN = 0.04
# An edge has this many samples on each side, at most this far apart (minutes). Tuned: by judgement.
EDGE_SAMPLES, LONGEST_GAP = 3, 15
# A counter follows the sky up to this rate (MHz). Derived: with a dead time of 4 ns it then misses 8 %.
LINEAR_MHZ = 20.0
# No more edges than this are tried. Tuned: by judgement; a day has two true ones.
MOST_EDGES = 6
# A sample is lit if it exceeds the night level by this many times its noise. Tuned: by judgement.
LIT_SIGMAS = 3.0
# A twilight has this many lit samples, which span this factor. Tuned: by judgement.
MIN_LIT, MIN_FADING = 6, 20.0
# The night level may wander by this share, if counted, or by this share of the brightest sample. Tuned: by judgement.
NIGHT_SHARE, BRIGHTEST_SHARE = 0.3, 1e-3
# The twilight must still show at the first elevation (degrees), which a moonrise does not, and not at the second.
# Tuned: by judgement; at Manaus it ends between −4° and −11°, by the channel.
STILL_LIT, ALWAYS_DARK = -2.0, -15.0
# The night level must last while the sun moves by this elevation (degrees). Tuned: by judgement.
MIN_NIGHT = 4.0
# An analog baseline also settles exponentially after it is switched on. So it must show the curve's bend, which times
# it within this elevation (degrees). Tuned: by judgement.
ANALOG_WIDTH = 7.0
# The night must stay dark for this long (minutes) beside a twilight. Tuned: by judgement.
NIGHT_MINUTES = 300
# Beyond that, a wrong latitude may put daylight into this share of the night. Tuned: by judgement.
BRIGHT_NIGHT_SHARE = 0.5
# The sun's elevation is tabulated this many minutes each way. Derived: half a day, and the fit's reach at its slowest.
TABLE_MINUTES = 1320
MINUTE = np.timedelta64(60, "s")


class Twilight(NamedTuple):
    """At `time` on the clock, the clock was ahead of UTC by `least` to `most` minutes, give or take whole days."""

    time: np.datetime64
    rising: bool
    least: float
    most: float

    def allows(self, minutes: float) -> bool:
        return (minutes - self.least) % 1440 <= self.most - self.least


def twilights(
    times: Times, background: Floats, latitude: float, longitude: float, *, saturation: float, counting: bool
) -> list[Twilight]:
    """The twilights of one channel at one detector setting. `times` ascend; the background is NaN where unknown."""
    known = ~np.isnan(background)
    if known.sum() < 2 * MIN_LIT:
        return []
    times, level = _by_minute(times[known], np.minimum(background[known], saturation))
    bright = level > level.min() + EDGE_SHARE * np.ptp(level)
    found = []
    for edge in list(_edges(times, bright))[:MOST_EDGES]:
        one = _timed(times, np.where(level < saturation, level, np.nan), edge, latitude, longitude, bright, counting)
        if one and not _is_bright_at_night(times, bright, one, latitude, longitude):
            found.append(one)
    return found


def combined(found: Iterable[Twilight]) -> list[Twilight]:
    """One result for each twilight that several channels saw. It is dropped if they contradict each other."""
    events: list[list[Twilight]] = []
    for one in sorted(found):
        if events and events[-1][0].rising == one.rising and one.time - events[-1][0].time < 180 * MINUTE:
            events[-1].append(one)
        else:
            events.append([one])
    shared = (common_interval(event) for event in events)
    return [
        event[0]._replace(least=interval[0], most=interval[1])
        for event, interval in zip(events, shared, strict=True)
        if interval
    ]


def common_interval(found: list[Twilight]) -> tuple[float, float] | None:
    """The clock errors (minutes) that all of them allow."""
    least, most = np.array([(one.least, one.most) for one in found]).T
    days = 1440 * np.round((least - least[0]) / 1440)
    low, high = float((least - days).max()), float((most - days).min())
    return (low, high) if low <= high else None


def _by_minute(times: Times, level: Floats) -> tuple[Times, Floats]:
    """Means of a minute, with single spikes removed."""
    minutes = (times - times[0]) / MINUTE
    group = np.unique(np.floor(minutes + 0.01), return_inverse=True)[1]
    minutes, level = (np.bincount(group, values) / np.bincount(group) for values in (minutes, level))
    level[1:-1] = np.median([level[:-2], level[1:-1], level[2:]], axis=0)
    return times[0] + (minutes * 60).astype("m8[s]"), level


def _edges(times: Times, bright: Booleans) -> Iterator[int]:
    """The first sample after each lasting change between dark and bright."""
    for edge in np.flatnonzero(np.diff(bright)) + 1:
        around = slice(max(edge - EDGE_SAMPLES, 0), edge + EDGE_SAMPLES)
        lasting = bright[around].size == 2 * EDGE_SAMPLES and np.diff(bright[around]).sum() == 1
        if lasting and np.diff(times[around]).max() <= LONGEST_GAP * MINUTE:
            yield int(edge)


def _timed(
    times: Times, level: Floats, edge: int, latitude: float, longitude: float, bright: Booleans, counting: bool
) -> Twilight | None:
    rising = bool(bright[edge])
    table = np.arange(-TABLE_MINUTES, TABLE_MINUTES + 1, 2)
    elevation = 90 - solar_zenith_angle(times[edge] + table * MINUTE, latitude, longitude)
    passages = np.flatnonzero(np.diff((elevation > EDGE_ELEVATION).astype(int)) == (1 if rising else -1))
    if not passages.size:
        return None
    passage = passages[np.abs(table[passages]).argmin()]
    speed = abs(elevation[passage + 1] - elevation[passage]) / 2
    if speed < SLOWEST_SUN:
        return None
    minutes = (times - times[edge]) / MINUTE
    towards_day = minutes * speed * (1 if rising else -1)
    near = (towards_day > -DARK_SIDE) & (towards_day < BRIGHT_SIDE) & np.isfinite(level)
    errors = np.linspace(-EDGE_REACH, EDGE_REACH, 97) / speed - table[passage]
    order = slice(None, None, 1 if rising else -1)
    elevations = np.interp(minutes[near][order] - errors[:, None], table, elevation)
    fitting = errors[_fits(level[near][order], elevations, counting)]
    if not fitting.size or (not counting and np.ptp(fitting) * speed > ANALOG_WIDTH):
        return None
    margin = CURVE_TOLERANCE / speed
    return Twilight(times[edge].astype("M8[s]"), rising, float(fitting.min() - margin), float(fitting.max() + margin))


def _fits(level: Floats, elevations: Floats, counting: bool) -> Booleans:
    """Which rows of `elevations` explain the samples, which run from dark to bright."""
    none = np.zeros(len(elevations), bool)
    if level.size < MIN_LIT + 2:
        return none
    darkest = level[: max(level.size // 4, EDGE_SAMPLES + 1)]
    night = float(np.quantile(darkest, 0.25))
    wander = max(BRIGHTEST_SHARE * float(np.ptp(level)), NIGHT_SHARE * night if counting else 0.0)
    noise = max(float(np.abs(np.diff(darkest)).mean()), wander)
    light = level - night
    lit = light > LIT_SIGMAS * noise
    if lit.sum() < MIN_LIT or light.max() < MIN_FADING * light[lit].min():
        return none
    weight = 1 / (noise**2 + (SKY_TOLERANCE * light) ** 2)
    sky = _curves(elevations)
    centred = sky - (sky @ weight / weight.sum())[..., None]
    scale = centred @ (weight * light) / np.maximum(centred**2 @ weight, np.finfo(float).tiny)
    residual = light - light @ weight / weight.sum() - scale[..., None] * centred
    misfit = np.maximum(residual**2 @ weight - np.count_nonzero(~lit) / 2, 0) / lit.sum()
    # Only a steady night tells a sunset from a storm.
    unlit = np.where(scale[..., None] * sky < noise, elevations, np.nan)
    nights = np.fmax.reduce(unlit, axis=-1) - np.fmin.reduce(unlit, axis=-1)
    at_dusk, at_night = np.moveaxis(scale[..., None] * _curves(np.array([[STILL_LIT, ALWAYS_DARK]])), -1, 0)
    plausible = (at_dusk > LIT_SIGMAS * noise) & (at_night < noise) & (nights >= MIN_NIGHT)
    misfit = np.where(plausible, misfit, np.inf).min(axis=0)
    # The best fit must be within the tolerance. A clock error stays possible until it adds as much again.
    return np.asarray(misfit <= misfit.min() + 1) if misfit.min() <= 1 else none


def _curves(elevations: Floats) -> Floats:
    """The sky's brightness, with a new first axis for its steepness."""
    curve = np.interp(elevations, ELEVATIONS, LOG_BRIGHTNESS)
    dusks = [factor * curve for factor in STEEPNESS_BELOW] + [slope * elevations for slope in SHARP_SLOPES]
    return np.exp([np.where(elevations < 0, dusk, factor * curve) for dusk in dusks for factor in STEEPNESS_ABOVE])


def _is_bright_at_night(times: Times, bright: Booleans, one: Twilight, latitude: float, longitude: float) -> bool:
    """A storm can darken the noon like a sunset, but the afternoon then falls into the night."""
    utc = times - round((one.least + one.most) / 2) * MINUTE
    night = 90 - solar_zenith_angle(utc, latitude, longitude) < ALWAYS_DARK
    near = np.abs(times - one.time) < NIGHT_MINUTES * MINUTE
    bright = bright & night
    return bool((bright & near).sum() >= EDGE_SAMPLES or bright.sum() > BRIGHT_NIGHT_SHARE * night.sum())
