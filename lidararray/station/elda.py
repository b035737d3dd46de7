"""Klett, iterative and Raman products."""

from typing import Literal

from .las import ColumnKeys, KlettSourceKeys


class Elastic(ColumnKeys, KlettSourceKeys):
    """`[products.NAME]` from an elastic signal and an assumed lidar ratio."""

    method: Literal["klett", "iterative"]
    elastic: str
    """The elastic signal."""
    lidar_ratio_sr: float = 50.0
    """The particles' lidar ratio."""


class Raman(ColumnKeys):
    """`[products.NAME]` from an elastic and a Raman signal."""

    method: Literal["raman"]
    elastic: str
    """The elastic signal."""
    raman: str
    """The nitrogen Raman signal."""
    angstrom: float = 1.0
    """Of extinction between the two wavelengths."""
    extinction: Literal["guided", "weighted", "unweighted"] = "weighted"
    """The estimator of extinction."""
