"""A real `distributed` cluster on loopback gives what one process gives."""

import os
import signal
import subprocess
import sys
import threading
import time

import dask
import distributed
import psutil
import pytest

import lidararray
from lidararray.pipeline.outcome import cause
from lidararray.pipeline.workers import Workers
from tests import archives


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as running:
        yield running


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_scheduler_by_its_address(cluster, small_station, small_start, capsys, monkeypatch):
    options = {"scheduler": cluster.scheduler_address, "progress": True, "report": False}
    monkeypatch.chdir(small_station.raw.parent)  # which is not the workers' directory
    assert not lidararray.run(small_start, small_station.raw.name, **options).failures
    assert f"Dashboard: {cluster.dashboard_link}" in capsys.readouterr().err
    archives.assert_same(small_start, small_station.contents)


def test_the_active_client_serves_and_a_dead_worker_costs_nothing(cluster, small_station, small_start):
    lidararray.ingest(small_start, small_station.raw, workers=0)
    with distributed.Client(cluster) as client:
        processes = client.run(os.getpid)
        killed = []

        def kill_a_busy_worker():
            wait_for(lambda: killed.extend(name for name, tasks in client.processing().items() if tasks) or killed)
            os.kill(processes[killed[0]], signal.SIGKILL)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        outcome = lidararray.process(small_start)
        killer.join()
        assert killed
        assert (outcome.done, outcome.failures) == (3, [])
        lazy = lidararray.open_archive(small_start)
        assert lazy.signal("355")["signal"].notnull().any("altitude").sum().compute() == 6
        assert lazy.raw()["shots"].sum().compute() == lidararray.read(small_station.raw)["shots"].sum()
    archives.assert_same(small_start, small_station.contents)


def test_a_task_that_kills_its_workers_takes_no_other_along():
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(**options) as local,
        Workers(scheduler=local.scheduler_address) as pool,
    ):
        results = dict(pool.map(lambda code: time.sleep(0.3) or (code and os._exit(code)), [1, 0]))
    assert results[0] == 0
    assert "each worker that took it died" in cause(results[1])


def test_the_command_killed_with_its_cluster_at_work(small_station, small_start):
    lidararray.ingest(small_start, small_station.raw, workers=0)
    command = subprocess.Popen([sys.executable, "-m", "lidararray", "process", small_start, "--workers", "2"])
    try:
        wait_for(lambda: any(small_start.glob("products.zarr/*/status/c.*")))
        workers = psutil.Process(command.pid).children(recursive=True)
    finally:
        command.kill()
        command.wait()
    assert not psutil.wait_procs(workers, timeout=30)[1]
    assert archives.update(small_start).done
    archives.assert_same(small_start, small_station.contents)
