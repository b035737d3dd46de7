"""Damage in the raw store is found, and mended from the archive itself or from the original files."""

import os
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import lidararray
from tests.ingest import nights
from tests.ingest.nights import assert_holds, check, mend

pytestmark = pytest.mark.filterwarnings("ignore:.* failed; see `failures`")


def one(archive, pattern):
    (path,) = (archive / "raw.zarr").glob(pattern)
    return path


def flip(path, place=0.5):
    content = bytearray(path.read_bytes())
    content[int(place * len(content))] ^= 4
    path.write_bytes(content)


def cut(path):
    path.write_bytes(path.read_bytes()[:-3])


@pytest.mark.parametrize(
    ("pattern", "harm"),
    [
        (".ledger/2020-03.json", Path.unlink),
        (".ledger/2020-02.json", flip),
        (".ledger/index.json", cut),
        (".ledger", shutil.rmtree),
        ("zarr.json", Path.unlink),
        ("*/zarr.json", flip),
        ("*/shots/zarr.json", Path.unlink),
        ("*/digest/c.1", Path.unlink),
        ("*/time/c.0", flip),
        ("*/measurement/c.2", cut),
        ("*/time/manifests/1.json", Path.unlink),
    ],
)
def test_what_the_archive_itself_can_give_again(two_months, archive, pattern, harm):
    path = one(archive, pattern)
    harm(path)
    found = check(archive)
    assert pattern == ".ledger" or str(path) in found[0]
    assert found
    assert not mend(archive)
    assert_holds(archive, two_months.profiles)
    assert nights.stored(archive).attrs == two_months.profiles.attrs


@pytest.mark.parametrize(
    ("pattern", "harm"),
    [
        ("*/raw_signal/c.1.0.0", flip),
        ("*/raw_signal/c.2.0.0", Path.unlink),
        ("*/time_bounds/c.0.0", cut),
        ("*/shots/c.1.0", flip),
        ("*/file_name/c.1", Path.unlink),
        ("*/bin_width/c.0", flip),
        ("*/channel/c.0", Path.unlink),
        ("*/voltage", shutil.rmtree),
        ("[0-9a-f]*", shutil.rmtree),
    ],
)
@pytest.mark.parametrize("by_ingest", [False, True])
def test_what_the_original_files_mend(two_months, archive, pattern, harm, by_ingest):
    path = one(archive, pattern)
    harm(path)
    assert str(path) in check(archive)[0]
    if by_ingest:
        assert mend(archive)
        assert not lidararray.ingest(archive, two_months.raw).failures
    else:
        assert not mend(archive, two_months.raw)
    assert_holds(archive, two_months.profiles)
    (key,) = lidararray.open_archive(archive).setups
    names = xr.open_zarr(archive / "raw.zarr", group=key)["file_name"].values
    assert sorted(filter(None, names)) == [file.name for file in two_months.files]


def test_a_file_is_already_there_only_if_its_block_is_whole(two_months, archive, tmp_path):
    flip(one(archive, "*/raw_signal/c.1.0.0"))
    outcome = lidararray.ingest(archive, nights.copies(two_months.files, tmp_path / "backup"))
    assert (outcome.done, outcome.unchanged, outcome.failures) == (6, 12, [])
    assert_holds(archive, two_months.profiles)


@pytest.mark.parametrize("lost", ["raw_signal/c.1.0.0", "*/c.1*"])
def test_some_of_a_blocks_files_do_not_pass_for_all(two_months, archive, tmp_path, lost):
    for path in (archive / "raw.zarr").glob(f"*/{lost}"):
        path.unlink()
    outcome = lidararray.ingest(archive, nights.copies(two_months.files[6:10], tmp_path / "some"))
    assert len(outcome.failures) == 4
    assert "Give all original files of that day" in outcome.failures[0]
    assert "2020-03-01" in mend(archive)[0]
    assert not mend(archive, two_months.raw)
    assert_holds(archive, two_months.profiles)


def test_a_lost_month_after_an_interrupted_ingest_deletes_nothing(two_months, archive, tmp_path):
    (archive / "raw.zarr/.ledger/unfinished").touch()
    one(archive, ".ledger/2020-03.json").unlink()
    before, later = nights.objects(archive), nights.write(tmp_path / "later", ["2020-04-01T01:00"])
    with pytest.raises(lidararray.LidarArrayError, match="verify ARCHIVE --repair"):
        lidararray.ingest(archive, later)
    assert nights.objects(archive) == before
    # Without the index, as in format version 1, only the blocks tell of the loss.
    one(archive, ".ledger/index.json").unlink()
    assert not lidararray.ingest(archive, later).failures
    assert_holds(archive, two_months.files + later)


@pytest.mark.parametrize("harm", [flip, Path.unlink])
def test_a_damaged_block_of_a_lost_month_is_kept_and_named(two_months, archive, harm):
    one(archive, ".ledger/2020-03.json").unlink()
    harm(shard := one(archive, "*/raw_signal/c.1.0.0"))
    (left,) = mend(archive)
    assert str(shard) in left
    with pytest.raises(lidararray.LidarArrayError, match="damaged"):
        nights.stored(archive)
    assert not lidararray.ingest(archive, two_months.raw).failures
    assert_holds(archive, two_months.profiles)


