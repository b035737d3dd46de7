"""Products made from other products."""

from .entry import Variable, profile_quantity

TABLE = {
    **profile_quantity("backscatter_angstrom", Variable("Angstrom exponent of particle backscatter", "1")),
    **profile_quantity("extinction_angstrom", Variable("Angstrom exponent of particle extinction", "1")),
    "merge_bottom": Variable("bottom of the region in which near and far range are joined, above sea level", "m"),
    "merge_top": Variable("top of the region in which near and far range are joined, above sea level", "m"),
}
