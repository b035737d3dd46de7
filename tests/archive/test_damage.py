"""Damage is never read as a value, `verify` names it, and a repair restores every value."""

import os
import random
import shutil
import signal
import sys
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import lidararray
from lidararray.archive.folder import Folder
from lidararray.archive.lock import writing
from lidararray.archive.products import ProductStore
from lidararray.cli import app
from tests import archives
from tests.archive import damage
from tests.pipeline import victims
from tests.pipeline.test_safety import children, in_child  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:.*(missing or damaged|out of date)")
KLETT = "products.zarr/klett_355"
BATCHES = 3


def replace_text(path, old, new):
    text = path.read_text()
    assert old in text
    path.unlink()
    path.write_text(text.replace(old, new))


@pytest.mark.parametrize("batch", range(BATCHES))
def test_harm_to_an_object_of_each_kind_is_not_read_and_is_found_and_repaired(two_nights, archive, tmp_path, batch):
    rng, kinds = random.Random(batch), {}
    for key in damage.objects(two_nights):
        kinds.setdefault(damage.kind(key), []).append(key)
    assert len(kinds) > 25
    alone = damage.linked_copy(two_nights, tmp_path / "alone")
    for kind in sorted(kinds)[batch::BATCHES]:
        key, seed = rng.choice(kinds[kind]), rng.random()
        harms = rng.sample(damage.HARMS, 2)
        how = next(how for how in harms if damage.harm(two_nights, alone, key, how, random.Random(seed)))
        damage.assert_nothing_wrong_is_read(two_nights, alone, key)
        damage.assert_found(alone, key, how)
        Folder.at(alone).write(key, two_nights.files[key])
        damage.harm(two_nights, archive, key, how, random.Random(seed))
    assert damage.assert_repaired(two_nights, archive)


def test_a_lost_chunk_is_not_taken_for_an_empty_one(archive):
    (archive / KLETT / "quality_flag/c.2.0").unlink()
    flags = lidararray.open_archive(archive).product("klett_355")["quality_flag"]
    with pytest.raises(lidararray.LidarArrayError, match=r"quality_flag/c.2.0 is missing or damaged.*--repair"):
        flags.compute()
    # The day between was never measured, and has no chunks either.
    group = ProductStore(Folder.at(archive)).stored("klett_355")
    assert (group.read([group.layout.first_day + 1])["status"] == lidararray.Status.NO_MEASUREMENT).all()


@pytest.mark.parametrize("path", ["products.zarr", KLETT])
def test_a_reference_that_names_an_archives_store_is_checked_too(two_nights, archive, path):
    (archive / KLETT / "backscatter/c.2.0").unlink()
    with pytest.raises(lidararray.LidarArrayError, match=r"backscatter/c\.2\.0 is missing"):
        lidararray.validate(two_nights.archive, "klett_355", archive / path)


@pytest.mark.parametrize("array", ["status", "time"])
def test_a_lost_folder_is_noticed(two_nights, archive, array):
    shutil.rmtree(archive / KLETT / array)
    with pytest.raises(lidararray.LidarArrayError, match=f"klett_355/{array}/"):
        lidararray.open_archive(archive).product("klett_355")["status"].compute()
    damage.assert_repaired(two_nights, archive)


@pytest.mark.parametrize("key", [f"{KLETT}/backscatter/c.0.0", "raw.zarr/*/shots/c.*"])
def test_plain_xarray_checks_the_chunks_too(two_nights, archive, key):
    path = min(archive.glob(key))
    damage.harm(two_nights, archive, path.relative_to(archive).as_posix(), "flip", random.Random(0))
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(path.parents[2], group=path.parents[1].name)[path.parent.name].compute()


def test_a_reader_without_the_consolidated_metadata_sees_the_same_values_and_some_empty_days(two_nights):
    plain = xr.open_zarr(two_nights.archive / "products.zarr", group="quicklook", consolidated=False).compute()
    exact = two_nights.contents["quicklook"]
    xr.testing.assert_equal(plain.isel(time=slice(exact.sizes["time"])), exact)
    assert (plain["status"][exact.sizes["time"] :] == lidararray.Status.NO_MEASUREMENT).all()
    assert (plain["time"].diff("time") == exact["time"][1] - exact["time"][0]).all()


