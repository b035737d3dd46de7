"""Dead channels. The right result is that of the same simulated profiles without the fault."""

import numpy as np
import pytest

from lidararray import Status, preprocess
from lidararray.products.signals import bin_profiles
from lidararray.simulate import Session, fog
from lidararray.variables.signals import SignalSource
from tests.preprocess.helpers import NIGHT, NOON, layer, made_raw, made_settings, means, simulation

RANDOM = np.random.default_rng(0)
FAULTS = {
    "zero": lambda values: 0,
    "constant": lambda values: 77,
    "stuck": lambda values: values[0],
    "sky alone": lambda values: RANDOM.choice(values[0, -500:], values.shape),
}


def broken(raw, channel, rows, fault="zero"):
    raw = raw.copy(deep=True)
    values = raw.raw_signal.values[:, list(raw.channel.values).index(channel)]
    values[rows] = FAULTS[fault](values[rows])
    return raw


def dead(raw, settings, name):
    found = bin_profiles(raw, settings, [name])[name].dead_channels
    return {channel: np.flatnonzero(rows).tolist() for channel, rows in found.items()}


@pytest.fixture(scope="module")
def hour():
    sim = simulation("355", "387", minutes=60, bins=3072)
    return sim.raw(), sim.settings()


@pytest.mark.parametrize("first", [0, 40])
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("channel", "other"), [("BT1", "BC1"), ("BC1", "BT1")])
def test_a_channel_is_dead_from_the_profile_in_which_it_fails(hour, channel, other, fault, first):
    raw, settings = hour
    found = dead(broken(raw, channel, slice(first, None), fault), settings, "387")
    assert found == {channel: list(range(first, 60)), other: []}


@pytest.mark.parametrize("channels", [["BT1"], ["BC1"], ["BT1", "BC1"]])
def test_profiles_of_zeros_neither_dilute_a_mean_nor_count_in_it(hour, channels):
    raw, lost = hour[0].isel(time=slice(30)), np.arange(0, 30, 3)
    keys = {"slot_minutes": 30, "full_overlap_m": 400}
    found = preprocess.signal(broken(raw, channels[0], lost), channels, **keys)
    expected = preprocess.signal(raw.drop_isel(time=lost), channels, **keys)
    assert (found.profile_count.item(), found.shots.item()) == (20, 20 * 1200)
    np.testing.assert_allclose(found.signal, expected.signal, rtol=1e-5)
    assert (found.signal_uncertainty / expected.signal_uncertainty).median() == pytest.approx(1, abs=0.05)
    single = preprocess.signal(broken(raw, channels[0], lost), channels[0])
    assert np.flatnonzero(single.status == Status.NO_SIGNAL).tolist() == lost.tolist()


@pytest.mark.parametrize(("channel", "source"), [("BT1", SignalSource.COUNTING), ("BC1", SignalSource.ANALOG)])
def test_the_live_channel_of_a_pair_serves_in_the_same_unit(hour, channel, source):
    raw, settings = hour
    found, sound = (means(each, settings, "387", 30) for each in (broken(raw, channel, slice(35, None)), raw))
    assert found.signal_source.values.tolist() == [SignalSource.GLUED, source]
    assert found.shots.values.tolist() == sound.shots.values.tolist()
    np.testing.assert_allclose(layer(found.signal, 1500, 3000), layer(sound.signal, 1500, 3000), rtol=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"start": NOON, "sky_mhz": 3000, "rate_mhz": 0.5},
        {"sessions": [Session(NIGHT, 30), Session(NOON, 30)], "sky_mhz": 100, "rate_mhz": 0.002},
        {"rate_mhz": 5e-4, "night_mhz": 0, "dark_mhz": 0},
        {"sky": [fog()]},
    ],
    ids=["by day", "drowned by day", "a few counts a profile", "fog"],
)
def test_a_weak_signal_is_not_dead(options):
    detection = "analog" if options.get("start") else "counting"
    sim = simulation("387", detection=detection, bins=2048, **options)
    assert list(dead(sim.raw(), sim.settings(), "387").values()) == [[]]


def test_delivered_profiles_of_a_fill_value_or_of_noise_are_dead():
    ranges = (np.arange(1000) + 0.5) * 15
    values = 1e-6 * np.exp(-ranges / 8000) + 1e-14 * ranges**2 * RANDOM.standard_normal((6, 1, 1000))
    values[1], values[2], values[4] = 1e-6, -999, values[4] - 1e-6 * np.exp(-ranges / 8000)
    assert dead(made_raw(values, detection="calibrated"), made_settings(), "s") == {"C0": [1, 2, 4]}
