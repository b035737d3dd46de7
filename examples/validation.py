"""Score two methods against a simulated truth, against each other, and against a sun photometer.

Usage: python examples/validation.py [FOLDER]
"""

import sys
import tempfile
from pathlib import Path

import lidararray
from lidararray.analysis.tables import score_table
from lidararray.simulate import Lidar, Simulation, Weather, daily


def main(folder: Path) -> None:
    # Twelve days of changing weather, with half an hour at noon and half an hour at night.
    sessions = [*daily("2024-08-26", 12, hour=11, minutes=30), *daily("2024-08-26", 12, hour=22, minutes=30)]
    lidar = Lidar.of("355", "387", bins=3000, profile_seconds=180)
    archive = Simulation(lidar, Weather(seed=1, cloudy=0.3), sessions).write(folder / "hillside")
    lidararray.run(archive, archive / "raw", report=False, workers=0)

    scores = lidararray.validate(archive, "raman_355", archive / "truth.zarr", out=folder / "raman_355.nc")
    print(score_table(scores), end="\n\n")

    # The tree holds more than the table shows.
    night = scores["extinction/layers"].to_dataset().sel(season="all", daylight="night", layer="PBL")
    low, high = night.relative_bias_low.item(), night.relative_bias_high.item()
    print(f"By night, extinction in the boundary layer is off by {low:+.1%} to {high:+.1%} (95 %).", end="\n\n")

    # What does Klett's assumed lidar ratio cost? No truth is needed to ask.
    print(score_table(lidararray.validate(archive, "klett_355", "raman_355", variables=["backscatter"])), end="\n\n")
    print(score_table(lidararray.validate(archive, "klett_355", archive / "photometer")))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch))
