"""An archive on a real S3 server, on loopback."""

import re
import threading

import fsspec
import intake
import pytest
import xarray as xr

import lidararray
from lidararray.archive import lock
from lidararray.archive.folder import Folder
from lidararray.archive.ledger import Ledger
from lidararray.archive.lock import writing
from tests import archives
from tests.archive import damage
from tests.archive.test_lock import foreign_claim


class Server:
    """moto, with a list of the requests and a way to answer some of them otherwise."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app

        self._moto = DomainDispatcherApplication(create_backend_app)
        self.requests, self.answers = [], {}

    def __call__(self, environ, respond):
        request = f"{environ['REQUEST_METHOD']} {environ['PATH_INFO']}?{environ['QUERY_STRING']}"
        self.requests.append(request)
        if request not in self.answers:
            return self._moto(environ, respond)
        status, body = self.answers[request]
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        respond(status, [("Content-Type", "application/xml"), ("Content-Length", str(len(body)))])
        return [body]


@pytest.fixture(scope="module")
def server():
    return Server()


@pytest.fixture(scope="module")
def s3(server):
    from werkzeug.serving import make_server

    listening = make_server("127.0.0.1", 0, server, threaded=True)
    threading.Thread(target=listening.serve_forever, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{listening.port}")
        patch.setenv("AWS_MAX_ATTEMPTS", "1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "127.0.0.1")
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "testing")
        filesystem = fsspec.filesystem("s3", use_listings_cache=False)
        filesystem.mkdir("lidar")
        yield filesystem
    listening.shutdown()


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


def test_a_lock_that_cannot_be_read_is_kept(s3, server, monkeypatch):
    root = Folder.at("s3://lidar/unreadable")
    monkeypatch.setattr(type(s3), "retries", 1)
    with writing(root, "process") as claim:
        server.answers = {
            f"GET /lidar/unreadable/{claim.key}?": ("503 Slow Down", b"<Error><Code>SlowDown</Code></Error>")
        }
        with pytest.raises(lidararray.LidarArrayError, match="may be alive"), writing(root, "ingest"):
            pass
        server.answers = {}
        assert [f".lock/{name}" for name in root.names(".lock")] == [claim.key]


def test_a_locks_age_is_read_from_the_stores_clock(s3, monkeypatch):
    root = Folder.at("s3://lidar/clocks")
    foreign_claim(root, clock_ahead_s=-3600)
    with pytest.raises(lidararray.LidarArrayError, match="on node7"), writing(root, "ingest"):
        pass
    monkeypatch.setattr(lock, "SILENCE_S", 0)
    with writing(root, "ingest"):
        assert len(root.names(".lock")) == 1


def test_a_key_that_a_bulk_delete_refuses_is_named(s3, server, monkeypatch):
    root = Folder.at("s3://lidar/held")
    root.write_all({"tree/a": b"1", "tree/b": b"2"})
    error = b"<Error><Key>held/tree/b</Key><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
    monkeypatch.setattr(
        server, "answers", {"POST /lidar?delete": ("200 OK", b"<DeleteResult>%b</DeleteResult>" % error)}
    )
    for delete in (lambda: root.delete(["tree/a", "tree/b"]), lambda: root.delete_tree("tree")):
        with pytest.raises(lidararray.LidarArrayError, match="held/tree/b cannot be deleted: Access Denied"):
            delete()


def test_a_new_day_rewrites_no_metadata_of_product_arrays_and_is_repaired_on_s3(s3, server, tmp_path, monkeypatch):
    url, made = "s3://lidar/nights", damage.simulation(["2020-03-01T01:00", "2020-03-02T01:00"])
    made.write_raw(tmp_path / "raw")
    made.write_station(tmp_path / "archive")
    archives.update(tmp_path / "archive", tmp_path / "raw/2020-03-01", products="quicklook")
    s3.put(f"{tmp_path}/archive/", "lidar/nights/", recursive=True)
    server.requests.clear()
    archives.update(url, tmp_path / "raw/2020-03-02", products="quicklook")
    assert not [one for one in server.requests if re.search(r"products.zarr/\w+/\w+/zarr.json|^HEAD .*\.zarr", one)]

    # A store that does not answer is not a damaged one.
    chunk = "lidar/nights/products.zarr/quicklook/status/c.1"
    content = s3.cat_file(chunk)
    monkeypatch.setattr(
        server, "answers", {f"GET /{chunk}?": ("403 Forbidden", b"<Error><Code>AccessDenied</Code></Error>")}
    )
    with pytest.raises(lidararray.LidarArrayError, match=r"status/c\.1 cannot be read"):
        lidararray.verify(url)
    server.answers = {}
    s3.rm_file(chunk)
    found = lidararray.verify(url, repair=True)
    assert (found.failures, len(found.repaired), s3.cat_file(chunk)) == ([], 1, content)


def test_a_long_ledger_is_read_in_a_few_requests_and_its_copy_is_never_believed(s3, server):
    store = Folder.at("s3://lidar/long")
    for days in ([f"2020-{month:02}-01" for month in range(1, 9)], ["2020-09-01"], ["2020-01-02"]):
        ledger = Ledger(store, use_copy=True)
        for day in days:
            ledger.put(day, "group", {"value": day})
        ledger.flush()
    server.requests.clear()
    assert Ledger(store, use_copy=True).days == ledger.days
    assert len(ledger.days) == 10
    assert len(server.requests) == 4  # the index, the listing, the copy and January
    store.write(".ledger/months.jsonl", store.read(".ledger/months.jsonl").replace(b"2020-05-01", b"2020-05-02"))
    assert Ledger(store, use_copy=True).require().days == ledger.days