@pytest.mark.parametrize("seed", range(8))
def test_a_copy_taken_during_ingests_is_repaired(two_months, empty, tmp_path, seed):
    """Each object is copied as it was before, between or after two ingests, which free and reuse block numbers."""
    files, states = two_months.files, []
    for given in (files[2:5] + files[6:9], files[:12], files):
        lidararray.ingest(empty, given)
        states.append({path.relative_to(empty): content for path, content in nights.objects(empty).items()})
    rng, copy = np.random.default_rng(seed), tmp_path / "copy"
    names = sorted(set().union(*states))
    order = rng.permutation(len(names)) if seed > 1 else np.arange(len(names))[:: 1 - 2 * seed]
    for state, part in zip(states, np.array_split(order, len(states)), strict=True):
        for name in (names[place] for place in part if names[place] in state):
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(state[name])
    assert check(copy)
    assert not mend(copy, two_months.raw)
    assert_holds(copy, two_months.profiles)


def test_a_copy_with_an_old_ledger_needs_no_original_files(two_months, empty, tmp_path):
    lidararray.ingest(empty, two_months.files[:9])
    shutil.copytree(empty / "raw.zarr/.ledger", tmp_path / "ledger")
    lidararray.ingest(empty, two_months.files[:12])
    lidararray.ingest(empty, two_months.files)
    shutil.rmtree(empty / "raw.zarr/.ledger")
    shutil.copytree(tmp_path / "ledger", empty / "raw.zarr/.ledger")
    assert not mend(empty)
    assert_holds(empty, two_months.profiles)


@pytest.mark.parametrize("change", [{"other_values": True}, {"header": [(b" 15.00 ", b" 07.50 ")]}])
@pytest.mark.parametrize("ledger", ["before", "after", "after, without its months"])
def test_a_copy_with_both_versions_of_replaced_profiles_keeps_one(two_months, archive, tmp_path, change, ledger):
    lidararray.ingest(archive, nights.copies(two_months.files[6:9], tmp_path / "corrected", **change), replace=True)
    expected = nights.by_day(two_months.archive if ledger == "before" else archive)
    for path, content in nights.objects(two_months.archive).items():
        if not (missing := archive / path.relative_to(two_months.archive)).exists():
            missing.write_bytes(content)
    if ledger == "before":
        shutil.rmtree(archive / "raw.zarr/.ledger")
        shutil.copytree(two_months.archive / "raw.zarr/.ledger", archive / "raw.zarr/.ledger")
    elif ledger != "after":
        one(archive, ".ledger/2020-03.json").unlink()
    assert not mend(archive)
    assert nights.by_day(archive) == expected
    assert len(list(archive.glob("raw.zarr/.set-aside/*/raw_signal/c.*"))) == (ledger == "before")


def test_notes_that_are_newer_than_the_rest_of_a_copy_hide_no_file(two_months, empty, tmp_path):
    lidararray.ingest(empty, two_months.files[:9])
    copy = shutil.copytree(empty, tmp_path / "copy")
    lidararray.ingest(empty, two_months.raw)
    shutil.copytree(empty / "raw.zarr/.ledger/files", copy / "raw.zarr/.ledger/files", dirs_exist_ok=True)
    assert lidararray.ingest(copy, two_months.raw).done == 9
    assert_holds(copy, two_months.profiles)


@pytest.mark.parametrize(
    "harm", [flip, cut, lambda path: path.write_text("[1]"), lambda path: (path.unlink(), path.mkdir())]
)
def test_damaged_notes_stop_nothing_and_hide_no_file(two_months, empty, harm):
    lidararray.ingest(empty, two_months.files[1:])
    for note in [*(empty / "raw.zarr/.ledger/files").iterdir(), one(empty, ".ledger/refused.json")]:
        harm(note)
    assert lidararray.open_archive(empty).status()["set_aside"] == []
    outcome = lidararray.ingest(empty, two_months.raw)
    assert (outcome.done, outcome.unchanged, outcome.failures) == (1, 17, [])
    assert_holds(empty, two_months.profiles)


def test_an_archive_of_the_first_release_is_checked_as_it_is_and_mended(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "formats" / "version1.tar.xz") as packed:
        packed.extractall(tmp_path, filter="data")
    archive = next(Path(folder) for folder, folders, _ in os.walk(tmp_path) if "raw.zarr" in folders)
    opened = lidararray.open_archive(archive)
    expected, before = {key: opened.raw(key).compute() for key in opened.setups}, nights.objects(archive)
    assert not check(archive)
    assert nights.objects(archive) == before
    month = min((archive / "raw.zarr/.ledger").glob("2*.json"))
    month.write_bytes(month.read_bytes().replace(b'"blocks"', b'"blockr"', 1))
    assert str(month) in check(archive)[0]
    assert not mend(archive)
    for key, raw in expected.items():
        xr.testing.assert_identical(lidararray.open_archive(archive).raw(key).compute(), raw)
