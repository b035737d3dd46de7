"""Where the moon stands."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .sun import J2000


def moon_elevation(time: ArrayLike, latitude: float, longitude: float) -> NDArray[np.float64]:
    """In degrees, at UTC times, to about 2°: the orbit's largest terms, seen from the Earth's centre."""
    days = (np.asarray(time, "datetime64[ns]") - J2000) / np.timedelta64(1, "D")
    anomaly, from_node = np.radians(134.963 + 13.064993 * days), np.radians(93.272 + 13.229350 * days)
    along, across = (
        np.radians(218.316 + 13.176396 * days + 6.289 * np.sin(anomaly)),
        np.radians(5.128) * np.sin(from_node),
    )
    obliquity, north = np.radians(23.439), np.radians(latitude)
    x, y, z = np.cos(across) * np.cos(along), np.cos(across) * np.sin(along), np.sin(across)
    y, z = y * np.cos(obliquity) - z * np.sin(obliquity), y * np.sin(obliquity) + z * np.cos(obliquity)
    sidereal = np.radians(280.46061837 + 360.98564736629 * days + longitude)
    sine = np.cos(north) * (x * np.cos(sidereal) + y * np.sin(sidereal)) + np.sin(north) * z
    return np.degrees(np.arcsin(np.clip(sine, -1, 1)))
