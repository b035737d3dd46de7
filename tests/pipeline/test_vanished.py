"""An input that stored days were made with, and that is gone, stops `process`. A deliberate change does not."""

import json
import shutil

import pytest
from typer.testing import CliRunner

import lidararray
from lidararray.archive.folder import Folder
from lidararray.archive.products import ProductStore
from lidararray.cli import app
from lidararray.errors import InputError
from lidararray.variables.air import AtmosphereSource
from tests import archives
from tests.archives import DAYS, update


def sounding(day):
    air = archives.simulation().sounding()
    levels = zip(air.altitude.values, air.pressure.values / 100, air.temperature.values - 273.15, strict=True)
    return "\n".join(
        ["time,altitude_m,pressure_hpa,temperature_c", *(f"{day}T02:00,{z},{p},{t}" for z, p, t in levels)]
    )


def photometer(*days, depth=0.2):
    return "time,aod_340nm,aod_380nm\n" + "".join(f"{day}T01:15:00,{depth},{depth}\n" for day in days)


@pytest.fixture(scope="module")
def station(small_station, tmp_path_factory):
    """Each night has a sounding and a photometer file of its own."""
    archive = tmp_path_factory.mktemp("vanished") / "archive"
    changes = {"atmosphere": {"files": ["air/*.csv"], "max_age_h": 1.5}, "photometer": {"files": ["sun/*.csv"]}}
    archives.simulation().write_station(archive, products={"raman_355": None}, **changes)
    for folder, text in (("air", sounding), ("sun", photometer)):
        (archive / folder).mkdir()
        for day in DAYS:
            (archive / folder / f"{day}.csv").write_text(text(day))
    update(archive, small_station.raw)
    return archive


@pytest.fixture
def archive(station, tmp_path):
    return shutil.copytree(station, tmp_path / "archive")


def edit(archive, old, new):
    text = (archive / "station.toml").read_text()
    assert old in text
    (archive / "station.toml").write_text(text.replace(old, new))


def klett(archive):
    return archives.measured(lidararray.open_archive(archive).product("klett_355"))


def assert_stops(archive, message, **options):
    before = archives.stamps(archive)
    with pytest.raises(InputError, match=message):
        lidararray.process(archive, workers=0, **options)
    assert archives.stamps(archive) == before


@pytest.mark.parametrize(("folder", "section"), [("air", "atmosphere"), ("sun", "photometer")])
def test_a_folder_out_of_reach(archive, tmp_path, folder, section):
    (archive / folder).rename(tmp_path / "away")
    shutil.rmtree(archive / ".cache")
    message = rf"3 days \(2020-03-01 to 2020-03-04\) were made with 3 files of {section}.files, but nothing matches"
    assert_stops(archive, message)
    assert_stops(archive, "--accept-missing", force=True)
    edit(archive, "lidar_ratio_sr = 50", "lidar_ratio_sr = 40")
    assert_stops(archive, message, start=DAYS[2])
    edit(archive, "lidar_ratio_sr = 40", "lidar_ratio_sr = 50")
    (tmp_path / "away").rename(archive / folder)
    assert update(archive).done == 0


@pytest.mark.parametrize("folder", ["air", "sun"])
def test_one_file_gone_or_emptied(archive, folder):
    file = archive / folder / f"{DAYS[1]}.csv"
    file.write_text("<html>503 Service Unavailable</html>")
    assert_stops(archive, rf"1 day \(2020-03-02\).* {folder}/2020-03-02.csv no longer gives")
    file.unlink()
    assert_stops(archive, rf"1 day \(2020-03-02\).* {folder}/2020-03-02.csv is gone")
    assert update(archive, start=DAYS[2], force=True).done == 1


def test_another_source_does_not_silently_take_over(archive):
    shutil.copytree(archive / "air", archive / "model")
    for file in (archive / "model").iterdir():
        file.write_text(file.read_text().replace("T02:00", "T01:30"))
    edit(archive, '"air/*.csv"', '"air/*.csv", "model/*.csv"')
    shutil.rmtree(archive / "air")
    assert_stops(archive, r'nothing matches "air/\*.csv"')


def test_going_on_deliberately(archive):
    (archive / "air" / f"{DAYS[1]}.csv").unlink()
    ended = CliRunner().invoke(app, ["process", str(archive), "--workers", "0", "--accept-missing"])
    assert ended.exit_code == 0
    sources = [AtmosphereSource.SOUNDING, AtmosphereSource.STANDARD_ATMOSPHERE, AtmosphereSource.SOUNDING]
    assert klett(archive).atmosphere_source.values[::2].tolist() == sources
    assert update(archive, force=True, start=DAYS[1], end=DAYS[1]).done == 1


@pytest.mark.parametrize(
    "changes",
    [
        {'"air/*.csv"': '"later/*.csv"', '"sun/*.csv"': '"later/*.lev20"'},
        {'"air/*.csv"': '"air/*-01.csv"', '["sun/*.csv"]': "[]"},
        {"max_age_h = 1.5": "max_age_h = 0.1"},
    ],
)
@pytest.mark.filterwarnings("ignore:.*out of date")
def test_a_change_of_the_station_file_is_deliberate(archive, changes):
    for old, new in changes.items():
        edit(archive, old, new)
    assert update(archive, start=DAYS[2]).done == 1
    assert klett(archive).atmosphere_source[-1] == AtmosphereSource.STANDARD_ATMOSPHERE


def test_files_that_are_renamed_or_downloaded_anew_have_not_vanished(archive):
    for file in list((archive / "air").iterdir()):
        file.rename(file.with_name(f"launch-{file.name}"))
    for file in list((archive / "sun").iterdir()):
        file.unlink()
    (archive / "sun" / "all.csv").write_text(photometer(*DAYS, depth=0.25))
    assert update(archive).done == 3
    assert klett(archive).photometer_optical_depth.values == pytest.approx(0.25)


def test_the_first_release_named_no_photometer_files(archive):
    ledger = ProductStore(Folder.at(archive)).ledger
    for day in DAYS:
        record = json.loads(json.dumps(ledger.get(day, "klett_355")))
        del record["station_file"], record["inputs"]["photometer"]
        ledger.put(day, "klett_355", record)
    ledger.flush()
    (archive / "sun" / f"{DAYS[0]}.csv").unlink()
    assert_stops(
        archive, r'1 day \(2020-03-01\) were made with photometer.files, but no file of "sun', products="klett_355"
    )
