"""Whether each stored value is usable, or why it is not."""

from enum import IntEnum

from .entry import Variable


class Verdict(IntEnum):
    """0 for a usable value; for any other, the first reason against it. The numbers are stored: add, never renumber."""

    USABLE = 0
    NO_VALUE = 1
    BELOW_FULL_OVERLAP = 2
    OUTSIDE_ALTITUDE_LIMITS = 3
    SATURATED = 4
    CLOUD = 5
    FEW_PARTICLES = 6
    OVERLAP_STILL_RISING = 7
    DISTORTED_SIGNAL = 8
    CHANNELS_DISAGREE = 9
    WRONG_AIR = 10
    WRONG_POLARIZATION = 11
    SYSTEMATIC_ERROR = 12
    IMPOSSIBLE = 13
    DISAGREES_WITH_RAMAN = 14
    DISAGREES_WITH_PHOTOMETER = 15
    DISAGREES_WITH_CLEAN_AIR = 16
    STARTS_TOO_HIGH = 17
    GAP_IN_COLUMN = 18
    ENDS_IN_AEROSOL = 19


# What a signal itself shows. It holds for all that is made from that signal.
SIGNAL_FAULTS = (
    Verdict.OVERLAP_STILL_RISING,
    Verdict.DISTORTED_SIGNAL,
    Verdict.CHANNELS_DISAGREE,
    Verdict.WRONG_AIR,
)
# The verdicts that rest on evidence against a value. The others only mark where a method does not apply.
EVIDENCE = (
    *SIGNAL_FAULTS,
    Verdict.WRONG_POLARIZATION,
    Verdict.SYSTEMATIC_ERROR,
    Verdict.IMPOSSIBLE,
    Verdict.DISAGREES_WITH_RAMAN,
    Verdict.DISAGREES_WITH_PHOTOMETER,
    Verdict.DISAGREES_WITH_CLEAN_AIR,
)

MEANINGS = {
    "usable": "Nothing speaks against the value",
    "no_value": "There is none. If the whole slot has none, its status says why",
    "below_full_overlap": "Below the stated or estimated range of full overlap",
    "outside_altitude_limits": "Outside the heights at which the product is valid",
    "saturated": "The detector was saturated",
    "cloud": "In a cloud, in fog or rain, or behind an opaque cloud",
    "few_particles": "Too few particles for an intensive property",
    "overlap_still_rising": "A signal shows that its overlap is not complete here",
    "distorted_signal": "A signal has a shape that no air can give, here or in the reference window",
    "channels_disagree": "The analog and the counting channel of a signal differ where both should be linear",
    "wrong_air": "The signals do not follow the molecular profile in clean air",
    "wrong_polarization": "The polarisation calibration gives a depolarisation that no air has",
    "systematic_error": "The systematic errors of the instrument and the air could make most of the value",
    "impossible": "The mean of its layer or column lies outside the physical bounds",
    "disagrees_with_raman": "The Raman signal shows other backscatter, beyond all uncertainties",
    "disagrees_with_photometer": "The sun photometer shows another optical depth, beyond all uncertainties",
    "disagrees_with_clean_air": "The slot's clean air shows another lidar constant than the one that was used",
    "starts_too_high": "No optical depth: the profile starts above max_extrapolation_m",
    "gap_in_column": "No optical depth: cells inside the column are missing",
    "ends_in_aerosol": "No optical depth: the profile ends before the aerosol does",
}

# Each quantity that has a verdict, with the variables that stand and fall with it besides its own uncertainties.
JUDGED: dict[str, tuple[str, ...]] = {
    "backscatter": ("backscatter_ratio",),
    "extinction": (),
    "lidar_ratio": (),
    "volume_depolarization": (),
    "particle_depolarization": (),
    "backscatter_angstrom": (),
    "extinction_angstrom": (),
    "attenuated_backscatter": (),
    "optical_depth": ("optical_depth_extrapolated",),
    "column_lidar_ratio": (),
    "lidar_constant": (),
    "lidar_constant_estimate": (),
    "gain_ratio": (),
    "gain_ratio_plus45": (),
    "gain_ratio_minus45": (),
    "boundary_layer_top": (),
    "layer_optical_depth": (),
    "cloud_optical_depth": (),
    "cloud_lidar_ratio": (),
}


def verdict_of(name: str) -> str:
    """The name of the variable that holds a quantity's verdict."""
    leader = next((quantity for quantity, followers in JUDGED.items() if name in followers), name)
    return f"{leader}_verdict"


TABLE = {
    verdict_of(name): Variable(
        f"whether {name} is usable (0), or why not", None, "quality_flag", "int8", Verdict, Verdict.NO_VALUE
    )
    for name in JUDGED
} | {
    "signal_verdict": Variable("whether the signal shows a fault, and which", None, "quality_flag", "int8", Verdict),
}
