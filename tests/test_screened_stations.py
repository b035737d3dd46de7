"""What is called usable at real stations, with the station file that `init` proposes."""

import functools
import re
import shutil

import numpy as np
import pytest

import lidararray
from lidararray.variables.flags import Quality
from lidararray.variables.verdicts import Verdict
from tests.archives import append, measured, without_fit

SMOKY = "real/licel_manaus_20110830_afternoon_night/signals"
CIRRUS = "real/licel_manaus_20120616_night_cirrus/signals"
PILAR = "real/licel_pilar_20241002_day_depol/signals"
SAO_PAULO = "real/licel_saopaulo_20170928_day_dark_aeronet"
GRANADA = "reference/scc_granada_20230222/elpp"
MANAUS_PRODUCTS = ("raman_355", "klett_355")
# The sun sets at Manaus at 18:00 local time, which is 22:00 UTC.
DAY, NIGHT = slice(None, "2011-08-30T21:59"), slice("2011-08-30T22:00", None)


@pytest.fixture(scope="module")
def ran(data, tmp_path_factory):
    @functools.cache
    def run(folder, fitted=True):
        """Without the `fitted` overlap, `init`'s estimate of full overlap serves."""
        archive = tmp_path_factory.mktemp("station")
        if not fitted:
            shutil.copytree(
                run(folder).url, archive, dirs_exist_ok=True, ignore=shutil.ignore_patterns("products.zarr")
            )
            (archive / "station.toml").write_text(without_fit(run(folder).station.text))
        lidararray.run(archive, data / folder, report=False, workers=0)
        return lidararray.open_archive(archive)

    return run


def screened(archive, name):
    return measured(archive.product(name, screened=True))


def test_manaus_s_sunset_gives_its_time_zone(ran):
    # The data's README: the recorder keeps local time, UTC−4.
    assert ran(SMOKY).station.base.station.utc_offset_h == -4


def test_the_smoke_that_an_analog_raman_signal_invents_by_day_is_not_usable(ran):
    # The data's README: the air at 5 to 11 km is clean, and by day 387 nm is analog alone, with a distorted baseline.
    aloft = {"time": DAY, "altitude": slice(5000, 11_000)}
    assert measured(ran(SMOKY).product("raman_355")).extinction.sel(aloft).mean() > 2e-5
    raman = screened(ran(SMOKY), "raman_355").sel(time=DAY)
    assert not any(raman[name].count() for name in ("backscatter", "extinction", "lidar_ratio", "optical_depth"))
    assert abs(screened(ran(SMOKY), "klett_355").extinction.sel(aloft).mean()) < 5e-6
    assert measured(ran(SMOKY).product("layers")).layer_base.fillna(0).max() < 5000


def test_the_same_signal_alone_is_not_usable_at_night_either(ran):
    archive = ran(CIRRUS)
    raman = measured(
        archive.preview("2012-06-16", "raman_355", archive.station.text.replace('["BT1", "BC1"]', '["BT1"]'))
    )
    assert raman.backscatter.count()
    assert not lidararray.screen(raman).backscatter.count()


def test_nothing_is_usable_where_manaus_s_overlap_is_still_rising(ran):
    # The data's README: the overlap is 0.80 at 1.5 km and 0.93 at 2.5 km.
    for name in ("klett_355", "raman_355"):
        product = screened(ran(SMOKY, False), name)
        low = product.sel(altitude=slice(None, 3000))
        assert not any(low[key].count() for key in ("backscatter", "extinction", "lidar_ratio", "optical_depth"))
        assert (product.optical_depth_verdict.sel(time=NIGHT) == Verdict.OVERLAP_STILL_RISING).all()
        assert not product.lidar_constant.count()
        assert product.backscatter.sel(time=NIGHT, altitude=slice(5000, 8000)).notnull().all()


def test_no_negative_lidar_ratio_is_left_above_manaus_s_overlap(ran):
    for archive in (ran(SMOKY), ran(SMOKY, False)):
        product = screened(archive, "raman_355")
        # Noise stays in, and at the edge of a layer a single slot may be all that is left.
        noise = np.sqrt((product.lidar_ratio_uncertainty**2).sum("time")) / product.lidar_ratio.count("time")
        assert (product.lidar_ratio.mean("time") + noise).min() > 0


def test_the_fitted_overlap_wins_manaus_s_night_back(ran):
    # The data's README, from a plain regression: 59 to 67 sr, and an overlap of 0.67, 0.80, 0.88 and 0.93.
    overlap = ran(SMOKY).product("overlap_355").sel(time="2011-08-31T01:15").interp(altitude=[1000, 1500, 2000, 2500])
    assert (abs(overlap.overlap - [0.67, 0.80, 0.88, 0.93]) < overlap.overlap_uncertainty).all()
    raman, klett = (screened(ran(SMOKY), name).sel(time=NIGHT, altitude=slice(1200, 2600)) for name in MANAUS_PRODUCTS)
    assert raman.lidar_ratio.notnull().mean() > 0.9
    assert 45 < raman.lidar_ratio.median() < 80
    assert float(klett.backscatter.mean() / raman.backscatter.mean()) == pytest.approx(1, abs=0.15)
    assert not (raman.quality_flag & Quality.ASSUMED_LIDAR_RATIO).any()


