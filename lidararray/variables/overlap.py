"""The overlap function, and the estimates to which it is fitted."""

from enum import IntEnum

from .entry import Variable, with_uncertainties


class OverlapSource(IntEnum):
    """What a slot's fitted overlap rests on."""

    NONE = 0
    RAMAN_NIGHTS = 1
    OTHER_WAVELENGTH = 2
    ELASTIC_PROFILES = 3


TABLE: dict[str, Variable] = {
    **with_uncertainties("overlap", Variable("overlap of the beam and the field of view", "1")),
    "overlap_prior_share": Variable(
        "share of a lidar ratio retrieved with this overlap that is assumed, not measured",
        "1",
        comment="Its change for each sr by which the fit's prior changes, at the span's mean load; 0 without particles",
    ),
    "overlap_source": Variable("what the overlap rests on", dtype="int8", flags=OverlapSource),
    "overlap_nights": Variable("number of nights to which the overlap was fitted", "1", dtype="int16"),
    "overlap_realigned": Variable("1 if a realignment was found since the night before", "1", dtype="int8"),
    "lowest_usable_range": Variable("range from which the signal, corrected for its overlap, is trusted", "m"),
    "half_overlap_range": Variable("range at which the signal first reaches half of its peak", "m"),
    "full_overlap_range": Variable("range up to which the slot's signal shows that its overlap is not complete", "m"),
    "first_peak_range": Variable("range just past the first peak of the slot's signal", "m"),
    "alignment": Variable("number that changes with each declared change of the instrument", "1", dtype="int32"),
    "overlap_estimate": Variable("the slot's own overlap, with the lidar ratio of the fit's prior", "1"),
    "overlap_estimate_uncertainty": Variable("noise (1 sigma) of that estimate, independent between cells", "1"),
    "depth_per_lidar_ratio": Variable("two-way optical depth up to the clean air, for each sr of lidar ratio", "sr-1"),
    "depth_per_reference_ratio": Variable("change of that depth with the backscatter ratio of the clean air", "1"),
    "reference_ratio_uncertainty": Variable("random uncertainty (1 sigma) of the clean air's backscatter ratio", "1"),
}
