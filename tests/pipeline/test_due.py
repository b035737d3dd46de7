"""Each change makes due exactly the days and products that it touches."""

import json
import shutil
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray.simulate import Lidar, Session
from lidararray.variables.flags import Status
from tests import archives
from tests.archives import DAYS, append, due, measured, update


def product(archive, name="klett_355", variant=None):
    return measured(lidararray.open_archive(archive, variant).product(name))


def edit(archive, old, new):
    path = archive / "station.toml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def period(start, end, setting):
    return f"[[periods]]\nstart = {start}:00\nend = {end}:00\n{setting}"


def days_due(archive):
    return sorted({day for days in due(archive).values() for day in days})


def test_a_second_run_writes_nothing(small_station, small_copy):
    before = archives.stamps(small_copy)
    outcome = update(small_copy, small_station.raw)
    assert (outcome.done, outcome.unchanged) == (0, 3)
    assert archives.stamps(small_copy) == before


def test_comments_and_periods_without_data_make_nothing_due(small_copy):
    append(small_copy, "# A note.\n" + period("2020-03-02T10:00", "2020-03-03T10:00", "exclude = true"))
    assert not due(small_copy)


def test_a_period_changes_its_slots_of_its_product_and_is_undone_whole(small_station, small_copy):
    original = (small_copy / "station.toml").read_text()
    append(small_copy, period("2020-03-02T01:30", "2020-03-02T02:00", "products.klett_355.lidar_ratio_sr = 35"))
    assert due(small_copy)["klett_355"] == ["2020-03-02"]
    assert not {"raman_355", "clouds", "quicklook"} & due(small_copy).keys()
    preview = lidararray.open_archive(small_copy).preview("2020-03-02", "klett_355")
    assert update(small_copy).done == 1

    changed, before = product(small_copy), measured(small_station.contents["klett_355"])
    np.testing.assert_allclose(changed["lidar_ratio"].max("altitude"), [50, 50, 50, 35, 50, 50])
    xr.testing.assert_equal(changed.drop_isel(time=3), before.drop_isel(time=3))
    xr.testing.assert_equal(measured(preview)["backscatter"], changed["backscatter"].sel(time="2020-03-02"))
    made_with = lidararray.open_archive(small_copy).provenance("klett_355", "2020-03-02")["settings"]
    assert sum('"lidar_ratio_sr": 35' in json.dumps(settings) for settings in made_with) == 1

    (small_copy / "station.toml").write_text(original)
    update(small_copy)
    archives.assert_same(small_copy, small_station.contents)


def test_a_channel_makes_due_only_the_products_that_use_it(small_station, small_copy):
    append(small_copy, period("2020-03-04T01:10", "2020-03-05T00:00", "channels.BC1.dead_time_ns = 3"))
    assert due(small_copy)["raman_355"] == ["2020-03-04"]
    # The Raman signal is evidence for or against Klett's values, but the clouds do not use it.
    assert set(due(small_copy)) == {"raman_355", "klett_355", "layers"}
    update(small_copy, force=True)
    xr.testing.assert_identical(product(small_copy, "clouds"), measured(small_station.contents["clouds"]))
    # Two of the slot's six profiles have the old dead time, and are not averaged with the others.
    assert product(small_copy, "raman_355")["profile_count"].values.tolist() == [6, 6, 6, 6, 4, 6]


def test_excluded_minutes_leave_the_rest_of_the_slot(small_copy):
    append(small_copy, period("2020-03-01T00:00", "2020-03-01T01:40", "exclude = true"))
    assert days_due(small_copy) == ["2020-03-01"]
    update(small_copy)
    first = product(small_copy).isel(time=slice(2))
    assert first["status"].values.tolist() == [Status.EXCLUDED, Status.GOOD]
    assert first["measurement_start"].values[1] == np.datetime64("2020-03-01T01:40")


def test_a_new_sounding_makes_due_the_days_that_it_serves(small_station, small_copy):
    (sounding,) = small_copy.rglob("*.csv")
    edit(small_copy, f'"{sounding.relative_to(small_copy)}"', f'"{sounding.relative_to(small_copy)}", "late/*.csv"')
    assert not due(small_copy)
    air = archives.simulation().sounding()
    levels = zip(air.altitude.values, air.pressure.values / 100, air.temperature.values - 270, strict=True)
    (small_copy / "late").mkdir()
    rows = ["time,altitude_m,pressure_hpa,temperature_c", *(f"2020-03-04T12:00,{z},{p},{t}" for z, p, t in levels)]
    (small_copy / "late" / "new.csv").write_text("\n".join(rows))
    assert days_due(small_copy) == ["2020-03-04"]


