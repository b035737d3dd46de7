import numpy as np
import pytest

from lidararray import retrieve
from lidararray.variables.flags import UNUSABLE, Cloud, Quality, Status
from tests.reference_data import ELDA_LAYERS, earlinet_raman
from tests.retrieve.counted import at_resolution, counted, slab

PBL, DUST = slab(0, 1500, 1e-4), slab(2500, 4500, 8e-5)
CLEAN, AEROSOL = (7000, 10000), {"altitude": slice(700, 5000)}
FITS = ["weighted", "unweighted"]


def layer_means(values):
    return np.array([values.sel(altitude=slice(*layer)).mean(skipna=False) for layer in ELDA_LAYERS.values()])


@pytest.mark.parametrize("wavelength", [355, 532])
@pytest.mark.parametrize("fit", FITS)
def test_the_earlinet_case(data, wavelength, fit):
    # The solution of Pappalardo et al. (2004); the limits of extinction and lidar ratio are those that ELDA reports.
    case = earlinet_raman(data, wavelength)
    result = retrieve.raman(case.elastic, case.raman, case.air, extinction=fit)
    assert (abs(layer_means(result.extinction - case.truth.extinction)) < [2e-5, 7e-6, 7e-6]).all()
    assert (abs(layer_means(result.backscatter / case.truth.backscatter) - 1) < [0.1, 0.2, 0.2]).all()
    error = abs(layer_means(result.lidar_ratio - case.truth.lidar_ratio))
    if wavelength == 355:
        assert (error < 10).all()
    else:
        assert (error[:2] < 5).all()
        # The lofted layer misses ELDA's 5 sr (see docs/raman.md); the stated uncertainty must own up to that.
        assert error[2] < layer_means(result.lidar_ratio_uncertainty)[2]


@pytest.mark.parametrize("wavelength", [355, 532])
def test_the_earlinet_case_with_neither_noise_nor_overlap_stated(data, wavelength):
    case = earlinet_raman(data, wavelength)
    elastic, raman = case.elastic.signal.drop_attrs(), case.raman.signal.drop_attrs()
    for estimator in (*FITS, "guided"):
        result = retrieve.raman(elastic, raman, case.air, extinction=estimator)
        error = result.extinction - case.truth.extinction
        assert (abs(layer_means(error)) < [2e-5, 7e-6, 7e-6]).all()
    # EARLINET's bound on the guided estimator's nRMSD; the set's overlap is incomplete below about 400 m.
    assert (np.sqrt(layer_means(error**2)) / layer_means(case.truth.extinction) < 0.25).all()
    assert 300 <= result.altitude[result.quality_flag & Quality.INCOMPLETE_OVERLAP > 0].max() < 500


@pytest.mark.parametrize("zenith", [0.0, 45.0])
def test_a_noise_free_sky_comes_back(zenith):
    sky = counted(PBL, DUST, wavelength=355, counts=1e8, zenith=zenith, angstrom=1.5)
    result = retrieve.raman(sky.elastic, sky.raman, sky.air, 1.5, window=300)
    plain = retrieve.raman_extinction(sky.raman.drop_vars("signal_uncertainty"), sky.air, 1.5, 300)
    for found, name in ((result, "backscatter"), (result, "extinction"), (plain, "extinction")):
        error = found[name] - at_resolution(sky.truth, found, name)
        assert abs(error.sel(AEROSOL)).max(skipna=False) < 0.01 * sky.truth[name].max()
    # Five cells: the full width at half maximum is √(2 × 2 × 3) of them.
    assert plain.extinction_resolution[50] == pytest.approx(60 * 12**0.5)


@pytest.mark.parametrize("fit", FITS)
def test_a_thin_layer_keeps_its_lidar_ratio(fit):
    sky = counted(slab(3000, 3200, 2e-4, 70, 40), counts=1e7)
    result = retrieve.raman(sky.elastic, sky.raman, sky.air, extinction=fit, window=900)
    ratio = result.lidar_ratio.sel(altitude=slice(2700, 3500))
    assert ratio.values == pytest.approx(70, rel=0.01)
    assert result.lidar_ratio.sel(altitude=slice(4500, None)).isnull().all()
    assert result.quality_flag.sel(altitude=6030) & Quality.FEW_PARTICLES


