"""`archive.profile`: one retrieval from the mean signals of an interval."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray import Status
from lidararray.errors import InputError
from lidararray.simulate import Lidar, Session, Simulation, boundary_layer, dust, fog, water_cloud
from lidararray.station.site import Grid
from tests.archives import append, build, measured

NIGHT = ("2020-03-01T22:30", "2020-03-02T01:30")
FOGGY = ("2020-03-03T01:00", "2020-03-03T01:30")
OVERCAST = ("2020-03-03T00:00", "2020-03-03T00:30")
PRODUCTS = {
    "fixed": {"method": "klett", "elastic": "532", "window_m": 0, "reference_m": [6000, 9000]},
    "layered": {"method": "layered", "elastic": "532", "retrieval": "constant"},
    "attenuated": {"method": "attenuated", "elastic": "532"},
    "angstrom": {"method": "angstrom", "first": "raman_355", "second": "klett_532"},
    "by_night": {"method": "klett", "elastic": "355", "lidar_ratio_from": "raman_355"},
}


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    """Six slots of a steady sky around midnight, one of low cloud and one of fog."""
    sky = [boundary_layer(1500, 1e-4), dust(2500, 3500, 5e-5), fog(start=np.datetime64(FOGGY[0]))]
    sky.append(water_cloud(4200, 4500, 2e-3, start=np.datetime64(OVERCAST[0])))
    sessions = [Session(NIGHT[0], 180), Session(OVERCAST[0], 30), Session(FOGGY[0], 30)]
    lidar = Lidar.of("355", "387", "532p", "532s", bins=2048, profile_seconds=300)
    made = Simulation(lidar, sky, sessions, grid=Grid(step_m=120, top_m=12000))
    folder = tmp_path_factory.mktemp("profile")
    return lidararray.open_archive(build(folder, folder / "raw", made, products=PRODUCTS)), made.truth()


@pytest.mark.parametrize("name", ["klett_532", "raman_355", "layered", "angstrom", "by_night"])
def test_the_profile_of_one_slot_is_the_stored_one(station, name):
    profile = station[0].profile(name, "2020-03-01T23:00", "2020-03-01T23:30")
    stored = station[0].product(name).sel(time=profile.time, source=profile.source).load()
    assert profile.status == Status.GOOD
    assert set(stored) - set(profile) == {"share_kept"}
    for key in profile.data_vars:
        floor = 1e-6 * float(abs(stored[key]).max().fillna(0)) if stored[key].dtype.kind == "f" else 0
        xr.testing.assert_allclose(profile[key].variable, stored[key].variable, rtol=1e-5, atol=floor)


def test_six_slots_have_the_uncertainty_of_six(station):
    archive, truth = station
    profile, slots = archive.profile("fixed", *NIGHT), measured(archive.product("fixed")).isel(time=slice(6))
    assert profile.profile_count == 36
    assert (profile.measurement_start.item(), profile.measurement_stop.item()) == tuple(
        profile.time_bounds[0].values.tolist()
    )
    profile, slots, truth = (
        one.sel(altitude=slice(1000, 6000)) for one in (profile, slots, truth.sel(wavelength=532.1))
    )
    for kind, ratio in (("", 6**-0.5), ("_systematic", 1)):
        name = f"backscatter{kind}_uncertainty"
        assert (profile[name] / slots[name].mean("time")).median().item() == pytest.approx(ratio, rel=0.05)
    error = (profile.backscatter[0] - truth.backscatter[0]) / profile.backscatter_uncertainty[0]
    assert abs(error).median() < 1.5


def test_calibrated_products_take_the_interval_s_constant(station):
    archive, truth = station
    low = {"altitude": slice(900, 1500)}
    truth = truth.sel(wavelength=532.1).isel(time=0).sel(low)
    for name, quantity in (("layered", "backscatter"), ("attenuated", "attenuated_backscatter")):
        found = archive.profile(name, *NIGHT)[quantity].sel(low).mean()
        assert found.item() == pytest.approx(truth[quantity].mean().item(), rel=0.05)


@pytest.mark.parametrize("name", ["klett_532", "raman_355", *(name for name in PRODUCTS if name != "attenuated")])
def test_an_interval_without_a_clear_profile_gives_the_reason(station, name):
    profile = station[0].profile(name, *FOGGY)
    assert profile.status == Status.FOG_OR_RAIN
    assert not any(
        profile[key].count() for key in profile if "backscatter" in key and not key.endswith(("flag", "verdict"))
    )


def test_attenuated_backscatter_keeps_its_clouds(station):
    profile, cloud = station[0].profile("attenuated", *OVERCAST), {"altitude": slice(4540, 4840)}
    stored = station[0].product("attenuated").attenuated_backscatter.sel(time=slice(*OVERCAST), **cloud).mean("time")
    assert profile.status == Status.GOOD
    assert stored.values.max() > 1e-5
    assert station[0].profile("klett_532", *OVERCAST).status == Status.LOW_CLOUD
    np.testing.assert_allclose(profile.attenuated_backscatter[0].sel(cloud), stored, rtol=0.02)


def test_a_profile_is_dated_by_its_data_and_not_by_a_generous_interval(station):
    generous = station[0].profile("fixed", "2019-01-01", "2020-03-02T12:00")
    xr.testing.assert_identical(generous, station[0].profile("fixed", *NIGHT))


def test_a_part_of_a_profile_is_not_exported(station, tmp_path):
    with pytest.raises(InputError, match="Give it unchanged"):
        lidararray.export_products(station[0].profile("fixed", *NIGHT)[["backscatter"]], "netcdf", tmp_path)


def test_a_profile_plots_and_exports_like_any_other(station, tmp_path):
    profile = station[0].profile("raman_355", *NIGHT)
    drawn = lidararray.plot.profiles(profile, ["extinction"]).axes[0].lines[1].get_xdata()
    np.testing.assert_allclose(drawn, profile.extinction[0] * 1e6)

    for format, read in (("netcdf", xr.load_dataset), ("zarr", xr.open_zarr)):
        (path,) = lidararray.export_products(profile, format, tmp_path / format).paths
        np.testing.assert_allclose(read(path).extinction, profile.extinction, rtol=1e-6)
        np.testing.assert_array_equal(read(path).time_bounds, profile.time_bounds)
    assert [path.name for path in (tmp_path / "netcdf").iterdir()] == ["hil_raman_355_20200301T2230_20200302T0130.nc"]
    assert len(lidararray.export_products(profile, "geoms", tmp_path / "geoms").paths) == 1
    for path in lidararray.export_products(profile, "earlinet", tmp_path / "earlinet").paths:
        with netCDF4.Dataset(path) as file:
            assert (file.measurement_start_datetime, file.measurement_stop_datetime) == tuple(
                f"{end}:00Z" for end in NIGHT
            )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("raman", *NIGHT), 'Did you mean "raman_355"'),
        (("raman_355", *NIGHT[::-1]), "is not before"),
        (("raman_355", "2021-01-01", "2021-01-02"), "no profiles between"),
        (("raman_355", "2020-03-01T23:01", "2020-03-01T23:02"), "No profile has its middle"),
    ],
)
def test_a_wrong_argument_is_named(station, arguments, message):
    with pytest.raises(InputError, match=message):
        station[0].profile(*arguments)


def test_nothing_is_averaged_across_a_repair(small_copy):
    append(small_copy, '[[periods]]\nstart = 2020-03-02T00:00:00\nstation.instrument = "new laser"')
    with pytest.raises(InputError, match="instrument changes"):
        lidararray.open_archive(small_copy).profile("klett_355", "2020-03-01", "2020-03-03")
