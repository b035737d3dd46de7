"""Real processes are killed, starved of disk and run against each other."""

import multiprocessing
import os
import shutil
import signal
import sys

import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray.variables.flags import Status
from tests import archives
from tests.ingest import nights
from tests.pipeline import victims

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL and resource limits"),
    pytest.mark.filterwarnings("ignore:.*stored days are out of date"),
]


@pytest.fixture(scope="module")
def children():
    """Children are forked from a process that has done the imports and loaded the kernels."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.pipeline.warm"])
    return context


def in_child(children, function, *arguments):
    child = children.Process(target=function, args=arguments)
    child.start()
    child.join(120)
    return child.exitcode


def count_changes(children, archive, raw, tmp_path):
    assert in_child(children, victims.run, shutil.copytree(archive, tmp_path / "count"), raw, None, tmp_path / "n") == 0
    return int((tmp_path / "n").read_text())


def assert_nothing_looks_done_that_is_not(archive, *candidates):
    """A day that plain xarray shows with a status is whole, as one of the undisturbed archives has it."""
    if not (archive / "products.zarr" / "zarr.json").exists():
        return
    opened = lidararray.open_archive(archive)
    state = opened.status()["products"].get("klett_355")
    if "klett_355" not in opened.groups or not state:
        return
    stored, raw = opened.product("klett_355"), {"raw": opened.raw()}
    stored = stored[[name for name in ("status", "backscatter", "extinction") if name in stored]].compute()
    for day in np.unique(stored["time"].values.astype("M8[D]")).astype(str):
        found = stored.sel(time=day)
        if profiles_on(day, raw) and day not in state["due"]:
            assert (found["status"] == Status.GOOD).any()
        if (found["status"] == Status.GOOD).any():
            # A day that is not due must be the one that its stored raw data give.
            held = [one for one in candidates if day in state["due"] or profiles_on(day, one) == profiles_on(day, raw)]
            assert any(found.equals(one["klett_355"][list(stored)].reindex(time=found["time"])) for one in held)


def profiles_on(day, contents):
    times = [dataset["time"].values for name, dataset in contents.items() if name.startswith("raw")]
    return int((np.concatenate(times).astype("M8[D]") == np.datetime64(day)).sum())


def test_kills_during_a_first_run(children, small_station, small_start, tmp_path):
    changes = count_changes(children, small_start, small_station.raw, tmp_path)
    rng = np.random.default_rng(1)
    # Ingest makes few changes, so it gets moments of its own.
    for moment in [*rng.choice(80, 3, replace=False), *rng.integers(80, changes, 3), changes - 1]:
        archive = shutil.copytree(small_start, tmp_path / f"killed{moment}")
        assert in_child(children, victims.run, archive, small_station.raw, moment) == -signal.SIGKILL
        assert_nothing_looks_done_that_is_not(archive, small_station.contents)
        archives.update(archive, small_station.raw)
        archives.assert_same(archive, small_station.contents)
        assert not list(archive.glob("*.zarr/**/.partial-*"))


def test_kills_while_late_and_earlier_files_are_merged(children, small_station, small_start, tmp_path):
    paths = sorted(path for path in small_station.raw.rglob("*") if path.is_file())
    archives.update(small_start, paths[14:])
    before = archives.contents(small_start)
    held = lidararray.read(paths[14:])
    changes = count_changes(children, small_start, small_station.raw, tmp_path)
    rng = np.random.default_rng(2)
    for moment in [*rng.choice(60, 3, replace=False), *rng.integers(60, changes, 3)]:
        archive = shutil.copytree(small_start, tmp_path / f"killed{moment}")
        assert in_child(children, victims.run, archive, small_station.raw, moment) == -signal.SIGKILL
        xr.testing.assert_equal(lidararray.open_archive(archive).raw().sel(time=held["time"]).compute(), held)
        assert_nothing_looks_done_that_is_not(archive, before, small_station.contents)
        archives.update(archive, small_station.raw)
        archives.assert_same(archive, small_station.contents)


def test_earlier_days_after_a_kill_leave_no_profile_at_a_wrong_date(children, small_station, small_start, tmp_path):
    last_day = sorted(small_station.raw.iterdir())[-1]
    lidararray.ingest(small_start, last_day)
    moment = count_changes(children, small_start, last_day, tmp_path) // 2
    assert in_child(children, victims.run, small_start, last_day, moment) == -signal.SIGKILL
    archives.simulation(["2020-02-27T01:00"]).write_raw(tmp_path / "earlier")
    archives.update(small_start, tmp_path / "earlier")
    product = lidararray.open_archive(small_start).product("klett_355")
    assert product["backscatter"].where(product["status"] != Status.GOOD).isnull().all()


def test_going_back_to_the_old_settings_after_a_kill_redoes_the_overwritten_days(
    children, small_station, small_copy, tmp_path
):
    original = (small_copy / "station.toml").read_text()
    archives.append(small_copy, "[[periods]]\nstart = 2000-01-01\nproducts.klett_355.lidar_ratio_sr = 30")
    moment = count_changes(children, small_copy, small_station.raw, tmp_path) // 2
    assert in_child(children, victims.run, small_copy, small_station.raw, moment) == -signal.SIGKILL
    (small_copy / "station.toml").write_text(original)
    assert archives.update(small_copy).done
    archives.assert_same(small_copy, small_station.contents)


@pytest.mark.parametrize("mistake", ["some profiles", "everything", "values", "bin width"])
def test_kills_while_a_mistake_is_undone(children, shell, tmp_path, mistake):
    """Each day is as before or as after, also once its ledger month is lost, and the command can be run again."""
    files, start = nights.write(tmp_path / "raw"), tmp_path / "start"
    lidararray.ingest(start, files)
    if mistake in ("values", "bin width"):
        change = {"other_values": True} if mistake == "values" else {"header": [(b" 15.00 ", b" 07.50 ")]}
        nights.copies(files[3:12], tmp_path / "corrected", **change)
        command = ["ingest", tmp_path / "corrected", "--replace", "--workers", 0]
    else:
        command = ["remove", "--yes", "--end", "2020-03-01T01:10" if mistake == "some profiles" else "2021"]
    finished = shutil.copytree(start, tmp_path / "finished")
    assert in_child(children, victims.command, finished, command, None, tmp_path / "n") == 0
    before, after, changes = nights.by_day(start), nights.by_day(finished), int((tmp_path / "n").read_text())
    assert before != after

    for moment in range(changes)[2 :: changes // 5]:
        archive = shutil.copytree(start, tmp_path / f"killed{moment}")
        assert in_child(children, victims.command, archive, command, moment) == -signal.SIGKILL
        copy = shutil.copytree(archive, tmp_path / f"copy{moment}")
        (copy / "raw.zarr/.ledger/2020-03.json").unlink(missing_ok=True)
        assert not nights.mend(copy)
        left, rebuilt = nights.by_day(archive), nights.by_day(copy)
        for day in nights.DAYS:
            assert left[day] in (before[day], after[day])
            assert rebuilt[day] in (left[day], after[day])
        code, _, said = shell(command[0], archive, *command[1:])
        assert code == 0 or "holds no such profiles" in said
        assert nights.by_day(archive) == after
        assert not nights.check(archive)


@pytest.mark.parametrize("ingested", [False, True])
def test_a_full_disk_is_named_and_loses_nothing(children, small_station, small_start, tmp_path, ingested):
    if ingested:
        lidararray.ingest(small_start, small_station.raw)
    assert in_child(children, victims.run_on_full_disk, small_start, small_station.raw, tmp_path / "said") == 0
    assert "cannot be written" in (tmp_path / "said").read_text()
    assert_nothing_looks_done_that_is_not(small_start, small_station.contents)
    archives.update(small_start, small_station.raw)
    archives.assert_same(small_start, small_station.contents)


def test_a_second_writer_is_refused_by_name_until_the_first_is_dead(children, small_copy):
    locked = children.Event()
    holder = children.Process(target=victims.hold_lock, args=(small_copy, locked))
    holder.start()
    try:
        assert locked.wait(60)
        with pytest.raises(lidararray.LidarArrayError, match=f"locked by another writer.*process {holder.pid}"):
            lidararray.process(small_copy, force=True)
    finally:
        os.kill(holder.pid, signal.SIGKILL)
        holder.join()
    assert archives.update(small_copy, force=True).done == 3


def test_racing_writers_never_hold_the_lock_together(children, tmp_path):
    racers = [children.Process(target=victims.count_under_lock, args=(tmp_path, 5)) for _ in range(3)]
    (tmp_path / "count").write_text("0")
    for racer in racers:
        racer.start()
    for racer in racers:
        racer.join(60)
    assert (tmp_path / "count").read_text() == "15"


@pytest.mark.parametrize("store", ["raw.zarr", "products.zarr"])
def test_a_newer_format_is_refused_and_left_alone(small_station, small_copy, store):
    path = small_copy / store / "zarr.json"
    path.write_text(path.read_text().replace('"lidararray_format":2', '"lidararray_format":3'))
    before = archives.stamps(small_copy)
    for action in (
        lidararray.open_archive,
        lidararray.process,
        lambda path: lidararray.ingest(path, small_station.raw),
    ):
        with pytest.raises(lidararray.LidarArrayError, match=r"format version 3, which is newer.*Upgrade"):
            action(small_copy)
    assert archives.stamps(small_copy) == before
