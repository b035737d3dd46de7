"""What has gone wrong for the users of other processors, from raw profiles to stored products.

Expected values are the simulator's truth, or follow from how the profiles were put together.
"""

from dataclasses import replace

import numpy as np
import pytest

import lidararray
from lidararray.simulate import Lidar, Session, Simulation, boundary_layer, dust, water_cloud
from lidararray.station.site import Grid
from lidararray.variables.air import AtmosphereSource
from lidararray.variables.flags import Quality, Status
from tests.archives import measured, update
from tests.readers.made_files import write_netcdf

DAY = "2024-06-15T"
SKY = [boundary_layer(1500, 1e-4), dust(2500, 4000, 8e-5)]
GREEN = Lidar.of("532", bins=2048)


def simulation(lidar=GREEN, sky=SKY, sessions=(("00:00", 30),), seed=1):
    sessions = [Session(DAY + start, *rest) for start, *rest in sessions]
    return Simulation(lidar, sky, sessions, seed=seed, grid=Grid(step_m=120, top_m=12_000))


def processed(archive, made, raws=None, **changes):
    made.write_station(archive, **changes)
    for raw in raws or [made.raw()]:
        update(archive, raw)
    return lidararray.open_archive(archive)


def in_dust(profiles):
    """The mean over the dust layer's core, for each slot."""
    return profiles.sel(altitude=slice(3200, 4000)).mean("altitude", skipna=False).values


def true(made, name="backscatter"):
    return in_dust(made.truth()[name].isel(wavelength=0))


def test_a_model_profile_of_zeros_is_rejected_by_name_and_the_sounding_serves(tmp_path):
    zeros = np.zeros((2, 30))
    model = {
        "time": ("time", [0.0, 1.0], {"units": "hours since 2024-06-15 00:00:00 +00:00"}),
        "height": ("time level", zeros + np.linspace(10, 30_000, 30), {"units": "m"}),
        "sfc_height_amsl": ("time", [340.0, 340.0], {"units": "m"}),
        "pressure": ("time level", zeros, {"units": "Pa"}),
        "temperature": ("time level", zeros, {"units": "K"}),
    }
    write_netcdf(tmp_path / "model.nc", model)
    made = simulation()
    made.write_station(tmp_path, atmosphere={"files": ["model.nc", "soundings/*.csv"]})
    lidararray.ingest(tmp_path, made.raw(), workers=0)
    with pytest.warns(UserWarning, match=r"model\.nc: .* only zeros"):
        lidararray.process(tmp_path, workers=0)
    product = lidararray.open_archive(tmp_path).product("klett_532")
    assert measured(product).atmosphere_source.item() == AtmosphereSource.SOUNDING
    assert in_dust(measured(product).backscatter) == pytest.approx(true(made), rel=0.03)


def test_a_daytime_raman_signal_is_averaged_before_anything_judges_its_sign(tmp_path):
    lidar = Lidar.of("355", "387", bins=2048, detection="analog")
    made = simulation(lidar, sessions=[("09:00", 180)])
    raman = made.raw().raw_signal.sel(channel="BT1").values
    below_background = raman[:, 300:500] < raman[:, -400:].mean(axis=1, keepdims=True)
    assert below_background.mean() > 0.3  # in the reference window
    archive = processed(tmp_path, made, products={"raman_355": {"reference_m": [4500, 7500]}, "klett_355": None})
    assert (archive.signal("387").signal.load() < 0).any()
    product = measured(archive.product("raman_355"))
    assert (product.status == Status.GOOD).all()
    assert in_dust(product.backscatter).mean() == pytest.approx(true(made).mean(), rel=0.1)


def test_profiles_after_a_gap_keep_their_own_times(tmp_path):
    sky = [SKY[0], replace(SKY[1], start=DAY + "01:00")]
    made = simulation(sky=sky, sessions=[("00:00", 10), ("00:47", 43)])
    product = measured(processed(tmp_path, made).product("klett_532"))
    assert product.profile_count.values.tolist() == [10, 13, 30]
    assert product.measurement_start.dt.strftime("%H:%M").values.tolist() == ["00:00", "00:47", "01:00"]
    assert in_dust(product.backscatter) == pytest.approx([0, 0, true(made)[2]], abs=6e-8)


def test_profiles_weigh_as_their_own_shots(tmp_path):
    # Twenty profiles of 30 s in dust, then twenty of 31 s in clean air in which most triggers were missed.
    lidar = Lidar.of("532", bins=2048, noise=False, profile_seconds=30, detection="analog")
    full = simulation(lidar, sessions=[("00:00", 10)])
    sparse = simulation(replace(lidar, profile_seconds=31, shots_a_second=200 / 31), SKY[:1], [("00:10", 20 * 31 / 60)])
    product = measured(processed(tmp_path, full, [full.raw(), sparse.raw()]).product("klett_532"))
    assert product.shots.item() == 20 * 600 + 20 * 200
    assert product.measurement_stop.dt.strftime("%X").item() == "00:20:20"
    # The dust's share is 3/4 by shots, less its own attenuation; by profiles it would be 1/2.
    assert in_dust(product.backscatter) / true(full) == pytest.approx(0.75, abs=0.04)


