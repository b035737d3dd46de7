"""The published cases. ELDA's figures are those of Mattis et al. (2016, Sect. 5)."""

import re

import numpy as np
import pytest

import lidararray
from examples import accuracy, bockmann_exercise
from lidararray import retrieve
from tests.reference_data import BIN_M, ELDA_LAYERS, earlinet_raman

NUMBER = re.compile(r"[+-]?\d+(?:\.\d+)?")


@pytest.fixture(scope="module")
def scores(data):
    return accuracy.synthetic_scores(data)


def of(scores, quantity):
    return scores[(scores.quantity == quantity) & (scores.wavelength < 1000)]


def test_every_variants_mean_extinction_is_within_eldas(scores):
    rows = of(scores, "extinction")
    assert len(rows) == 18
    assert (rows.mean_deviation.abs() <= rows.layer.map({"PBL": 2e-5, "FT": 7e-6, "LL": 7e-6})).all()


def test_guided_extinction_meets_earlinets_relative_bound_in_every_layer(scores):
    rows = of(scores, "extinction").query("variant == 'guided'")
    assert len(rows) == 6
    assert (rows.nrmsd <= 0.25).all()
    assert (rows.query("layer == 'PBL'").mean_deviation.abs() <= 1e-5).all()


def test_backscatter_is_within_10_and_20_per_cent(scores):
    rows = of(scores, "backscatter")
    rows = rows[~rows.variant.str.contains("fLR")]
    assert len(rows) == 18
    assert (rows.relative_deviation.abs() <= np.where(rows.layer == "PBL", 0.1, 0.2)).all()


@pytest.mark.parametrize(
    ("wavelength", "layers", "bound"),
    [
        (355, ["PBL", "FT", "LL"], 10),
        (532, ["PBL"], 5),
        pytest.param(532, ["FT", "LL"], 5, marks=pytest.mark.xfail(strict=True, reason="see docs/accuracy.md")),
    ],
)
def test_the_lidar_ratio_is_within_eldas(scores, wavelength, layers, bound):
    rows = of(scores, "lidar_ratio")
    rows = rows[(rows.wavelength == wavelength) & rows.layer.isin(layers)]
    assert len(rows) == 3 * len(layers)
    assert (rows.mean_deviation.abs() <= bound).all()


def test_the_lidar_ratios_stated_uncertainties_cover_its_deviation(scores):
    rows = of(scores, "lidar_ratio")
    assert (rows.mean_deviation.abs() <= 2 * np.hypot(rows.sigma, rows.systematic)).all()


def test_the_published_1064_nm_signal_holds_more_molecular_light_than_its_air_returns(data):
    """The published solution and air are fitted to the published signal, with no retrieval between them."""
    fine = earlinet_raman(data, 1064, step=BIN_M)
    extinction = fine.air.molecular_extinction + fine.truth.extinction
    passed = np.exp(-BIN_M * (2 * extinction.cumsum() - extinction)) / extinction.altitude**2
    cells = {"altitude": slice(600, 15000)}
    parts = np.array([(part * passed).sel(cells) for part in (fine.air.molecular_backscatter, fine.truth.backscatter)])
    noise = np.sqrt(parts.sum(0))
    (molecules, particles), *_ = np.linalg.lstsq((parts / noise).T, fine.counts.sel(cells).values / noise, rcond=None)
    assert molecules / particles == pytest.approx(1.07, abs=0.01)

    case = earlinet_raman(data, 1064)
    air = case.air.assign(molecular_backscatter=case.air.molecular_backscatter * molecules / particles)
    product = retrieve.klett(case.elastic, air, case.truth.lidar_ratio, (7500, 15000))
    deviation = lidararray.score(product.backscatter, case.truth.backscatter, ELDA_LAYERS).relative_deviation
    assert (abs(deviation) < 0.035).all()


def test_the_page_is_current(data, scores):
    """Figures may differ by one in their last digit, as rounding does between machines."""
    made, kept = accuracy.page(data, scores), accuracy.PAGE.read_text(encoding="utf-8")
    advice = "run python examples/accuracy.py, and check what moved"
    assert NUMBER.sub("0", made) == NUMBER.sub("0", kept), advice
    for new, old in zip(NUMBER.findall(made), NUMBER.findall(kept), strict=True):
        assert float(new) == pytest.approx(float(old), abs=1.01 * 10.0 ** -len(old.partition(".")[2])), advice


def test_bockmanns_errors_shrink_with_knowledge_to_below_the_networks():
    rows = bockmann_exercise.exercise()
    errors = rows.pivot(index=["case", "nm"], columns="stage", values="relative_%")
    # Böckmann et al. (2004), Tables 2 to 4: the groups' mean in stage 3 is 1.38 % at best.
    assert (errors[3] < 0.2).all()
    assert (errors[2] < 7).all()
    # Their conclusion: the lidar ratio matters most, except that at 1064 nm the reference value can.
    short = errors.loc[[2, 3]].drop(1064, level="nm")
    assert (short[1] > 10 * short[2]).all()
    assert (errors[2] > errors[3]).all()
