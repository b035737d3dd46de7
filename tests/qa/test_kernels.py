"""The instrument tests' numerics against closed forms, and telecover paths."""

import numpy as np
import pytest

from lidararray.ingest.sectors import sector_of
from lidararray.kernels.qa.dark import dark_statistics, model_signal
from lidararray.kernels.qa.polarization import Measured, least_backscatter_ratio, rotation
from lidararray.kernels.qa.profile import RangeProfile
from lidararray.kernels.qa.rayleigh import rayleigh_test
from lidararray.kernels.qa.telecover import find_telecover, telecover_test

RANGES = np.arange(15.0, 20_000, 30)
AIR = np.exp(-RANGES / 7000)


def test_the_calibrator_s_rotation():
    # ε = ½ asin(tan(½ asin ψ)), so 3° is ψ = 0.207. Beside a total channel η± = 1 ± sin 2ε.
    assert rotation(Measured(1.207, 0), Measured(0.793, 0), parallel=True).value == pytest.approx(3, abs=0.01)
    assert rotation(Measured(0.8955, 0), Measured(1.1045, 0), parallel=False).value == pytest.approx(-3, abs=0.01)


def test_the_least_backscatter_ratio_is_where_the_offset_moves_the_particles_by_0_025():
    ratio, air = least_backscatter_ratio(0.01, 0.004), 0.004

    def particles(volume):  # Biele et al. 2000
        return ((1 + air) * volume * ratio - (1 + volume) * air) / ((1 + air) * ratio - (1 + volume))

    volumes = np.linspace(0, 0.3, 3000)
    true = np.interp(0.3, particles(volumes), volumes)
    assert particles((true + 0.01) / (1 + 0.01 * true)) == pytest.approx(0.325, abs=3e-4)


def test_the_dark_statistics_of_a_known_record():
    seconds, shots = 60.0 * np.arange(10), np.full(10, 400.0)
    levels = 2 + 1e-6 * RANGES + 1e-5 * seconds[:, None] + np.random.default_rng(0).normal(0, 0.05, (10, RANGES.size))
    found = dark_statistics(RANGES, levels, shots, seconds)
    assert found.offset == pytest.approx(2.0127, abs=0.002)
    assert found.shot_noise == pytest.approx(1, rel=0.03)
    assert found.range_slope == pytest.approx(1e-6, rel=0.25)
    assert found.range_p < 0.05 < found.normal_p
    assert model_signal(np.array([300.0]), 355, 500) == pytest.approx(200)


def test_one_sector_that_is_off_by_a_fifth_gives_its_root_mean_square():
    sectors = np.ones((4, RANGES.size)) * [[1], [2], [3], [4]]
    sectors[1, RANGES < 900] *= 0.8
    found = telecover_test(RangeProfile(RANGES, sectors, 1e-4 * sectors, 0 * sectors), None, (1500, 2000))
    assert found.rms[10] == pytest.approx(np.sqrt(3) * 0.05 / 0.95)
    assert found.lowest_range == pytest.approx(900, abs=30)


def fitted(shape, seed=0):
    noise = 0.01 * np.sqrt(AIR) * RANGES / 3000
    signal = 5 * (AIR * shape + noise * np.random.default_rng(seed).normal(size=RANGES.size))
    return rayleigh_test(RangeProfile(RANGES, signal, 5 * noise, 0 * noise), AIR, 500, (0, np.inf))


def test_clean_air_above_haze_always_passes_with_its_scale():
    for found in (fitted(1 + (RANGES < 2500), seed) for seed in range(20)):
        assert found.passed
        assert np.isinf([found.falls_short, found.exceeds, found.negative]).all()
        assert found.scale == pytest.approx(0.2, rel=4 * found.scale_error)


def test_a_signal_that_rises_all_the_way_has_no_window():
    assert fitted(RANGES / 20_000).passed is False
    assert fitted(1 - 0.5 * np.exp(-RANGES / 3000)).too_low


def dimmed(far, near):
    """An hour of profiles, of which twelve have these factors above and below 400 m."""
    factors = np.ones((60, RANGES.size))
    factors[20:32] = np.where(RANGES < 400, np.repeat(near, 3)[:, None], far)
    return np.flatnonzero(find_telecover(RANGES, AIR * factors, 1e-3 * AIR * factors, 60.0 * np.arange(60))).tolist()


def test_only_a_cover_is_taken_for_one():
    assert dimmed(0.25, [0.5, 0.25, 0.1, 0.25]) == list(range(20, 32))
    assert dimmed(0.25, [0.25] * 4) == []  # a weak laser
    assert dimmed(0.25, [3, 9, 2, 5]) == []  # a low cloud
    assert dimmed(0.02, [0.5, 0.25, 0.1, 0.25]) == []  # rain
    assert dimmed(0.25 * np.exp(-RANGES / 3000), [0.5, 0.25, 0.1, 0.25]) == []  # thick haze


@pytest.mark.parametrize(
    ("path", "sector"),
    [
        ("/data/Telecover/2024-06-15/North/RM2461501.000", "north"),
        ("/data/tlc/E1/RM2461501.000", "east"),
        ("/data/2024/tele_cover_west_2/s2461501.000", "west"),
        ("/data/telecover/outer_2461501.000", "outer"),
        ("/data/telecover_20240615/s2461501.000", "telecover"),
        ("/data/north/RM2461501.000", "sky"),
        ("/data/tlc/2024/n2461501.000", "sky"),
        ("/data/telecover/raw/n2461501.000", "sky"),
        ("/data/telecover_study/northwest/RM2461501.000", "sky"),
    ],
)
def test_a_path_names_a_sector_only_beside_the_word_telecover(path, sector):
    assert sector_of(path).name.lower() == sector
