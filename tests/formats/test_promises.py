"""What was released keeps working: stored archives, and the names that programs use."""

import json
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import intake
import pytest
import xarray as xr

import lidararray
from lidararray.archive.arrays import FORMAT
from lidararray.archive.folder import Folder
from lidararray.archive.products import ProductStore
from tests import archives
from tests.formats.make import checksums
from tests.formats.surface import RELEASED, surface

HERE = Path(__file__).parent
# A later release that knows one more source of error and has room for more layers.
LONGER_AXES = """
import sys
from lidararray.variables import flags
flags.SOURCES += ("afterpulse",)
flags.MAX_LAYERS += 2
import lidararray
lidararray.ingest(sys.argv[1], sys.argv[2])
assert not lidararray.process(sys.argv[1], start="2020-03-02", end="2020-03-02").failures
"""


def unpacked(version, folder):
    shutil.unpack_archive(HERE / f"version{version}.tar.xz", folder, filter="data")
    return folder / "archive"


def assert_old_values_kept(archive, before):
    """Through plain xarray and through lidararray's own reader. A new day may move the fitted lidar constant."""
    for name in ("klett_355", "raman_355", "clouds", "layers", "quicklook"):
        old = archives.measured(before[name])
        axes = {dim: old[dim] for dim in old.indexes}
        xr.testing.assert_equal(xr.open_zarr(archive / "products.zarr", group=name)[list(old)].sel(axes), old)
        group = ProductStore(Folder.at(archive)).stored(name)
        days = range(group.layout.first_day, group.layout.first_day + group.layout.days)
        xr.testing.assert_equal(group.read(days)[list(old)].sel(axes), old)


def add_day(archive, day, folder):
    """Only that day is processed: the others are due too, since methods have changed."""
    archives.simulation([f"{day}T01:00"]).write_raw(folder)
    assert not lidararray.ingest(archive, folder).failures
    assert not lidararray.process(archive, start=day, end=day).failures


@pytest.mark.filterwarnings("ignore:.*out of date")
@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_an_archive_of_each_format_version_opens_whole_and_lives_on(version, tmp_path):
    archive = unpacked(version, tmp_path)
    before = archives.contents(archive)
    assert checksums(archive) == json.loads((tmp_path / "checksums.json").read_text())
    assert intake.open_catalog(archive / "catalog.yaml")["raman_355"].read()["extinction"].notnull().any()
    assert lidararray.open_archive(archive).station.at("2020-03-03").products["klett_355"].lidar_ratio_sr == 40

    # Its profiles are recognised when they come again, and it takes new ones.
    raw = lidararray.open_archive(archive).raw().compute()
    assert lidararray.ingest(archive, raw).done == 0
    usable = lidararray.open_archive(archive).product("raman_355", screened=True)["extinction"].count().compute()
    add_day(archive, "2020-03-02", tmp_path / "raw")
    assert_old_values_kept(archive, before)
    # Days of version 1 have no verdicts beside the new day's, and are judged when they are read.
    with pytest.warns(UserWarning, match="out of date") if version == 1 else nullcontext():
        mixed = lidararray.open_archive(archive).product("raman_355", screened=True)
    assert mixed["extinction"].drop_sel(time=mixed["time"].loc["2020-03-02"]).count() == usable > 0

    assert not lidararray.process(archive).failures
    assert archives.due(archive) == {}
    assert lidararray.open_archive(archive).status()["products"]["klett_355"]["slots"] == {"good": 4}
    old = archives.measured(before["klett_355"])
    new = archives.contents(archive)["klett_355"].sel(time=old["time"])
    assert not (abs(new["backscatter"] - old["backscatter"]) > old["backscatter_uncertainty"]).any()


@pytest.mark.filterwarnings("ignore:.*out of date")
def test_the_axes_of_an_archive_do_not_depend_on_the_release_that_updates_it(tmp_path):
    archive = unpacked(1, tmp_path)
    before = archives.contents(archive)
    archives.simulation(["2020-03-02T01:00"]).write_raw(tmp_path / "second")
    subprocess.run([sys.executable, "-c", LONGER_AXES, archive, tmp_path / "second"], check=True)
    assert_old_values_kept(archive, before)

    # This release has the shorter axes, and adds a day to the longer ones.
    add_day(archive, "2020-03-04", tmp_path / "fourth")
    assert_old_values_kept(archive, before)
    after = archives.contents(archive)
    assert after["klett_355"].source[-1] == "afterpulse"
    assert after["layers"].sizes["layer"] == before["layers"].sizes["layer"] + 2
    assert after["klett_355"].backscatter_systematic_terms.sel(time="2020-03-04", source="lidar_ratio").count()


def test_no_released_name_has_gone():
    assert not set(RELEASED.read_text("utf-8").splitlines()) - set(surface())
