"""Each method as a notebook calls it: it gives the stored product, stays lazy, and does not depend on the chunks."""

import runpy
import sys
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import dask.array
import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray import Cloud, Quality, Status, calibrate, detect, preprocess, retrieve
from lidararray.products.signal_groups import AIR
from lidararray.simulate import RECEIVERS, Lidar, Session, Simulation, boundary_layer, cirrus, dust, water_cloud
from lidararray.station.site import Grid
from lidararray.variables.calibrated import LidarRatioSource
from tests.archives import build

DAY = np.datetime64("2024-06-15T00:00")
GRID = {"step_m": 120, "top_m": 13_200}
PRODUCTS = {
    "klett_532": None,
    "klett_355n": None,
    "raman_355n": {"raman": "387n"},
    "iterative": {"method": "iterative", "elastic": "355"},
    "merged": {"method": "merged", "near": "raman_355n", "far": "raman_355"},
    "angstrom": {"method": "angstrom", "first": "klett_355", "second": "depolarizing"},
    "depolarizing": {"method": "klett", "elastic": "532", "window_m": 0},
    "layered": {"method": "layered", "elastic": "355"},
    "attenuated": {"method": "attenuated", "elastic": "355"},
    "by_photometer": {"method": "klett", "elastic": "355", "lidar_ratio_from": "photometer"},
    "by_night": {"method": "klett", "elastic": "355", "lidar_ratio_from": "raman_355"},
}


def at(minutes):
    return DAY + np.timedelta64(minutes, "m")


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    """Two nights and a noon, with a cirrus, an overcast slot, a partly cloudy one and a Δ90 calibration."""
    near = [
        replace(RECEIVERS[name], name=f"{name}n", rate_mhz=1.0, sky_mhz=0, full_overlap_m=150, detection="counting")
        for name in ("355", "387")
    ]
    far = [replace(RECEIVERS[name], full_overlap_m=700) for name in ("355", "387")]
    lidar = Lidar((*far, RECEIVERS["532p"], RECEIVERS["532s"], *near), bins=1536, profile_seconds=300)
    sky = [
        boundary_layer(1500, 6e-5),
        dust(2600, 3800, 4e-5),
        cirrus(8500, 9500, 2e-4, start=at(30), end=at(60)),
        water_cloud(4200, 4500, start=at(1440 + 20), end=at(1440 + 60)),
    ]
    sessions = [Session(at(0), 60), Session(at(660), 30), Session(at(1440), 90)]
    sessions += [Session(at(60), 15, "plus45", declared=False), Session(at(75), 15, "minus45", declared=False)]
    made, folder = Simulation(lidar, sky, sessions, seed=5, grid=Grid(**GRID)), tmp_path_factory.mktemp("library")
    build(folder, folder / "raw", made, products=PRODUCTS, layers={"product": "raman_355"})
    archive = lidararray.open_archive(folder)
    names = ("355", "387", "355n", "387n", "532", "532p", "532s")
    given = {name: archive.signal(name) for name in names} | {name: archive.product(name) for name in archive.groups}
    given |= {"sky": archive.signal("355", screened=False), "sky 532": archive.signal("532", screened=False)}
    given |= {"fine": archive.signal("355", screened=False, fine=True), "raw": archive.raw()}
    (given,) = dask.compute(given, scheduler="synchronous")
    given = {
        name: one if name == "raw" else one.isel(time=one.status != Status.NO_MEASUREMENT)
        for name, one in given.items()
    }
    return SimpleNamespace(given=given)


def air(signal, raman=None):
    return lidararray.molecular(signal.altitude, signal.wavelength, raman and raman.wavelength, atmosphere=signal)


def signal(given, channels, **options):
    keys = {"zero_bin": {f"BT{unit}": 5 for unit in range(4)}, "dead_time_ns": 4, "full_overlap_m": 400}
    return preprocess.signal(given["raw"], channels, **GRID, **keys | options)


def parallel_profiles(given):
    return signal(given, ["BT2", "BC2"])


