import numpy as np
import pytest

from lidararray.atmosphere import molecular
from lidararray.simulate import cirrus
from tests.preprocess.helpers import NOON, SKY, made_raw, made_settings, means, simulation, true_air
from tests.reference_data import CLOUD_FILES, lalinet_cloud

SHORT = {"detection": "counting", "bins": 1000, "sky_mhz": 2.0, "start": NOON}


def error_in_sigmas(sim, reference, **keys):
    signal = means(sim.raw(), sim.settings(channels={"BC0": keys}), "355", 2, air=true_air(sim))
    sigma = signal.background_uncertainty[:, 100] / (signal.altitude[100] - signal.station_altitude) ** 2
    return ((signal.background - reference) / sigma).values


@pytest.fixture(scope="module")
def sky():
    """The same sky light, from a record long enough to hold no signal at its end."""
    sim = simulation("355", minutes=120, **SHORT | {"bins": 8000})
    return means(sim.raw(), sim.settings(), "355", 2).background.values


@pytest.mark.parametrize("clouds", [(), (cirrus(8000, 9500, 1e-4),)], ids=["clear", "cirrus"])
def test_signal_left_at_the_end_of_a_short_record_is_not_background(sky, clouds):
    sim = simulation("355", minutes=120, sky=SKY + clouds, **SHORT)
    assert error_in_sigmas(sim, sky, background="far").mean() > 5
    for keys in ({}, {"background": "fit", "background_range_m": (10_000, 15_000)}):
        errors = error_in_sigmas(sim, sky, **keys)
        assert abs(errors.mean()) < 0.5
        assert errors.std() == pytest.approx(1, abs=0.3)


def test_the_bins_before_the_pulse_give_the_background(sky):
    errors = error_in_sigmas(simulation("355", minutes=120, zero_bin=200, **SHORT), sky, background="pretrigger")
    assert abs(errors.mean()) < 0.5
    assert errors.std() == pytest.approx(1, abs=0.3)


def test_the_background_of_the_lalinet_cloud_case_is_found(data):
    for name, expected in zip(CLOUD_FILES, (50, 50, 10_050), strict=True):
        case = lalinet_cloud(data, name)
        raw = made_raw(np.asarray(case.counts, float).reshape(1, 1, -1), shots=1, wavelength=355)
        settings = made_settings(keys={"dead_time_ns": 0})
        signal = means(
            raw, settings, "s", air=lambda nm, s=settings, c=case: molecular(s.altitudes, nm, atmosphere=c.atmosphere)
        )
        counts = signal.background.item() * 15 / 149.896229
        # The data's README: "about 50 counts; 10,050 in bg1e4".
        assert counts == pytest.approx(expected, abs=1.5 * np.sqrt(expected / 50))
