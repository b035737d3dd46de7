"""The fitted overlap on signals in closed form, which owe nothing to the simulator."""

import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray import calibrate
from lidararray.errors import InputError

RANGES = np.arange(50.0, 10_000, 100)
AIR = lidararray.molecular(RANGES, 355, raman_wavelength=387).assign(temperature_tolerance=1.0)
WINDOW, LOW = (7500, 9900), slice(800, 2500)


def creeping(deficit=0.3):
    """No exponential, which is what the fit expects of a creep."""
    return (1 - np.exp(-((AIR.altitude / 350) ** 3))) * (1 - deficit / (1 + (AIR.altitude / 1200) ** 3))


def nights(overlap, loads, ratios, seed=0):
    """Three slots a night. `loads` are the optical depths of a boundary layer whose top changes with them."""
    random, count = np.random.default_rng(seed), len(loads)
    hours = (24 * np.arange(count)[:, None] + np.arange(3)).ravel()
    time = np.datetime64("2024-06-01T00:30", "ns") + hours * np.timedelta64(1, "h")

    def nightly(values):
        return xr.DataArray(np.repeat(np.broadcast_to(values, count), 3), {"time": time})

    shape = 1 / (1 + np.exp((AIR.altitude - nightly(2000 + 2000 * np.array(loads))) / 300))
    extinction = nightly(loads) * shape / (100 * shape.sum("altitude"))
    if isinstance(overlap, list):
        overlap = xr.concat([one for one in overlap for _ in range(3)], "time").assign_coords(time=time)

    def passed(extinction):
        return np.exp(-100 * (extinction.cumsum("altitude") - extinction / 2))

    up, down = (
        passed(AIR.molecular_extinction + extinction),
        passed(AIR.molecular_extinction_raman + extinction * 355 / 387),
    )
    signals = []
    for clean in ((AIR.molecular_backscatter + extinction / nightly(ratios)) * up**2, AIR.number_density * up * down):
        clean = (clean * overlap).transpose("time", "altitude")
        sigma = clean * (0.001 + 0.01 * AIR.altitude / 1e4)
        signals.append(
            xr.Dataset({"signal": clean + sigma * random.standard_normal(clean.shape), "signal_uncertainty": sigma})
        )
    return signals


def fit(signals, **options):
    return calibrate.overlap(*signals, AIR, WINDOW, **options)


LOADS = [0.08, 0.35, 0.15, 0.5, 0.05, 0.25, 0.12, 0.4]


@pytest.mark.parametrize("ratios", [25, 80, 30 + 90 * np.array(LOADS)], ids=["25 sr", "80 sr", "following the load"])
def test_a_changing_load_gives_the_overlap_whatever_the_lidar_ratio(ratios):
    found = fit(nights(creeping(), LOADS, ratios)).sel(altitude=LOW)
    error = abs(found.overlap - creeping())
    # With 50 sr assumed, a night of 80 sr and the mean load would be off by 0.1.
    assert error.max() < 0.03
    assert (error < 2 * found.overlap_uncertainty).all()
    assert found.overlap_prior_share.max() < 0.2


def test_a_steady_load_leans_on_the_prior_and_says_so():
    signals = nights(creeping(), [0.2], 70)
    low, high = (fit(signals, lidar_ratio=ratio).isel(time=0).sel(altitude=LOW) for ratio in (45, 55))
    assert (abs(low.overlap - creeping()) < 2 * low.overlap_uncertainty).all()
    # Each sr is worth 1.92 times the backscatter that lies above: 0.2 / 70 in all, and two thirds of it above 800 m.
    followed = float(np.log(low.overlap / high.overlap)[0]) / (10 * 1.92 * 0.2 / 70 * 0.65)
    assert float(low.overlap_prior_share.sel(altitude=slice(800, 2000)).mean()) == pytest.approx(followed, abs=0.2)
    assert followed > 0.2


def test_a_sound_lidar_is_left_as_it_is():
    found = fit(nights(creeping(0), LOADS, 30))
    assert (found.overlap.sel(altitude=slice(1200, None)) == 1).all()
    assert (found.lowest_usable_range <= 400).all()


def test_a_drift_is_followed():
    deficits = np.linspace(0.1, 0.45, len(LOADS))
    found = fit(nights([creeping(one) for one in deficits], LOADS, 60)).sel(altitude=LOW)
    assert not found.overlap_realigned.any()
    for night, deficit in enumerate(deficits):
        own = found.isel(time=3 * night)
        # One function for all nights would be off by 0.13 in the first and the last.
        assert (abs(own.overlap - creeping(deficit)) < np.minimum(2 * own.overlap_uncertainty, 0.05)).all()


def test_a_realignment_is_found():
    deficits = [0.33] * 4 + [0.1] * 4
    elastic, raman = nights([creeping(one) for one in deficits], LOADS, 60)
    noon = np.datetime64("2024-06-04T12:00", "ns")
    times = np.sort(np.append(elastic.time, noon))
    found = fit([signal.reindex(time=times) for signal in (elastic, raman)]).sel(altitude=LOW)
    np.testing.assert_array_equal(found.time[found.overlap_realigned == 1], [noon, *elastic.time.values[12:15]])
    for night, deficit in enumerate(deficits):
        assert abs(found.overlap.sel(time=elastic.time[3 * night]) - creeping(deficit)).max() < 0.03
    # Nothing tells at which hour it happened, so the uncertainty spans both alignments.
    between = found.sel(time=noon)
    assert all((abs(between.overlap - creeping(one)) < 2 * between.overlap_uncertainty).all() for one in (0.33, 0.1))


def test_nights_beyond_the_span_do_not_serve():
    elastic, raman = nights(creeping(), LOADS, 50)
    raman["signal"][6:] = np.nan
    assert fit([elastic, raman], days=2).overlap_nights.values[::3].tolist() == [2, 2, 2, 1, 0, 0, 0, 0]


def test_lazy_signals_stay_lazy_and_give_the_same(no_compute):
    signals = nights(creeping(), LOADS[:3], 50)
    with no_compute():
        lazy = fit([signal.chunk(time=2, altitude=30) for signal in signals])
    xr.testing.assert_allclose(lazy.compute(), fit(signals))


def test_slots_at_two_angles_are_refused():
    elastic, raman = nights(creeping(), LOADS[:1], 50)
    with pytest.raises(InputError, match="different zenith angles"):
        fit([elastic.assign(zenith_angle=("time", [0, 0, 15])), raman])
