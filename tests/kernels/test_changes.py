"""Jumps and drifts in made-up series, and the measurements that the health record needs."""

import numpy as np
import pytest

from lidararray.kernels.air.moon import moon_elevation
from lidararray.kernels.air.sun import solar_zenith_angle
from lidararray.kernels.calibration.changes import find_changes
from lidararray.kernels.signal.dead_time import missing_dead_time

DAYS = np.arange(400)


def changes(level, scatter=0.03, uncertainty=0.0, seed=0):
    value = level + scatter * np.random.default_rng(seed).standard_normal(len(level))
    return find_changes(value, np.full(len(level), uncertainty), jump=0.2, drift=0.4, least_days=3)


@pytest.mark.parametrize("scatter", [0, 0.03, 0.3, 1])
def test_ten_years_of_noise_seasons_and_odd_days_show_no_change(scatter):
    level = 0.1 * np.sin(2 * np.pi * np.arange(3650) / 365)
    level[50::97] = level[51::97] = level[-2:] = -2
    assert changes(level, scatter) == []


def test_jumps_are_found_to_the_day_also_at_the_end():
    found = changes(0.3 * (DAYS >= 100) - 0.5 * (DAYS >= 108) + 0.4 * (DAYS >= 397))
    assert [(one.sudden, one.first, one.last) for one in found] == [(True, day - 1, day) for day in (100, 108, 397)]
    assert [one.after - one.before for one in found] == pytest.approx([0.3, -0.5, 0.4], abs=0.06)


@pytest.mark.parametrize("count", [400, 16])
def test_a_slope_is_a_drift_however_steep(count):
    (drift,) = changes(np.linspace(0, -1, count), scatter=0.01)
    assert (drift.sudden, drift.first, drift.last) == (False, 0, count - 1)


def test_a_window_that_gets_dirty_and_is_cleaned_gives_both():
    assert [one.sudden for one in changes(-0.004 * DAYS * (DAYS < 250))] == [False, True]


def test_a_change_within_the_stated_uncertainty_is_none():
    assert changes(0.3 * (DAYS >= 100), uncertainty=0.1) == []


@pytest.mark.parametrize(
    ("time", "latitude", "longitude"), [("2017-08-21T18:26", 37.0, -87.7), ("1999-08-11T10:37", 48.1, 11.6)]
)
def test_the_moon_stands_before_the_sun_in_an_eclipse(time, latitude, longitude):
    # The total eclipses over Kentucky and over Munich.
    sun = 90 - solar_zenith_angle(time, latitude, longitude)
    assert moon_elevation(time, latitude, longitude) == pytest.approx(sun, abs=2)


def test_the_moon_stands_opposite_the_sun_in_its_own_eclipse():
    sun = 90 - solar_zenith_angle("2018-07-27T20:22", -20, 30)
    assert moon_elevation("2018-07-27T20:22", -20, 30) == pytest.approx(-sun, abs=2)


@pytest.mark.parametrize("stated", [0.0, 0.003, 0.006])
def test_the_missing_dead_time_completes_the_stated_one(stated):
    true = 2 + np.geomspace(80, 1, 40)[None]
    recorded = true / (1 + 0.004 * true)
    rate, sky = recorded / (1 - stated * recorded), np.array([2 / (1 + (0.004 - stated) * 2)])
    analog = 0.02 * (true - 2) - 0.003
    missing, _ = missing_dead_time(analog, rate, sky, np.full(true.shape, 1e-4), np.ones(true.shape, bool))
    assert stated + missing == pytest.approx(0.004, rel=1e-3)