def mask(given):
    """Of the sky's profiles. The station's atmosphere is that of its slots, which a calibration does not have."""
    profiles = parallel_profiles(given)
    calibrating = (profiles.time > at(60)) & (profiles.time < at(90))
    profiles["measurement"] = profiles.measurement.where(~calibrating, 2)
    return detect.cloud_mask(profiles, air(given["sky 532"]))


def screened_signal(given):
    atmosphere = given["sky"][["pressure", "temperature"]]
    return signal(given, ["BT0", "BC0"], slot_minutes=30, mask=mask(given), atmosphere=atmosphere, full_overlap_m=700)


def klett(given, name="355", **options):
    return retrieve.klett(given[name], air(given[name]), **options)


def raman(given, elastic="355", nitrogen="387", **reference):
    return retrieve.raman(given[elastic], given[nitrogen], air(given[elastic], given[nitrogen]), **reference)


def optical_depth(given):
    return retrieve.optical_depth(klett(given), elastic=given["355"], air=air(given["355"]))


def constant(given):
    return calibrate.lidar_constant(
        [given[name] for name in ("klett_355", "raman_355", "iterative", "by_photometer", "layered")]
    )


def layered(given):
    """An overcast slot is made from all its profiles, and any other from its clear ones."""
    clear = given["355"].status == Status.GOOD
    mixed = given["355"].where(clear, given["sky"]).assign_attrs(given["355"].attrs)
    clouds = detect.clouds(mask(given), slot_minutes=30, screened=True)
    return retrieve.layered(mixed, air(mixed), lidar_constant=constant(given), clouds=clouds)


def attenuated(given):
    fitted = given["lidar_constant_355"].reindex(time=given["fine"].time, method="nearest")
    return retrieve.attenuated_backscatter(given["fine"], fitted)


def cloud_optical_depth(given):
    return retrieve.cloud_optical_depth(
        given["sky 532"], air(given["sky 532"]), detect.clouds(mask(given), slot_minutes=30)
    )


def by_photometer(given):
    stored = given["by_photometer"]
    scatter = (stored.photometer_optical_depth_uncertainty**2 - np.float32(0.015) ** 2).clip(0) ** 0.5
    depth = xr.Dataset({"optical_depth": stored.photometer_optical_depth, "optical_depth_uncertainty": scatter})
    return calibrate.lidar_ratio(klett(given), depth, signal=given["355"], air=air(given["355"]))


def volume_depolarization(given):
    gain = given["gain_ratio_532"]
    error = np.hypot(gain.gain_ratio_uncertainty, gain.gain_ratio_systematic_uncertainty) / gain.gain_ratio
    return retrieve.volume_depolarization(
        given["532s"], given["532p"], gain_ratio=gain.gain_ratio, gain_ratio_tolerance=error
    )


def particle_depolarization(given):
    product = given["depolarizing"]
    return retrieve.particle_depolarization(product, product, air(given["532"]), molecular_depolarization=0.0144)


def merged(given):
    return retrieve.merge(partial(raman, given, "355n", "387n"), raman(given))


def layers(given):
    return detect.aerosol_layers(given["raman_355"], others=[given["depolarizing"]])


def gain_ratio(given):
    return calibrate.gain_ratio(signal(given, ["BT3", "BC3"]), parallel_profiles(given))


