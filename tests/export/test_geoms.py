import netCDF4
import numpy as np
import pytest

import lidararray
from lidararray.export import export

# From the LAS technical note, Appendix C.
VARIABLE_ATTRIBUTES = "NAME SIZE DESCRIPTION NOTES DEPEND DATA_TYPE UNITS SI_CONVERSION VALID_MIN VALID_MAX FILL_VALUE"
SOME_VARIABLES = {
    "DATETIME": ("float64", ("nprof",), "MJD2K"),
    "ALTITUDE": ("float32", ("nbin",), "m"),
    "INTEGRATION.TIME": ("float32", ("nprof",), "h"),
    "WAVELENGTH_EMISSION": ("int32", (), "nm"),
    "VOLUME.BACKSCATTER.RATIO": ("float64", ("nprof", "nbin"), "1"),
    "AEROSOL.BACKSCATTER.COEFFICIENT_UNCERTAINTY.SYSTEMATIC.STANDARD": ("float32", ("nprof", "nbin"), "m-1 sr-1"),
    "CLOUD.LIDAR.RATIO": ("float64", ("nprof", "maxnlayers"), "sr"),
    "AEROSOL.LIDAR.FACTOR.HEIGHT": ("float64", ("nprof", "factor_bottom_top"), "m"),
}


@pytest.fixture(scope="module")
def exported(archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("geoms")
    result = export(archive, "geoms", folder, product=["klett_355", "layered_355"], split="year")
    assert not result.missing
    with netCDF4.Dataset(result.paths[0]) as klett, netCDF4.Dataset(result.paths[1]) as layered:
        yield {"klett_355": klett, "layered_355": layered}


def read(file, name):
    return np.ma.filled(file[name][:].astype(float), np.nan)


def test_the_layout_is_that_of_appendix_c(exported):
    file = exported["layered_355"]
    assert file.FILE_NAME == "hil_030min_layered_355_back_20240630220000_v01.nc"
    assert (file.PI_NAME, file.DS_AFFILIATION) == ("Muster;Ada Maria", "Universität Hügel;UHUE")
    assert (file.DATA_START_DATE, file.DATA_STOP_DATE) == ("20240630T220000Z", "20240701T003000Z")
    assert file.DATA_VARIABLES.split(";") == list(file.variables)
    for name, expected in SOME_VARIABLES.items():
        assert (file[name].dtype, file[name].dimensions, file[name].VAR_UNITS) == expected
    for name, variable in file.variables.items():
        assert {f"VAR_{key}" for key in VARIABLE_ATTRIBUTES.split()} <= set(variable.ncattrs())
        assert (";".join(map(str, variable.shape)) or "1") == variable.VAR_SIZE
        values = np.ma.compressed(variable[:])
        assert ((values >= variable.VAR_VALID_MIN) & (values <= variable.VAR_VALID_MAX)).all(), name
        assert not variable.VAR_VALID_MIN <= variable.VAR_FILL_VALUE <= variable.VAR_VALID_MAX, name


@pytest.mark.parametrize("product", ["klett_355", "layered_355"])
def test_values(archive, exported, stored, product):
    file, ours = exported[product], stored(product)
    # 2024-06-30 is 8947 days after 2000-01-01.
    np.testing.assert_allclose(read(file, "DATETIME"), 8947 + np.array([22.25, 22.75, 24.25]) / 24, rtol=1e-12)
    np.testing.assert_allclose(read(file, "INTEGRATION.TIME"), 0.5)
    usable = ours.where(ours.backscatter_verdict == 0)
    name = "AEROSOL.BACKSCATTER.COEFFICIENT"
    np.testing.assert_array_equal(read(file, name), usable.backscatter)
    combined = np.hypot(usable.backscatter_uncertainty, usable.backscatter_systematic_uncertainty)
    np.testing.assert_allclose(read(file, f"{name}_UNCERTAINTY.COMBINED.STANDARD"), combined, rtol=1e-6)
    np.testing.assert_array_equal(
        read(file, "TOTAL.OPTICAL.DEPTH"), ours.optical_depth.where(ours.optical_depth_verdict == 0)
    )
    signal = lidararray.open_archive(archive).signal("355").signal.sel(time=ours.time)
    np.testing.assert_array_equal(read(file, "SIGNAL"), signal)
    # The simulated cirrus starts 11 km above a station at 340 m, on the second day.
    np.testing.assert_allclose(read(file, "CLOUD.BOTTOM.HEIGHT")[:, 0], [np.nan, np.nan, 11_340], atol=200)
    assert np.isfinite(read(file, "CLOUD.OPTICAL.DEPTH")[2, 0])
    assert np.isfinite(read(file, "AEROSOL.LAYER.TOP.HEIGHT")[:, 0]).all()
    # The default lidar ratio, and the dust: 8e-5 1/m at 532 nm over 2 km, retrieved with a ratio near its own.
    np.testing.assert_allclose(read(file, "AEROSOL.LIDAR.RATIO")[:, :2], 50, rtol=0.11)
    np.testing.assert_allclose(read(file, "AEROSOL.OPTICAL.DEPTH")[:, 1], 0.16, atol=0.04)


def test_by_default_a_file_holds_a_day(archive, tmp_path):
    paths = export(archive, "geoms", tmp_path, product="raman_355").paths
    assert [path.name[-21:-7] for path in paths] == ["20240630220000", "20240701000000"]
