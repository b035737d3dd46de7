"""Signals from the lidar equation itself, without the simulator."""

import numpy as np
import xarray as xr

import lidararray
from lidararray.variables.signals import SignalSource

ALTITUDE = np.arange(30.0, 18_000, 60)
TIMES = np.datetime64("2024-01-01T00:15", "ns") + np.arange(6) * np.timedelta64(30, "m")
AIR = lidararray.molecular(ALTITUDE, 354.7, 386.7)


def layer(bottom, top, extinction):
    return extinction * ((bottom < ALTITUDE) & (top > ALTITUDE))


def depth(extinction):
    return 60 * (np.cumsum(extinction, -1) - extinction / 2)


def pair(extinction, lidar_ratio=50, *, overlap=1.0, offsets=(0, 0), noise=0.002, seed=0):
    """An elastic and a Raman signal in six slots. `offsets` shift their baselines, as shares of the level at 10 km."""
    extinction = np.broadcast_to(extinction, (len(TIMES), len(ALTITUDE)))
    up = depth(AIR.molecular_extinction.values + extinction)
    down = depth(AIR.molecular_extinction_raman.values + extinction * 354.7 / 386.7)
    molecular, random = AIR.molecular_backscatter.values, np.random.default_rng(seed)
    ideal = (molecular + extinction / lidar_ratio) * np.exp(-2 * up), molecular * np.exp(-up - down)
    signals = []
    for values, offset, wavelength in zip(ideal, offsets, (354.7, 386.7), strict=True):
        at_10_km = values[:, ALTITUDE.searchsorted(10_000), None]
        # Photon noise, of this share at 3 km.
        sigma = noise * np.sqrt(values * values[:, 50, None]) * ALTITUDE / 3000
        values = values * overlap + offset * at_10_km * (ALTITUDE / 10_000) ** 2
        cells = ("time", "altitude")
        variables = {
            "signal": (cells, values + sigma * random.standard_normal(values.shape)),
            "signal_uncertainty": (cells, sigma),
            "background_uncertainty": (cells, 0 * sigma),
            "quality_flag": (cells, np.broadcast_to(ALTITUDE < 600, values.shape).astype(np.int16)),
            "cloud_flag": (cells, np.zeros(values.shape, np.int8)),
            "zenith_angle": ("time", np.zeros(len(TIMES))),
            "signal_source": ("time", np.full(len(TIMES), SignalSource.ANALOG, np.int8)),
        }
        attrs = {"wavelength": wavelength, "station_altitude": 0.0}
        signals.append(xr.Dataset(variables, {"time": TIMES, "altitude": ALTITUDE}, attrs))
    return signals


def creeping(deficit, scale=900):
    """An overlap that lacks this share at 600 m."""
    return 1 - deficit * np.exp(np.minimum(600 - ALTITUDE, 0) / scale)