def test_a_forced_run_writes_a_lost_time_axis_again(two_nights, archive):
    (archive / KLETT / "time/c.0").unlink()
    archives.update(archive, products="klett_355", end="2020-02-29", force=True)
    assert (archive / KLETT / "time/c.0").read_bytes() == two_nights.files[f"{KLETT}/time/c.0"]


def test_an_open_dataset_keeps_its_dates_while_an_earlier_day_is_added(two_nights, archive, tmp_path):
    opened = lidararray.open_archive(archive).product("klett_355")
    opened["status"].compute()
    group = ProductStore(Folder.at(archive)).stored("klett_355")
    damage.simulation(["2020-02-27T01:00"]).write_raw(tmp_path / "earlier")
    archives.update(archive, tmp_path / "earlier", products="klett_355")
    assert lidararray.open_archive(archive).product("klett_355")["time"][0] < opened["time"][0]
    xr.testing.assert_identical(opened.compute(), two_nights.contents["klett_355 lazily"])
    xr.testing.assert_identical(group.read(range(18321, 18324)), two_nights.contents["klett_355"])


def test_an_open_dataset_never_mixes_two_runs(two_nights, archive, tmp_path):
    opened = lidararray.open_archive(archive).product("klett_355")
    opened["status"].compute()
    damage.simulation(["2020-03-02T05:00"]).write_raw(tmp_path / "more")
    archives.update(archive, tmp_path / "more", products="klett_355")
    with pytest.raises(lidararray.LidarArrayError, match=r"other values for 2020-03-02 .* Open the archive again"):
        opened["backscatter"].compute()

    opened = lidararray.open_archive(archive).product("klett_355")
    replace_text(archive / "station.toml", "lidar_ratio_sr = 50", "lidar_ratio_sr = 35")
    archives.update(archive, products="klett_355", end="2020-02-29")
    with pytest.raises(lidararray.LidarArrayError, match="other settings since it was opened"):
        opened["backscatter"].compute()


def test_a_lazy_variable_gives_what_plain_xarray_gives_for_any_index(two_nights):
    ours = ProductStore(Folder.at(two_nights.archive)).open("klett_355", dask=False)
    plain = xr.open_zarr(two_nights.archive / "products.zarr", group="klett_355", chunks=None)
    names = ["backscatter_systematic_terms", "time_bounds", "measurement_start", "status"]
    for time in (2, slice(1, 120, 7), slice(None, None, -1), slice(5, 5), [98, 2, 2]):
        for others in ({}, {"altitude": 3}, {"altitude": [7, 1], "source": 0}):
            picked = [one[names].isel(time=time, **others).compute() for one in (ours, plain)]
            for name in names:
                np.testing.assert_array_equal(picked[0][name], picked[1][name], strict=True)


def test_the_command_tells_by_its_exit_code(two_nights, archive):
    def verify(*arguments):
        return CliRunner().invoke(app, ["verify", str(archive), "--workers", "0", *map(str, arguments)])

    before = archives.stamps(archive)
    assert (verify().exit_code, archives.stamps(archive)) == (0, before)
    shard = min(archive.glob("raw.zarr/*/raw_signal/c.*"))
    shard.unlink()
    for arguments in ((), ("--repair",)):
        result = verify(*arguments)
        assert result.exit_code == 1
        assert f"{shard} is missing or damaged" in result.stdout
        assert "original files" in result.stderr
    result = verify("--repair", two_nights.raw)
    assert (result.exit_code, result.stdout.startswith(f"Repaired: {shard}")) == (0, True)
    for wrong, cause in (([archive / "soundings"], "not an archive"), ([archive, two_nights.raw], "--repair")):
        with pytest.raises(lidararray.LidarArrayError, match=cause):
            lidararray.verify(*wrong)


def test_the_half_done_work_of_a_living_writer_is_not_called_damage(archive):
    (archive / "catalog.yaml").unlink()
    with writing(Folder.at(archive), "process"), pytest.raises(lidararray.LidarArrayError, match="locked"):
        lidararray.verify(archive)


