"""Reading a group of products: the values that were written for those dates, or an error."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from ..errors import ArchiveError
from ..variables.flags import Status
from .arrays import METADATA, ArraySpec, is_checked, members, parse_group
from .checksums import DamageError
from .days import DayManifest, chunk_numbers, manifest_days, manifest_key, read_manifests
from .folder import Folder
from .layout import LAYOUT_KEY, TIME_AXES, Dims, Layout
from .raw import DAY_S, day_name

# How often a read starts again because a writer has moved or replaced its chunks.
ATTEMPTS = 4
# The days whose chunks are in memory together, beside the result.
DAYS_A_READ = 128


@dataclass(frozen=True)
class StoredGroup:
    """What is needed to read single days of a group without opening all of it."""

    folder: Folder
    layout: Layout
    variables: dict[str, Dims]
    attrs: dict[str, Any]
    # The stored metadata of its arrays. Without it, they are as this release writes them.
    arrays: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def spec(self, name: str) -> ArraySpec:
        if name in self.arrays:
            return ArraySpec.from_metadata(self.arrays[name])
        return self.layout.spec(name, TIME_AXES.get(name) or self.variables.get(name, (name,)))

    def days(self) -> list[int]:
        """The days that have been written, in order. All others read as `no_measurement`."""
        first = self.layout.first_day
        now = _state(self).first_day
        chunks = {now + number for number in chunk_numbers(self.folder, ["status"])}
        found = chunks.union(manifest_days(self.folder))
        if _state(self).first_day != now:
            raise _changed(self.folder, "has been rearranged")
        return sorted(day for day in found if first <= day < first + self.layout.days)

    def read(self, days: Sequence[int], names: Collection[str] | None = None) -> xr.Dataset:
        """These days, in memory."""
        specs = {name: self.spec(name) for name in self.variables if name in (names or [name])}
        values = DayReader(self, pinned=False).read(list(days), specs)
        return self.layout.dataset(days, {name: (specs[name].dims, values[name]) for name in specs}, self.attrs)

    def open(self, *, dask: bool = True) -> xr.Dataset:
        """All of it, lazily. Without `dask`, a variable reads only what is sliced from it."""
        reader, layout = DayReader(self, pinned=True), self.layout
        variables = {}
        for name in sorted({*self.variables, "time_bounds"}):
            spec = self.spec(name)
            variables[name] = _variable(spec, indexing.LazilyIndexedArray(DaysArray(reader, name, spec)))
        used = {dim for variable in variables.values() for dim in variable.dims}
        axes = layout.axes() | {"time": layout.middles()}
        coords = {dim: _variable(self.spec(dim), values) for dim, values in axes.items() if dim in used}
        dataset = xr.Dataset(variables, coords, dict(self.attrs))
        dataset.encoding["source"] = self.folder.url
        return dataset.chunk(layout.dask_chunks, token=uuid4().hex) if dask else dataset


def _variable(spec: ArraySpec, values: Any) -> xr.Variable:
    encoding = {}
    if spec.numpy_type.kind == "M":
        stored = spec.metadata()["attributes"]
        encoding = {"units": stored["units"], "calendar": stored["calendar"], "dtype": np.dtype(np.int64)}
    return xr.Variable(spec.dims, values, dict(spec.attrs), encoding)


class _GroupState(NamedTuple):
    """What a group's metadata says now."""

    first_day: int
    checked: bool
    grid: tuple[float, ...]
    axis_lengths: dict[str, int]
    settings: str | None


@lru_cache(maxsize=64)
def _parse_state(content: bytes | None) -> _GroupState | None:
    metadata = parse_group(content)
    if metadata is None:
        return None
    attrs, arrays = metadata["attributes"], members(metadata)
    layout = Layout(**attrs[LAYOUT_KEY])
    lengths: dict[str, int] = {axis: arrays[axis]["shape"][0] for axis in ("source", "layer") if axis in arrays}
    return _GroupState(layout.first_day, is_checked(metadata), layout.grid, lengths, attrs.get("settings"))


def _state(group: StoredGroup) -> _GroupState:
    """Raises an error if the group is no longer what `group` describes. Its chunks may have been renumbered."""
    content = group.folder.read(METADATA)
    if content is None:
        raise _changed(group.folder, "has been removed, or is being rearranged,")
    state = _parse_state(content)
    if state is None:
        raise DamageError.of(group.folder, METADATA)
    lengths = {"source": len(group.layout.sources), "layer": group.layout.layers}
    if state.grid != group.layout.grid or any(lengths[axis] != length for axis, length in state.axis_lengths.items()):
        raise _changed(group.folder, "has been given other axes")
    if group.attrs.get("settings", state.settings) != state.settings:
        raise _changed(group.folder, "has been given other settings")
    return state


def _changed(folder: Folder, how: str) -> ArchiveError:
    return ArchiveError(f"{folder.url} {how} since it was opened. Open the archive again, or repeat the command.")


