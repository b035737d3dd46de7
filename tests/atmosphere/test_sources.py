import pickle
import shutil

import numpy as np
import pytest
import xarray as xr

from lidararray.atmosphere import Sources, sources, standard_atmosphere
from lidararray.errors import ReadError
from lidararray.station.files import MEMORY_KEY, Files
from lidararray.station.settings import Settings
from lidararray.variables.air import AtmosphereSource as Source

STATION = {"name": "Hill", "id": "hil", "latitude": 51.5, "longitude": 12.9, "altitude_m": 100}
CELLS = np.array([100.0, 3100, 9100])
DAYS = np.arange("2021-03-01", "2021-03-13", dtype="M8[D]")
# The standard atmosphere's temperature at the station.
USUAL = 287.5


def write(folder, name, launches, top=20_000):
    """Soundings by time (None for none), each with its temperature at the station."""
    lines = [("time," if None not in launches else "") + "altitude_m,pressure_hpa,temperature_c"]
    for time, surface in launches.items():
        air = standard_atmosphere(np.arange(100, top, 1000), station_altitude=100, surface_temperature=surface)
        rows = zip(air.altitude.values, air.pressure.values / 100, air.temperature.values - 273.15, strict=True)
        lines += [(f"{time}," if time else "") + f"{z},{p:.3f},{t:.3f}" for z, p, t in rows]
    (folder / name).write_text("\n".join(lines))


def open_sources(folder, files=None, **keys):
    settings = Settings.model_validate({"station": STATION, "atmosphere": {"files": ["*.csv"]} | keys})
    return Sources(files or Files(folder), settings)


def ground(air):
    return air.temperature.values[:, 0].round(2).tolist()


def test_profiles_are_interpolated_in_time_within_the_age_limit(tmp_path):
    write(tmp_path, "a.csv", {"2021-03-05T00:00": 280, "2021-03-05T12:00": 292})
    times = ["2021-03-03T23:00", "2021-03-04T01:00", "2021-03-05T03:00", "2021-03-05T12:00", "2021-03-06T13:00"]
    air = open_sources(tmp_path).at(times, CELLS)
    assert ground(air) == [USUAL, 280, 283, 292, USUAL]
    assert air.atmosphere_source.values.tolist() == [1, 2, 2, 2, 1]
    assert air.temperature_tolerance.values.tolist() == [8, 1, 1, 1, 8]
    assert air.attrs["inputs"] == ["a.csv"]
    assert ground(open_sources(tmp_path, interpolation="nearest").at(times, CELLS)) == [USUAL, 280, 280, 292, USUAL]
    assert ground(open_sources(tmp_path, max_age_h=5).at(times, CELLS)) == [USUAL, USUAL, 280, 292, USUAL]


def test_the_fallbacks(tmp_path):
    anchored = open_sources(tmp_path, files=None, surface_pressure_hpa=990, surface_temperature_c=30)
    assert anchored.problems == ['atmosphere.files: nothing matches "*.csv". Paths are relative to the archive.']
    air = anchored.at(DAYS[:1], CELLS)
    assert (air.pressure[0, 0], air.temperature[0, 0]) == pytest.approx((99_000, 303.15))
    write(tmp_path, "a.csv", {"2021-03-01T00:00": 280})
    strict = open_sources(tmp_path, fallback="none").at(DAYS[[0, 5]], CELLS)
    assert strict.atmosphere_source.values.tolist() == [Source.SOUNDING, Source.NONE]
    assert strict.pressure.notnull().sum("altitude").values.tolist() == [3, 0]
    write(tmp_path, "always.csv", {None: 300})
    assert ground(open_sources(tmp_path).at(DAYS[[0, 5]], CELLS)) == [280, 300]


def test_of_several_files_without_a_time_none_is_chosen(tmp_path):
    write(tmp_path, "20210301.csv", {None: 280})
    write(tmp_path, "20210302.csv", {None: 290})
    both = open_sources(tmp_path)
    assert ground(both.at(DAYS[:1], CELLS)) == [USUAL]
    assert "20210301.csv: it has no time, and neither has 20210302.csv" in both.problems[0]


def test_a_sounding_that_ends_low_has_wider_tolerances(tmp_path):
    write(tmp_path, "a.csv", {None: 280}, top=5200)
    assert open_sources(tmp_path).at(DAYS[:1], CELLS).temperature_tolerance.item() == pytest.approx((1 + 8) / 2)
    stated = open_sources(tmp_path, temperature_tolerance_k=0.5, pressure_tolerance=0).at(DAYS[:1], CELLS)
    assert (stated.temperature_tolerance.item(), stated.pressure_tolerance.item()) == (0.5, 0)