def test_a_repair_makes_no_other_day_again_and_says_what_it_cannot_make(two_nights, archive):
    replace_text(archive / "station.toml", "lidar_ratio_sr = 50", "lidar_ratio_sr = 35")
    (archive / KLETT / "backscatter/c.2.0").unlink()
    assert not lidararray.verify(archive, repair=True).failures
    assert archives.due(archive)["klett_355"] == ["2020-02-29"]

    replace_text(archive / "station.toml", "[products.klett_355]", "[products.other]")
    (archive / KLETT / "backscatter/c.0.0").unlink()
    failures = lidararray.verify(archive, repair=True).failures
    assert any("klett_355 cannot be made again" in failure for failure in failures)
    assert (archive / KLETT / "extinction/c.0.0").read_bytes() == two_nights.files[f"{KLETT}/extinction/c.0.0"]


def test_mended_raw_profiles_bring_back_the_days_that_failed_and_change_no_others(two_nights, archive):
    for shard in archive.glob("raw.zarr/*/raw_signal/c.*"):
        shard.unlink()
    replace_text(archive / "station.toml", "lidar_ratio_sr = 50", "lidar_ratio_sr = 35")
    with pytest.warns(UserWarning, match="failed"):
        lidararray.process(archive, products="klett_355", start="2020-03-02", force=True)
    assert not lidararray.verify(archive, two_nights.raw, repair=True).failures
    assert archives.due(archive)["klett_355"] == ["2020-02-29"]


def test_a_variant_is_checked_and_repaired_too(archive):
    archives.update(archive, variant="trial", products="clouds")
    chunk = archive / "products-trial.zarr/clouds/status/c.0"
    content = chunk.read_bytes()
    chunk.write_bytes(b"")
    (repaired,) = lidararray.verify(archive, repair=True).repaired
    assert (repaired.startswith(str(chunk)), chunk.read_bytes()) == (True, content)


@pytest.mark.parametrize("seed", range(2))
def test_a_copy_taken_during_a_run_is_repaired(two_nights, tmp_path, seed):
    """Each object is copied as it was before the run, or as it was after it."""
    rng, before, after = random.Random(seed), damage.files(two_nights.earlier), two_nights.files
    for key in sorted(before.keys() | after.keys()):
        if (content := (after if key == "station.toml" else rng.choice([before, after])).get(key)) is not None:
            Folder.at(tmp_path).write(key, content)
    assert not lidararray.verify(tmp_path, two_nights.raw, repair=True).failures
    archives.update(tmp_path, two_nights.raw)
    for name, dataset in damage.contents(tmp_path).items():
        xr.testing.assert_identical(dataset, two_nights.contents[name])


def test_broken_notes_stop_no_report(archive):
    Folder.at(archive).write("report/.drawn.json", b'{"2020-')
    outcome = lidararray.report(archive)
    assert (outcome.done, outcome.failures) == (2, [])


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_kills_during_a_repair(children, two_nights, archive, tmp_path):  # noqa: F811
    shard = min(archive.glob("raw.zarr/*/raw_signal/c.*")).relative_to(archive).as_posix()
    harmed = [shard, "raw.zarr/.ledger/2020-03.json", "products.zarr/clouds/zarr.json", f"{KLETT}/backscatter/c.2.0"]
    for key in harmed:
        damage.harm(two_nights, archive, key, "cut", random.Random(0))
    whole = shutil.copytree(archive, tmp_path / "whole", copy_function=os.link)
    assert in_child(children, victims.repair, whole, two_nights.raw, None, tmp_path / "n") == 0
    changes = int((tmp_path / "n").read_text())
    for moment in random.Random(4).sample(range(changes), 5):
        killed = shutil.copytree(archive, tmp_path / f"killed{moment}", copy_function=os.link)
        assert in_child(children, victims.repair, killed, two_nights.raw, moment) == -signal.SIGKILL
        with suppress(lidararray.LidarArrayError):
            xr.testing.assert_identical(lidararray.open_archive(killed).raw().compute(), two_nights.contents["raw"])
        damage.assert_repaired(two_nights, killed)
