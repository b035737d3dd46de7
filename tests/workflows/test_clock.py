"""What `check` and `status` make of the recorder's clock."""

from dataclasses import replace

import pytest
import xarray as xr

import lidararray
from lidararray.simulate import Lidar, Session, Simulation
from lidararray.station.site import Grid, Site
from tests.archives import append, update

LIDAR = Lidar.of("355", bins=256, bin_width=120, profile_seconds=300, detection="counting")
SITE = Site(name="Anywhere", id="any", latitude=40, longitude=-60, altitude_m=0)
# In June the sun rises there at 08:30 UTC, and sets at 23:30.
DAWN = "06:30"


def archived(folder, *parts, **station):
    """Each part is a session and the hours by which the clock was ahead. The station file says that it keeps UTC."""
    made = Simulation(LIDAR, site=SITE, grid=Grid(step_m=240, top_m=9600))
    made.write_station(folder, station=station)
    raws = [replace(made, sessions=[one], site=SITE.model_copy(update={"utc_offset_h": h})).raw() for one, h in parts]
    update(folder, xr.concat(raws, "time", data_vars="minimal"))
    return folder


def dawn(day):
    return Session(f"2024-06-{day:02}T{DAWN}", 180)


def findings(archive):
    return [one for one in lidararray.check(archive) if one.kind in ("clock", "clock_jump", "position", "daylight")]


def test_a_local_clock_is_found_and_its_cure_works(tmp_path):
    archive = archived(tmp_path, (dawn(10), -4), (Session("2024-06-11T01:00", 30), -4))
    (found,) = findings(archive)
    assert (found.kind, found.harm) == ("clock", 1)
    assert "Set utc_offset_h = -4 under [station]" in found.cure
    assert lidararray.open_archive(archive).status()["raw"]["last_day"] == "2024-06-10"

    append(archive, "[[periods]]\nend = 2030-01-01\nstation.utc_offset_h = -4")
    update(archive)
    assert findings(archive) == []
    raw = lidararray.open_archive(archive).status()["raw"]
    assert (raw["days"], raw["last_day"]) == (2, "2024-06-11")
    assert [setup["last_day"] for setup in raw["setups"].values()] == ["2024-06-11"]


def test_a_jump_is_placed_between_two_twilights(tmp_path):
    (found,) = findings(archived(tmp_path, (dawn(1), 0), (dawn(5), 1), (dawn(9), 0)))
    assert (found.kind, found.start[:10], found.end[:10]) == ("clock_jump", "2024-06-05", "2024-06-05")
    assert "between 2024-06-01" in found.evidence
    assert "and 2024-06-09" in found.evidence
    assert "utc_offset_h = 1 " in found.cure
    assert found.harm == pytest.approx(1 / 3, abs=0.05)


def test_a_latitude_of_the_wrong_sign_is_not_blamed_on_the_clock(tmp_path):
    dusk = Session("2024-06-10T22:30", 180)
    (found,) = findings(archived(tmp_path, (dawn(10), -2), (dusk, -2), (dawn(11), -2), latitude=-40))
    assert found.kind == "position"
    assert "longer" in found.evidence


def test_a_night_that_is_stamped_as_afternoon_is_found_without_a_twilight(tmp_path):
    (found,) = findings(archived(tmp_path, (Session("2024-06-10T01:30", 30), -4)))
    assert found.kind == "daylight"
    assert "about -4" in found.cure
