"""Pressure and temperature at a time and height, and molecular scattering."""

from .scattering import molecular
from .sources import Sources
from .standard import standard_atmosphere
from .tolerance import density_factor, shifted

__all__ = ["Sources", "density_factor", "molecular", "shifted", "standard_atmosphere"]
