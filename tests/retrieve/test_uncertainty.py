import numpy as np
import pytest
import xarray as xr

from examples.benchmarks import random_uncertainty, systematic_terms
from lidararray import retrieve
from tests.retrieve.counted import counted, slab

SKY = counted(slab(0, 1500, 1e-4), slab(2500, 4500, 8e-5), wavelength=355, counts=1e4, sky=100, draws=2)
FIXED = {"reference": (7000, 10000), "window": 360, "systematic": False}
PRODUCTS = random_uncertainty.PROPAGATED | {"klett_mc": random_uncertainty.DRAWN["klett_mc"]}


@pytest.fixture(scope="module")
def draws(tmp_path_factory):
    return random_uncertainty.measured(tmp_path_factory.mktemp("draws"), PRODUCTS, profiles=3)


@pytest.mark.parametrize("key", PRODUCTS)
def test_two_hundred_draws_from_raw_files(draws, key):
    product, truth = draws[0][key], draws[1]
    assert int((product.status == 0).sum()) == 200
    # 68.3 % of a normal variable lie within 1σ.
    for name in ("backscatter", "extinction", "lidar_ratio")[: 3 if "extinction_estimator" in product else 1]:
        assert 0.63 < random_uncertainty.coverage(product, truth, name) < 0.73
    assert abs(random_uncertainty.bias(product, truth, "backscatter")) < 0.03
    assert abs(random_uncertainty.bias(product, truth, "extinction")) < 0.05


def test_each_systematic_term_is_the_error_of_really_mis_setting():
    found = systematic_terms.comparison()
    assert {source for source, _, _ in found} == set(systematic_terms.WRONG)
    # The guided fit chooses its penalties anew for the wrong signal, which a term cannot follow; the docs give the gap.
    del found["background", "guided", "extinction"], found["reference_value", "guided", "extinction"]
    for key, (made, stated) in found.items():
        # The fit of extinction knows nothing of the reference, and neither error nor term is then more than rounding.
        assert stated == pytest.approx(made, rel=0.2, abs=1e-10), key


@pytest.mark.parametrize("method", ["klett", "iterative", "weighted", "unweighted"])
def test_monte_carlo_agrees_with_propagation(method):
    elastic, raman = (s.assign(background_uncertainty=3 * (s.altitude / 5000) ** 2) for s in (SKY.elastic, SKY.raman))

    def run(uncertainty):
        if method.endswith("weighted"):
            return retrieve.raman(elastic, raman, SKY.air, 1, method, uncertainty=uncertainty, **FIXED)
        return retrieve.klett(elastic, SKY.air, method=method, uncertainty=uncertainty, **FIXED)

    drawn, propagated = run(retrieve.MonteCarlo(draws=500)), run("propagation")
    xr.testing.assert_identical(drawn.backscatter, propagated.backscatter)
    for name, heights in {"backscatter": (500, 11000), "extinction": (600, 11000), "lidar_ratio": (700, 1300)}.items():
        if (key := f"{name}_uncertainty") in drawn:
            assert (drawn[key] / propagated[key]).sel(altitude=slice(*heights)).values == pytest.approx(1, abs=0.2)


def test_monte_carlo_is_seeded_and_repeats_the_search():
    def sigma(seed, **options):
        result = retrieve.klett(SKY.elastic, SKY.air, uncertainty=retrieve.MonteCarlo(200, seed), **options)
        return result.backscatter_uncertainty, (result.reference_bottom, result.reference_top)

    searched, window = sigma(1)
    xr.testing.assert_identical(searched, sigma(1)[0])
    assert not searched.equals(sigma(2)[0])
    assert not searched.equals(sigma(1, reference=window)[0])


def test_a_drawn_lidar_ratio_counts_as_systematic_only():
    fixed, drawn = (
        retrieve.klett(SKY.elastic, SKY.air, uncertainty=retrieve.MonteCarlo(draw_lidar_ratio=draw))
        for draw in (False, True)
    )
    xr.testing.assert_identical(drawn.backscatter_uncertainty, fixed.backscatter_uncertainty)
    terms = [
        r.backscatter_systematic_terms.sel(source="lidar_ratio", altitude=slice(500, 1400)) for r in (fixed, drawn)
    ]
    assert not terms[0].equals(terms[1])
    assert terms[1].values == pytest.approx(terms[0].values, rel=0.15)


def test_a_term_can_be_asked_for_alone_and_follows_its_tolerance():
    whole = retrieve.raman(SKY.elastic, SKY.raman, SKY.air)
    terms = whole.extinction_systematic_terms
    np.testing.assert_allclose(np.sqrt((terms**2).sum("source", skipna=False)), whole.extinction_systematic_uncertainty)
    alone = retrieve.raman(SKY.elastic, SKY.raman, SKY.air, systematic="angstrom")
    xr.testing.assert_allclose(alone.extinction_systematic_terms, terms.sel(source=["angstrom"]), atol=1e-15)
    sure = retrieve.Tolerances(angstrom=0)
    none = retrieve.raman(SKY.elastic, SKY.raman, SKY.air, systematic="angstrom", tolerances=sure)
    assert none.extinction_systematic_uncertainty.max() < 1e-15 < 1e-6 < alone.extinction_systematic_uncertainty.max()
