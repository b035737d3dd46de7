"""Raw profiles in Zarr shards: one object a block of profiles, cut by channel and range so that a part reads alone."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numcodecs import blosc
from numcodecs.checksum32 import CRC32C
from numpy.typing import NDArray

from .arrays import BYTES_CODEC, ArraySpec, compress

BINS_A_CHUNK = 4096
_CHECKSUM = CRC32C()
_CHECKSUM_BYTES = 4


# Gives a shard's bytes by offset, from the end if negative, and length.
Parts = Callable[[int, int], bytes | memoryview]


def parts_of(content: bytes) -> Parts:
    return lambda offset, length: memoryview(content)[offset:][:length]


@dataclass(frozen=True)
class ShardedSpec(ArraySpec):
    """An array on (profile, channel, bin). Each inner chunk carries a checksum."""

    @property
    def width(self) -> int:
        return min(self.shape[2], BINS_A_CHUNK)

    @property
    def pieces(self) -> int:
        return -(-self.shape[2] // self.width)

    def metadata(self) -> dict[str, Any]:
        checksum = {"name": "crc32c"}
        sharding = {
            "chunk_shape": [self.rows, 1, self.width],
            "codecs": [*self.codecs(), checksum],
            "index_codecs": [BYTES_CODEC, checksum],
            "index_location": "end",
        }
        shard = [self.rows, self.shape[1], self.pieces * self.width]
        return super().metadata() | {
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": shard}},
            "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
        }

    def encode(self, values: NDArray[Any]) -> bytes:
        chunks = []
        for channel, piece in product(range(self.shape[1]), range(self.pieces)):
            part = values[:, channel, piece * self.width : (piece + 1) * self.width]
            chunk = self.blank((self.rows, self.width))
            chunk[: part.shape[0], : part.shape[1]] = part
            chunks.append(bytes(_CHECKSUM.encode(compress(chunk, mostly_padding=len(part) * 8 < self.rows))))
        lengths = np.array([len(chunk) for chunk in chunks], "<u8")
        index = np.stack([np.cumsum(lengths) - lengths, lengths], axis=1).astype("<u8")
        return b"".join([*chunks, bytes(_CHECKSUM.encode(index.tobytes()))])

    def decode(self, content: bytes) -> NDArray[Any]:
        values = np.empty(self.chunk_shape, self.numpy_type)
        self.decode_into(values, parts_of(content), slice(None), range(self.shape[1]), 0)
        return values

    def decode_into(self, out: NDArray[Any], read: Parts, rows: Any, channels: Any, first_bin: int) -> None:
        """Fill `out` with these rows and channels, from `first_bin` on."""
        index_bytes = self.shape[1] * self.pieces * 16 + _CHECKSUM_BYTES
        index = np.frombuffer(_CHECKSUM.decode(read(-index_bytes, index_bytes)), "<u8").reshape(
            self.shape[1], self.pieces, 2
        )
        chunk = np.empty((self.rows, self.width), self.numpy_type)
        end_bin = first_bin + out.shape[2]
        for position, channel in enumerate(channels):
            for piece in range(first_bin // self.width, -(-end_bin // self.width)):
                offset, length = index[channel, piece].tolist()
                blosc.decompress(_CHECKSUM.decode(read(offset, length)), chunk)
                start = piece * self.width
                low, high = max(first_bin, start), min(end_bin, start + self.width)
                out[:, position, low - first_bin : high - first_bin] = chunk[rows, low - start : high - start]
