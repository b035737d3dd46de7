"""What reads an archive's products: the same on any workers, only the stored days, and a warning if they are old."""

import shutil
import warnings

import distributed
import netCDF4
import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import lidararray
from lidararray.analysis import comparison
from lidararray.archive.folder import LocalFolder
from lidararray.cli import app
from lidararray.errors import InputError
from lidararray.export import containers
from lidararray.simulate import Lidar
from lidararray.station.site import Grid, Site
from lidararray.variables import VARIABLES
from tests import archives
from tests.archives import DAYS, update

# The other groups that a change touches warn too.
pytestmark = pytest.mark.filterwarnings("ignore:.*out of date")
READERS = {
    "climatology": lambda archive, out, **more: lidararray.climatology(archive, "klett_355", **more),
    "validate": lambda archive, out, **more: lidararray.validate(archive, "klett_355", "raman_355", **more),
    "reference": lambda archive, out, **more: lidararray.validate(archive, "raman_355", "klett_355", **more),
    "export": lambda archive, out, **more: xr.load_dataset(
        lidararray.export_products(archive, "netcdf", out / "a.nc", product="klett_355", **more).paths[0]
    ),
}


def edit(archive, old, new):
    text = (archive / "station.toml").read_text()
    assert old in text
    (archive / "station.toml").write_text(text.replace(old, new))


def without_raman(archive):
    text = (archive / "station.toml").read_text()
    (archive / "station.toml").write_text(text.partition("[products.raman_355]")[0])


def opened(path):
    dataset = xr.open_zarr(path).load() if path.is_dir() else xr.load_dataset(path, decode_times=False)
    for key in ("history", "FILE_GENERATION_DATE"):
        dataset.attrs.pop(key, None)
    return dataset


@pytest.fixture(scope="module")
def address():
    """Two threads, since the NetCDF library must not be used by both at once."""
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster:
        yield cluster.scheduler_address


@pytest.mark.filterwarnings("error:.*out of date")
@pytest.mark.parametrize("reader", ["climatology", "validate"])
def test_statistics_are_identical_on_any_workers(small_station, address, reader, monkeypatch):
    monkeypatch.setattr(comparison, "CELLS_A_BLOCK", 100)
    results = [
        READERS[reader](small_station.archive, None, **way) for way in ({}, {"workers": 0}, {"scheduler": address})
    ]
    assert "warning" not in results[0].attrs
    for other in results[1:]:
        xr.testing.assert_identical(other, results[0])


def test_a_dataset_with_a_graph_is_scored_on_the_cluster(small_station, address):
    archive = lidararray.open_archive(small_station.archive)
    sides = archive.product("klett_355"), None, archive.product("raman_355")
    xr.testing.assert_identical(lidararray.validate(*sides, scheduler=address), lidararray.validate(*sides, workers=0))


@pytest.mark.parametrize("format", ["netcdf", "zarr", "earlinet", "geoms"])
def test_workers_write_the_same_files(small_station, address, tmp_path, monkeypatch, format):
    monkeypatch.chdir(tmp_path)  # which is not the worker's directory
    options = {"product": "layers" if format == "zarr" else "klett_355", "split": "day"}
    here = lidararray.export_products(small_station.archive, format, "here", **options)
    there = lidararray.export_products(small_station.archive, format, "there", scheduler=address, **options)
    assert (there.missing, there.skipped) == (here.missing, here.skipped)
    assert [path.relative_to("there") for path in there.paths] == [path.relative_to("here") for path in here.paths]
    assert len(here.paths) >= len(DAYS)
    for one, other in zip(here.paths, there.paths, strict=True):
        xr.testing.assert_identical(opened(one), opened(other))


def test_workers_that_see_another_folder_are_refused(small_station, address, tmp_path, monkeypatch):
    """On Linux this path is each process's own working directory, as if they were on two machines."""
    monkeypatch.chdir(tmp_path)
    try:
        archive = shutil.copytree(small_station.archive, "/proc/self/cwd/archive")
    except OSError:
        pytest.skip("needs Linux")
    for reader in READERS.values():
        with pytest.raises(InputError, match=r"cannot see /proc/self/cwd/archive/products.zarr as it is here"):
            reader(archive, tmp_path, scheduler=address)
    with pytest.raises(InputError, match="cannot see /proc/self/cwd itself"):
        lidararray.export_products(small_station.archive, "netcdf", "/proc/self/cwd/out", scheduler=address)
    assert [path.name for path in tmp_path.iterdir()] == ["archive"]


