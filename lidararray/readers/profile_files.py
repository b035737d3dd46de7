"""One file of other processors' optical profiles: EARLINET and ELDA, ELDAmwl, Picasso."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import ReadError
from ..variables.flags import Cloud
from .dates import moment
from .labelled import is_netcdf, opened, seconds, values

Array = NDArray[np.float64]

# Our names, and EARLINET's.
EARLINET_NAMES = {
    "backscatter": "backscatter",
    "extinction": "extinction",
    "lidar_ratio": "lidarratio",
    "volume_depolarization": "volumedepolarization",
    "particle_depolarization": "particledepolarization",
}
PICASSO_NAMES = {
    "aerBsc": "backscatter",
    "aerExt": "extinction",
    "aerLR": "lidar_ratio",
    "volDepol": "volume_depolarization",
    "pdr": "particle_depolarization",
    "parDepol": "particle_depolarization",
}
_PICASSO = re.compile(rf"({'|'.join(PICASSO_NAMES)})_(raman|klett)_(\d+)")
ELDAMWL_GROUPS = ("lowres_products", "highres_products")


@dataclass(frozen=True)
class Station:
    id: str
    name: str
    latitude: float
    longitude: float
    altitude: float


@dataclass(frozen=True)
class Profile:
    """Quantities in our stored names on `altitude`, measured from `start` to `stop` (seconds since 1970)."""

    station: Station
    wavelength: float
    start: float
    stop: float
    altitude: Array
    quantities: dict[str, Array]
    method: str | None = None


def read_profile_file(path: Path) -> list[Profile]:
    """The profiles that hold any value. Where two give one quantity, the earlier is the better."""
    file = str(path)
    foreign = ReadError(f"{file}: this is no EARLINET, ELDA, ELDAmwl or Picasso profile file. Leave it out.")
    if not is_netcdf(path, file):
        raise foreign
    with opened(path, file) as dataset:
        station = _station(dataset, file)
        if any(_PICASSO.fullmatch(str(name)) for name in dataset.variables):
            return list(_picasso(dataset, file, station))
        if {"altitude", "wavelength"} <= set(dataset.variables) and set(EARLINET_NAMES.values()) & set(dataset):
            return list(_earlinet(dataset, file, station))
        if dataset.attrs.get("processor_name") != "ELDAmwl":
            raise foreign
    profiles: list[Profile] = []
    for group in _groups(path):
        with opened(path, file, group) as dataset:
            profiles += _earlinet(dataset, file, station)
    return profiles


def _groups(path: Path) -> list[str]:
    import netCDF4

    with netCDF4.Dataset(path) as root:
        return [group for group in ELDAMWL_GROUPS if group in root.groups]


def _station(dataset: xr.Dataset, file: str) -> Station:
    def number(*names: str) -> float:
        found = [dataset.variables[name] for name in names if name in dataset.variables]
        return values(found[0], file).item() if found and found[0].size == 1 else np.nan

    name = str(dataset.attrs.get("location", ""))
    place = number("latitude"), number("longitude"), number("station_altitude", "altitude")
    return Station(str(dataset.attrs.get("station_ID", name)), name, *place)


def _earlinet(dataset: xr.Dataset, file: str, station: Station) -> Iterator[Profile]:
    level = dataset.variables["altitude"].dims[-1]
    wavelengths, spans = values(dataset.variables["wavelength"], file), _spans(dataset, file)
    shape = (len(wavelengths), len(spans), dataset.sizes[level])

    def cube(name: str) -> Array:
        variable = xr.Variable(dataset.variables[name].dims, values(dataset.variables[name], file))
        return np.broadcast_to(variable.set_dims(("wavelength", "time", level)).values, shape)

    cubes = {}
    for ours, theirs in EARLINET_NAMES.items():
        names = {ours: theirs, f"{ours}_uncertainty": f"error_{theirs}", f"{ours}_resolution": "vertical_resolution"}
        if theirs in dataset.variables:
            cubes |= {new: cube(old) for new, old in names.items() if old in dataset.variables}
    if "cloud_mask" in dataset.variables:
        bits = np.nan_to_num(cube("cloud_mask")).astype(int)
        # Files without a mask say "unknown cloud" in every cell.
        bits = np.where((bits == 1).all(-1, keepdims=True), 0, bits)
        cubes["cloud_flag"] = 1.0 * Cloud.CLOUD * (bits & 5 > 0) + Cloud.CIRRUS * (bits & 2 > 0)
    methods = np.full(len(wavelengths), 0 if "extinction" in cubes else np.nan)
    if "backscatter_evaluation_method" in dataset.variables:
        methods = np.broadcast_to(values(dataset.variables["backscatter_evaluation_method"], file), len(wavelengths))
    altitude = cube("altitude") * (1000 if dataset.variables["altitude"].attrs.get("units") == "km" else 1)
    for w, t in np.ndindex(shape[:2]):
        present = [name for name in EARLINET_NAMES if name in cubes and np.isfinite(cubes[name][w, t]).any()]
        if present:
            quantities = {name: cubes[name][w, t] for name in cubes if name.startswith((*present, "cloud"))}
            method = {0: "raman", 1: "klett"}.get(methods[w])
            yield Profile(station, wavelengths[w], *spans[t], altitude[w, t], quantities, method)


def _spans(dataset: xr.Dataset, file: str) -> list[tuple[float, float]]:
    """`time` is a profile's start in these files. Some have no bounds, or zeros."""
    time = dataset.variables["time"]
    starts = np.atleast_1d(seconds(time, file))
    if "time_bounds" in dataset.variables:
        bounds = seconds(dataset.variables["time_bounds"], file, time.attrs.get("units")).reshape(-1, 2)
        if ((bounds[:, 0] <= starts) & (starts <= bounds[:, 1])).all():
            return [(start, stop) for start, stop in bounds]
    if not np.isfinite(starts).all():
        raise ReadError(f"{file}: a profile has no time. Fetch the file again.")
    if stated := dataset.attrs.get("measurement_stop_datetime"):
        end = moment(*datetime.fromisoformat(stated).timetuple()[:6])
    elif named := re.search(r"_\d{12}_(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)_", Path(file).name):
        end = moment(*map(int, named.groups()))
    else:
        end = starts[-1] + (starts[-1] - starts[-2] if len(starts) > 1 else 0)
    return list(zip(starts, [*starts[1:], max(end, starts[-1])], strict=True))


