"""Small products for statistics."""

import numpy as np
import xarray as xr

HALF_HOUR = np.timedelta64(30, "m")


def product(starts, altitude=(600.0, 700.0, 800.0), length=HALF_HOUR, **variables):
    """Slots from `starts`. Values are broadcast to (time, altitude); those of a slot go on time."""
    starts = np.array(starts, "M8[ns]")
    shape = (starts.size, len(altitude))
    of_slot = ("status", "measurement", "optical_depth")
    data = {
        name: ("time", np.broadcast_to(values, starts.size).copy())
        if name.startswith(of_slot)
        else (("time", "altitude"), np.broadcast_to(values, shape).copy())
        for name, values in variables.items()
    }
    data["time_bounds"] = ("time", "bounds"), np.stack([starts, starts + length], axis=1)
    attrs = {"wavelength": 532.1, "latitude": 46.5, "longitude": 11.2, "station_altitude": 0.0}
    return xr.Dataset(data, {"time": starts + length.astype("m8[s]") // 2, "altitude": list(altitude)}, attrs)


def slots(start, count, step=HALF_HOUR):
    return np.datetime64(start, "ns") + np.arange(count) * step
