"""lidararray beside its peers, on the same arrays and files, on one core.

    python examples/benchmarks/speed.py SCRATCH MANAUS_FOLDER

SCRATCH keeps the peers' own venv and a simulated week (4 GB) for the next run.
"""

import argparse
import cProfile
import gzip
import json
import os
import pstats
import shutil
import subprocess
import sys
import time
import venv
from collections import Counter
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
import stations  # noqa: E402
import xarray as xr  # noqa: E402
import zarr  # noqa: E402
from peers import best_of  # noqa: E402
from scipy.integrate import cumulative_trapezoid  # noqa: E402

import lidararray  # noqa: E402
from lidararray import retrieve  # noqa: E402

PEERS = ["lidar-processing==0.3.0", "lidarpy==0.0.9", "atmospheric-lidar==0.5.4"]
THEIR_NEEDS = ["numpy", "scipy", "xarray", "matplotlib", "netCDF4", "pytz", "pyyaml"]
PROFILES, BINS, STEP = 10_000, 1000, 15.0
CASE = {"lidar_ratio": 50.0, "middle": 650, "half": 50, "step": STEP, "wavelengths": [354.7, 386.7], "window_bins": 21}
# Where the time goes: the functions that each part of a day's work starts from.
PARTS = {
    "reading raw": ("profiles.py", "_take"),
    "binning profiles": ("preprocess/binned.py", "bin_channel"),
    "cloud mask": ("cloud_mask.py", "cloud_mask"),
    "averaging and gluing": ("binned.py", "average"),
    "Klett": ("retrieve/klett.py", "klett"),
    "Raman": ("retrieve/raman.py", "raman"),
    "faults of the signals": ("day_signals.py", "kept"),
    "aerosol layers": ("products/layers.py", "layers"),
    "writing": ("archive/days.py", "write_day"),
}


def peers_python(scratch: Path) -> Path:
    python = scratch / "peers" / "bin" / "python"
    if not python.exists():
        venv.create(scratch / "peers", with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *THEIR_NEEDS], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "--no-deps", *PEERS], check=True)
    return python


def signals() -> tuple[xr.DataArray, xr.DataArray, xr.Dataset]:
    """A layer of varying load, from the lidar equation, with 0.1 % of noise."""
    rng, altitude = np.random.default_rng(0), (np.arange(BINS) + 0.5) * STEP
    air = lidararray.molecular(altitude, 354.7, raman_wavelength=386.7)
    particles = rng.uniform(5e-5, 2e-4, (PROFILES, 1)) * np.exp(-(((altitude - 1000) / 1200) ** 2))
    up = cumulative_trapezoid(particles + air.molecular_extinction.values, dx=STEP, initial=0)
    down = cumulative_trapezoid(particles * 354.7 / 386.7 + air.molecular_extinction_raman.values, dx=STEP, initial=0)
    elastic = (particles / CASE["lidar_ratio"] + air.molecular_backscatter.values) * np.exp(-2 * up)
    raman = air.number_density.values * np.exp(-up - down)
    noisy = [values * rng.normal(1, 1e-3, values.shape) for values in (elastic, raman)]
    first, second = (xr.DataArray(values, {"altitude": altitude}, ("time", "altitude")) for values in noisy)
    return first, second, air


