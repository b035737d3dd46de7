"""Optical properties of particles."""

from .entry import Variable, profile_quantity, with_uncertainties

TABLE = {
    **profile_quantity("backscatter", Variable("particle backscatter coefficient", "m-1 sr-1")),
    **profile_quantity("extinction", Variable("particle extinction coefficient", "m-1")),
    **profile_quantity("lidar_ratio", Variable("particle lidar ratio", "sr")),
    **with_uncertainties("backscatter_ratio", Variable("total over molecular backscatter", "1")),
    **with_uncertainties("lidar_constant", Variable("signal over attenuated backscatter")),
    "reference_bottom": Variable("bottom of the reference window above sea level", "m"),
    "reference_top": Variable("top of the reference window above sea level", "m"),
}
