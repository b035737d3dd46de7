"""`preprocess.signal` on raw profiles whose signal is known in closed form."""

import numpy as np
import pytest
import xarray as xr

from lidararray import Status, preprocess
from lidararray.errors import InputError
from lidararray.simulate import Session
from tests.preprocess.helpers import NIGHT, made_raw, simulation

# A record that is constant throughout would be that of a dead channel.
LAYER = np.arange(2000) < 800
RAW = made_raw(np.full((4, 1, 2000), 3.0) * LAYER, detection="range_corrected")
PLACE = {"station_altitude": 0, "full_overlap_m": 0}


def test_the_signal_is_divided_by_the_overlap_function():
    overlap = xr.DataArray([0.5, 0.5, 1, 1], {"range": [0, 600, 660, 20_000]})
    signal = preprocess.signal(RAW, "C0", overlap=overlap, **PLACE).signal
    assert signal.sel(altitude=[330, 2010]).values == pytest.approx(np.tile([6, 3], (4, 1)))


def test_profiles_with_another_voltage_are_not_averaged_in():
    values = np.repeat([3.0, 3.0, 3.0, 30.0], 2000).reshape(4, 1, -1) * LAYER
    raw = made_raw(values, detection="range_corrected", profiles={"voltage": [[800], [800], [800], [950]]})
    mean = preprocess.signal(raw, "C0", slot_minutes=30, **PLACE)
    assert (mean.signal[0, 50].item(), mean.profile_count.item()) == (pytest.approx(3), 3)
    assert preprocess.signal(raw, "C0", **PLACE).signal[:, 50].values == pytest.approx([3, 3, 3, 30])


def test_dark_profiles_are_recognised_and_subtracted_whether_given_apart_or_not():
    sessions = [Session(NIGHT, 10), Session("2024-06-15T00:40", 10, "dark")]
    raw = simulation("1064", sessions=sessions, dark_pattern_mv=0.05, bins=2048).raw()
    sky, options = raw.isel(time=slice(10)), {"slot_minutes": 30, "zero_bin": 5}
    together = preprocess.signal(raw, "BT0", **options)
    assert together.status.values.tolist() == [Status.GOOD, Status.DARK_MEASUREMENT]
    apart = preprocess.signal(sky.chunk(time=3), "BT0", darks=raw.isel(time=slice(10, None)), **options)
    xr.testing.assert_identical(apart.compute(), together.isel(time=[0]))
    assert not np.allclose(preprocess.signal(sky, "BT0", **options).signal, apart.signal, rtol=0.01)


def test_dark_profiles_are_matched_by_channel_and_must_be_dark():
    sessions = [Session(NIGHT, 10), Session("2024-06-15T00:40", 10, "dark")]
    raw = simulation("532", "1064", sessions=sessions, dark_pattern_mv=0.05, bins=2048).raw()
    sky, darks = raw.isel(time=slice(10)), raw.isel(time=slice(10, None))
    reordered = darks.isel(channel=slice(None, None, -1)).transpose("bin", "channel", ...)
    expected = preprocess.signal(sky, "BT0", darks=darks)
    xr.testing.assert_identical(preprocess.signal(sky.transpose("bin", ...), "BT0", darks=reordered), expected)
    with pytest.raises(InputError, match="laser return"):
        preprocess.signal(sky, "BT0", darks=sky)
    with pytest.raises(InputError, match="darks has no channel BC0"):
        preprocess.signal(sky, "BT0", darks=darks.sel(channel=["BT0"]))


@pytest.mark.parametrize("receivers", [("355", "387"), ("532p", "532s")])
def test_different_light_is_glued_only_if_the_labels_are_overruled(receivers):
    raw = simulation(*receivers, bins=2048).raw()
    with pytest.raises(InputError, match="only the same light"):
        preprocess.signal(raw, ["BT0", "BC1"])
    assert preprocess.signal(raw, ["BT0", "BC1"], wavelength_nm=532).wavelength == 532


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": "CO"}, 'Did you mean "C0"'),
        ({"dead_time": 4}, 'Did you mean "dead_time_ns"'),
        ({"dead_time_ns": 4e-9}, "the unit is nanoseconds"),
        ({"zero_bin": {"BT0": 5}}, 'no channel "BT0"'),
        ({"full_overlap_m": 0.5}, "not kilometres"),
        ({"station_altitude": None}, "Give station_altitude"),
        ({"slot_minutes": 0}, "slot_minutes is 0"),
        ({"overlap": np.ones(5)}, "coordinate range"),
        ({"overlap": xr.DataArray([0.1, 1, 1], {"range": [0, 0.6, 15]})}, "not kilometres"),
        ({"overlap": xr.DataArray([10, 100, 100], {"range": [0, 600, 15_000]})}, "levels off at 100"),
        ({"channels": 532}, 'no channel "532"'),
        ({"raw": RAW.isel(bin=slice(500))}, "lacks some of its bins"),
        ({"raw": RAW.isel(channel=0)}, "lost the dimension channel"),
        ({"mask": RAW}, "detect.cloud_mask"),
        ({"raw": RAW.raw_signal}, "as lidararray.read gives them"),
    ],
)
def test_a_wrong_argument_is_named(options, message):
    with pytest.raises(InputError, match=message):
        preprocess.signal(**{"raw": RAW, "channels": "C0"} | PLACE | options)
