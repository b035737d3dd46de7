import shutil

import numpy as np
import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker

import lidararray
from lidararray.archive.folder import Folder
from lidararray.archive.products import ProductStore, write_day
from lidararray.errors import ArchiveError, InputError
from lidararray.export import cf, export
from lidararray.variables.flags import Status


def assert_same(exported, stored):
    exported, stored = exported.drop_vars(["latitude", "longitude"]).compute(), stored.compute()
    exported = exported.rename_vars(source_name="source") if "source_name" in exported else exported
    assert set(exported.variables) == set(stored.variables)
    for name, variable in stored.variables.items():
        np.testing.assert_array_equal(exported[name].transpose(*variable.dims), variable, name)
        assert exported[name].attrs.get("units") == variable.attrs.get("units")
        assert variable.dtype.kind in "MOTU" or exported[name].dtype == variable.dtype


@pytest.mark.filterwarnings("ignore:The ioos_sos checker")
def test_each_kind_of_group_passes_the_cf_checker_and_keeps_its_values(archive, tmp_path):
    opened = lidararray.open_archive(archive)
    groups = ["klett_532", "layered_355", "attenuated_355", "clouds"]
    paths = export(archive, "netcdf", tmp_path, product=groups).paths
    assert [path.name for path in paths] == [f"hil_{name}.nc" for name in groups]
    CheckSuite.load_all_available_checkers()
    for name, path in zip(groups, paths, strict=True):
        with xr.open_dataset(path) as exported:
            assert_same(exported, opened.product(name))
            assert (exported.institution, exported.settings) == ("Universität Hügel", opened.product(name).settings)
        report = tmp_path / "report.txt"
        passed, crashed = ComplianceChecker.run_checker(
            str(path), ["cf:1.11"], 0, "strict", output_filename=str(report)
        )
        assert (passed, crashed) == (True, False), report.read_text()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("format", "name"), [("zarr", "a"), ("netcdf", "a.nc")])
def test_small_blocks_give_the_same_file(archive, tmp_path, monkeypatch, format, name):
    monkeypatch.setattr(cf, "VALUES_A_BLOCK", 2**19 if format == "zarr" else 2**15)
    assert export(archive, format, tmp_path / name, product="raman_355").paths == [tmp_path / name]
    with (xr.open_zarr if format == "zarr" else xr.open_dataset)(tmp_path / name) as exported:
        assert_same(exported, lidararray.open_archive(archive).product("raman_355"))


def test_several_products_and_splits(archive, tmp_path):
    both = {"product": ["layers", "clouds"]}
    june, july = export(archive, "zarr", tmp_path / "a.zarr", split="month", **both).paths
    assert (june.name, july.name) == ("a_2024-06.zarr", "a_2024-07.zarr")
    assert_same(
        xr.open_zarr(july, group="clouds"), lidararray.open_archive(archive).product("clouds").sel(time="2024-07")
    )
    paths = export(archive, "netcdf", tmp_path / "a.nc", split="year", **both).paths
    assert [path.name for path in paths] == ["a_layers_2024.nc", "a_clouds_2024.nc"]


@pytest.mark.parametrize(
    ("start", "end", "slots"),
    [(None, "2024-06", 48), ("2024-07-01", "2024-07-01", 48), ("2024-06-30T22:00", "2024-06-30T23:00Z", 2)],
)
def test_spans(archive, tmp_path, start, end, slots):
    export(archive, "netcdf", tmp_path / "a.nc", product="layers", start=start, end=end)
    with xr.open_dataset(tmp_path / "a.nc") as exported:
        assert exported.sizes["time"] == slots
        assert exported.time_coverage_start.startswith(start or "2024-06-30T00:00")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"format": "netcfd"}, 'Did you mean "netcdf"'),
        ({"split": "week"}, "Splits: day, month, year"),
        ({"product": "klett355"}, 'Did you mean "klett_355"'),
        ({"start": "2030"}, "no measurement from 2030"),
        ({"start": "04/10/2021"}, "year first"),
        ({"variant": "other"}, "no products in the variant"),
        ({"format": "zarr"}, "cannot hold the format"),
    ],
)
def test_what_cannot_be_done_is_refused_before_anything_is_written(archive, tmp_path, arguments, message):
    with pytest.raises((InputError, ArchiveError), match=message):
        export(archive, **{"format": "netcdf", "out": tmp_path / "a.nc"} | arguments)
    assert not list(tmp_path.iterdir())


def test_only_an_earlier_export_is_replaced(archive, tmp_path):
    (tmp_path / "link").symlink_to(archive / "raw.zarr")
    for out in (archive / "products.zarr", archive / "products-new.zarr", tmp_path / "link/inner.zarr"):
        with pytest.raises(InputError, match="would overwrite part of the archive"):
            export(archive, "zarr", out, product="layers")
    theirs = xr.Dataset({"a": 1})
    theirs.to_netcdf(tmp_path / "theirs.nc")
    theirs.to_zarr(tmp_path / "theirs.zarr", zarr_format=2)
    for format, ending in (("netcdf", "nc"), ("zarr", "zarr")):
        with pytest.raises(InputError, match="is no earlier export"):
            export(archive, format, tmp_path / f"theirs.{ending}", product="layers")
        assert xr.load_dataset(tmp_path / f"theirs.{ending}").equals(theirs)
        for product in ("layers", "clouds"):
            export(archive, format, tmp_path / f"ours.{ending}", product=product)
        assert "layer_base" not in xr.load_dataset(tmp_path / f"ours.{ending}")


@pytest.mark.parametrize(("format", "name"), [("netcdf", "a.nc"), ("zarr", "a.zarr")])
def test_a_full_disk_leaves_the_earlier_file_and_nothing_else(archive, tmp_path, monkeypatch, format, name):
    export(archive, format, tmp_path / name, product="layers")
    encoded, calls = cf._encoded, iter(range(3))

    def until_full(*args, **kwargs):
        if next(calls, None) is None:
            raise OSError(28, "No space left on device")
        return encoded(*args, **kwargs)

    monkeypatch.setattr(cf, "_encoded", until_full)
    with pytest.raises(InputError, match="cannot be written: No space left"):
        export(archive, format, tmp_path / name, product="clouds")
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert "layer_base" in xr.load_dataset(tmp_path / name)


def test_an_interrupted_day_gives_no_numbers(archive, tmp_path):
    copy = shutil.copytree(archive, tmp_path / "copy", ignore=shutil.ignore_patterns("raw"))
    store = ProductStore(Folder.at(copy))
    layout = store.layout("klett_355")
    half = {"backscatter": (("time", "altitude"), np.ones((layout.slots, layout.cells), np.float32))}
    write_day(store.folder / "klett_355", layout, layout.first_day, half)
    export(copy, "netcdf", tmp_path / "a.nc", product="klett_355", end="2024-06")
    exported = xr.load_dataset(tmp_path / "a.nc")
    assert (exported.status == Status.INCOMPLETE).all()
    assert exported.backscatter.isnull().all()
