"""Which detector voltages count as one setting. Headers hold a reading of the supply, whose last digit jitters."""

import numpy as np

from ..kernels.compiled import Booleans, Floats

# A photomultiplier's gain is proportional to this power of its voltage. Derived: each of about ten dynodes multiplies
# by its voltage to the power 0.75.
GAIN_EXPONENT = 7.5
# Voltages are one setting if their gains agree within this share. Derived: the tolerance of the best calibration that
# rests on a gain, which is a Δ90 gain ratio.
SAME_GAIN = 0.02
# Two readings of one high voltage may differ by this much (V). Derived: each is off by one in its last digit.
READING_V = 2.0
# A lower value (V) is a control voltage, which is not read in whole volts. Tuned: by judgement.
LEAST_HIGH_VOLTAGE = 100.0


def same_voltage(one: Floats, other: Floats) -> Booleans:
    """Whether two readings are of one setting: ΔV / V = (ΔG / G) / exponent. Two unknown ones are."""
    size = np.maximum(np.abs(one), np.abs(other))
    tolerance = np.maximum(size * SAME_GAIN / GAIN_EXPONENT, np.where(size >= LEAST_HIGH_VOLTAGE, READING_V, 0))
    return np.asarray((np.abs(one - other) <= tolerance) | (np.isnan(one) & np.isnan(other)))


def nominal_voltages(readings: Floats) -> Floats:
    """One channel's readings, each replaced by the voltage of its setting. Their order does not matter.

    The reading that agrees with most others gathers these, then the next does so among the rest. So a stray reading
    does not split a setting, and a drift in small steps does not join two.
    """
    values, places, counts = np.unique(readings.astype(np.float64), return_inverse=True, return_counts=True)
    agree = same_voltage(values[:, None], values)
    nominal, left = values.copy(), np.isfinite(values)
    while left.any():
        members = left & agree[np.argmax(left * (agree @ (counts * left)))]
        nominal[members] = np.median(np.repeat(values[members], counts[members]))
        left &= ~members
    return np.asarray(nominal[places])
