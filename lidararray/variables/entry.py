"""The description of one stored variable."""

from dataclasses import dataclass, field
from enum import Enum, Flag
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Variable:
    """Name, unit, type and CF attributes. An integer variable reads as `fill` in a slot that was never written."""

    long_name: str
    units: str | None = None
    standard_name: str | None = None
    dtype: str = "float32"
    flags: type[Enum] | None = None
    fill: int = 0
    comment: str | None = None
    extra: dict[str, Any] = field(default_factory=dict)

    @property
    def fill_value(self) -> Any:
        kind = np.dtype(self.dtype).kind
        return np.dtype(self.dtype).type({"f": np.nan, "M": "NaT"}.get(kind, self.fill))

    @property
    def attrs(self) -> dict[str, Any]:
        return dict(self._attrs)

    @cached_property
    def _attrs(self) -> dict[str, Any]:
        named = {key: getattr(self, key) for key in ("long_name", "units", "standard_name", "comment")}
        attrs = {key: value for key, value in named.items() if value is not None}
        if self.flags is not None:
            key = "flag_masks" if issubclass(self.flags, Flag) else "flag_values"
            attrs[key] = np.array([member.value for member in self.flags], self.dtype)
            attrs["flag_meanings"] = " ".join(str(member.name).lower() for member in self.flags)
        return attrs | self.extra


def with_uncertainties(name: str, variable: Variable) -> dict[str, Variable]:
    """A quantity with its random and its systematic uncertainty."""
    return {
        name: variable,
        f"{name}_uncertainty": Variable(f"random uncertainty (1 sigma) of the {variable.long_name}", variable.units),
        f"{name}_systematic_uncertainty": Variable(
            f"systematic uncertainty (1 sigma) of the {variable.long_name}", variable.units
        ),
    }


def profile_quantity(name: str, variable: Variable) -> dict[str, Variable]:
    """A profile with both uncertainties, the terms of the systematic one, and its resolution."""
    return with_uncertainties(name, variable) | {
        f"{name}_systematic_terms": Variable(
            f"change of the {variable.long_name} when one source is off by its tolerance", variable.units
        ),
        f"{name}_resolution": Variable(
            f"effective vertical resolution of the {variable.long_name}",
            "m",
            comment="Full width at half maximum of the impulse response (NDACC), at least one cell",
        ),
    }
