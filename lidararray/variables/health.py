"""The quantities of the health record, which the ledger holds for each day and channel."""

from typing import NamedTuple


class HealthQuantity(NamedTuple):
    """`unit` is empty for a plain number, and for one in the channel's own unit: mV if analog, MHz if counting."""

    column: str
    title: str
    unit: str = ""
    # Else it belongs to the signal, and stands in the row of its first channel.
    of_channel: bool = False


QUANTITIES = {
    "lidar_constant": HealthQuantity("lidar_constant", "lidar constant"),
    "lidar_constant_error": HealthQuantity("lidar_constant_error", "relative error of the lidar constant"),
    "low_layer": HealthQuantity("low_layer", "layer within the incomplete overlap"),
    "overlap_range": HealthQuantity("overlap_range_m", "range from which the signal is trusted", "m"),
    "half_overlap_range": HealthQuantity("half_overlap_range_m", "range of half the first peak", "m"),
    "realigned": HealthQuantity("realigned", "realignment"),
    "gain_ratio": HealthQuantity("gain_ratio", "gain ratio"),
    "glue_factor": HealthQuantity("glue_factor_mv_per_mhz", "glue factor", "mV/MHz"),
    "analog_lag": HealthQuantity("analog_lag_bins", "analog lag", "bins", of_channel=True),
    "dead_time": HealthQuantity("dead_time_ns", "dead time", "ns", of_channel=True),
    "background": HealthQuantity("background", "background", of_channel=True),
    "noise": HealthQuantity("noise", "noise", of_channel=True),
    "dark_sky": HealthQuantity("dark_sky", "dark sky", of_channel=True),
    "usable_range": HealthQuantity("usable_range_m", "usable range", "m", of_channel=True),
}
