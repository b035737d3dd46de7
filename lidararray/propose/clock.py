"""The recorder's time zone, from the twilights in its sky background."""

import math
from collections.abc import Iterable

from ..kernels.air.twilight import Twilight, combined, common_interval, twilights
from .sky_light import SkyLight

# Civil time is at most so many hours behind and ahead of solar time. Tuned: on Greenland and western China.
MOST_BEHIND_H, MOST_AHEAD_H = 1.75, 3.5
# The zones that are no whole hours, with the latitudes and longitudes in which they may hold. Tuned: by judgement.
FRACTIONAL_ZONES = (
    ((-3.5, -2.5), (46, 54), (-60, -52)),  # Newfoundland
    ((3.5, 4.5), (25, 40), (44, 75)),  # Iran and Afghanistan
    ((5.5,), (5, 36), (68, 98)),  # India and Sri Lanka
    ((5.75,), (26, 31), (80, 89)),  # Nepal
    ((6.5,), (9, 29), (92, 102)),  # Myanmar
    ((9.5, 10.5), (-39, -10), (129, 142)),  # central Australia
)
# East of the date line, up to this longitude, a clock may keep either date. Tuned: on Tonga and Samoa.
EITHER_DATE = -168


def offsets_allowed(found: list[Twilight], latitude: float, longitude: float) -> list[float]:
    """Of UTC and the civil times that this place may keep, those (hours) that fit all these twilights."""
    longitude = (longitude + 180) % 360 - 180
    solar = longitude / 15
    zones: set[float] = {0, *range(math.ceil(solar - MOST_BEHIND_H), math.floor(solar + MOST_AHEAD_H) + 1)}
    for offsets, (south, north), (west, east) in FRACTIONAL_ZONES:
        if south <= latitude <= north and west <= longitude <= east:
            zones.update(offsets)
    if longitude < EITHER_DATE:
        zones.update((12, 13, 14))
    return sorted(zone for zone in zones if -12 <= zone <= 14 and all(one.allows(60 * zone) for one in found))


def clock_error(least: float, most: float) -> str:
    """An interval of minutes by which a clock is ahead, in words."""
    hours, within = (least + most) / 120, (most - least) / 120
    return f"{abs(hours):.1f} ± {within:.1f} h {'ahead of' if hours > 0 else 'behind'}"


def utc_offset(lights: Iterable[SkyLight], latitude: float, longitude: float) -> tuple[float, str]:
    """The offset and its remark. It stays 0 unless exactly one time zone fits."""
    found = combined(
        twilight
        for one in lights
        for twilight in twilights(
            one.times, one.background, latitude, longitude, saturation=one.saturation, counting=one.counting
        )
    )
    if not found:
        local = round(((longitude + 180) % 360 - 180) / 15)
        return 0, f"CHECK: the recorder's clock minus UTC; about {local} if it keeps local time"
    first, day = ("sunrise" if found[0].rising else "sunset"), found[0].time.astype("M8[D]")
    seen = f"the {first} of {day}" + (f" and {len(found) - 1} more" if found[1:] else "")
    allowed = offsets_allowed(found, latitude, longitude)
    if len(allowed) == 1:
        return allowed[0], f"estimate: from {seen} in the sky background, if the position is right"
    if allowed:
        return 0, f"CHECK: the recorder's clock minus UTC; by {seen} it is {' or '.join(f'{one:g}' for one in allowed)}"
    if interval := common_interval(found):
        return 0, f"CHECK: by {seen} the clock is {clock_error(*interval)} UTC, or the position is wrong"
    return 0, "CHECK: the twilights disagree, as with summer time or a wrong position; `lidararray check` tells more"
