"""Results for some of a day's slots, gathered into whole arrays.

They are kept as they come, and a whole array is made only when it is asked for. With every slot and every source of
error, one array of a fine grid takes hundreds of megabytes, however few slots were measured.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..archive.products import Dims
from ..variables import VARIABLES
from ..variables.flags import MAX_LAYERS, SOURCES
from .shelf import Shelf, Shelved

ORDER = ("time", "source", "layer", "altitude")
Places = NDArray[np.integer]
Labelled = tuple[Dims, NDArray[Any]]


class _Part(NamedTuple):
    """What one result has given to these places."""

    places: Places
    sources: list[str]
    values: dict[str, Shelved]


class _OnDemand(Mapping[str, Labelled]):
    def __init__(self, names: Sequence[str], make: Callable[[str], Labelled]) -> None:
        self._names, self._make = names, make

    def __getitem__(self, name: str) -> Labelled:
        return self._make(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class DayArrays:
    def __init__(self, status: NDArray[np.int8], cells: int) -> None:
        self._shelf = Shelf()
        self.attrs: dict[str, Any] = {}
        self.dims: dict[str, Dims] = {"status": ("time",)}
        self._types: dict[str, np.dtype[Any]] = {"status": status.dtype}
        self._slots, self._cells = np.arange(len(status)), cells
        self._parts = [_Part(self._slots, [], {"status": self._shelf.put(status.copy())})]
        # For each slot, the part that holds it now.
        self._owner = np.zeros(len(status), int)

    def put(self, result: xr.Dataset, rows: NDArray[np.intp], places: Places) -> None:
        """Replace these places with those rows of a result."""
        part = _Part(places, result["source"].values.tolist() if "source" in result.dims else [], {})
        self.attrs = result.attrs | self.attrs
        for key, variable in result.data_vars.variables.items():
            if "time" in variable.dims:
                name, dims = str(key), tuple(sorted(map(str, variable.dims), key=ORDER.index))
                values = variable.values.transpose(variable.get_axis_num(dims))
                values = values if np.array_equal(rows, np.arange(len(values))) else values[rows]
                self.dims.setdefault(name, dims)
                dtype = self._types.setdefault(name, values.dtype)
                part.values[name] = self._shelf.put(values.astype(dtype, copy=False))
        self._owner[places] = len(self._parts)
        self._parts.append(part)

    @property
    def arrays(self) -> Mapping[str, Labelled]:
        return _OnDemand(list(self.dims), lambda name: self._array(name, self._slots, SOURCES))

    def stored(self) -> Mapping[str, Labelled]:
        """In the types of the store."""
        return _OnDemand(list(self.dims), lambda name: self._array(name, self._slots, SOURCES, stored=True))

    def dataset(self, time: NDArray[np.datetime64], altitude: NDArray[np.float64]) -> xr.Dataset:
        """With only the sources that some result had."""
        return self._dataset(list(self.dims), self._slots, time, altitude, stored=False)

    def measured(self, time: NDArray[np.datetime64], altitude: NDArray[np.float64], names: Iterable[str]) -> xr.Dataset:
        """Those of these variables that the day has, in the types of the store, in the slots that some result had."""
        present = [name for name in names if name in self.dims]
        return self._dataset(present, np.flatnonzero(self._owner), time, altitude, stored=True)

    def _dataset(
        self, names: list[str], slots: Places, time: NDArray[Any], altitude: NDArray[Any], *, stored: bool
    ) -> xr.Dataset:
        sources = [source for source in SOURCES if any(source in part.sources for part in self._parts)]
        axes = {"time": time[slots], "altitude": altitude, "source": sources, "layer": np.arange(MAX_LAYERS)}
        used = {dim for dims in self.dims.values() for dim in dims}
        arrays = {name: self._array(name, slots, sources, stored=stored) for name in names}
        return xr.Dataset(arrays, {dim: axis for dim, axis in axes.items() if dim in used}, self.attrs)

    def _array(self, name: str, slots: Places, sources: Sequence[str], *, stored: bool = False) -> Labelled:
        def cast(values: NDArray[Any]) -> NDArray[Any]:
            return in_stored_type(name, values) if stored else values

        dims, dtype = self.dims[name], self._types[name]
        sizes = {"time": len(slots), "source": len(sources), "layer": MAX_LAYERS, "altitude": self._cells}
        blank = cast(np.full(1, _fill(name, dtype), dtype))
        array = np.full([sizes[dim] for dim in dims], blank[0], blank.dtype)
        for number, part in enumerate(self._parts):
            kept = (self._owner[part.places] == number) & np.isin(part.places, slots)
            if name in part.values and kept.any():
                values = cast(part.values[name]()[slice(None) if kept.all() else kept])
                rows, inner = np.searchsorted(slots, part.places[kept]), [slice(size) for size in values.shape[1:]]
                if "source" in dims:
                    array[rows[:, None], np.array([sources.index(one) for one in part.sources], int), *inner[1:]] = (
                        values
                    )
                else:
                    array[rows, *inner] = values
        return dims, array


def _fill(name: str, dtype: np.dtype[Any]) -> Any:
    if dtype.kind in "fM":
        return np.nan if dtype.kind == "f" else np.datetime64("NaT")
    return VARIABLES[name].fill if name in VARIABLES else 0


def in_stored_type(name: str, array: NDArray[Any]) -> NDArray[Any]:
    entry = VARIABLES[name]
    if array.dtype.kind != "f":
        return array.astype(entry.dtype, copy=False)
    if np.dtype(entry.dtype).kind != "f":
        return np.where(np.isfinite(array), array, entry.fill).astype(entry.dtype)
    with np.errstate(over="ignore"):
        cast = array.astype(entry.dtype)
    cast[np.isinf(cast)] = np.nan
    return cast
