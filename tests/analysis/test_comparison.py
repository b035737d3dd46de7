import json

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from lidararray.analysis import compare, comparison
from lidararray.analysis.tables import score_summary, score_table
from lidararray.errors import InputError
from lidararray.variables.flags import Cloud, Quality, Status
from lidararray.variables.statistics import BoundsKept
from tests.analysis.made import HALF_HOUR, product, slots

DAY = np.timedelta64(1, "D")
FOUR = slots("2024-06-01", 4)


def pooled(*arguments, name="backscatter", **options):
    return compare(*arguments, **options)[name]["layers"].to_dataset().sel(season="all", daylight="all").isel(layer=0)


@pytest.fixture(scope="module")
def by_hand():
    """A winter night and a summer noon. The deviations, in 1/(Mm sr), are 1, −1, 3 and 0.2, 0.2, 0.2."""
    starts = ["2024-01-10T00:00", "2024-07-10T11:00"]
    truth = np.array([[1, 2, 4], [2, 2, 2]]) * 1e-6
    retrieved = truth + np.array([[1, -1, 3], [0.2, 0.2, 0.2]]) * 1e-6
    stated = {"backscatter_uncertainty": 0.6e-6, "backscatter_systematic_uncertainty": 0.9e-6}
    return compare(product(starts, backscatter=retrieved, **stated), product(starts, backscatter=truth))


def test_pooled_scores_worked_by_hand(by_hand):
    found = by_hand["backscatter/layers"].to_dataset().sel(season="all", daylight="all", layer="PBL")
    expected = {
        "count": 6,
        "profiles": 2,
        "mean_deviation": 3.6e-6 / 6,
        "relative_deviation": (1 - 0.5 + 0.75 + 0.3) / 6,
        "relative_bias": 3.6 / 13,
        "rmsd": np.sqrt(11.12 / 6) * 1e-6,
        "nrmsd": np.sqrt(11.12 / 6) / (13 / 6),
        "within_1_sigma": 3 / 6,
        "within_2_sigma": 5 / 6,
        "within_1_total_sigma": 5 / 6,
        "share_passed": 1 / 2,
        # The two profiles' means are 1 and 0.2: a standard error of 0.4, and t(0.975, 1) = 12.706.
        "mean_deviation_high": (0.6 + 12.7062 * 0.4) * 1e-6,
    }
    assert {name: found[name].item() for name in expected} == pytest.approx(expected, rel=1e-5)
    assert found.mean_verdict == found.rms_verdict == BoundsKept.FAIL


def test_scores_by_profile_height_season_and_daylight(by_hand):
    node = by_hand["backscatter"]
    np.testing.assert_allclose(node["profiles"].mean_deviation.sel(layer="PBL"), [1e-6, 0.2e-6])
    np.testing.assert_allclose(node["heights"].mean_deviation[0, 0], [0.6e-6, -0.4e-6, 1.6e-6])
    layer = node["layers"].mean_deviation.sel(layer="PBL")
    np.testing.assert_allclose(layer.sel(daylight="all"), [0.6e-6, 1e-6, np.nan, 0.2e-6, np.nan])
    np.testing.assert_allclose(layer.sel(season="all", daylight=["day", "night"]), [0.2e-6, 1e-6])


def test_the_table_and_the_json_say_the_same(by_hand):
    records = json.loads(json.dumps(score_summary(by_hand), allow_nan=False))["scores"]
    assert records[0] | {"layer": "PBL", "count": 6, "passed": False, "mean_verdict": "fail"} == records[0]
    assert "+27.7%" in score_table(by_hand)
    assert "JJA" in score_table(by_hand, split=True)


