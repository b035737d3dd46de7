"""Stored codes. Their numbers are part of the archive's format: add, never renumber."""

from enum import IntEnum, IntFlag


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


class Quality(IntFlag):
    """Doubts about a cell. The value is kept."""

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
    """What a raw profile looked at."""

    SKY = 0
    DARK = 1
    PLUS45 = 2
    MINUS45 = 3
    TURNING = 4


# The `source` dimension: what can be systematically wrong.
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
)

# The length of the `layer` dimension.
MAX_LAYERS = 10
