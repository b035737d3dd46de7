import dask
import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray import retrieve
from lidararray.errors import InputError
from lidararray.quality import signals
from lidararray.quality.layers import without_layers_of_air
from lidararray.quality.rule import judged
from lidararray.variables.verdicts import EVIDENCE, Verdict
from tests.quality.closed_form import AIR, ALTITUDE, layer, pair

HAZE = layer(0, 2000, 1e-4)


def made(backscatter, sigma=2e-8, **terms):
    """An elastic product with its window at 5 to 7 km, and these systematic terms."""
    cells = ("time", "altitude")
    values = np.atleast_2d(backscatter)
    stacked = np.array([term + 0 * values for term in terms.values() or [0]])
    variables = {
        "backscatter": (cells, values),
        "backscatter_uncertainty": (cells, sigma + 0 * values),
        "backscatter_systematic_terms": (("source", *cells), stacked),
        "backscatter_systematic_uncertainty": (cells, np.sqrt((stacked**2).sum(0))),
        "quality_flag": (cells, np.zeros(values.shape, np.int16)),
        "reference_bottom": 5000.0,
        "reference_top": 7000.0,
    }
    return xr.Dataset(variables, {"altitude": ALTITUDE, "source": list(terms or ["pressure"])}, {"wavelength": 355})


def verdicts(product, *altitudes):
    return [
        Verdict(code)
        for code in lidararray.screen(product)
        .backscatter_verdict[0]
        .sel(altitude=list(altitudes), method="nearest")
        .values
    ]


def test_noise_stays_in_so_that_the_mean_of_clean_air_is_zero():
    noise = 1e-6 * np.random.default_rng(0).standard_normal((300, len(ALTITUDE)))
    screened = lidararray.screen(made(noise, sigma=1e-6)).backscatter
    assert screened.count() > 0.999 * noise.size
    assert abs(screened.mean()) < 3e-6 / np.sqrt(noise.size)


def test_a_negative_layer_is_impossible_and_the_air_beside_it_stays():
    product = made(layer(0, 1500, 2e-6) - layer(2500, 3500, 4e-7))
    assert verdicts(product, 900, 3000, 4500) == [Verdict.USABLE, Verdict.IMPOSSIBLE, Verdict.USABLE]


def test_what_makes_the_lowest_cells_negative_reaches_into_the_aerosol_above():
    product = made(layer(1500, 4500, 1e-6) - layer(0, 1500, 4e-7))
    assert verdicts(product, 900, 2200, 4000) == [Verdict.IMPOSSIBLE, Verdict.IMPOSSIBLE, Verdict.USABLE]


@pytest.mark.parametrize(
    ("size", "terms", "expected"),
    [
        (1e-6, {"background": 8e-7}, Verdict.SYSTEMATIC_ERROR),
        (1e-6, {"background": 2e-7}, Verdict.USABLE),
        (1e-6, {"lidar_ratio": 8e-7}, Verdict.USABLE),
        (0, {"background": 8e-7}, Verdict.USABLE),
    ],
    ids=["feigned", "beyond the budget", "an assumption scales it", "clean air"],
)
def test_a_layer_that_the_budget_could_make_is_refused(size, terms, expected):
    assert verdicts(made(layer(2500, 4000, size), **terms), 3200) == [expected]


def test_a_faint_layer_above_the_window_needs_a_top():
    assert verdicts(made(layer(9000, 13_000, 3e-7)), 11_000) == [Verdict.USABLE]
    assert verdicts(made(layer(9000, 99_000, 3e-7)), 11_000, 4000) == [Verdict.SYSTEMATIC_ERROR, Verdict.USABLE]


def test_a_faint_layer_that_only_the_air_could_make_stays_in_means_but_is_no_aerosol_layer():
    product = made(layer(11_000, 14_000, 3e-7), temperature=2e-7)
    assert verdicts(product, 12_000) == [Verdict.USABLE]
    searched = without_layers_of_air(judged(product).assign(reference_top=("time", [7000.0])))
    assert searched.backscatter_verdict.sel(altitude=12_000, method="nearest") == Verdict.SYSTEMATIC_ERROR
    assert verdicts(made(layer(11_000, 14_000, 3e-7), background=2e-7), 12_000) == [Verdict.SYSTEMATIC_ERROR]


@pytest.mark.parametrize(("offset", "doubt"), [(0, 0), (0.5, 0.5), (2, 1)])
def test_clean_air_shows_how_much_of_its_tolerance_a_baseline_uses(offset, doubt):
    (elastic, _), (clean, _) = pair(HAZE, offsets=(0.1 * offset, 0), noise=1e-4), pair(HAZE, noise=0)
    tolerance = 0.1 * clean.signal.sel(altitude=10_000, method="nearest", drop=True) * (clean.altitude / 10_000) ** 2
    elastic["signal_systematic_terms"] = tolerance.expand_dims(source=["background"])
    assert signals.elastic_faults(elastic, AIR).baseline_doubt.values == pytest.approx(doubt, abs=0.1)


