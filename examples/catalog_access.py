"""Find data through the catalogs in `catalogs/`, and open two stations as one Dataset.

    python examples/catalog_access.py FOLDER

The two stations that the catalogs name are simulated into FOLDER, and the catalogs are copied beside them.
"""

import shutil
import sys
from pathlib import Path

import intake

import lidararray
from lidararray.simulate import Lidar, Simulation, Weather, daily
from lidararray.station.site import Site

SITES = {
    "hillside": Site(name="Hillside", id="hil", latitude=46.5, longitude=11.2, altitude_m=340),
    "coast": Site(name="Coast", id="coa", latitude=43.7, longitude=10.3, altitude_m=15),
}


def main(folder: Path) -> None:
    lidar = Lidar.of("355", "387", bins=2048, profile_seconds=300)
    for seed, (name, site) in enumerate(SITES.items()):
        Simulation(lidar, Weather(seed, cloudy=0), daily("2024-03-01", days=2, hour=1), site=site).write(folder / name)
        lidararray.run(folder / name, folder / name / "raw", report=False)
    shutil.copytree(Path(__file__).parents[1] / "catalogs", folder / "catalogs", dirs_exist_ok=True)

    # With Intake alone.
    stations = intake.open_catalog(folder / "catalogs" / "stations.yaml")
    raman = stations["coast"].read()["raman_355"].read()
    print("Good Raman slots at the coast:", int((raman.status == 0).sum()))

    found = lidararray.open_network(folder / "catalogs" / "network.yaml").search(method="raman", wavelength=355)
    print("Found:", ", ".join(found))
    print(found.open().optical_depth.mean("time").to_series().to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