def test_a_day_years_before_the_first_leaves_the_others_done(small_station, small_copy, tmp_path):
    archives.simulation(["2016-02-29T01:00"]).write_raw(tmp_path / "old")
    lidararray.ingest(small_copy, tmp_path / "old")
    assert days_due(small_copy) == ["2016-02-29"]
    assert update(small_copy).done == 1
    plain = measured(xr.open_zarr(small_copy / "products.zarr", group="klett_355", chunks={"time": -1})[["status"]])
    assert [str(time)[:16] for time in plain["time"].values[:3]] == [
        "2016-02-29T01:15",
        "2016-02-29T01:45",
        "2020-03-01T01:15",
    ]
    later = lidararray.open_archive(small_copy).product("klett_355").sel(time=slice("2020-03-01", None))
    xr.testing.assert_equal(later.compute(), small_station.contents["klett_355"])


def test_a_late_file_makes_due_only_its_utc_day(tmp_path):
    made = archives.simulation(["2020-03-01T02:00", "2020-03-01T06:00"], minutes=30)
    *early, late = made.write_raw(tmp_path / "raw")
    made.write_station(tmp_path / "archive", station={"utc_offset_h": 5.75})
    update(tmp_path / "archive", early)
    times = product(tmp_path / "archive")["measurement_start"].values.astype("M8[m]").astype(str)
    assert times.tolist() == ["2020-02-29T20:15", "2020-02-29T20:30", "2020-03-01T00:15", "2020-03-01T00:30"]
    lidararray.ingest(tmp_path / "archive", late)
    assert days_due(tmp_path / "archive") == ["2020-03-01"]


def test_a_corrected_clock_moves_the_results_and_leaves_none_behind(small_station, small_copy, small_start):
    for archive in (small_copy, small_start):
        append(archive, "[[periods]]\nend = 2030-01-01\nstation.utc_offset_h = 3")
        update(archive, small_station.raw)
    assert str(product(small_copy)["time"].values[0])[:16] == "2020-02-29T22:15"
    archives.assert_same(small_copy, archives.contents(small_start))


def test_two_setups_in_one_slot_are_both_kept_and_never_averaged(small_start, tmp_path):
    longer = replace(archives.LIDAR, bins=2400, power=3.0)
    archives.simulation(["2020-03-01T01:00"], minutes=40).write_raw(tmp_path / "raw" / "a")
    archives.simulation(["2020-03-01T01:40"], minutes=50, lidar=longer).write_raw(tmp_path / "raw" / "b")
    update(small_start, tmp_path / "raw")
    archive, result = lidararray.open_archive(small_start), product(small_start)
    assert [archive.raw(key).sizes["time"] for key in archive.setups] in ([8, 10], [10, 8])
    assert result["profile_count"].values.tolist() == [6, 4, 6]
    np.testing.assert_allclose(result["share_kept"], [1, 4 / 6, 1], rtol=1e-6)
    np.testing.assert_allclose(result["lidar_constant"] / result["lidar_constant"][0], [1, 3, 3], rtol=0.05)
    with pytest.raises(lidararray.LidarArrayError, match=archive.setups[0]):
        archive.raw()


def test_a_setup_without_a_signal_says_so_and_serves_the_other_products(small_copy, tmp_path):
    elastic_only = Lidar.of("355", bins=2048, profile_seconds=300)
    archives.simulation(["2020-03-03T01:00"], lidar=elastic_only).write_raw(tmp_path / "raw")
    update(small_copy, tmp_path / "raw")
    assert (product(small_copy).sel(time="2020-03-03")["status"] == Status.GOOD).all()
    assert (product(small_copy, "raman_355").sel(time="2020-03-03")["status"] == Status.NO_SIGNAL).all()


def test_dark_files_serve_the_next_day_only_if_it_has_none(small_copy, tmp_path):
    def add_dark(start):
        archives.simulation([Session(start, 10, "dark")]).write_raw(tmp_path / start[:10])
        lidararray.ingest(small_copy, tmp_path / start[:10])

    add_dark("2020-03-02T03:00")
    assert days_due(small_copy) == ["2020-03-01", "2020-03-02"]
    update(small_copy)
    add_dark("2020-03-01T03:00")
    assert days_due(small_copy) == ["2020-03-01"]


