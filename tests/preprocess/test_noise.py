"""The stated noise against the scatter of many draws."""

import numpy as np
import pytest

from lidararray import readers
from lidararray.products.signals import bin_profiles
from tests.preprocess.helpers import NOON, layer, made_raw, made_settings, means, simulation

RANGES = (np.arange(3000) + 0.5) * 7.5


def scatter_over_stated(signal, bottom, top):
    part = layer(signal, bottom, top)
    return float(np.sqrt(part.signal.var("time", ddof=1) / (part.signal_uncertainty**2).mean("time")).mean())


@pytest.mark.parametrize(
    "lidar", [{}, {"start": NOON, "sky_mhz": 100}, {"detection": "counting", "rate_mhz": 80}], ids=str
)
def test_stated_noise_is_the_scatter_of_steady_profiles(lidar):
    sim = simulation("387", minutes=120, **lidar)
    signal = means(sim.raw(), sim.settings(), "387", 2)
    for heights in ((900, 1500), (1500, 3000), (3000, 8000), (8000, 15000)):
        assert scatter_over_stated(signal, *heights) == pytest.approx(1, abs=0.1)


def analog_record(correlation, turbulence, profiles=60):
    """A record whose noise is an AR(1) process of variance 1 + signal / 10, under a changing boundary layer."""
    random = np.random.default_rng(3)
    signal = 3e9 / (RANGES + 300) ** 2 * np.exp(-RANGES / 4000)
    kernel = np.sqrt(1 - correlation**2) * correlation ** np.arange(30)

    def filtered(kernel):
        white = random.standard_normal((profiles, RANGES.size))
        return np.fft.irfft(np.fft.rfft(white) * np.fft.rfft(kernel, RANGES.size))

    sigma = np.sqrt(1 + signal / 10)
    noise = sigma * filtered(kernel)
    eddies = turbulence * (filtered(np.hanning(21) / 2.7) * (RANGES < 1800) + random.standard_normal((profiles, 1)))
    return (50 + signal * (1 + eddies) + noise)[:, None], sigma


@pytest.mark.parametrize(("correlation", "turbulence"), [(0, 0), (0.4, 0), (0.4, 0.1)])
def test_analog_noise_counts_its_correlation_and_not_the_atmosphere(correlation, turbulence):
    record, sigma = analog_record(correlation, turbulence)
    signal = means(made_raw(record, shots=1, detection="analog", bin_width=7.5), made_settings(), "s")
    # The variance of the mean of n = 8 values of an AR(1) process, here also over 60 profiles.
    inflation = 1 + 2 * sum((1 - lag / 8) * correlation**lag for lag in range(1, 8))
    expected = (sigma * RANGES**2)[:2000].reshape(-1, 8).mean(1) * np.sqrt(inflation / 8 / 60)
    np.testing.assert_allclose(signal.signal_uncertainty[0, 5:], expected[5:], rtol=0.12)


@pytest.mark.parametrize("form", ["licel", "plain"])
def test_squared_sums_give_noise_that_no_model_of_the_signal_could(form):
    sigma = np.where((RANGES > 3000) & (RANGES < 6000), 12.0, 3.0)
    shots = 200 + 50 * (RANGES < 600) + sigma * np.random.default_rng(1).standard_normal((8, 50, RANGES.size))
    sums, squares = shots.sum(1), (shots**2).sum(1)
    stored = np.sqrt(50 * squares - sums**2) if form == "licel" else squares
    raw = made_raw(
        np.stack([sums, stored], axis=1).round().astype(np.int32),
        shots=50,
        channel=["BT0", "S2A0"],
        detection=["analog", "analog_squared"],
        bin_width=7.5,
    )
    signal = means(raw, made_settings(("BT0",)), "s").squeeze("time")
    level = signal.signal_uncertainty / signal.altitude**2 * np.sqrt(8 * 50 * 8)
    assert float(layer(level, 3100, 5900).mean()) == pytest.approx(12, rel=0.1)
    assert float(layer(level, 7000, 12000).mean()) == pytest.approx(3, rel=0.2)


def test_cells_without_a_count_still_have_an_uncertainty():
    counts = np.where(np.arange(2000) < 40, 100, 0.01)
    raw = made_raw(np.random.default_rng(0).poisson(counts, (1, 1, 2000)).astype(np.int32))
    assert (means(raw, made_settings(), "s").signal_uncertainty > 0).all()


@pytest.mark.parametrize("channels", [("BT1",), ("BC1",), ("BT1", "BC1")])
def test_stated_noise_matches_the_steady_raman_signal_at_manaus(data, channels):
    raw = readers.read(data / "real/licel_manaus_20120616_night_cirrus/signals").isel(time=slice(60))
    keys = {"BT1": {"zero_bin": 10}, "BC1": {"dead_time_ns": 4.2}}
    signal = bin_profiles(raw, made_settings(channels, channels_keys=keys), ["s"]).profiles("s")
    # Above a few km this analog baseline wanders, which no noise independent between cells describes.
    for heights in ((1500, 3000), (3000, 5000 if channels == ("BT1",) else 8000)):
        part = layer(signal, *heights)
        # Nitrogen does not change from one minute to the next; only the laser's energy does.
        energy = part.signal.sum("altitude")
        steps = (part.signal / energy).diff("time") / (part.signal_uncertainty / energy)[1:] / np.sqrt(2)
        assert float(steps.std()) == pytest.approx(1, abs=0.1)
