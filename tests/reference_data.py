"""The published synthetic cases as signals, air and truth. Every lidar stands at sea level and points up."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from lidararray.atmosphere import molecular

DATA = Path(os.environ.get("LIDARARRAY_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
BIN_M = 15.0
# ELDA's layers (Mattis et al. 2016, Sect. 5): boundary layer, free troposphere, lofted layer.
ELDA_LAYERS = {"PBL": (500, 1500), "FT": (1500, 3000), "LL": (3000, 7000)}
RAMAN_LINES = {355: 387, 532: 608}


@dataclass(frozen=True)
class Case:
    """`truth` holds extinction, backscatter and lidar_ratio; `counts` is the elastic signal as published."""

    elastic: xr.Dataset
    air: xr.Dataset
    truth: xr.Dataset
    atmosphere: xr.Dataset
    counts: xr.DataArray
    raman: xr.Dataset | None = None


def earlinet_raman(data: Path, wavelength: int, *, step: float = 60, top: float = 15000, profiles=slice(None)) -> Case:
    """Pappalardo et al. (2004), at 355, 532 or 1064 nm: the mean of the chosen profiles. There is no background."""
    folder = data / "reference" / "earlinet_raman_synthetic"
    counts = xr.load_dataset(folder / "earlinet_data.nc", engine="netcdf4").phy.isel(time=profiles)
    solution = xr.load_dataset(folder / "earlinet_solution.nc", engine="netcdf4").sel(channel=f"{wavelength}_1")
    _, height, pressure, temperature = np.loadtxt(folder / "earlinet_pres_temp.txt", skiprows=1, unpack=True)
    cells = _Cells(height, step, top)

    def signal(line):
        channel = counts.sel(channel=f"{line}_1")
        total, number = channel.sum("time").values, channel.count("time").values
        return cells.signal(total / number, total / number**2, line, full_overlap=400)

    line = RAMAN_LINES.get(wavelength)
    atmosphere = cells.atmosphere(pressure, temperature + 273.15)
    return Case(
        signal(wavelength),
        molecular(atmosphere.altitude, wavelength, raman_wavelength=line, atmosphere=atmosphere),
        cells.truth(solution.extinction.values, solution.backscatter.values),
        atmosphere,
        _profile(height, counts.sel(channel=f"{wavelength}_1").sum("time").values),
        signal(line) if line else None,
    )


def earlinet_elastic(data: Path, wavelength: int, *, step: float = 15) -> Case:
    """Case 1 of Böckmann et al. (2004), at 355, 532 or 1064 nm. It has no noise, so the signal has no uncertainty."""
    folder = data / "reference" / "earlinet_elastic_case1"
    height, pressure, temperature, _, ratio, _, counts = np.loadtxt(folder / f"signal_{wavelength}.txt", unpack=True)
    extinction = np.loadtxt(folder / f"solution_{wavelength}.txt")[:, 1]
    cells = _Cells(height, step)
    atmosphere = cells.atmosphere(pressure, temperature)
    return Case(
        cells.signal(counts, counts, wavelength, full_overlap=300).drop_vars("signal_uncertainty"),
        molecular(atmosphere.altitude, wavelength, atmosphere=atmosphere),
        cells.truth(extinction, extinction / ratio),
        atmosphere,
        _profile(height, counts),
    )


def lalinet_poisson(data: Path, exponent: int, wavelength: int = 355, *, step: float = 60) -> Case:
    """Böckmann's case 1 with Poisson noise, less its known background of 1000 × 10^exponent counts (1, 3, 5 or 7)."""
    table = np.loadtxt(data / "reference" / "lalinet_2014_poisson" / f"holger-poisson-S1k-bg1e{exponent}.txt")
    height, counts = table[:, 0], table[:, 1 + (355, 532, 1064).index(wavelength)]
    clean = earlinet_elastic(data, wavelength, step=step)
    signal = _Cells(height, step).signal(counts - 1000 * 10.0**exponent, counts, wavelength, full_overlap=300)
    return Case(signal, clean.air, clean.truth, clean.atmosphere, _profile(height, counts))


CLOUD_FILES = ("SynthProf_cld6km_abl1500_v2", "ristori-bg1e0", "ristori-bg1e4")


def lalinet_cloud(data: Path, name: str = CLOUD_FILES[0], *, step: float = 15) -> Case:
    """355 nm, aerosol and a cloud at 6 km. The background is fitted, with the molecular signal, above 7 km."""
    folder = data / "reference" / "lalinet_2014_cloud"
    height, counts = np.loadtxt(folder / f"{name}.txt", unpack=True)
    pressure, temperature = np.loadtxt(folder / "sonde_lalinet.txt", skiprows=1, usecols=(0, 1), unpack=True)
    solution = np.loadtxt(folder / "sol_lalinet_weak_cloud.txt", skiprows=1)
    clear = height > 7000
    shape = solution[:, 3] * np.exp(-2 * BIN_M * np.cumsum(solution[:, 6])) / height**2
    (_, background), covariance = np.polyfit(
        shape[clear] / shape[-1], counts[clear], 1, w=counts[clear] ** -0.5, cov="unscaled"
    )
    cells = _Cells(height, step)
    signal = cells.signal(counts - background, counts, 355, full_overlap=0)
    signal["background_uncertainty"] = "altitude", cells.mean(height**2) * np.sqrt(covariance[1, 1])
    atmosphere = cells.atmosphere(pressure, temperature + 273.15)
    return Case(
        signal,
        molecular(atmosphere.altitude, 355, atmosphere=atmosphere),
        cells.truth(solution[:, 4] + solution[:, 5], solution[:, 1] + solution[:, 2]),
        atmosphere,
        _profile(height, counts),
    )


def _profile(height, values):
    return xr.DataArray(values, {"altitude": height}, "altitude")


class _Cells:
    """Means of whole 15 m bins."""

    def __init__(self, height, step, top=np.inf):
        self.height, self.bins = height, round(step / BIN_M)
        self.count = int((height < top).sum()) // self.bins
        self.altitude = self.mean(height)

    def mean(self, values):
        return values[: self.count * self.bins].reshape(self.count, self.bins).mean(axis=1)

    def dataset(self, **variables):
        return xr.Dataset(
            {name: ("altitude", values) for name, values in variables.items()}, {"altitude": self.altitude}
        )

    def signal(self, counts, variance, wavelength, full_overlap):
        return self.dataset(
            signal=self.mean(counts * self.height**2),
            signal_uncertainty=np.sqrt(self.mean(variance * self.height**4) / self.bins),
        ).assign_attrs(wavelength=float(wavelength), station_altitude=0.0, full_overlap_altitude=float(full_overlap))

    def atmosphere(self, pressure_hpa, temperature):
        return self.dataset(pressure=100 * self.mean(pressure_hpa), temperature=self.mean(temperature))

    def truth(self, extinction, backscatter):
        """In air without particles the lidar ratio continues that of the nearest particles, so Klett can take it."""
        extinction, backscatter = self.mean(extinction), self.mean(backscatter)
        some = backscatter > 0
        ratio = np.interp(self.altitude, self.altitude[some], extinction[some] / backscatter[some])
        return self.dataset(extinction=extinction, backscatter=backscatter, lidar_ratio=ratio)
