import re
import shutil

import numpy as np
import pytest
from typer.testing import CliRunner

import lidararray
from lidararray.cli import app
from lidararray.errors import InputError
from lidararray.readers.tables import read_overlap
from lidararray.simulate import Lidar, Session, Simulation, boundary_layer
from lidararray.variables.flags import Quality
from lidararray.workflows.overlap import _check, derive_overlap
from tests.archives import without_fit


def slow_overlap(ranges):
    return 1 - np.exp(-((ranges / 700) ** 1.5))


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    lidar = Lidar.of("355", "387", bins=2048, profile_seconds=300, overlap=slow_overlap)
    sky = [boundary_layer(1800, 5e-5, lidar_ratio=50, angstrom=1)]
    simulation = Simulation(lidar, sky, [Session("2024-06-15T00:00", minutes=90)], seed=2)
    folder = simulation.write(tmp_path_factory.mktemp("overlap") / "archive", products={"klett_355": None})
    assert not lidararray.run(folder, folder / "raw", workers=0, report=False).failures
    return folder, simulation


def with_overlap(text, name):
    text = re.sub(r"full_overlap_m = .*\n", "", text)
    return re.sub(r"(\[signals\.\"?3(55|87)\"?\].*\n)", rf'\1overlap_file = "{name}"\n', text)


def test_the_command_recovers_the_simulated_overlap_and_its_file_mends_extinction(station):
    folder, simulation = station
    # The user knows the lidar ratio, which one steady night cannot tell as well.
    options = ["--product", "raman_355", "--out", str(folder / "o.csv"), "--lidar-ratio-tolerance", "2"]
    answer = CliRunner().invoke(app, ["overlap", str(folder), *options])
    assert answer.exit_code == 0, answer.output
    ranges, overlap = read_overlap(folder / "o.csv")
    assert overlap == pytest.approx(slow_overlap(ranges), abs=0.01)
    assert overlap[-1] == 1
    assert re.search(r"set their full_overlap_m = [2-5]\d\d\.", answer.output)

    archive, truth = lidararray.open_archive(folder), simulation.truth().sel(wavelength=354.7)
    mended = archive.preview("2024-06-15", "raman_355", with_overlap(archive.station.text, "o.csv"))
    layer = {"time": truth.time, "altitude": slice(340 + 500, 340 + 1500)}
    expected = float(truth.extinction.sel(layer).mean())
    assert float(mended.extinction.sel(layer).mean()) == pytest.approx(expected, rel=0.05)
    assert not float(archive.product("raman_355").extinction.sel(layer).mean()) > 0.5 * expected


def test_an_overlap_file_in_the_station_does_not_change_the_next_function(station, tmp_path):
    copy = shutil.copytree(station[0], tmp_path / "copy")
    first = derive_overlap(copy, "raman_355", copy / "first.csv")
    (copy / "station.toml").write_text(with_overlap((copy / "station.toml").read_text(), "first.csv"))
    assert derive_overlap(copy, "raman_355").overlap.values == pytest.approx(first.overlap.values, abs=1e-6)


def test_the_systematic_uncertainty_covers_the_error_of_a_wrong_lidar_ratio(station):
    right, wrong = (
        derive_overlap(station[0], "raman_355", lidar_ratio=ratio).sel(range=slice(400, 1200)) for ratio in (50, 60)
    )
    assert (right.overlap > wrong.overlap).all()
    assert (abs(wrong.overlap - slow_overlap(wrong.range)) < wrong.overlap_systematic_uncertainty).all()


@pytest.mark.parametrize(
    ("product", "options", "message"),
    [
        ("clouds", {}, "no Raman product"),
        ("raman_355", {"start": "2020", "end": "2021"}, "no result in this span"),
        ("raman_355", {"reference": (60000, 70000)}, "No cell lies"),
    ],
)
def test_what_cannot_give_a_function_is_refused(station, product, options, message):
    with pytest.raises(InputError, match=message):
        derive_overlap(station[0], product, **options)


@pytest.mark.parametrize(("peak", "doubt", "message"), [(1.4, 0.01, "would be 1.40 at 200 m"), (1, 0.2, "by 20%")])
def test_an_impossible_or_an_uncertain_function_is_refused(peak, doubt, message):
    with pytest.raises(InputError, match=message):
        _check(np.array([0.3, peak, 1]), np.full(3, doubt), np.array([100, 200, 300]))


def test_manaus_negative_extinction_shows_and_its_own_overlap_mends_it(data, tmp_path):
    night = data / "real" / "licel_manaus_20120616_night_cirrus"
    raw = sorted((night / "signals").iterdir())[:60]
    (tmp_path / "station.toml").write_text(without_fit(lidararray.init(tmp_path, raw)))
    shutil.copy(night / "sonde_data.txt", tmp_path)
    text = (tmp_path / "station.toml").read_text().replace("[atmosphere]", '[atmosphere]\nfiles = ["sonde_data.txt"]')
    text = text[: text.index("[products.")] + '[products.r]\nmethod = "raman"\nelastic = "355"\nraman = "387"\n'
    (tmp_path / "station.toml").write_text(text + 'extinction = "guided"\n')
    assert not lidararray.run(tmp_path, raw, workers=0, report=False).failures
    archive = lidararray.open_archive(tmp_path)
    stored = archive.product("r").load()
    layer = {"time": stored.time[stored.status == 0], "altitude": slice(1800, 3000)}
    assert (stored.extinction.sel(layer).mean("altitude") < -2e-5).all()
    assert (stored.quality_flag.sel(layer) & Quality.INSTRUMENTAL).all()

    # The function comes from the first half hour alone, so the second is a real test of it.
    first, second = layer["time"].values[:2]
    start = (second - np.timedelta64(15, "m")).astype("M8[s]")
    period = f"[[periods]]\nstart = {start}\nend = 2013-01-01T00:00:00\nexclude = true\n"
    (tmp_path / "station.toml").write_text(archive.station.text + period)
    lidararray.process(tmp_path, workers=0)
    assert derive_overlap(tmp_path, "r", tmp_path / "o.csv").attrs["last"] == str(first)[:16]
    mended = archive.preview(second.astype("M8[D]"), "r", with_overlap(archive.station.text, "o.csv"))
    mended = mended.sel(time=second, altitude=layer["altitude"])
    assert (mended.extinction > 0).all()
    assert not (mended.quality_flag & Quality.INSTRUMENTAL).any()
