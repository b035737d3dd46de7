import numpy as np
import pytest

from lidararray.kernels.calibration.lidar_constant import FitRules, fit_constant

RULES = FitRules(max_age=7, smoothing=1, jump=0.08, drift=0.005)
SLOTS = (np.arange(20 * 48) + 0.5) / 48


def truth(time, jump=0.8):
    return 5e12 * (1 - 0.005 * time) * np.where(time > 10.3, jump, 1)


def fit(time, value, at=SLOTS, rules=RULES):
    return fit_constant(time, value, 0.04 * value, at, rules)


def noisy(time, scatter=0.02, jump=0.8):
    return truth(time, jump) * np.exp(scatter * np.random.default_rng(1).normal(size=time.size))


@pytest.mark.parametrize("jump", [0.5, 0.88, 1.15, 1.0])
def test_a_drift_and_a_jump_are_followed(jump):
    result = fit(SLOTS, noisy(SLOTS, jump=jump))
    error = result.constant / truth(SLOTS, jump) - 1
    assert np.isfinite(error).mean() > 0.995
    assert np.nanmax(np.abs(error)) < 0.015
    assert 0.5 < np.nanstd(error / result.random) < 1.6
    assert np.nanmin(result.systematic) == pytest.approx(0.04)


def test_no_constant_in_the_gap_that_hides_a_jump_but_one_in_any_other():
    seen = SLOTS[(np.abs(SLOTS - 10) > 1) & (np.abs(SLOTS - 5) > 1)]
    result = fit(seen, noisy(seen))
    assert np.isnan(result.constant).tolist() == (np.abs(SLOTS - 10) < 1).tolist()
    assert np.nanmax(np.abs(result.constant / truth(SLOTS) - 1)) < 0.015


def test_outliers_are_marked_and_ignored():
    value = noisy(SLOTS)
    bad = [50, 200, 201, 300, 301, 302]
    value[bad] *= [0.6, 0.6, 0.6, 0.5, 0.8, 0.6]
    result = fit(SLOTS, value)
    assert np.flatnonzero(result.outlier).tolist() == bad
    assert np.abs(result.constant / truth(SLOTS) - 1).max() < 0.015


HOUR = SLOTS % 1 * 24
PASSING = {
    "twelve slots": 1 - 0.3 * ((SLOTS > 5) & (SLOTS < 5.25)),
    "three slots": 1 - 0.3 * ((SLOTS > 5) & (SLOTS < 5.07)),
    "dew every night": np.interp(HOUR, [1, 4, 6, 8], [1, 0.7, 0.7, 1]),
    "daily cycle": 1 + 0.15 * np.sin(2 * np.pi * SLOTS),
}


@pytest.mark.parametrize("change", PASSING)
def test_a_change_of_some_hours_is_followed(change):
    result = fit(SLOTS, noisy(SLOTS, 0.01) * PASSING[change])
    error = result.constant / (truth(SLOTS) * PASSING[change]) - 1
    assert result.outlier.mean() < 0.005
    assert np.sqrt(np.mean(error**2)) < 0.01
    assert np.abs(error[~result.outlier]).max() < 0.05


@pytest.mark.parametrize("scatter", [0.005, 0.02, 0.05])
def test_noise_is_not_followed(scatter):
    result = fit(SLOTS, noisy(SLOTS, scatter, jump=1))
    assert np.abs(result.constant / truth(SLOTS, 1) - 1).max() < 0.4 * scatter


def test_the_bias_of_less_certain_estimates_by_day_is_not_followed():
    day = np.abs(HOUR - 12) < 6
    value = noisy(SLOTS, 0.01, jump=1) * np.where(day, 1.12, 1)
    result = fit_constant(SLOTS, value, np.where(day, 0.12, 0.03) * value, SLOTS, RULES)
    assert np.abs(result.constant / truth(SLOTS, 1) - 1).max() < 0.015


@pytest.mark.parametrize("change", ["dew every night", "daily cycle"])
def test_the_uncertainty_covers_the_changes_between_the_estimates(change):
    seen = np.repeat(np.random.default_rng(2).random(SLOTS.size // 6) < 0.5, 6)
    value = (noisy(SLOTS, 0.01, jump=1) * PASSING[change])[seen]
    result = fit_constant(SLOTS[seen], value, 0.01 * value, SLOTS[~seen], RULES)
    error = np.log(result.constant / (truth(SLOTS, 1) * PASSING[change])[~seen])
    score = (error / np.hypot(result.random, result.systematic))[np.isfinite(error)]
    assert score.size > 0.75 * error.size
    assert np.mean(np.abs(score) < 2) > 0.9
    assert np.sqrt(np.mean(score**2)) > 0.5


def test_dew_on_the_last_estimates_is_not_held_for_days():
    seen = SLOTS[SLOTS < 3]
    result = fit(seen, noisy(seen, 0.01) * np.where(seen > 2.85, 0.6, 1))
    assert result.constant[seen.size - 1] == pytest.approx(0.6 * truth(seen[-1]), rel=0.03)
    assert np.isnan(result.constant[SLOTS > 3.1]).all()


def test_the_constant_ages_and_then_ends():
    seen = SLOTS[SLOTS < 3]
    result = fit(seen, noisy(seen))
    assert np.isfinite(result.constant).tolist() == (seen[-1] + 7 >= SLOTS).tolist()
    assert result.systematic[9 * 48] == pytest.approx(np.hypot(0.04, 0.005 * 6), rel=0.01)


def test_a_last_estimate_that_may_begin_a_jump_stops_the_extrapolation():
    seen = SLOTS[SLOTS < 3]
    value = noisy(seen)
    value[-1] *= 0.5
    assert np.isfinite(fit(seen, value).constant).tolist() == (seen[-1] > SLOTS).tolist()


def test_a_station_that_measures_an_hour_every_third_day():
    seen = SLOTS[(SLOTS % 3) < 1 / 24]
    result = fit(seen, noisy(seen, 0.005), at=seen)
    assert result.constant == pytest.approx(truth(seen), rel=0.01)


@pytest.mark.parametrize("count", [0, 1, 2, 3])
def test_very_few_estimates(count):
    result = fit(SLOTS[:count], np.full(count, 2.0), at=SLOTS[:5])
    assert result.constant == pytest.approx([2.0 if count else np.nan] * 5, nan_ok=True)
