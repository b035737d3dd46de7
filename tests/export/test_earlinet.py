import re
import shutil

import netCDF4
import numpy as np
import pytest
from typer import Typer
from typer.testing import CliRunner

from lidararray.cli.export import command
from lidararray.errors import InputError
from lidararray.export import export
from lidararray.readers.profiles.dataset import read_profiles
from lidararray.variables.flags import Cloud
from lidararray.variables.verdicts import Verdict


@pytest.fixture(scope="module")
def exported(archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlinet")
    return folder, export(archive, "earlinet", folder)


def layout(path):
    with netCDF4.Dataset(path) as file:
        variables = {
            (name, str(variable.dtype), dims, attribute)
            for name, variable in file.variables.items()
            for attribute in ["", *variable.ncattrs()]
            # One real file has no dimension for the shots.
            for dims in [variable.dimensions or ("time",) * (name == "shots")]
        }
        return variables | {(name, type(value)) for name, value in file.__dict__.items()}


def test_the_files_and_their_names(exported):
    folder, result = exported
    assert (result.missing, result.skipped) == ([], ["attenuated_355 has no backscatter profile"])
    assert sorted(path.name for path in (folder / "raman_355").iterdir()) == [
        f"EARLINET_AerRemSen_hil_Lev01_{kind}0355_{span}_v01_qc00.nc"
        for kind in "be"
        for span in ("202406302200_202406302230", "202406302230_202406302300", "202407010000_202407010030")
    ]
    assert len(result.paths) == 3 * 5


@pytest.mark.parametrize("source", ["earlinet_db_products", "scc_elda_products"])
@pytest.mark.parametrize(
    ("ours", "has"),
    [
        ("klett_355/*b0355*", {"elastic_backscatter_algorithm"}),
        ("raman_355/*b0355*", {"raman_backscatter_algorithm"}),
        ("raman_355/*e0355*", {"extinction"}),
        ("klett_532/*b0532*", {"volumedepolarization", "elastic_backscatter_algorithm"}),
    ],
)
def test_all_that_the_real_files_of_a_kind_share_is_there(exported, data, source, ours, has):
    real = [layout(path) for path in (data / "reference" / source).iterdir()]
    alike = [one for one in real if has <= {item[0] for item in one}]
    everywhere = set.intersection(*(alike if len(alike) > 1 else real))
    assert len(everywhere) > 90
    absent = everywhere - layout(next(exported[0].glob(ours)))
    # The checks of EARLINET's database are described by it alone; the other variable is the older name of a flag.
    assert not {
        item
        for item in absent
        if not (re.search("quality_control", item[0]) and item[3]) and item[0] != "molecular_calculation_source"
    }


def test_flags_and_units_mean_what_they_mean_in_the_real_files(exported, data):
    def meanings(paths):
        found = set()
        for path in paths:
            with netCDF4.Dataset(path) as file:
                found |= {
                    (name, key, str(np.asarray(value).tolist()))
                    for name, variable in file.variables.items()
                    for key, value in variable.__dict__.items()
                    if key in ("flag_values", "flag_masks", "flag_meanings", "units", "_FillValue")
                }
        return found

    ours = meanings(exported[0].glob("*/*202407010000*"))
    assert len(ours) > 80
    # The quality controls are missing values in our files, and never in the database's.
    assert not {
        item for item in ours - meanings(data.glob("reference/*_products/*")) if "quality_control" not in item[0]
    }


@pytest.mark.parametrize(
    ("product", "quantities"),
    [
        ("raman_355", ["backscatter", "extinction", "lidar_ratio"]),
        ("klett_532", ["backscatter", "volume_depolarization", "particle_depolarization"]),
        ("layered_355", ["backscatter"]),
    ],
)
def test_usable_cells_read_back_unchanged(exported, stored, product, quantities):
    ours, back = stored(product), read_profiles(exported[0] / product)
    np.testing.assert_array_equal(back.time_bounds, np.c_[ours.measurement_start, ours.measurement_stop])
    np.testing.assert_array_equal(back.altitude, ours.altitude)
    np.testing.assert_array_equal(back.cloud_flag & Cloud.CIRRUS, ours.cloud_flag & Cloud.CIRRUS)
    assert ("extinction" in back) == ("extinction" in quantities)
    for name in quantities:
        in_cloud = (ours[f"{name}_verdict"] == Verdict.CLOUD) & (ours.cloud_flag & Cloud.BEAM_EXTINGUISHED == 0)
        usable = (ours[f"{name}_verdict"] == Verdict.USABLE) | in_cloud
        assert 50 < usable.sum() < usable.size
        for key in (name, f"{name}_uncertainty"):
            np.testing.assert_array_equal(back[key], ours[key].where(usable), key)


def facts(path):
    with netCDF4.Dataset(path) as file:
        return file.__dict__ | {name: variable[:].squeeze().tolist() for name, variable in file.variables.items()}


def test_each_file_tells_how_its_own_slot_was_made(exported):
    first, second, third = map(facts, sorted((exported[0] / "klett_532").iterdir()))
    assert [one["backscatter_calibration_value"] for one in (first, second, third)] == pytest.approx([1, 1.02, 1])
    assert second["backscatter_calibration_search_range"] == [7340, 9340]
    # 2 is "Rayleigh_fit" in ELDA's files.
    assert [one["backscatter_calibration_range_search_algorithm"] for one in (first, second)] == [2, None]
    assert [one["cirrus_contamination"] for one in (first, second, third)] == [1, 1, 2]
    assert (first["earlinet_product_type"], first["atmospheric_molecular_calculation_source"]) == (6, 1)
    assert (first["PI"], first["Data_Originator_affiliation"]) == ("Ada Maria Muster", "Universität Hügel")
    assert first["time"] == first["time_bounds"][0]
    raman = facts(next(exported[0].glob("raman_355/*e0355*")))
    assert raman["extinction_assumed_wavelength_dependence"] == pytest.approx(0.8)
    assert (raman["extinction_evaluation_algorithm"], raman["backscatter_evaluation_method"]) == (1, 0)


def test_one_product_does_not_replace_anothers_files(archive, tmp_path):
    export(archive, "earlinet", tmp_path, product="klett_355", start="2024-07")
    with pytest.raises(InputError, match='is an export of "hil klett_355", not of "hil raman_355"'):
        export(archive, "earlinet", tmp_path, product="raman_355", start="2024-07")


def test_the_command_names_missing_credits_and_reports_the_settings_that_were_used(archive, tmp_path):
    copy = shutil.copytree(archive, tmp_path / "copy", ignore=shutil.ignore_patterns("raw"))
    text = (copy / "station.toml").read_text()
    (copy / "station.toml").write_text(
        re.sub(r"(?m)^(email|system) .*", "", text).replace("angstrom = 0.8", "angstrom = 2")
    )
    app = Typer()
    app.command()(command)
    arguments = [copy, "--format", "earlinet", "--out", tmp_path / "out", "--product", "raman_355"]
    done = CliRunner().invoke(app, [*map(str, arguments), "--start", "2024-07"])
    assert done.exit_code == 0, done.stderr
    assert "credits.pi.email, credits.system." in done.stderr
    assert facts(done.stdout.split()[1])["extinction_assumed_wavelength_dependence"] == pytest.approx(0.8)
