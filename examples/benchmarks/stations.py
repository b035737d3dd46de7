"""The simulated stations that the benchmarks run on. Files that exist are kept."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from lidararray.simulate import Lidar, Seasons, Session, Simulation, Weather, daily

FIRST_DAY = np.datetime64("2015-01-01")
SHORT = Lidar.of("355", "387", bins=2048, profile_seconds=300)
# As at Manaus: five channels of 16380 bins of 7.5 m, a file a minute.
FULL = Lidar.of("355", "387", "607", bins=16380, bin_width=7.5, profile_seconds=60).changed("607", detection="counting")
ONLY_355 = {"raman_532": None, "klett_532": None}


def nights(first: int, last: int) -> Simulation:
    """An hour of short profiles on six nights of seven, from day `first` to the day before `last`."""
    sessions = [
        Session(FIRST_DAY + np.timedelta64(24 * day + 1, "h"), 60) for day in range(first, last) if day % 7 != 6
    ]
    return Simulation(SHORT, Weather(1, load=Seasons(1.0, 0.3), cloudy=0.3), sessions, seed=1)


def full_days(days: int) -> Simulation:
    return Simulation(FULL, Weather(2, cloudy=0.3), daily(FIRST_DAY + 150, days, minutes=1440), seed=2)


def write_raw(simulation: Simulation, folder: Path) -> list[Path]:
    """Returns the folders, one a day."""
    missing = [day for day in simulation.days if not (folder / str(day)).is_dir()]
    with ProcessPoolExecutor() as pool:
        list(pool.map(partial(simulation.write_raw, folder), missing, chunksize=max(1, len(missing) // 8)))
    return [folder / str(day) for day in simulation.days]


def write_station(simulation: Simulation, archive: Path) -> Path:
    """Cloud mask, Klett and Raman at 355 nm with the whole uncertainty budget, and layers."""
    simulation.write_station(archive, photometer=None, products=ONLY_355)
    return archive