def _picasso(dataset: xr.Dataset, file: str, station: Station) -> Iterator[Profile]:
    """Heights count from the ground. Raman results come before Klett's."""
    if np.isnan(station.altitude):
        raise ReadError(
            f"{file}: the lidar's altitude is missing, so the heights cannot be placed. Add it to the file."
        )
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    start, stop = (
        seconds(variables[name], file, "seconds since 1970-01-01").item() for name in ("start_time", "end_time")
    )
    if not start <= stop:
        raise ReadError(f"{file}: its start or end time is missing. Fetch the file again.")
    altitude = values(variables["height"], file) + station.altitude
    found: dict[tuple[str, float], dict[str, Array]] = {}
    for name, variable in variables.items():
        if (match := _PICASSO.fullmatch(name)) and np.isfinite(numbers := values(variable, file)).any():
            ours = PICASSO_NAMES[match[1]]
            quantities = found.setdefault((match[2], float(match[3])), {})
            quantities[ours] = numbers.reshape(altitude.shape)
            if f"uncertainty_{name}" in variables:
                quantities[f"{ours}_uncertainty"] = values(variables[f"uncertainty_{name}"], file).reshape(
                    altitude.shape
                )
    for (method, wavelength), quantities in sorted(found.items(), reverse=True):
        yield Profile(station, wavelength, start, stop, altitude, quantities, method)