@pytest.mark.parametrize(
    ("name", "truth", "retrieved", "wavelength", "verdict"),
    [
        ("extinction", 1e-3, 1.19e-3, 532, BoundsKept.PASS_RELATIVE),
        ("extinction", 1e-3, 0.79e-3, 532, BoundsKept.FAIL),
        ("extinction", 1e-5, 5.9e-5, 532, BoundsKept.PASS_ABSOLUTE),
        ("backscatter", 1e-6, 1.1e-6, 532, BoundsKept.PASS_BOTH),
        ("backscatter", 1e-5, 1.28e-5, 532, BoundsKept.FAIL),
        ("backscatter", 1e-5, 1.28e-5, 1064, BoundsKept.PASS_RELATIVE),
    ],
)
def test_a_layer_passes_on_either_of_earlinets_limits(name, truth, retrieved, wavelength, verdict):
    sides = (product(FOUR, **{name: value}).assign_attrs(wavelength=wavelength) for value in (retrieved, truth))
    assert pooled(*sides, name=name).mean_verdict == verdict


def test_clouds_unusable_cells_and_bad_slots_stay_out_and_flagged_noise_stays_in():
    retrieved = product(
        FOUR,
        backscatter=[[99, 99, 1], [-5, 7, 1], [99, 99, 99], [99, 1, 1]],
        quality_flag=[
            [Quality.INCOMPLETE_OVERLAP, 0, 0],
            [Quality.NEGATIVE, Quality.ABOVE_ERROR_LIMIT, 0],
            [0] * 3,
            [0] * 3,
        ],
        cloud_flag=[[0, Cloud.CIRRUS, Cloud.CLOUD_BELOW], [0] * 3, [0] * 3, [Cloud.CLOUD, 0, Cloud.CLOUD_ABOVE]],
        status=[0, 0, Status.TOO_NOISY, 0],
    )
    found = pooled(retrieved, product(FOUR, backscatter=1.0))
    assert (found["count"], found.mean_deviation) == (6, 0)


def test_a_profile_over_several_slots_counts_once_against_the_mean_of_its_span():
    span = {"measurement_start": FOUR[0], "measurement_stop": FOUR[-1] + HALF_HOUR}
    merged = product(FOUR, backscatter=3.0, status=[0, *[Status.MERGED] * 3], **span)
    truth = product(FOUR, backscatter=[[1.0], [2], [3], [4]])
    assert (pooled(merged, truth).profiles, pooled(merged, truth).mean_deviation) == (1, 0.5)
    assert (pooled(truth, merged).profiles, pooled(truth, merged).mean_deviation) == (1, -0.5)


def test_times_match_by_span_or_within_the_tolerance_and_never_twice():
    retrieved = product(FOUR[[0, 3]], backscatter=[[1.0], [4]])
    moments = product(
        ["2024-06-01T00:10", "2024-06-01T00:40", "2024-06-01T02:20"],
        length=0 * HALF_HOUR,
        backscatter=[[0.0], [50], [1]],
    )
    np.testing.assert_allclose(compare(retrieved, moments)["backscatter/profiles"].mean_deviation[:, 0], [1, 3])
    assert pooled(retrieved, moments, tolerance_minutes=10).profiles == 1
    with pytest.raises(InputError, match="No profile matches in time"):
        compare(retrieved, product(FOUR[1:3], backscatter=1.0))


def test_a_timeless_reference_in_other_units_and_order_serves_every_profile():
    altitude = ("altitude", np.arange(0.875, 0.5, -0.05), {"units": "km"})
    reference = xr.Dataset(
        {"backscatter": ("altitude", np.arange(8.0, 0, -1), {"units": "Mm-1 sr-1"})}, {"altitude": altitude}
    )
    found = compare(product(FOUR, backscatter=[2.5e-6, 4.5e-6, 7.5e-6]), reference)["backscatter/heights"]
    np.testing.assert_allclose(found.mean_deviation[0, 0], [0, 0, 1e-6], atol=1e-15)
    assert (found["count"][0, 0] == 4).all()


def test_the_finer_side_is_smoothed_to_the_stated_resolution():
    altitude = 500 + 60.0 * np.arange(15)
    spike = np.eye(15)[7]
    # The kernel of five cells has the weights 2, 5, 6, 5, 2 and a width of √12 cells.
    blurred = np.convolve(spike, [0.1, 0.25, 0.3, 0.25, 0.1], "same")
    coarse = product(FOUR, altitude, extinction=blurred, extinction_resolution=60 * np.sqrt(12))
    sharp = product(FOUR, altitude, extinction=spike)
    assert pooled(coarse, sharp, name="extinction").rmsd < 1e-12
    assert pooled(sharp, coarse, name="extinction").rmsd < 1e-12
    assert pooled(coarse, sharp, name="extinction", smooth=False).rmsd > 0.1


