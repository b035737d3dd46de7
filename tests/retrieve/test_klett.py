import numpy as np
import pytest
import xarray as xr

from lidararray import retrieve
from lidararray.variables.flags import Quality, Status
from tests.reference_data import ELDA_LAYERS, earlinet_elastic, earlinet_raman, lalinet_poisson
from tests.retrieve.counted import counted, slab

PBL, DUST = slab(0, 1500, 1e-4), slab(2500, 4500, 8e-5)
CLEAN, AEROSOL = (7000, 10000), {"altitude": slice(500, 4200)}


def worst_error(result, truth):
    """As a share of the boundary layer's backscatter."""
    return float(abs(result.backscatter - truth.backscatter).sel(AEROSOL).max(skipna=False) / 2e-6)


@pytest.mark.parametrize(("wavelength", "limit"), [(355, 0.0045), (532, 0.0016), (1064, 0.01)])
@pytest.mark.parametrize("options", [{}, {"reference": (8000, 12000)}, {"method": "iterative"}])
def test_boeckmanns_first_case(data, wavelength, limit, options):
    # The published solution of Böckmann et al. (2004), case 1.
    case = earlinet_elastic(data, wavelength)
    result = retrieve.klett(case.elastic.signal, case.air, case.truth.lidar_ratio, **options)
    assert (
        abs(result.backscatter / case.truth.backscatter - 1).sel(altitude=slice(320, 2440)).mean(skipna=False) < limit
    )


@pytest.mark.parametrize("wavelength", [355, 532])
@pytest.mark.parametrize("options", [{}, {"method": "iterative"}, {"reference": "minimum"}])
def test_the_earlinet_raman_case_with_its_lidar_ratio(data, wavelength, options):
    # The published solution of Pappalardo et al. (2004).
    case = earlinet_raman(data, wavelength)
    error = (
        retrieve.klett(case.elastic, case.air, case.truth.lidar_ratio, **options).backscatter / case.truth.backscatter
    )
    for layer, limit in zip(ELDA_LAYERS.values(), (0.1, 0.2, 0.2), strict=True):
        assert abs(error.sel(altitude=slice(*layer)).mean(skipna=False) - 1) < limit


def test_rising_background_raises_the_uncertainty_up_to_a_refusal(data):
    # The files are one sky under ever more background, so the first, nearly free of noise, shows the others' errors.
    cases = [lalinet_poisson(data, exponent) for exponent in (1, 3, 5, 7)]
    *good, last = (retrieve.klett(case.elastic, case.air, 28).sel(altitude=slice(400, 3000)) for case in cases)
    stated = [float(np.sqrt((result.backscatter_uncertainty**2).mean())) for result in good]
    assert stated[0] < stated[1] / 2 < stated[2] / 8
    for result, sigma in zip(good[1:], stated[1:], strict=True):
        assert float(np.sqrt(((result.backscatter - good[0].backscatter) ** 2).mean())) == pytest.approx(sigma, rel=0.6)
    assert last.status in (Status.TOO_NOISY, Status.NO_REFERENCE_WINDOW)
    assert last.backscatter.isnull().all()


@pytest.mark.parametrize("method", ["klett", "iterative"])
def test_both_directions_with_a_lidar_ratio_that_varies(method):
    sky = counted(slab(0, 1200, 1e-4, 30), slab(3600, 4500, 8e-5, 70), counts=1e7)
    ratio = xr.DataArray([30.0, 70.0], {"altitude": [2300, 2400]})
    result = retrieve.klett(sky.elastic, sky.air, ratio, (2000, 2800), method=method)
    assert worst_error(result, sky.truth) < 0.005
    assert ((result.quality_flag & Quality.ABOVE_REFERENCE > 0) == (result.altitude > 2800)).all()
    np.testing.assert_allclose(result.extinction, result.backscatter * result.lidar_ratio)


