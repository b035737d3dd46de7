"""The axes of a group of products, and the arrays on them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..station.site import MINUTES_A_DAY
from ..variables import VARIABLES, describe
from ..variables.flags import MAX_LAYERS, SOURCES
from .arrays import ArraySpec
from .raw import DAY_S

LAYOUT_KEY = "lidararray_layout"
TIME_AXES = {"time": ("time",), "time_bounds": ("time", "bounds")}
DAYS_A_TIME_CHUNK = 366
# A Dask task for every stored day would cost more than reading it.
SLOTS_A_DASK_CHUNK = 4320
# An array's own metadata states a length that is rounded up to so many days. Otherwise each new day would rewrite that
# of every array, which doubles its requests. The consolidated metadata, which readers use, is exact.
DAYS_A_STEP = 32

Dims = tuple[str, ...]
Day = Mapping[str, tuple[Dims, NDArray[Any]]]


@dataclass(frozen=True)
class Layout:
    """A group's axes. Days are counted from 1970."""

    first_day: int
    days: int
    minutes: int
    bottom_m: float
    step_m: float
    cells: int
    # A stored group keeps its own sources and layers, since another release may know more of them, or fewer.
    sources: tuple[str, ...] = SOURCES
    layers: int = MAX_LAYERS

    def covering(self, other: "Layout") -> "Layout":
        """This layout, with room for the other's sources and layers too. The other's sources keep their places."""
        sources = tuple(dict.fromkeys((*other.sources, *self.sources)))
        return replace(self, sources=sources, layers=max(self.layers, other.layers))

    def placed(self, name: str, dims: Dims, values: NDArray[Any], sources: Sequence[str] = SOURCES) -> NDArray[Any]:
        """A day's values on these axes. `sources` are those along the values' own axis."""
        spec = self.spec(name, dims)
        if values.shape[1:] == spec.shape[1:] and tuple(sources) == self.sources:
            return values
        places = [
            [self.sources.index(source) for source in sources] if dim == "source" else range(size)
            for dim, size in zip(dims, values.shape, strict=True)
        ]
        day = spec.blank()
        day[np.ix_(*places)] = values
        return day

    @property
    def attribute(self) -> dict[str, Any]:
        """The layout as a group's attribute, without the sources and layers, which are stored as coordinates."""
        return {key: value for key, value in asdict(self).items() if key not in ("sources", "layers")}

    @property
    def slots(self) -> int:
        return MINUTES_A_DAY // self.minutes

    @property
    def grid(self) -> tuple[float, ...]:
        return (self.minutes, self.bottom_m, self.step_m, self.cells)

    @property
    def dask_chunks(self) -> dict[str, int]:
        return {"time": max(1, SLOTS_A_DASK_CHUNK // self.slots) * self.slots}

    @property
    def rounded_days(self) -> int:
        return -(-self.days // DAYS_A_STEP) * DAYS_A_STEP

    def middles(self) -> NDArray[np.datetime64]:
        step = self.minutes * 60
        return ((self.first_day * DAY_S + step // 2 + np.arange(self.days * self.slots) * step) * 10**9).view("M8[ns]")

    def time_chunks(self, beyond_days: int = 0, *, rounded: bool = True) -> dict[str, bytes]:
        """The chunks of the time axes, without those that a group of `beyond_days` has."""
        chunks, length = {}, self.rounded_days if rounded else self.days
        for axis, dims in TIME_AXES.items():
            spec = self.spec(axis, dims)
            days = spec.rows // self.slots
            for index in range(-(-beyond_days // days), -(-length // days)):
                chunks[f"{axis}/{spec.key(index)}"] = spec.encode(self.times(index * days, days)[axis])
        return chunks

    def axis_chunks(self, names: Collection[str]) -> dict[str, bytes]:
        """The chunks of those other axes that are among the names."""
        axes = {axis: values for axis, values in self.axes().items() if axis in names}
        return {f"{axis}/c.0": self.spec(axis, (axis,)).encode(values) for axis, values in axes.items()}

    def own_metadata(self, array: Mapping[str, Any]) -> dict[str, Any]:
        """An array's metadata as it stands in the array's own folder."""
        if array["dimension_names"][0] != "time":
            return dict(array)
        return {**array, "shape": [self.rounded_days * self.slots, *array["shape"][1:]]}

    def axes(self) -> dict[str, NDArray[Any]]:
        return {
            "altitude": self.bottom_m + (np.arange(self.cells) + 0.5) * self.step_m,
            "source": np.array(self.sources, object),
            "layer": np.arange(self.layers, dtype=np.int32),
        }

    def times(self, first: int, days: int) -> dict[str, NDArray[Any]]:
        """The time axes of some days, counted from the group's first."""
        step = self.minutes * 60
        starts = ((self.first_day + first) * DAY_S + np.arange(days * self.slots) * step).astype("datetime64[s]")
        return {"time": starts + step // 2, "time_bounds": np.stack([starts, starts + step], axis=1)}

    def dataset(self, days: Sequence[int], arrays: Day, attrs: Mapping[str, Any]) -> xr.Dataset:
        """The arrays of some days, labelled as the store labels them."""
        times = [self.times(day - self.first_day, 1) for day in days]
        time, bounds = (np.concatenate([one[axis] for one in times]).astype("M8[ns]") for axis in TIME_AXES)
        used = {dim for dims, _ in arrays.values() for dim in dims}
        coords = {"time": time} | {dim: axis for dim, axis in self.axes().items() if dim in used}
        return describe(xr.Dataset({**arrays, "time_bounds": (("time", "bounds"), bounds)}, coords, dict(attrs)))

    def spec(self, name: str, dims: Dims) -> ArraySpec:
        entry = VARIABLES[name]
        sizes = {"time": self.days * self.slots, "altitude": self.cells, "bounds": 2}
        sizes |= {"source": len(self.sources), "layer": self.layers}
        shape = tuple(sizes[dim] for dim in dims)
        if name == "time_bounds":
            return ArraySpec(dims, shape, self.dask_chunks["time"], "datetime64[s]")
        if name == "time":
            attrs = entry.attrs | {"bounds": "time_bounds"}
            return ArraySpec(dims, shape, self.slots * DAYS_A_TIME_CHUNK, "datetime64[s]", attrs=attrs)
        dtype = {"str": "string", "datetime64[ns]": "datetime64[ms]"}.get(entry.dtype, entry.dtype)
        return ArraySpec(
            dims, shape, self.slots if dims[0] == "time" else shape[0], dtype, int(entry.fill), entry.attrs
        )
