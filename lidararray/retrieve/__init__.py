"""Optical properties of particles from signals: lazy, on any dimensions, and in the stored names."""

from .column import optical_depth
from .depolarization import particle_depolarization, volume_depolarization
from .elastic import klett
from .inelastic import raman, raman_extinction
from .merging import merge
from .options import MonteCarlo, Search, Smoothing, Tolerances
from .overlap_function import overlap
from .spectral import angstrom

__all__ = [
    "MonteCarlo",
    "Search",
    "Smoothing",
    "Tolerances",
    "angstrom",
    "klett",
    "merge",
    "optical_depth",
    "overlap",
    "particle_depolarization",
    "raman",
    "raman_extinction",
    "volume_depolarization",
]