# Each call, with the stored group that it must equal.
CALLS = {
    "preprocess.signal": (screened_signal, "355"),
    "preprocess.average": (lambda given: preprocess.average(given["355"], slot_minutes=30), "355"),
    "detect.clouds": (lambda given: detect.clouds(mask(given), slot_minutes=30), "clouds"),
    "detect.cloud_mask": (mask, "quicklook"),
    "detect.aerosol_layers": (layers, "layers"),
    "calibrate.gain_ratio": (gain_ratio, "gain_ratio_532"),
    "calibrate.lidar_constant": (constant, "lidar_constant_355"),
    "calibrate.lidar_ratio by photometer": (by_photometer, "by_photometer"),
    "calibrate.lidar_ratio by night": (lambda given: calibrate.lidar_ratio(given["raman_355"]), "by_night"),
    "retrieve.klett": (klett, "klett_355"),
    "retrieve.klett iterative": (partial(klett, method="iterative"), "iterative"),
    "retrieve.raman": (raman, "raman_355"),
    "retrieve.find_reference": (lambda given: retrieve.find_reference(given["355"], air(given["355"])), "klett_355"),
    "retrieve.optical_depth": (optical_depth, "klett_355"),
    "retrieve.layered": (layered, "layered"),
    "retrieve.attenuated_backscatter": (attenuated, "attenuated"),
    "retrieve.cloud_optical_depth": (cloud_optical_depth, "clouds"),
    "retrieve.merge": (merged, "merged"),
    "retrieve.angstrom": (lambda given: retrieve.angstrom(klett(given), given["depolarizing"]), "angstrom"),
    "retrieve.volume_depolarization": (volume_depolarization, "depolarizing"),
    "retrieve.particle_depolarization": (particle_depolarization, "depolarizing"),
}
# No product here stores what these give. Their own tests check their laziness.
NOT_STORED = {"calibrate.overlap", "retrieve.overlap", "retrieve.raman_extinction"}
every_call = pytest.mark.parametrize("name", CALLS)


@pytest.fixture(scope="module")
def in_memory(station):
    return cache(lambda name: CALLS[name][0](station.given))


def test_every_public_function_is_called_here():
    modules = {"preprocess": preprocess, "detect": detect, "calibrate": calibrate, "retrieve": retrieve}
    public = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__ if name.islower()}
    assert public == {name.split()[0] for name in CALLS} | NOT_STORED


@every_call
def test_the_function_gives_the_stored_product(station, in_memory, name):
    stored = station.given[CALLS[name][1]]
    # The store has a place for every source, which is empty if the product has no such term.
    ours, stored = xr.align(in_memory(name), stored.dropna("source", how="all") if "source" in stored.dims else stored)
    if name.startswith("calibrate.lidar_ratio"):
        # Where the function finds none, the product takes the stated lidar ratio.
        own, solved = stored.lidar_ratio_source != LidarRatioSource.STATED, stored.status == Status.GOOD
        assert ((ours.status == Status.GOOD) == own)[solved].all()
        ours, stored = ours.isel(time=own & solved), stored.isel(time=own & solved)
    elif name == "retrieve.particle_depolarization":
        stored = stored.assign(quality_flag=stored.quality_flag & Quality.FEW_PARTICLES.value)
    shared = set(ours.data_vars) & set(stored.data_vars)
    assert sum(np.count_nonzero(stored[key].notnull() & stored[key].astype(bool)) for key in shared) > 3
    different = []
    for key in sorted(shared):
        found, expected = ours[key].transpose(*stored[key].dims).values, stored[key].values
        if expected.dtype.kind == "f":
            # The store has single precision, and so have the stored products that some of the calls start from.
            floor = 1e-5 * np.fmax.reduce(np.abs(expected), axis=None)
            same = np.isclose(found, expected, rtol=1e-4, atol=np.nan_to_num(floor), equal_nan=True).all()
        else:
            same = np.array_equal(found, expected, equal_nan=expected.dtype.kind == "M")
        if not same:
            different.append(key)
    assert not different


@every_call
def test_lazy_input_stays_lazy_and_its_chunks_change_nothing(station, in_memory, no_compute, name):
    def chunked(dataset, rows):
        return dataset.chunk(
            {dim: rows if dim == "time" else 47 for dim in ("time", "altitude") if dim in dataset.dims}
        )

    given = {key: chunked(one, 7 if key == "raw" else 2 + len(key) % 3) for key, one in station.given.items()}
    with no_compute():
        lazy = CALLS[name][0](given)
    assert all(variable.chunks for variable in lazy.data_vars.values())
    xr.testing.assert_identical(lazy.compute(scheduler="synchronous"), in_memory(name))


