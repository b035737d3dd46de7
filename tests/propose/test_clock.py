"""The time zone that `init` finds."""

import pytest

import lidararray
from lidararray.kernels.air.twilight import Twilight
from lidararray.propose.clock import offsets_allowed
from lidararray.simulate import Lidar, Session, Simulation
from lidararray.station.file import parse_station
from lidararray.station.site import Site

LIDAR = Lidar.of("355", bins=256, bin_width=120, profile_seconds=180, detection="counting")


def made(latitude, longitude, offset, *sessions):
    site = Site(name="Anywhere", id="any", latitude=latitude, longitude=longitude, altitude_m=0, utc_offset_h=offset)
    return Simulation(LIDAR, sessions=sessions, site=site)


def proposed(folder, raw):
    text = lidararray.init(folder, raw)
    return parse_station(text).base.station.utc_offset_h, next(x for x in text.splitlines() if "utc_offset_h" in x)


@pytest.mark.parametrize(
    ("latitude", "longitude", "day", "offset"),
    [(52, 13, "06-21", 2), (13, 77.6, "01-10", 5.5), (-45, 170, "12-21", 13), (20, -155, "03-01", 0)],
)
def test_a_day_gives_its_time_zone(tmp_path, latitude, longitude, day, offset):
    found, line = proposed(tmp_path, made(latitude, longitude, offset, Session(f"2024-{day}", 1440)).raw())
    assert found == offset
    assert "# estimate: from the sun" in line


def test_a_sunset_is_found_among_files_of_other_hours_and_a_broken_one(tmp_path):
    sessions = [Session(f"2024-03-{day}T{hour}:00", 30) for day in (10, 12) for hour in ("02", "15")]
    made(-3, -60, -4, *sessions, Session("2024-03-11T21:00", 180)).write_raw(tmp_path / "raw")
    sorted((tmp_path / "raw" / "2024-03-11").iterdir())[10].write_bytes(b"broken")
    assert proposed(tmp_path / "archive", tmp_path / "raw")[0] == -4


def test_a_polar_summer_gives_no_estimate(tmp_path):
    found, line = proposed(tmp_path, made(79, 12, 2, Session("2024-06-21", 1440)).raw())
    assert (found, "CHECK" in line) == (0, True)


def test_a_longitude_of_the_wrong_sign_is_not_taken_for_a_time_zone(tmp_path):
    found, line = proposed(tmp_path, made(-3, -60, 0, Session("2024-03-11", 1440)).raw().assign_attrs(longitude=60))
    assert found == 0
    assert "CHECK" in line
    assert "or the position is wrong" in line


def test_zones_that_cannot_be_told_apart_are_all_named():
    assert offsets_allowed([Twilight(None, True, 320, 350)], 27.7, 85.3) == [5.5, 5.75]
    assert offsets_allowed([Twilight(None, True, -670, -650)], -14, -172) == [-11, 13]
