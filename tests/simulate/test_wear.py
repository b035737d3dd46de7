"""The random stations, with a fault and without."""

import tomllib

import numpy as np
import pytest

import lidararray
from lidararray.simulate.station import merged
from lidararray.simulate.truth import aerosol_optical_depth
from lidararray.simulate.wear import FAULTS, sound_station, worn_station
from lidararray.station.settings import Settings

WRONG_SETTINGS = {8: "dead_time_ns", 17: "zero_bin", 26: "zero_bin", 35: "full_overlap_m", 44: "gain_ratio"}


@pytest.mark.parametrize("seed", range(8))
def test_a_fault_changes_the_named_receivers_and_no_others(seed):
    worn = worn_station(seed)
    differs = (worn.simulation.raw().raw_signal != worn.sound.raw().raw_signal).any(["time", "bin"])
    changed = {channel.receiver.name for channel in worn.sound.lidar.channels if differs.sel(channel=channel.id)}
    assert worn.fault in FAULTS[seed]
    assert changed == set(worn.receivers)
    assert bool(worn.changes) == (worn.fault == "dew")


@pytest.mark.parametrize(("seed", "key"), WRONG_SETTINGS.items())
def test_a_wrong_setting_differs_from_the_true_one(seed, key):
    worn = worn_station(seed)
    true = worn.sound.settings()
    assert worn.simulation == worn.sound
    ((section, tables),) = worn.changes.items()
    for name, keys in tables.items():
        assert keys[key] != pytest.approx(getattr(getattr(true, section)[name], key), rel=0.1)


def test_a_seed_always_gives_the_same_station():
    assert worn_station(6) == worn_station(6)
    assert sound_station(6) == sound_station(6) != sound_station(7)


def test_sound_stations_have_night_and_day_from_clean_air_to_thick_smoke():
    depths = []
    for station in map(sound_station, range(40)):
        (day,), (night, daylight) = station.days, station.sessions[:2]
        assert station.sun(np.array(night.span)).min() > 96
        assert station.sun(np.array(daylight.span)).max() < 87
        depths.append(aerosol_optical_depth(station.layers(day), np.array(night.span), [354.7]).mean())
    assert min(depths) < 0.03
    assert 1.2 < max(depths) < 2.2


@pytest.mark.parametrize("seed", [6, 44])
def test_init_finds_the_site_and_the_grid_and_its_file_takes_the_changes(seed, tmp_path):
    worn = worn_station(seed)
    proposed = tomllib.loads(lidararray.init(tmp_path, worn.simulation.raw()))
    settings, true = Settings.model_validate(merged(proposed, worn.changes)), worn.simulation
    assert settings.station.model_dump() == true.site.model_dump()
    assert (settings.grid.slot_minutes, settings.grid.cells) == (true.grid.slot_minutes, true.grid.cells)
