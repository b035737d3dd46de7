"""The simulator against closed forms: everything else is tested against the simulator."""

import numpy as np
import pytest

from lidararray.simulate import Air, Drift, Layer, Lidar, Session, Simulation, boundary_layer, dust, water_cloud

RANGES = (np.arange(1024) + 0.5) * 15
NIGHT, NOON = "2024-06-15T23:00", "2024-06-15T11:00"


def rates(sky=(), *names, start=NIGHT, measurement="sky", **changes):
    """Counted MHz of an ideal, bright instrument, on (channel, bin)."""
    ideal = {"detection": "counting", "dead_time_ns": 0, "night_mhz": 0, "dark_mhz": 0, "sky_mhz": 0, "noise": False}
    lidar = Lidar.of(*names or ("532",), bins=RANGES.size, profile_seconds=3600, **ideal | changes)
    raw = Simulation(lidar, sky, [Session(start, 60, measurement)]).raw()
    return raw.raw_signal.values[0] / lidar.shots / lidar.bin_microseconds


def test_clean_air_follows_the_lidar_equation():
    # Freudenthaler's table: 13.145 /Mm at 532 nm and 1013.25 hPa, 288.15 K. The column above a level weighs p/g.
    pressure, temperature = Air().state(340 + np.r_[0, RANGES])
    density = (pressure / 101325 * 288.15 / temperature)[1:]
    depth = 13.145e-6 * 287.053 * 288.15 / 9.80665 * (pressure[0] - pressure[1:]) / 101325
    expected = 200 * (1000 / RANGES) ** 2 * density * np.exp(-2 * depth)
    np.testing.assert_allclose(rates()[0, 30:], expected[30:], rtol=1e-3)


@pytest.mark.parametrize("zenith_angle", [0, 30])
def test_a_slab_attenuates_by_beers_law(zenith_angle):
    slab = [Layer(2000, 3000, 2e-4, angstrom=1.5)]
    ratio = rates(slab, "355", "387", zenith_angle=zenith_angle) / rates(
        (), "355", "387", zenith_angle=zenith_angle
    ).clip(1e-9)
    elastic, raman = (0.2 * (532.1 / nm) ** 1.5 / np.cos(np.radians(zenith_angle)) for nm in (354.7, 386.7))
    np.testing.assert_allclose(ratio[:, 300], np.exp([-2 * elastic, -elastic - raman]), rtol=1e-3)


def test_a_slab_scatters_back_its_extinction_over_its_lidar_ratio():
    # 1.5471 /(Mm sr) of standard air, from Freudenthaler's table.
    molecular = 1.5471e-6 * Air().density(340 + RANGES[160])
    expected = (1 + 2e-4 / 40 / molecular) * np.exp(-2 * 2e-4 * (RANGES[160] - 2000))
    assert rates([Layer(2000, 3000, 2e-4, lidar_ratio=40)])[0, 160] / rates()[0, 160] == pytest.approx(
        expected, rel=3e-3
    )


def test_multiple_scattering_lessens_the_attenuation():
    cloud = [water_cloud(2000, 2200, 2e-3, multiple_scattering=0.6)]
    assert rates(cloud)[0, 200] / rates()[0, 200] == pytest.approx(np.exp(-2 * 0.6 * 0.4), rel=2e-3)


@pytest.mark.parametrize("paralyzable", [False, True])
def test_dead_time_follows_its_two_laws(paralyzable):
    true = rates()[0, 30:200]
    expected = true * np.exp(-true * 5e-3) if paralyzable else true / (1 + true * 5e-3)
    np.testing.assert_allclose(rates(dead_time_ns=5, paralyzable=paralyzable)[0, 30:200], expected, rtol=1e-4)


@pytest.mark.parametrize("zero_bin", [7, 2.5, -1.25])
def test_the_trigger_delay_moves_the_ranges(zero_bin):
    expected = np.interp(RANGES[50:500] - zero_bin * 15, RANGES, rates()[0] * RANGES**2)
    moved = rates(zero_bin=zero_bin)[0, 50:500] * (RANGES[50:500] - zero_bin * 15) ** 2
    np.testing.assert_allclose(moved, expected, rtol=2e-4)


def test_the_overlap_is_complete_from_the_stated_range():
    overlap = rates(full_overlap_m=900)[0, 5:] / rates(full_overlap_m=0)[0, 5:]
    assert (overlap[RANGES[5:] < 880] < 1).all()
    assert (overlap[RANGES[5:] > 900] == 1).all()


