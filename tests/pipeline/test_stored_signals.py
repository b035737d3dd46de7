"""What follows pre-processing reads the stored signals, and gets what it would get from the raw data."""

import shutil
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray.simulate import Lidar, Session
from tests import archives
from tests.archives import DAYS, append, due, measured, update

ALWAYS = "[[periods]]\nstart = 2000-01-01\n"
LATER_CHANGES = {
    "lidar ratio": ALWAYS + "products.klett_355.lidar_ratio_sr = 35",
    "one slot's window": "[[periods]]\nstart = 2020-03-02T01:30:00\nend = 2020-03-02T02:00:00\n"
    "products.klett_355.reference_m = [6000, 8000]",
    "overlap function": ALWAYS + 'signals.355.overlap_file = "overlap.txt"\nsignals.355.full_overlap_m = 200',
    "longer means": ALWAYS
    + "products.raman_355.min_averaging_minutes = 60\nproducts.raman_355.max_averaging_minutes = 60",
    "calibration pass": '[products.attenuated]\nmethod = "attenuated"\nelastic = "355"',
    "layers": "[layers]\nthickness_m = 400",
}


@contextmanager
def without_profiles(archive):
    """The chunks of all raw profiles are elsewhere meanwhile: their signals, times and settings."""
    folders = [path.parent for path in (archive / "raw.zarr").glob("*/*/zarr.json") if '"profile"' in path.read_text()]
    chunks = {path: path.read_bytes() for folder in folders for path in folder.glob("c.*")}
    assert {path.parent.name for path in chunks} >= {"raw_signal", "time_bounds", "shots"}
    for path in chunks:
        path.unlink()
    yield
    for path, content in chunks.items():
        path.write_bytes(content)


def assert_same_from_raw(archive):
    found = archives.contents(archive)
    for name in ("products.zarr", ".signals"):
        shutil.rmtree(archive / name)
    update(archive)
    archives.assert_same(archive, found)


@pytest.mark.parametrize("change", LATER_CHANGES)
def test_a_later_change_needs_no_raw_data_and_gives_the_same_bits(small_copy, change):
    (small_copy / "overlap.txt").write_text("range overlap\n0 0\n300 0.8\n1500 1\n")
    append(small_copy, LATER_CHANGES[change])
    with without_profiles(small_copy):
        assert update(small_copy).done
    assert_same_from_raw(small_copy)


@pytest.mark.parametrize("key", ["channels.BC0.dead_time_ns = 3", "clouds.cirrus_base_m = 5000", "exclude = true"])
def test_a_change_of_preprocessing_reads_the_raw_data_of_its_days(small_copy, key):
    append(small_copy, f"[[periods]]\nstart = 2020-03-04T01:20:00\n{key}")
    with without_profiles(small_copy), pytest.warns(UserWarning, match="1 failed"):
        (failure,) = lidararray.process(small_copy, workers=0).failures
    assert failure.startswith("2020-03-04")
    update(small_copy)
    assert_same_from_raw(small_copy)


def test_signals_profiles_and_previews_need_no_raw_data(small_copy):
    def read():
        archive = lidararray.open_archive(small_copy)
        signals = [archive.signal("387", screened=False, fine=True).compute(), archive.signal("355").compute()]
        return [*signals, archive.profile("raman_355", DAYS[0], DAYS[2]), archive.preview(DAYS[1], "layers")]

    with without_profiles(small_copy):
        stored = read()
    shutil.rmtree(small_copy / ".signals")
    for one, from_raw in zip(stored, read(), strict=True):
        xr.testing.assert_identical(one, from_raw)


