"""The station of `lidararray simulate` and `lidararray demo`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .lidar import Lidar
from .schedule import Session
from .simulation import Simulation
from .sky import Layer, boundary_layer, cirrus, dust, smoke, water_cloud
from .varying import Broken, Drift, Ramp, Wander
from .weather import Weather, mixing_depth
from .world import HILLSIDE

FIRST_DAY = np.datetime64("2024-09-14")
# Minutes after midnight, and length. The polariser is turned after dusk, and the telescope is covered at dawn.
DAY = (
    (0, 300, "sky"),
    (300, 10, "dark"),
    (310, 830, "sky"),
    (1140, 5, "plus45"),
    (1145, 5, "minus45"),
    (1150, 290, "sky"),
)
# With the usual Klett and Raman products, these show every method that one telescope allows.
PRODUCTS: dict[str, Any] = {
    "elda_355": {"method": "raman", "elastic": "355", "raman": "387", "extinction": "weighted"},
    "iterative_355": {"method": "iterative", "elastic": "355", "lidar_ratio_sr": 50},
    "photometer_532": {"method": "klett", "elastic": "532", "lidar_ratio_from": ["photometer", "raman_532"]},
    "layered_532": {"method": "layered", "elastic": "532", "lidar_ratio_sr": 50},
    "attenuated_532": {"method": "attenuated", "elastic": "532"},
    "angstrom_355_532": {"method": "angstrom", "first": "raman_355", "second": "raman_532"},
}


def simulate(folder: str | Path, *, days: int = 1, seed: int = 0) -> Path:
    """Write a station's Licel files to `raw/`, with `station.toml`, the files that it names, and `truth.zarr`.

    The first day is always the same sky, of dust, smoke, cumulus and cirrus. The seed decides the noise and the
    weather of later days.
    """
    return showcase(days, seed).write(folder, products=PRODUCTS)


def showcase(days: int = 1, seed: int = 0) -> Simulation:
    """Three wavelengths, two Raman lines and polarisation, around the clock."""
    if days < 1 or seed < 0:
        raise InputError(f"days must be at least 1 and seed at least 0, but they are {days} and {seed}.")
    lidar = Lidar.of(
        *("355", "387", "532p", "532s", "607", "1064"),
        bins=3000,
        profile_seconds=150,
        power=Drift(FIRST_DAY, per_day=-0.004),
        full_overlap_m=350.0,
        dark_pattern_mv=0.004,
    )
    sessions = [
        Session(FIRST_DAY + np.timedelta64(day * 1440 + start, "m"), minutes, kind)  # type: ignore[arg-type]
        for day in range(days)
        for start, minutes, kind in DAY
    ]
    return Simulation(lidar, _Sky(Weather(seed)), sessions, seed)


@dataclass(frozen=True)
class _Sky:
    later: Weather

    def __call__(self, day: np.datetime64) -> list[Layer]:
        return _first_day() if day == FIRST_DAY else self.later(day)


def _first_day() -> list[Layer]:
    def clock(hour: float) -> np.datetime64:
        return FIRST_DAY + np.timedelta64(round(hour * 60), "m")

    def ramp(*points: tuple[float, float]) -> Ramp:
        return Ramp({clock(hour): value for hour, value in points})

    mixed = Wander(mixing_depth(FIRST_DAY, 1900, HILLSIDE.longitude), 25, 45, 1)
    return [
        boundary_layer(mixed, ramp((0, 1.3e-4), (6, 1.4e-4), (14, 1e-4), (24, 1.2e-4)), angstrom=1.2, texture=0.06),
        dust(
            Wander(ramp((0, 3300), (24, 2500)), 50, 200, 2),
            Wander(ramp((0, 4500), (12, 4900), (24, 4400)), 70, 200, 3),
            ramp((0, 6e-5), (14, 9e-5), (24, 1.1e-4)),
            texture=0.15,
            texture_minutes=240,
            seed=4,
        ),
        smoke(ramp((0, 5600), (9, 5300)), ramp((0, 6200), (9, 5700)), ramp((5, 4e-5), (9, 0)), lidar_ratio=55),
        water_cloud(mixed, Wander(2150, 60, 15, 5), Broken(0.02, 0.3, 14, 6), start=clock(12), end=clock(15.5)),
        cirrus(
            Wander(ramp((16, 10400), (22, 9700)), 120, 50, 7),
            Wander(11400, 80, 70, 8),
            ramp((16, 5e-5), (18.5, 1.5e-4), (21.5, 5e-5)),
            start=clock(16),
            end=clock(21.5),
            texture=0.35,
            texture_minutes=35,
            seed=9,
        ),
    ]
