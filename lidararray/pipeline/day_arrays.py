"""Results for some of a day's slots, gathered into whole arrays."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..archive.products import Dims
from ..variables import VARIABLES
from ..variables.flags import MAX_LAYERS, SOURCES

ORDER = ("time", "source", "layer", "altitude")


class DayArrays:
    def __init__(self, status: NDArray[np.int8], cells: int) -> None:
        self.arrays: dict[str, tuple[Dims, NDArray[Any]]] = {"status": (("time",), status.copy())}
        self.attrs: dict[str, Any] = {}
        self._sizes = {"time": len(status), "source": len(SOURCES), "layer": MAX_LAYERS, "altitude": cells}
        self._sources: set[str] = set()

    def put(self, result: xr.Dataset, rows: NDArray[np.intp], places: NDArray[np.integer]) -> None:
        """Replace these places with those rows of a result."""
        for name, (_, array) in self.arrays.items():
            array[places] = _fill(name, array.dtype)
        sources = result["source"].values.tolist() if "source" in result.dims else []
        self._sources.update(sources)
        self.attrs = result.attrs | self.attrs
        for key, variable in result.data_vars.variables.items():
            if "time" not in variable.dims:
                continue
            name, dims = str(key), tuple(sorted(map(str, variable.dims), key=ORDER.index))
            values = variable.values.transpose(variable.get_axis_num(dims))[rows]
            if name not in self.arrays:
                shape = [self._sizes[dim] for dim in dims]
                self.arrays[name] = (dims, np.full(shape, _fill(name, values.dtype), values.dtype))
            inner = [slice(size) for size in values.shape[1:]]
            where: tuple[Any, ...]
            if "source" in dims:
                where = (places[:, None], np.array([SOURCES.index(source) for source in sources], int), *inner[1:])
            else:
                where = (places, *inner)
            self.arrays[name][1][where] = values

    def stored(self) -> dict[str, tuple[Dims, NDArray[Any]]]:
        """In the types of the store."""
        return {name: (dims, in_stored_type(name, array)) for name, (dims, array) in self.arrays.items()}

    def dataset(self, time: NDArray[np.datetime64], altitude: NDArray[np.float64]) -> xr.Dataset:
        """With only the sources that some result had."""
        axes = {"time": time, "altitude": altitude, "source": list(SOURCES), "layer": np.arange(MAX_LAYERS)}
        used = {dim for dims, _ in self.arrays.values() for dim in dims}
        whole = xr.Dataset(self.arrays, {dim: axis for dim, axis in axes.items() if dim in used}, self.attrs)
        return whole.sel(source=[one for one in SOURCES if one in self._sources]) if "source" in used else whole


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
