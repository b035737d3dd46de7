"""What it costs to read products: sparse archives beside dense ones, and a network beside the first release.

    python examples/benchmarks/reading.py SCRATCH sparse|network

`network` takes the first release out of this repository's history. Archives that exist in SCRATCH are kept.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import lidararray

ROOT = Path(__file__).parents[2]
FIRST_RELEASE = "60b624a"
PRODUCT = "raman_355"
FIRST_DAY = np.datetime64("2015-01-01")
TEN_YEARS = 3652


def build(archive: Path, days: Sequence[int]) -> Path:
    """An hour of profiles on each of these days."""
    from lidararray.simulate import Lidar, Session, Simulation, boundary_layer
    from lidararray.station.site import Site

    if not (archive / "products.zarr").exists():
        site = Site(name="Station", id="s00", latitude=45, longitude=10, altitude_m=0)
        sessions = [Session(FIRST_DAY + np.timedelta64(24 * day + 1, "h"), 60) for day in days]
        lidar = Lidar.of("355", "387", bins=2048, profile_seconds=900)
        made = Simulation(lidar, [boundary_layer(1500, 1e-4)], sessions, site=site, seed=0)
        made.write_raw(archive / "raw")
        made.write_station(archive, photometer=None)
        if failures := lidararray.run(archive, archive / "raw", report=False, workers=0).failures:
            sys.exit(failures[0])
    return archive


def least_seconds(call: Callable[[], Any], repeats: int) -> float:
    def once() -> float:
        start = time.process_time()
        call()
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def sparse(scratch: Path, nights: int) -> None:
    out = scratch / "exported"
    shutil.rmtree(out, ignore_errors=True)
    readers: dict[str, Callable[[Path], Any]] = {
        "`export` to NetCDF": lambda archive: lidararray.export_products(archive, "netcdf", out, product=PRODUCT),
        "`export` to Zarr": lambda archive: lidararray.export_products(
            archive, "zarr", out / "a.zarr", product=PRODUCT
        ),
        "`climatology`": lambda archive: lidararray.climatology(archive, PRODUCT, workers=0),
        "`validate`": lambda archive: lidararray.validate(archive, PRODUCT, "klett_355", workers=0),
    }
    in_2000 = int((np.datetime64("2000-01-01") - FIRST_DAY).astype(int))
    spread = np.linspace(0, TEN_YEARS, nights).astype(int).tolist()
    pairs = {
        f"{nights} nights in ten years, over {nights} in a row": (spread, range(nights)),
        "Three nights of 2025 and one of 2000, over four in a row": ([in_2000, 3653, 3654, 3655], range(3652, 3656)),
    }
    print("| | Command | Sparse, s | Dense, s | Ratio |\n|---|---|---|---|---|")
    for title, sides in pairs.items():
        archives = [build(scratch / f"nights-{days[0]}-{days[-1]}-{len(days)}", days) for days in sides]
        for name, reader in readers.items():
            far, near = (least_seconds(partial(reader, archive), 2) for archive in archives)
            print(f"| {title} | {name} | {far:.2f} | {near:.2f} | {far / near:.1f} |", flush=True)


def build_network(folder: Path, stations: int) -> None:
    """Copies of one station with data on the first and the last day: opening depends on the span and the grid.

    Equal axes are the first release's best case.
    """
    original, archives = build(folder / "station-0", (0, TEN_YEARS)), []
    for number in range(stations):
        archives.append(shutil.copytree(original, folder / f"copy-{number}", dirs_exist_ok=True))
        catalog = (original / "catalog.yaml").read_text().replace("station: s00", f"station: s{number:02}")
        (archives[-1] / "catalog.yaml").write_text(catalog)
    lidararray.join_catalogs(archives, folder / "network.yaml")


def open_network(folder: Path) -> dict[str, float]:
    """In a new process. Imports count, in time and in memory."""

    def megabytes(field: str) -> float:
        return int(Path("/proc/self/status").read_text().partition(f"{field}:")[2].split()[0]) / 1e3

    opener = lidararray.open_network
    start, before = time.process_time(), megabytes("VmRSS")
    opener(folder / "network.yaml").open(PRODUCT)
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return {
        "Processor time of opening, s": time.process_time() - start,
        "The same with Python's start and the imports, s": usage.ru_utime + usage.ru_stime,
        "Peak memory of opening, MB": megabytes("VmHWM") - before,
        "The same with Python and the imports, MB": megabytes("VmHWM"),
    }


def network(scratch: Path, stations: int) -> None:
    released = scratch / FIRST_RELEASE
    if not released.exists():
        released.mkdir(parents=True)
        package = subprocess.run(
            ["git", "archive", FIRST_RELEASE, "lidararray"], cwd=ROOT, check=True, capture_output=True
        )
        subprocess.run(["tar", "x"], input=package.stdout, cwd=released, check=True)

    def step(package: Path, what: str, folder: Path) -> str:
        command = [sys.executable, __file__, str(folder), what, "--stations", str(stations)]
        environment = os.environ | {"PYTHONPATH": str(package)}
        return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout

    figures = []
    for package, name in ((ROOT, "network"), (released, f"network-{FIRST_RELEASE}")):
        step(package, "build-network", scratch / name)
        figures.append(json.loads(step(package, "open-network", scratch / name)))
    print(f"| {stations} stations of ten years | Now | {FIRST_RELEASE} | Ratio |\n|---|---|---|---|")
    for name, now in figures[0].items():
        print(f"| {name} | {now:.4g} | {figures[1][name]:.4g} | {now / figures[1][name]:.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("part", choices=["sparse", "network", "build-network", "open-network"])
    parser.add_argument("--nights", type=int, default=30)
    parser.add_argument("--stations", type=int, default=30)
    arguments = parser.parse_args()
    if arguments.part == "sparse":
        sparse(arguments.scratch, arguments.nights)
    elif arguments.part == "network":
        network(arguments.scratch, arguments.stations)
    elif arguments.part == "build-network":
        build_network(arguments.scratch, arguments.stations)
    else:
        print(json.dumps(open_network(arguments.scratch)))
