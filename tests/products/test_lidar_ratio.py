import shutil

import numpy as np
import pytest

import lidararray
from lidararray.simulate import boundary_layer, dust
from lidararray.variables.calibrated import LidarRatioSource
from lidararray.variables.flags import Status
from tests.archives import due
from tests.products.stations import DAY, group, layer_mean, real, simulated, simulation

TRUE_SR = np.repeat([30.0, 70.0], 3)
NIGHT = np.tile([True, False, False], 2)


def klett(**keys):
    return {"method": "klett", "elastic": "532"} | keys


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    """Two days of a night and two daytime slots, with lidar ratios far from the stated 50 sr."""

    def sky(day):
        ratio = TRUE_SR[0 if day == DAY.astype("M8[D]") else -1]
        return [boundary_layer(1500, 1.5e-4, lidar_ratio=ratio, angstrom=1.3), dust(lidar_ratio=ratio)]

    made = simulation(sky, [2, 18, 24, 50, 66, 72], ("532", "607"))
    products = {
        "klett_532": {"lidar_ratio_from": "photometer"},
        "night": klett(lidar_ratio_from="raman_532", lidar_ratio_max_age_h=9, lidar_ratio_required=True),
    }
    folder = simulated(
        tmp_path_factory.mktemp("photometer"), made, products=products, photometer={"files": ["photometer/*"]}
    )
    return folder, made.truth().isel(wavelength=0)


def test_the_photometer_gives_the_lidar_ratio(station):
    product, truth = group(station[0], "klett_532"), station[1]
    sources = np.where(NIGHT, LidarRatioSource.STATED, LidarRatioSource.PHOTOMETER)
    assert product.lidar_ratio_source.values.tolist() == sources.tolist()
    assert product.column_lidar_ratio.values == pytest.approx(np.where(NIGHT, 50, TRUE_SR), rel=0.1)
    day, truth = product.isel(time=~NIGHT), truth.isel(time=~NIGHT)
    assert day.optical_depth.values == pytest.approx(day.photometer_optical_depth.values, abs=0.003)
    assert day.photometer_optical_depth.values == pytest.approx(truth.optical_depth.values, abs=0.015)
    assert layer_mean(day.extinction, 450, 4300) == pytest.approx(layer_mean(truth.extinction, 450, 4300), rel=0.05)


def test_the_nearest_night_gives_the_lidar_ratio_up_to_the_stated_age(station):
    product, raman = group(station[0], "night"), group(station[0], "raman_532")
    assert (raman.status[NIGHT] == Status.GOOD).all()
    good = (product.status == Status.GOOD).values
    assert good[[0, 1, 3, 4]].all()
    assert (product.lidar_ratio_source[good] == LidarRatioSource.RAMAN).all()
    assert product.column_lidar_ratio.values[good] == pytest.approx(TRUE_SR[good], rel=0.1)
    assert product.status.values[~good].tolist() == [Status.NO_LIDAR_RATIO] * 2


def table(depth):
    return f"time,aod_500nm,aod_675nm\n2024-06-16T09:15:00,{depth},{depth}\n"


def test_a_depth_that_no_lidar_ratio_reaches_is_refused_and_only_its_day_falls_due(station, tmp_path):
    archive = shutil.copytree(station[0], tmp_path / "archive")
    (archive / "photometer" / "simulated.lev20").rename(archive / "photometer" / "renamed.lev20")
    assert due(archive) == {}
    (archive / "photometer" / "more.lev20").write_text(table(1.5))
    (archive / "photometer" / "empty.lev20").write_text("")
    assert due(archive)["klett_532"] == ["2024-06-16"]
    (archive / "photometer" / "renamed.lev20").unlink()
    with pytest.warns(UserWarning, match="empty.lev20"):
        lidararray.process(archive, products="klett_532", accept_missing=True, workers=0)
    product = group(archive, "klett_532")
    assert product.status.values.tolist() == [0, 0, 0, 0, Status.OPTICAL_DEPTH_OUT_OF_REACH, 0]
    assert product.backscatter[4].isnull().all()
    assert product.photometer_optical_depth[4] == 1.5


def test_sao_paulo_s_lidar_ratio_owns_up_to_the_extrapolation(data, tmp_path):
    folder = data / "real" / "licel_saopaulo_20170928_day_dark_aeronet"
    products = {
        "usual": klett(lidar_ratio_from="photometer"),
        "certain": klett(lidar_ratio_from="photometer", extrapolation_tolerance=0),
        "steep": klett(lidar_ratio_from="photometer", scale_height_m=1000),
    }
    real(tmp_path, folder / "signals", folder.glob("*.lev20"), products=products, photometer={"files": ["*.lev20"]})
    usual, certain, steep = (group(tmp_path, name) for name in products)
    assert (usual.lidar_ratio_source == LidarRatioSource.PHOTOMETER).all()
    # An independent Klett solution has 0.51 at 50 sr and 0.65 at 80 sr (the README of the test data).
    expected = np.interp(usual.photometer_optical_depth, [0.51, 0.65, 0.79], [50, 80, 110])
    doubt = usual.column_lidar_ratio_systematic_uncertainty
    assert (np.abs(usual.column_lidar_ratio - expected) < 2 * doubt).all()
    # By those figures, 30 % of the extrapolated part is worth this many steradians.
    owned = np.sqrt(doubt**2 - certain.column_lidar_ratio_systematic_uncertainty**2)
    assert owned.values == pytest.approx(0.3 * usual.optical_depth_extrapolated.values * 30 / 0.14, rel=0.25)
    assert (np.abs(steep.column_lidar_ratio - usual.column_lidar_ratio) < 2 * doubt).all()
    assert (steep.column_lidar_ratio < usual.column_lidar_ratio).all()
