"""`run` with no settings on real Licel files. The expected figures are those of the data's README."""

import functools

import numpy as np
import pytest

import lidararray
from lidararray.variables.flags import Quality, Status
from lidararray.variables.signals import SignalSource
from tests.archives import without_fit

MANAUS = "licel_manaus_20120616_night_cirrus/signals"
MANAUS_CLOUDS = "licel_manaus_20111017_clouds/signals"
SAO_PAULO = "licel_saopaulo_20170928_day_dark_aeronet"
PILAR = "licel_pilar_20241002_day_depol/signals"


@pytest.fixture(scope="module")
def ran(data, tmp_path_factory):
    @functools.cache
    def run(*folders):
        archive = tmp_path_factory.mktemp("station")
        outcome = lidararray.run(archive, [data / "real" / each for each in folders], report=False, workers=0)
        assert not outcome.failures
        return lidararray.open_archive(archive)

    return run


def measured(archive, product):
    stored = archive.product(product)
    return stored.isel(time=(stored.status != Status.NO_MEASUREMENT).values).load()


def test_init_finds_the_lag_and_the_dead_time_at_manaus(ran):
    settings = ran(MANAUS).station.base
    assert [settings.channels[name].zero_bin for name in ("BT0", "BT1")] == [10, 10]
    assert all(4 <= settings.channels[name].dead_time_ns <= 5.5 for name in ("BC0", "BC1"))
    # The cirrus ends at 15.3 km, and its optical depth needs clean air above it.
    assert settings.grid.top_m >= 18_300


@pytest.mark.parametrize("product", ["klett_355", "raman_355"])
def test_manaus_has_all_four_half_hours_calibrated_below_the_cirrus(ran, product):
    profiles = measured(ran(MANAUS), product)
    assert profiles.status.values.tolist() == [Status.GOOD] * 4
    assert (profiles.signal_source == SignalSource.GLUED).all()
    assert profiles.backscatter.sel(altitude=slice(2100, 11_000)).notnull().all()
    assert (profiles.reference_top - 100 < 11_800).all()


@pytest.mark.parametrize("folders", [("signals",), ("signals", "dark_current")], ids="+".join)
def test_the_optical_depth_at_sao_paulo(ran, folders):
    archive = ran(*(f"{SAO_PAULO}/{each}" for each in folders))
    profiles = measured(archive, "klett_532")
    sky = profiles.isel(time=(profiles.status != Status.DARK_MEASUREMENT).values)
    assert sky.status.values.tolist() == [Status.GOOD] * 2
    assert int(sky.profile_count.sum()) == 30
    assert float(sky.optical_depth.weighted(sky.shots).mean()) == pytest.approx(0.51, abs=0.05)
    # "Raman channels see only sky."
    assert not [name for name in archive.products if name.startswith("raman")]


@pytest.mark.parametrize("product", ["klett_355", "klett_532"])
def test_pilar_has_klett_products_from_its_analog_channels(ran, product):
    profile = measured(ran(PILAR), product).squeeze("time")
    assert (profile.status, profile.signal_source) == (Status.GOOD, SignalSource.ANALOG)
    # A layer ends 3.4 km above the station, which stands at 411 m.
    layer, above = (
        profile[["backscatter", "backscatter_uncertainty", "backscatter_systematic_uncertainty"]]
        .sel(altitude=heights)
        .mean()
        for heights in (slice(3000, 3500), slice(4300, 5300))
    )
    assert layer.backscatter - above.backscatter > 5 * layer.backscatter_uncertainty
    assert abs(above.backscatter) < 2 * np.hypot(
        above.backscatter_uncertainty, above.backscatter_systematic_uncertainty
    )


def test_no_calibration_is_invented_under_the_manaus_cloud(ran):
    archive = ran(MANAUS_CLOUDS)
    assert {"klett_355", "raman_355"} <= set(archive.products)
    for product in archive.products:
        profiles = measured(archive, product)
        assert profiles.sizes["time"] == 4
        assert (profiles.status != Status.GOOD).all()
        assert not any(profiles[name].count() for name in ("backscatter", "lidar_constant") if name in profiles)


def test_sirta_gives_a_profile(ran):
    assert (measured(ran("licel_sirta_ipral/signals"), "klett_532").status == Status.GOOD).any()


def test_a_folder_of_several_stations_gives_the_profile_of_one_and_names_the_others(data, tmp_path):
    with pytest.warns(UserWarning, match="failed"):
        outcome = lidararray.run(tmp_path, data / "real" / "licel_header_variants", report=False, workers=0)
    assert all("one archive is one station" in failure for failure in outcome.failures)
    assert (measured(lidararray.open_archive(tmp_path), "klett_532").status == Status.GOOD).any()


def test_manaus_klett_is_not_offered_where_incomplete_overlap_makes_it_negative(data, tmp_path):
    folder = data / "real" / "licel_manaus_20120616_night_cirrus"
    text = without_fit(lidararray.init(tmp_path, folder / "signals"))
    (tmp_path / "station.toml").write_text(
        text.replace("[atmosphere]", f'[atmosphere]\nfiles = ["{folder}/sonde_data.txt"]')
    )
    # The sounding lies among the raw files, and is not taken for a bad one.
    assert not lidararray.run(tmp_path, folder, report=False).failures
    klett = lidararray.open_archive(tmp_path).product("klett_355").isel(time=slice(4)).sel(altitude=slice(2200, 2600))
    negative = klett["backscatter"].mean("altitude") < -0.02 * 6.5e-6  # of the molecules' there
    assert negative.any()
    assert ((klett["quality_flag"] & Quality.INSTRUMENTAL > 0).mean("altitude") > 0.5)[negative.values].all()