@pytest.mark.parametrize(
    "command", ["validate --reference raman_355 --json", "climatology --out {}/c.nc", "export --out {}/e.nc"]
)
def test_the_commands_take_a_scheduler(small_station, address, tmp_path, monkeypatch, command):
    monkeypatch.setattr("lidararray.view.statistics.climatology_figures", lambda tree: {})  # slow to draw
    arguments = [*command.format(tmp_path).split(), str(small_station.archive), "--product", "klett_355"]
    ended = CliRunner().invoke(app, [*arguments, "--scheduler", address])
    assert (ended.exit_code, ended.stderr.startswith("Dashboard: ")) == (0, True)
    refused = CliRunner().invoke(app, [*arguments, "--scheduler", address, "--workers", "2"])
    assert "not both" in str(refused.exception)


@pytest.fixture(scope="module")
def sparse(small_station, tmp_path_factory):
    """The three nights, and one three years before them."""
    folder = tmp_path_factory.mktemp("sparse")
    archive = shutil.copytree(small_station.archive, folder / "archive")
    archives.simulation(["2017-01-01T23:00"]).write_raw(folder / "raw")
    update(archive, folder / "raw")
    return archive


@pytest.mark.parametrize("reader", READERS)
def test_days_without_data_are_not_read(sparse, tmp_path, monkeypatch, reader):
    keys, read = set(), LocalFolder.read
    monkeypatch.setattr(LocalFolder, "read", lambda folder, key: keys.add(key) or read(folder, key))
    READERS[reader](sparse, tmp_path)
    assert len({key.split(".")[1] for key in keys if "/c." in key}) == 4


@pytest.mark.parametrize(("name", "trusted"), [("a.nc", True), ("a.nc", False), ("a.zarr", True)])
def test_an_export_has_every_slot_of_the_empty_years(sparse, tmp_path, monkeypatch, name, trusted):
    """Also the codes, for which neither format has a fill value."""
    if not trusted:
        monkeypatch.setattr(containers, "_keeps_blanks", lambda: False)
    format = "zarr" if name == "a.zarr" else "netcdf"
    (path,) = lidararray.export_products(sparse, format, tmp_path / name, product="klett_355", screened=True).paths
    stored = lidararray.open_archive(sparse).product("klett_355", screened=True)
    with xr.open_dataset(path) as exported:
        assert np.array_equal(exported["time"], stored["time"])
        for key in ("status", "quality_flag", "backscatter_verdict", "backscatter", "time_bounds", "measurement_stop"):
            assert exported[key].dtype == stored[key].dtype
            np.testing.assert_array_equal(exported[key], stored[key])
        night = {"time": "2017-01-01"}
        terms = exported["backscatter_systematic_terms"].sel(night).transpose("time", ...)
        np.testing.assert_array_equal(terms, stored["backscatter_systematic_terms"].sel(night))
    if format == "netcdf":
        with netCDF4.Dataset(path) as file:
            assert not np.ma.is_masked(file["quality_flag"][20_000])


@pytest.fixture(scope="module")
def mixed(small_station, tmp_path_factory):
    """The lidar ratio was changed, and only the last night made anew."""
    archive = shutil.copytree(small_station.archive, tmp_path_factory.mktemp("mixed") / "archive")
    edit(archive, "lidar_ratio_sr = 50", "lidar_ratio_sr = 40")
    update(archive, start=DAYS[2])
    return archive


@pytest.mark.parametrize("reader", READERS)
def test_an_edited_station_file_gives_a_warning(small_copy, tmp_path, reader):
    edit(small_copy, "lidar_ratio_sr = 50", "lidar_ratio_sr = 40")
    with pytest.warns(UserWarning, match=r"klett_355 is out of date on 3 days \(2020-03-01 to 2020-03-04\)"):
        result = READERS[reader](small_copy, tmp_path)
    assert "klett_355 is out of date" in result.attrs["warning"]