def test_the_lidar_ratio_may_vary_in_time_and_be_unknown():
    sky = counted(PBL, DUST, counts=1e7, draws=3)
    ratio = xr.DataArray([50, 30, np.nan], {"time": sky.elastic.time})
    for signal in (sky.elastic, sky.elastic.signal):
        result = retrieve.klett(signal, sky.air, ratio, CLEAN)
        assert worst_error(result.isel(time=0), sky.truth) < 0.01 < 0.1 < worst_error(result.isel(time=1), sky.truth)
        assert result.status.values.tolist() == [Status.GOOD, Status.GOOD, Status.NO_LIDAR_RATIO]
        assert result.backscatter[2].isnull().all()


def test_a_tilted_beam():
    sky = counted(PBL, DUST, zenith=50.0, counts=1e7)
    assert worst_error(retrieve.klett(sky.elastic, sky.air), sky.truth) < 0.005
    assert worst_error(retrieve.klett(sky.elastic.drop_vars("zenith_angle"), sky.air), sky.truth) > 0.1


def test_the_reference_value_as_a_ratio_or_a_backscatter():
    sky = counted(PBL, DUST, counts=1e7)
    ratio = 1 + sky.truth.backscatter / sky.air.molecular_backscatter
    for value in ({"reference_backscatter": 8e-5 / 50}, {"reference_ratio": ratio}):
        assert worst_error(retrieve.klett(sky.elastic, sky.air, 50, (3000, 4000), **value), sky.truth) < 0.005


@pytest.mark.parametrize("method", ["klett", "iterative"])
def test_nothing_is_made_up_beyond_a_gap(method):
    sky = counted(PBL, DUST, counts=1e7)
    signal = sky.elastic.signal.copy()
    signal[[3, 130, 200]] = [np.inf, np.nan, np.nan]
    result = retrieve.klett(signal, sky.air, 50, CLEAN, method=method)
    assert np.flatnonzero(result.backscatter.isnull()).tolist() == [0, 1, 2, 3, 130, *range(200, 250)]
    assert worst_error(result, sky.truth) < 0.005


def test_a_given_window_in_noise_is_refused():
    sky = counted(PBL, slab(3000, 3400, 2e-2, 18, 20), sky=100, draws=50)
    for signal in (sky.elastic, sky.elastic.signal):
        result = retrieve.klett(signal, sky.air, 50, CLEAN)
        assert (result.status == Status.TOO_NOISY).all()
        assert result[["backscatter", "lidar_ratio", "reference_top"]].to_array().isnull().all()


def test_the_forward_solution_is_flagged_and_ends_before_its_pole():
    sky = counted(slab(6000, 8000, 3e-4, 20), counts=1e7)
    result = retrieve.klett(sky.elastic, sky.air, 80, (3000, 5000))
    assert result.backscatter.sel(altitude=slice(7000, None)).isnull().all()
    assert (
        result.quality_flag.where(result.backscatter.notnull(), drop=True)[-1].astype(int)
        & Quality.OUTSIDE_ALTITUDE_LIMITS
    )


def test_automatic_smoothing_keeps_its_limits():
    sky = counted(PBL, DUST, counts=1000, sky=1e4, draws=20)
    result = retrieve.klett(sky.elastic, sky.air, 50, (6000, 10000), systematic=False).sel(altitude=slice(500, 9000))
    resolution = result.backscatter_resolution
    assert resolution.sel(altitude=slice(None, 2000)).max() <= 500 < 1500 < resolution.max() <= 2000
    assert resolution[:, 0].max() == 60
    # One cell more on either side widens the kernel by at most √2 cells.
    assert abs(resolution.diff("altitude")).max() <= 60 * 1.5
    # Negative noise is flagged at 2σ, and kept.
    negative = result.backscatter < -2 * result.backscatter_uncertainty
    assert negative.any()
    assert (negative == (result.quality_flag & Quality.NEGATIVE > 0)).all()
