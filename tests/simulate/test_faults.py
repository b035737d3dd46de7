"""Each fault of a worn instrument against a closed form."""

import numpy as np
import pytest

from lidararray.errors import InputError
from lidararray.simulate import Lidar, Ramp, Session, Simulation

RANGES = (np.arange(1024) + 0.5) * 15
NIGHT, NOON = "2024-06-15T22:00", "2024-06-15T11:00"
# An overlap that lets light into one bin alone, so that what follows it is the impulse response.
PULSE_BIN = 60


def pulse(ranges):
    return 1.0 * (ranges == RANGES[PULSE_BIN])


def simulation(*, start=NIGHT, hours=1, measurement="sky", **changes):
    ideal = {"dead_time_ns": 0, "night_mhz": 0, "dark_mhz": 0, "sky_mhz": 0, "lag": 0, "noise": False}
    lidar = Lidar.of("532", bins=RANGES.size, profile_seconds=3600, **ideal | changes)
    return Simulation(lidar, (), [Session(start, 60 * hours, measurement)])


def records(**changes):
    """Analog mV and counted MHz, each on (hour, bin)."""
    station = simulation(**changes)
    analog, counting = station.raw().raw_signal.values.transpose(1, 0, 2) / station.lidar.shots
    return analog * 500 / 4096, counting / station.lidar.bin_microseconds


def test_a_creeping_overlap_matches_that_of_manaus():
    # The night of 2011-08-30, from its slots regressed on each other.
    worn = records(full_overlap_m=900, overlap_deficit=0.33, overlap_creep_m=900)[1][0]
    overlap = worn[40:] / records(full_overlap_m=0)[1][0, 40:]
    found = np.interp([900, 1400, 1900, 2400, 9000], RANGES[40:], overlap)
    np.testing.assert_allclose(found, [0.67, 0.80, 0.88, 0.93, 1], atol=0.006)


def test_the_overlap_drifts_with_its_deficit():
    deficit = Ramp({"2024-06-15T22:30": 0, "2024-06-15T23:30": 0.2})
    first, second = records(hours=2, full_overlap_m=RANGES[60], overlap_deficit=deficit, overlap_creep_m=600)[1]
    np.testing.assert_allclose(second[[60, 100]] / first[[60, 100]], [0.8, 0.8 ** (1 / np.e)], rtol=1e-4)


def test_undershoot_is_an_exponential_of_the_stated_area_in_the_analog_record_alone():
    (analog,), counting = records(overlap=pulse, undershoot=0.1, undershoot_m=3000)
    height, after = analog[PULSE_BIN] - 2, RANGES[PULSE_BIN + 1 :] - RANGES[PULSE_BIN] - 7.5
    expected = -0.1 * height * 15 / 3000 * np.exp(-after / 3000)
    np.testing.assert_allclose(analog[PULSE_BIN + 1 :] - 2, expected, atol=2e-6)
    np.testing.assert_array_equal(counting, records(overlap=pulse)[1])


def test_steady_sky_light_makes_no_undershoot():
    day = {"start": NOON, "sky_mhz": 100, "power": 0}
    np.testing.assert_array_equal(records(undershoot=0.1, **day)[0], records(**day)[0])


@pytest.mark.parametrize(("start", "level_mv"), [(NIGHT, 2), (NOON, 10.5)])
def test_distortion_bows_the_baseline_by_a_share_of_its_level(start, level_mv):
    (flat,), (bowed,) = (records(start=start, sky_mhz=300, power=0, distortion=share)[0] for share in (0, 1e-3))
    assert flat[0] == pytest.approx(level_mv, rel=0.02)
    np.testing.assert_allclose(1 - bowed / flat, 1e-3 * RANGES / 8000 * np.exp(1 - RANGES / 8000), atol=2e-6)


def test_afterpulses_have_the_stated_number_and_delay_in_both_records():
    (analog,), (counting,) = records(overlap=pulse, afterpulses=0.05, afterpulse_m=900)
    for record in (analog - 2, counting):
        tail = record[PULSE_BIN + 1 :]
        assert tail.sum() / record[PULSE_BIN] == pytest.approx(0.05, rel=5e-3)
        assert tail[60] / tail[0] == pytest.approx(1 / np.e, rel=5e-3)


def test_afterpulses_of_sky_light_are_flat():
    worn, sound = (records(start=NOON, sky_mhz=10, power=0, afterpulses=share)[1] for share in (0.05, 0))
    np.testing.assert_allclose(worn / sound, 1.05, rtol=1e-4)


def test_dew_dims_the_return_and_the_true_constant_twice_and_the_sky_once():
    np.testing.assert_allclose(records(dew=0.3)[1][0, 30:200] / records()[1][0, 30:200], 0.49, rtol=1e-3)
    wet, dry = (simulation(dew=dew).truth() for dew in (0.3, 0))
    assert (wet.lidar_constant / dry.lidar_constant).item() == pytest.approx(0.49)
    assert wet.attenuated_backscatter.equals(dry.attenuated_backscatter)
    wet, dry = (records(start=NOON, sky_mhz=10, power=0, dew=dew)[1] for dew in (0.3, 0))
    np.testing.assert_allclose(wet / dry, 0.7, rtol=1e-4)


@pytest.mark.parametrize("measurement", ["sky", "dark"])
def test_a_dead_tube_leaves_the_baseline_alone(measurement):
    dead = Ramp({"2024-06-15T22:59": 0, "2024-06-15T23:00": 1})
    analog, counting = records(hours=2, measurement=measurement, dark_mhz=0.01, dead=dead)
    assert counting[0].all()
    assert not counting[1].any()
    np.testing.assert_allclose(analog[1], 2, rtol=1e-6)


@pytest.mark.parametrize("field", ["dew", "overlap_deficit", "afterpulse_m"])
def test_an_impossible_fault_is_refused_by_name(field):
    with pytest.raises(InputError, match=field):
        records(**{field: -1})
