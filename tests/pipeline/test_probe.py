"""A cluster that cannot do a run's work is refused before anything is written. All of it runs on loopback."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import distributed
import pytest

import lidararray
from lidararray.errors import InputError
from lidararray.pipeline.probe import Needs
from lidararray.pipeline.workers import Workers
from tests import archives

WITHOUT_LIDARARRAY = "import sys; sys.modules['lidararray'] = None"
DASK = "from dask.__main__ import main; main()"


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@contextmanager
def dask_command(*arguments, first):
    """A scheduler or a worker in a process of its own, which runs `first` before it starts."""
    command = [sys.executable, "-c", f"{first}\n{DASK}", *map(str, arguments), "--host", "127.0.0.1", "--no-dashboard"]
    options = ["--dashboard-address", "127.0.0.1:0"]
    process = subprocess.Popen(command + options, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def local_cluster(workers, **options):
    fixed = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    return distributed.LocalCluster(n_workers=workers, **fixed | options)


@pytest.fixture(scope="module")
def client():
    with local_cluster(1) as cluster, distributed.Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.fixture
def elsewhere(client, tmp_path):
    """A path that is `tmp_path/here` for this process, and `tmp_path/there` for the worker, as on two machines."""
    if not os.path.exists("/proc/self/cwd"):
        pytest.skip("needs Linux")
    before = os.getcwd()
    for name in ("here", "there"):
        (tmp_path / name).mkdir()
    client.run(os.chdir, tmp_path / "there")
    os.chdir(tmp_path / "here")
    yield Path("/proc/self/cwd")
    os.chdir(before)
    client.run(os.chdir, before)


@pytest.mark.parametrize("has_a_copy", [False, True])
def test_a_worker_that_does_not_see_this_very_archive(client, elsewhere, small_station, tmp_path, has_a_copy):
    archive = shutil.copytree(small_station.archive, elsewhere / "archive")
    if has_a_copy:
        shutil.copytree(archive, tmp_path / "there" / "archive")
    archives.simulation(["2020-03-09T01:00"]).write_raw(tmp_path / "more")
    before, address = files_in(tmp_path), client.scheduler.address
    for command in (
        lambda: lidararray.process(archive, force=True, scheduler=address),
        lambda: lidararray.ingest(archive, tmp_path / "more", scheduler=address),
        lambda: lidararray.report(archive, scheduler=address),
    ):
        with pytest.raises(InputError, match=r"worker at tcp://127.0.0.1:\d+ cannot see .*archive itself") as caught:
            command()
        assert "raw.zarr" not in str(caught.value)
    assert files_in(tmp_path) == before


def test_a_worker_that_does_not_see_the_raw_files(client, elsewhere, small_station, small_start):
    raw = shutil.copytree(small_station.raw, elsewhere / "raw")
    with pytest.raises(InputError, match="cannot read /proc/self/cwd/raw/2020-03-01/"):
        lidararray.ingest(small_start, raw, scheduler=client.scheduler.address)
    assert not (small_start / "raw.zarr").exists()


def test_a_worker_that_does_not_see_the_photometer(client, elsewhere, small_copy):
    """It would find no file that matches, and store the days without the photometer's values."""
    (elsewhere / "photometer.csv").write_text("time,aod_355\n2020-03-01T01:10,0.2\n")
    archives.append(small_copy, f'[[periods]]\nstart = 2020-03-01\nphotometer.files = ["{elsewhere}/*.csv"]')
    before = files_in(small_copy)
    with pytest.raises(InputError, match=r'cannot see the files "/proc/self/cwd/\*.csv" as they are here'):
        lidararray.process(small_copy, scheduler=client.scheduler.address)
    assert files_in(small_copy) == before


def test_a_worker_with_another_version_of_a_method(client, small_copy):
    def raise_version(step):
        from lidararray.pipeline.probe import software
        from lidararray.products import klett

        klett.VERSION += step
        software.cache_clear()

    client.run(raise_version, 100)
    try:
        with pytest.raises(InputError, match=r"another lidararray: klett.VERSION is 10\d there and \d here"):
            lidararray.process(small_copy, force=True, scheduler=client.scheduler.address)
    finally:
        client.run(raise_version, -100)
    assert not archives.due(small_copy)


def test_a_scheduler_without_lidararray(small_copy, tmp_path):
    before, address = files_in(small_copy), tmp_path / "scheduler.json"
    with dask_command("scheduler", "--port", 0, "--scheduler-file", address, first=WITHOUT_LIDARARRAY):
        wait_for(lambda: address.exists() and address.read_text().endswith("}"))
        with pytest.raises(InputError, match=r"The scheduler at tcp://127.0.0.1:\d+ has no lidararray"):
            lidararray.process(small_copy, force=True, scheduler=json.loads(address.read_text())["address"])
    assert files_in(small_copy) == before


def test_a_cluster_without_workers_is_waited_for_before_anything_is_written(small_copy, small_station, capsys):
    before, outcomes = files_in(small_copy), []
    with local_cluster(0, processes=False, protocol="tcp") as cluster:
        options = {"force": True, "scheduler": cluster.scheduler_address, "progress": True}
        run = threading.Thread(target=lambda: outcomes.append(lidararray.process(small_copy, **options)))
        run.start()
        # The task is what makes an adaptive cluster grow.
        wait_for(lambda: cluster.scheduler.tasks)
        unchanged = files_in(small_copy) == before
        cluster.scale(1)
        run.join()
    assert unchanged
    assert "Waiting for workers to join" in capsys.readouterr().err
    assert (outcomes[0].done, outcomes[0].failures) == (3, [])
    archives.assert_same(small_copy, small_station.contents)


def test_workers_that_join_later_are_probed_too():
    with local_cluster(1, processes=False, protocol="tcp") as cluster, Workers(None, cluster.scheduler_address) as pool:
        pool.probe(Needs())
        address = cluster.scheduler_address
        with (
            dask_command("worker", address, "--no-nanny", "--nthreads", 1, first="") as fit,
            dask_command("worker", address, "--no-nanny", "--nthreads", 1, first=WITHOUT_LIDARARRAY),
        ):
            results = pool.map(lambda number: time.sleep(0.05) or os.getpid(), range(10**6))
            served = {next(results)[1]}

            def newcomers_are_settled():
                served.add(next(results)[1])
                return fit.pid in served and warned

            with pytest.warns(UserWarning, match="has joined, but has no lidararray.* given no work") as warned:
                wait_for(newcomers_are_settled)
            served.update(next(results)[1] for _ in range(80))
            assert served == {os.getpid(), fit.pid}

            fit.kill()
            cluster.scale(0)
            with pytest.raises(InputError, match="No other worker is left"):
                list(results)
