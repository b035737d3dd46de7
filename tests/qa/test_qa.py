"""Each instrument test passes a sound simulated lidar, and fails one with the fault that it is for."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import lidararray
from lidararray.cli import app
from lidararray.errors import InputError
from lidararray.simulate import Lidar, Ramp, Session, Simulation, boundary_layer
from lidararray.station.site import Grid
from lidararray.variables.flags import Status
from lidararray.workflows.qa import run_test
from tests.archives import measured, update

RECORD = {"bins": 1024, "bin_width": 30, "profile_seconds": 120}
ORDER = ("north", "east", "south", "west", "north")
HAZE = (boundary_layer(1200, 1e-4),)


def at(minute):
    return np.datetime64("2024-06-15T00:00") + np.timedelta64(minute, "m")


def simulated(lidar, *sessions, sky=HAZE):
    return Simulation(lidar, sky, sessions, seed=2, grid=Grid(step_m=120, top_m=12000))


def ingested(folder, made, **changes):
    made.write_station(folder, **changes)
    assert not lidararray.ingest(folder, made.raw(), workers=0).failures
    return folder


def verdicts(results):
    return {"/".join(one["channels"]): one["verdict"] for one in results}


def table(result):
    lines = Path(result["file"]).read_text("ascii").splitlines()
    header = dict(line.split(" = ") for line in lines if " = " in line)
    return header, dict(
        zip(lines[len(header)].split(", "), np.loadtxt(lines[len(header) + 1 :], delimiter=",").T, strict=True)
    )


def sectors(*, declared=True, pause=0, order=ORDER):
    return [Session(at(20 + (4 + pause) * i), 4, name, declared) for i, name in enumerate(order)]


def test_telecover_fails_the_receiver_with_a_vignetted_sector(tmp_path):
    lidar = Lidar.of("355", "387", detection="analog", **RECORD).changed("387", vignetting=0.3)
    archive = ingested(tmp_path, simulated(lidar, *sectors()))
    (sound,), (faulty,) = (
        run_test(archive, "telecover", tmp_path / "qa", channels=["355"]),
        run_test(archive, "telecover", channels=["BT1"]),
    )
    assert (sound["verdict"], faulty["verdict"]) == ("pass", "fail")
    assert 200 < sound["values"]["lowest_range_m"] < 400 < 900 < faulty["values"]["lowest_range_m"]
    assert "E1 is off by -" in faulty["evidence"]
    header, columns = table(sound)
    assert list(columns) == ["range", "N1", "E1", "S1", "W1", "N2"]
    assert header["date of measurement, time, duration of measurement"] == "15.06.2024, 00:20UTC, 1200 s"
    assert header["signal"] == "355, total, analog, not-dark-subtracted"
    assert columns["range"][0] == 0.015
    assert columns["N1"][5] > 1.5 * columns["S1"][5]


def test_telecover_does_not_blame_the_lidar_for_air_that_changed(tmp_path):
    haze = [boundary_layer(1200, Ramp({at(20): 1e-4, at(40): 4e-4}))]
    made = simulated(Lidar.of("532", detection="analog", **RECORD), *sectors(), sky=haze)
    (result,) = run_test(ingested(tmp_path, made), "telecover")
    assert (result["verdict"], "the air changed" in result["evidence"]) == ("not judged", True)


@pytest.mark.parametrize("way", ["periods", "folders", "nothing"])
def test_telecover_profiles_stay_out_of_the_sky_s_means(tmp_path, way):
    lidar, sky = Lidar.of("355", detection="analog", **RECORD), [Session(at(0), 20), Session(at(46), 14)]
    made = simulated(lidar, *sky, *sectors(declared=way == "periods", pause=1))
    made.write_station(tmp_path / "archive", station={"find_telecover": way == "nothing"}, clouds={"screen": False})
    paths = made.write_raw(tmp_path / "raw")
    if way == "folders":
        # As copies, which arrive after the files have been taken for the sky.
        lidararray.ingest(tmp_path / "archive", tmp_path / "raw", workers=0)
        for number, path in enumerate(paths[10:20]):
            (folder := tmp_path / "raw" / "telecover" / ORDER[number // 2]).mkdir(parents=True, exist_ok=True)
            (folder / path.name).write_bytes(path.read_bytes())
    update(tmp_path / "archive", tmp_path / "raw")
    product = measured(lidararray.open_archive(tmp_path / "archive").product("klett_355"))
    assert product.status.values.tolist() == [Status.GOOD] * 2
    assert product.profile_count.values.tolist() == [10, 7]
    (result,) = run_test(tmp_path / "archive", "telecover")
    assert (result["verdict"], result["profiles"], "assumed" in result["evidence"]) == ("pass", 10, way == "nothing")


def test_sectors_that_cannot_be_told_apart_are_refused_until_their_length_is_given(tmp_path):
    lidar = Lidar.of("355", detection="analog", **RECORD)
    archive = ingested(
        tmp_path, simulated(lidar, *sectors(declared=False), Session(at(50), 8, "inner"), Session(at(58), 8, "outer"))
    )
    assert [(one["part"], one["verdict"]) for one in run_test(archive, "telecover")] == [("rings", "pass")]
    span = {"start": str(at(20)), "end": str(at(40))}
    with pytest.raises(InputError, match="make no whole rounds"):
        run_test(archive, "telecover", **span, per_sector=3)
    assert verdicts(run_test(archive, "telecover", **span, per_sector=2)) == {"BT0": "pass"}


def test_rayleigh_fails_an_undershoot_and_an_overlap_that_keeps_rising(tmp_path):
    lidar = Lidar.of("355", "387", "532", **RECORD).changed("532", undershoot=0.05)
    lidar = lidar.changed("387", detection="counting", overlap_deficit=0.5, overlap_creep_m=3000)
    archive = ingested(tmp_path, simulated(lidar, Session(at(0), 30)))
    found = verdicts(run_test(archive, "rayleigh"))
    assert found == {"BT0": "pass", "BC0": "pass", "BC1": "fail", "BT2": "fail", "BC2": "pass"}

    (result,) = run_test(archive, "rayleigh", tmp_path / "qa", channels=["BC0"], window=(5000, 9000))
    header, columns = table(result)
    low, high = map(float, header["lower and upper Rayleigh height limits"].split(", "))
    assert 5 <= low < high <= 9
    clean = (columns["range"] > 2.5) & (columns["range"] < 9)
    ratio = columns["RangeCorrectedSignal"][clean] / columns["attnRayleighBSC"][clean]
    # The simulator's constant, less the haze's transmission out and back.
    expected = lidar.constant(lidar["355"], at(0)[None])[0] * np.exp(-2 * 0.12 * (532 / 354.7) ** HAZE[0].angstrom)
    assert ratio.mean() == pytest.approx(expected, rel=0.05)


def test_dark_fails_a_pattern_that_changes_or_is_huge_and_a_light_leak(tmp_path):
    lidar = Lidar.of("355", "387", "532", dark_pattern_mv=0.02, **RECORD)
    lidar = lidar.changed("387", dark_jitter=1.0).changed("532", dark_mhz=0.5, dark_pattern_mv=0.5)
    results = run_test(ingested(tmp_path, simulated(lidar, Session(at(0), 16, "dark"))), "dark")
    assert verdicts(results) == dict.fromkeys(["BT0", "BC0", "BC1"], "pass") | dict.fromkeys(
        ["BT1", "BT2", "BC2"], "fail"
    )
    assert results[0]["values"]["offset"] == pytest.approx(2, abs=0.01)
    assert results[5]["values"]["offset"] == pytest.approx(0.5, rel=0.01)


def calibrated(folder, changes=None, **faults):
    lidar = Lidar.of("532p", "532s", detection="counting", rate_mhz=100, **RECORD, **faults)
    turns = [Session(at(30), 6, "plus45"), Session(at(36), 6, "minus45")]
    return ingested(folder, simulated(lidar, Session(at(0), 30), *turns), signals={"532": changes or {}})


def test_polarization_passes_with_the_true_gain_ratio_and_writes_t_before_r(tmp_path):
    (result,) = run_test(calibrated(tmp_path, rotation=1), "polarisation", tmp_path / "qa")
    assert result["verdict"] == "pass"
    assert result["values"]["gain_ratio"] == pytest.approx(2.5, rel=0.01)
    assert result["values"]["rotation_deg"] == pytest.approx(1, abs=0.1)
    assert result["values"]["clean_air_offset"] == pytest.approx(0, abs=0.001)
    header, columns = table(result)
    assert list(columns) == ["range", "ITplus45", "IRplus45", "ITminus45", "IRminus45", "ITRayleigh", "IRRayleigh"]
    assert columns["IRRayleigh"][150:].sum() < 0.1 * columns["ITRayleigh"][150:].sum()
    assert list(map(float, header["GR, GT, HR, HT, K"].split())) == pytest.approx([1, 1, -0.9994, 0.9994, 1], abs=1e-4)
    assert header["date of calibration measurement, time, duration of measurement"].endswith("00:30UTC, 720 s")


def test_polarization_fails_a_turned_calibrator_and_cross_talk_that_is_not_stated(tmp_path):
    (turned,) = run_test(calibrated(tmp_path / "turned", rotation=5), "polarization")
    assert (turned["verdict"], turned["values"]["rotation_deg"]) == ("fail", pytest.approx(5, abs=0.2))
    (leaky,) = run_test(calibrated(tmp_path / "leaky", {"cross_gh": [1, -0.94]}), "polarization")
    assert (leaky["verdict"], leaky["values"]["clean_air_offset"]) == ("fail", pytest.approx(-0.03, abs=0.002))


def test_the_command_prints_verdicts_and_refuses_what_is_not_there(small_station, tmp_path):
    arguments = ["qa", str(small_station.archive), "rayleigh", "--channel", "BC1", "--out", str(tmp_path), "--json"]
    ended = CliRunner().invoke(app, [*arguments, "--day", "2020-03-02"])
    (result,) = json.loads(ended.stdout)
    assert (ended.exit_code, result["verdict"], result["start"]) == (0, "pass", "2020-03-02T01:00:00")
    assert "ATLAS's defaults" in ended.stderr
    assert Path(result["figure"]).read_bytes().startswith(b"\x89PNG")
    for test, options, said in [
        ("dark", {}, "no dark measurement in the archive"),
        ("telecover", {"day": "2020-03-01"}, "no telecover measurement on 2020-03-01"),
        ("rayleigh", {"day": "2020-03-03"}, "no clear profile"),
        ("rayleigh", {"channels": ["BC9"]}, "BC9"),
        ("rayleigh", {"start": "2020-03-01"}, "both --start and --end"),
        ("rayleigh", {"window": (6, 8)}, "ranges in m"),
        ("raleigh", {}, "rayleigh"),
    ]:
        with pytest.raises(InputError, match=said):
            run_test(small_station.archive, test, **options)


def test_sao_paulo(data, tmp_path):
    # The data's README: by day the Raman channels see only sky, and 6 to 8 km serves as the reference at 532 nm.
    files = sorted(
        path for path in (data / "real/licel_saopaulo_20170928_day_dark_aeronet").rglob("*/*") if path.is_file()
    )
    lidararray.init(tmp_path, files[::6])
    lidararray.ingest(tmp_path, files, workers=0)
    assert set(verdicts(run_test(tmp_path, "dark")).values()) == {"pass"}
    found = verdicts(run_test(tmp_path, "rayleigh", channels=["BT0", "BT1", "BT4"]))
    assert found == {"BT0": "not judged", "BT1": "pass", "BT4": "not judged"}


GRANADA = """
station = { name = "Granada", id = "gra", latitude = 38.16, longitude = -3.6, altitude_m = 680 }
channels.2204.bin_width_m = 3.75
signals.532 = { channels = ["2204"], wavelength_nm = 532.1 }
products.klett = { method = "klett", elastic = "532" }
"""


def test_granada(data, tmp_path):
    (tmp_path / "station.toml").write_text(GRANADA)
    lidararray.ingest(tmp_path, data / "reference/scc_granada_20230222/raw", workers=0)
    (dark,), (rayleigh,) = (run_test(tmp_path, test) for test in ("dark", "rayleigh"))
    assert (dark["verdict"], dark["profiles"], rayleigh["verdict"]) == ("pass", 10, "pass")
    # The chain's own product has particles up to 5 km.
    assert rayleigh["values"]["window_bottom_m"] > 5000
