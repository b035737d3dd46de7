import numpy as np
import pytest

from lidararray.kernels.calibration.reference_window import SignalRatio
from lidararray.quality import signals
from lidararray.variables.signals import SignalSource
from lidararray.variables.verdicts import Verdict
from tests.quality.closed_form import AIR, ALTITUDE, creeping, layer, pair

HAZE = layer(0, 2000, 1e-4)


def faults(elastic, raman):
    own = signals.elastic_faults(elastic, AIR)
    return own.signal_verdict, signals.raman_faults(elastic, raman, AIR, own).signal_verdict


@pytest.mark.parametrize("noise", [0.0005, 0.01, 0.1])
@pytest.mark.parametrize(
    ("extinction", "lidar_ratio"),
    [
        (0 * HAZE, 50),
        (HAZE, 20),
        (layer(0, 3500, 5e-4), 90),
        (HAZE + layer(7000, 9000, 1e-4), 70),
        (layer(2000, 3000, 4e-4), 20),
    ],
    ids=["clean", "marine", "thick smoke", "smoke aloft", "bright layer over clean air"],
)
def test_no_atmosphere_makes_a_sound_signal_faulty(extinction, lidar_ratio, noise):
    assert not any(verdict.any() for verdict in faults(*pair(extinction, lidar_ratio, noise=noise)))


def test_clean_air_shows_an_overlap_in_the_elastic_signal_alone():
    # It lacks more than the tolerance of 2.6 % up to 600 + 900 ln(0.3 / 0.026) = 2800 m.
    elastic, _ = faults(*pair(0 * HAZE, overlap=creeping(0.3)))
    assert (elastic.sel(altitude=slice(None, 2800)) == Verdict.OVERLAP_STILL_RISING).all()
    assert not elastic.sel(altitude=slice(6000, None)).any()


def test_the_raman_signal_shows_an_overlap_that_aerosol_hides_from_the_elastic_one():
    elastic, raman = faults(*pair(layer(0, 3000, 1.2e-4), overlap=creeping(0.25)))
    assert not elastic.any()
    assert (raman.sel(altitude=slice(None, 1200)) == Verdict.OVERLAP_STILL_RISING).all()


@pytest.mark.parametrize(("clean_slots", "faulty_slots"), [(1, 1), (2, 6)])
def test_what_two_slots_show_holds_for_the_others_and_what_one_shows_does_not(clean_slots, faulty_slots):
    load = (np.arange(6) >= clean_slots)[:, None] * layer(0, 3500, 4e-4)
    for verdict in faults(*pair(load, overlap=creeping(0.2))):
        assert verdict.sel(altitude=990).values.tolist() == [7] * faulty_slots + [0] * (6 - faulty_slots)


@pytest.mark.parametrize("offset", [-0.4, 0.4])
def test_a_raman_baseline_is_refused_from_where_it_matters(offset):
    # The share grows as r² over the signal: from 40 % at 10 km it falls to 3 % at about 4.7 km.
    elastic, raman = faults(*pair(HAZE, offsets=(0, offset), noise=0.02))
    assert not elastic.any()
    assert (raman.sel(altitude=slice(5500, None)) == Verdict.DISTORTED_SIGNAL).all()
    assert not raman.sel(altitude=slice(None, 3500)).any()


@pytest.mark.parametrize("offset", [-0.3, 3.0], ids=["below zero", "rising without a top"])
def test_an_elastic_baseline_is_refused(offset):
    elastic, _ = faults(*pair(HAZE, offsets=(offset, 0)))
    assert (elastic.sel(altitude=slice(9000, None)) == Verdict.DISTORTED_SIGNAL).all()


@pytest.mark.parametrize(("overlap", "rate"), [(creeping(0.4, 1500), 0), (np.exp(4e-5 * ALTITUDE), 4e-5)])
def test_a_rise_that_goes_on_aloft_is_told_from_an_overlap(overlap, rate):
    found = signals.elastic_faults(pair(0 * HAZE, overlap=overlap)[0], AIR)
    assert found.steady_rise.values == pytest.approx([rate] * 6, rel=0.1)


def test_air_that_thins_more_slowly_than_the_standard_is_named():
    # The tropics above 11 km: 3.5 % a kilometre.
    both = pair(HAZE, overlap=np.exp(3.5e-5 * np.maximum(ALTITUDE - 11_000, 0)), noise=0.0005)
    _, raman = faults(*both)
    assert (raman.sel(altitude=slice(12_000, None)) == Verdict.WRONG_AIR).all()
    assert not raman.sel(altitude=slice(None, 10_000)).any()


@pytest.mark.parametrize("deficit", [0, 0.3])
def test_a_near_telescope_shows_the_far_overlap_under_any_load(deficit):
    load = layer(0, 3500, 4e-4)
    far, near = pair(load, overlap=creeping(deficit, 400))[0], pair(load, seed=1)[0]
    found = signals.far_range_faults(far, near, AIR).signal_verdict
    assert (found.sel(altitude=870) == Verdict.OVERLAP_STILL_RISING * (deficit > 0)).all()
    assert not found.sel(altitude=slice(2500, None)).any()


def test_what_counting_shows_of_analog_holds_where_analog_serves_alone():
    signal = pair(HAZE)[0]
    signal["signal_source"].values[:3] = SignalSource.GLUED
    sagging = np.where(np.arange(6)[:, None] < 3, -0.03 * (ALTITUDE / 6000) ** 3, np.nan)
    joint = np.isfinite(sagging) & (ALTITUDE > 1500) & (ALTITUDE < 3000)
    found = signals.channel_faults(signal, AIR, SignalRatio(sagging, 0 * sagging, 0 * sagging), joint).signal_verdict
    assert not found[:3].any()
    assert found[3:].idxmax("altitude").values == pytest.approx([6000] * 3, abs=100)

    apart = signals.channel_faults(signal, AIR, SignalRatio(sagging + 0.08 * joint, 0 * sagging, 0 * sagging), joint)
    assert (apart.signal_verdict[:3].sel(altitude=slice(None, 2900)) == Verdict.CHANNELS_DISAGREE).all()
