import numpy as np
import pytest

from lidararray import readers
from lidararray.simulate import Session, water_cloud
from lidararray.variables.flags import Quality
from lidararray.variables.signals import SignalSource
from tests.preprocess.helpers import NIGHT, NOON, SKY, layer, made_settings, means, simulation, true_signal

# The simulator's analog gain.
MV_PER_MHZ = 0.03


def test_day_and_night_share_a_unit_and_the_day_says_that_it_is_not_glued():
    sim = simulation("355", sessions=[Session(NIGHT, minutes=30), Session(NOON, minutes=30)], sky_mhz=100)
    signal = means(sim.raw(), sim.settings(), "355", 30)
    assert signal.signal_source.values.tolist() == [SignalSource.GLUED, SignalSource.ANALOG]
    assert ((signal.quality_flag & Quality.NOT_GLUED) > 0).all("altitude").values.tolist() == [False, True]
    assert float(signal.glue_factor[0]) == pytest.approx(MV_PER_MHZ, rel=0.003)
    night, day = layer(signal.signal, 3000, 7000).mean("altitude").values
    assert day == pytest.approx(night, rel=0.01)


def test_an_undershoot_of_the_analog_baseline_does_not_reach_the_signal():
    sim = simulation("355")
    raw = sim.raw().copy(deep=True)
    raw.raw_signal.values[:, 0, :1500] -= round(0.01 / 500 * 4096 * 1200)
    signal = means(raw, sim.settings(), "355").squeeze("time")
    assert float(signal.glue_factor) == pytest.approx(MV_PER_MHZ, rel=0.003)
    for heights in ((600, 2400), (2500, 5000), (8000, 12000)):
        ratio = layer(signal.signal, *heights).mean() / layer(true_signal(sim), *heights).mean()
        assert float(ratio) == pytest.approx(1, abs=0.005)


def test_a_cloud_that_saturates_the_counter_is_taken_from_analog():
    sim = simulation("355", sky=(*SKY, water_cloud(6000, 6300)))
    signal = means(sim.raw(), sim.settings(), "355").squeeze("time")
    ratio = layer(signal.signal, 5900, 6400).sum(skipna=False) / layer(true_signal(sim), 5900, 6400).sum()
    assert float(ratio) == pytest.approx(1, abs=0.01)


def test_counting_serves_alone_when_the_analog_channel_is_dead_and_says_so():
    sim = simulation("387", rate_mhz=5)
    raw = sim.raw().copy(deep=True)
    raw.raw_signal.values[:, 0] = np.random.default_rng(0).poisson(20_000, raw.raw_signal[:, 0].shape)
    assert means(raw, sim.settings(), "387").signal_source.item() == SignalSource.UNSCALED_COUNTING
    stated = means(raw, sim.settings(signals={"387": {"glue_factor_mv_per_mhz": MV_PER_MHZ}}), "387")
    assert stated.signal_source.item() == SignalSource.COUNTING
    sound = means(sim.raw(), sim.settings(), "387")
    np.testing.assert_allclose(layer(stated.signal, 1000, 5000), layer(sound.signal, 1000, 5000), rtol=0.02)


def test_a_stated_region_is_used():
    sim = simulation("355")
    signal = means(sim.raw(), sim.settings(signals={"355": {"glue_height_m": (5000, 7000)}}), "355").squeeze("time")
    region = np.array([signal.glue_bottom, signal.glue_top]) - signal.station_altitude
    np.testing.assert_allclose(region, (5000, 7000), atol=60)
    gluing = signal.signal_systematic_terms.sel(source="gluing")
    assert not layer(gluing, 0, 5000).any()
    assert layer(gluing, 7000, 9000).all()


def test_the_manaus_factor_is_steady_and_the_undershoot_is_gone(data):
    raw = readers.read(data / "real/licel_manaus_20120616_night_cirrus/signals")
    keys = {"BT1": {"zero_bin": 10}, "BC1": {"dead_time_ns": 4.2}}
    glued, counted, analog = (
        means(raw, made_settings(channels, channels_keys=keys), "s", 30)
        for channels in (("BT1", "BC1"), ("BC1",), ("BT1",))
    )
    assert np.ptp(glued.glue_factor.values) < 0.01 * glued.glue_factor.mean()
    # The data's README: the analog baseline undershoots, so that analog is unusable above a few km.
    assert layer(analog.signal, 11_000, 15_000).mean() < 0
    ratio = layer(glued.signal / counted.signal / glued.glue_factor, 1500, 15_000)
    np.testing.assert_allclose(ratio, 1, atol=0.02)


def test_a_counter_that_misses_most_photons_is_not_glued(data):
    # São Paulo's 1064 nm counter sees no sky at noon: its threshold lies far above a single photon.
    raw = readers.read(data / "real/licel_saopaulo_20170928_day_dark_aeronet/signals")
    settings = made_settings(("BT0", "BC0"), channels_keys={"BT0": {"zero_bin": 3}, "BC0": {"dead_time_ns": 5}})
    assert means(raw, settings, "s").signal_source.item() == SignalSource.ANALOG
