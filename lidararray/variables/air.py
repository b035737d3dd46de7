"""The molecular atmosphere."""

from enum import IntEnum

from .entry import Variable


class AtmosphereSource(IntEnum):
    """Where a slot's pressure and temperature came from. The numbers are stored: add, never renumber."""

    NONE = 0
    STANDARD_ATMOSPHERE = 1
    SOUNDING = 2
    MODEL = 3


TABLE: dict[str, Variable] = {
    "pressure": Variable("air pressure", "Pa", "air_pressure"),
    "temperature": Variable(
        "air temperature", "K", "air_temperature", extra={"units_metadata": "temperature: on_scale"}
    ),
    "number_density": Variable("number density of air molecules", "m-3"),
    "molecular_backscatter": Variable("molecular backscatter coefficient", "m-1 sr-1"),
    "molecular_extinction": Variable("molecular extinction coefficient", "m-1"),
    "molecular_extinction_raman": Variable("molecular extinction coefficient at the Raman wavelength", "m-1"),
    "atmosphere_source": Variable("source of pressure and temperature", dtype="int8", flags=AtmosphereSource),
    "pressure_tolerance": Variable("relative tolerance of the air pressure", "1"),
    "temperature_tolerance": Variable(
        "tolerance of the air temperature", "K", extra={"units_metadata": "temperature: difference"}
    ),
}
