import gzip
import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray import readers
from lidararray.ingest import listing, write
from tests import archives
from tests.ingest import nights

pytestmark = pytest.mark.filterwarnings("ignore:.* failed; see `failures`")


def files_of(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def size_of(folder):
    return sum(path.stat().st_size for path in files_of(folder))


@pytest.mark.parametrize("name", ["manaus_20120616_night_cirrus", "pilar_20241002_day_depol", "sirta_ipral"])
def test_real_files_are_stored_losslessly_and_smaller_than_gzipped(data, tmp_path, name):
    folder = data / "real" / f"licel_{name}" / "signals"
    assert not lidararray.ingest(tmp_path, folder).failures
    archive, expected = lidararray.open_archive(tmp_path), lidararray.read(folder)
    xr.testing.assert_equal(archive.raw().compute(), expected)
    assert size_of(tmp_path / "raw.zarr") < sum(len(gzip.compress(path.read_bytes(), 6)) for path in files_of(folder))
    # Zarr's own reader is the independent judge of the shards.
    plain = xr.open_zarr(tmp_path / "raw.zarr", group=archive.setups[0]).isel(profile=slice(expected.sizes["time"]))
    np.testing.assert_array_equal(plain["raw_signal"], expected["raw_signal"])
    np.testing.assert_array_equal(plain["time"], expected["time"])
    assert plain["channel"].values.tolist() == expected["channel"].values.tolist()


def test_raw_data_open_lazily_and_slice_like_an_array(small_station, no_compute):
    with no_compute():
        stored = lidararray.open_archive(small_station.archive).raw()
    part = {"time": [30, 2, 13], "channel": 2, "bin": slice(900, 20, -7)}
    xr.testing.assert_equal(stored.isel(part).compute(), lidararray.read(small_station.raw).isel(part))


def test_bad_files_are_named_and_the_rest_goes_on(small_station, tmp_path):
    raw = shutil.copytree(small_station.raw, tmp_path / "raw")
    good = files_of(raw)
    (raw / "empty.000").touch()
    (raw / "cut.000").write_bytes(good[0].read_bytes()[:5000])
    (raw / "notes.txt").write_text("The laser was serviced today.")
    for year in (b"1970", b"2099"):
        (raw / f"clock{year.decode()}").write_bytes(good[0].read_bytes().replace(b"/2020", b"/" + year, 2))
    before = {path: path.read_bytes() for path in files_of(raw)}

    outcome = lidararray.ingest(tmp_path / "archive", raw)

    assert outcome.done == len(good)
    bad = ["clock1970", "clock2099", "cut.000", "empty.000", "notes.txt"]
    assert [failure.partition(":")[0] for failure in outcome.failures] == [str(raw / name) for name in bad]
    assert "1970-03-01" in outcome.failures[0]
    status = lidararray.open_archive(tmp_path / "archive").status()
    assert (status["raw"]["first_day"], status["raw"]["last_day"]) == ("2020-03-01", "2020-03-04")
    assert len(status["set_aside"]) == len(bad)
    assert before == {path: path.read_bytes() for path in files_of(raw)}


def test_a_file_given_twice_or_under_another_name_counts_once(small_station, small_copy, tmp_path):
    renamed = shutil.copy(files_of(small_station.raw)[3], tmp_path / "copy")
    outcome = lidararray.ingest(small_copy, [small_station.raw, renamed, small_station.raw])
    assert (outcome.done, outcome.unchanged, outcome.failures) == (0, 37, [])
    assert not archives.due(small_copy)
    archives.assert_same(small_copy, small_station.contents)


def test_other_values_under_the_same_times_are_set_aside(small_station, small_copy, tmp_path):
    content = bytearray(files_of(small_station.raw)[0].read_bytes())
    content[-20] ^= 1
    (tmp_path / "rival").write_bytes(content)
    (failure,) = lidararray.ingest(small_copy, tmp_path / "rival").failures
    assert "rival" in failure
    assert "same times" in failure
    archives.assert_same(small_copy, small_station.contents)


def test_a_file_that_was_still_being_written_is_taken_once_it_is_whole(small_station, tmp_path):
    content, path = files_of(small_station.raw)[0].read_bytes(), tmp_path / "growing"
    path.write_bytes(content[:3000])
    assert lidararray.ingest(tmp_path / "archive", path).failures
    path.write_bytes(content)
    assert lidararray.ingest(tmp_path / "archive", path).done == 1
    assert not lidararray.open_archive(tmp_path / "archive").status()["set_aside"]


def test_files_one_at_a_time_in_any_order_give_the_same_archive(small_station, small_start):
    paths = files_of(small_station.raw)
    for count, index in enumerate(np.random.default_rng(3).permutation(len(paths))):
        lidararray.ingest(small_start, paths[index])
        if count in (0, 3):
            archives.update(small_start)
    archives.update(small_start)
    archives.assert_same(small_start, small_station.contents)
    assert len(list(small_start.glob("raw.zarr/*/raw_signal/c.*"))) == len(archives.DAYS)


def test_a_dataset_is_ingested_like_its_files(small_station, small_start):
    archives.update(small_start, lidararray.read(small_station.raw))
    archives.assert_same(small_start, small_station.contents)


def test_declared_dark_files_are_never_sky_even_if_ingested_before(small_station, small_copy):
    lidararray.ingest(small_copy, small_station.raw, dark=files_of(small_station.raw)[:6])
    archives.update(small_copy)
    status = archives.measured(lidararray.open_archive(small_copy).product("klett_355"))["status"]
    assert status.attrs["flag_meanings"].split()[status.values[0]] == "dark_measurement"


def test_a_damaged_shard_fails_its_day_alone_which_keeps_its_values(small_station, small_copy):
    shard = sorted(small_copy.glob("raw.zarr/*/raw_signal/c.*"))[1]
    content = bytearray(shard.read_bytes())
    content[200] ^= 0xFF
    shard.write_bytes(content)
    outcome = lidararray.process(small_copy, force=True)
    (failure,) = outcome.failures
    assert failure.startswith("2020-03-02")
    assert f"{shard} is missing or damaged" in failure
    assert outcome.done == 2
    assert archives.due(small_copy)["klett_355"] == ["2020-03-02"]
    with pytest.warns(UserWarning, match="out of date"):
        failed = lidararray.open_archive(small_copy).product("klett_355").sel(time="2020-03-02")
    xr.testing.assert_equal(failed, small_station.contents["klett_355"].sel(time="2020-03-02"))


@pytest.mark.parametrize("lost", [".ledger", ".ledger/2020-03.json"])
def test_a_copy_without_its_ledger_is_refused_and_keeps_its_profiles(small_copy, tmp_path, lost):
    shutil.move(small_copy / "raw.zarr" / lost, tmp_path / "lost")
    before = files_of(small_copy)
    archives.simulation(["2020-04-01T01:00"], minutes=5).write_raw(tmp_path / "new")
    for action in (lambda: lidararray.ingest(small_copy, tmp_path / "new"), lambda: lidararray.process(small_copy)):
        with pytest.raises(lidararray.LidarArrayError, match="copy it again with its hidden folders"):
            action()
    assert files_of(small_copy) == before


def test_an_open_dataset_never_shows_the_profiles_of_a_later_ingest(small_station, tmp_path):
    paths = files_of(small_station.raw)
    lidararray.ingest(tmp_path, paths[:2])
    opened = lidararray.open_archive(tmp_path).raw()
    lidararray.ingest(tmp_path, paths[2])
    lidararray.ingest(tmp_path, paths[-2:])
    with pytest.raises(lidararray.LidarArrayError, match="open the archive again"):
        opened["raw_signal"].compute()


def test_packed_files_are_unpacked_a_few_at_a_time(two_months, tmp_path):
    for path in two_months.files:
        (tmp_path / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
    file_bytes, errors = two_months.files[0].stat().st_size, []
    parts = readers.read_in_parts(map(str, files_of(tmp_path)), 5 * file_bytes, errors)
    assert [len(paths) for _, paths in parts] == [5, 5, 5, 3]
    assert not errors


def test_a_zip_file_in_any_order_fills_more_blocks_than_there_is_room_for(two_months, empty, tmp_path, monkeypatch):
    monkeypatch.setattr("lidararray.archive.setups.ROWS_A_BLOCK", 4)
    monkeypatch.setattr(write, "BYTES_OPEN", 1)
    monkeypatch.setattr(write, "BYTES_A_PART", 1)
    lidararray.ingest(empty, two_months.files[1::4])
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as packed:
        for index in np.random.default_rng(0).permutation(18):
            packed.write(two_months.files[index], two_months.files[index].name)
    assert lidararray.ingest(empty, tmp_path / "all.zip").done == 1
    nights.assert_holds(empty, two_months.profiles)
    assert len(list(empty.glob("raw.zarr/*/raw_signal/c.*"))) == 6


def test_known_files_count_once_however_they_are_named(two_months, archive, monkeypatch):
    monkeypatch.setattr(listing, "FILES_AT_ONCE", 4)
    monkeypatch.chdir(two_months.files[0].parent)
    before = archives.stamps(archive)
    outcome = lidararray.ingest(archive, [two_months.raw, ".", two_months.files[0].name, "../*/s*"])
    assert (outcome.done, outcome.unchanged, archives.stamps(archive)) == (0, 18, before)
