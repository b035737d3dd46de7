"""How often the stated random uncertainty holds the true error: the first table of docs/uncertainty.md.

A steady sky is measured in 200 slots, written as Licel files and processed with the defaults.

Usage: python examples/benchmarks/random_uncertainty.py [--day]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import lidararray
from lidararray.kernels.smoothing import half_width, smooth
from lidararray.simulate import Lidar, Session, Simulation, boundary_layer, dust
from lidararray.station.site import Grid
from lidararray.variables.flags import UNUSABLE, Status

DRAWS, SLOT_MINUTES = 200, 1
ELASTIC, RAMAN = {"elastic": "355"}, {"method": "raman", "elastic": "355", "raman": "387"}
PROPAGATED = {
    "klett": {"method": "klett", **ELASTIC},
    "iterative": {"method": "iterative", **ELASTIC},
    **{name: {**RAMAN, "extinction": name} for name in ("unweighted", "weighted", "guided")},
}
DRAWN = {
    f"{name}_mc": keys | {"uncertainty": "monte_carlo", "monte_carlo_draws": 50} for name, keys in PROPAGATED.items()
}
# Above the station: all that is judged, and the aerosol in which a relative bias has a meaning.
JUDGED, AEROSOL = (500, 7000), ((500, 1400), (2700, 4300))


def measured(folder: Path, products: dict[str, dict], *, day: bool = False, profiles: int = 5) -> tuple:
    """The products and the truth. Each short slot holds as many shots as 20 minutes of a usual lidar."""
    lidar = Lidar.of("355", "387", bins=1024, bin_width=30.0, profile_seconds=60 // profiles, shots_a_second=400)
    start = "2024-06-15T09:30" if day else "2024-12-15T00:00"
    sessions, grid = [Session(start, DRAWS * SLOT_MINUTES)], Grid(slot_minutes=SLOT_MINUTES, top_m=13000)
    simulation = Simulation(lidar, [boundary_layer(), dust(angstrom=1.0)], sessions, seed=1, grid=grid)
    simulation.write_raw(folder / "raw")
    simulation.write_station(folder, products={"klett_355": None, "raman_355": None} | products)
    outcome = lidararray.run(folder, folder / "raw", report=False, workers=0)
    if outcome.failures:
        raise RuntimeError(outcome.failures)
    archive = lidararray.open_archive(folder)
    slots = slice(start, np.datetime64(start) + np.timedelta64(DRAWS * SLOT_MINUTES, "m"))
    one_slot = Simulation(lidar, simulation.sky, [Session(start, SLOT_MINUTES)], grid=grid)
    truth = one_slot.truth().isel(time=0, wavelength=0, drop=True)
    return {name: archive.product(name).sel(time=slots).load() for name in products}, truth


def errors(product: xr.Dataset, truth: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray]:
    """Of the usable cells, against the truth at the stated resolution; and that truth."""
    half = half_width(product[f"{name}_resolution"].values / float(product.altitude[1] - product.altitude[0]))
    extinction, backscatter = (smooth(truth[key].values.astype(float), half) for key in ("extinction", "backscatter"))
    ratio = extinction / np.where(backscatter > 0, backscatter, np.nan)
    true = product[name].copy(data={"extinction": extinction, "backscatter": backscatter, "lidar_ratio": ratio}[name])
    usable = (product.quality_flag & UNUSABLE.value == 0) & (product.status == Status.GOOD)
    return (product[name] - true).where(usable), true.where(usable)


def within(values: xr.DataArray, heights: tuple[float, float], ground: float) -> xr.DataArray:
    return values.sel(altitude=slice(ground + heights[0], ground + heights[1]))


def coverage(product: xr.Dataset, truth: xr.Dataset, name: str, heights: tuple[float, float] = JUDGED) -> float:
    """The share of errors inside the stated 1σ."""
    error = within(errors(product, truth, name)[0] / product[f"{name}_uncertainty"], heights, truth.station_altitude)
    return float((abs(error) <= 1).sum() / error.count())


def bias(product: xr.Dataset, truth: xr.Dataset, name: str) -> float:
    """The greater relative bias of the two aerosol layers."""
    error, true = errors(product, truth, name)
    ground = truth.station_altitude
    return max((float(within(error, h, ground).mean() / within(true, h, ground).mean()) for h in AEROSOL), key=abs)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        chosen = PROPAGATED if "--day" in sys.argv else PROPAGATED | DRAWN
        products, truth = measured(Path(folder), chosen, day="--day" in sys.argv)
    print("| Product | Slots | Quantity | Inside 1σ, % | 0.5–1.5, 1.5–4.5, 4.5–7 km | Bias, % |\n" + "|---" * 6 + "|")
    for key, product in products.items():
        if not (good := int((product.status == Status.GOOD).sum())):
            print(f"| {key} | 0 | | | | |")
            continue
        for name in ("backscatter", "extinction", "lidar_ratio")[: 3 if "extinction_estimator" in product else 1]:
            layers = [coverage(product, truth, name, h) for h in ((500, 1500), (1500, 4500), (4500, 7000))]
            print(
                f"| {key} | {good} | {name} | {100 * coverage(product, truth, name):.0f} | "
                f"{', '.join(f'{100 * share:.0f}' for share in layers)} | {100 * bias(product, truth, name):+.1f} |"
            )


if __name__ == "__main__":
    main()
