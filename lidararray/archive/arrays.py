"""Zarr version 3 arrays whose chunks are read and written whole.

Going through zarr-python costs 2 ms a chunk, and a day has hundreds. The codecs are its own, and it reads all of this.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numcodecs import Blosc, VLenUTF8, blosc
from numpy.typing import NDArray

from ..errors import ArchiveError
from .checksums import CHECKSUM_BYTES, DamageError, checked_json, crc, has_checksum, parse_checked, without_crc
from .folder import Folder, to_json

METADATA = "zarr.json"
FORMAT_KEY = "lidararray_format"
FORMAT = 2
NOT_A_TIME = np.iinfo(np.int64).min
TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "ns": "nanoseconds"}
BYTES_CODEC = {"name": "bytes", "configuration": {"endian": "little"}}
CHECKSUM_CODEC = {"name": "crc32c"}
# Where the header of a Blosc frame states the frame's length.
_FRAME_LENGTH = slice(12, 16)

# Dask brings the parallelism, and Blosc's own threads would make the bytes differ from run to run.
blosc.use_threads = False
_COMPRESSOR = Blosc("lz4", 5, Blosc.SHUFFLE)
# LZ4 shrinks nothing more than 255 times. Each Blosc frame names its own compressor, so readers need not know.
_FOR_PADDING = Blosc("zstd", 1, Blosc.SHUFFLE)


@dataclass(frozen=True)
class ArraySpec:
    """Only the first dimension is cut into chunks, of `rows` each. Times are whole numbers since 1970.

    A chunk ends with its checksum. Only the arrays of format version 1 are not `checked`.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    rows: int
    dtype: str
    fill: int = 0
    attrs: Mapping[str, Any] = field(default_factory=dict)
    checked: bool = True

    @classmethod
    def whole(cls, dims: tuple[str, ...], values: NDArray[Any], attrs: Mapping[str, Any]) -> "ArraySpec":
        return cls(dims, values.shape, len(values) if values.ndim else 1, stored_type(values), attrs=attrs)

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, Any]) -> "ArraySpec":
        attrs, dtype, fill = dict(metadata["attributes"]), metadata["data_type"], metadata["fill_value"]
        if attrs.pop("calendar", None):
            unit = attrs.pop("units").split()[0]
            dtype = f"datetime64[{next(short for short, name in TIME_UNITS.items() if name == unit)}]"
        rows = (metadata["chunk_grid"]["configuration"]["chunk_shape"] or [1])[0]
        whole_number = dtype.startswith(("int", "uint"))
        dims = tuple(metadata["dimension_names"])
        return cls(
            dims, tuple(metadata["shape"]), rows, dtype, fill if whole_number else 0, attrs, _has_checksums(metadata)
        )

    @cached_property
    def numpy_type(self) -> np.dtype[Any]:
        return np.dtype(object if self.dtype == "string" else self.dtype)

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return (self.rows, *self.shape[1:]) if self.shape else ()

    def resized(self, length: int) -> "ArraySpec":
        return replace(self, shape=(length, *self.shape[1:]))

    def key(self, index: int) -> str:
        return f"c.{index}" + ".0" * (len(self.shape) - 1) if self.shape else "c"

    def blank(self, shape: tuple[int, ...] | None = None) -> NDArray[Any]:
        fill = {"f": np.nan, "M": np.datetime64("NaT"), "O": ""}.get(self.numpy_type.kind, self.fill)
        return np.full(self.chunk_shape if shape is None else shape, fill, self.numpy_type)

    def padded(self, values: NDArray[Any]) -> NDArray[Any]:
        if values.shape == self.chunk_shape:
            return np.ascontiguousarray(values, self.numpy_type)
        chunk = self.blank()
        chunk[: len(values)] = values
        return chunk

    def encode(self, values: NDArray[Any]) -> bytes:
        chunk = self.padded(values)
        if self.dtype == "string":
            frame = compress(np.frombuffer(VLenUTF8().encode(chunk.ravel()), np.uint8))
        else:
            frame = compress(chunk.view(np.int64) if chunk.dtype.kind == "M" else chunk)
        return frame + crc(frame) if self.checked else frame

    def checksum(self, content: bytes) -> str:
        """What a manifest notes of a chunk, to tell it from every other."""
        return content[-CHECKSUM_BYTES:].hex()

    def frame(self, content: bytes) -> bytes:
        """A chunk without its checksum. A migration appends that before the array's metadata announces it."""
        if not self.checked and content and len(content) == int.from_bytes(content[_FRAME_LENGTH], "little"):
            return content
        return without_crc(content)

    def decode(self, content: bytes, checksum: str | None = None) -> NDArray[Any]:
        """Raises ValueError or RuntimeError if the chunk is damaged, or is not the one with this `checksum`."""
        if checksum is not None and checksum != self.checksum(content):
            raise ValueError("it is another chunk")
        plain = blosc.decompress(self.frame(content))
        values = VLenUTF8().decode(plain) if self.dtype == "string" else np.frombuffer(plain, self.numpy_type)
        return np.asarray(values).reshape(self.chunk_shape)

    def codecs(self) -> list[dict[str, Any]]:
        text = self.dtype == "string"
        size = 1 if text else self.numpy_type.itemsize
        options = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "typesize": size, "blocksize": 0}
        first = {"name": "vlen-utf8", "configuration": {}} if text else BYTES_CODEC
        codecs = [first, {"name": "blosc", "configuration": options}]
        return [*codecs, CHECKSUM_CODEC] if self.checked else codecs

    def metadata(self) -> dict[str, Any]:
        kind, attrs = self.numpy_type.kind, dict(self.attrs)
        if kind == "M":
            unit = TIME_UNITS[np.datetime_data(self.numpy_type)[0]]
            attrs |= {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": "int64" if kind == "M" else self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunk_shape)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": {"f": "NaN", "M": NOT_A_TIME, "O": "", "b": False}.get(kind, self.fill),
            "codecs": self.codecs(),
            "attributes": attrs,
            "dimension_names": list(self.dims),
        }


