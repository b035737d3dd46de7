"""Timing a clock by the sky's background. Manaus's real sunset is in test_screened_stations."""

import numpy as np
import pytest

from lidararray.kernels.air.sun import solar_zenith_angle
from lidararray.kernels.air.twilight import LINEAR_MHZ, MINUTE, Twilight, combined, twilights
from lidararray.simulate.forward import brightness

DAY = np.datetime64("2024-03-20T00:00:00") + np.arange(1440) * MINUTE
PLACE = (46.5, 11.2)


def counted(times, rate, place=PLACE):
    level = np.random.default_rng(0).poisson(4e4 * (rate + 0.003)) / 4e4
    return twilights(times, level, *place, saturation=LINEAR_MHZ, counting=True)


def clouds(random, size):
    """Smooth noise of unit variance, that changes within some 20 minutes."""
    window = np.hanning(40)
    return np.convolve(random.normal(size=size + 39), window, "valid") / np.linalg.norm(window)


def test_the_true_clock_error_is_allowed_at_any_place_and_season():
    random, widths = np.random.default_rng(5), []
    for _ in range(40):
        place, error = (random.uniform(-80, 80), random.uniform(-180, 180)), int(random.integers(-700, 700))
        times = DAY + random.integers(366 * 1440) * MINUTE
        rate = random.choice([5, 150]) * brightness(solar_zenith_angle(times, *place))
        found = counted(times + error * MINUTE, rate * np.exp(0.2 * clouds(random, 1440)), place)
        assert all(one.allows(error) for one in found)
        widths += [one.most - one.least for one in found]
    assert len(widths) > 40
    assert np.median(widths) < 45


SUN = solar_zenith_angle(DAY, *PLACE)
MINUTES = np.arange(1440)
NO_TWILIGHT = {
    "a shutter": np.where(MINUTES < 700, 10.0, 0.0),
    "a saturated counter that is switched off": np.where(MINUTES < 700, 150.0, 0.0),
    # The full moon is 400,000 times fainter than the sun; this one is a hundred times too bright.
    "a moonrise": 150 / 4000 * brightness(np.roll(SUN, 600)),
    "storm clouds": 3 * np.exp(2 * clouds(np.random.default_rng(1), 1440)),
    "a steady sky": np.full(1440, 2.0),
}


@pytest.mark.parametrize("sky", NO_TWILIGHT)
def test_other_changes_of_the_background_time_nothing(sky):
    assert counted(DAY, NO_TWILIGHT[sky]) == []


def test_an_analog_baseline_that_settles_is_no_sunset():
    baseline = 2 + 0.5 * np.exp(-MINUTES / 6) + np.random.default_rng(0).normal(0, 2e-4, 1440)
    assert twilights(DAY, baseline, *PLACE, saturation=np.inf, counting=False) == []


def test_channels_narrow_each_other_down_and_contradictions_are_dropped():
    one = Twilight(DAY[0], False, -20, 10)
    assert combined([one, one._replace(least=-5, most=30)]) == [one._replace(least=-5)]
    assert combined([one, one._replace(least=40, most=70)]) == []
