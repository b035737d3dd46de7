"""Stored raw profiles as a Dataset that reads only what is sliced from it."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from .folder import LocalFolder
from .setups import Manifest, Setup
from .shards import Parts, ShardedSpec, as_slice, parts_of

BOOKKEEPING = ("digest", "file_name")
# Channels are read one after another from the same blocks, and a request to an object store is slow.
# Derived: a full day like those of Manaus takes 142 MB.
BYTES_KEPT = 192 << 20


class BlockArray(BackendArray):
    """A variable's rows in the order of the blocks given, without the blocks' padding."""

    def __init__(
        self, setup: Setup, name: str, blocks: Sequence[Sequence[int]], bounds: NDArray[Any], manifests: list[Manifest]
    ) -> None:
        self._setup, self._name, self._blocks, self._bounds = setup, name, blocks, bounds
        self._checksums = [manifest.get(name) for manifest in manifests]
        self._spec = setup.specs[name]
        self._firsts = np.cumsum([0, *(count for _, count in blocks)])
        self._kept: dict[str, bytes] = {}
        self.shape = (len(bounds), *self._spec.shape[1:])
        self.dtype = self._spec.numpy_type

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._take)

    def _take(self, key: tuple[Any, ...]) -> NDArray[Any]:
        picks = [_positions(part, size) for part, size in zip(key, self.shape, strict=True)]
        values = self._read(picks) if all(map(len, picks)) else np.empty([len(pick) for pick in picks], self.dtype)
        return values[tuple(0 if isinstance(part, int | np.integer) else slice(None) for part in key)]

    def _read(self, picks: list[NDArray[np.intp]]) -> NDArray[Any]:
        spec, (rows, *others) = self._spec, picks
        shape = [len(pick) for pick in picks]
        if isinstance(spec, ShardedSpec):
            first_bin = int(others[1].min())
            shape[2] = int(others[1].max()) + 1 - first_bin
        values = np.empty(shape, self.dtype)
        owners = np.searchsorted(self._firsts, rows, side="right") - 1
        edges = [0, *(np.flatnonzero(np.diff(owners)) + 1), len(rows)]
        for start, stop in pairwise(edges):
            owner = int(owners[start])
            inside = rows[start:stop] - self._firsts[owner]
            key = f"{self._name}/{spec.key(self._blocks[owner][0])}"
            checksum = self._checksums[owner]
            with self._setup.intact(key):
                if isinstance(spec, ShardedSpec):
                    spec.decode_into(values[start:stop], self._parts(key), inside, others[0], first_bin, checksum)
                else:
                    chunk = spec.decode(self._setup.folder.read(key) or b"", checksum)
                    values[start:stop] = chunk[np.ix_(inside, *others)]
                if checksum is None:  # a later ingest may have given this block's number to other profiles
                    expected = self._bounds[self._firsts[owner] : self._firsts[owner + 1]]
                    if not np.array_equal(self._setup.read("time_bounds", [self._blocks[owner]]), expected):
                        raise ValueError("the block holds other profiles")
        return values[:, :, as_slice(others[1] - first_bin)] if isinstance(spec, ShardedSpec) else values

    def _parts(self, key: str) -> Parts:
        folder, kept = self._setup.folder, self._kept
        if isinstance(folder, LocalFolder):
            return partial(folder.read_part, key)
        content = kept.get(key) or folder.read(key) or b""
        room = key in kept or sum(map(len, kept.values())) + len(content) <= BYTES_KEPT
        self._kept = (kept if room else {}) | {key: content}  # replaced whole, for threads
        return parts_of(content)


def _positions(part: Any, size: int) -> NDArray[np.intp]:
    return np.arange(*part.indices(size)) if isinstance(part, slice) else np.atleast_1d(part)


def open_profiles(setup: Setup, blocks: Sequence[Sequence[int]], *, load_small: bool) -> xr.Dataset:
    """The Dataset that the readers gave. With `load_small`, only the variables that have bins stay on disk."""
    manifests = setup.manifests(blocks)
    bounds = setup.read("time_bounds", blocks, manifests)
    variables = {}
    for name, spec in setup.specs.items():
        if name in BOOKKEEPING:
            continue
        values: Any
        if name == "time":
            values = bounds[:, 0] + (bounds[:, 1] - bounds[:, 0]) // 2
        elif name == "time_bounds":
            values = bounds
        elif load_small and not isinstance(spec, ShardedSpec):
            values = setup.read(name, blocks, manifests)
        else:
            values = indexing.LazilyIndexedArray(BlockArray(setup, name, blocks, bounds, manifests))
        variables[name] = xr.Variable(("time", *spec.dims[1:]), values, dict(spec.attrs))
    return xr.Dataset(variables, setup.constants.coords, dict(setup.constants.attrs))
