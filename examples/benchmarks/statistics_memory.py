"""Peak memory and CPU time of `validate` and `climatology`, on one and on ten lazy years of half-hourly profiles."""

import multiprocessing
import resource
import time

import dask
import dask.array
import numpy as np
import xarray as xr

import lidararray

SLOTS_A_YEAR, CELLS = 17_532, 250


def profiles(years: int, seed: int) -> xr.Dataset:
    shape = (years * SLOTS_A_YEAR, CELLS)
    values = dask.array.random.default_rng(seed).normal(1e-6, 1e-7, shape, chunks=(1440, CELLS))
    times = np.datetime64("2015-01-01T00:15", "ns") + np.arange(shape[0]) * np.timedelta64(30, "m")
    backscatter = xr.DataArray(values, {"time": times, "altitude": 30.0 + 60 * np.arange(CELLS)})
    return xr.Dataset({"backscatter": backscatter, "backscatter_uncertainty": xr.full_like(backscatter, 1e-7)})


def measure(step: str, years: int) -> None:
    run = getattr(lidararray, step)
    options = {"reference": profiles(years, 1)} if step == "validate" else {}
    start = time.process_time()
    with dask.config.set(num_workers=2):
        run(profiles(years, 0), **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{step:12} {years * SLOTS_A_YEAR:7} profiles  {time.process_time() - start:5.1f} s  {peak:5.0f} MB")


if __name__ == "__main__":
    for step in ("validate", "climatology"):
        for years in (1, 10):
            process = multiprocessing.get_context("spawn").Process(target=measure, args=(step, years))
            process.start()
            process.join()
