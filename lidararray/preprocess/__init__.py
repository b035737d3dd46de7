"""Raw profiles to range-corrected signals with their uncertainty."""

from .binned import Binned, bin_profiles
from .dark import is_dark
from .merge import merge_signals
from .pairing import default_signals
from .recorder import true_wavelength

__all__ = ["Binned", "bin_profiles", "default_signals", "is_dark", "merge_signals", "true_wavelength"]
