"""Real ceilometers and other corrected signals on which clouds, noise and aerosol are easily confused."""

import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray import Cloud, Status, detect, preprocess, retrieve
from tests.detect.stations import measured

PAYERNE, BERLIN = "ceilometers_hard_cases/payerne_chm15k.nc", "ceilometers_hard_cases/berlin_chm15k.nc"
OSLO, CLEAR = "ceilometers/L2_0-20000-001492_A20210909.nc", "ceilometers/00100_A202010222015_CHM170137.nc"
MINDELO = "picasso_mindelo_morning/2021_09_17_Fri_CPV_06_00_31_att_bsc.nc"
REPORTED = "instrument_cloud_base"
CLOUDY = (Status.LOW_CLOUD, Status.FOG_OR_RAIN)


def profiles_of(data, name, channel=None, **keys):
    raw = lidararray.read(data / "real" / name)
    return preprocess.signal(raw, channel or raw.channel.item(0), **keys).load()


def mask_of(profiles):
    return detect.cloud_mask(profiles, lidararray.molecular(profiles.altitude, profiles.wavelength))


def processed(data, name, folder):
    lidararray.run(folder, [data / "real" / name], workers=0, report=False)
    return lidararray.open_archive(folder)


def scatter_over_stated_noise(profiles):
    """In each cell, from the changes between consecutive profiles."""
    noise = profiles.signal_uncertainty.values
    scores = np.diff(profiles.signal.values, axis=0) / np.hypot(noise[1:], noise[:-1])
    return np.median(np.abs(scores), axis=0) / 0.6745


@pytest.fixture(scope="module")
def berlin(data):
    return profiles_of(data, BERLIN)


@pytest.fixture(scope="module")
def oslo(data, tmp_path_factory):
    return processed(data, OSLO, tmp_path_factory.mktemp("oslo") / "archive")


def test_a_total_loss_of_signal_is_cloud(data):
    # The instrument reports stratus in all ten profiles; the mask is not told.
    mask = mask_of(profiles_of(data, PAYERNE).drop_vars(REPORTED))
    assert np.isin(mask.screening, CLOUDY).all()
    assert (mask.cloud_mask.sel(altitude=slice(1500, None)) & Cloud.BEAM_EXTINGUISHED).all()


def test_the_noise_of_the_lowest_gates_is_stated(berlin):
    # The far range alone gives 45,000 times too little in the lowest cell.
    ratio = scatter_over_stated_noise(berlin)[:10]
    assert ((ratio > 0.5) & (ratio < 2)).all()


def test_noisy_gates_are_neither_fog_nor_a_lack_of_signal(berlin):
    mask, reported = mask_of(berlin), berlin[REPORTED].notnull().any("cloud_layer").values
    assert set(mask.screening.values) == {Status.GOOD, Status.LOW_CLOUD}
    # The instrument's bases lie between 1495 and 1809 m, in 74 of 240 profiles.
    assert not (mask.cloud_mask.sel(altitude=slice(None, 1400)) & Cloud.CLOUD).any()
    assert (mask.screening[reported] == Status.LOW_CLOUD).all()
    assert (mask.screening[~reported] == Status.GOOD).mean() > 0.95


def test_a_cell_far_below_zero_does_not_hide_the_return_above_it(data):
    # A profile by itself does not show its lowest gates' noise. In this one they are negative, under a clear sky.
    raw = lidararray.read(data / "real" / BERLIN).isel(time=[128])
    assert mask_of(preprocess.signal(raw, "beta_att")).screening.item() == Status.GOOD


def test_a_reported_base_in_clear_air_is_ignored(data):
    profiles = profiles_of(data, CLEAR)
    profiles[REPORTED][:, 0] = np.linspace(1500, 12000, 10)
    assert not mask_of(profiles).cloud_mask.any()


def test_noise_alone_is_fog_only_if_the_instrument_says_so(data):
    profiles = profiles_of(data, CLEAR)
    profiles["signal"] = profiles.signal_uncertainty * np.random.default_rng(0).normal(size=profiles.signal.shape)
    profiles[REPORTED][:2, 0] = 15
    profiles["signal"][1] = 0
    assert list(mask_of(profiles).screening.values) == [Status.FOG_OR_RAIN] + 9 * [Status.NO_SIGNAL]


def test_the_fringes_of_a_cloud_are_cloud(data):
    # Each of these has one cell of 5 to 25 /(Mm sr) in aerosol of 0.4, at the height of the cloud next to it in time.
    mask = mask_of(profiles_of(data, OSLO).drop_vars(REPORTED))
    times = [f"2021-09-09T{clock}:30" for clock in ("13:07", "18:52", "19:37", "19:42")]
    assert (mask.screening.sel(time=times, method="nearest") == Status.LOW_CLOUD).all()


