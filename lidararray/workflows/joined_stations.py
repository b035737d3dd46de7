"""One group of many stations as one lazy Dataset. Opening it builds the common axes, and reads no value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ..archive.layout import SLOTS_A_DASK_CHUNK, TIME_AXES, Dims
from ..archive.raw import DAY_S
from ..archive.stored_group import StoredGroup
from ..errors import InputError
from ..variables import VARIABLES, describe
from ..variables.flags import Status
from ..variables.verdicts import JUDGED, verdict_of

Indices = NDArray[np.intp]
# The slots that are read, or judged, at once. Judging reads every variable. Tuned: by judgement.
SLOTS_A_READ = 512


@dataclass(frozen=True)
class StationOnAxes:
    """A station's group, and for each common axis but time the index of its own value there, or −1."""

    group: StoredGroup
    indices: dict[str, Indices]
    # The verdicts that some or all of its days lack. They are made on the station's own cells.
    unjudged: dict[str, Dims]

    def fill(self, out: NDArray[Any], name: str, dims: Dims, seconds: NDArray[np.int64]) -> None:
        """Put its values at these times, in seconds since 1970, into `out`."""
        layout = self.group.layout
        step = layout.minutes * 60
        slots, offset = np.divmod(seconds - layout.first_day * DAY_S, step)
        rows = np.flatnonzero((offset == step // 2) & (slots >= 0) & (slots < layout.days * layout.slots))
        if name == "time_bounds":
            out[rows] = (seconds[rows, None] + [-step // 2, step // 2]).astype("M8[s]")
        elif name in self.group.variables or name in self.unjudged:
            places = [np.flatnonzero(self.indices[dim] >= 0) for dim in dims[1:]]
            own = [self.indices[dim][place] for dim, place in zip(dims[1:], places, strict=True)]
            length = max(SLOTS_A_READ, layout.slots)
            for part in (rows[first : first + length] for first in range(0, len(rows), length)):
                days, of_row = np.unique(slots[part] // layout.slots, return_inverse=True)
                values = self._read(name, (layout.first_day + days).tolist())
                out[np.ix_(part, *places)] = values[np.ix_(of_row * layout.slots + slots[part] % layout.slots, *own)]

    def _read(self, name: str, days: list[int]) -> NDArray[Any]:
        if name not in self.unjudged:
            return self.group.read(days, [name])[name].values
        from ..quality.rule import with_verdicts

        status = self.group.read(days, ["status"])["status"].values
        spec = self.group.layout.spec(name, self.unjudged[name])
        verdicts, measured = spec.blank((len(status), *spec.shape[1:])), status != Status.NO_MEASUREMENT
        if measured.any():
            judged = with_verdicts(self.group.read(days).isel(time=measured))
            verdicts[measured] = judged[name].transpose(*spec.dims).values
        return verdicts


@dataclass(frozen=True)
class JoinedArray:
    """A variable on (station, time, …), from which Dask takes blocks that are whole along the other axes."""

    stations: Sequence[StationOnAxes]
    name: str
    dims: Dims
    seconds: NDArray[np.int64]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[slice | int, ...]) -> NDArray[Any]:
        """Dask may fuse the user's own indexing into the key."""
        numbers, seconds = np.arange(len(self.stations))[key[0]], self.seconds[key[1]]
        block = np.full((numbers.size, seconds.size, *self.shape[2:]), VARIABLES[self.name].fill_value, self.dtype)
        for number, out in zip(np.ravel(numbers).tolist(), block, strict=True):
            self.stations[number].fill(out, self.name, self.dims, np.ravel(seconds))
        kept = (slice(None) if taken.ndim else 0 for taken in (numbers, seconds))
        return np.asarray(block[*kept, *key[2:]])


def join_stations(groups: Sequence[StoredGroup]) -> xr.Dataset:
    """A variable that a station lacks is empty there, and so are the times and heights beyond its own."""
    unjudged = [_unjudged(group) for group in groups]
    variables: dict[str, Dims] = {"time_bounds": TIME_AXES["time_bounds"]}
    for group, verdicts in zip(groups, unjudged, strict=True):
        for name, dims in (group.variables | verdicts).items():
            if variables.setdefault(name, dims) != dims:
                raise InputError(f"{group.folder.url} has {name} on other axes than the stations before it.")
    used = {dim for dims in variables.values() for dim in dims}
    axes = {dim: axis for dim, axis in _common_axes(groups).items() if dim in used}
    stations = [StationOnAxes(group, _indices(group, axes), one) for group, one in zip(groups, unjudged, strict=True)]
    seconds, token = _common_times(groups), uuid4().hex
    sizes = {"time": len(seconds), "bounds": 2} | {dim: len(axis) for dim, axis in axes.items()}

    arrays: dict[str, Any] = {}
    for name, dims in sorted(variables.items()):
        shape, dtype = (len(groups), *map(sizes.__getitem__, dims)), np.dtype(VARIABLES[name].dtype)
        # Dask would otherwise hash the array, and read a block to learn its type.
        options = {"name": f"{name}-{token}", "meta": np.empty((0,) * len(shape), dtype), "fancy": False}
        chunks = (1, SLOTS_A_DASK_CHUNK, *shape[2:])
        array = da.from_array(JoinedArray(stations, name, dims, seconds, shape, dtype), chunks, **options)
        arrays[name] = ("station", *dims), array
    if "altitude" in axes:
        own = [np.append(one.group.layout.axes()["altitude"], np.nan)[one.indices["altitude"]] for one in stations]
        arrays["cell_altitude"] = ("station", "altitude"), np.array(own)
    coords = {"time": seconds.astype("M8[s]").astype("M8[ns]"), **axes}
    return describe(xr.Dataset(arrays, coords, _shared_attrs(groups)))


def _unjudged(group: StoredGroup) -> dict[str, Dims]:
    """As `lacks_verdicts`, from the metadata alone."""
    verdicts = {verdict_of(name): dims for name, dims in group.variables.items() if name in JUDGED}
    has_profiles = any("altitude" in dims for dims in verdicts.values())
    if has_profiles and "quality_flag" not in group.variables:
        return {}
    return verdicts if "warning" in group.attrs or verdicts.keys() - group.variables.keys() else {}


def _common_axes(groups: Sequence[StoredGroup]) -> dict[str, NDArray[Any]]:
    """The altitudes have the finest step of any station."""
    layouts = [group.layout for group in groups]
    altitudes, step = [layout.axes()["altitude"] for layout in layouts], min(layout.step_m for layout in layouts)
    return {
        "altitude": np.arange(min(own[0] for own in altitudes), max(own[-1] for own in altitudes) + step / 2, step),
        "source": np.array(list(dict.fromkeys(source for layout in layouts for source in layout.sources)), object),
        "layer": np.arange(max(layout.layers for layout in layouts), dtype=np.int32),
    }


def _indices(group: StoredGroup, axes: dict[str, NDArray[Any]]) -> dict[str, Indices]:
    own, nearest = group.layout.axes(), {"method": "nearest", "tolerance": group.layout.step_m * 0.5001}
    return {
        dim: pd.Index(own[dim]).get_indexer(axis, **nearest if dim == "altitude" else {}) for dim, axis in axes.items()
    }


def _common_times(groups: Sequence[StoredGroup]) -> NDArray[np.int64]:
    """The middles of all stations' slots, in seconds since 1970."""
    days: dict[int, set[int]] = {}
    for layout in (group.layout for group in groups):
        days.setdefault(layout.minutes * 60, set()).update(range(layout.first_day, layout.first_day + layout.days))
    middles = [np.array(sorted(own))[:, None] * DAY_S + np.arange(step // 2, DAY_S, step) for step, own in days.items()]
    return np.unique(np.concatenate([one.ravel() for one in middles]))


def _shared_attrs(groups: Sequence[StoredGroup]) -> dict[str, Any]:
    """Those on which no two stations differ."""
    attrs = {key: value for group in groups for key, value in group.attrs.items() if key != "warning"}
    return {key: value for key, value in attrs.items() if all(one.attrs.get(key, value) == value for one in groups)}
