"""The sounding and the sun photometer beside the simulated lidar."""

import numpy as np

from .truth import aerosol_optical_depth
from .varying import Times
from .world import World

PHOTOMETER_WAVELENGTHS = (1640, 1020, 870, 675, 500, 440, 380, 340)
PHOTOMETER_STEP = np.timedelta64(15, "m")
PHOTOMETER_NOISE = 0.002
LOWEST_SUN = 82.0


def sounding_text(world: World) -> str:
    """A plain sounding without a time, so that it always holds."""
    altitudes = world.site.altitude_m + np.arange(0.0, max(35_000.0, world.grid.top_m + 100), 100.0)
    rows = zip(altitudes, *world.air.state(altitudes), strict=True)
    lines = [f"{altitude:.1f},{pressure / 100:.6g},{kelvin - 273.15:.3f}\n" for altitude, pressure, kelvin in rows]
    return "altitude_m,pressure_hpa,temperature_c\n" + "".join(lines)


def photometer_text(world: World) -> str | None:
    """In the layout of AERONET version 3: the quarter hours of sun and no cloud in which the lidar measured."""
    site = world.site
    rows = []
    for day in world.days:
        times = _sunny(world, day)
        if not times.size:
            continue
        depths = aerosol_optical_depth(world.layers(day), times, PHOTOMETER_WAVELENGTHS)
        random = np.random.default_rng([world.seed, int(day.astype(np.int64)) % 2**32])
        depths += PHOTOMETER_NOISE * world.lidar.noise * random.standard_normal((times.size, 1))
        for moment, values, sun in zip(times.astype("M8[s]").tolist(), depths, world.sun(times), strict=True):
            numbers = ",".join(
                f"{value:.6f}" for value in (*values, site.latitude, site.longitude, site.altitude_m, sun)
            )
            rows.append(f"{moment:%d:%m:%Y,%H:%M:%S},{moment.timetuple().tm_yday},{numbers}")
    columns = [
        "Date(dd:mm:yyyy),Time(hh:mm:ss),Day_of_Year",
        *(f"AOD_{wavelength}nm" for wavelength in PHOTOMETER_WAVELENGTHS),
        "Site_Latitude(Degrees),Site_Longitude(Degrees),Site_Elevation(m),Solar_Zenith_Angle(Degrees)",
    ]
    notes = ["Simulated by lidararray; these are not measurements.", "Contact: none", "All Points"]
    header = ["AERONET Version 3;", site.id, "Version 3: AOD Level 2.0", *notes, ",".join(columns)]
    return "\n".join([*header, *rows, ""]) if rows else None


def _sunny(world: World, day: np.datetime64) -> Times:
    measured = np.concatenate([block.times for block in world.blocks(day)])
    times = (day + np.unique((measured - day) // PHOTOMETER_STEP) * PHOTOMETER_STEP).astype("M8[s]")
    times = times + PHOTOMETER_STEP.astype("m8[s]") // 2
    clear = world.sun(times) < LOWEST_SUN
    for layer in world.layers(day):
        clear &= (layer.kind == "aerosol") | (layer.strength(times) == 0)
    return times[clear]