def stored_type(values: Any) -> str:
    return "string" if values.dtype.kind in "OUST" else str(values.dtype.name)


def compress(values: NDArray[Any], *, mostly_padding: bool = False) -> bytes:
    return bytes((_FOR_PADDING if mostly_padding else _COMPRESSOR).encode(values))


def group_metadata(attrs: Mapping[str, Any], members: Mapping[str, Any]) -> dict[str, Any]:
    """A group, with the metadata of all that it holds consolidated into it."""
    consolidated = {"kind": "inline", "must_understand": False, "metadata": dict(members)}
    return {"zarr_format": 3, "node_type": "group", "attributes": dict(attrs), "consolidated_metadata": consolidated}


def members(group: Mapping[str, Any]) -> dict[str, Any]:
    return dict(group["consolidated_metadata"]["metadata"])


def is_checked(group: Mapping[str, Any]) -> bool:
    """Whether a group has checksums: all have, except those of format version 1."""
    return _has_checksums(group["consolidated_metadata"]["metadata"]["time"])


def _has_checksums(array: Mapping[str, Any]) -> bool:
    return bool(array["codecs"][-1]["name"] != "blosc")


def group_content(group: Mapping[str, Any]) -> bytes:
    return checked_json(group) if is_checked(group) else to_json(group)


def parse_group(content: bytes | None) -> dict[str, Any] | None:
    """A group's metadata, or None if it is missing or damaged."""
    group = parse_checked(content, optional=True)
    try:
        # A group of this version whose checksum is not found must not pass as one of version 1.
        return None if group is None or is_checked(group) != has_checksum(content or b"") else group
    except (KeyError, IndexError, TypeError):
        return None


def write_arrays(folder: Folder, arrays: Mapping[str, Any]) -> None:
    """Write the arrays' own metadata where it differs. Only readers that ignore consolidated metadata use it."""
    keys = [f"{name}/{METADATA}" for name in arrays]
    wanted = dict(zip(keys, map(to_json, arrays.values()), strict=True))
    stored = dict(zip(keys, folder.read_all(keys), strict=True))
    folder.write_all({key: content for key, content in wanted.items() if stored[key] != content})