@pytest.mark.parametrize(
    ("slot", "neighbour"), [("13:15", "12:45"), ("15:15", "15:45"), ("18:45", "18:15"), ("19:45", "20:15")]
)
def test_cloud_edges_do_not_add_to_the_optical_depth(oslo, slot, neighbour):
    # The neighbouring half hour has the same aerosol, and no cloud under the cirrus.
    depth, layers = oslo.product("layered_1064").optical_depth, oslo.product("layers")
    own, clear = (depth.sel(time=f"2021-09-09T{clock}").load().item() for clock in (slot, neighbour))
    assert own == pytest.approx(clear, rel=0.2)
    assert layers.backscatter.sel(time=f"2021-09-09T{slot}").max() < 0.6e-6


def test_the_pipeline_and_the_public_functions_give_one_mask(data, oslo):
    stored = measured(oslo, "clouds")
    top = 60 * stored.sizes["altitude"]
    found = detect.clouds(mask_of(profiles_of(data, OSLO, top_m=top)), slot_minutes=30)
    xr.testing.assert_equal(found.cloud_flag.variable, stored.cloud_flag.variable)


def test_the_error_of_the_instruments_own_background_is_stated(berlin):
    # Above 5 km there is next to nothing but noise. Its mean over 6 km scatters twice as much as independent cells'.
    far = berlin.isel(altitude=slice(100, 200))
    scores = (far.signal / far.signal_uncertainty).mean("altitude").values
    shared = (far.background_uncertainty / far.signal_uncertainty).median().item()
    assert np.diff(scores).std() / np.sqrt(2) > 0.18
    assert 0.05 < shared < 0.3


def test_five_clear_minutes_still_have_a_result(data, tmp_path):
    product = measured(processed(data, CLEAR, tmp_path / "archive"), "layered_1064")
    assert (product.status.item(), product.profile_count.item()) == (Status.GOOD, 10)


def test_a_wandering_baseline_is_no_aerosol_layer():
    # Clean air with Berlin's noise at 8 km, and a baseline that shifts each profile by 0.3 of a cell's noise.
    random, altitude = np.random.default_rng(1), np.arange(30.0, 15000, 60)
    noise = xr.DataArray(3e-7 * (altitude / 8000) ** 2, {"altitude": altitude})
    scores = random.normal(size=(300, altitude.size)) + 0.3 * random.normal(size=(300, 1))
    backscatter = xr.DataArray(scores, dims=("time", "altitude")) * noise
    product = xr.Dataset({"backscatter": backscatter, "backscatter_uncertainty": noise})
    assert not detect.aerosol_layers(product, wavelength=1064).layer_base.count()


@pytest.mark.parametrize("minutes", [1, 2])
def test_berlins_noise_is_no_aerosol_layer(data, berlin, minutes):
    # The half-hour means show nothing above the boundary layer. Their clean air gives constants of 1.2 to 1.8.
    means = profiles_of(data, BERLIN, slot_minutes=minutes, mask=mask_of(berlin))
    product = retrieve.layered(means, lidararray.molecular(means.altitude, 1064), lidar_constant=1.8)
    assert detect.aerosol_layers(product).layer_top.max() < 2500


def test_the_fringe_of_cirrus_is_no_aerosol_layer():
    altitude = xr.DataArray(np.arange(30.0, 12000, 60), dims="altitude")
    backscatter = 1e-6 * ((altitude > 8640) & (altitude < 9000))
    product = xr.Dataset({"backscatter": backscatter, "backscatter_uncertainty": 0 * altitude + 1e-8})
    product = product.assign_coords(altitude=altitude)
    for base, layers in ((9000, 0), (10000, 1)):
        cirrus = ((altitude > base) & (altitude < 11000)) * Cloud.CIRRUS.value
        assert detect.aerosol_layers(product.assign(cloud_flag=cirrus), wavelength=532).layer_base.count() == layers


def test_single_photons_behind_an_opaque_cloud_are_no_cirrus(data):
    # Above the cloud at 5 km most cells hold no photon, and a few hold one.
    profiles = profiles_of(data, MINDELO, "att_bsc_532")
    assert not (mask_of(profiles).cloud_mask & Cloud.CIRRUS).any()
    assert np.median(scatter_over_stated_noise(profiles.sel(altitude=slice(3000, 4500)))) < 3


def test_both_clouds_at_golmud(data):
    # The signal is 10 to 16 times the clean air's at 6.0 km, and from 7.4 to 8.3 km above sea level.
    keys = {"zero_bin": {"BT0": 2}, "dead_time_ns": 4.7}
    profiles = profiles_of(data, "licel_golmud_dead_channel", ["BT0", "BC0"], **keys)
    clouds = detect.clouds(mask_of(profiles)).isel(time=0).dropna("layer", subset=["cloud_base"])
    assert clouds.cloud_base.values == pytest.approx([5950, 7400], abs=60)
    assert clouds.cloud_top.values == pytest.approx([6080, 8300], abs=60)


def test_an_overlap_corrected_picasso_file_without_values_has_no_signal(data):
    raw = lidararray.read(data / "real/picasso_hard_cases/2019_08_09_Fri_TAU_00_00_01_OC_att_bsc.nc")
    mask = mask_of(preprocess.signal(raw.isel(time=slice(10)), "OC_att_bsc_532"))
    assert (mask.screening == Status.NO_SIGNAL).all()
