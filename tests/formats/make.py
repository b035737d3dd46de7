"""Writes the sample of the present format version: python -m tests.formats.make

Run it once when the version rises. The samples of earlier versions stay as they are.
"""

import hashlib
import json
import shutil
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from lidararray.archive.arrays import FORMAT
from lidararray.simulate import Lidar
from lidararray.station.site import Grid
from tests import archives


def checksums(archive):
    """A hash of each variable's values."""

    def checksum(values):
        plain = "|".join(values.ravel().tolist()).encode() if values.dtype.kind in "OUT" else values
        plain = plain.astype("M8[ms]") if values.dtype.kind == "M" else plain
        return hashlib.sha256(plain if isinstance(plain, bytes) else np.ascontiguousarray(plain).tobytes()).hexdigest()[
            :12
        ]

    contents = archives.contents(archive)
    return {
        name: {key: checksum(one.values) for key, one in found.variables.items()} for name, found in contents.items()
    }


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        archive, lidar = Path(scratch, "archive"), Lidar.of("355", "387", bins=1024, bin_width=30, profile_seconds=600)
        made = archives.simulation(
            ["2020-03-01T01:00", "2020-03-03T01:00"], 30, lidar, grid=Grid(step_m=240, top_m=12000)
        )
        period = {"start": "2020-03-03T00:00:00", "products": {"klett_355": {"lidar_ratio_sr": 40}}}
        products = {"attenuated_355": {"method": "attenuated", "elastic": "355"}}
        archives.build(archive, Path(scratch, "raw"), made, periods=[period], products=products)
        # These notes hold the paths of the machine that made the sample.
        for cache in (".cache", "raw.zarr/.ledger/files"):
            shutil.rmtree(archive / cache)
        Path(scratch, "checksums.json").write_text(json.dumps(checksums(archive)))
        with tarfile.open(Path(__file__).with_name(f"version{FORMAT}.tar.xz"), "x:xz") as sample:
            for name in ("archive", "checksums.json"):
                sample.add(Path(scratch, name), name)
