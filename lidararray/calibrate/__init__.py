"""What the retrievals need to know of the instrument and of the aerosol, found in the measurements themselves."""

from .gain_ratio import gain_ratio
from .lidar_constant import lidar_constant
from .lidar_ratio import lidar_ratio
from .overlap import overlap

__all__ = ["gain_ratio", "lidar_constant", "lidar_ratio", "overlap"]
