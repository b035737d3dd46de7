"""Profiles that claim the same time: which are refused, which are not in conflict, and `replace`."""

import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray.ingest import run
from lidararray.pipeline.outcome import Outcome
from tests import archives
from tests.ingest import nights
from tests.ingest.nights import assert_holds, copies

pytestmark = pytest.mark.filterwarnings("ignore:.* failed; see `failures`")
NARROWER = [(b" 15.00 ", b" 07.50 ")]


@pytest.mark.parametrize("seconds", [1, 7, -7, 150])
@pytest.mark.parametrize("which", [slice(0, 6), slice(2, 3), slice(5, 6)])
def test_overlapping_times_are_named_even_under_our_own_header(two_months, archive, tmp_path, seconds, which):
    theirs = copies(two_months.files[which], tmp_path / "theirs", seconds=seconds, other_values=True)
    outcome = lidararray.ingest(archive, theirs)
    assert (outcome.done, len(outcome.failures)) == (0, len(theirs))
    assert "overlaps that of 2020-02-28T01" in outcome.failures[0]
    assert nights.stored(archive).equals(two_months.profiles)


def test_an_overlap_across_midnight(two_months, empty, tmp_path):
    ours = copies(two_months.files[:1], tmp_path / "ours", seconds=-3753)  # its middle is at 23:59:57
    lidararray.ingest(empty, ours)
    theirs = copies(ours, tmp_path / "theirs", seconds=7)
    assert "overlaps" in lidararray.ingest(empty, theirs).failures[0]
    assert lidararray.ingest(empty, theirs, replace=True).done == 1
    assert_holds(empty, theirs)


def test_stamps_that_are_rounded_to_seconds_do_not_conflict(two_months, empty, tmp_path):
    for place, path in enumerate(two_months.files[:6]):
        copies([path], tmp_path / "rounded", seconds=-place)
    assert lidararray.ingest(empty, tmp_path / "rounded") == Outcome(done=6)


@pytest.mark.parametrize("seconds", [200, 640])
def test_a_clock_that_is_set_back_loses_no_profile(empty, tmp_path, seconds):
    files = nights.write(tmp_path / "raw", ["2020-03-01T01:00"], 60)
    later = copies(files[6:], tmp_path / "later", seconds=-seconds)
    lidararray.ingest(empty, files[:6])
    # Until the run goes on past the old one's end, it cannot be told from another lidar's.
    assert lidararray.ingest(empty, later[0]).failures
    with pytest.warns(UserWarning, match="clock seems to have been set back"):
        assert lidararray.ingest(empty, later) == Outcome(done=6)
    assert_holds(empty, files[:6] + later)


def test_the_hour_that_the_station_file_gives_two_meanings_may_overlap(two_months, archive, tmp_path):
    again = copies(two_months.files[:6], tmp_path / "again", seconds=7)
    archives.append(archive, "[[periods]]\nend = 2020-02-28T01:00:00\nstation.utc_offset_h = 1")
    assert lidararray.ingest(archive, again) == Outcome(done=6)


@pytest.mark.parametrize("header", [[(b"00355.o", b"00532.o")], [(b"BT0", b"BT1"), (b"BC0", b"BC1")]])
def test_a_second_recorder_may_run_at_the_same_time(two_months, archive, tmp_path, header):
    second = copies(two_months.files[:6], tmp_path / "second", seconds=7, header=header, other_values=True)
    assert lidararray.ingest(archive, second) == Outcome(done=6)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"header": NARROWER}, "has bin_width 7.5 and not 15.0"),
        ({"header": NARROWER, "other_values": True, "seconds": 7}, "has bin_width 7.5 and not 15.0"),
        ({"header": [(b"00355.o", b"00532.o")]}, "has wavelength 532.0 and not 355.0"),
        ({"other_values": True}, "but other values"),
    ],
)
def test_corrected_files_are_named_and_win_only_with_replace(two_months, archive, tmp_path, change, said):
    corrected = copies(two_months.files, tmp_path / "corrected", **change)
    outcome = lidararray.ingest(archive, corrected)
    assert (outcome.done, len(outcome.failures)) == (0, 18)
    assert said in outcome.failures[0]
    assert "--replace" in outcome.failures[0]
    assert_holds(archive, two_months.profiles)

    assert lidararray.ingest(archive, corrected, replace=True) == Outcome(done=18)
    assert_holds(archive, corrected)
    assert lidararray.open_archive(archive).status()["set_aside"] == []
    with pytest.warns(UserWarning, match="18 files had been removed or replaced, and stayed out"):
        assert lidararray.ingest(archive, [two_months.raw, *corrected]) == Outcome(unchanged=36)
    assert_holds(archive, corrected)

    assert lidararray.ingest(archive, two_months.raw, replace=True).done == 18
    assert_holds(archive, two_months.profiles)


def test_both_versions_at_once_are_named_whichever_set_up_sorts_first(two_months, tmp_path):
    for number, (first, second) in enumerate([([], NARROWER), (NARROWER, [])]):
        winners = copies(two_months.files[:2], tmp_path / f"{number}a", header=first)
        losers = copies(two_months.files[:2], tmp_path / f"{number}b", header=second)
        outcome = lidararray.ingest(tmp_path / f"archive{number}", losers + winners)
        assert str(winners[0]) in outcome.failures[0]
        assert_holds(tmp_path / f"archive{number}", winners)


@pytest.mark.filterwarnings("ignore:.*stayed out")
@pytest.mark.parametrize("folder", ["a", "z"])
@pytest.mark.parametrize("files_a_round", [3, 100])
def test_replace_on_a_folder_that_keeps_the_old_files_does_not_swing(
    two_months, archive, tmp_path, monkeypatch, folder, files_a_round
):
    monkeypatch.setattr(run, "ROUND", (files_a_round, 1 << 30))
    copies(two_months.files[:3], tmp_path / "both" / "old")
    corrected = copies(two_months.files[:3], tmp_path / "both" / folder, other_values=True)
    for _ in range(2):
        assert not lidararray.ingest(archive, tmp_path / "both", replace=True).failures
        assert_holds(archive, corrected + two_months.files[3:])


def test_a_corrected_dataset_replaces_its_profiles(two_months, archive):
    corrected = two_months.profiles.isel(time=[4, 5, 6]).copy(deep=True)
    corrected["raw_signal"] += np.int32(1)
    assert lidararray.ingest(archive, corrected).failures
    assert lidararray.ingest(archive, corrected, replace=True).done == 1
    xr.testing.assert_equal(nights.stored(archive).isel(time=[4, 5, 6]), corrected)
    assert nights.stored(archive).sizes["time"] == 18


def test_corrected_files_replace_a_damaged_block(two_months, archive, tmp_path):
    next(archive.glob("raw.zarr/*/raw_signal/c.0.0.0")).write_bytes(b"damaged")
    corrected = copies(two_months.files[:6], tmp_path / "corrected", other_values=True)
    assert lidararray.ingest(archive, corrected, replace=True) == Outcome(done=6)
    assert_holds(archive, corrected + two_months.files[6:])
