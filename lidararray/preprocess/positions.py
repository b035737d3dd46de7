"""±45° calibrations in which each position is a channel of its own, as the Single Calculus Chain takes them."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..variables.flags import Measurement
from .recorder import channel_ids

# For each position of the calibrator, the id under which each of the sky's channels is recorded there.
PositionChannels = Mapping[Measurement, Mapping[str, str]]
# What says how a channel's numbers are to be read.
LAYOUT = ("detection", "bin_width", "zero_bin", "adc_bits")


def by_position(raw: xr.Dataset, positions: PositionChannels) -> dict[Measurement, xr.Dataset]:
    """The positions that these profiles hold, each with the channels under the sky's ids."""
    ids, found = channel_ids(raw), {}
    for position, channels in positions.items():
        if held := {sky: own for sky, own in channels.items() if own in ids}:
            picked = raw.isel(channel=[ids.index(own) for own in held.values()])
            found[position] = picked.assign_coords(channel=list(held))
    return found


def as_profiles(parts: Mapping[Measurement, xr.Dataset]) -> list[xr.Dataset]:
    """Marked as a calibrator's profiles are: in one Dataset, or in one a position if their channels differ."""
    marked = [
        # Both positions share their time stamps, and a later step needs each profile to have its own.
        part.assign(measurement=xr.full_like(part["measurement"], position)).assign_coords(
            time=part["time"].values + np.timedelta64(index, "ms")
        )
        for index, (position, part) in enumerate(parts.items())
    ]
    if not all(part[name].equals(marked[0][name]) for part in marked for name in ("channel", *LAYOUT)):
        return marked
    joined = xr.concat(marked, "time", data_vars="minimal", coords="minimal", compat="override", join="override")
    return [joined.sortby("time")]
