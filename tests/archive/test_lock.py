"""The lock between machines whose clocks differ, and on a disk that refuses for a while."""

import json
import os
import shutil
import threading
import time

import pytest

import lidararray
from lidararray.archive import folder, lock
from lidararray.archive.folder import Folder
from lidararray.archive.lock import writing

HOUR_S = 3600


def foreign_claim(root, clock_ahead_s=0):
    with writing(root, "process") as claim:
        owner = root.read_json(claim.key) | {"host": "node7", "heartbeat": time.time() + clock_ahead_s}
    root.write(claim.key, json.dumps(owner).encode())
    return claim, owner


@pytest.mark.parametrize("clock_ahead_s", [-HOUR_S, 0, HOUR_S])
def test_the_lock_of_another_machine_holds_while_its_heart_beats_whatever_its_clock(
    tmp_path, monkeypatch, clock_ahead_s
):
    monkeypatch.setattr(lock, "HEARTBEAT_S", 0.05)
    root = Folder.at(tmp_path)
    claim, _ = foreign_claim(root, clock_ahead_s)
    with pytest.raises(lidararray.LidarArrayError, match="on node7"), writing(root, "ingest"):
        pass
    os.utime(tmp_path / claim.key, (0, time.time() - lock.SILENCE_S - 1))
    with writing(root, "ingest"), pytest.raises(lidararray.LidarArrayError, match="lost its lock"):
        claim.check()


def test_a_disk_that_dates_files_by_the_writers_clock_voids_no_living_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_S", 1)
    root, stop = Folder.at(tmp_path), threading.Event()
    claim, owner = foreign_claim(root, -HOUR_S)
    os.utime(tmp_path / claim.key, (0, time.time() - HOUR_S))

    def beat():
        while not stop.wait(0.05):
            (tmp_path / "next").write_text(json.dumps(owner | {"heartbeat": time.time() - HOUR_S}))
            os.utime(tmp_path / "next", (0, time.time() - HOUR_S))
            os.replace(tmp_path / "next", tmp_path / claim.key)

    heart = threading.Thread(target=beat)
    heart.start()
    try:
        with pytest.raises(lidararray.LidarArrayError, match="on node7"), writing(root, "ingest"):
            pass
    finally:
        stop.set()
        heart.join()


def test_a_lock_holds_under_another_path_to_the_archive_but_not_in_a_copy(tmp_path):
    (tmp_path / "archive").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "archive")
    with writing(Folder.at(tmp_path / "archive"), "ingest"):
        with (
            pytest.raises(lidararray.LidarArrayError, match="locked"),
            writing(Folder.at(tmp_path / "link"), "process"),
        ):
            pass
        with writing(Folder.at(shutil.copytree(tmp_path / "archive", tmp_path / "copy")), "process"):
            assert len(list(tmp_path.glob("copy/.lock/*"))) == 1


@pytest.mark.parametrize("content", [b"", b'{"host": "no', b"[]", b"{}"])
def test_a_claim_that_a_power_cut_has_broken_stops_nobody(tmp_path, content):
    root = Folder.at(tmp_path)
    root.write(".lock/old.json", content)
    with writing(root, "ingest") as claim:
        assert root.names(".lock") == [claim.key.partition("/")[2]]


@pytest.mark.parametrize(("refusals", "succeeds"), [(2, True), (100, False)])
def test_a_file_that_windows_holds_open_is_replaced_once_it_is_free(tmp_path, monkeypatch, refusals, succeeds):
    root, replace, left = Folder.at(tmp_path), os.replace, [refusals]
    root.write("object", b"old")

    def busy(*paths):
        left[0] -= 1
        if left[0] >= 0:
            error = PermissionError(13, "Access is denied")
            error.winerror = 5
            raise error
        replace(*paths)

    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(folder, "BUSY_WAITS_S", (0.001,) * 4)
    if succeeds:
        root.write("object", b"new")
    else:
        with pytest.raises(lidararray.LidarArrayError, match="object cannot be written: Access is denied"):
            root.write("object", b"new")
    assert {name: root.read(name) for name in root.names()} == {"object": b"new" if succeeds else b"old"}
