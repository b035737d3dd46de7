"""The sun over a station."""

import numpy as np
from numpy.typing import NDArray

from ..kernels.air.sun import is_day, solar_zenith_angle
from ..kernels.compiled import Booleans, Floats
from ..station.site import Site

Times = NDArray[np.datetime64]


def solar_elevation(site: Site, times: Times) -> Floats:
    """In degrees, without refraction."""
    return 90 - solar_zenith_angle(times, site.latitude, site.longitude)


def is_asked_for(daylight: str | None, site: Site, times: Times) -> Booleans:
    """Whether each time lies in the "day" or the "night" that is asked for. None asks for both."""
    day = is_day(times, site.latitude, site.longitude)
    return (day == (daylight == "day")) | (daylight is None)