def test_a_steady_night_gets_positive_extinction_that_rests_on_the_prior(ran):
    raman = screened(ran(CIRRUS), "raman_355").sel(altitude=slice(1200, 3000))
    assert (raman.extinction > 0).all()
    assert (raman.quality_flag & Quality.ASSUMED_LIDAR_RATIO).all()


def test_check_names_both_faults_of_manaus(ran):
    overlap, baseline = lidararray.check(ran(SMOKY, False))[:2]
    assert (overlap.kind, baseline.kind, baseline.subject) == ("overlap", "analog_baseline", "Signal 387")
    assert baseline.end == "2011-08-30T21:45:00"


@pytest.mark.parametrize(("folder", "heights"), [(CIRRUS, slice(2000, 3000)), (PILAR, slice(1100, 1600))])
def test_negative_klett_backscatter_is_not_usable(ran, folder, heights):
    assert measured(ran(folder, False).product("klett_355")).backscatter.sel(altitude=heights).mean() < -1e-7
    product = screened(ran(folder, False), "klett_355")
    assert not product.backscatter.sel(altitude=heights).count()
    assert product.backscatter.mean("time").rolling(altitude=10).mean().min() > -1e-7


def test_manaus_s_cirrus_keeps_its_optical_depth(ran):
    # The data's README has 0.19, 0.18, 0.13 and 0.10.
    depth = screened(ran(CIRRUS), "clouds").optical_depth.sum("layer")
    assert depth.values == pytest.approx([0.19, 0.18, 0.13, 0.10], abs=0.03)


def test_a_signal_rebuilt_with_granada_s_calibration_is_refused_by_name(data, tmp_path):
    # The data's README: the files' polarisation K is wrong, so their depolarisation exceeds 1.
    text = lidararray.init(tmp_path, data / GRANADA)
    (tmp_path / "station.toml").write_text(text.replace("# gain_ratio = 1 ", "gain_ratio = 1 "))
    append(tmp_path, '[products.rebuilt]\nmethod = "klett"\nelastic = "532pol"')
    lidararray.run(tmp_path, data / GRANADA, report=False, workers=0)
    product = measured(lidararray.open_archive(tmp_path).product("rebuilt")).sel(altitude=slice(1500, 4000))
    assert (product.backscatter_verdict == Verdict.WRONG_POLARIZATION).all()
    assert any(one.kind == "polarization" and "signal 532pol" in one.evidence for one in lidararray.check(tmp_path))


def test_sao_paulo_s_infrared_borrows_a_window_and_agrees_with_the_photometer(ran):
    archive = ran(SAO_PAULO)
    product = screened(archive, "klett_1064").dropna("time", subset=["optical_depth"])
    assert (product.quality_flag & lidararray.Quality.BORROWED_REFERENCE).all()
    # AERONET has 0.215 at 1020 nm at 16:13 and 16:28 UTC, which an exponent of 1.65 makes 0.20 at 1064 nm.
    assert product.optical_depth.values == pytest.approx([0.20, 0.20], rel=0.3)
    exponent = screened(archive, "angstrom_532_1064").backscatter_angstrom.sel(altitude=slice(1500, 3500))
    assert 1 < exponent.mean() < 2


def test_the_estimated_overlap_of_sao_paulo_covers_a_later_one(data, tmp_path):
    raw = [data / SAO_PAULO / part for part in ("signals", "dark_current")]
    text = without_fit(lidararray.init(tmp_path, raw)) + f"\n[photometer]\nfiles = ['{data / SAO_PAULO}/*.lev20']\n"
    text = text.replace('elastic = "532"\n', 'elastic = "532"\nlidar_ratio_from = "photometer"\n', 1)
    (tmp_path / "station.toml").write_text(text)
    lidararray.run(tmp_path, raw, report=False, workers=0)
    archive = lidararray.open_archive(tmp_path)
    own = screened(archive, "klett_532").dropna("time", subset=["column_lidar_ratio"])
    # A stated range takes the place of the estimate and of its tolerance.
    stated = re.sub(r"full_overlap_m = 320.*\n(full_overlap_.*\n)*", "full_overlap_m = 900\n", text)
    later = archive.preview("2017-09-28", "klett_532", stated).sel(time=own.time)
    assert (later.lidar_ratio_source == own.lidar_ratio_source).all()
    apart = abs(own.column_lidar_ratio - later.column_lidar_ratio)
    total = np.hypot(own.column_lidar_ratio_uncertainty, own.column_lidar_ratio_systematic_uncertainty)
    assert ((apart > 15) & (apart < 2 * total)).values.tolist() == [True, True]