def masked(dataset, lazy):
    """As a user cuts off the top. `where` makes floats of the flags, and gives the status to every cell."""
    return (dataset.chunk(time=2) if lazy else dataset).where(dataset.altitude < 13_000)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "method",
    [
        preprocess.average,
        lambda signal: detect.cloud_mask(signal, air(signal)),
        lambda signal: retrieve.klett(signal, air(signal)),
        lambda signal: retrieve.layered(signal, air(signal)),
        lambda signal: retrieve.cloud_optical_depth(signal, air(signal)),
        lambda signal: retrieve.attenuated_backscatter(signal, 1e12),
    ],
)
def test_a_signal_may_be_masked_with_where(station, method, lazy):
    signal = station.given["355"]
    whole = masked(signal, lazy).assign(signal[[*AIR]].data_vars)
    cells = masked(signal, lazy=False).drop_vars(name for name in signal if "altitude" not in signal[name].dims)
    flags = {name: cells[name].fillna(0).astype(signal[name].dtype) for name in ("quality_flag", "cloud_flag")}
    expected = method(signal.assign(cells.drop_vars(AIR, errors="ignore").data_vars).assign(flags))
    xr.testing.assert_allclose(method(whole)[list(expected)].compute(), expected)


def test_a_masked_raman_product_gives_the_same_lidar_ratio(station):
    raman = station.given["raman_355"]
    xr.testing.assert_identical(calibrate.lidar_ratio(masked(raman, lazy=False)), calibrate.lidar_ratio(raman))


def test_a_single_slot_takes_its_own_constant(station):
    signal, fitted = station.given["355"], constant(station.given)
    whole = retrieve.attenuated_backscatter(signal, fitted)
    xr.testing.assert_identical(retrieve.attenuated_backscatter(signal.isel(time=1), fitted), whole.isel(time=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda given: retrieve.attenuated_backscatter(given["532"], constant(given)), "lidar_constant is at 354.7"),
        (lambda given: calibrate.lidar_constant([given["klett_355"], given["depolarizing"]]), "product 2 is at 532"),
        (lambda given: retrieve.layered(given["355"], air(given["355"]), reference=(7, 9)), "No cell lies in"),
        (lambda given: retrieve.cloud_optical_depth(given["355"].signal, air(given["355"])), "has no cloud_flag"),
    ],
)
def test_inputs_that_do_not_belong_together_are_refused(station, call, message):
    with pytest.raises(lidararray.LidarArrayError, match=message):
        call(station.given)


def test_a_function_that_names_the_package_can_be_sent_to_a_worker():
    def wavelength():
        return lidararray.molecular([1000.0], 532).wavelength

    assert cloudpickle.loads(cloudpickle.dumps(wavelength))() == 532


def test_ten_years_of_profiles_stay_lazy_with_one_task_a_day(no_compute):
    time, altitude = xr.date_range("2015", periods=3650 * 24, freq="h"), np.arange(30.0, 15_000, 60)
    values = xr.DataArray(
        dask.array.ones((time.size, altitude.size), chunks=(10_000, 100)), {"time": time, "altitude": altitude}
    )
    profiles = xr.Dataset({"signal": values, "signal_uncertainty": values / 10})
    with no_compute():
        found = detect.cloud_mask(profiles, lidararray.molecular(altitude, 532))
        means = preprocess.average(profiles, slot_minutes=120, mask=found)
        whole = preprocess.average(means)
    assert found.cloud_mask.chunksizes["time"] == (24,) * 3650
    assert means.signal.chunksizes["time"] == (12,) * 3650
    assert whole.signal.chunksizes["time"] == (1,)


def test_manaus_without_an_archive(data, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(data / "real" / "licel_manaus_20120616_night_cirrus" / "signals")])
    found = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "examples" / "without_archive.py")))
    # The data's README, from a plain trial calculation: a cirrus from 11.8 km, with these optical depths.
    assert found.cirrus.optical_depth.sum("layer").values == pytest.approx([0.19, 0.18, 0.13, 0.10], abs=0.015)
    for product in (found.klett, found.raman):
        assert (product.status == Status.GOOD).all()
        assert (product.reference_top < 11_900).all()
        assert (product.cloud_flag.sel(altitude=13_000, method="nearest") & Cloud.CIRRUS).all()
    assert found.layers.layer_top[:, 0].notnull().all()
    assert not (found.layers.layer_top > 8000).any()