@pytest.mark.parametrize(("clean", "in_haze", "sound"), [(0.014, 0.25, True), (0.014, 3.0, False), (0.15, 0.3, False)])
def test_an_impossible_depolarization_condemns_the_signal_that_was_rebuilt_with_it(clean, in_haze, sound):
    product = made(HAZE / 50)
    volume = 0 * product.backscatter + np.where(HAZE > 0, in_haze, clean)
    product = product.assign(volume_depolarization=volume, volume_depolarization_uncertainty=0 * volume + 0.002)
    expected = Verdict.USABLE if sound else Verdict.WRONG_POLARIZATION
    assert (judged(product).volume_depolarization_verdict == expected).all()
    assert (judged(product, rebuilt=True).backscatter_verdict == expected).all()
    assert not judged(product).backscatter_verdict.any()


@pytest.mark.parametrize(("assumed", "refused"), [(80, False), (25, True)])
def test_klett_is_held_against_raman(assumed, refused):
    elastic, raman = pair(layer(0, 3000, 3e-4), 80)
    faults = signals.raman_faults(elastic, raman, AIR, signals.elastic_faults(elastic, AIR))
    product = retrieve.klett(elastic, AIR, assumed, tolerances=retrieve.Tolerances(lidar_ratio=5))
    found = judged(product, faults).sel(altitude=990)
    assert (found.backscatter_verdict == Verdict.DISAGREES_WITH_RAMAN * refused).all()
    assert (found.extinction_verdict == found.backscatter_verdict).all()


@pytest.mark.parametrize(("photometer", "expected"), [(0.22, 0), (0.6, Verdict.DISAGREES_WITH_PHOTOMETER)])
def test_a_column_is_held_against_the_photometer(photometer, expected):
    # The layer's optical depth is 0.2.
    elastic, _ = pair(HAZE)
    product = retrieve.klett(elastic, AIR, 50)
    product = product.assign(retrieve.optical_depth(product, elastic=elastic, air=AIR).drop_dims("source").data_vars)
    found = judged(product.assign(photometer_optical_depth=photometer, photometer_optical_depth_uncertainty=0.015))
    for verdict in (found.optical_depth_verdict, found.lidar_constant_verdict, found.extinction_verdict[:, 20]):
        assert (verdict == expected).all()
    assert not found.extinction_verdict[:, 60].any()


def test_an_overlap_cancels_in_raman_backscatter_only_where_the_station_says_so():
    product = retrieve.raman(*pair(HAZE), AIR)
    faults = (product.altitude < 3000) * xr.ones_like(product.quality_flag) * Verdict.OVERLAP_STILL_RISING
    cell = judged(product, faults.to_dataset(name="signal_verdict"), same_overlap=1000).sel(altitude=[750, 1650])
    assert cell.backscatter_verdict[0].values.tolist() == [7, 0]
    assert cell.extinction_verdict[0].values.tolist() == cell.lidar_ratio_verdict[0].values.tolist() == [7, 7]


def test_screen_is_lazy_and_independent_of_chunks_and_of_the_order_of_altitudes():
    product = made(layer(0, 1500, 2e-6) - np.arange(6)[:, None] * layer(2500, 3500, 1e-7))
    expected = lidararray.screen(product)
    assert 0 < expected.backscatter_verdict.isin(EVIDENCE).any("altitude").sum() < 6

    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = lidararray.screen(product.chunk(time=2, altitude=70))
    xr.testing.assert_identical(lazy.compute(), expected)
    upside_down = lidararray.screen(product.isel(altitude=slice(None, None, -1)))
    xr.testing.assert_identical(upside_down.sortby("altitude"), expected)
    assert expected.backscatter_systematic_terms.count() == expected.backscatter.count() < product.backscatter.size


def test_screen_needs_the_whole_product():
    with pytest.raises(InputError, match="whole Dataset"):
        lidararray.screen(made(HAZE).backscatter)


@pytest.mark.parametrize(
    ("ratio", "systematic", "expected"),
    [(-10, 90, Verdict.SYSTEMATIC_ERROR), (-10, 5, Verdict.USABLE), (50, 90, Verdict.USABLE)],
    ids=["by the budget", "by noise", "within the bounds"],
)
def test_a_lidar_ratio_that_the_budget_takes_out_of_bounds_is_refused(ratio, systematic, expected):
    product = made(layer(0, 2000, 2e-7)).assign_attrs(raman_wavelength=387)
    ones = xr.ones_like(product.backscatter)
    product["lidar_ratio"], product["lidar_ratio_uncertainty"] = ratio * ones, 20 * ones
    product["lidar_ratio_systematic_terms"] = systematic * xr.ones_like(product.backscatter_systematic_terms)
    assert lidararray.screen(product).lidar_ratio_verdict[0, 15] == expected


def test_a_cloud_s_lidar_ratio_falls_with_its_optical_depth():
    values = {"optical_depth": [-0.14, -0.05], "lidar_ratio": [-70.0, -25.0], "cloud_method": [1, 1]}
    values |= {"optical_depth_uncertainty": [0.037] * 2, "lidar_ratio_uncertainty": [30.0] * 2}
    clouds = judged(xr.Dataset({name: ("layer", numbers) for name, numbers in values.items()}))
    assert clouds.lidar_ratio_verdict.values.tolist() == [Verdict.IMPOSSIBLE, Verdict.USABLE]