def test_the_constant_drifts_and_jumps():
    power = Drift("2024-06-05T23:30", per_day=-0.01, jumps={"2024-06-10": 0.5, "2024-07-01": 3})
    assert rates(power=power)[0, 100] / rates()[0, 100] == pytest.approx(0.5 * 0.99**10, rel=1e-4)


def test_sky_light_comes_by_day_only():
    assert (rates(sky_mhz=10, start=NOON) - rates())[0, -100:].mean() > 9
    assert (rates(sky_mhz=10) - rates())[0, -100:].mean() < 1e-3


def test_cross_talk_and_a_rotated_polariser_invert_by_the_published_equations():
    # D'Amico et al., Eqs. 1 and 2, with the G, H and K that the station file states.
    lidar = Lidar.of("532p", "532s", detection="counting", dead_time_ns=0, noise=False, rotation=4, bins=512)
    lidar = lidar.changed("532s", gain=0.6, cross_talk=(1.05, -0.97)).changed("532p", cross_talk=(0.98, 0.95))
    runs = [Session(f"2024-06-15T23:{10 * i}0"[:16], 1, kind) for i, kind in enumerate(("sky", "plus45", "minus45"))]
    simulation = Simulation(lidar.changed(rate_mhz=1e5), [dust(1000, 4000)], runs)
    parallel, cross = simulation.raw().raw_signal.values[:, :, 166].T
    keys = simulation.settings().signals["532"]
    plus, minus = (cross / parallel)[1:]
    assert plus / minus > 1.2
    apparent = keys.calibration_k * cross[0] / parallel[0] / np.sqrt(plus * minus)
    (g_r, h_r), (g_t, h_t) = keys.cross_gh, keys.parallel_gh
    volume = (apparent * (g_t + h_t) - (g_r + h_r)) / ((g_r - h_r) - apparent * (g_t - h_t))
    truth = simulation.truth().isel(time=0, wavelength=0).sel(altitude=340 + 2490)
    assert volume == pytest.approx(truth.volume_depolarization.item(), abs=5e-4)
    assert truth.particle_depolarization.item() == pytest.approx(0.30)


@pytest.fixture(scope="module")
def noisy():
    lidar = Lidar.of("355", bins=400, lag=7, analog_noise_mv=0.02)
    return lidar, Simulation(lidar, [boundary_layer()], [Session("2024-12-15T18:00", 600)]).raw().raw_signal.values


def test_counts_scatter_as_those_of_a_counter_with_dead_time(noisy):
    # Renewal theory: the variance is N (1 − m τ)² at the measured rate m.
    lidar, raw = noisy
    mean, variance = raw[:, 1].mean(axis=0), raw[:, 1].var(axis=0, ddof=1)
    live = 1 - mean / lidar.shots / lidar.bin_microseconds * 4e-3
    assert live[50:90].max() < 0.7
    for span in (slice(50, 90), slice(100, 200), slice(300, 400)):
        assert (variance / (mean * live**2))[span].mean() == pytest.approx(1, abs=0.03)


def test_analog_noise_follows_the_counted_photons_by_the_lag(noisy):
    analog, counting = (noisy[1] - noisy[1].mean(axis=0)).transpose(1, 0, 2)
    correlations = [
        np.corrcoef(np.roll(analog, -lag, 1)[:, 150:250].ravel(), counting[:, 150:250].ravel())[0, 1]
        for lag in range(12)
    ]
    assert np.flatnonzero(np.array(correlations) > 0.05).tolist() == [7]


def test_analog_is_linear_up_to_the_converters_range_and_dark_files_hold_its_pattern():
    lidar = Lidar.of("532", bins=RANGES.size, lag=0, input_range_mv=20, noise=False, dark_pattern_mv=0.05)
    raw = Simulation(lidar, (), [Session(NIGHT, 1), Session("2024-06-15T23:10", 1, "dark")]).raw()
    sky, dark = raw.raw_signal.values[:, 0] / lidar.shots * 20 / 4096
    assert sky.max() == pytest.approx(20 * 4095 / 4096)
    assert np.ptp(dark) > 0.05
    np.testing.assert_allclose((sky - dark)[60:200], 0.03 * rates()[0, 60:200], rtol=1e-3)
