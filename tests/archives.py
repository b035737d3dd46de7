"""Small simulated archives, and ways to compare them."""

import os
import re
from pathlib import Path

import numpy as np
import xarray as xr

import lidararray
from lidararray.simulate import Lidar, Session, Simulation, boundary_layer, dust
from lidararray.station.site import Grid

DAYS = ("2020-03-01", "2020-03-02", "2020-03-04")
LIDAR = Lidar.of("355", "387", bins=2048, profile_seconds=300)


def simulation(starts=tuple(f"{day}T01:00" for day in DAYS), minutes=60, lidar=LIDAR, **options):
    sessions = [start if isinstance(start, Session) else Session(start, minutes) for start in starts]
    sky = [boundary_layer(1500, 1e-4), dust(2500, 3500, 5e-5)]
    return Simulation(lidar, sky, sessions, **{"seed": 1, "grid": Grid(step_m=120, top_m=12000)} | options)


def build(archive, raw, made=None, **changes):
    """Write a simulation's files to `raw`, and process them into `archive`."""
    made = made or simulation()
    made.write_raw(raw)
    made.write_station(archive, **changes)
    update(archive, raw)
    return archive


def update(archive, raw=None, **options):
    if raw is not None:
        assert not lidararray.ingest(archive, raw, workers=0).failures
    outcome = lidararray.process(archive, **{"workers": 0} | options)
    assert not outcome.failures
    return outcome


def append(archive, text):
    with open(Path(archive, "station.toml"), "a") as file:
        file.write(f"\n{text}\n")


def due(archive, variant=None):
    groups = lidararray.open_archive(archive, variant).status()["products"]
    return {name: group["due"] for name, group in groups.items() if group["due"]}


def contents(archive):
    """Every value and attribute that a user can read."""
    opened = lidararray.open_archive(archive)
    found = {f"raw {key}": opened.raw(key) for key in opened.setups}
    found |= {name: opened.product(name) for name in opened.groups}
    return {name: dataset.compute(scheduler="synchronous") for name, dataset in found.items()}


def assert_same(archive, expected):
    found = contents(archive)
    assert found.keys() == expected.keys()
    for name, dataset in found.items():
        xr.testing.assert_identical(dataset, expected[name])


def stamps(folder):
    """When each file and folder last changed."""
    return {path: os.stat(path).st_mtime_ns for path in [folder, *Path(folder).rglob("*")]}


def measured(product):
    """The slots that had profiles."""
    return product.isel(time=np.flatnonzero(product["status"].values != 1)).load()


def without_fit(text):
    """A station file of `init`, with its estimates of full overlap in place of the fitted overlap."""
    return re.sub(r'(?m)^overlap = "fitted".*\n', "", text).replace("\n# full_overlap_", "\nfull_overlap_")