class DayReader:
    """Reads chunks by date, and checks them against the days' manifests.

    A `pinned` reader keeps each manifest that it has seen, so that variables read at different times are of one run.
    """

    def __init__(self, group: StoredGroup, *, pinned: bool) -> None:
        self.group, self._pinned = group, pinned
        self._place = (group.layout.first_day, group.spec("time").checked)
        # Ten years of manifests as dictionaries would take 20 MB for each open group.
        self._seen: dict[int, str | None] = {}
        self._names = tuple(group.variables)

    def read(self, days: list[int], specs: Mapping[str, ArraySpec]) -> dict[str, NDArray[Any]]:
        slots = self.group.layout.slots
        values = {name: spec.blank((len(days) * slots, *spec.shape[1:])) for name, spec in specs.items()}
        for first in range(0, len(days), DAYS_A_READ):
            part = {name: array[first * slots : (first + DAYS_A_READ) * slots] for name, array in values.items()}
            self._read_consistently(days[first : first + DAYS_A_READ], specs, part)
        return values

    def _read_consistently(self, days: list[int], specs: Mapping[str, ArraySpec], out: dict[str, NDArray[Any]]) -> None:
        """The metadata is read after the chunks, and so shows whether they were renumbered meanwhile."""
        folder = self.group.folder
        for _ in range(ATTEMPTS):
            first_day, checked = place = self._place
            manifests = self._manifests(days) if checked else None
            damage = self._fill(out, days, specs, first_day, manifests)
            self._place = _state(self.group)[:2]
            if self._place == place:
                if damage is None:
                    return
                day, key = damage
                if manifests is None or self._packed(read_manifests(folder, [day])[0]) == manifests[days.index(day)]:
                    raise DamageError.of(folder, key)
                if self._pinned:
                    raise _changed(folder, f"has been given other values for {day_name(day)}")
            for name, spec in specs.items():
                out[name][:] = spec.blank(())
        raise _changed(folder, "has kept changing")

    def _fill(
        self,
        out: dict[str, NDArray[Any]],
        days: list[int],
        specs: Mapping[str, ArraySpec],
        first_day: int,
        manifests: list[str | None] | None,
    ) -> tuple[int, str] | None:
        """Gives the day and the key of the first object that is not what it should be."""
        for name, spec in specs.items():
            spec, position = replace(spec, checked=manifests is not None), self._names.index(name)
            keys = [f"{name}/{spec.key(day - first_day)}" for day in days]
            for row, content in enumerate(self.group.folder.read_all(keys)):
                rows, checksum = slice(row * spec.rows, (row + 1) * spec.rows), None
                if manifests is not None:
                    manifest = manifests[row]
                    if manifest is None and content is not None:
                        return days[row], manifest_key(days[row])
                    if manifest == "" and name == "status":
                        out[name][rows] = Status.INCOMPLETE
                    if not manifest:
                        continue
                    checksum = manifest.split(",")[position]
                if content is not None or checksum:
                    try:
                        out[name][rows] = spec.decode(content or b"", checksum)
                    except (RuntimeError, ValueError):
                        return days[row], keys[row]
        return None

    def _manifests(self, days: list[int]) -> list[str | None]:
        seen = self._seen if self._pinned else {}
        new = [day for day in days if day not in seen]
        for day, manifest in zip(new, read_manifests(self.group.folder, new), strict=True):
            seen.setdefault(day, self._packed(manifest))
        return [seen[day] for day in days]

    def _packed(self, manifest: DayManifest) -> str | None:
        """The checksums in the order of the variables, each with a comma. It is empty where the manifest is."""
        if manifest is None:
            return None
        return "".join(f"{manifest.get(name, '')}," for name in self._names) if manifest else ""


class DaysArray(BackendArray):
    """A variable along a group's whole time axis. The axis itself follows from the layout, and is never read."""

    def __init__(self, reader: DayReader, name: str, spec: ArraySpec) -> None:
        self._reader, self._name, self._spec = reader, name, spec
        self.shape = spec.shape
        self.dtype = np.dtype("M8[ns]") if spec.numpy_type.kind == "M" else spec.numpy_type

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._take)

    def _take(self, key: tuple[Any, ...]) -> NDArray[Any]:
        rows = np.arange(*key[0].indices(self.shape[0])) if isinstance(key[0], slice) else np.atleast_1d(key[0])
        parts = list(self._parts(rows, key[1:]))
        values = (parts[0] if len(parts) == 1 else np.concatenate(parts)).astype(self.dtype, copy=False)
        return values[0, ...] if isinstance(key[0], int | np.integer) else values

    def _parts(self, rows: NDArray[np.intp], others: tuple[Any, ...]) -> Iterable[NDArray[Any]]:
        """Some days at a time, so that one height of ten years needs no memory for the other heights."""
        layout = self._reader.group.layout
        for part in np.split(rows, np.flatnonzero(np.diff(rows // layout.slots, prepend=-1))[DAYS_A_READ::DAYS_A_READ]):
            if self._name == "time_bounds":
                seconds = layout.first_day * DAY_S + (part[:, None] + np.arange(2)) * layout.minutes * 60
                values = seconds.astype("M8[s]")
            else:
                numbers, of_row = np.unique(part // layout.slots, return_inverse=True)
                values = self._reader.read((layout.first_day + numbers).tolist(), {self._name: self._spec})[self._name]
                wanted = of_row * layout.slots + part % layout.slots
                if not np.array_equal(wanted, np.arange(len(values))):
                    values = values[wanted]
            whole = values
            for axis in reversed(range(len(others))):
                values = values[(slice(None),) * (axis + 1) + (others[axis],)]
            yield values if values.size == whole.size else values.copy()
