"""1064 nm by day, calibrated in the clean air that 532 nm finds. The truth is the simulator's."""

import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray import Quality, Status
from lidararray.errors import StationError
from lidararray.retrieve.borrowed_reference import borrowed_reference
from lidararray.simulate import Lidar, Session, Simulation, boundary_layer
from lidararray.station.file import parse_station
from tests.products.stations import DAY, group, layer_mean, simulated

ALTITUDE = np.arange(30.0, 12_000, 60)
TIME = np.datetime64("2024-06-15T10:15", "ns") + np.arange(48) * np.timedelta64(30, "m")
AIR = {line: lidararray.molecular(ALTITUDE, line) for line in (532.1, 1064.2)}
FOUND = xr.Dataset(
    {"reference_bottom": ("time", np.full(48, 7000.0)), "reference_top": ("time", np.full(48, 10_000.0))}
)


def signal(line, particles, noise, baseline=0.0, power=1.0):
    """The lidar equation with 50 sr. `noise` and `baseline` are shares of clean air's signal at 5 km."""
    air = AIR[line]
    depth = 60 * (air.molecular_extinction.values + 50 * particles).cumsum()
    clean = (air.molecular_backscatter.values + particles) * np.exp(-2 * depth)
    scale = (
        np.interp(5000, ALTITUDE, air.molecular_backscatter * np.exp(-2 * depth))
        * (ALTITUDE / 5000) ** 2
        * np.ones((48, 1))
    )
    cells = {
        "signal": np.reshape(power, (-1, 1)) * clean
        + noise * scale * np.random.default_rng(1).normal(size=scale.shape),
        "signal_uncertainty": noise * scale,
        "background_uncertainty": 0 * scale,
        "quality_flag": np.zeros(scale.shape, np.int16),
    }
    slots = {"shots": np.full(48, 1e4), "zenith_angle": np.zeros(48), "signal_source": np.ones(48, np.int8)}
    return xr.Dataset(
        {name: (("time", "altitude"), values) for name, values in cells.items()}
        | {name: ("time", values) for name, values in slots.items()}
        | {"signal_systematic_terms": (("source", "time", "altitude"), -baseline * scale[None])},
        {"time": TIME, "altitude": ALTITUDE, "source": ["background"]},
        {"station_altitude": 0.0},
    )


def borrowed(noise, baseline=0.0, top=2000, coarse=0.0, power=1.0):
    green = 2e-6 * (top > ALTITUDE)
    weak = signal(1064.2, green / 2 + coarse, noise, baseline, power)
    strong = signal(532.1, green + coarse, 0.003, power=power)
    return borrowed_reference(weak, AIR[1064.2], strong, AIR[532.1], FOUND, 0.1)


def retrieved(reference):
    product = lidararray.retrieve.klett(reference.signal, AIR[1064.2], 50, reference.window, window=0, systematic=False)
    cell = product.sel(altitude=510)
    return cell.backscatter.values / 1e-6 - 1, cell.backscatter_uncertainty.values / 1e-6


def test_the_longer_mean_lowers_the_error_and_states_it():
    reference = borrowed(1.0)
    error, sigma = retrieved(reference)
    assert (reference.status == Status.GOOD).all()
    # One slot alone has about 1.0 / √25 in its best window, and five slots have √5 times less.
    assert np.sqrt(np.mean(error**2)) < 0.11
    assert 0.6 < np.sqrt(np.mean((error / sigma) ** 2)) < 1.4


def test_a_slot_of_another_laser_power_is_not_calibrated_by_its_neighbours():
    error, _ = retrieved(borrowed(0.7, power=np.where(np.arange(48) % 6 == 0, 0.7, 1.0)))
    # The longer mean would make it 1 − 0.7 / 0.94 too low.
    assert abs(np.nanmean(error[::6])) < 0.1


@pytest.mark.parametrize("top", [2000, 5500])
def test_the_window_reaches_down_through_clean_air_but_not_into_a_layer(top):
    bottom = borrowed(0.3, top=top).window[0]
    assert (bottom > max(top + 200, 3600)).all()
    assert (bottom < max(top, 3600) + 700).all()


@pytest.mark.parametrize(
    ("keys", "status"),
    [
        ({"noise": 30.0}, Status.TOO_NOISY),
        ({"noise": 0.3, "baseline": 1.0}, Status.UNCERTAIN_BASELINE),
    ],
)
def test_a_window_that_cannot_serve_is_refused_with_its_reason(keys, status):
    reference = borrowed(**keys)
    assert (reference.status == status).mean() > 0.9
    assert reference.window[0].isnull().values.tolist() == (reference.status != Status.GOOD).values.tolist()


def test_coarse_particles_that_only_the_weak_signal_shows_are_refused_or_within_the_tolerance():
    # This dust adds 2 % to the signal at 532 nm, and 30 % at 1064 nm.
    reference = borrowed(0.03, coarse=1.8e-8 * (ALTITUDE < 4400))
    assert (reference.status == Status.NO_REFERENCE_WINDOW).mean() > 0.3
    hidden = reference.tolerance / AIR[1064.2].molecular_backscatter.sel(altitude=4410).item()
    assert np.nanmax(np.abs(retrieved(reference)[0])) < hidden / 2


def test_a_station_borrows_only_when_asked_and_says_so(tmp_path):
    lidar = Lidar.of("532", "1064", bins=2048, profile_seconds=900).changed("1064", analog_noise_mv=11.0)
    made = Simulation(lidar, [boundary_layer(1500, 1e-4)], [Session(DAY, 90)], seed=1)
    borrowing = {"method": "klett", "elastic": "1064", "reference_from": "532"}
    simulated(tmp_path, made, products={"klett_532": None, "borrowing": borrowing}, photometer=None)
    assert (group(tmp_path, "klett_1064").status != Status.GOOD).all()

    product = lidararray.screen(group(tmp_path, "borrowing"))
    assert (product.quality_flag & Quality.BORROWED_REFERENCE).all()
    assert product.backscatter.where(product.altitude > product.reference_bottom).isnull().all()
    true = layer_mean(made.truth().backscatter.isel(wavelength=1), 450, 1200)
    found, sigma = (layer_mean(product[name], 450, 1200) for name in ("backscatter", "backscatter_uncertainty"))
    assert (np.abs(found - true) < 2.5 * sigma).all()
    assert (sigma < 0.25 * true).all()
    # 2e-8 1/(m sr) is a third of the molecules' backscatter at 4 to 6 km.
    hidden = layer_mean(product.backscatter_systematic_terms.sel(source="reference_value"), 450, 1200)
    assert hidden / found == pytest.approx(0.33, abs=0.1)

    whole = lidararray.open_archive(tmp_path).profile("borrowing", DAY, "2024-06-15T01:30")
    assert layer_mean(whole.backscatter, 450, 1200) == pytest.approx(true.mean(), rel=0.25)


@pytest.mark.parametrize(("keys", "message"), [('"a"', "own signal"), ('"b"\nreference_m = [5000, 7000]', "either")])
def test_a_reference_that_cannot_be_borrowed_is_refused(keys, message):
    text = f"""
        [station]\nname = "x"\nid = "x"\nlatitude = 0\nlongitude = 0\naltitude_m = 0
        [signals.a]\nchannels = ["BT0"]\n[signals.b]\nchannels = ["BT1"]
        [products.klett]\nmethod = "klett"\nelastic = "a"\nreference_from = {keys}
    """
    with pytest.raises(StationError, match=message):
        parse_station(text)