def test_a_variant_stands_beside_the_main_products(small_station, small_copy):
    append(small_copy, "[[periods]]\nstart = 2000-01-01\nproducts.klett_355.lidar_ratio_sr = 30")
    update(small_copy, variant="marine", products="klett_355")
    assert product(small_copy, variant="marine")["lidar_ratio"].max() == 30
    assert lidararray.open_archive(small_copy, "marine").groups == ["klett_355"]
    archives.assert_same(small_copy, small_station.contents)
    with pytest.raises(lidararray.LidarArrayError, match="cannot name a variant"):
        lidararray.process(small_copy, variant="../outside")


def test_a_part_made_with_other_settings_is_owned_up_to(small_copy):
    append(small_copy, "[[periods]]\nstart = 2000-01-01\nproducts.klett_355.lidar_ratio_sr = 30")
    update(small_copy, start="2020-03-02", end="2020-03-02")
    assert due(small_copy)["klett_355"] == ["2020-03-01", "2020-03-04"]
    with pytest.warns(UserWarning, match="out of date"):
        assert "other settings" in product(small_copy).attrs["warning"]
    update(small_copy)
    assert "warning" not in product(small_copy).attrs


def test_another_grid_is_made_whole_or_not_at_all(small_copy):
    edit(small_copy, "step_m = 120", "step_m = 150")
    with pytest.raises(lidararray.LidarArrayError, match="grid has changed"):
        lidararray.process(small_copy, start="2020-03-02", force=True)
    assert update(small_copy).done == 3
    assert product(small_copy).sizes["altitude"] == 80


def test_a_variable_that_moves_to_another_day_is_kept(small_copy, monkeypatch):
    monkeypatch.setattr("lidararray.pipeline.process.COMMIT_S", -1)
    as_raman = 'products.klett_355 = {method = "raman", raman = "387"}'
    append(small_copy, period("2020-03-01T00:00", "2020-03-01T23:00", as_raman))
    update(small_copy, products="klett_355")
    edit(small_copy, "2020-03-01T", "2020-03-04T")
    update(small_copy, products="klett_355")
    has_it = product(small_copy)["lidar_ratio_uncertainty"].notnull().any("altitude")
    assert has_it.values.tolist() == [False] * 4 + [True] * 2


def test_a_deleted_group_is_made_again(small_station, small_copy):
    shutil.rmtree(small_copy / "products.zarr" / "klett_355")
    assert due(small_copy) == {"klett_355": list(DAYS)}
    update(small_copy)
    archives.assert_same(small_copy, small_station.contents)


def test_a_new_estimate_makes_due_only_the_days_whose_calibration_moved(small_copy, tmp_path):
    append(small_copy, '[products.attenuated]\nmethod = "attenuated"\nelastic = "355"')
    update(small_copy)
    archives.simulation(["2020-09-01T01:00"]).write_raw(tmp_path / "far")
    assert update(small_copy, tmp_path / "far").done == 1
    archives.simulation(["2020-03-03T01:00"]).write_raw(tmp_path / "near")
    assert update(small_copy, tmp_path / "near").done > 1
    found = lidararray.open_archive(small_copy).product("attenuated").sel(time=slice("2020-03-04")).compute()
    update(small_copy, force=True, end="2020-03-04")
    xr.testing.assert_identical(lidararray.open_archive(small_copy).product("attenuated").sel(time=found.time), found)


def test_products_record_their_settings_inputs_and_software(small_station):
    attrs = xr.open_zarr(small_station.archive / "products.zarr", group="raman_355").attrs
    assert json.loads(attrs["settings"])["signals"].keys() == {"355", "387"}
    assert json.loads(attrs["inputs"])["raw_profiles"] == 36
    assert attrs["software"] == f"lidararray {lidararray.__version__}"
    assert lidararray.open_archive(small_station.archive).provenance("raman_355", DAYS[0])["inputs"]["atmosphere"]


def test_a_lazy_signal_gives_the_stored_product_again(small_station, no_compute):
    archive = lidararray.open_archive(small_station.archive)
    with no_compute():
        signal = archive.signal("355")
        air = lidararray.molecular(signal.altitude, signal.wavelength, atmosphere=signal)
        klett = lidararray.retrieve.klett(signal, air, lidar_ratio=50)
    stored = small_station.contents["klett_355"]["backscatter"].sel(altitude=slice(900, 4000))
    np.testing.assert_allclose(klett["backscatter"].sel(altitude=stored.altitude), stored, rtol=0.01, atol=1e-8)


def test_renaming_a_function_makes_nothing_due(small_copy, monkeypatch):
    append(small_copy, '[products.attenuated]\nmethod = "attenuated"\nelastic = "355"')
    update(small_copy)
    monkeypatch.setattr(import_module("lidararray.calibrate.lidar_constant")._fit, "__qualname__", "renamed")
    assert due(small_copy) == {}
