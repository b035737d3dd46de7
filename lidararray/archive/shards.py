"""Raw profiles in Zarr shards: one object a block, cut by time, channel and range so that a part reads alone."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

from .arrays import BYTES_CODEC, CHECKSUM_CODEC, ArraySpec, compress
from .checksums import CHECKSUM_BYTES, crc, without_crc

BINS_A_CHUNK = 4096
ROWS_A_CHUNK = 60
# Zarr's offset and length of an inner chunk that is not stored.
_NOT_STORED = 2**64 - 1
_DIGITS = 2 * CHECKSUM_BYTES


# Gives a shard's bytes by offset, from the end if negative, and length.
Parts = Callable[[int, int], bytes | memoryview]


def parts_of(content: bytes) -> Parts:
    return lambda offset, length: memoryview(content)[offset:][:length]


@dataclass(frozen=True)
class ShardedSpec(ArraySpec):
    """An array on (profile, channel, bin). Each inner chunk carries a checksum."""

    @property
    def height(self) -> int:
        return min(self.rows, ROWS_A_CHUNK)

    @property
    def width(self) -> int:
        return min(self.shape[2], BINS_A_CHUNK)

    @property
    def pieces(self) -> int:
        return -(-self.shape[2] // self.width)

    @property
    def grid(self) -> tuple[int, int, int]:
        """The number of inner chunks along each dimension."""
        return (self.rows // self.height, self.shape[1], self.pieces)

    @property
    def index_bytes(self) -> int:
        return prod(self.grid) * 16 + CHECKSUM_BYTES

    def metadata(self) -> dict[str, Any]:
        sharding = {
            "chunk_shape": [self.height, 1, self.width],
            "codecs": self.codecs(),
            "index_codecs": [BYTES_CODEC, CHECKSUM_CODEC],
            "index_location": "end",
        }
        shard = [self.rows, self.shape[1], self.pieces * self.width]
        return super().metadata() | {
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": shard}},
            "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
        }

    def encode(self, values: NDArray[Any]) -> bytes:
        chunks = []
        for first, channel, piece in product(range(0, len(values), self.height), *map(range, self.grid[1:])):
            part = values[first : first + self.height, channel, piece * self.width : (piece + 1) * self.width]
            chunk = self.blank((self.height, self.width))
            chunk[: part.shape[0], : part.shape[1]] = part
            frame = compress(chunk, mostly_padding=len(part) * 8 < self.height)
            chunks.append(frame + crc(frame))
        lengths = np.array([len(chunk) for chunk in chunks], "<u8")
        index = np.full((prod(self.grid), 2), _NOT_STORED, "<u8")
        index[: len(chunks)] = np.stack([np.cumsum(lengths) - lengths, lengths], axis=1)
        return b"".join([*chunks, index.tobytes(), crc(index.tobytes())])

    def checksum(self, content: bytes) -> str:
        """That of the index, then those of the inner chunks. A migration reads no whole shard, and notes the first."""
        index = self._index(parts_of(content), "").reshape(-1, 2).tolist()
        ends = [len(content), *(offset + length for offset, length in index if offset != _NOT_STORED)]
        return "".join(content[end - CHECKSUM_BYTES : end].hex() for end in ends)

    def decode(self, content: bytes, checksum: str | None = None) -> NDArray[Any]:
        values = np.empty(self.chunk_shape, self.numpy_type)
        self.decode_into(values, parts_of(content), slice(None), range(self.shape[1]), 0, checksum)
        return values

    def decode_into(
        self, out: NDArray[Any], read: Parts, rows: Any, channels: Any, first_bin: int, checksum: str | None = None
    ) -> None:
        """Fill `out` with these rows and channels, from `first_bin` on."""
        checksum = checksum or ""
        index, rows = self._index(read, checksum), np.arange(self.rows)[rows]
        chunk = np.empty((self.height, self.width), self.numpy_type)
        end_bin = first_bin + out.shape[2]
        for tier in np.unique(rows // self.height).tolist():
            places = np.flatnonzero(rows // self.height == tier)
            target, source = as_slice(places), as_slice(rows[places] % self.height)
            for position, channel in enumerate(channels):
                for piece in range(first_bin // self.width, -(-end_bin // self.width)):
                    offset, length = index[tier, channel, piece].tolist()
                    if offset == _NOT_STORED:
                        chunk[:] = self.blank((1, 1))
                    else:
                        number = 1 + (tier * self.shape[1] + channel) * self.pieces + piece
                        blosc.decompress(_checked(read(offset, length), checksum, number), chunk)
                    start = piece * self.width
                    low, high = max(first_bin, start), min(end_bin, start + self.width)
                    out[target, position, low - first_bin : high - first_bin] = chunk[
                        source, low - start : high - start
                    ]

    def _index(self, read: Parts, checksum: str) -> NDArray[np.uint64]:
        content = _checked(read(-self.index_bytes, self.index_bytes), checksum, 0)
        return np.frombuffer(content, "<u8").reshape(*self.grid, 2)


def _checked(part: bytes | memoryview, checksum: str, number: int) -> bytes:
    if checksum[number * _DIGITS : (number + 1) * _DIGITS] not in ("", part[-CHECKSUM_BYTES:].hex()):
        raise ValueError("it is another shard")
    return without_crc(part)


def as_slice(positions: NDArray[np.intp]) -> Any:
    return slice(positions[0], positions[-1] + 1) if (np.diff(positions) == 1).all() else positions