def test_backscatter_reaches_below_full_overlap():
    sky = counted(PBL, counts=1e7, overlap=900.0)
    result = retrieve.raman(sky.elastic, sky.raman, sky.air, backscatter_bottom=150).sel(altitude=slice(150, 890))
    assert result.backscatter.values == pytest.approx(2e-6, rel=0.01)
    assert (result.quality_flag & Quality.INCOMPLETE_OVERLAP).all()
    assert not (result.backscatter_quality_flag & UNUSABLE).any()


def test_a_raman_signal_noisy_around_zero_leaves_no_bias():
    sky = counted(PBL, DUST, counts=1e5, draws=1000)
    weak = counted(PBL, DUST, counts=1500, sky=1e4, draws=1000, seed=1).raman
    assert (weak.signal.sel(altitude=slice(*CLEAN)) < 0).mean() > 0.05
    result = retrieve.raman(sky.elastic, weak, sky.air, 1, "unweighted", CLEAN, systematic=False).mean("time")
    dust = {"altitude": slice(3200, 3900)}
    assert result.backscatter.sel(dust).mean() == pytest.approx(8e-5 / 50, rel=0.03)
    assert result.extinction.sel(altitude=slice(700, 1100)).mean() == pytest.approx(1e-4, rel=0.03)


def test_the_usable_cells_of_a_fading_signal_are_unbiased():
    sky, weak = counted(PBL, counts=1e5, draws=500), counted(PBL, counts=3000, sky=1e5, draws=500, seed=1)
    result = retrieve.raman(sky.elastic, weak.raman, sky.air, 1, "unweighted", (3000, 6000), systematic=False)
    high = result.sel(altitude=slice(7000, None))
    usable = high.backscatter_ratio.where(high.backscatter_quality_flag & UNUSABLE == 0)
    assert 0 < usable.count() < high.backscatter_ratio.count() < 0.8 * usable.size
    assert usable.mean() == pytest.approx(1, abs=0.02)
    # Nothing comes back once the signal is lost.
    assert (high.backscatter.notnull().astype(int).diff("altitude") <= 0).all()


def test_a_window_good_in_the_elastic_signal_only_is_refused():
    sky, blind = counted(PBL, draws=20), counted(PBL, counts=30, sky=1e6, draws=20)
    result = retrieve.raman(sky.elastic, blind.raman, sky.air)
    assert (result.status == Status.TOO_NOISY).all()
    assert result[["backscatter", "extinction"]].to_array().isnull().all()


@pytest.mark.parametrize("estimator", [*FITS, "guided"])
def test_an_overlap_that_was_not_stated_is_flagged_as_instrumental(estimator):
    sky = counted(PBL, draws=20)
    late = 1 - 0.5 * np.exp(-sky.raman.altitude / 1000)
    elastic, raman = ((signal * late).assign_attrs(signal.attrs) for signal in (sky.elastic, sky.raman))
    flags = retrieve.raman(elastic, raman, sky.air, 1, estimator, CLEAN).quality_flag
    assert (flags.sel(altitude=slice(None, 2500)) & Quality.INSTRUMENTAL).all()
    assert not (flags.sel(altitude=slice(7000, None)) & Quality.INSTRUMENTAL).any()


def test_noise_alone_is_not_instrumental():
    sky = counted(PBL, counts=3000, sky=100, draws=1000)
    flags = retrieve.raman_extinction(sky.raman, sky.air, systematic=False).quality_flag
    # A normal variable falls below −4σ with a chance of 3e-5, and a profile has 250 cells.
    assert (flags & Quality.INSTRUMENTAL).any("altitude").mean() < 250 * 3e-5


def test_cirrus_has_no_angstrom_exponent_but_multiple_scattering():
    sky = counted(slab(8010, 10020, 2e-4, 25, 10), counts=1e8, angstrom=0.0)
    inside = (sky.raman.altitude > 8000) & (sky.raman.altitude < 10000)
    result = retrieve.raman_extinction(sky.raman.assign(cloud_flag=inside * Cloud.CIRRUS.value), sky.air, 1.0, 120)
    assert result.extinction.sel(altitude=9030) == pytest.approx(2e-4, rel=0.002)
    assert result.extinction_systematic_terms.sel(source="angstrom", altitude=9030) == 0
    # GAIA-CLIM, Sect. 5.20: 12 % at the base of a cirrus, 4 % at its top, and none in cloud-free air.
    share = result.extinction_systematic_terms.sel(source="multiple_scattering") / result.extinction
    assert share[inside].values[[0, -1]] == pytest.approx([0.12, 0.04])
    assert (share[~inside].fillna(0) == 0).all()
    assert result.cloud_flag.sel(altitude=7950) == Cloud.CIRRUS
