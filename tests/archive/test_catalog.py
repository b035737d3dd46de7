import shutil
import subprocess
import sys

import intake
import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray.simulate import Lidar
from lidararray.station.site import Grid, Site
from lidararray.variables import VARIABLES
from tests import archives

WITHOUT_LIDARARRAY = """
import sys, warnings
sys.modules["lidararray"] = None
import intake, xarray as xr
warnings.simplefilter("error", UserWarning)
warnings.simplefilter("error", RuntimeWarning)
warnings.filterwarnings("ignore", "Engine .licel. loading failed")  # its entry point is still installed
catalog = intake.open_catalog("catalog.yaml")
listed = {name: catalog[name].read() for name in catalog}
plain = xr.open_zarr("products.zarr", group="klett_355")
assert plain.backscatter.equals(listed["klett_355"].backscatter) and listed["raw"].raw_signal.chunks
print(int((plain.status == 0).sum()), int((plain.status == 1).sum()), int(listed["raw"].time.notnull().sum()))
"""


def test_a_moved_archive_reads_without_lidararray(small_copy, tmp_path):
    moved = shutil.move(small_copy, tmp_path / "moved elsewhere")
    said = subprocess.run([sys.executable, "-c", WITHOUT_LIDARARRAY], cwd=moved, capture_output=True, text=True)
    # Six good slots; the other slots of four days, one of them never written, say "no measurement".
    assert said.stdout.split() == ["6", str(4 * 48 - 6), "36"], said.stderr


def test_entries_carry_station_wavelength_and_span(small_station):
    entries = intake.open_catalog(small_station.archive / "catalog.yaml").entries
    fields = entries["raman_355"].metadata
    assert [fields[key] for key in ("station", "wavelength", "start", "end")] == [
        "hil",
        354.7,
        "2020-03-01",
        "2020-03-04",
    ]
    assert entries["raw"].metadata["wavelength"] == [355, 387]


def test_every_stored_variable_is_in_the_table(small_station):
    assert {name for dataset in small_station.contents.values() for name in dataset.variables} <= VARIABLES.keys()


@pytest.fixture(scope="module")
def network(small_station, tmp_path_factory):
    folder = tmp_path_factory.mktemp("network") / "before"
    shutil.copytree(small_station.archive, folder / "hillside")
    site = Site(name="{env(HOME)} Coast", id="coa", latitude=40, longitude=5, altitude_m=15)
    lidar = Lidar.of("355", "1064", bins=2048, profile_seconds=300)
    made = archives.simulation(["2020-03-06T01:00"], lidar=lidar, site=site, grid=Grid(step_m=120, top_m=9000))
    archives.build(folder / "coast", folder / "raw", made)
    lidararray.join_catalogs([folder / "hillside", folder / "coast"], folder / "all" / "network.yaml")
    return shutil.move(folder, folder.with_name("after")) / "all" / "network.yaml"


def test_a_network_is_searched_by_its_fields(network):
    catalog = lidararray.open_network(network)
    assert list(catalog.search(method="klett", wavelength=355)) == ["hil/klett_355", "coa/klett_355"]
    assert list(catalog.search(method="klett", end="2020-03-05")) == ["hil/klett_355"]
    assert set(catalog.search(wavelength=1064, start="2020-03")) >= {"coa/raw", "coa/klett_1064"}
    assert not catalog.search(station="hil", start="2020-03-05")
    assert intake.open_catalog(network)["coa/klett_1064"].read().attrs["station"] == "{env(HOME)} Coast"


def test_a_network_opens_as_one_lazy_dataset_with_unchanged_values(network, small_station, no_compute):
    with no_compute():
        joined = lidararray.open_network(network).open("klett_355")
    assert joined["backscatter"].dims == ("station", "time", "altitude")
    assert (joined["status"] == 0).sum("time").values.tolist() == [6, 2]
    assert joined["status"].dtype == np.int8
    hillside = joined.sel(station="hil").compute().dropna("altitude", subset=["cell_altitude"])
    assert np.abs(hillside["cell_altitude"] - hillside["altitude"]).max() <= 60
    own = hillside["backscatter"].assign_coords(altitude=hillside["cell_altitude"].values).reset_coords(drop=True)
    expected = small_station.contents["klett_355"]["backscatter"]
    xr.testing.assert_equal(own.sel(time=expected["time"]), expected)


def test_joining_refuses_twin_stations_and_never_overwrites_another_file(small_station, small_copy, tmp_path):
    with pytest.raises(lidararray.LidarArrayError, match='both have the station id "hil"'):
        lidararray.join_catalogs([small_station.archive, small_copy], tmp_path / "network.yaml")
    with pytest.raises(lidararray.LidarArrayError, match="no network catalog"):
        lidararray.join_catalogs([small_copy], small_copy / "catalog.yaml")
