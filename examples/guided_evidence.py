"""Guided extinction against the straight-line fit, on simulated atmospheres. It prints the tables of docs/guided.md.

    python examples/guided_evidence.py [PROFILES]

The estimator's constants were chosen on the three kinds of "layers", and its jumps were mended after a look at "hidden
steps", all with seeds under 100. The other kinds, and the simulator's weather, set none of them.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

import lidararray
from lidararray import retrieve
from lidararray.kernels.smoothing import half_width, smooth
from lidararray.simulate import Lidar, Session, Simulation, Weather, boundary_layer, daily, dust
from tests.made_up_skies import KINDS, observe

SEED = 1000


def from_raw_files(sky, sessions):
    """Signals, air and truth at 355 nm, through Licel files and the pre-processing. The sky is always dark."""
    simulation = Simulation(Lidar.of("355", "387", bins=2048, profile_seconds=600, sky_mhz=0), sky, sessions, seed=SEED)
    truth = simulation.truth().sel(wavelength=354.7)
    with tempfile.TemporaryDirectory() as folder:
        simulation.write_raw(Path(folder) / "raw")
        simulation.write_station(folder)
        lidararray.ingest(folder, Path(folder) / "raw", workers=0)
        archive = lidararray.open_archive(folder)
        signals = [archive.signal(name).sel(time=truth.time).load() for name in ("355", "387")]
    return *signals, lidararray.molecular(truth.altitude, 354.7, 386.7, simulation.sounding()), truth


def atmospheres(count):
    for index, kind in enumerate(KINDS):
        yield kind, observe(kind, count, SEED + index)
    steady = [boundary_layer(1500, 1e-4, angstrom=1), dust(2500, 4500, 8e-5, angstrom=1)]
    yield "simulator, one sky", from_raw_files(steady, [Session("2024-06-15T00:00", minutes=30 * count)])
    yield "simulator, weather", from_raw_files(Weather(SEED, cloudy=0), daily("2024-06-01", count // 4, 0, 30))


def compare(elastic, raman, air, truth):
    """From 0.5 to 7 km, and in cirrus. Errors are against the unsmoothed truth; shares, at the stated resolution."""
    guided, fit = (retrieve.raman(elastic, raman, air, extinction=name) for name in ("guided", "weighted"))
    height = air.altitude.values - guided.station_altitude
    true = truth.extinction.values.astype(float)
    cells = (
        (height > 500) & ((height < 7000) | (true > 1e-5)) & np.isfinite((guided.extinction + fit.extinction).values)
    )
    errors = [np.where(cells, one.extinction.values - true, 0) for one in (guided, fit)]
    solved = cells.any(1)
    error = np.abs(guided.extinction.values - smooth(true, half_width(guided.extinction_resolution.values / 60)))[cells]
    noise = guided.extinction_uncertainty.values[cells]
    both = np.hypot(noise, guided.extinction_systematic_terms.sel(source="smoothing").values[cells])
    return {
        "profiles": solved.sum(),
        "guided rms, 1/Mm": 1e6 * np.sqrt(np.mean(errors[0][cells] ** 2)),
        "fit rms": 1e6 * np.sqrt(np.mean(errors[1][cells] ** 2)),
        "wins, %": 100 * np.mean(((errors[0] ** 2).sum(1) < (errors[1] ** 2).sum(1))[solved]),
        "in 1σ of noise, %": 100 * np.mean(error < noise),
        "with smoothing, %": 100 * np.mean(error < both),
        "beyond 3σ, %": 100 * np.mean(error > 3 * both),
    }


def cost(step):
    """CPU milliseconds a profile that guided extinction adds to a Raman retrieval, without the systematic budget."""
    sky, spent = observe("layers", 40, SEED, step=step)[:3], []
    for name in ("guided", "unweighted") * 3:
        start = time.process_time()
        retrieve.raman(*sky, extinction=name, reference=(7500, 12000), systematic=False)
        spent.append(time.process_time() - start)
    return 1000 * (min(spent[::2]) - min(spent[1::2])) / 40


if __name__ == "__main__":
    rows = {name: compare(*sky) for name, sky in atmospheres(int(sys.argv[1]) if len(sys.argv) > 1 else 200)}
    print(pd.DataFrame(rows).T.to_string(float_format="{:.1f}".format))
    print("ms a profile:", ", ".join(f"{cost(step):.1f} for {15000 // step} cells" for step in (60, 30, 15)))
