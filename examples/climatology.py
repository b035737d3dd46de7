"""Recover a seasonal cycle and a trend from six years of unevenly sampled raw files.

Usage: python examples/climatology.py [FOLDER]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import lidararray
from lidararray.analysis.tables import climatology_table
from lidararray.simulate import Lidar, Seasons, Session, Simulation, Wander, boundary_layer

MEAN, AMPLITUDE, TREND, PEAK_DAY = 0.2, 0.4, -0.04, 196
DEPTH_M = 1500


def sampled_days() -> np.ndarray:
    """A night or two a month, no winters in the first two years, and a summer campaign in the last."""
    days = np.arange("2018-01-01", "2024-01-01", dtype="datetime64[D]")
    months = days.astype("datetime64[M]").astype(int) % 12
    chance = np.where((days < np.datetime64("2020")) & np.isin(months, [11, 0, 1]), 0, 0.07)
    chance[(days >= np.datetime64("2023-07")) & (days < np.datetime64("2023-08"))] = 1
    return days[np.random.default_rng(0).random(days.size) < chance]


def main(folder: Path) -> None:
    climate = Seasons(MEAN / DEPTH_M, AMPLITUDE, PEAK_DAY, TREND, start="2021-01-01")
    weather = Wander(climate, spread=0.1 * MEAN / DEPTH_M, minutes=1440)
    sessions = [Session(day + np.timedelta64(22, "h"), minutes=30) for day in sampled_days()]
    lidar = Lidar.of("532", bins=3000, profile_seconds=600)
    archive = Simulation(lidar, [boundary_layer(DEPTH_M, weather)], sessions).write(folder / "hillside")
    lidararray.run(archive, archive / "raw", report=False, workers=0)

    found = lidararray.climatology(archive, "klett_532", out=folder / "climatology.nc")
    print(climatology_table(found), end="\n\n")

    trend, error = found["optical_depth_trend"].item(), found["optical_depth_trend_uncertainty"].item()
    phase = 2 * np.pi * (np.arange(12) + 0.5) / 12
    harmonic = 2 * np.mean(found["optical_depth_seasonal_cycle"].values * np.exp(1j * phase))
    depths = lidararray.open_archive(archive).product("klett_532").optical_depth.compute().dropna("time")
    naive = np.polyfit((depths.time - depths.time[0]) / np.timedelta64(8766, "h"), depths, 1)[0]
    print(f"{depths.size} nights           recovered          true")
    print(f"trend a year         {trend:+.4f} ± {error:.4f}   {MEAN * TREND:+.4f}   (a plain fit: {naive:+.4f})")
    print(f"seasonal amplitude   {abs(harmonic):.3f}              {MEAN * AMPLITUDE:.3f}")
    print(
        f"day of the peak      {np.angle(harmonic) % (2 * np.pi) / (2 * np.pi) * 365.25:.0f}                {PEAK_DAY}"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch))
