"""From raw counts to products, on night files of a known sky."""

import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray.simulate import Lidar, Session, Simulation, boundary_layer, smoke

# Above sea level; the station stands at 340 m.
LAYERS = {"boundary layer": (900, 1700), "smoke": (3300, 4900)}
SKY = [
    boundary_layer(1600, 1.2e-4, lidar_ratio=45, angstrom=1.2, texture=0.05),
    smoke(2800, 4700, 8e-5, lidar_ratio=45, angstrom=0.9, texture=0.1, seed=1),
]
INSTRUMENTS = {
    "plain": Lidar.of("355", "387", "532", "607", bins=3000, profile_seconds=120),
    "awkward": Lidar.of(
        *("355", "387", "532", "607"),
        bins=6000,
        bin_width=7.5,
        profile_seconds=120,
        zenith_angle=15,
        zero_bin=2.4,
        lag=9,
        dead_time_ns=5.5,
        paralyzable=True,
        dark_pattern_mv=0.02,
    ),
}


@pytest.fixture(scope="module", params=INSTRUMENTS)
def station(request, tmp_path_factory):
    sessions = [Session("2024-06-15T22:00", 60), Session("2024-06-15T23:00", 20, "dark", declared=False)]
    changes = {name: {"lidar_ratio_sr": 45} for name in ("klett_355", "klett_532")}
    folder = Simulation(INSTRUMENTS[request.param], SKY, sessions, seed=5).write(
        tmp_path_factory.mktemp("night"), products=changes
    )
    assert not lidararray.run(folder, folder / "raw", report=False, workers=0).failures
    return folder


def layer_means(folder, product, name):
    """Each slot's layer mean over the unsmoothed truth's, less one."""
    stored = lidararray.open_archive(folder).product(product)
    truth = xr.open_zarr(folder / "truth.zarr").sel(wavelength=stored.wavelength, method="nearest")
    ratios = [
        (stored[name].sel(time=truth.time, altitude=slice(*span)).mean("altitude", skipna=False))
        / truth[name].sel(altitude=slice(*span)).mean("altitude")
        for span in LAYERS.values()
    ]
    return np.array(ratios) - 1


@pytest.mark.parametrize("product", ["klett_355", "klett_532", "raman_355", "raman_532"])
@pytest.mark.parametrize(("name", "limit"), [("backscatter", 0.03), ("extinction", 0.05)])
def test_layer_means_of_every_half_hour_match_the_truth(station, product, name, limit):
    errors = layer_means(station, product, name)
    assert errors.shape == (2, 2)
    assert np.abs(errors).max() < limit