def test_an_all_zero_model_profile_is_named_and_the_next_source_serves(tmp_path, data):
    shutil.copyfile(data / "real/model_profiles/melpitz_20190701_06_51.5_12.9.gdas1", tmp_path / "06.gdas1")
    zeros = "Profile Time:  19  7  1  3  0\n HGTS  TEMP  UWND\n" + "".join(f"{p} 0 0 0\n" for p in (1000, 850, 500))
    (tmp_path / "03.gdas1").write_text(zeros)
    models = Sources(
        Files(tmp_path), Settings.model_validate({"station": STATION, "atmosphere": {"files": ["*.gdas1"]}})
    )
    air = models.at(["2019-07-01T03:00"], CELLS)
    assert models.problems == [
        "03.gdas1: the profile of 2019-07-01T03:00 is not used, as it holds only zeros. Fetch it again."
    ]
    assert (air.attrs["inputs"], air.atmosphere_source.item()) == (["06.gdas1"], Source.MODEL)


def test_a_day_key_changes_exactly_when_the_air_of_that_day_does(tmp_path):
    generator = np.random.default_rng(1)
    slots = np.arange(15, 1440, 30).astype("m8[m]")
    launches, keys, before, changes = {}, {"max_age_h": 24}, None, []
    for _ in range(40):
        key, options = [
            ("max_age_h", [3, 12, 24, 40]),
            ("interpolation", ["linear", "nearest"]),
            ("surface_temperature_c", [5, 25]),
            *[(None, np.arange(0, 12 * 24, 6))] * 3,
        ][generator.integers(6)]
        if key:
            keys[key] = generator.choice(options).item()
        else:
            launches[str(DAYS[0] + generator.choice(options).astype("m8[h]")) + ":00"] = generator.uniform(270, 300)
            write(tmp_path, "all.csv", launches)
        opened = open_sources(tmp_path, **keys)
        now = [(opened.key(day), opened.for_day(day).at(day + slots, CELLS).temperature.values) for day in DAYS]
        whole = opened.at((DAYS[:, None] + slots).ravel(), CELLS).temperature
        np.testing.assert_array_equal(whole, np.concatenate([air for _, air in now]))
        changes += [(a[0] != b[0], not np.array_equal(a[1], b[1])) for a, b in zip(before or now, now, strict=True)]
        before = now
    assert set(changes) == {(False, False), (True, True)}


def test_known_files_are_not_parsed_again_and_a_day_travels_light(tmp_path, monkeypatch):
    for day in DAYS:
        write(tmp_path, f"{day}.csv", {f"{day}T12:00": 280})
    files = Files(tmp_path)
    first = open_sources(tmp_path, files)
    (tmp_path / MEMORY_KEY).parent.mkdir()
    (tmp_path / MEMORY_KEY).write_bytes(files.memory())
    with monkeypatch.context() as patch:
        patch.setattr(sources, "read_air", None)
        parcel = pickle.dumps(open_sources(tmp_path).for_day(DAYS[5]))
    assert parcel.count(b"2021-03") == 3
    xr.testing.assert_identical(pickle.loads(parcel).at(DAYS[5:6], CELLS), first.at(DAYS[5:6], CELLS))


def test_a_file_that_changes_during_a_run_is_named(tmp_path):
    write(tmp_path, "a.csv", {None: 280})
    opened = open_sources(tmp_path)
    write(tmp_path, "a.csv", {None: 281}, top=9000)
    with pytest.raises(ReadError, match=r"a\.csv: the file changed"):
        opened.at(DAYS[:1], CELLS)


def test_in_the_tropics_the_fallback_is_near_the_manaus_sounding(tmp_path, data):
    table = np.loadtxt(data / "real/licel_manaus_20120616_night_cirrus/sonde_data.txt", delimiter=",", skiprows=1)
    pressure, temperature, altitude = table[table[:, 2] < 20_000].T

    def density_error(**keys):
        settings = Settings.model_validate({"station": STATION | {"latitude": -2.9}, "atmosphere": keys})
        air = Sources(Files(tmp_path), settings).at(DAYS[:1], altitude)
        return np.abs(air.pressure / air.temperature / (100 * pressure / temperature) - 1).max()

    assert density_error() < 0.05 < 0.1 < density_error(standard="us76")
