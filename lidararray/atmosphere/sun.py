"""The sun over a station."""

import numpy as np
from numpy.typing import NDArray

from ..kernels.air.moon import moon_elevation
from ..kernels.air.sun import is_day, solar_zenith_angle
from ..kernels.compiled import Booleans, Floats
from ..station.site import Site

Times = NDArray[np.datetime64]
# The sky is dark while the sun and the moon stand below these elevations (°). Published: the end of astronomical
# twilight. The moon's is tuned by judgement, for the error of its position and half an hour of its motion.
DARK_SUN, DARK_MOON = -18.0, -8.0


def solar_elevation(site: Site, times: Times) -> Floats:
    """In degrees, without refraction."""
    return 90 - solar_zenith_angle(times, site.latitude, site.longitude)


def is_dark(site: Site, times: Times) -> Booleans:
    """Whether neither twilight nor the moon lights the sky."""
    moon = moon_elevation(times, site.latitude, site.longitude)
    return (solar_elevation(site, times) < DARK_SUN) & (moon < DARK_MOON)


def is_asked_for(daylight: str | None, site: Site, times: Times) -> Booleans:
    """Whether each time lies in the "day" or the "night" that is asked for. None asks for both."""
    day = is_day(times, site.latitude, site.longitude)
    return (day == (daylight == "day")) | (daylight is None)
