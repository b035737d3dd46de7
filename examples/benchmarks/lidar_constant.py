"""How well the fitted lidar constant serves overcast slots, over a simulated month. It takes about a minute.

The constant falls by 0.5 % a day and jumps by 25 % once. Four half hours a day are measured, half of them under opaque
stratus. The retrieval assumes 50 sr; the aerosol either has that, or a lidar ratio that changes from day to day.
A second table shows how the fit alone follows changes of some hours.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

import lidararray
from lidararray.simulate import Drift, Lidar, Session, Simulation, Weather, water_cloud

START = np.datetime64("2024-06-01")
HOURS = (1, 7, 13, 19)


def month(wavelength, known_lidar_ratio):
    def sky(day):
        random = np.random.default_rng(int((day - START).astype(int)))
        layers = Weather(3, cloudy=0)(day)
        if known_lidar_ratio:
            layers = [replace(layer, lidar_ratio=50.0) for layer in layers]
        for hour in HOURS:
            if random.random() < 0.5:
                base, start = random.uniform(900, 3000), day + np.timedelta64(hour, "h")
                layers.append(water_cloud(base, base + 400, start=start, end=start + np.timedelta64(1, "h")))
        return layers

    sessions = [Session(START + np.timedelta64(24 * day + hour, "h"), 30) for day in range(30) for hour in HOURS]
    power = Drift(START, -0.005, {"2024-06-17T04:00": 1.25})
    return Simulation(Lidar.of(wavelength, bins=1536, profile_seconds=600, power=power), sky, sessions, seed=1)


def figures(wavelength, known_lidar_ratio, folder):
    made = month(wavelength, known_lidar_ratio)
    made.write_raw(folder / "raw")
    products = {f"klett_{wavelength}": None, "layered": {"method": "layered", "elastic": wavelength}}
    made.write_station(folder, products=products, photometer=None)
    lidararray.run(folder, folder / "raw", report=False, workers=0)
    archive, truth = lidararray.open_archive(folder), made.truth().isel(wavelength=0, signal_name=0)
    product, series = (
        archive.product(n).sel(time=truth.time).load() for n in ("layered", f"lidar_constant_{wavelength}")
    )

    constant = np.abs(series.lidar_constant / truth.lidar_constant - 1)
    aerosol = (product.retrieval == 2) & (product.altitude > 340 + 420) & (truth.backscatter > 3e-7)
    aerosol &= product.backscatter.notnull()
    found, true = (part.backscatter.where(aerosol) for part in (product, truth))
    error = (found.mean("altitude") / true.mean("altitude") - 1).dropna("time")
    within = (np.abs(found - true) < product.backscatter_uncertainty).sum() / aerosol.sum()
    shares = constant.max(), np.sqrt((error**2).mean()), np.abs(error).max(), within, (product.status == 0).mean()
    return " | ".join(f"{100 * share.item():.1f} %" for share in shares)


def passing_changes():
    time = START + np.arange(15, 20 * 1440, 30) * np.timedelta64(1, "m")
    days, random = (time - START) / np.timedelta64(1, "D"), np.random.default_rng(0)
    changes = {
        "None": 1 + 0 * days,
        "Dew of 30 % every night": np.interp(days % 1 * 24, [1, 4, 6, 8], [1, 0.7, 0.7, 1]),
        "A daily cycle of ±15 %": 1 + 0.15 * np.sin(2 * np.pi * days),
    }
    seen = np.repeat(random.random(days.size // 6) < 0.5, 6)
    print("| Change | Error, rms | Half: error in the gaps | Half: gaps with a constant | Half: within 2σ |")
    for name, true in changes.items():
        value = xr.DataArray(true * np.exp(0.01 * random.normal(size=days.size)), {"time": time.astype("M8[ns]")})
        slots = xr.Dataset({"lidar_constant": value, "lidar_constant_uncertainty": 0.01 * value})
        whole, half = (lidararray.calibrate.lidar_constant(one) for one in (slots, slots.where(value.copy(data=seen))))
        error, gaps = (np.log(one.lidar_constant / true) for one in (whole, half))
        total = np.hypot(half.lidar_constant_uncertainty, half.lidar_constant_systematic_uncertainty)
        gaps, within = gaps[~seen], (np.abs(gaps) < 2 * total / half.lidar_constant)[~seen].sum()
        shares = *(np.sqrt((one**2).mean()) for one in (error, gaps)), gaps.notnull().mean(), within / gaps.count()
        print(f"| {name} |", " | ".join(f"{100 * share.item():.1f} %" for share in shares), "|")


if __name__ == "__main__":
    passing_changes()
    print("| nm | Lidar ratio | Constant, worst | Backscatter, rms | Worst slot | Within 1σ | Slots with a profile |")
    for wavelength, known in (("532", True), ("532", False), ("355", True)):
        with tempfile.TemporaryDirectory() as folder:
            print(f"| {wavelength} | {'known' if known else 'varies'} | {figures(wavelength, known, Path(folder))} |")
