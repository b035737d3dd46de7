"""Codecs for the raw store, on real files and in its own chunks.

python examples/benchmarks/compression.py FOLDER
"""

import gzip
import sys
from pathlib import Path

import numpy as np
from numcodecs import Blosc, blosc
from peers import best_of

import lidararray

CODECS = {
    "LZ4, byte shuffle": Blosc("lz4", 5, Blosc.SHUFFLE),
    "LZ4, bit shuffle": Blosc("lz4", 5, Blosc.BITSHUFFLE),
    "LZ4HC, byte shuffle": Blosc("lz4hc", 5, Blosc.SHUFFLE),
    "Zstandard 1, byte shuffle": Blosc("zstd", 1, Blosc.SHUFFLE),
}


def row(codec: Blosc, chunks: list[np.ndarray], files: int, zipped: int) -> str:
    packing, packed = best_of(3, lambda: [codec.encode(chunk) for chunk in chunks])
    buffer = np.empty(max(chunk.nbytes for chunk in chunks), np.uint8)  # fresh memory would cost more than the codec
    unpacking, _ = best_of(9, lambda: [len(blosc.decompress(chunk, buffer)) for chunk in packed])
    return f"{sum(map(len, packed)) / zipped:.2f} | {packing / files * 1e6:.0f} | {unpacking / files * 1e6:.0f}"


if __name__ == "__main__":
    blosc.use_threads = False
    paths = sorted(Path(sys.argv[1]).iterdir())[:60]
    signal = lidararray.read(paths).raw_signal.values
    pieces = [
        signal[:, channel, first : first + 4096].copy()
        for channel in range(signal.shape[1])
        for first in range(0, signal.shape[2], 4096)
    ]
    gzipped = sum(len(gzip.compress(path.read_bytes())) for path in paths)
    print("| Blosc with | Size over gzip's | Packing a profile, µs | Unpacking, µs |\n|---|---|---|---|")
    for name, candidate in CODECS.items():
        print(f"| {name} | {row(candidate, pieces, len(paths), gzipped)} |")
