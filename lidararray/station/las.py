"""The lidar constant, the sun photometer, and the products that use them."""

from typing import Literal

from .section import Section


class Calibration(Section):
    """`[calibration]`: how the lidar constant is fitted in time."""


class Photometer(Section):
    """`[photometer]`: a sun photometer beside the lidar."""


class ColumnKeys(Section):
    """How a product's optical depth reaches the ground."""


class KlettSourceKeys(Section):
    """What a Klett product takes from other measurements."""


class Layered(ColumnKeys):
    """`[products.NAME]` retrieved layer by layer."""

    method: Literal["layered"]
    elastic: str
    """The elastic signal."""


class Attenuated(Section):
    """`[products.NAME]` of calibrated attenuated backscatter, at fine time resolution."""

    method: Literal["attenuated"]
    elastic: str
    """The elastic signal."""
