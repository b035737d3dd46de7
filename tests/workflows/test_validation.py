"""`validate` on stored products, against each kind of reference."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import lidararray
from lidararray.analysis.tables import score_table
from lidararray.cli import app
from lidararray.errors import LidarArrayError
from lidararray.readers.profiles.dataset import read_profiles
from lidararray.simulate import Lidar, Session, Simulation, boundary_layer, dust
from lidararray.station.site import Grid
from tests.analysis.made import product

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """A noon and a night, processed with the true lidar ratio, and with a wrong one as the variant "low"."""
    sessions = [Session("2024-06-30T11:00", 60), Session("2024-07-01T23:00", 60)]
    lidar = Lidar.of("532", bins=3000, profile_seconds=300)
    simulation = Simulation(lidar, [boundary_layer(), dust()], sessions, grid=Grid(step_m=120, top_m=12000))

    twin = {"twin": {"method": "iterative", "elastic": "532"}}
    folder = simulation.write(tmp_path_factory.mktemp("hillside"), products=twin)
    (folder / "station-low.toml").write_text("products.klett_532.lidar_ratio_sr = 30")
    lidararray.ingest(folder, folder / "raw", workers=0)
    lidararray.process(folder, variant="low", products="klett_532", workers=0)
    assert not lidararray.process(folder, workers=0).failures
    return folder


def pooled(archive, reference, name="backscatter", **options):
    scores = lidararray.validate(archive, "klett_532", reference, variables=[name], **options)
    return scores[name]["layers"].to_dataset().isel(season=0, daylight=0, layer=0)


def test_the_command_gives_json_netcdf_and_plots_that_agree_with_score(archive, tmp_path):
    arguments = [str(archive), "--product", "klett_532", "--reference", str(archive / "truth.zarr"), "--no-smooth"]
    options = ["--layer", "dust=3200:4500", "--variable", "backscatter", "--json", "--out", str(tmp_path / "v.nc")]
    result = CliRunner().invoke(app, ["validate", *arguments, *options])
    assert result.exit_code == 0
    record = json.loads(result.stdout)["scores"][0]
    truth = xr.open_zarr(archive / "truth.zarr").backscatter.isel(wavelength=0)
    single = lidararray.score(
        lidararray.open_archive(archive).product("klett_532").backscatter, truth, {"dust": (3200, 4500)}
    )
    assert (record["profiles"], record["passed"]) == (4, True)
    assert record["relative_deviation"] == pytest.approx(single.relative_deviation.mean().values)
    assert "lidar_ratio" in record["systematic_terms"]
    with xr.open_dataset(tmp_path / "v.nc", group="backscatter/profiles") as stored:
        np.testing.assert_allclose(stored.nrmsd, single.nrmsd, rtol=1e-6)
        assert stored.daylight.values.tolist() == ["day", "day", "night", "night"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["v.nc", "v_backscatter.png"]


def test_another_product_and_a_variant_serve_by_name_or_by_path(archive):
    assert abs(pooled(archive, "twin").relative_bias) < 0.005
    # Too low a lidar ratio corrects too little attenuation, and so leaves more backscatter near the ground.
    by_name = pooled(archive, "low")
    assert by_name.relative_bias < -0.05
    for path in ("products-low.zarr", "products-low.zarr/klett_532"):
        assert pooled(archive, archive / path).relative_bias == by_name.relative_bias
    assert pooled(lidararray.open_archive(archive, "low"), archive).mean_deviation == -by_name.mean_deviation


def test_the_photometer_scores_the_sunny_slots(archive):
    found = pooled(archive, archive / "photometer/simulated.lev20", "optical_depth")
    assert found.profiles == 2
    assert abs(found.mean_deviation) < 0.01


@pytest.mark.parametrize(("format", "split"), [("netcdf", "month"), ("zarr", None), ("earlinet", None)])
def test_a_product_equals_its_own_export(archive, tmp_path, format, split):
    out = tmp_path / ("all.zarr" if format == "zarr" else "files")
    lidararray.export_products(archive, format, out, product="klett_532", split=split)
    found = pooled(archive, out)
    assert found.profiles == 4
    assert found.nrmsd < 1e-6
    assert pooled(archive, out, start="2024-07").profiles == 2


@pytest.mark.parametrize(
    ("pattern", "name"),
    [("real/pollyxt_products/*profiles.nc", "extinction"), ("reference/earlinet_db_products/*hpb*", "backscatter")],
)
def test_real_picasso_and_earlinet_files_are_brought_to_the_products_grid_and_time(data, pattern, name):
    # Two half hours that hold 1.1 times the file's own mean in cells of 300 m.
    theirs = read_profiles(str(data / pattern), wavelength=355)
    ground = theirs.station_altitude
    edges = ground + np.arange(900, 3001, 300)
    means = theirs[name][0].groupby_bins("altitude", edges).mean().values
    starts = theirs.time.values[0] + np.array([-30, 0], "m8[m]")
    ours = product(starts, edges[1:] - 150, **{name: 1.1 * means}).assign_attrs(wavelength=354.7)
    scores = lidararray.validate(ours, reference=str(data / pattern), layers={"all": (0, 9000)})
    assert scores.pairs == 1
    assert scores[name]["layers"].relative_bias[0, 0, 0] == pytest.approx(0.1, abs=0.015)


def test_a_real_aeronet_file_is_taken_at_the_lidars_wavelength(data):
    # The file's three rows from 16:00 to 16:30 at 500 and 675 nm give 0.581, 0.622 and 0.623 by Ångström's law.
    ours = product(["2017-09-28T16:00"], optical_depth=0.5)
    scores = lidararray.validate(ours, reference=str(data / "real/licel_saopaulo_20170928_day_dark_aeronet/*.lev20"))
    assert scores["optical_depth/profiles"].reference_mean.item() == pytest.approx(0.609, abs=0.003)
    with pytest.raises(LidarArrayError, match="several sites"):
        lidararray.validate(ours, reference=data / "real/aeronet")


def test_a_damaged_reference_file_is_named_and_the_rest_is_scored(archive, tmp_path):
    shutil.copy(archive / "photometer/simulated.lev20", tmp_path)
    (tmp_path / "cut.lev20").write_text("AERONET Version 3;\n")
    result = CliRunner().invoke(app, ["validate", str(archive), "--product", "klett_532", "--reference", str(tmp_path)])
    assert result.exit_code == 1
    assert "cut.lev20" in result.stderr
    assert "2 matched profiles" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("klet_532", "twin"), {}, 'Did you mean "klett_532"'),
        (("klett_532", "lwo"), {}, 'Did you mean "low"'),
        (("klett_532", "twin"), {"variant": "high"}, 'no variant "high"'),
        (("klett_532", "station.toml"), {}, "neither profiles nor"),
        (("klett_532", "twin"), {"start": "2030"}, "days run from 2024-06-30 to 2024-07-01"),
        (("klett_532", "twin"), {"layers": {"pbl": (1, 3)}}, "No cell lies in pbl=1:3. Give layers in metres"),
        (("klett_532", "twin"), {"variables": ["backscater"]}, 'Did you mean "backscatter"'),
        (("klett_532", "twin"), {"out": "scores.csv"}, "ends in .nc or .zarr"),
    ],
)
def test_mistakes_are_named(archive, arguments, options, message):
    with pytest.raises(LidarArrayError, match=message):
        lidararray.validate(archive, *arguments, **options)


def test_only_an_earlier_result_is_replaced(archive):
    with pytest.raises(LidarArrayError, match="is no earlier validation"):
        lidararray.validate(archive, "klett_532", "twin", out=archive / "products.zarr")


def test_a_variable_without_values_gets_a_line_and_no_empty_table(archive):
    ours = lidararray.open_archive(archive).product("klett_532")[["backscatter", "extinction", "status"]].compute()
    table = score_table(lidararray.validate(ours, reference=ours.assign(extinction=ours.extinction * np.nan)))
    assert table.endswith("\n\nextinction: no usable value on both sides")
