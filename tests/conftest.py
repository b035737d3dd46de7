import gc
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import dask
import matplotlib
import pytest
from filelock import FileLock
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# For pytest's workers and their children. Idle BLAS threads spin, and take the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

DATA = Path(os.environ.get("LIDARARRAY_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_collection_finish():
    """The collector need not walk through all imported modules again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(scope="session")
def data():
    """Other people's real and reference files. An outsider may lack them; CI may not."""
    if not DATA.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the real and reference files are not here")
    return DATA


@pytest.fixture
def no_compute():
    """A context in which any Dask computation fails."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture(scope="session")
def small_station(tmp_path_factory):
    """Three nights of an hour each: `raw`, the processed `archive`, and its `contents`. Do not change them."""
    from tests import archives

    folder = tmp_path_factory.mktemp("small")
    archive = archives.build(folder / "archive", folder / "raw")
    return SimpleNamespace(raw=folder / "raw", archive=archive, contents=archives.contents(archive))


@pytest.fixture
def small_copy(small_station, tmp_path):
    """That archive, to change."""
    return shutil.copytree(small_station.archive, tmp_path / "archive")


@pytest.fixture
def small_start(small_station, tmp_path):
    """That archive before its first ingest."""
    stored = shutil.ignore_patterns("*.zarr", "catalog.yaml", ".*")
    return shutil.copytree(small_station.archive, tmp_path / "start", ignore=stored)


@pytest.fixture(scope="session")
def demo_run(tmp_path_factory):
    """`lidararray demo`, run once for all of pytest's workers: its `folder`, `code` and `output`."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder, said = shared / "demo", shared / "demo.json"
    with FileLock(shared / "demo.lock"):
        if not said.exists():
            command = [sys.executable, "-m", "lidararray", "demo", folder, "--workers", "0"]
            ended = subprocess.run(command, capture_output=True, text=True)
            said.write_text(json.dumps({"code": ended.returncode, "output": ended.stdout, "errors": ended.stderr}))
    return SimpleNamespace(folder=folder, **json.loads(said.read_text()))


@pytest.fixture(scope="session")
def demo_archive(demo_run):
    """Copy it before changing it."""
    assert demo_run.code == 0, demo_run.errors
    return demo_run.folder


@pytest.fixture
def shell(monkeypatch, capsys):
    """Runs a command in this process, and gives its exit code, stdout and stderr."""
    from lidararray.cli import main

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["lidararray", *map(str, arguments)])
        monkeypatch.delenv("LIDARARRAY_DEBUG", raising=False)
        monkeypatch.setattr("warnings.showwarning", None)
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return call
