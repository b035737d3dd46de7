"""`lidararray remove`, and what follows from it."""

import shutil
import sys

import pytest

import lidararray
from tests import archives
from tests.ingest import nights
from tests.ingest.nights import assert_holds, copies


@pytest.mark.parametrize(
    ("options", "gone"),
    [
        (["--start", "2020-03-01", "--end", "2020-03-01"], range(6, 12)),
        (["--end", "2020-02"], range(6)),
        (["--start", "2020-03-01T01:10", "--end", "2020-03-02 02:10+01:00"], range(8, 14)),
        (["--file", "s2030101.0*", "--file", "s2022801.250000"], [5, 6, 7]),
        (["--file", "*.000000", "--start", "2020-03"], [6, 12]),
    ],
)
def test_it_says_what_it_would_take_out_and_takes_out_that(shell, two_months, archive, options, gone):
    before = archives.stamps(archive)
    code, out, err = shell("remove", archive, *options)
    assert (code, archives.stamps(archive)) == (0, before)
    assert f"{len(gone)} of 18 raw profiles" in out
    assert two_months.files[gone[0]].name in out
    assert "Nothing was removed" in err
    assert shell("remove", archive, *options, "--yes")[:2] == (0, out)
    assert_holds(archive, two_months.profiles.drop_isel(time=list(gone)))


@pytest.mark.parametrize(("answer", "left"), [("y", 12), ("", 18)])
def test_at_a_terminal_it_asks(shell, archive, monkeypatch, answer, left):
    monkeypatch.setattr(sys.stdin, "isatty", lambda: True)
    monkeypatch.setattr("typer.confirm", lambda *_, **__: bool(answer))
    assert shell("remove", archive, "--end", "2020-02")[0] == 0
    assert nights.stored(archive).sizes["time"] == left


def test_times_are_utc(shell, two_months, archive):
    archives.append(archive, "[[periods]]\nstart = 2020-02-29\nstation.utc_offset_h = 3")
    assert shell("remove", archive, "--start", "2020-02-29", "--end", "2020-02-29", "--yes")[0] == 0
    assert_holds(archive, two_months.profiles.drop_isel(time=list(range(6, 12))))


def test_a_path_means_that_files_profiles_and_a_set_up_goes_whole(shell, two_months, archive, tmp_path):
    same_names = copies(two_months.files[:2], tmp_path / "same", seconds=3600)
    other = copies(two_months.files[:2], tmp_path / "other", seconds=7200, header=[(b" 15.00 ", b" 07.50 ")])
    lidararray.ingest(archive, same_names + other)
    key = lidararray.open_archive(archive).status()["raw"]["setups"].keys() - {
        lidararray.open_archive(two_months.archive).setups[0]
    }
    assert shell("remove", archive, "--file", tmp_path / "same", "--yes")[0] == 0
    assert shell("remove", archive, "--setup", *key, "--yes")[0] == 0
    assert_holds(archive, two_months.profiles)
    assert not (archive / "raw.zarr" / key.pop()).exists()
    assert (archive / "catalog.yaml").read_text() == (two_months.archive / "catalog.yaml").read_text()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ([], "Say what to remove"),
        (["--start", "2021"], "holds no such profiles"),
        (["--start", "01.03.2020"], "year first"),
        (["--start", "2020-03-01T25:00"], "year first"),
        (["--start", ""], "year first"),
        (["--start", "2020-03-02", "--end", "2020-03-01"], "is not before"),
        (["--setup", "0123"], "Set-ups:"),
        (["--file", "nowhere/s2030101.000000"], "no such file"),
    ],
)
def test_a_wrong_choice_removes_nothing(shell, archive, options, said):
    before = archives.stamps(archive)
    code, _, err = shell("remove", archive, *options, "--yes")
    assert (code, archives.stamps(archive)) == (2, before)
    assert said in err


@pytest.mark.parametrize("lost", [None, "files", "removed/2020-03-01.json", "2020-03.json"])
def test_removed_files_stay_out_until_they_are_asked_back(shell, two_months, archive, lost):
    shell("remove", archive, "--start", "2020-03-01T01:10", "--end", "2020-03-01", "--yes")
    if lost:
        shutil.move(archive / "raw.zarr/.ledger" / lost, archive.parent / "lost")
        assert not nights.mend(archive, two_months.raw)
    for _ in range(2):
        code, _, err = shell("ingest", archive, two_months.raw, "--workers", 0)
        assert code == 0
        assert "4 files had been removed or replaced, and stayed out" in err
        assert "Ingested 0 files, 14 already there" in err
    assert_holds(archive, two_months.files[:8] + two_months.files[12:])
    assert "Ingested 4 files" in shell("ingest", archive, two_months.raw, "--replace", "--workers", 0)[2]
    assert "stayed out" not in shell("ingest", archive, two_months.raw, "--workers", 0)[2]
    assert_holds(archive, two_months.profiles)


@pytest.mark.parametrize("lost", ["*/time_bounds/c.1.0", "*/raw_signal/c.1.0.0"])
def test_a_damaged_day_can_be_given_up_as_a_whole(shell, two_months, archive, lost):
    next((archive / "raw.zarr").glob(lost)).unlink()
    code, _, err = shell("remove", archive, "--start", "2020-03-01T01:10", "--end", "2020-03-01", "--yes")
    assert code == 2
    assert "damaged" in err
    assert shell("remove", archive, "--start", "2020-03-01", "--end", "2020-03-01", "--yes")[0] == 0
    assert_holds(archive, two_months.files[:6] + two_months.files[12:])


def test_a_set_up_whose_constants_are_lost_can_be_given_up(shell, archive):
    (key,) = lidararray.open_archive(archive).setups
    (archive / "raw.zarr" / key / "bin_width/c.0").unlink()
    assert shell("remove", archive, "--setup", key, "--yes")[0] == 0
    assert not nights.check(archive)
    assert lidararray.open_archive(archive).setups == []


def test_the_products_become_those_of_an_archive_that_never_had_the_profiles(shell, tmp_path):
    made = archives.simulation([f"{day}T01:00" for day in ("2020-02-28", *archives.DAYS, "2020-04-01")], 30)
    archive = archives.build(tmp_path / "archive", tmp_path / "raw", made)
    for options in ["--end", "2020-03-01T01:10"], ["--file", "s20302*"], ["--start", "2020-04"]:
        assert shell("remove", archive, *options, "--yes")[0] == 0
    assert archives.due(archive)["klett_355"] == ["2020-02-28", "2020-03-01", "2020-03-02", "2020-04-01"]
    archives.update(archive)
    assert not archives.due(archive)

    fresh = shutil.copytree(archive, tmp_path / "fresh", ignore=shutil.ignore_patterns("*.zarr", "*.yaml", ".*"))
    archives.update(fresh, [*sorted((tmp_path / "raw/2020-03-01").iterdir())[2:], tmp_path / "raw/2020-03-04"])
    archives.assert_same(archive, archives.contents(fresh))


def test_without_raw_profiles_no_product_is_left_and_all_can_come_back(shell, small_station, small_copy):
    code, out, _ = shell("remove", small_copy, "--start", "2020", "--yes")
    assert code == 0
    assert "products would be deleted" in out
    assert lidararray.open_archive(small_copy).groups == []
    assert shell("status", small_copy)[0] == 0
    assert lidararray.ingest(small_copy, small_station.raw, replace=True).done == 36
    archives.update(small_copy)
    archives.assert_same(small_copy, small_station.contents)