def against_peers(scratch: Path, manaus: Path) -> None:
    elastic, raman, air = signals()
    np.savez(
        scratch / "given.npz",
        elastic=elastic,
        raman=raman,
        backscatter=air.molecular_backscatter,
        extinctions=[air.molecular_extinction, air.molecular_extinction_raman],
        density=air.number_density,
    )
    (scratch / "case.json").write_text(json.dumps(CASE | {"air_ratio": air.attrs["molecular_lidar_ratio"]}))
    subprocess.run([peers_python(scratch), Path(__file__).with_name("peers.py"), scratch, manaus], check=True)
    theirs, answers = json.loads((scratch / "seconds.json").read_text()), np.load(scratch / "answers.npz")

    reference = ((CASE["middle"] - CASE["half"]) * STEP, (CASE["middle"] + CASE["half"]) * STEP)
    window, files = CASE["window_bins"] * STEP, len(list(manaus.iterdir()))
    klett = best_of(5, lambda: retrieve.klett(elastic, air, lidar_ratio=50, reference=reference).backscatter.values)
    slope = best_of(5, lambda: retrieve.raman_extinction(raman, air, angstrom=1.0, window=window).extinction.values)
    read = best_of(5, lambda: lidararray.read(manaus).raw_signal.values)
    layer = np.s_[:, 20:150]
    rows = [
        ("Klett, given reference", "lidar-processing", "klett", klett, PROFILES, layer, 0.01),
        ("Raman extinction, given window", "lidar-processing", "raman", slope, PROFILES, layer, 0.01),
        ("Reading a Manaus file", "lidarpy", "lidarpy", read, files, np.s_[:], 0),
        ("Reading a Manaus file", "atmospheric-lidar", "atmospheric-lidar", read, files, np.s_[:], 0),
    ]
    print("| Task | Peer | Peer, µs | lidararray, µs | Ratio | Largest difference |\n|---|---|---|---|---|---|")
    for task, peer, key, (seconds, ours), count, where, allowed in rows:
        difference = np.abs(ours[where] - answers[key][where]).max() / np.abs(ours[where]).max()
        if not difference <= allowed:
            sys.exit(f"{task}: the answers differ by {difference:.2%} of the largest value.")
        figures = f"{theirs[key] / count * 1e6:.0f} | {seconds / count * 1e6:.1f} | {theirs[key] / seconds:.1f}"
        print(f"| {task} | {peer} | {figures} | {difference:.2%} |")


def whole_process(scratch: Path, days: int) -> None:
    week, archive = stations.full_days(days), scratch / "week"
    shutil.rmtree(archive, ignore_errors=True)
    lidararray.ingest(stations.write_station(week, archive), stations.write_raw(week, scratch / "week-raw"), workers=0)
    opened = lidararray.open_archive(archive)

    def read_with_zarr() -> None:
        signal = zarr.open_array(archive / "raw.zarr" / opened.setups[0] / "raw_signal", mode="r")
        for first in range(0, signal.shape[0], signal.shards[0]):
            signal[first : first + signal.shards[0]]

    def read_with_lidararray() -> None:
        opened.raw().raw_signal.data.map_blocks(lambda block: block[:1, :1, :1]).compute(scheduler="synchronous")

    def process() -> None:
        assert not lidararray.process(archive, force=True, workers=0).failures

    whole = best_of(2, process)[0]
    print(
        f"\n| A week of full days | s a day | `process` over this |\n|---|---|---|\n"
        f"| `process` | {whole / days:.2f} | |"
    )
    for title, read in (("zarr-python", read_with_zarr), ("`archive.raw()`", read_with_lidararray)):
        seconds = best_of(2, read)[0]
        print(
            f"| Reading and decompressing the raw store with {title} | {seconds / days:.2f} | {whole / seconds:.1f} |"
        )
    print(f"\nStation-years an hour a core: {3600 / (whole / days) / 365.25:.1f}")

    profile = cProfile.Profile(time.process_time)
    profile.runcall(process)
    stats, shares = pstats.Stats(profile), Counter[str]()
    for (path, _, name), (*_, cumulative, _) in stats.stats.items():
        for part, (file, function) in PARTS.items():
            if name == function and Path(path).as_posix().endswith(f"/{file}") and "lidararray" in path:
                shares[part] += cumulative / stats.total_tt
    # Binning is the first to ask for the raw profiles.
    shares["binning profiles"] -= shares["reading raw"]
    shares["the rest"] = 1 - shares.total()
    print("Where the time goes:", ", ".join(f"{part} {share:.0%}" for part, share in shares.items()))


def size_and_start(scratch: Path, manaus: Path) -> None:
    shutil.rmtree(scratch / "manaus", ignore_errors=True)
    lidararray.ingest(scratch / "manaus", manaus, workers=0)
    stored = sum(path.stat().st_size for path in (scratch / "manaus" / "raw.zarr").rglob("*") if path.is_file())
    zipped = sum(len(gzip.compress(path.read_bytes())) for path in manaus.iterdir())
    print(f"\nThe Manaus raw store over the same files gzipped: {stored / zipped:.2f}")
    starts = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "lidararray", "--help"], check=True, capture_output=True)
        starts.append(time.perf_counter() - start)
    print(f"--help answers in {min(starts):.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("manaus", type=Path, help="the Licel files of Manaus, 2012-06-16")
    parser.add_argument("--days", type=int, default=7)
    arguments = parser.parse_args()
    arguments.scratch.mkdir(parents=True, exist_ok=True)
    against_peers(arguments.scratch, arguments.manaus)
    whole_process(arguments.scratch, arguments.days)
    size_and_start(arguments.scratch, arguments.manaus)
