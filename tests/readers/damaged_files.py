"""Read seeded mutations of sample files, in a process whose memory is capped; print what came of them as JSON.

python -m tests.readers.damaged_files COUNT SEED SAMPLE...
"""

import json
import re
import resource
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from lidararray import readers

MEMORY_BYTES = 2**30
NUMBERS = [
    b"0",
    b"-1",
    b"99999999999",
    b"2147483647",
    b"1e999",
    b"nan",
    b"",
    b"1_0",
    b"0.0.0",
    b"\xff\xfe",
    b"9" * 5000,
]


def damage(content, rng):
    """One of the things that disks, transfers and editors do; mostly to the header, where it matters."""
    at = int(rng.integers(min(len(content), rng.choice([400, 4000, len(content)]))))
    length = int(rng.choice([1, 4, 64, 1024]))
    match rng.integers(7):
        case 0:
            return content[:at]
        case 1:
            return content[:at] + content[at + length :]
        case 2:
            return content[:at] + rng.bytes(length) + content[at:]
        case 3:
            return content[:at] + bytes([rng.choice([0, 0x7F, 0xFF])]) * length + content[at + length :]
        case 4 if number := re.compile(rb"[\d.]+").search(content, at):
            return content[: number.start()] + NUMBERS[rng.integers(len(NUMBERS))] + content[number.end() :]
        case 5:
            return content[:at] + bytes([content[at] ^ 1 << int(rng.integers(8))]) + content[at + 1 :]
    return content[:at] + rng.bytes(length) + content[at + length :]


def main(count, seed, samples):
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    warnings.simplefilter("error")
    rng, outcomes = np.random.default_rng(seed), Counter()
    with tempfile.TemporaryDirectory() as folder:
        for sample in map(Path, samples):
            content, path = sample.read_bytes(), Path(folder, sample.name)
            for _ in range(count):
                path.write_bytes(damage(content, rng))
                parts, errors = readers.read_files([path])
                assert parts or errors
                assert all(str(error).startswith(str(path)) and len(str(error)) < 600 for error in errors), errors
                outcomes["crashed or hung" if "crashed" in str(errors) else "refused" if errors else "read"] += 1
        assert len(list(Path(folder).iterdir())) == len(samples)
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
