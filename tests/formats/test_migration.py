"""An archive of format version 1 opens as it is, and the first writer moves it on."""

import json
import os
import random
import shutil
import signal
import sys

import pytest
import xarray as xr

import lidararray
from lidararray.archive.arrays import FORMAT
from tests import archives
from tests.archive import damage
from tests.formats.make import checksums
from tests.formats.test_promises import unpacked
from tests.pipeline import victims
from tests.pipeline.test_safety import children, in_child  # noqa: F401


def versions(archive):
    return {json.loads(path.read_text())["attributes"]["lidararray_format"] for path in archive.glob("*/zarr.json")}


def shards(archive):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in archive.glob("raw.zarr/*/raw_signal/c.*")}


def test_version_1_is_read_and_verified_without_a_write(tmp_path):
    archive = unpacked(1, tmp_path)
    before = archives.stamps(archive)
    assert checksums(archive) == json.loads((tmp_path / "checksums.json").read_text())
    assert not lidararray.verify(archive).failures
    assert lidararray.open_archive(archive).status()["raw"]["days"] == 2
    assert archives.stamps(archive) == before


def test_version_1_without_a_ledger_month_is_not_read_as_a_shorter_archive(tmp_path):
    archive = unpacked(1, tmp_path)
    month = archive / "raw.zarr/.ledger/2020-03.json"
    month.write_text(json.dumps({"2020-03-01": json.loads(month.read_text())["2020-03-01"]}))
    with pytest.raises(lidararray.LidarArrayError, match="does not name the profiles"):
        lidararray.open_archive(archive).raw()
    assert not lidararray.verify(archive, repair=True).failures
    assert checksums(archive) == json.loads((tmp_path / "checksums.json").read_text())


def test_a_migration_keeps_every_value_and_shard_and_an_open_dataset(tmp_path):
    archive = unpacked(1, tmp_path)
    before, stored, opened = archives.contents(archive), shards(archive), lidararray.open_archive(archive)
    raw, product, due = opened.raw(), opened.product("raman_355"), archives.due(archive)
    found = lidararray.verify(archive, repair=True)
    assert (found.failures, found.repaired, versions(archive)) == ([], [], {FORMAT})
    assert (shards(archive), archives.due(archive)) == (stored, due)
    assert checksums(archive) == json.loads((tmp_path / "checksums.json").read_text())
    xr.testing.assert_equal(raw.compute(), before[f"raw {opened.setups[0]}"])
    xr.testing.assert_equal(product.compute(), before["raman_355"])
    assert not lidararray.verify(archive).failures

    (archive / "products.zarr/raman_355/extinction/c.0.0").unlink()
    (failure,) = lidararray.verify(archive).failures
    assert "raman_355/extinction/c.0.0 is missing" in failure


@pytest.mark.filterwarnings("ignore:.*out of date")
def test_a_migration_gives_no_checksum_to_what_was_lost_or_cut_before(tmp_path):
    archive = unpacked(1, tmp_path)
    group = archive / "products.zarr/klett_355"
    (group / "quality_flag/c.0.0").unlink()
    os.truncate(group / "backscatter/c.2.0", 40)
    assert len(lidararray.verify(archive).failures) == 2
    archives.update(archive, products="clouds", end="2020-03-01")
    assert versions(archive) == {FORMAT}
    for name in ("quality_flag", "backscatter"):
        with pytest.raises(lidararray.LidarArrayError, match=f"{name}/c.* is missing or damaged"):
            lidararray.open_archive(archive).product("klett_355")[name].compute()
    found = lidararray.verify(archive, repair=True)
    assert (found.failures, len(found.repaired)) == ([], 2)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_kills_during_a_migration(children, tmp_path):  # noqa: F811
    start = unpacked(1, tmp_path)
    expected, whole = json.loads((tmp_path / "checksums.json").read_text()), shutil.copytree(start, tmp_path / "whole")
    plain = xr.open_zarr(start / "products.zarr", group="clouds").compute()
    assert in_child(children, victims.repair, whole, (), None, tmp_path / "n") == 0
    changes, rng = int((tmp_path / "n").read_text()), random.Random(3)
    # The raw store comes first, and has few objects.
    for moment in [*rng.sample(range(2, 60), 2), *rng.sample(range(60, changes), 3), changes - 3]:
        archive = shutil.copytree(start, tmp_path / f"killed{moment}")
        assert in_child(children, victims.repair, archive, (), moment) == -signal.SIGKILL
        assert checksums(archive) == expected
        xr.testing.assert_equal(xr.open_zarr(archive / "products.zarr", group="clouds").compute(), plain)
        assert not lidararray.verify(archive, repair=True).failures
        assert damage.stored(damage.files(archive)) == damage.stored(damage.files(whole))