def test_a_true_lidar_ratio_is_weighted_by_backscatter():
    truth = product(FOUR, (575.0, 625, 675, 725), backscatter=[1.0, 3, 2, 0], lidar_ratio=[20, 60, 30, np.nan])
    assert pooled(product(FOUR, (600.0, 700), lidar_ratio=[50.0, 30]), truth, name="lidar_ratio").rmsd < 1e-9


def test_systematic_uncertainty_does_not_shrink_with_averaging():
    many = slots("2024-06-01", 96)
    retrieved = product(many, backscatter=1.0, backscatter_uncertainty=0.4, backscatter_systematic_uncertainty=0.5)
    terms = xr.DataArray([-0.3, 0.4, 0], {"source": ["overlap", "dead_time", "gluing"]})
    retrieved["backscatter_systematic_terms"] = terms * retrieved.backscatter
    found = pooled(retrieved, product(many[::16], length=16 * HALF_HOUR, backscatter=1.0))
    assert (found.uncertainty, found.systematic_uncertainty) == pytest.approx((0.1, 0.5))
    assert found.systematic_terms.to_series().to_dict() == pytest.approx({"overlap": -0.3, "dead_time": 0.4})


def test_intervals_count_days_not_cells_and_blocks_change_nothing(monkeypatch):
    random = np.random.default_rng(1)
    starts = (slots("2024-01-01", 40, DAY)[:, None] + np.arange(6) * HALF_HOUR).ravel()
    errors = np.repeat(random.normal(0, 1, 40), 6)[:, None] + random.normal(0, 0.1, (240, 3))
    sides = product(starts, backscatter=5 + errors), product(starts, backscatter=5.0)
    found = pooled(*sides)
    daily = errors.reshape(40, -1).mean(axis=1)
    expected = stats.t.interval(0.95, 39, daily.mean(), stats.sem(daily))
    assert (found.mean_deviation_low, found.mean_deviation_high) == pytest.approx(expected)
    monkeypatch.setattr(comparison, "CELLS_A_BLOCK", 70)
    xr.testing.assert_allclose(
        pooled(sides[0].chunk(time=50, altitude=2), sides[1].isel(time=slice(None, None, -1))), found
    )


def test_the_interval_of_nrmsd_covers_the_true_value_nineteen_times_in_twenty():
    # Each of 400 heights is one trial of 200 profiles with errors of 20 %.
    altitude, starts = 500 + np.arange(400.0), slots("2024-01-01", 200, DAY)
    noisy = np.random.default_rng(2).normal(1, 0.2, (200, 400))
    found = compare(product(starts, altitude, backscatter=noisy), product(starts, altitude, backscatter=1.0))
    heights = found["backscatter/heights"].isel(season=0, daylight=0)
    assert ((heights.nrmsd_low < 0.2) & (heights.nrmsd_high > 0.2)).mean() == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign_attrs(wavelength=355), "at 532.1 nm, but the reference at 355 nm"),
        (lambda d: d.rename(backscatter="beta"), r"It holds: beta\(time, altitude\)"),
        (lambda d: d.assign_coords(altitude=[0.6, 0.7, 0.8]), "metres above sea level"),
        (lambda d: d.assign_coords(time=[1, 2, 3, 4]), "time is not a date"),
        (lambda d: d.assign(backscatter=d.backscatter.assign_attrs(units="1e-6 m-1 sr-1")), "not understood"),
        (lambda d: d.assign(backscatter=d.backscatter * np.nan), "no usable cell"),
    ],
)
def test_a_reference_that_would_mislead_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        compare(product(FOUR, backscatter=1.0), change(product(FOUR, backscatter=1.0)))