def write_group(
    folder: Folder,
    attrs: Mapping[str, Any],
    arrays: Mapping[str, Any],
    *,
    stored: Mapping[str, Any] | None = None,
    durable: bool = False,
) -> dict[str, Any]:
    """Write the arrays' metadata, then the group's consolidated metadata, which readers use.

    The group's `stored` metadata saves reading that of each array, to see which differ.
    """
    if stored is None:
        write_arrays(folder, arrays)
    else:
        before = members(stored)
        changed = [name for name in arrays if to_json(arrays[name]) != to_json(before.get(name))]
        folder.write_all({f"{name}/{METADATA}": to_json(arrays[name]) for name in changed})
    group = group_metadata(attrs, arrays)
    folder.update(METADATA, group_content(group), durable=durable)
    return dict(json.loads(to_json(group)))


def root_content(groups: Mapping[str, Mapping[str, Any]]) -> bytes:
    flat: dict[str, Any] = {}
    for name, group in groups.items():
        flat[name] = group_metadata(group["attributes"], {})
        flat |= {f"{name}/{array}": metadata for array, metadata in members(group).items()}
    return checked_json(group_metadata({FORMAT_KEY: FORMAT}, flat))


def write_root(store: Folder, groups: Mapping[str, Mapping[str, Any]], *, durable: bool = False) -> None:
    store.update(METADATA, root_content(groups), durable=durable)


def read_root(store: Folder) -> tuple[int | None, Mapping[str, Any]]:
    """The oldest format version in a store, and the attributes of each group that its root lists, unless damaged."""
    return _parse_root(store.url, store.read(METADATA) or b"")


@lru_cache(maxsize=8)  # a command opens each store several times, and a root describes hundreds of arrays
def _parse_root(url: str, content: bytes) -> tuple[int | None, Mapping[str, Any]]:
    checked = parse_checked(content)
    try:
        root = checked or json.loads(content)
        version = root.get("attributes", {}).get(FORMAT_KEY)
    except (ValueError, AttributeError):
        return None, {}
    intact = checked is not None or (version != FORMAT and not has_checksum(content))
    if isinstance(version, int) and version > FORMAT:
        otherwise = "" if intact else f" If no newer release wrote it, delete its {METADATA}, which is then damaged."
        raise ArchiveError(
            f"{url} has format version {version}, which is newer than this lidararray's, {FORMAT}. "
            f"Upgrade lidararray to use it.{otherwise}"
        )
    if not intact:
        return None, {}
    if not isinstance(version, int):
        raise ArchiveError(f"{url} is a Zarr store that lidararray did not write. Choose another archive.")
    try:
        listed = members(root)
        migrating = any(name.endswith("/time") and not _has_checksums(array) for name, array in listed.items())
        groups = {name: group["attributes"] for name, group in listed.items() if "/" not in name}
    except (LookupError, TypeError):  # damage that version 1 had no checksum for
        return None, {}
    return 1 if migrating else version, groups


def find_groups(store: Folder, listed: Collection[str]) -> dict[str, dict[str, Any] | None]:
    """The metadata of each group in a store, or None where it is lost or damaged. The root names those `listed`."""
    names = [name for name in store.names() if name != METADATA and not name.startswith(".")]
    contents = dict(zip(names, store.read_all([f"{name}/{METADATA}" for name in names]), strict=True))
    if any(content is None and name in listed for name, content in contents.items()):
        listed = read_root(store)[1]  # a writer takes a group out of the root before it rearranges it
    return {name: parse_group(content) for name, content in contents.items() if content is not None or name in listed}


def read_groups(store: Folder, listed: Collection[str] = ()) -> dict[str, dict[str, Any]]:
    groups = {}
    for name, group in find_groups(store, listed).items():
        if group is None:
            raise DamageError.of(store, f"{name}/{METADATA}")
        groups[name] = group
    return groups
