"""What a changed setting costs on a week of full days, beside the first run, on one core.

    python examples/benchmarks/reprocessing.py SCRATCH [DAYS]

SCRATCH keeps the simulated raw files (4 GB a week) for the next run.
"""

import shutil
import sys
import time
from pathlib import Path

import stations

import lidararray

CHANGES = {
    "A lidar ratio": "products.klett_355.lidar_ratio_sr = {value}",
    "A key of the layers": "layers.thickness_m = {value}0",
    "An overlap function": 'signals.355.overlap_file = "overlap{value}.txt"',
    "A dead time": "channels.BC0.dead_time_ns = 0.{value}e1",
}
RUNS = 3


class RawReads:
    """Counts the chunks of raw profiles that this process opens."""

    def __init__(self, archive: Path) -> None:
        arrays = (archive / "raw.zarr").glob("*/*/zarr.json")
        self._folders = tuple(f"{path.parent}/c." for path in arrays if '"profile"' in path.read_text())
        self.paths: set[str] = set()
        sys.addaudithook(self._note)

    def _note(self, event: str, arguments: tuple) -> None:
        if event == "open" and str(arguments[0]).startswith(self._folders):
            self.paths.add(str(arguments[0]))


def size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def main(scratch: Path, days: int) -> None:
    week, archive = stations.full_days(days), scratch.resolve() / "week"
    shutil.rmtree(archive, ignore_errors=True)
    lidararray.ingest(stations.write_station(week, archive), stations.write_raw(week, scratch / "week-raw"), workers=0)
    station, reads = (archive / "station.toml").read_text(), RawReads(archive)

    def process(change: str = "") -> tuple[float, int]:
        period = change and f"\n[[periods]]\nstart = 2000-01-01\n{change}\n"
        (archive / "station.toml").write_text(station + period)
        reads.paths.clear()
        start = time.process_time()
        assert lidararray.process(archive, workers=0).done == days
        return time.process_time() - start, len(reads.paths)

    runs: dict[str, list[tuple[float, int]]] = {title: [] for title in ("The first run", *CHANGES)}
    for value in range(35, 35 + RUNS):
        (archive / f"overlap{value}.txt").write_text(f"range overlap\n0 0\n{value}0 0.9\n1000 1\n")
        for name in ("products.zarr", ".signals"):
            shutil.rmtree(archive / name, ignore_errors=True)
        runs["The first run"].append(process())
        share = size(archive / ".signals") / size(archive / "raw.zarr")
        changes = []
        for title, change in CHANGES.items():
            changes.append(change.format(value=value))
            runs[title].append(process("\n".join(changes)))

    first = min(runs["The first run"])[0]
    print("| Change | s a day | Share of the first run | Raw chunks read |\n|---|---|---|---|")
    for title, (seconds, chunks) in ((title, min(found)) for title, found in runs.items()):
        print(f"| {title} | {seconds / days:.2f} | {seconds / first:.2f} | {chunks} |")
    print(f"\nThe stored signals add {share:.1%} to the raw store.")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 7)