@pytest.mark.parametrize("change", ["voltage", "bins"])
def test_settings_changed_at_midday_give_two_parts_that_are_never_averaged(tmp_path, change):
    lidar = Lidar.of("532", bins=2048, detection="analog", sky_mhz=1)
    before = simulation(lidar, sessions=[("11:30", 50)])
    after = simulation(replace(lidar, power=0.5, bins=2048 if change == "voltage" else 3000), sessions=[("12:20", 40)])
    later = after.raw()
    if change == "voltage":
        later["voltage"] = later.voltage - 80
    archive = processed(tmp_path, before, [before.raw(), later])
    assert sum(archive.raw(key).sizes["time"] for key in archive.setups) == 90
    product = measured(archive.product("klett_532"))
    assert product.profile_count.values.tolist() == [30, 20, 30]
    assert in_dust(product.backscatter) == pytest.approx(true(before)[0], rel=0.05)
    assert (product.lidar_constant / product.lidar_constant[0]).values == pytest.approx([1, 1, 0.5], rel=0.03)


def test_near_and_far_channels_of_one_wavelength_are_told_apart_by_id(tmp_path):
    far = GREEN["532"]
    near = replace(far, name="near", full_overlap_m=100, gain=0.1)
    made = simulation(replace(GREEN, receivers=(near, far)), sessions=[("00:00", 60)])
    raw = made.raw()
    reordered = raw.isel(time=slice(30, None), channel=slice(None, None, -1))
    archive = processed(tmp_path, made, [raw.isel(time=slice(30)), reordered])
    constants = made.truth().lidar_constant
    for name in ("near", "532"):
        found = measured(archive.product(f"klett_{name}")).lidar_constant
        assert found.values == pytest.approx(constants.sel(signal_name=name).values, rel=0.05)


def test_a_window_that_is_good_in_the_elastic_signal_only_calibrates_no_raman_product(tmp_path):
    lidar = Lidar.of("355", "387", bins=2048).changed("387", rate_mhz=0.05, night_mhz=5)
    archive = processed(tmp_path, simulation(lidar))
    assert measured(archive.product("klett_355")).status.item() == Status.GOOD
    raman = measured(archive.product("raman_355"))
    assert raman.status.item() in (Status.NO_REFERENCE_WINDOW, Status.TOO_NOISY)
    assert raman.backscatter.isnull().all()


def test_a_few_cloudy_profiles_do_not_cost_the_hour(tmp_path):
    made = simulation(
        sky=[*SKY, water_cloud(1600, 1900, start=DAY + "00:20", end=DAY + "00:26")], sessions=[("00:00", 60)]
    )
    product = measured(processed(tmp_path, made, grid={"slot_minutes": 60}).product("klett_532"))
    assert (product.status.item(), product.profile_count.item()) == (Status.GOOD, 54)
    assert in_dust(product.backscatter) == pytest.approx(true(made).mean(), rel=0.03)


@pytest.mark.parametrize("declared", [True, False], ids=["stated times", "found in the data"])
def test_an_unusually_long_polarisation_calibration_is_recognised(tmp_path, declared):
    lidar = Lidar.of("532p", "532s", bins=2048, rotation=2)
    sessions = [("00:00", 30), ("00:30", 47, "plus45", declared), ("01:17", 43, "minus45", declared), ("02:00", 30)]
    made = simulation(lidar, sessions=sessions)
    product = measured(processed(tmp_path, made).product("klett_532"))
    assert product.status.values.tolist() == [Status.GOOD, *[Status.CALIBRATION_MEASUREMENT] * 3, Status.GOOD]
    found = in_dust(product.volume_depolarization)[[0, -1]]
    assert found == pytest.approx(true(made, "volume_depolarization")[0], rel=0.03)


@pytest.mark.parametrize("other", ["532", "532p"])
def test_without_any_polarisation_calibration(tmp_path, other):
    made = simulation(Lidar.of(other, "532s", bins=2048))
    signal = {"532": "532t", "532p": "532"}[other]
    lacking = processed(tmp_path / "lacking", made, signals={signal: {"gain_ratio": None}})
    product = measured(lacking.product(f"klett_{signal}"))
    if other == "532":
        assert in_dust(product.backscatter) == pytest.approx(true(made), rel=0.05)
    else:  # the parallel signal alone misses the dust's cross part, and the product must say so
        assert (product.quality_flag & Quality.ASSUMED_GAIN_RATIO).all()
        error = true(made) - in_dust(product.backscatter)
        assert 0 < error < 2 * abs(in_dust(product.backscatter_systematic_terms.sel(source="gain_ratio")))
    assert product.volume_depolarization.isnull().all()
    stated = measured(processed(tmp_path / "stated", made).product(f"klett_{signal}"))
    assert in_dust(stated.volume_depolarization) == pytest.approx(true(made, "volume_depolarization"), rel=0.03)
