"""The health record of a simulated lidar that changes half-way through, and what `check` makes of it."""

import io
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import lidararray
from lidararray.cli import app
from lidararray.pipeline.contents import ArchiveContents
from lidararray.pipeline.health import health_rows, health_table
from lidararray.pipeline.plan import Plan
from lidararray.products.health import entries
from lidararray.simulate import Lidar
from lidararray.view.report.health import health_figure
from lidararray.view.report.pages import png
from lidararray.workflows.check import health
from tests.archives import append, simulation, update

SOUND = Lidar.of("355", "387", bins=2048, profile_seconds=450, full_overlap_m=800.0)
WORN = replace(SOUND, power=0.4).changed("355", dead_time_ns=6.0, analog_noise_mv=0.3, mv_per_mhz=0.036)
WORN = WORN.changed("387", lag=8.0)
# The moon was new on 2020-03-24.
NIGHTS = [f"2020-03-{day}T00:00" for day in range(21, 27)]


@pytest.fixture(scope="module")
def changed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("changed")
    halves = simulation(NIGHTS[:3], lidar=SOUND), simulation(NIGHTS[3:], lidar=WORN)
    halves[0].write_station(folder, products={"raman_355": None})
    raw = xr.concat([half.raw() for half in halves], "time", data_vars="minimal", coords="minimal", compat="override")
    assert not lidararray.run(folder, raw, workers=0, report=False).failures
    return folder


def plan_of(folder):
    return Plan(ArchiveContents(folder).require().with_raw())


def test_the_record_holds_what_was_simulated(changed):
    answer = CliRunner().invoke(app, ["check", str(changed), "--record"])
    record = pd.read_csv(io.StringIO(answer.stdout), dtype={"signal": str}).set_index(["day", "signal", "detection"])
    assert (answer.exit_code, len(record)) == (0, 6 * 4)
    for day, lidar in (("2020-03-21", SOUND), ("2020-03-26", WORN)):
        for receiver in lidar.receivers:
            analog, counting = (record.loc[day, receiver.name, kind] for kind in ("analog", "counting"))
            assert analog.analog_lag_bins == pytest.approx(receiver.lag, abs=0.2)
            assert analog.background == pytest.approx(receiver.baseline_mv, rel=0.01)
            assert analog.noise == pytest.approx(receiver.analog_noise_mv, rel=0.3)
            assert analog.overlap_range_m == 800
            assert 3000 < analog.usable_range_m <= counting.usable_range_m
            if receiver.lag == 5:
                # The simulated overlap is a half at half of its range.
                assert analog.half_overlap_range_m == pytest.approx(400, rel=0.15)
                assert analog.glue_factor_mv_per_mhz == pytest.approx(receiver.mv_per_mhz, rel=0.05)
                assert counting.dead_time_ns == pytest.approx(receiver.dead_time_ns, abs=0.2)
        receiver = lidar.receivers[0]
        constant = lidar.constant(receiver, np.array([day], "M8[ns]"))[0] * receiver.unit
        assert record.loc[day, "355", "analog"].lidar_constant == pytest.approx(constant, rel=0.15)


def test_check_names_each_jump_and_nothing_else(changed):
    found = {(one.kind, one.subject): one for one in lidararray.check(changed) if one.kind.endswith(("jump", "drift"))}
    assert set(found) == {
        ("dead_time_jump", "Channel BC0"),
        ("noise_jump", "Channel BT0"),
        ("analog_lag_jump", "Channel BT1"),
        ("glue_factor_jump", "Signal 355"),
    }
    jump = found["dead_time_jump", "Channel BC0"]
    assert (jump.start[:10], jump.end[:10], jump.products) == ("2020-03-23", "2020-03-24", ("klett_355",))
    assert "start = 2020-03-24T00:00:00" in jump.cure


def test_a_declared_change_is_no_finding(changed, tmp_path):
    folder = shutil.copytree(changed, tmp_path / "declared")
    append(folder, '[[periods]]\nstart = 2020-03-24T00:00:00\nstation.instrument = "repaired"')
    update(folder)
    plan = plan_of(folder)
    assert [row["setting"] for row in health_rows(plan)[::4]] == [1, 1, 1, 2, 2, 2]
    assert list(health.health_findings(plan)) == []


def made_up(count, **series):
    row = {"signal": "387", "channel": "BC1", "detection": "counting", "setting": 1}
    return [row | {"day": 18000 + day} | {name: one[day] for name, one in series.items()} for day in range(count)]


@pytest.mark.parametrize(
    ("levels", "kinds"),
    [
        ({"background": (0.002, 0.5), "dark_sky": (1, 1)}, ["background_jump"]),
        ({"background": (0.002, 0.5), "dark_sky": (1, 0)}, []),
        ({"background": (0.0, 0.02), "dark_sky": (1, 1)}, []),
        ({"lidar_constant": (2e12, 1e12)}, ["lidar_constant_jump"]),
        ({"lidar_constant": (2e12, 1e12), "low_layer": (0, 1)}, []),
        ({"lidar_constant": (2e12, 1.3e12), "lidar_constant_error": (0.03, 0.2)}, []),
        ({"gain_ratio": (2.5, 2.9)}, ["gain_ratio_jump"]),
        ({"half_overlap_range": (400, 520)}, ["half_overlap_range_jump"]),
        ({"realigned": (0, 1)}, ["realignment"]),
    ],
)
def test_what_the_sky_explains_is_no_finding(changed, monkeypatch, levels, kinds):
    rows = made_up(30, **{name: np.repeat(pair, 15) for name, pair in levels.items()})
    monkeypatch.setattr(health, "health_rows", lambda plan: rows)
    assert [one.kind for one in health.health_findings(plan_of(changed))] == kinds


def test_the_figure_has_a_panel_for_each_quantity_that_was_measured(changed):
    figure = health_figure(health_rows(plan_of(changed)))
    (lags,) = (ax for ax in figure.axes if "lag" in ax.get_ylabel())
    assert len(figure.axes) == 8
    assert sorted(round(lag) for line in lags.lines for lag in line.get_ydata()) == [5] * 9 + [8] * 3


def test_a_name_stays_text_in_the_table_and_the_figure():
    rows = [row | {"channel": "=$\\x$"} for row in made_up(1, dead_time=[4.0])]
    assert ",'=$\\x$," in health_table(rows)
    assert png(health_figure(rows))


def test_a_fitted_overlap_and_a_gain_ratio_enter_the_record():
    settings = simulation(lidar=SOUND).settings()
    fit = xr.Dataset({"overlap_realigned": ("time", [0, 1]), "lowest_usable_range": ("time", [900.0, 1000.0])})
    assert entries(settings, "overlap_355", fit) == [{"signal": "355", "fitted_overlap_range": 950, "realigned": 1}]
    turns = xr.Dataset({"gain_ratio_plus45": ("time", [2, np.nan]), "gain_ratio_minus45": ("time", [np.nan, 8])})
    assert entries(settings, "gain_ratio_355", turns) == [{"signal": "355", "gain_ratio": 4}]
