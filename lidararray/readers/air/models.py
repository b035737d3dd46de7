"""Profiles in NetCDF: Cloudnet model files, ERA5 on pressure levels, and any file with altitude, pressure, temperature."""

from pathlib import Path

import numpy as np
import xarray as xr

from ...errors import ReadError
from ...kernels import hydrostatics
from ...kernels.hydrostatics import Array
from ...variables.air import AtmosphereSource
from ..labelled import opened, seconds, values
from ..tables import TO_METRES
from .profile import REACH, TO_PASCAL, ZERO_CELSIUS, AirProfile, Place

MAX_PROFILES = 200_000
# Each quantity's CF standard name, then its other common names.
NAMES = {
    "temperature": ("air_temperature", "temperature", "t", "ta", "temp", "tdry"),
    "pressure": ("air_pressure", "pressure", "pres", "pressure_level", "level", "isobaricinhpa", "plev"),
    "altitude": ("altitude", "alt", "geopotential_height", "geopotential", "z", "gh", "height"),
    "time": ("valid_time", "time"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon"),
}


def read_model(path: Path, file: str, place: Place) -> list[AirProfile]:
    with opened(path, file) as dataset:
        found = {quantity: _find(dataset, names) for quantity, names in NAMES.items()}
        temperature, pressure, height, time = (found[key] for key in ("temperature", "pressure", "altitude", "time"))
        if temperature is None or pressure is None:
            raise ReadError(
                f"{file}: it holds no {'temperature' if temperature is None else 'pressure'} profile. Supply a Cloudnet "
                "model file, ERA5 on pressure levels, or a file with altitude, pressure and temperature."
            )
        on_pressure_levels = pressure.ndim == 1 and temperature.ndim > 2
        pascals = _factor(file, "pressure", pressure, TO_PASCAL)
        if on_pressure_levels:
            _check_depth(file, values(pressure, file) * pascals, place)
        if height is None:
            raise ReadError(
                f"{file}: it holds no heights. Supply a file with the geopotential (z) or the altitude too."
            )
        point = _grid_point(file, found["latitude"], found["longitude"], place) if on_pressure_levels else {}
        # A single ascent can have time as its only dimension.
        along = [dim for dim in (time.dims if time is not None else ()) if temperature.ndim > 1]
        levels = [dim for dim in pressure.dims if dim not in along][-1:]
        p, t, z = np.broadcast_arrays(
            *(_rows(file, variable, point, [*along[:1], *levels]) for variable in (pressure, temperature, height))
        )
        times = [None] * len(t) if time is None else np.atleast_1d(seconds(time, file))[: len(t)].tolist()
        if len(t) > MAX_PROFILES:
            raise ReadError(f"{file}: a file may hold {MAX_PROFILES:,} profiles at most. Split it, by year say.")
        p = p * pascals
        t = t + ZERO_CELSIUS * ("c" in str(temperature.attrs.get("units", "K")).lower())
        altitude = _altitude(file, dataset, height, z, p, place)
        is_model = on_pressure_levels or "sfc_pressure" in dataset.variables or "model" in str(dataset.attrs).lower()
    source = AtmosphereSource.MODEL if is_model else AtmosphereSource.SOUNDING
    return [
        AirProfile(None if stamp is None else int(stamp), *rows, source)
        for stamp, *rows in zip(times, altitude, p, t, strict=True)
        if stamp is None or np.isfinite(stamp)
    ]


def _find(dataset: xr.Dataset, names: tuple[str, ...]) -> xr.Variable | None:
    by_name = {str(name).lower(): variable for name, variable in dataset.variables.items()}
    by_meaning = [variable for variable in by_name.values() if variable.attrs.get("standard_name") == names[0]]
    return next((by_name[name] for name in names if name in by_name), by_meaning[0] if by_meaning else None)


def _factor(file: str, quantity: str, variable: xr.Variable, factors: dict[str, float]) -> float:
    unit = str(variable.attrs.get("units", ""))
    if unit.lower().partition(" ")[0] not in factors:
        raise ReadError(f'{file}: the unit of {quantity} is "{unit}". It must be one of {", ".join(factors)}.')
    return factors[unit.lower().partition(" ")[0]]


def _check_depth(file: str, levels: Array, place: Place) -> None:
    ground, aloft = hydrostatics.standard([place.altitude, place.altitude + REACH])[0]
    if not np.nanmin(levels) < aloft < np.nanmax(levels):
        raise ReadError(
            f"{file}: it is too shallow, with levels only from {np.nanmax(levels) / 100:g} to {np.nanmin(levels) / 100:g}"
            f" hPa. Supply temperature and geopotential on all levels from the ground ({ground / 100:.0f} hPa) to 10 hPa."
        )


def _grid_point(file: str, latitude: xr.Variable | None, longitude: xr.Variable | None, place: Place) -> dict[str, int]:
    """The grid point nearest to the station."""
    point = {}
    for name, axis, wanted in (("latitude", latitude, place.latitude), ("longitude", longitude, place.longitude)):
        if axis is None or axis.ndim > 1:
            raise ReadError(f"{file}: it has no {name} axis. Supply a regular grid of latitude and longitude.")
        distance = np.abs((np.atleast_1d(values(axis, file)) - wanted + 180) % 360 - 180)
        if not distance.min() <= 2:
            raise ReadError(
                f"{file}: its nearest grid point is {distance.min():.1f}° of {name} from the station. "
                f"Supply an area around {place.latitude:g}° N, {place.longitude:g}° E."
            )
        point |= {str(dim): int(distance.argmin()) for dim in axis.dims}
    return point


def _rows(file: str, variable: xr.Variable, point: dict[str, int], dims: list) -> Array:
    """Values as (time, level). Of ERA5's final and preliminary data, along `expver`, each time has one."""
    variable = variable.isel(point, missing_dims="ignore")
    others = [dim for dim in variable.dims if dim not in dims]
    if unknown := [dim for dim in others if variable.sizes[dim] > 1 and dim != "expver"]:
        raise ReadError(f"{file}: it has several profiles at one time, along {unknown[0]}. Keep only one.")
    numbers = xr.Variable(variable.dims, values(variable, file)).set_dims([*others, *dims]).values
    return np.atleast_2d(np.fmax.reduce(numbers.reshape(-1, *numbers.shape[len(others) :])))


def _altitude(file: str, dataset: xr.Dataset, variable: xr.Variable, z: Array, pressure: Array, place: Place) -> Array:
    described = " ".join(str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name", "units")).lower()
    z = np.clip(z, -1e6, 1e6)
    if any(unit in described for unit in ("s-2", "s**-2", "s^-2", "/s")):
        return hydrostatics.geometric_altitude(z / hydrostatics.GRAVITY, place.latitude)
    z = z * _factor(file, "height", variable, TO_METRES)
    if "sfc_pressure" in dataset.variables:
        return hydrostatics.geometric_altitude(_cloudnet_heights(file, dataset, z, pressure), place.latitude)
    if "geopotential" in described or "gpm" in described:
        return hydrostatics.geometric_altitude(z, place.latitude)
    return z + place.altitude * any(
        words in described for words in ("above ground", "above the ground", "above surface")
    )


def _cloudnet_heights(file: str, dataset: xr.Dataset, height: Array, pressure: Array) -> Array:
    """Above sea level.

    Cloudnet's heights count from the model's ground. Some files made from GDAS1 say so too but count from sea level,
    and give the ground's height in metres as its geopotential; the height of the surface pressure tells them apart.
    """
    surface = {
        name: values(dataset.variables[name], file).reshape(-1, 1)
        for name in ("sfc_pressure", "sfc_height_amsl", "sfc_geopotential")
        if name in dataset.variables
    }
    nearest = np.nan_to_num(np.abs(pressure - surface["sfc_pressure"]), nan=np.inf).argmin(-1)[:, None]
    level_height, level_pressure = (np.take_along_axis(array, nearest, -1) for array in (height, pressure))
    ground = np.nanmedian(level_height + 8300 * np.log(level_pressure / surface["sfc_pressure"]))
    geopotential = surface.get("sfc_geopotential")
    in_metres = geopotential is not None and abs(ground - np.nanmedian(geopotential)) < 20 < ground
    if ground > 50 or in_metres:
        return height
    if "sfc_height_amsl" in surface:
        return height + surface["sfc_height_amsl"]
    if geopotential is None:
        raise ReadError(f"{file}: its heights count from a ground whose altitude is not given. Add sfc_height_amsl.")
    return height + geopotential / hydrostatics.GRAVITY
