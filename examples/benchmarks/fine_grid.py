"""The peak memory of a worker that processes a day on a fine grid, beside the same day on the default grid.

    python examples/benchmarks/fine_grid.py SCRATCH [MINUTES ...]

The day has that many one-minute profiles, as at Manaus: by default 90, and then 1440.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

import stations

import lidararray
from lidararray.simulate import Simulation, Weather, daily
from lidararray.station.site import Grid

GRIDS = (Grid(), Grid(step_m=7.5, slot_minutes=1))
WORKER = """
import sys, lidararray
assert not lidararray.process(sys.argv[1], workers=0).failures
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""


def peak_megabytes(scratch: Path, minutes: int, grid: Grid) -> float:
    sessions = daily(stations.FIRST_DAY + 150, 1, minutes=minutes)
    simulation = Simulation(stations.FULL, Weather(2, cloudy=0.3), sessions, seed=2, grid=grid)
    archive = scratch / "fine-grid"
    shutil.rmtree(archive, ignore_errors=True)
    raw = stations.write_raw(simulation, scratch / f"fine-grid-raw-{minutes}")
    lidararray.ingest(stations.write_station(simulation, archive), raw, workers=0)
    worker = subprocess.run([sys.executable, "-c", WORKER, archive], check=True, stdout=subprocess.PIPE, text=True)
    return int(worker.stdout) / 1e3


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("minutes", type=int, nargs="*", default=[90, 1440])
    arguments = parser.parse_args()
    print("| Profiles | 60 m and 30 minutes, MB | 7.5 m and 1 minute, MB | Ratio |\n|---|---|---|---|")
    for minutes in arguments.minutes:
        usual, fine = (peak_megabytes(arguments.scratch, minutes, grid) for grid in GRIDS)
        print(f"| {minutes} | {usual:.0f} | {fine:.0f} | {fine / usual:.1f} |", flush=True)
