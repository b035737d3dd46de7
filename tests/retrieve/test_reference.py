import numpy as np
import pytest
import xarray as xr

from lidararray import molecular, retrieve
from lidararray.atmosphere import standard_atmosphere
from lidararray.retrieve.reference import find_reference
from lidararray.variables.flags import Status
from tests.retrieve.counted import counted, slab

PBL = slab(0, 1500, 1e-4)
# Each sky with the air in which its window must lie. At 532 nm the smooth layers are as flat as clean air.
SKIES = {
    "lofted dust": ([PBL, slab(2500, 5500, 8e-5)], (5500, 15000)),
    "deep haze": ([slab(0, 6000, 3e-5)], (6000, 15000)),
    "cirrus": ([PBL, slab(8000, 10500, 1e-4, 25)], (2000, 8000)),
    "dust up to a cirrus": ([slab(0, 7500, 4e-5), slab(7500, 9000, 2e-4, 25)], (9000, 15000)),
    "high opaque cloud": ([PBL, slab(7000, 7400, 2e-2, 18, 20)], (2000, 7000)),
}


@pytest.mark.parametrize("name", SKIES)
@pytest.mark.parametrize("wavelength", [355, 532])
@pytest.mark.parametrize("bare", [False, True])
def test_the_window_lies_in_clean_air(name, wavelength, bare):
    layers, (bottom, top) = SKIES[name]
    sky = counted(*layers, wavelength=wavelength, sky=10, draws=30)
    found = find_reference(sky.elastic.signal if bare else sky.elastic, sky.air)
    assert (found.status == Status.GOOD).all()
    assert found.reference_bottom.min() >= bottom
    assert found.reference_top.max() <= top


@pytest.mark.parametrize("wavelength", [355, 532, 1064])
@pytest.mark.parametrize("baseline", [0.0, 3.0])
def test_there_is_no_window_under_or_over_a_low_opaque_cloud(wavelength, baseline):
    sky = counted(slab(0, 4400, 2e-5), slab(4400, 4900, 2e-2, 18, 20), wavelength=wavelength, sky=100, draws=50)
    signal = sky.elastic.assign(signal=sky.elastic.signal + baseline * (sky.elastic.altitude / 5000) ** 2)
    result = retrieve.klett(signal, sky.air, systematic=False)
    assert (result.status != Status.GOOD).all()
    assert result.backscatter.isnull().all()


def test_the_window_avoids_incomplete_overlap():
    sky = counted(overlap=6000.0, draws=20)
    assert find_reference(sky.elastic.signal, sky.air).reference_bottom.min(skipna=False) >= 6000


def test_a_very_precise_signal_passes_under_the_wrong_atmosphere():
    # The tropics: 12 K warmer than standard at the ground, and cooling up to 17 km.
    altitude = np.arange(0.0, 20001, 100)
    temperature = 300 - 0.0062 * np.minimum(altitude, 17000)
    pressure = 101300 * np.exp(-np.cumsum(100 / 29.27 / temperature))
    tropics = xr.Dataset({"pressure": ("altitude", pressure), "temperature": ("altitude", temperature)})
    sky = counted(PBL, wavelength=355, counts=1e9, draws=3, atmosphere=tropics.assign_coords(altitude=altitude))
    air = molecular(sky.air.altitude, 355, 387, standard_atmosphere(sky.air.altitude.values))
    assert (find_reference(sky.elastic, air, raman=sky.raman).status == Status.GOOD).all()


def test_the_search_keeps_to_its_interval_and_width():
    sky = counted(PBL, draws=10)
    for method in ("rayleigh", "minimum"):
        found = find_reference(sky.elastic, sky.air, retrieve.Search(method, (3000, 6000), width=1200))
        assert found.reference_bottom.min(skipna=False) >= 3000
        assert found.reference_top.max() <= 6000
        assert (found.reference_top - found.reference_bottom).values == pytest.approx(1200, abs=60)


def test_the_minimum_search_finds_the_gap_between_layers():
    sky = counted(slab(0, 6500, 1e-5), slab(8000, 12000, 1e-5), counts=1e7)
    found = find_reference(sky.elastic, sky.air, retrieve.Search("minimum", width=900), sky.raman)
    assert 6500 < found.reference_bottom < found.reference_top < 8000


def test_the_status_names_what_is_missing():
    sky = counted(PBL, draws=3)
    signal = sky.elastic.where(sky.elastic.time != sky.elastic.time[1])
    air = sky.air.where(sky.elastic.time != sky.elastic.time[2])
    expected = [Status.GOOD, Status.NO_SIGNAL, Status.NO_ATMOSPHERE]
    assert retrieve.klett(signal, air).status.values.tolist() == expected
    assert retrieve.klett(signal.signal, air, 50, (7000, 9000)).status.values.tolist() == expected
    assert retrieve.raman(signal, sky.raman, air).status.values.tolist() == expected
    assert retrieve.raman_extinction(signal.signal, air, window=300).status.values.tolist() == expected