@pytest.mark.parametrize("reader", READERS)
def test_mixed_days_give_a_warning_unless_the_span_leaves_the_old_ones_out(mixed, tmp_path, reader):
    with pytest.warns(UserWarning, match="out of date on 2 days .* mixed with 1 newer day"):
        READERS[reader](mixed, tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*out of date")
        assert "warning" not in READERS[reader](mixed, tmp_path, start=DAYS[2]).attrs


def test_the_warning_goes_along_with_datasets_stores_and_files(mixed, tmp_path):
    with pytest.warns(UserWarning, match="out of date"):
        product = lidararray.open_archive(mixed).product("klett_355")
    with pytest.warns(UserWarning, match="out of date"):
        paths = [
            lidararray.export_products(mixed, one, tmp_path / one, product="klett_355").paths[0]
            for one in ("netcdf", "earlinet", "geoms")
        ]
    assert "out of date" in opened(paths[1]).attrs["comment"]
    assert "out of date" in opened(paths[2]).attrs["DATA_CAVEATS"]
    for source in (product, paths[0], mixed / "products.zarr" / "klett_355"):
        with pytest.warns(UserWarning, match="out of date"):
            assert "out of date" in lidararray.climatology(source, variables=["optical_depth"]).attrs["warning"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("new day", r"klett_355 lacks 1 day \(2020-03-09\)"),
        ("new sounding", "klett_355 is out of date on 3 days"),
        ("no raw data", "klett_355 is out of date on 3 days"),
        ("broken file", "klett_355 may be out of date. It cannot be held against station.toml"),
    ],
)
def test_other_ways_to_be_out_of_date(small_copy, tmp_path, change, message):
    if change == "new day":
        archives.simulation(["2020-03-09T01:00"]).write_raw(tmp_path / "raw")
        lidararray.ingest(small_copy, tmp_path / "raw", workers=0)
    elif change == "new sounding":
        (sounding,) = small_copy.rglob("*.csv")
        sounding.write_text("\n".join(sounding.read_text().splitlines()[:-100]))
    elif change == "no raw data":
        shutil.rmtree(small_copy / "raw.zarr")
        assert "warning" not in READERS["climatology"](small_copy, None).attrs
        edit(small_copy, "lidar_ratio_sr = 50", "lidar_ratio_sr = 40")
    else:
        archives.append(small_copy, "[nonsense")
    with pytest.warns(UserWarning, match=message):
        READERS["climatology"](small_copy, None)


def test_a_variant_is_held_against_its_own_keys(small_copy):
    (small_copy / "station-low.toml").write_text("products.klett_355.lidar_ratio_sr = 30")
    update(small_copy, variant="low", products="klett_355")
    assert "warning" not in lidararray.validate(small_copy, "klett_355", "low").attrs
    (small_copy / "station-low.toml").unlink()
    with pytest.warns(UserWarning, match=r"into station-low.toml, if any. Run `lidararray process --variant low`"):
        lidararray.validate(small_copy, "klett_355", "low")


def test_a_removed_product_is_exported_only_by_name(small_copy, tmp_path):
    without_raman(small_copy)
    result = lidararray.export_products(small_copy, "netcdf", tmp_path / "all")
    assert [path.name for path in result.paths] == ["hil_klett_355.nc"]
    assert result.skipped == ["raman_355 is no longer in station.toml, and is exported only by name"]
    with pytest.warns(UserWarning, match="raman_355 is no longer in station.toml"):
        assert lidararray.export_products(small_copy, "netcdf", tmp_path / "one", product="raman_355").paths


def test_a_network_names_the_stations_that_are_out_of_date(small_copy, tmp_path):
    network = lidararray.join_catalogs([small_copy], tmp_path / "network.yaml")
    archives.append(small_copy, "# Only a comment.")
    assert "warning" not in network.open("klett_355").attrs
    update(small_copy)
    edit(small_copy, "lidar_ratio_sr = 50", "lidar_ratio_sr = 40")
    update(small_copy, products="raman_355")
    assert "warning" not in network.open("raman_355").attrs
    with pytest.warns(UserWarning, match="hil/klett_355 is out of date on 3 days"):
        assert "out of date" in network.open("klett_355").attrs["warning"]
    without_raman(small_copy)
    with pytest.warns(UserWarning, match="hil/raman_355 is no longer in station.toml"):
        network.open("raman_355")


def test_stations_on_other_grids_are_joined_as_xarray_would(small_station, tmp_path):
    site = Site(name="Coast", id="coa", latitude=40, longitude=5, altitude_m=15)
    lidar, grid = Lidar.of("355", bins=2048, profile_seconds=300), Grid(slot_minutes=20, step_m=90, top_m=9000)
    made = archives.simulation(["2020-03-04T01:00", "2020-03-07T01:00"], lidar=lidar, site=site, grid=grid)
    stations = {"hil": small_station.archive, "coa": archives.build(tmp_path / "coast", tmp_path / "raw", made)}
    joined = lidararray.join_catalogs(stations.values(), tmp_path / "network.yaml").open("klett_355")
    assert joined.sizes["time"] == 4 * 48 + 4 * 72
    assert (joined.attrs["method"], "station_id" in joined.attrs) == ("klett", False)
    for (station, archive), step in zip(stations.items(), (120, 90), strict=True):
        own = lidararray.open_archive(archive).product("klett_355").compute()
        fills = {name: VARIABLES[name].fill_value for name in own}
        own = own.reindex(altitude=joined["altitude"], method="nearest", tolerance=step * 0.5001, fill_value=fills)
        own = own.reindex(time=joined["time"], fill_value=fills)
        found = joined.sel(station=station)
        for name in own:
            np.testing.assert_array_equal(found[name], own[name], err_msg=name)
        part = {"time": slice(140, 160, 3), "altitude": 20}
        np.testing.assert_array_equal(found["backscatter"].isel(part), own["backscatter"].isel(part))
