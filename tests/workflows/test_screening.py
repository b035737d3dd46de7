"""Statistics, exports and pictures all follow the verdicts, stored or not."""

import re
import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import lidararray
from lidararray import plot
from lidararray.archive.days import write_day
from lidararray.archive.folder import Folder
from lidararray.archive.products import ProductStore
from lidararray.archive.raw import day_number
from lidararray.cli import app
from lidararray.errors import InputError
from lidararray.readers.profiles.dataset import read_profiles
from lidararray.variables.verdicts import MEANINGS, Verdict
from lidararray.view.report import day, overview
from lidararray.view.stored import read_judged
from tests import archives
from tests.formats.test_promises import unpacked

FIRST, SECOND = "2020-03-01", "2020-03-02"
LOW = 3000


@pytest.fixture(scope="module")
def refused(small_station, tmp_path_factory):
    """All of the first night is refused, and the second below 3 km. Refused values are absurd, and show no layer."""
    archive = shutil.copytree(small_station.archive, tmp_path_factory.mktemp("refused") / "archive")
    changed = {name: small_station.contents[name].copy(deep=True) for name in ("klett_355", "raman_355", "layers")}
    for name in ("klett_355", "raman_355"):
        stored = small_station.contents[name]
        first, second = (
            (stored.time.dt.floor("D") == np.datetime64(one)) & (stored.status == 0) for one in (FIRST, SECOND)
        )
        for quantity in ("backscatter", "extinction", "lidar_ratio", "optical_depth", "lidar_constant"):
            low = second & (stored.altitude < LOW) if stored[quantity].ndim == 2 else second
            verdict = stored[f"{quantity}_verdict"].where(~low, Verdict.OVERLAP_STILL_RISING)
            changed[name][f"{quantity}_verdict"][:] = verdict.where(~first, Verdict.DISTORTED_SIGNAL).values
            changed[name][quantity][:] = stored[quantity].where(~(first | low), 9.0).values
    for name in ("layer_base", "layer_top", "boundary_layer_top"):
        changed["layers"][name][:96] = np.nan
    for name, dataset in changed.items():
        group = ProductStore(Folder.at(archive)).stored(name)
        for date in (FIRST, SECOND):
            values = {key: (dims, dataset[key].sel(time=date).values) for key, dims in group.variables.items()}
            write_day(group.folder, group.layout, day_number(date), values)
    return archive


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    return unpacked(1, tmp_path_factory.mktemp("first_release"))


def measured(archive, name="raman_355"):
    return archives.measured(lidararray.open_archive(archive).product(name).compute())


def test_a_climatology_has_only_usable_profiles_columns_and_layers(refused):
    found = lidararray.climatology(refused, "raman_355").to_dataset()
    assert found.extinction_count.sel(altitude=[1400, 4000]).values.tolist() == [2, 4]
    assert found.extinction.max() < 1e-3
    assert (found.optical_depth_count, found.layer_count_count) == (2, 2)
    # The simulated boundary layer is there every night, though it could be seen in only one of three.
    assert found.layer_occurrence.sel(statistic="mean", altitude=1000) == 1
    assert found.layer_occurrence_count.sel(altitude=[1000, 4000]).values.tolist() == [2, 4]


def test_where_nothing_is_usable_the_message_says_why(refused):
    why = "distorted_signal.*lidararray check"
    with pytest.raises(InputError, match=why):
        lidararray.climatology(refused, "raman_355", end=FIRST, variables=["extinction"])
    with pytest.raises(InputError, match=f"In the product.*{why}"):
        lidararray.validate(refused, "raman_355", "klett_355", end=FIRST, variables=["extinction"])
    partly = lidararray.climatology(refused, "raman_355", start=SECOND, end=SECOND)
    assert "overlap_still_rising" in partly["optical_depth"].comment


def test_scores_leave_out_what_is_refused_on_either_side(refused, small_station, no_compute):
    spoiled, sound = lidararray.open_archive(refused).product("klett_355"), small_station.contents["klett_355"]
    for sides in ((spoiled, sound), (sound, spoiled)):
        scores = lidararray.validate(sides[0], reference=sides[1], variables=["backscatter"])["backscatter/layers"]
        assert scores.rmsd.max() == 0
    with no_compute():
        lazy = lidararray.score(spoiled, sound.backscatter)
    assert abs(lazy.mean_deviation).max() == 0


def test_a_product_without_verdicts_is_judged_and_other_peoples_profiles_are_not(small_station):
    product = archives.measured(small_station.contents["klett_355"])
    product = product.drop_vars([name for name in product if name.endswith("_verdict")])
    product["backscatter"] = product.backscatter.where(abs(product.altitude - 4000) > 800, -2e-6)

    def count(profiles):
        return lidararray.climatology(profiles, variables=["backscatter"])["backscatter_count"].sel(altitude=4000)

    assert count(product) == 0
    assert count(product[["backscatter", "backscatter_uncertainty", "status"]]) == 6
    assert plot.profiles(product.isel(time=0), ["backscatter"]).axes[0].texts[0].get_text().startswith("Dotted: imposs")


def test_a_network_judges_a_station_of_the_first_release(first_release):
    archive = lidararray.open_archive(first_release)
    joined = lidararray.open_network(first_release / "catalog.yaml").open("klett_355").isel(station=0)
    assert (
        (joined.backscatter_verdict == 0).sum() == archive.product("klett_355", screened=True).backscatter.count() > 0
    )


