import numpy as np
import pytest
import xarray as xr

from lidararray.analysis import aggregate
from lidararray.analysis.tables import climatology_table
from lidararray.analysis.trend import fit_trend
from lidararray.errors import InputError
from lidararray.variables.flags import Cloud, Quality, Status
from tests.analysis.made import product, slots

# Four cells that fill the layer from 500 to 700 m.
CELLS = (525.0, 575.0, 625.0, 675.0)


def at_600(node, statistic="mean"):
    return node["backscatter"].sel(statistic=statistic, altitude=600).values


@pytest.fixture(scope="module")
def by_hand():
    """2020: a campaign of 100 profiles of 10 in July, and one of 2 in December. 2021: one of 4 in January."""
    starts = [*slots("2020-07-01", 100), "2020-12-05", "2021-01-05"]
    values = np.array([10.0] * 100 + [2, 4])[:, None]
    stated = {"backscatter_uncertainty": 2.0, "backscatter_systematic_uncertainty": 0.5}
    profiles = product(starts, CELLS, backscatter=values, optical_depth=values[:, 0], **stated)
    profiles["backscatter_systematic_terms"] = (
        xr.DataArray([-0.5, 0], {"source": ["overlap", "gluing"]}) + 0 * profiles.backscatter
    )
    return aggregate(profiles)


def test_months_and_years_weigh_the_same(by_hand):
    np.testing.assert_allclose(at_600(by_hand["monthly"]), [10, *[np.nan] * 4, 2, 4])
    np.testing.assert_allclose(at_600(by_hand["annual"]), [6, 4])
    assert at_600(by_hand) == pytest.approx(5)
    assert by_hand["backscatter_count"].sel(altitude=600) == 102
    assert by_hand["annual"]["backscatter_months"].sel(altitude=600).values.tolist() == [2, 1]


def test_december_belongs_to_the_following_winter(by_hand):
    assert by_hand["seasonal"]["season"].values.tolist() == ["JJA", "SON", "DJF"]
    np.testing.assert_allclose(at_600(by_hand["seasonal"]), [10, np.nan, 3])
    np.testing.assert_allclose(at_600(by_hand["normal_seasonal"]), [3, np.nan, 10, np.nan])


def test_a_campaign_does_not_take_the_median(by_hand):
    # The weights are 1/4 on 2, 1/2 on 4 and 1/4 on the campaign.
    assert at_600(by_hand, "median") == pytest.approx(4)


def test_random_errors_shrink_and_systematic_ones_do_not(by_hand):
    # Four independent cells halve the error of 2; the campaign's 100 profiles divide it by ten.
    assert at_600(by_hand["monthly"], "uncertainty")[0] == pytest.approx(0.1)
    assert at_600(by_hand, "uncertainty") == pytest.approx(np.hypot(np.hypot(0.1 / 4, 1 / 4), 1 / 2))
    assert at_600(by_hand, "systematic_uncertainty") == pytest.approx(0.5)
    assert by_hand["backscatter_systematic_terms"].sel(altitude=600).to_series().to_dict() == {"overlap": -0.5}


def test_the_layers_are_earlinets_and_a_short_record_has_no_trend(by_hand):
    assert by_hand["altitude_bounds"].values[[0, -1]].tolist() == [[100, 300], [11900, 12100]]
    assert np.isnan(by_hand["optical_depth_trend"])
    assert "too short" in climatology_table(by_hand)
    assert "Not every season was measured in 2020, 2021" in climatology_table(by_hand)


@pytest.mark.parametrize(("count", "tolerance"), [(50, 1e-6), (1000, 0.02)])
def test_percentiles_of_equal_months_are_numpys(count, tolerance):
    values = np.random.default_rng(3).normal(size=(2 * count, 1))
    found = aggregate(
        product([*slots("2020-03-01", count), *slots("2020-04-01", count)], CELLS, backscatter=values).chunk(time=300)
    )
    names = ["percentile_5", "percentile_25", "median", "percentile_75", "percentile_95"]
    expected = np.percentile(values, [5, 25, 50, 75, 95], method="hazen")
    np.testing.assert_allclose(at_600(found, names), expected, atol=tolerance)
    np.testing.assert_allclose(at_600(found["monthly"], "median")[0], np.median(values[:count]))
    assert at_600(found, "standard_deviation") == pytest.approx(values.std(ddof=1))


def test_clouds_and_merged_slots_stay_out_and_negative_noise_stays_in():
    profiles = product(
        slots("2020-03-01", 4),
        CELLS,
        backscatter=[[99.0], [99], [-1], [5]],
        status=[0, Status.MERGED, 0, 0],
        cloud_flag=[[Cloud.CIRRUS], [0], [0], [Cloud.CLOUD_ABOVE]],
        quality_flag=[[0], [0], [Quality.NEGATIVE], [0]],
    )
    found = aggregate(profiles)
    assert (at_600(found), found["backscatter_count"].sel(altitude=600)) == (2, 2)


def test_cloud_and_layer_occurrence():
    starts = slots("2020-03-01", 4)
    clouds = product(starts, CELLS, cloud_flag=[[Cloud.CLOUD], [Cloud.BEAM_EXTINGUISHED], [0], [Cloud.CLOUD_ABOVE]])
    clouds["cloud_fraction"] = "time", [1, 1, 0, 0.4]
    edges = {"layer_base": [[0, 3000.0]] * 3 + [[np.nan] * 2], "layer_top": [[600, 4000.0]] * 3 + [[np.nan] * 2]}
    layers = product(starts).assign({name: (("time", "layer"), values) for name, values in edges.items()})
    layers["boundary_layer_top"] = layers.layer_top[:, 0]
    found = (
        aggregate(product(starts, CELLS, backscatter=1.0), clouds=clouds, layers=layers)
        .to_dataset()
        .sel(statistic="mean")
    )
    assert found.cloud_occurrence.sel(altitude=600) == pytest.approx(1 / 3)
    assert found.layer_occurrence.sel(altitude=[400, 600, 800]).values.tolist() == [0.75, 0.375, 0]
    assert (found.cloud_fraction, found.layer_count, found.boundary_layer_top) == pytest.approx((0.6, 1.5, 600))


def test_day_and_night_can_be_chosen():
    profiles = product(["2020-03-01T00:00", "2020-03-01T12:00"], CELLS, backscatter=[[1.0], [3]])
    assert [at_600(aggregate(profiles, daylight=light)) for light in ("all", "day", "night")] == [2, 3, 1]
    with pytest.raises(InputError, match="no slot with a result by day"):
        aggregate(profiles.isel(time=[0]), daylight="day")


@pytest.mark.parametrize("memory", [0, 0.5])
def test_the_trends_interval_covers_the_truth_with_gaps_and_persistent_weather(memory):
    random, months, covered = np.random.default_rng(4), np.arange(120), []
    for _ in range(400):
        noise = np.convolve(random.normal(size=140), memory ** np.arange(21), "valid")
        means = 3 * np.cos(2 * np.pi * months / 12) + 0.1 * months / 12 + noise
        # Winters are missing early on, and a tenth of all months at random.
        means[(random.random(120) < 0.1) | ((months < 60) & (months % 12 < 3))] = np.nan
        trend = fit_trend(months, means)
        covered.append(trend.low < 0.1 < trend.high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)
