"""Products made from other products."""

from typing import Literal

from .section import Section


class Merged(Section):
    """`[products.NAME]` that joins a near-range and a far-range product."""

    method: Literal["merged"]


class Angstrom(Section):
    """`[products.NAME]` of Ångström exponents between two wavelengths."""

    method: Literal["angstrom"]
