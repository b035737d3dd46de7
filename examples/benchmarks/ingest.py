"""What bounds `ingest`: a worker's memory, the client's memory, and the number of workers that it keeps busy.

    python examples/benchmarks/ingest.py SCRATCH [packed] [known] [workers]

It needs 7 GB and a million inodes in SCRATCH. Simulated files are kept for the next run.
"""

import argparse
import gzip
import heapq
import os
import shutil
import subprocess
import sys
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import distributed
import numpy as np
import stations
from decade import peak_megabytes

from lidararray.archive.arrivals import NOTE, Arrivals, arrival
from lidararray.archive.folder import Folder
from lidararray.archive.raw import RAW
from lidararray.ingest import ingest_on
from lidararray.pipeline.workers import WORKER_CONFIG, Workers

KNOWN_FILES = 1_000_000
CLUSTER = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


def ingest_anew(archive: Path, raw: Any, pool: Workers) -> None:
    shutil.rmtree(archive, ignore_errors=True)
    if failures := ingest_on(pool, archive, raw).failures:
        sys.exit(failures[0])


def write_huge_gzip_files(folder: Path) -> Path:
    """Thirty Licel files that each unpack to 60 MB, which is nearly the most that a small file may."""
    channels, bins = 15, 1_000_000
    lines = "".join(
        f" 1 1 1 {bins} 1 0850 7.50 00355.o 0 0 00 000 00 000600 3.1746 BC{number:X}\r\n" for number in range(channels)
    )
    folder.mkdir(parents=True, exist_ok=True)
    for minute in range(30):
        if not (path := folder / f"{minute}.gz").exists():
            times = f"01/03/2020 01:{minute:02}:00 01/03/2020 01:{minute + 1:02}:00"
            header = (
                f" a\r\n Hillside {times} 0340 0011.2 046.5 00\r\n 0000600 0010 0000000 0000 {channels}\r\n{lines}\r\n"
            )
            path.write_bytes(gzip.compress(header.encode() + (bytes(4 * bins) + b"\r\n") * channels, 1))
    return folder


def packed(scratch: Path) -> None:
    day = stations.write_raw(stations.full_days(1), scratch / "week-raw")[0]
    if not (zipped := scratch / "day.zip").exists():
        with zipfile.ZipFile(zipped, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file:
            for path in np.random.default_rng(0).permutation(sorted(day.iterdir())):
                file.write(path, path.name)
    cases = {
        "Thirty gzip files of 60 MB unpacked": write_huge_gzip_files(scratch / "gzip"),
        "A full day in one zip file, 470 MB unpacked, in random order": zipped,
        "The same day, not packed": day,
    }
    for title, raw in cases.items():
        with distributed.LocalCluster(n_workers=1, **CLUSTER) as local, distributed.Client(local) as client:
            with Workers() as pool:
                ingest_anew(scratch / "packed", raw, pool)
            print(f"{title}: a worker's peak is {max(client.run(peak_megabytes).values()):.0f} MB")


def known(scratch: Path) -> None:
    """The known files lie in one folder, which is the worst case. They are empty, since `ingest` does not open them."""
    day = stations.write_raw(stations.full_days(1), scratch / "week-raw")[0]
    raw, archive, copy = scratch / "known-raw", scratch / "known", scratch / "known-copy"
    if not archive.exists():
        raw.mkdir(exist_ok=True)
        paths, marks = [f"{raw}/RM{number:07}.000" for number in range(KNOWN_FILES)], []
        for path in paths:
            os.close(os.open(path, os.O_CREAT))
            marks.append(arrival(path, declared_dark=False).mark)
        notes = np.zeros(KNOWN_FILES, NOTE)
        notes["mark"] = marks
        Arrivals(Folder.at(archive) / RAW).note(paths, notes, {})
    for workers in (2, 0):
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(archive, copy)
        report = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))"
        program = f"{report}; import lidararray.cli; lidararray.cli.main()"
        command = [sys.executable, "-c", program, "ingest", copy, raw, day, "--workers", str(workers)]
        ended = subprocess.run(command, capture_output=True, text=True, check=True)
        assert f"1440 files, {KNOWN_FILES} already there" in ended.stderr, ended.stderr
        peak = int(ended.stdout.partition("VmHWM:")[2].split()[0]) / 1e3
        print(f"A full day beside a million known files, --workers {workers}: the command's peak is {peak:.0f} MB")


def _timed(function: Callable[[Any], Any], task: Any) -> tuple[Any, float]:
    start = time.thread_time()
    return function(task), time.thread_time() - start


class TimedWorkers(Workers):
    """Notes the CPU time of each task, for each set of tasks that can run at once."""

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[list[float]] = []

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        timed = partial(_timed, function)
        timed.__name__, seconds = function.__name__, []
        for task, result in super().map(timed, tasks):
            if isinstance(result, Exception):
                raise result
            seconds.append(result[1])
            yield task, result[0]
        self.steps += [seconds] if seconds else []


def span(seconds: list[float], workers: int) -> float:
    """How long these tasks take if each goes to the first worker that is free."""
    free = [0.0] * workers
    for one in seconds:
        heapq.heapreplace(free, free[0] + one)
    return max(free)


def busy_workers(scratch: Path, days: int) -> None:
    cases = {
        f"{days} full days": stations.write_raw(stations.full_days(days), scratch / "week-raw"),
        "A year of twelve small files a night": stations.write_raw(stations.nights(0, 365), scratch / "nights-raw"),
    }
    with distributed.LocalCluster(n_workers=2, **CLUSTER) as local, distributed.Client(local):
        with Workers() as pool:
            ingest_anew(scratch / "days", cases[f"{days} full days"][0], pool)  # to warm up
        for title, raw in cases.items():
            shutil.rmtree(scratch / "days")
            with TimedWorkers() as pool:
                start = time.thread_time()  # of this thread alone: the scheduler shares the process
                ingest_anew(scratch / "days", raw, pool)
                client = time.thread_time() - start
            work = sum(map(sum, pool.steps))
            print(f"{title}: {work:.1f} s in tasks, and {client:.2f} s in the client ({client / work:.1%})")
            print(f"  Tasks that can run at once, step by step: {', '.join(str(len(step)) for step in pool.steps)}")
            for workers in (16, 32):
                seconds = client + sum(span(step, workers) for step in pool.steps)
                print(f"  Of {workers} workers, {work / seconds:.1f} are busy if all wait whenever the client works")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("parts", nargs="*", default=["packed", "known", "workers"])
    parser.add_argument("--days", type=int, default=7, help="full days")
    arguments = parser.parse_args()
    dask.config.set(WORKER_CONFIG)
    parts = {"packed": packed, "known": known, "workers": partial(busy_workers, days=arguments.days)}
    for part in arguments.parts:
        parts[part](arguments.scratch.absolute())
