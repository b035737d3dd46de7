"""Layers in profiles that are written down here, so that their edges and means are known exactly."""

import numpy as np
import pytest
import xarray as xr

from lidararray.detect import aerosol_layers
from lidararray.errors import InputError
from lidararray.variables.flags import Cloud

ALTITUDE = np.arange(30.0, 12000, 60)
NOISE = 4e-8


def slab(base, top, value=1.0):
    return value * ((base < ALTITUDE) & (top > ALTITUDE))


def product(backscatter, wavelength=532, count=100, noise=NOISE, **more):
    random = np.random.default_rng(wavelength)
    noisy = backscatter + noise * random.normal(size=(count, ALTITUDE.size))
    variables = {"backscatter": noisy, "backscatter_uncertainty": noise, "extinction": 50 * noisy} | more
    cells = {name: (("time", "altitude"), np.broadcast_to(values, noisy.shape)) for name, values in variables.items()}
    return xr.Dataset(cells, {"altitude": ALTITUDE}, {"wavelength": wavelength})


def assert_bounds(layers, expected):
    assert (layers.layer_base.count("layer") == len(expected)).all()
    found = np.stack([layers.layer_base, layers.layer_top], axis=-1)[:, : len(expected)]
    assert np.abs(found - expected).max() <= 120


def test_layers_their_optical_depth_and_its_uncertainty():
    layers = aerosol_layers(product(slab(0, 1500, 3e-6) + slab(1500, 2400, 1e-6) + slab(4200, 4800, 6e-7), count=300))
    assert_bounds(layers, [(0, 1500), (1500, 2400), (4200, 4800)])
    assert (layers.boundary_layer_top == 1500).all()
    # 50 sr times backscatter times depth.
    assert layers.optical_depth.mean("time")[:3].values == pytest.approx([0.225, 0.045, 0.018], rel=0.01)
    scatter, stated = layers.optical_depth.std("time")[:3], layers.optical_depth_uncertainty.mean("time")[:3]
    assert scatter.values == pytest.approx(stated.values, rel=0.2)


@pytest.mark.parametrize("noise", [0, NOISE, 1e-6])
def test_clean_air_has_no_layer(noise):
    layers = aerosol_layers(product(0 * ALTITUDE, noise=noise, count=300))
    assert layers.layer_base.isnull().all()
    assert layers.boundary_layer_top.isnull().all()


def test_a_bell_is_one_layer():
    layers = aerosol_layers(product(2e-6 * np.exp(-0.5 * ((ALTITUDE - 4000) / 300) ** 2), noise=1e-8))
    # A Gaussian is steepest one standard deviation from its middle.
    assert_bounds(layers, [(3700, 4300)])


def test_a_boundary_layer_that_swells_upwards_is_one_layer():
    swelling = np.interp(ALTITUDE, [300, 1100], [2.5e-6, 7e-6]) * slab(0, 1800)
    layers = aerosol_layers(product(swelling))
    assert_bounds(layers, [(0, 1800)])
    assert (layers.boundary_layer_top == 1800).all()


def test_touching_layers_are_split_by_each_intensive_property():
    even, whole, parts = slab(2040, 4500, 1.5e-6), [(2040, 4500)], [(2040, 3000), (3000, 4500)]
    upper = slab(3000, 4500)
    assert_bounds(aerosol_layers(product(even), others=[product(even * (532 / 355) ** 1.2, 355)]), whole)

    layers = aerosol_layers(product(even), others=[product(even * (532 / 355) ** (0.3 + 1.2 * upper), 355)])
    assert_bounds(layers, parts)
    assert layers.backscatter_angstrom.mean("time")[:2].values == pytest.approx([0.3, 1.5], abs=0.02)

    layers = aerosol_layers(product(even, particle_depolarization=0.05 + 0.25 * upper))
    assert_bounds(layers, parts)
    assert layers.particle_depolarization[0, :2].values == pytest.approx([0.05, 0.30])

    assumed = product(even, lidar_ratio=40 + 35 * upper)
    assert_bounds(aerosol_layers(assumed), whole)
    assert_bounds(aerosol_layers(assumed.assign_attrs(raman_wavelength=607)), parts)


def test_a_drifting_exponent_splits_nothing():
    even = slab(2040, 4500, 1.5e-6)
    drifting = product(even * (532 / 355) ** ((ALTITUDE - 2000) / 2000), 355)
    assert_bounds(aerosol_layers(product(even), others=[drifting]), [(2040, 4500)])


def test_clouds_are_no_layers_and_hide_the_boundary_layer_top():
    flag = slab(1200, 1500, Cloud.CLOUD.value) + slab(9000, 10000, Cloud.CIRRUS.value)
    layers = aerosol_layers(product(slab(0, 1200, 2e-6) + 1e-5 * (flag > 0), cloud_flag=flag))
    assert_bounds(layers, [(0, 1200)])
    assert layers.boundary_layer_top.isnull().all()


def test_a_lidar_that_is_blind_below_two_kilometres_gives_no_boundary_layer():
    layers = aerosol_layers(product(slab(0, 3000, 2e-6), quality_flag=slab(0, 2040, 1)))
    assert_bounds(layers, [(2040, 3000)])
    assert layers.boundary_layer_top.isnull().all()


def test_one_profile_and_a_missing_wavelength():
    single = product(slab(0, 1500, 3e-6)).isel(time=0).drop_attrs()
    assert aerosol_layers(single, wavelength=532).boundary_layer_top == 1500
    with pytest.raises(InputError, match="wavelength"):
        aerosol_layers(single)
