"""One group of `raw.zarr`: the profiles of one set-up of channels and bins, in blocks that are never changed."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..variables import VARIABLES
from .arrays import METADATA, ArraySpec, members, parse_group, stored_type, write_group
from .checksums import DamageError, checked_json, parse_checked
from .folder import Folder
from .shards import ROWS_A_CHUNK, ShardedSpec

PROFILE = "profile"
BLOCKS_KEY = "lidararray_blocks"
CONSTANTS_KEY = "lidararray_constants"
# Each block costs a dozen objects, and so as many requests. Tuned: by judgement, against the rows that stay unused.
ROWS_A_BLOCK = 4 * ROWS_A_CHUNK
BYTES_A_BLOCK = 64 << 20
RAW_CURE = (
    "If files were ingested or removed meanwhile, open the archive again. "
    "Otherwise run `lidararray verify ARCHIVE --repair RAW...` with the original files."
)
Arrays = dict[str, NDArray[Any]]
# The checksum of each variable's chunk in a block. It is empty in format version 1.
Manifest = Mapping[str, str]


def manifest_key(block: int) -> str:
    """It lies in an array's folder, since Zarr readers do not look into those."""
    return f"time/manifests/{block}.json"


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
        if rows > ROWS_A_CHUNK:
            rows -= rows % ROWS_A_CHUNK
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
        specs, constants = stored_specs(metadata), {}
        keys = {name: f"{name}/{spec.key(0)}" for name, spec in specs.items() if PROFILE not in spec.dims}
        checksums = metadata["attributes"].get(CONSTANTS_KEY, {})
        for (name, key), content in zip(keys.items(), folder.read_all(list(keys.values())), strict=True):
            spec = specs.pop(name)
            with _intact(folder, key):
                values = spec.decode(content or b"", checksums.get(name))
            constants[name] = xr.Variable(spec.dims, values.astype(str) if values.dtype == object else values.copy())
            constants[name].attrs = dict(spec.attrs)
        return cls(folder, xr.Dataset(coords=constants, attrs=stated_attrs(metadata)), specs)

    @property
    def rows(self) -> int:
        return self.specs["time"].rows

    @property
    def profile_bytes(self) -> int:
        sharded = [spec for spec in self.specs.values() if isinstance(spec, ShardedSpec)]
        return sum(spec.shape[1] * spec.shape[2] * spec.numpy_type.itemsize for spec in sharded)

    def describe(self, used: Collection[int], *, anew: bool = False) -> dict[str, Any]:
        """Write the metadata, for arrays that hold these blocks. The constants are written once, or `anew`."""
        blocks = max(used, default=-1) + 1
        arrays = {name: spec.resized(blocks * self.rows).metadata() for name, spec in self.specs.items()}
        stored = None if anew else parse_group(self.folder.read(METADATA))
        checksums = dict(stored["attributes"].get(CONSTANTS_KEY, {})) if stored else {}
        for name, variable in self.constants.variables.items():
            spec = ArraySpec.whole(tuple(map(str, variable.dims)), variable.values, variable.attrs)
            arrays[str(name)] = spec.metadata()
            if name not in checksums:
                content = spec.encode(variable.values)
                self.folder.write(f"{name}/{spec.key(0)}", content, durable=True)
                checksums[name] = spec.checksum(content)
        coordinates = " ".join(["time", *sorted(str(name) for name in self.constants.coords if name != "channel")])
        attrs = self.constants.attrs | {"coordinates": coordinates, BLOCKS_KEY: len(used), CONSTANTS_KEY: checksums}
        return write_group(self.folder, attrs, arrays, stored=stored, durable=True)

    def write_block(self, block: int, arrays: Arrays) -> None:
        """The manifest comes last, so a block that has one was written whole."""
        chunks = {name: spec.encode(arrays[name]) for name, spec in self.specs.items()}
        objects = {f"{name}/{self.specs[name].key(block)}": content for name, content in chunks.items()}
        self.folder.write_all(objects, durable=True)
        self.write_manifest(block, {name: self.specs[name].checksum(content) for name, content in chunks.items()})

    def write_manifest(self, block: int, manifest: Manifest) -> None:
        self.folder.write(manifest_key(block), checked_json({"block": block, "chunks": manifest}), durable=True)

    def delete_blocks(self, blocks: Iterable[int]) -> None:
        keys = []
        for block in blocks:
            keys += [manifest_key(block), *(f"{name}/{spec.key(block)}" for name, spec in self.specs.items())]
        self.folder.delete(keys)

    def manifests(self, blocks: Sequence[Sequence[int]]) -> list[Manifest]:
        """They tell the chunks of these blocks from those of any other block, or of an earlier ingest."""
        if not self.specs["time"].checked:
            return [{} for _ in blocks]
        keys, manifests = [manifest_key(block) for block, _ in blocks], []
        for (block, _), key, content in zip(blocks, keys, self.folder.read_all(keys), strict=True):
            manifest = parse_checked(content)
            if manifest is None or manifest.get("block") != block:
                raise DamageError.of(self.folder, key, RAW_CURE)
            manifests.append(manifest["chunks"])
        return manifests

    def read(
        self, name: str, blocks: Sequence[Sequence[int]], manifests: Sequence[Manifest] | None = None
    ) -> NDArray[Any]:
        """One variable of these blocks, each given by its number and its count of profiles."""
        spec, manifests = self.specs[name], manifests or self.manifests(blocks)
        keys = [f"{name}/{spec.key(block)}" for block, _ in blocks]
        parts = [spec.blank((0, *spec.shape[1:]))]
        for key, content, (_, count), manifest in zip(keys, self.folder.read_all(keys), blocks, manifests, strict=True):
            with self.intact(key):
                parts.append(spec.decode(content or b"", manifest.get(name))[:count])
        return np.concatenate(parts)

    def intact(self, key: str) -> AbstractContextManager[None]:
        return _intact(self.folder, key)


def stated_attrs(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that a set-up has from its first file."""
    own = ("coordinates", BLOCKS_KEY, CONSTANTS_KEY)
    return {key: value for key, value in metadata["attributes"].items() if key not in own}


def stored_specs(metadata: Mapping[str, Any]) -> dict[str, ArraySpec]:
    """Of all arrays in a set-up's metadata, the constants too."""
    specs = {}
    for name, array in members(metadata).items():
        sharded = array["codecs"][0]["name"] == "sharding_indexed"
        specs[name] = (ShardedSpec if sharded else ArraySpec).from_metadata(array)
    return specs


@contextmanager
def _intact(folder: Folder, key: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        raise DamageError.of(folder, key, RAW_CURE) from error
