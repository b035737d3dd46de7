"""One archive is one station: each file's site is held against the station file and the stored files."""

import pytest

import lidararray
from lidararray.ingest.sites import StatedSite
from lidararray.pipeline.outcome import Outcome
from tests import archives
from tests.ingest import nights
from tests.ingest.nights import assert_holds, at_site, copies

pytestmark = pytest.mark.filterwarnings("ignore:.* failed; see `failures`")
A_WEEK = 7 * 86_400
NEIGHBOUR = at_site("Valley", 11.2, 47.2)


@pytest.mark.parametrize("name", ["Valley", "Hillside"])
@pytest.mark.parametrize("seconds", [7, A_WEEK])
def test_a_station_77_km_away_is_named_and_not_stored(two_months, archive, tmp_path, name, seconds):
    theirs = copies(two_months.files[:3], tmp_path / "theirs", seconds=seconds, header=at_site(name, 11.2, 47.2))
    for replace in (False, True):
        outcome = lidararray.ingest(archive, theirs, replace=replace)
        assert (outcome.done, len(outcome.failures)) == (0, 3)
    assert outcome.failures[0].startswith(f'{theirs[0]}: it states "{name}" at 47.2° N, 11.2° E')
    assert_holds(archive, two_months.profiles)


@pytest.mark.parametrize("has_station_file", [True, False])
def test_a_strangers_files_that_sort_first_do_not_decide(two_months, empty, tmp_path, has_station_file):
    if not has_station_file:
        (empty / "station.toml").unlink()
    theirs = copies(two_months.files[:3], tmp_path / "a", seconds=-7, header=NEIGHBOUR)
    outcome = lidararray.ingest(empty, theirs + copies(two_months.files, tmp_path / "b"))
    assert (outcome.done, len(outcome.failures)) == (18, 3)
    assert nights.stored(empty).identical(two_months.profiles)


def test_init_takes_the_site_of_most_files(two_months, tmp_path):
    theirs = copies(two_months.files[:3], tmp_path / "a", seconds=-7, header=NEIGHBOUR)
    text = lidararray.init(tmp_path / "archive", theirs + copies(two_months.files, tmp_path / "b"))
    assert 'name = "Hillside"' in text
    assert "latitude = 46.5" in text


def test_a_strangers_file_that_comes_first_and_alone(two_months, empty, tmp_path):
    assert lidararray.ingest(empty, copies(two_months.files[:1], tmp_path / "named", header=NEIGHBOUR)).failures
    # Under the station's name it may be the station's, with a header that was never set.
    theirs = copies(two_months.files[:2], tmp_path / "theirs", seconds=-A_WEEK, header=at_site("Hillside", 11.2, 47.2))
    with pytest.warns(UserWarning, match="taken to be this station's"):
        assert lidararray.ingest(empty, theirs[0]).done == 1
    outcome = lidararray.ingest(empty, two_months.raw)
    (failure,) = outcome.failures
    assert outcome.done == 18
    assert "47.2° N" in failure
    assert "lidararray remove" in failure
    assert nights.stored(empty).attrs["latitude"] == 46.5
    assert "it states" in lidararray.ingest(empty, theirs[1]).failures[0]


def test_headers_that_are_wrong_throughout_keep_being_ingested(two_months, empty, tmp_path):
    ours = copies(two_months.files, tmp_path / "ours", header=at_site("Hillside", 13.4, 52.5))
    with pytest.warns(UserWarning, match="taken to be this station's"):
        assert lidararray.ingest(empty, ours[:6]).done == 6
    theirs = copies(two_months.files[:1], tmp_path / "theirs", seconds=A_WEEK, header=NEIGHBOUR)
    outcome = lidararray.ingest(empty, ours + theirs)
    assert (outcome.done, len(outcome.failures)) == (12, 1)


def test_headers_as_recorders_write_them_are_this_stations(two_months, archive, tmp_path):
    sites = {
        "swapped": ("Hillside", 46.5, 11.2),
        "no sign": ("Hillside", -11.2, 46.5),
        "never set": ("Hillside", 0, 0),
        "jitter": ("Hillside", 11.203, 46.498),
        "whole degrees": ("Hillside", 11, 46),
        "a campaign's name": ("Telecov", 11.2, 46.5),
        "a cut name": ("hills_", 0, 0),
    }
    for week, (case, site) in enumerate(sites.items(), start=1):
        copies(two_months.files[:1], tmp_path / "more" / case, seconds=week * A_WEEK, header=at_site(*site))
    outcome = lidararray.ingest(archive, tmp_path / "more")
    assert (outcome.done, outcome.failures) == (len(sites), [])


@pytest.mark.parametrize(
    ("site", "statement"),
    [
        (("Valley", 11.2, 47.2), "[[periods]]\nstart = 2020-03-05\nstation.latitude = 47.2"),
        (("Hillside", -30, 10), "[[periods]]\nstart = 2020-03-05\nstation.moving = true"),
        (("Valley", 0, 0), '[[periods]]\nstart = 2020-03-05\nstation.name = "Valley"'),
        (("Valley", 11.2, 47.2), '[[periods]]\nstart = 2020-03-05\nstation.names_in_files = ["Valley"]'),
    ],
)
def test_a_station_that_moves_or_is_renamed_says_so(two_months, archive, tmp_path, site, statement):
    later = copies(two_months.files[:2], tmp_path / "later", seconds=A_WEEK, header=at_site(*site))
    assert len(lidararray.ingest(archive, later).failures) == 2
    archives.append(archive, statement)
    assert lidararray.ingest(archive, later) == Outcome(done=2)


def test_the_new_site_counts_only_from_the_move(two_months, archive, tmp_path):
    archives.append(archive, "[[periods]]\nstart = 2020-03-05\nstation.latitude = 47.2")
    assert lidararray.ingest(
        archive, copies(two_months.files[:1], tmp_path / "a", seconds=-A_WEEK, header=NEIGHBOUR)
    ).failures


def test_the_keys_about_files_make_nothing_due(small_copy):
    path = small_copy / "station.toml"
    path.write_text(path.read_text().replace("[station]", '[station]\nmoving = true\nnames_in_files = ["Hill"]'))
    assert not archives.due(small_copy)


def test_sites_across_the_date_line_and_the_headers_of_manaus():
    assert StatedSite("", (-17.0, 179.95)).is_near(StatedSite("", (-17.0, 180.05)))
    # The station is at 2.8905° S, 59.9698° W; its files of 2011 and 2012 differ.
    for header in (-2.9, -60.0), (-3.0, -60.0):
        assert StatedSite("Embrapa", header).is_near(StatedSite("Manaus", (-2.8905, -59.9698)))
