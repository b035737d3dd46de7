import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import lidararray
from lidararray.cli import app
from lidararray.errors import InputError
from lidararray.simulate import Lidar, Seasons, Session, Simulation, Weather, boundary_layer, cirrus, dust
from lidararray.station.site import Grid

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def test_a_simulated_cycle_and_trend_are_recovered_despite_uneven_sampling():
    """No winters at first and summer campaigns at last, so that a plain fit even has the wrong sign."""
    days = np.arange("2015-01-01", "2025-01-01", dtype="M8[D]")
    month, late = days.astype("M8[M]").astype(int) % 12, days >= np.datetime64("2021")
    chance = np.select(
        [~late & (month >= 5) & (month <= 7) & (days < np.datetime64("2019")), late & (month == 6)], [0, 0.8], 0.1
    )
    sessions = [Session(day, 30) for day in days[np.random.default_rng(0).random(days.size) < chance]]
    weather = Weather(
        0, Seasons(1, 0.5, 196, -0.015, "2020-01-01"), lofted=0, cloudy=0, variability=0.1, longitude=-180
    )
    simulation = Simulation(Lidar.of("532", profile_seconds=1800), weather, sessions, grid=Grid(step_m=200, top_m=3000))
    truth = simulation.truth().isel(wavelength=0, drop=True)[["optical_depth", "extinction"]]
    found = lidararray.climatology(truth)

    # `Weather` has a column of 0.15 × load × 0.92/0.78 at local noon.
    mean = 0.15 * 0.92 / 0.78
    trend, error = found["optical_depth_trend"].item(), found["optical_depth_trend_uncertainty"].item()
    assert np.polyfit(truth.time.dt.year, truth.optical_depth, 1)[0] > 0
    assert abs(trend + 0.015 * mean) < 2 * error < 0.5 * 0.015 * mean
    cycle = mean * (1 + 0.5 * np.cos(2 * np.pi * ((np.arange(12) + 0.5) / 12 - 196 / 365.25)))
    np.testing.assert_allclose(found["optical_depth_seasonal_cycle"], cycle, rtol=0.08)
    winter, summer = found["normal_seasonal"]["extinction"].sel(statistic="mean", altitude=600, season=["DJF", "JJA"])
    assert summer / winter == pytest.approx(cycle[5:8].mean() / cycle[[11, 0, 1]].mean(), rel=0.1)


def test_the_command_shows_depolarisation_layers_and_clouds_of_an_archive(tmp_path):
    sky = [boundary_layer(1500), dust(2500, 4500), cirrus(9500, 10500, 2e-4, start="2024-07-01")]
    lidar = Lidar.of("532p", "532s", bins=3000, profile_seconds=300)
    sessions = [Session("2024-06-30T22:00", 90), Session("2024-07-01T22:00", 30)]
    archive = Simulation(lidar, sky, sessions).write(tmp_path / "hillside")
    assert not lidararray.run(archive, archive / "raw", report=False, workers=0).failures
    out = tmp_path / "out" / "c.zarr"
    result = CliRunner().invoke(app, ["climatology", str(archive), "--product", "klett_532", "--out", str(out)])
    assert result.exit_code == 0
    assert sorted(path.name for path in out.parent.iterdir()) == [
        "c.zarr",
        "c_months.png",
        "c_profiles.png",
        "c_series.png",
    ]
    normal = xr.open_zarr(out).sel(statistic="mean").compute()
    assert normal.optical_depth == pytest.approx(0.31, rel=0.03)
    assert "lidar_ratio" not in normal  # Klett assumed it
    assert "lidar_ratio" in lidararray.climatology(archive, "klett_532", variables=["lidar_ratio"])
    with pytest.raises(InputError, match="days run from 2024-06-30 to 2024-07-01"):
        lidararray.climatology(archive, "klett_532", end="2023")
    assert normal.particle_depolarization.sel(altitude=3800) == pytest.approx(0.30, abs=0.01)
    assert normal.boundary_layer_top == pytest.approx(1840, abs=120)
    assert normal.layer_occurrence.sel(altitude=[1000, 2400, 3800]).values.tolist() == [1, 0, 1]
    # One month of two had cirrus, in one slot of four. None of it counts as aerosol.
    assert normal.cloud_occurrence.sel(altitude=10400) == 0.5
    assert normal.backscatter_count.sel(altitude=10400) <= 3
    assert xr.open_zarr(out, group="monthly").time.dt.month.values.tolist() == [6, 7]


def test_a_folder_of_earlinet_files(data, tmp_path):
    folder = data / "reference/earlinet_db_products"
    lidararray.climatology(folder, "355", station="atz", out=tmp_path)
    with xr.open_dataset(next(folder.glob("*atz*")), decode_times=False) as file:
        expected = file.extinction.sel(altitude=slice(1500, 1700)).mean().item()
    with xr.open_dataset(tmp_path / "climatology.nc") as normal:
        assert normal.extinction.sel(statistic="mean", altitude=1600) == pytest.approx(expected, rel=0.03)
        assert normal.optical_depth_count == 1
    with pytest.raises(lidararray.LidarArrayError, match="several stations"):
        lidararray.climatology(folder, "355")
