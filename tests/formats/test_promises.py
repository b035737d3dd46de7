"""What was released keeps working: stored archives, and the names that programs use."""

import json
import shutil
from pathlib import Path

import intake
import pytest

import lidararray
from lidararray.archive.arrays import FORMAT
from tests import archives
from tests.formats.make import checksums
from tests.formats.surface import RELEASED, surface

HERE = Path(__file__).parent


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_an_archive_of_each_format_version_opens_whole_and_lives_on(version, tmp_path):
    shutil.unpack_archive(HERE / f"version{version}.tar.xz", tmp_path, filter="data")
    archive = tmp_path / "archive"
    assert checksums(archive) == json.loads((tmp_path / "checksums.json").read_text())
    assert intake.open_catalog(archive / "catalog.yaml")["raman_355"].read()["extinction"].notnull().any()
    assert lidararray.open_archive(archive).station.at("2020-03-03").products["klett_355"].lidar_ratio_sr == 40

    # Its profiles are recognised when they come again, and it takes new ones.
    raw = lidararray.open_archive(archive).raw().compute()
    assert lidararray.ingest(archive, raw).done == 0
    archives.simulation(["2020-03-02T01:00"]).write_raw(tmp_path / "raw")
    archives.update(archive, tmp_path / "raw")
    assert lidararray.open_archive(archive).status()["products"]["klett_355"]["slots"] == {"good": 4}


def test_no_released_name_has_gone():
    assert not set(RELEASED.read_text("utf-8").splitlines()) - set(surface())
