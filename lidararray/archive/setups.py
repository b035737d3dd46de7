"""One group of `raw.zarr`: the profiles of one set-up of channels and bins, in blocks that are never changed."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import ArchiveError
from ..variables import VARIABLES
from .arrays import METADATA, ArraySpec, members, stored_type, write_group
from .folder import Folder
from .shards import ShardedSpec

PROFILE = "profile"
BLOCKS_KEY = "lidararray_blocks"
ROWS_A_BLOCK = 60
BYTES_A_BLOCK = 64 << 20
Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Setup:
    """`constants` are the variables that no profile changes; `specs` describe the others."""

    folder: Folder
    constants: xr.Dataset
    specs: Mapping[str, ArraySpec]

    @classmethod
    def like(cls, folder: Folder, raw: xr.Dataset) -> "Setup":
        """The set-up of a raw Dataset, which may be empty of profiles."""
        signal = raw.variables["raw_signal"]
        rows = min(ROWS_A_BLOCK, max(1, BYTES_A_BLOCK // (signal.shape[1] * signal.shape[2] * signal.dtype.itemsize)))
        specs = {
            name: ArraySpec((PROFILE,), (0,), rows, dtype, attrs=VARIABLES[name].attrs)
            for name, dtype in (("digest", "int64"), ("file_name", "string"))
        }
        for name, variable in raw.variables.items():
            if "time" in variable.dims:
                dims = (PROFILE, *map(str, variable.dims[1:]))
                kind = ShardedSpec if dims[1:] == ("channel", "bin") else ArraySpec
                specs[str(name)] = kind(dims, (0, *variable.shape[1:]), rows, stored_type(variable), 0, variable.attrs)
        return cls(folder, raw.drop_dims("time").copy(deep=True), specs)

    @classmethod
    def stored(cls, folder: Folder, metadata: Mapping[str, Any]) -> "Setup":
        specs, constants = {}, {}
        for name, array in members(metadata).items():
            sharded = array["codecs"][0]["name"] == "sharding_indexed"
            spec = (ShardedSpec if sharded else ArraySpec).from_metadata(array)
            if PROFILE in spec.dims:
                specs[name] = spec
            else:
                key = f"{name}/{spec.key(0)}"
                with _intact(folder, key):
                    values = spec.decode(folder.read(key) or b"")
                constants[name] = xr.Variable(
                    spec.dims, values.astype(str) if values.dtype == object else values.copy()
                )
                constants[name].attrs = dict(spec.attrs)
        attrs = {key: value for key, value in metadata["attributes"].items() if key not in ("coordinates", BLOCKS_KEY)}
        return cls(folder, xr.Dataset(coords=constants, attrs=attrs), specs)

    @property
    def rows(self) -> int:
        return self.specs["time"].rows

    def describe(self, used: Collection[int]) -> dict[str, Any]:
        """Write the metadata, for arrays that hold these blocks."""
        blocks = max(used, default=-1) + 1
        arrays = {name: spec.resized(blocks * self.rows).metadata() for name, spec in self.specs.items()}
        is_new = self.folder.read(METADATA) is None
        for name, variable in self.constants.variables.items():
            spec = ArraySpec.whole(tuple(map(str, variable.dims)), variable.values, variable.attrs)
            arrays[str(name)] = spec.metadata()
            if is_new:
                self.folder.write(f"{name}/{spec.key(0)}", spec.encode(variable.values), durable=True)
        coordinates = " ".join(["time", *sorted(str(name) for name in self.constants.coords if name != "channel")])
        attrs = self.constants.attrs | {"coordinates": coordinates, BLOCKS_KEY: len(used)}
        return write_group(self.folder, attrs, arrays, durable=True)

    def write_block(self, block: int, arrays: Arrays) -> None:
        objects = {f"{name}/{spec.key(block)}": spec.encode(arrays[name]) for name, spec in self.specs.items()}
        self.folder.write_all(objects, durable=True)

    def delete_blocks(self, blocks: Iterable[int]) -> None:
        self.folder.delete(f"{name}/{spec.key(block)}" for block in blocks for name, spec in self.specs.items())

    def read(self, name: str, blocks: Sequence[Sequence[int]]) -> NDArray[Any]:
        """One variable of these blocks, each given by its number and its count of profiles."""
        spec = self.specs[name]
        keys = [f"{name}/{spec.key(block)}" for block, _ in blocks]
        parts = [spec.blank((0, *spec.shape[1:]))]
        for key, content, (_, count) in zip(keys, self.folder.read_all(keys), blocks, strict=True):
            with self.intact(key):
                parts.append(spec.decode(content or b"")[:count])
        return np.concatenate(parts)

    def intact(self, key: str) -> AbstractContextManager[None]:
        return _intact(self.folder, key)


@contextmanager
def _intact(folder: Folder, key: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        raise ArchiveError(
            f"{folder.url}/{key} is missing or damaged. If files were ingested meanwhile, open the archive again. "
            "Otherwise restore it from a backup, or delete raw.zarr and ingest the raw files anew."
        ) from error