def test_products_of_products_read_the_stored_ones(tmp_path, monkeypatch):
    lidar = Lidar.of("355", "387", "532p", "532s", bins=2048, profile_seconds=300)
    starts = ["2020-03-01T01:00", Session("2020-03-01T02:00", 10, "plus45"), Session("2020-03-01T02:10", 10, "minus45")]
    archive = archives.build(tmp_path / "archive", tmp_path / "raw", archives.simulation(starts, lidar=lidar))
    append(archive, '[products.angstrom]\nmethod = "angstrom"\nfirst = "raman_355"\nsecond = "klett_532"')
    append(archive, "[layers]\nthickness_m = 400")
    with monkeypatch.context() as patch, without_profiles(archive):
        for name in ("klett", "raman"):
            patch.setattr(lidararray.retrieve, name, None)
        assert update(archive).done == 1
    assert measured(lidararray.open_archive(archive).product("angstrom"))["backscatter_angstrom"].notnull().any()
    assert_same_from_raw(archive)


@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:-9] + b"x" + content[-8:]])
def test_damaged_signals_are_made_again(small_copy, damage):
    path = small_copy / ".signals" / "products" / DAYS[1]
    content = path.read_bytes()
    path.write_bytes(damage(content))
    append(small_copy, LATER_CHANGES["lidar ratio"])
    update(small_copy)
    with without_profiles(small_copy):
        assert lidararray.open_archive(small_copy).signal("355")["signal"].notnull().any()
    assert_same_from_raw(small_copy)


def test_a_variant_keeps_its_settings_and_shares_the_signals(small_station, small_copy, tmp_path):
    (small_copy / "station-marine.toml").write_text("[products.klett_355]\nlidar_ratio_sr = 25\n")
    with without_profiles(small_copy):
        update(small_copy, variant="marine")
    assert due(small_copy) == due(small_copy, "marine") == {}
    assert not (small_copy / ".signals" / "products-marine").exists()
    archives.assert_same(small_copy, small_station.contents)

    # It follows the station file in all else, and takes up new days.
    append(small_copy, "[[periods]]\nend = 2020-03-02\nexclude = true")
    archives.simulation(["2020-03-03T01:00"]).write_raw(tmp_path / "raw")
    assert update(small_copy, tmp_path / "raw", variant="marine").done == 2
    variant = lidararray.open_archive(small_copy, "marine")
    ratios = measured(variant.product("klett_355"))["lidar_ratio"].max("altitude")
    np.testing.assert_array_equal(ratios, [np.nan] * 2 + [25] * 6)
    assert variant.profile("klett_355", DAYS[1], DAYS[2])["lidar_ratio"].max() == 25


@pytest.mark.parametrize(
    "text", ["[products.klett_355]\nlidar_ratio = 25", "[products.klet]\nlidar_ratio_sr = 25", "= ["]
)
def test_a_mistake_in_a_variant_names_its_file(small_copy, text):
    (small_copy / "station-marine.toml").write_text(text)
    with pytest.raises(lidararray.LidarArrayError, match=r"^station-marine\.toml"):
        lidararray.process(small_copy, variant="marine")


def test_a_failed_day_keeps_its_old_values_and_is_marked_out_of_date(small_station, small_copy):
    original = (small_copy / "station.toml").read_text()
    append(small_copy, ALWAYS + "products.klett_355.lidar_ratio_sr = 35")
    (small_copy / ".signals" / "products" / DAYS[1]).unlink()
    for _ in range(2):
        with without_profiles(small_copy), pytest.warns(UserWarning, match="1 failed"):
            assert lidararray.process(small_copy, workers=0).failures[0].startswith(DAYS[1])
    archive = lidararray.open_archive(small_copy)
    with pytest.warns(UserWarning, match="out of date"):
        product = archive.product("klett_355").compute()
    xr.testing.assert_equal(product.sel(time=DAYS[1]), small_station.contents["klett_355"].sel(time=DAYS[1]))
    assert product["lidar_ratio"].sel(time=DAYS[0]).max() == 35
    assert due(small_copy)["klett_355"] == [DAYS[1]]
    made = archive.provenance("klett_355", DAYS[1])
    assert (made["fingerprint"], made["settings"][0]["products"]["klett_355"].get("lidar_ratio_sr", 50)) == (None, 50)

    (small_copy / "station.toml").write_text(original)
    update(small_copy)
    archives.assert_same(small_copy, small_station.contents)
