import shutil
from types import SimpleNamespace

import pytest

import lidararray
from tests.ingest import nights


@pytest.fixture(scope="session")
def two_months(tmp_path_factory):
    """Three short nights in two months, only ingested: `raw`, its `files`, the `archive`, its `profiles`."""
    folder = tmp_path_factory.mktemp("two_months")
    files = nights.write(folder / "raw")
    nights.simulation().write_station(folder / "archive")
    assert lidararray.ingest(folder / "archive", folder / "raw").done == len(files) == 18
    profiles = nights.stored(folder / "archive")
    return SimpleNamespace(raw=folder / "raw", files=files, archive=folder / "archive", profiles=profiles)


@pytest.fixture
def archive(two_months, tmp_path):
    """That archive, to change."""
    return shutil.copytree(two_months.archive, tmp_path / "archive")


@pytest.fixture
def empty(two_months, tmp_path):
    """That archive before its first ingest."""
    return shutil.copytree(two_months.archive, tmp_path / "empty", ignore=shutil.ignore_patterns("*.zarr", "*.yaml"))
