"""`overlap = "fitted"` in an archive."""

import shutil

import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray import calibrate, preprocess
from lidararray.simulate import Lidar, Session, Simulation, boundary_layer
from lidararray.station.site import Grid
from lidararray.variables.flags import Quality
from lidararray.variables.overlap import OverlapSource
from tests import archives
from tests.archives import append, due, measured, update
from tests.pipeline.test_stored_signals import without_profiles

LOADS = {"2020-03-01": 4e-5, "2020-03-02": 1.6e-4, "2020-03-03": 8e-5}
LIDAR = Lidar.of("355", "387", "532", "1064", bins=1280, profile_seconds=900, overlap_deficit=0.3)
# This receiver looks through another telescope.
LIDAR = LIDAR.changed("1064", full_overlap_m=1500, overlap_deficit=0)
SESSIONS = [*(Session(f"{day}T01:00", 60) for day in LOADS), Session("2020-03-02T11:00", 30)]
FITTED = {"overlap": "fitted", "full_overlap_m": None}
LOW = slice(800, 1700)


def simulation(sessions=SESSIONS):
    def sky(day):
        return [boundary_layer(1800, LOADS.get(str(day), 1e-4), lidar_ratio=70, angstrom=1)]

    return Simulation(LIDAR, sky, sessions, seed=1, grid=Grid(step_m=120, top_m=12_000))


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    folder, made = tmp_path_factory.mktemp("fitted"), simulation()
    signals = {"355": FITTED, "387": {"full_overlap_m": None}, "532": FITTED, "1064": FITTED}
    products = {"klett_355": {"lidar_ratio_sr": 70}, "klett_1064": None}
    archives.build(folder / "archive", folder / "raw", made, signals=signals, products=products, photometer=None)
    return lidararray.open_archive(folder / "archive"), made.truth()


@pytest.fixture
def copy(station, tmp_path):
    return shutil.copytree(station[0].url, tmp_path / "archive")


def test_the_fit_mends_raman_by_night_and_klett_by_day(station):
    archive, truth = station
    truth = truth.sel(wavelength=354.7, altitude=LOW)
    raman, klett = (archive.product(name, screened=True).sel(altitude=LOW) for name in ("raman_355", "klett_355"))
    night = truth.time[truth.time.dt.hour < 6]
    np.testing.assert_allclose(raman.extinction.sel(time=night), truth.extinction.sel(time=night), rtol=0.1, atol=1e-5)
    np.testing.assert_allclose(klett.backscatter.sel(time=truth.time), truth.backscatter, rtol=0.1, atol=1e-7)


def test_it_serves_another_wavelength_only_through_the_same_telescope(station):
    own, same, other = (measured(station[0].product(f"overlap_{name}")) for name in ("355", "532", "1064"))
    assert (own.overlap_source == OverlapSource.RAMAN_NIGHTS).all()
    assert (same.overlap_source == OverlapSource.OTHER_WAVELENGTH).all()
    xr.testing.assert_equal(same.overlap, own.overlap)
    assert (other.overlap_source == OverlapSource.ELASTIC_PROFILES).all()
    assert (other.overlap == 1).all()
    np.testing.assert_allclose(other.lowest_usable_range, 1500, rtol=0.2)


def test_a_notebook_and_an_interval_get_the_same(station, copy):
    archive = station[0]
    (copy / "station.toml").write_text(archives.without_fit(archive.station.text))
    elastic, raman = (measured(lidararray.open_archive(copy).signal(name)) for name in ("355", "387"))
    air = lidararray.molecular(elastic.altitude, elastic.wavelength, raman.wavelength, atmosphere=elastic)
    fitted, stored = calibrate.overlap(elastic, raman, air), measured(archive.product("overlap_355"))
    np.testing.assert_allclose(fitted.overlap, stored.overlap, rtol=1e-4)

    keys = {"zero_bin": {"BT0": 5}, "dead_time_ns": 4, "step_m": 120, "top_m": 12_000, "slot_minutes": 30}
    ours = preprocess.signal(archive.raw(), ["BT0", "BC0"], overlap=fitted, **keys).sel(altitude=slice(None, 5000))
    theirs = measured(archive.signal("355")).sel(altitude=ours.altitude)
    np.testing.assert_allclose(ours.signal, theirs.signal, rtol=1e-3)
    assert ((ours.quality_flag ^ theirs.quality_flag) & Quality.INCOMPLETE_OVERLAP == 0).all()

    one = archive.profile("raman_355", "2020-03-02T01:00", "2020-03-02T01:30").sel(altitude=LOW)
    np.testing.assert_allclose(
        one.extinction, archive.product("raman_355").extinction.sel(time=one.time, altitude=LOW), rtol=1e-3
    )


def test_a_declared_change_is_never_crossed_and_needs_no_raw_data(copy):
    append(copy, '[[periods]]\nstart = 2020-03-02\nend = 2020-03-03\nstation.instrument = "new mirror"')
    with without_profiles(copy):
        update(copy, products="overlap_355")
    assert (measured(lidararray.open_archive(copy).product("overlap_355")).overlap_nights == 1).all()


def test_a_new_day_makes_only_its_neighbours_due_and_the_order_changes_nothing(copy, tmp_path):
    append(copy, "[calibration]\noverlap_days = 1")
    update(copy, products="raman_355")
    simulation([Session("2020-03-04T01:00", 30)]).write_raw(tmp_path / "raw")
    assert update(copy, tmp_path / "raw", products="raman_355").done == 2
    assert "raman_355" not in due(copy)
    found = lidararray.open_archive(copy).product("raman_355").compute()
    shutil.rmtree(copy / "products.zarr")
    update(copy, products="raman_355")
    xr.testing.assert_identical(lidararray.open_archive(copy).product("raman_355").compute(), found)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('signals.387.overlap_file = "station.toml"', "shares its overlap with signals.355"),
        ('signals.355.overlap_file = "station.toml"', "not both"),
        ('products.overlap_355 = {method = "klett", elastic = "355"}', "stored under this name"),
    ],
)
def test_keys_that_contradict_the_fit_are_refused(station, keys, message):
    archive = station[0]
    with pytest.raises(lidararray.LidarArrayError, match=message):
        archive.preview("2020-03-01", "raman_355", f"{archive.station.text}\n[[periods]]\nstart = 2020-01-01\n{keys}")
