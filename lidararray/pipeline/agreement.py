"""Slips in a station file that only the raw files' wavelengths reveal, and that would give plausible wrong profiles."""

from collections.abc import Iterator

import xarray as xr

from ..errors import StationError
from ..preprocess import true_wavelength
from ..station.elda import Raman
from ..station.settings import Settings

# Recorders write anything where nobody has set the wavelength.
CREDIBLE_NM = (200, 2500)
SAME_LINE_NM = 2
# In 1/cm: the rotational bands, oxygen and nitrogen. The margins allow for rounded wavelengths.
RAMAN_SHIFTS = ((-250, 250), (1450, 1660), (2200, 2460))


def disagreements(settings: Settings, setup: xr.Dataset) -> Iterator[str]:
    recorded = dict(zip(setup["channel"].values.tolist(), setup["wavelength"].values.tolist(), strict=True))
    for name, signal in settings.signals.items():
        lines = [recorded[one] for one in signal.channels if CREDIBLE_NM[0] <= recorded.get(one, 0) <= CREDIBLE_NM[1]]
        if signal.wavelength_nm is None and lines and max(lines) - min(lines) > SAME_LINE_NM:
            yield (
                f"signals.{name}.channels pairs {lines[0]:g} nm with {lines[1]:g} nm. Pair two channels of the same "
                f"light or, if the files are wrong, state signals.{name}.wavelength_nm."
            )
    for name, product in settings.products.items():
        if isinstance(product, Raman):
            try:
                elastic, raman = (true_wavelength(settings, one, setup) for one in (product.elastic, product.raman))
            except StationError:  # this set-up lacks one of them
                continue
            if not any(low <= 1e7 / elastic - 1e7 / raman <= high for low, high in RAMAN_SHIFTS):
                yield (
                    f'products.{name}.raman is "{product.raman}", at {raman:g} nm, which is no Raman line of nitrogen '
                    f"or oxygen for {elastic:g} nm. Nitrogen's is at {1e7 / (1e7 / elastic - 2331):.1f} nm."
                )
