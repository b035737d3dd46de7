"""Clouds, aerosol layers and polarisation."""

from enum import IntEnum

from .entry import Variable, profile_quantity, with_uncertainties
from .flags import Cloud, Status


class GainSource(IntEnum):
    """Where a slot's gain ratio comes from. Without one, the parallel or total signal is used alone."""

    NONE_CROSS_SIGNAL_IGNORED = 0
    STATED = 1
    DELTA90 = 2
    SINGLE_45 = 3
    INSTRUMENT = 4
    CLEAN_AIR = 5


TABLE = {
    "cloud_mask": Variable("clouds in, above and below the cell, in any profile", dtype="int8", flags=Cloud),
    "screening": Variable("whether the profile is fit to average, or why not", dtype="int8", flags=Status),
    "cloud_base": Variable("cloud base above sea level", "m", "cloud_base_altitude"),
    "cloud_top": Variable(
        "cloud top above sea level", "m", "cloud_top_altitude", comment="Missing where the beam or the grid ends in it"
    ),
    "cloud_apparent_top": Variable("altitude up to which the cloud was seen", "m"),
    "cloud_type": Variable("low cloud, cirrus or fog", dtype="int8", flags=Cloud),
    "cloud_fraction": Variable("share of the profiles with a cloud", "1"),
    "cloud_cover": Variable("share of the profiles that met this cloud", "1"),
    "layer_base": Variable("base of the aerosol layer above sea level", "m"),
    "layer_top": Variable("top of the aerosol layer above sea level", "m"),
    "product_index": Variable(
        "product in which the layers were sought",
        "1",
        dtype="int16",
        fill=-1,
        comment="Its place, from 0, among the names in the group's attribute products; -1 for none",
    ),
    "boundary_layer_top": Variable("top of the aerosol boundary layer above sea level", "m"),
    **profile_quantity("volume_depolarization", Variable("volume linear depolarization ratio", "1")),
    **profile_quantity("particle_depolarization", Variable("particle linear depolarization ratio", "1")),
    **with_uncertainties("gain_ratio", Variable("gain ratio of the cross and the parallel or total signal", "1")),
    **with_uncertainties("gain_ratio_plus45", Variable("gain ratio measured at +45 degrees", "1")),
    **with_uncertainties("gain_ratio_minus45", Variable("gain ratio measured at -45 degrees", "1")),
    **with_uncertainties("gain_ratio_clean_air", Variable("gain ratio that the slot's clean air gives", "1")),
    "gain_ratio_source": Variable("origin of the gain ratio", dtype="int8", flags=GainSource),
    "molecular_depolarization": Variable("linear depolarization ratio assumed for clean air", "1"),
}
