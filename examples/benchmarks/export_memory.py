"""Peak memory and processor time of an export, for an archive of some days and one of ten times as many.

Usage: python examples/benchmarks/export_memory.py [DAYS]
"""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import lidararray
from lidararray.archive.days import read_manifests, write_manifest
from lidararray.archive.folder import Folder
from lidararray.archive.products import TIME_AXES, ProductStore
from lidararray.simulate import Lidar, Session, Simulation, boundary_layer

PRODUCT = "raman_355"


def lengthen(archive: Path, days: int) -> None:
    """Repeat the one processed day, which is much faster than processing many."""
    store = ProductStore(Folder.at(archive))
    layout = store.layout(PRODUCT)
    assert layout is not None
    store.arrange(PRODUCT, replace(layout, days=days))
    store.publish()
    for name in store.variables(PRODUCT).keys() - set(TIME_AXES):
        for chunk in Path(archive, "products.zarr", PRODUCT, name).glob("c.0*"):
            for day in range(layout.days, days):
                os.link(chunk, chunk.with_name(f"c.{day}{chunk.name[3:]}"))
    (manifest,) = read_manifests(store.folder / PRODUCT, [layout.first_day])
    for day in range(layout.days, days):
        write_manifest(store.folder / PRODUCT, layout.first_day + day, manifest or {})


def measure(archive: Path, out: Path) -> str:
    command = [sys.executable, "-m", "lidararray", "export", str(archive), "--product", PRODUCT, "--out", str(out)]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    return f"{usage.ru_maxrss / 1024:.0f} MB, {usage.ru_utime + usage.ru_stime:.1f} s"


def prepare(archive: Path) -> None:
    lidar = Lidar.of("355", "387", bins=1400, profile_seconds=600)
    Simulation(lidar, [boundary_layer(1500, 1e-4)], [Session("2020-01-01T00:00", minutes=300)]).write(archive)
    lidararray.run(archive, archive / "raw", report=False, workers=0)


if __name__ == "__main__":
    if sys.argv[1:2] == ["prepare"]:
        sys.exit(prepare(Path(sys.argv[2])))
    short = int(sys.argv[1]) if len(sys.argv) > 1 else 365
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "archive")
        # In a process of its own, since a child's peak memory starts at its parent's.
        subprocess.run([sys.executable, __file__, "prepare", archive], check=True)
        for days in (short, 10 * short):
            lengthen(archive, days)
            for name in ("export.nc", "export.zarr"):
                print(f"{days} days, {name}: {measure(archive, Path(folder, name))}", flush=True)
