"""Change one setting, and reprocess an archive on a Dask cluster into a variant.

    python examples/cluster_reprocessing.py FOLDER

FOLDER must be new: a small station is simulated into it.
"""

import sys
from pathlib import Path

import tomlkit
from distributed import Client, LocalCluster

import lidararray
from lidararray.simulate import Lidar, Simulation, Weather, daily


def main(archive: Path) -> None:
    lidar = Lidar.of("355", "387", bins=2048, profile_seconds=300)
    Simulation(lidar, Weather(seed=1, cloudy=0), daily("2024-03-01", days=4, hour=1)).write(archive)

    # Any cluster serves here, such as dask_jobqueue.SLURMCluster.
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        lidararray.ingest(archive, archive / "raw", progress=True)
        lidararray.process(archive, progress=True)

        station = tomlkit.parse((archive / "station.toml").read_text())
        station["products"]["klett_355"]["lidar_ratio_sr"] = 35
        (archive / "station.toml").write_text(tomlkit.dumps(station))
        lidararray.process(archive, products="klett_355", variant="35sr", progress=True)

        for variant in (None, "35sr"):
            depth = lidararray.open_archive(archive, variant).product("klett_355").optical_depth.mean().compute()
            print(f"{variant or 'main'}: mean optical depth {depth.item():.3f}")


if __name__ == "__main__":  # worker processes import this file
    main(Path(sys.argv[1]))
