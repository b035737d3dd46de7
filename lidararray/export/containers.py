"""NetCDF files and Zarr groups, as places to create arrays in."""

import tempfile
from abc import ABC, abstractmethod
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import zarr

from .slot_array import SlotArray


class Array(NamedTuple):
    """Readers mask `fill`. An array of codes has none; a sparse one states as `blank` what its empty slots hold."""

    name: str
    sizes: dict[str, int]
    dtype: Any
    chunks: tuple[int, ...]
    fill: float | None
    attrs: dict[str, Any]
    blank: int | None = None


class Container(ABC):
    # Writing a chunk takes as long as compressing this many values.
    chunk_cost: int
    # Whether an array of codes needs every chunk, also the blank ones.
    stores_blanks: bool

    @abstractmethod
    def create(self, array: Array) -> Any:
        """Something to which slices can be assigned."""

    @abstractmethod
    def complete(self, codes: SlotArray) -> None:
        """Let the chunks that were not written read as blank."""


class NetCdfContainer(Container):
    # Tuned: by judgement.
    chunk_cost = 2**13
    stores_blanks = False

    def __init__(self, file: netCDF4.Dataset) -> None:
        self._file, self._sparse = file, set[str]()

    def create(self, array: Array) -> Any:
        for dim in [dim for dim in array.sizes if dim not in self._file.dimensions]:
            self._file.createDimension(dim, array.sizes[dim])
        if array.blank is None or not _keeps_blanks():
            return _netcdf_variable(self._file, array._replace(blank=None))
        self._sparse.add(array.name)
        return _netcdf_variable(self._file, array)

    def complete(self, codes: SlotArray) -> None:
        if codes.target.name not in self._sparse:
            codes.fill_gaps(None)


class ZarrContainer(Container):
    # Tuned: by judgement.
    chunk_cost = 2**15
    stores_blanks = True

    def __init__(self, group: zarr.Group, store: Path) -> None:
        self._group, self._store = group, store

    def create(self, array: Array) -> Any:
        attrs = {key: np.asarray(value).tolist() for key, value in array.attrs.items()}
        created = self._group.create_array(
            array.name,
            shape=tuple(array.sizes.values()),
            dtype=array.dtype,
            chunks=array.chunks,
            fill_value=array.fill,
            attributes=attrs | {"_ARRAY_DIMENSIONS": list(array.sizes)},
            # Without a fill value, a chunk that is left out would be undefined.
            config={"write_empty_chunks": array.fill is None},
        )
        return ChunkFiles(created, self._store / created.path)

    def complete(self, codes: SlotArray) -> None:
        codes.fill_gaps(self._repeat)

    @staticmethod
    def _repeat(codes: SlotArray, number: int, others: list[int]) -> None:
        def file(index: int) -> Path:
            return Path(codes.target.file([index * (axis == codes.axis) for axis in range(len(codes.target.shape))]))

        content = file(number).read_bytes()
        for other in others:
            file(other).write_bytes(content)


class ChunkFiles:
    """A Zarr array that writes single chunks itself. Going through zarr-python costs milliseconds for each."""

    def __init__(self, array: zarr.Array, folder: Path) -> None:
        self._array, self._folder = array, folder
        self.shape, self.dtype = array.shape, array.dtype

    def file(self, numbers: list[int]) -> Path:
        return self._folder / ".".join(map(str, numbers))

    def __getitem__(self, key: Any) -> Any:
        return self._array[key]

    def __setitem__(self, key: Any, values: Any) -> None:
        """A tuple of slices must be one chunk, as those of a `SlotArray` are."""
        chunks = self._array.chunks
        if not isinstance(key, tuple) or values.shape != chunks:
            self._array[key] = values
            return
        compressor: Any = self._array.compressors[0]
        numbers = [(part.start or 0) // size for part, size in zip(key, chunks, strict=True)]
        self.file(numbers).write_bytes(compressor.encode(np.ascontiguousarray(values, self.dtype)))


def _netcdf_variable(file: netCDF4.Dataset, array: Array) -> Any:
    # Each chunk is written once, so a cache would only hold memory, for every variable.
    packing: dict[str, Any] = {"zlib": True, "complevel": 1, "chunksizes": array.chunks, "chunk_cache": 1}
    fill = array.fill if array.blank is None else array.blank
    variable = file.createVariable(
        array.name, array.dtype, tuple(array.sizes), fill_value=fill, **packing if "time" in array.sizes else {}
    )
    if array.blank is not None:
        # HDF5 keeps the value for chunks that are never written. The attribute would make readers mask that code.
        file.sync()
        variable.delncattr("_FillValue")
    variable.setncatts(array.attrs)
    variable.set_auto_maskandscale(False)
    return variable


@cache
def _keeps_blanks() -> bool:
    """Whether this NetCDF library leaves HDF5's fill value alone when the attribute is deleted. None promises it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trial.nc")
        try:
            with netCDF4.Dataset(path, "w") as file:
                file.createDimension("time", 2)
                _netcdf_variable(file, Array("codes", {"time": 2}, "int8", (1,), None, {"units": "1"}, 1))[0] = 2
            with netCDF4.Dataset(path) as file:
                return file["codes"][:].tolist() == [2, 1] and file["codes"].ncattrs() == ["units"]
        except (OSError, RuntimeError, AttributeError):
            return False
