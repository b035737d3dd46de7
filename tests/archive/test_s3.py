"""An archive on a real S3 server, on loopback."""

import fsspec
import intake
import pytest
import xarray as xr

import lidararray
from lidararray.archive.folder import Folder
from lidararray.archive.lock import writing
from tests import archives


@pytest.fixture(scope="module")
def s3():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "127.0.0.1")
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "testing")
        filesystem = fsspec.filesystem("s3", use_listings_cache=False)
        filesystem.mkdir("lidar")
        yield filesystem
    server.stop()


def test_an_archive_on_s3_equals_one_on_disk(s3, small_station, small_start):
    url = "s3://lidar/hillside"
    s3.put(f"{small_start}/", "lidar/hillside/", recursive=True)
    paths = sorted(path for path in small_station.raw.rglob("*") if path.is_file())
    archives.update(url, paths[14:24], products="klett_355")
    archives.update(url, small_station.raw, products="klett_355")

    before = s3.find("lidar", detail=True)
    assert archives.update(url, small_station.raw, products="klett_355").done == 0
    assert s3.find("lidar", detail=True) == before

    expected = small_station.contents["klett_355"]
    archive = lidararray.open_archive(url)
    xr.testing.assert_identical(archive.product("klett_355").compute(), expected)
    xr.testing.assert_equal(archive.raw().compute(), lidararray.read(small_station.raw))
    listed = intake.open_catalog(f"{url}/catalog.yaml")["klett_355"].read()
    xr.testing.assert_equal(listed["backscatter"].compute(), expected["backscatter"])


def test_a_second_writer_on_s3_is_refused(s3, small_station):
    with writing(Folder.at("s3://lidar/busy"), "process"), pytest.raises(lidararray.LidarArrayError, match="locked"):
        lidararray.ingest("s3://lidar/busy", small_station.raw)


def test_a_missing_bucket_is_named(s3, small_station):
    with pytest.raises(lidararray.LidarArrayError, match="s3://nowhere/hillside"):
        lidararray.ingest("s3://nowhere/hillside", small_station.raw)
