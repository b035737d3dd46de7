"""The fitted overlap on simulated months of worn and of sound lidars, with the station file that `init` proposes.

    python examples/benchmarks/overlap.py [FIRST_SEED] [COUNT] [NIGHTS]

The fit was developed on seeds below 100.
"""

import sys
import tempfile
import tomllib
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomlkit

import lidararray
from lidararray.simulate import Air, Lidar, Ramp, Session, Simulation, Wander, boundary_layer, smoke
from lidararray.station.site import Grid, Site

FIRST = np.datetime64("2023-05-01")
KINDS = ("creep", "drift", "realignment", "ratio follows load", "sound")
# A cell holds aerosol from this true backscatter, in 1/(m sr).
AEROSOL = 5e-7


@dataclass(frozen=True)
class Nights:
    """Each night's load and lidar ratio are drawn around the station's own, which lies between 25 and 80 sr."""

    seed: int
    lidar_ratio: float
    # In sr, for each factor e of the load.
    with_load: float

    def __call__(self, day):
        random = np.random.default_rng([self.seed, int(day.astype(int))])
        load, top = random.normal(0, 0.5), random.uniform(1400, 3000)
        ratio = np.clip(self.lidar_ratio + self.with_load * load + random.normal(0, 6), 25, 80)
        extinction, seed = 0.16 * np.exp(load) / top, int(random.integers(2**31))
        changing = Wander(extinction, 0.1 * extinction, 240, seed)
        layers = [boundary_layer(top, changing, lidar_ratio=ratio, angstrom=random.uniform(0.6, 1.6), texture=0.08)]
        if random.random() < 0.4:
            base, lofted = top + random.uniform(200, 1200), random.uniform(45, 80)
            layers.append(smoke(base, base + 1200, random.uniform(2e-5, 1e-4), lidar_ratio=lofted, texture=0.1))
        return layers


def station(seed, nights):
    random, kind = np.random.default_rng([seed, *b"overlap"]), KINDS[seed % len(KINDS)]
    full, deficit = random.uniform(300, 1100), random.uniform(0.1, 0.45)
    if kind == "drift":
        deficit = Ramp({FIRST: deficit, FIRST + nights: random.uniform(0.05, 0.45)})
    if kind == "realignment":
        noon = FIRST + np.timedelta64(24 * int(random.integers(3, nights - 3)) + 12, "h")
        deficit = Ramp({noon: deficit, noon + 1: deficit * random.uniform(0, 0.5)})
    wear = {} if kind == "sound" else {"overlap_deficit": deficit, "overlap_creep_m": random.uniform(500, 2000)}
    names = [("355", "387"), ("532", "607")][seed % 2]
    lidar = Lidar.of(*names, bins=1536, profile_seconds=600, full_overlap_m=full, power=random.uniform(0.5, 2), **wear)
    sky = Nights(seed, random.uniform(30, 75), random.choice([-15, 15]) * (kind == "ratio follows load"))
    sessions = [Session(FIRST + np.timedelta64(24 * night + 1, "h"), 120) for night in range(nights)]
    site = Site(name="Worn", id="wor", latitude=38.0, longitude=0.0, altitude_m=200)
    air = Air(temperature=random.uniform(280, 300), lapse_rate=random.uniform(0.0055, 0.007))
    return kind, Simulation(lidar, sky, sessions, seed, site, Grid(top_m=12_000), air)


def retrieved(simulation, folder):
    """The Raman product's measured slots, with the fitted overlap and with the released way."""
    raw = simulation.raw()
    tables = tomllib.loads(lidararray.init(folder, raw))
    (name,) = (name for name in tables["products"] if name.startswith("raman"))
    tables |= {"products": {name: tables["products"][name]}, "grid": {"top_m": 12_000}}
    lidararray.ingest(folder, raw, workers=0)
    found = []
    for fitted in (True, False):
        for keys in () if fitted else tables["signals"].values():
            del keys["overlap"]
            keys["full_overlap_m"] = simulation.lidar.receivers[0].full_overlap_m
        Path(folder, "station.toml").write_text(tomlkit.dumps(tables))
        lidararray.process(folder, products=name, workers=0)
        found.append(lidararray.open_archive(folder).product(name).compute())
    return found


def scores(product, truth, overlap):
    """The share of aerosol cells that is usable, and in those the extinction's nRMSD and the share within 2σ."""
    product = product.sel(time=truth.time)
    aerosol = (truth.backscatter.values > AEROSOL) & (overlap >= 0.5)
    usable = aerosol & (product.extinction_verdict.values == 0)
    error, true = (product.extinction - truth.extinction).values[usable], truth.extinction.values[usable]
    allowed = 2 * np.hypot(product.extinction_uncertainty, product.extinction_systematic_uncertainty).values[usable]
    return usable.sum() / aerosol.sum(), np.sqrt(np.mean(error**2)) / true.mean(), np.mean(np.abs(error) <= allowed)


def case(seed, nights):
    kind, simulation = station(seed, nights)
    with tempfile.TemporaryDirectory() as folder:
        fitted, plain = retrieved(simulation, folder)
    truth, receiver = simulation.truth().isel(wavelength=0), simulation.lidar.receivers[0]
    ranges = truth.altitude.values - simulation.site.altitude_m
    overlap = receiver.overlap_at(ranges) * receiver.creep_at(ranges, truth.time.values)
    figures = [f"{figure:.0%}" for one in (plain, fitted) for figure in scores(one, truth, overlap)]
    moved = ""
    if kind == "sound":
        both = (fitted.extinction_verdict == 0) & (plain.extinction_verdict == 0)
        change = (abs(fitted.extinction - plain.extinction) / plain.extinction_uncertainty).where(both)
        moved = f"{float((change**2).mean()) ** 0.5:.2f}σ rms, {float((change < 1).sum() / both.sum()):.0%} under 1σ"
    head = f"| {seed} | {kind} | {truth.wavelength.item():.0f} | {simulation.sky.lidar_ratio:.0f} |"
    return f"{head} {' | '.join(figures)} | {moved} |"


def main(first=100, count=10, nights=30):
    warnings.simplefilter("ignore")
    print("| Seed | Lidar | nm | sr | Before: usable | nRMSD | In 2σ | Fitted: usable | nRMSD | In 2σ | Moved by |")
    print("|---" * 11 + "|")
    for seed in range(first, first + count):
        print(case(seed, nights), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
