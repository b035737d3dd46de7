"""Each systematic term against the change that really mis-setting its quantity makes."""

import numpy as np
import pytest

from lidararray.simulate import Session
from lidararray.station.files import Files
from tests.preprocess.helpers import NIGHT, NOON, layer, means, simulation

LAYERS = ((500, 1300), (1300, 2400), (2400, 4600), (4600, 8000))


def assert_matches(source, right, wrong):
    """Within 20 %, layer by layer, wherever the change is at least a tenth of its largest."""
    term, change = right.signal_systematic_terms.sel(source=source), wrong.signal - right.signal
    scale = np.array([float(layer(right.signal, *heights).mean()) for heights in LAYERS])
    term, change = (
        np.array([float(layer(each, *heights).mean()) for heights in LAYERS]) / scale for each in (term, change)
    )
    assert abs(change).max() > 1e-4
    np.testing.assert_allclose(term, change, rtol=0.2, atol=0.02 * abs(change).max())


@pytest.mark.parametrize(
    "lidar",
    [{}, {"detection": "counting", "rate_mhz": 20}, {"detection": "counting", "rate_mhz": 20, "paralyzable": True}],
)
def test_dead_time(lidar):
    sim = simulation("355", **lidar)
    right, wrong = (means(sim.raw(), sim.settings(channels={"BC0": {"dead_time_ns": ns}}), "355") for ns in (4, 4.4))
    assert_matches("dead_time", right, wrong)


@pytest.mark.parametrize("lidar", [{}, {"start": NOON, "sky_mhz": 100}, {"zenith_angle": 40}])
def test_trigger_delay(lidar):
    sim = simulation("355", **lidar)
    late = sim.settings(channels={"BT0": {"zero_bin": 5.5}, "BC0": {"zero_bin": 0.5}})
    assert_matches("trigger_delay", means(sim.raw(), sim.settings(), "355"), means(sim.raw(), late, "355"))


@pytest.mark.parametrize(("detection", "channel"), [("analog", "BT0"), ("counting", "BC0")])
def test_background(detection, channel):
    sim = simulation("355", start=NOON, detection=detection, rate_mhz=20)
    right = means(sim.raw(), sim.settings(), "355")
    wrong = sim.settings(channels={channel: {"background_value": right.background.item() * (1 + 2e-4)}})
    assert_matches("background", right, means(sim.raw(), wrong, "355"))


def test_gluing():
    sim = simulation("355")
    right, wrong = (
        means(sim.raw(), sim.settings(signals={"355": {"glue_factor_mv_per_mhz": 0.03 * off}}), "355")
        for off in (1, 1.005)
    )
    assert_matches("gluing", right, wrong)


@pytest.mark.parametrize("detection", ["analog", "both"])
def test_dark_profile(detection):
    sessions = [Session(NIGHT, minutes=30), Session("2024-06-15T01:00", 20, "dark")]
    sim, stronger = (
        simulation("355", sessions=sessions, detection=detection, dark_pattern_mv=mv) for mv in (0.03, 0.033)
    )
    sky = sim.raw().isel(time=slice(30))
    right, wrong = (
        means(sky, sim.settings(), "355", darks=each.raw().isel(time=slice(30, None))) for each in (sim, stronger)
    )
    assert_matches("dark_profile", right, wrong)


def test_overlap(tmp_path):
    ranges = np.arange(0, 20_000, 15.0)
    sim = simulation("355", overlap=lambda ranges: 1 - np.exp(-ranges / 900))
    signals = []
    for name, share in (("right.txt", 1), ("wrong.txt", 0.9)):
        np.savetxt(tmp_path / name, np.c_[ranges, 1 - share * np.exp(-ranges / 900)])
        settings = sim.settings(signals={"355": {"overlap_file": name}})
        signals.append(means(sim.raw(), settings, "355", files=Files(tmp_path)))
    assert_matches("overlap", *signals)
