"""A header's voltage jitters by a volt, which is 1 % of a photomultiplier's gain. A step of 10 V is 10 %."""

import numpy as np
import pytest
import xarray as xr

from lidararray import preprocess
from lidararray.preprocess.voltage import nominal_voltages
from lidararray.simulate import Session
from tests.preprocess.helpers import NIGHT, means, simulation


def jittering(raw, step=0):
    return raw.assign(voltage=raw.voltage + (np.arange(raw.sizes["time"]) % 3 - 1 + step)[:, None].astype("f4"))


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        ([799, 800, 801, 809, 810, 811], [800, 800, 800, 810, 810, 810]),
        ([797, 799, 799, 800, 800, 801, 801, 802, 802], [797, *[800.5] * 8]),
        ([339, 340, 341, np.nan], [340, 340, 340, np.nan]),
        ([0.7, 0.8, 0], [0.7, 0.8, 0]),
    ],
    ids=["a step", "a stray reading", "a photodiode", "control voltages"],
)
def test_readings_fall_into_settings_in_any_order(readings, expected):
    for order in (slice(None), slice(None, None, -1)):
        np.testing.assert_array_equal(nominal_voltages(np.array(readings)[order]), np.array(expected)[order])


def test_a_slow_drift_is_not_one_setting():
    drift = np.arange(800.0, 830)
    assert np.abs(nominal_voltages(drift) - drift).max() == 2


@pytest.mark.parametrize(("step", "count"), [(0, 30), (10, 18)])
def test_jitter_keeps_all_profiles_and_a_step_parts_them(step, count):
    raw = jittering(simulation("1064", bins=2048).raw(), step * (np.arange(30) >= 18))
    assert preprocess.signal(raw.chunk(time=7), "BT0", slot_minutes=30).profile_count.values.tolist() == [count]
    assert preprocess.average(preprocess.signal(raw, "BT0")).profile_count.item() == count


def test_jitter_does_not_cut_a_dark_measurement_into_single_profiles():
    sessions = [Session(NIGHT, 10), Session("2024-06-15T00:40", 12, "dark")]
    sim = simulation("1064", sessions=sessions, dark_pattern_mv=0.05, bins=2048)
    sky, darks = sim.raw().isel(time=slice(10)), sim.raw().isel(time=slice(10, None))
    found = means(jittering(sky), sim.settings(), "1064", darks=jittering(darks))
    xr.testing.assert_equal(found, means(sky, sim.settings(), "1064", darks=darks))
