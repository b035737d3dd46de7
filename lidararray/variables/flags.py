"""Stored codes. Their numbers are part of the archive's format: add, never renumber."""

from enum import Enum, IntEnum, IntFlag


class Status(IntEnum):
    """Why a slot has, or has not, a result."""

    GOOD = 0
    NO_MEASUREMENT = 1
    INCOMPLETE = 2
    EXCLUDED = 3
    DARK_MEASUREMENT = 4
    CALIBRATION_MEASUREMENT = 5
    MERGED = 6
    LOW_CLOUD = 7
    FOG_OR_RAIN = 8
    NO_SIGNAL = 9
    SATURATED = 10
    TOO_NOISY = 11
    NO_REFERENCE_WINDOW = 12
    NO_ATMOSPHERE = 13
    UNSTABLE = 14
    NO_LIDAR_CONSTANT = 15
    NO_LIDAR_RATIO = 16
    OPTICAL_DEPTH_OUT_OF_REACH = 17
    NO_INPUT_PRODUCT = 18
    RANGES_DO_NOT_MATCH = 19
    NO_GAIN_RATIO = 20
    WRONG_DAYLIGHT = 21
    UNCERTAIN_BASELINE = 22


class Quality(IntFlag):
    """Quality flags of a cell. A flagged value is kept."""

    INCOMPLETE_OVERLAP = 1
    NEGATIVE = 2
    INSTRUMENTAL = 4
    ABOVE_ERROR_LIMIT = 8
    OUTSIDE_ALTITUDE_LIMITS = 16
    NOT_GLUED = 32
    SATURATED = 64
    FROM_LIDAR_CONSTANT = 128
    EXTRAPOLATED = 256
    FEW_PARTICLES = 512
    ASSUMED_GAIN_RATIO = 1024
    ABOVE_REFERENCE = 2048
    ASSUMED_LIDAR_RATIO = 4096
    BORROWED_REFERENCE = 8192


# Cells that no statistic uses. Noise, negative or large, is not among them: dropping it would bias a mean.
UNUSABLE = Quality.INCOMPLETE_OVERLAP | Quality.INSTRUMENTAL | Quality.OUTSIDE_ALTITUDE_LIMITS | Quality.SATURATED


class Cloud(IntFlag):
    """A cell's relation to the clouds in the profiles that were averaged."""

    CLOUD = 1
    CIRRUS = 2
    CLOUD_ABOVE = 4
    CLOUD_BELOW = 8
    BEAM_EXTINGUISHED = 16
    FOG_OR_RAIN = 32


# Cells that are not aerosol.
NOT_AEROSOL = Cloud.CLOUD | Cloud.CIRRUS | Cloud.BEAM_EXTINGUISHED | Cloud.FOG_OR_RAIN


class Measurement(IntEnum):
    """The kind of measurement in a raw profile."""

    SKY = 0
    DARK = 1
    PLUS45 = 2
    MINUS45 = 3
    TURNING = 4
    # Through a telecover whose open sector is not known.
    TELECOVER = 5
    NORTH = 6
    EAST = 7
    SOUTH = 8
    WEST = 9
    INNER = 10
    OUTER = 11


QUADRANTS = (Measurement.NORTH, Measurement.EAST, Measurement.SOUTH, Measurement.WEST)
RINGS = (Measurement.INNER, Measurement.OUTER)
SECTORS = (*QUADRANTS, *RINGS)


# The `source` dimension: the sources of systematic error. Archives rely on the order, so only append.
SOURCES = (
    "dead_time",
    "dark_profile",
    "trigger_delay",
    "background",
    "gluing",
    "overlap",
    "pressure",
    "temperature",
    "angstrom",
    "multiple_scattering",
    "reference_value",
    "lidar_ratio",
    "lidar_constant",
    "gain_ratio",
    "cross_talk",
    "molecular_depolarization",
    "extrapolation",
    "smoothing",
    "overlap_difference",
)

# The length of the `layer` dimension. Tuned: by judgement.
MAX_LAYERS = 10


MEANINGS: dict[type[Enum], dict[str, str]] = {
    Status: {
        "good": "There is a result",
        "no_measurement": "No profile falls in this slot, or the day has not been processed",
        "incomplete": "The day's writing was interrupted, or its first processing failed; it is due",
        "excluded": "A period of the station file leaves it out",
        "dark_measurement": "The profiles show no laser return",
        "calibration_measurement": "The polarisation was being calibrated, or a telecover was on",
        "merged": "It was averaged into another slot, whose measurement_start and measurement_stop include it",
        "low_cloud": "Too few profiles were free of low cloud",
        "fog_or_rain": "Too few profiles were free of fog or rain",
        "no_signal": "A signal that the product needs was not recorded, or shows nothing",
        "saturated": "The detector was saturated",
        "too_noisy": "The signal is too weak against its noise",
        "no_reference_window": "No range of clean air was found to calibrate on",
        "no_atmosphere": "No sounding or model profile is near enough, and the standard atmosphere is switched off",
        "unstable": "The inversion diverged or did not converge",
        "no_lidar_constant": "No lidar constant of this instrument is near enough in time",
        "no_lidar_ratio": "The source of the lidar ratio has no value for this slot",
        "optical_depth_out_of_reach": "No lidar ratio gives the photometer's optical depth",
        "no_input_product": "A product that this one is made from has no result",
        "ranges_do_not_match": "The near and the far range agree nowhere",
        "no_gain_ratio": "The polarisation channels have no calibration",
        "wrong_daylight": "The product's key daylight asks for the night and it is day, or the reverse",
        "uncertain_baseline": "In the clean air of another wavelength, the background's error could be all the signal",
    },
    Quality: {
        "incomplete_overlap": "Below full overlap. Statistics skip it",
        "negative": "Negative by more than twice its uncertainty",
        "instrumental": "In a layer that is significantly negative, which no atmosphere is. Statistics skip it",
        "above_error_limit": "Its uncertainty exceeds the product's limits at the coarsest resolution allowed",
        "outside_altitude_limits": "Outside the heights at which the product is valid. Statistics skip it",
        "not_glued": "One channel of a pair served alone",
        "saturated": "The detector was saturated. Statistics skip it",
        "from_lidar_constant": "Calibrated by the fitted lidar constant, not on clean air",
        "extrapolated": "Continued downwards from full overlap, not measured",
        "few_particles": "Too few particles for an intensive property",
        "assumed_gain_ratio": "The total signal was rebuilt without a polarisation calibration",
        "above_reference": "Above the reference window, where the inversion runs forwards",
        "borrowed_reference": "Calibrated in air that only another wavelength has shown to be clean",
        "assumed_lidar_ratio": "The fitted overlap rests mostly on an assumed lidar ratio, since the load was steady",
    },
    Cloud: {
        "cloud": "A cloud other than cirrus. Statistics skip it",
        "cirrus": "Statistics skip it",
        "cloud_above": "A cloud lies above this cell",
        "cloud_below": "A cloud lies below this cell",
        "beam_extinguished": "The beam died below this cell. Statistics skip it",
        "fog_or_rain": "Statistics skip it",
    },
}
