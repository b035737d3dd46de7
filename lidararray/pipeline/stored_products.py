"""Products as the inputs of other products. They give the same numbers whether they were just made or are read."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..archive.stored_group import StoredGroup
from ..errors import ArchiveError
from ..kernels.compiled import Floats
from ..variables.flags import SOURCES
from .day_arrays import ORDER, in_stored_type

# Of a result's attributes, those that a group keeps.
KEPT_ATTRS = ("wavelength", "raman_wavelength", "other_wavelength", "comment")


class StoredProduct(NamedTuple):
    """One day of a group that is up to date, and holds the whole result of each stretch of the day's `cut`."""

    group: StoredGroup
    day: int
    cut: str
    variables: tuple[str, ...]
    attrs: dict[str, str | float]

    def read(self) -> xr.Dataset | None:
        """None if it is damaged. It can still be made in memory."""
        with suppress(ArchiveError):
            return self.group.read([self.day], self.variables).drop_attrs(deep=False).assign_attrs(self.attrs)
        return None


def as_stored(result: xr.Dataset, station_altitude: float) -> xr.Dataset:
    """Only what a store keeps of a result, rounded as it is there, and without the sources that have no term."""
    variables = {}
    for name, variable in sorted(result.data_vars.variables.items(), key=lambda item: str(item[0])):
        if "time" in variable.dims and name != "time_bounds":
            dims = sorted(map(str, variable.dims), key=ORDER.index)
            values = in_stored_type(str(name), variable.values.transpose(variable.get_axis_num(dims)))
            variables[str(name)] = (dims, values)
    coords = {name: result.variables[name] for name in ("time", "altitude") if name in result.variables}
    if terms := {name: values for name, (dims, values) in variables.items() if "source" in dims}:
        sources, terms = _known_terms(result["source"].values.tolist(), terms)
        variables |= {name: (variables[name][0], values) for name, values in terms.items()}
        coords["source"] = xr.Variable("source", np.array(sources))
    attrs = {key: result.attrs[key] for key in KEPT_ATTRS if key in result.attrs}
    precise = {name: (dims, _in_double(values)) for name, (dims, values) in variables.items()}
    return xr.Dataset(precise, coords, attrs | {"station_altitude": station_altitude})


def _known_terms(named: list[str], terms: dict[str, Floats]) -> tuple[list[str], dict[str, Floats]]:
    """Terms are on (time, source, ...). Where no slot has any, one empty source stays, since an axis needs a length."""
    known = np.any([np.isfinite(one).any(axis=(0, *range(2, one.ndim))) for one in terms.values()], axis=0)
    sources = [source for source in SOURCES if source in named and known[named.index(source)]]
    places = [named.index(source) for source in sources] or [0]
    return sources or [SOURCES[0]], {name: values[:, places] for name, values in terms.items()}


def _in_double(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float64 if values.dtype.kind == "f" else None)