def test_the_networks_formats_hold_only_usable_values(refused, tmp_path):
    result = lidararray.export_products(refused, "earlinet", tmp_path / "earlinet", product="raman_355")
    back = read_profiles(result.paths)
    assert (back.sizes["time"], len(result.skipped)) == (4, 2)
    assert re.match("2 slots of raman_355 with no usable backscatter.*distorted_signal", result.skipped[0])
    assert max(back.backscatter.max(), back.extinction.max()) < 1e-3

    result = lidararray.export_products(refused, "geoms", tmp_path / "geoms", product="raman_355")
    assert (len(result.paths), len(result.skipped)) == (2, 1)
    with netCDF4.Dataset(result.paths[0]) as file:
        assert file["AEROSOL.EXTINCTION.COEFFICIENT"][:].max() < 1e-3
        for name in ("TOTAL.OPTICAL.DEPTH", "LIDAR_CALIBRATION.FACTOR", "AEROSOL.OPTICAL.DEPTH"):
            assert file[name][:].mask.all()
    with pytest.raises(InputError, match=r"Nothing was exported.*distorted_signal.*lidararray check"):
        lidararray.export_products(refused, "geoms", tmp_path / "none", product="raman_355", end=FIRST)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_screened_export_says_so(refused, tmp_path, name):
    arguments = ["export", str(refused), "--product", "klett_355", "--out", str(tmp_path / name), "--screened"]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    exported, expected = (
        xr.load_dataset(tmp_path / name),
        lidararray.open_archive(refused).product("klett_355", screened=True),
    )
    assert "not usable" in exported.screened
    for key in (
        "backscatter_ratio",
        "extinction",
        "extinction_systematic_terms",
        "optical_depth",
        "extinction_verdict",
    ):
        np.testing.assert_array_equal(exported[key].transpose(*expected[key].dims), expected[key], key)


def test_an_export_of_the_first_release_gains_verdicts(first_release, tmp_path):
    (raman,) = lidararray.export_products(first_release, "netcdf", tmp_path, product="raman_355").paths
    exported, stored = xr.load_dataset(raman), lidararray.open_archive(first_release).product("raman_355").compute()
    assert "extinction_verdict" not in stored
    assert "screened" not in exported.attrs
    assert "extinction_verdict" in exported.extinction.ancillary_variables
    np.testing.assert_array_equal(exported.backscatter, stored.backscatter)
    usable = exported.backscatter.where(exported.backscatter_verdict == 0)
    np.testing.assert_array_equal(usable, lidararray.screen(stored).backscatter)
    assert 0 < usable.count() < stored.backscatter.count()

    counts = [lidararray.climatology(*one)["backscatter_count"] for one in ((raman,), (first_release, "raman_355"))]
    xr.testing.assert_equal(*counts)
    group = ProductStore(Folder.at(first_release)).stored("raman_355")
    days = read_judged(group, [group.layout.first_day], ["backscatter"])
    np.testing.assert_array_equal(days.backscatter_verdict, exported.backscatter_verdict.sel(time=days.time))


def test_refused_values_are_grey_and_set_no_scale(refused):
    nights = lidararray.open_archive(refused).product("raman_355").sel(time=slice(FIRST, SECOND))
    picture = plot.curtain(nights, "extinction").axes[0]
    coloured, grey = picture.collections
    assert max(coloured.get_array().max(), coloured.norm.vmax) < 1e3
    assert not grey.get_array().mask[:, 0].any()
    assert picture.texts[0].get_text().startswith("Grey: distorted signal, overlap still rising")
    panel = plot.profiles(measured(refused).isel(time=[2]), ["extinction"]).axes[0]
    assert max(np.nanmax(panel.lines[0].get_xdata()), panel.get_xlim()[1]) < 1e3
    first = measured(refused).isel(time=0)
    assert plot.profiles(first, ["extinction"]).axes[0].get_xlim()[1] < 100
    assert "distorted signal" in plot.budget(first).axes[0].texts[0].get_text()


def test_the_report_gives_the_reasons(refused):
    row = day._refused(lidararray.open_archive(refused).product("raman_355").sel(time=SECOND).compute())[0]
    assert (row["meaning"], row["spans"]) == (MEANINGS["overlap_still_rising"], ["01:00–02:00"])
    assert row["heights"].endswith("–3.0 km")
    group = ProductStore(Folder.at(refused)).stored("raman_355")
    series = overview.slot_series({"raman_355": group}, range(group.layout.first_day, group.layout.first_day + 4))
    for figure in (overview.optical_depth(series), overview.health(series)):
        assert np.isfinite(figure.axes[0].lines[0].get_ydata()).sum() == 2
        assert "in 4 of 6 slots" in figure.axes[0].get_title("left")


def test_the_viewer_gives_the_reasons(refused):
    pytest.importorskip("panel")
    from tests.view.test_viewer import Analyst

    analyst = Analyst(refused, picture="klett_355", product="klett_355")
    assert f"No usable optical depth: {MEANINGS['overlap_still_rising']}" in analyst.text("facts")
    assert "–3.0 km (backscatter, extinction" in analyst.text("facts")
    assert np.nanmax(analyst.curve()) < 100 < np.nanmax(analyst.curve(column="doubtful"))
    assert (analyst.viewer._curtain._source.data["grey"][0] == Verdict.OVERLAP_STILL_RISING).any()


def test_the_overlap_is_derived_from_refused_cells(refused):
    assert lidararray.derive_overlap(refused, "raman_355", start=FIRST, end=SECOND).attrs["slots"] == 4
