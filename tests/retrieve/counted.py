"""Photon counts of a known atmosphere, from the lidar equation on a fine grid. The lidar stands at sea level."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from lidararray.atmosphere import molecular
from lidararray.kernels.smoothing import half_width, smooth

RAMAN_LINES = {355: 387, 532: 607, 1064: 1415}
FINE = 6


def slab(base, top, extinction, lidar_ratio=50.0, edge=100.0):
    """A layer as a function of height that gives its extinction and backscatter."""

    def layer(height):
        lower = 1 + np.tanh((height - base) / edge) if base > 0 else 2
        values = extinction * lower * (1 - np.tanh((height - top) / edge)) / 4
        return np.array([values, values / lidar_ratio])

    return layer


@dataclass(frozen=True)
class Counted:
    elastic: xr.Dataset
    raman: xr.Dataset
    air: xr.Dataset
    truth: xr.Dataset


def counted(
    *layers, wavelength=532, counts=3e4, sky=0.0, draws=0, seed=0, step=60.0, top=15000, zenith=0.0, angstrom=1.0,
    overlap=400.0, atmosphere=None,
):  # fmt: skip
    """`counts` is what a cell at 5 km returns from clean air, `sky` the background; no noise without `draws`."""
    height = (np.arange(int(top / step) * FINE) + 0.5) * step / FINE
    line = RAMAN_LINES[wavelength]
    air = molecular(height, wavelength, line, atmosphere)
    extinction, backscatter = sum((layer(height) for layer in layers), np.zeros((2, height.size)))
    out = air.molecular_extinction.values + extinction
    back = air.molecular_extinction_raman.values + extinction * (wavelength / line) ** angstrom
    shape = np.clip(height / max(overlap, 1e-9), 0, 1) ** 2 / np.interp(5000, height, air.molecular_backscatter)
    random = np.random.default_rng(seed)

    def cells(values):
        return values.reshape(-1, FINE).mean(1)

    def signal(scattering, attenuation, own):
        depth = (np.cumsum(attenuation) - attenuation / 2) * step / FINE / np.cos(np.radians(zenith))
        square = (cells(height) / 5000) ** 2
        mean = counts * cells(shape * scattering * np.exp(-depth)) / square + sky
        drawn = random.poisson(mean, (draws, mean.size)) if draws else mean
        dims = ("time", "altitude") if draws else ("altitude",)
        variables = {"signal": (dims, (drawn - sky) * square), "signal_uncertainty": (dims, np.sqrt(drawn) * square)}
        coords = {"altitude": cells(height)} | (
            {"time": np.arange(draws).astype("M8[h]").astype("M8[ns]")} if draws else {}
        )
        attrs = {"wavelength": own, "station_altitude": 0.0, "full_overlap_altitude": overlap}
        return xr.Dataset(variables | {"zenith_angle": zenith}, coords, attrs)

    clean = air.molecular_backscatter.values
    truth = {"extinction": ("altitude", cells(extinction)), "backscatter": ("altitude", cells(backscatter))}
    return Counted(
        signal(clean + backscatter, 2 * out, wavelength),
        signal(clean, out + back, line),
        molecular(cells(height), wavelength, line, atmosphere),
        xr.Dataset(truth, {"altitude": cells(height)}),
    )


def at_resolution(truth, result, name):
    """The truth of `name`, smoothed to the resolution that `result` states."""
    resolution = result[f"{name}_resolution"]
    half = half_width(resolution.values / float(result.altitude[1] - result.altitude[0]))
    if name != "lidar_ratio":
        return resolution.copy(data=smooth(np.asarray(truth[name], float), half))
    with np.errstate(invalid="ignore", divide="ignore"):
        return resolution.copy(
            data=np.divide(*(smooth(np.asarray(truth[n], float), half) for n in ("extinction", "backscatter")))
        )
