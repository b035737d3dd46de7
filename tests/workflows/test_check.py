"""`check`, the usable yield, and what products say of the sun, on simulated lidars with their true station file."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import lidararray
from lidararray import Status
from lidararray.cli import app
from lidararray.pipeline.contents import ArchiveContents
from lidararray.pipeline.plan import Plan
from lidararray.simulate import Lidar, Ramp, Session, Simulation, boundary_layer, smoke
from lidararray.station.site import Grid
from lidararray.variables.verdicts import EVIDENCE, Verdict
from lidararray.workflows.check.products import _counts
from lidararray.workflows.check.records import DayOfGroup, Records
from tests.archives import measured

LIDAR = Lidar.of("355", "387", bins=2048, profile_seconds=300)
POLARIZED = Lidar.of("532p", "532s", bins=2048, profile_seconds=300)
NIGHT, NOON = Session("2024-06-15T00:00", 120), Session("2024-06-15T10:00", 60)
HAZE = [boundary_layer(1800, 4e-5)]


def ran(folder, lidar=LIDAR, sky=HAZE, sessions=(NIGHT, NOON), raw=lambda raw: raw, **changes):
    simulation = Simulation(lidar, sky, sessions, seed=4, grid=Grid(step_m=90, top_m=15_000))
    simulation.write_station(folder, **changes)
    assert not lidararray.run(folder, raw(simulation.raw()), workers=0, report=False).failures
    return lidararray.open_archive(folder)


def kinds(archive):
    return [finding.kind for finding in lidararray.check(archive)]


@pytest.fixture(scope="module")
def misaligned(tmp_path_factory):
    return ran(tmp_path_factory.mktemp("misaligned"), LIDAR.changed(overlap_deficit=0.3))


@pytest.mark.parametrize(
    "sky",
    [[boundary_layer(800, 5e-6)], [boundary_layer(1500, 2e-4), smoke(1500, 3500, 2.5e-4)]],
    ids=["clean", "smoke"],
)
def test_a_sound_lidar_keeps_its_values_and_has_no_findings(tmp_path, sky):
    archive = ran(tmp_path, sky=sky)
    for name in archive.products:
        assert archive.status()["products"][name]["usable_yield"] > 0.98 * archive.status()["products"][name]["yield"]
    answer = CliRunner().invoke(app, ["check", str(tmp_path)])
    assert (answer.exit_code, answer.stdout) == (0, "Nothing found against the instrument or its settings.\n")


def test_a_finding_has_its_evidence_its_span_and_a_cure_that_works(misaligned):
    (finding,) = lidararray.check(misaligned)
    assert (finding.kind, finding.products) == ("overlap", ("klett_355", "raman_355"))
    assert (finding.start, finding.end) == ("2024-06-15T00:15:00", "2024-06-15T10:45:00")
    assert "above full_overlap_m = 400" in finding.evidence
    assert 'overlap = "fitted"' in finding.cure
    reach = finding.cure.partition("full_overlap_m = ")[2].partition(".")[0]
    text = misaligned.station.text.replace("full_overlap_m = 400.0", f"full_overlap_m = {reach}")
    # The overlap then lacks less than 2 %: 0.3 exp(−(r − 400) / 900).
    assert int(reach) > 2840
    assert not misaligned.preview("2024-06-15", "klett_355", text).backscatter_verdict.isin(EVIDENCE).any()


def test_layers_that_could_not_be_searched_do_not_count_as_usable(misaligned):
    assert misaligned.status()["products"]["layers"]["usable_yield"] < 0.5
    assert (measured(misaligned.product("layers")).boundary_layer_top_verdict == Verdict.OVERLAP_STILL_RISING).all()


@pytest.mark.parametrize(
    ("lidar", "zero_bin", "kind", "words"),
    [
        (LIDAR.changed(overlap_deficit=0.3), 0, "overlap", "The fitted overlap is still rising"),
        (LIDAR, -6, "zero_bin", "More than all the light"),
        (LIDAR, 6, "zero_bin", "6 bins before the zero_bin"),
    ],
    ids=["creep", "zero bin too low", "zero bin too high"],
)
def test_what_a_fitted_overlap_absorbs_is_still_named(tmp_path, lidar, zero_bin, kind, words):
    channels = {one.id: {"zero_bin": one.receiver.lag * one.analog + zero_bin} for one in lidar.channels}
    changes = {"signals": {"355": {"overlap": "fitted"}}, "channels": channels, "products": {"klett_355": None}}
    findings = lidararray.check(ran(tmp_path, lidar, sessions=[Session(NIGHT.start, 60)], **changes))
    assert any(one.kind == kind and words in one.evidence for one in findings)


def test_an_overlap_file_that_falls_short_is_named(tmp_path):
    (tmp_path / "overlap.txt").write_text("0 0\n200 0.5\n400 1\n")
    signals = {name: {"overlap_file": "overlap.txt"} for name in ("355", "387")}
    archive = ran(tmp_path, LIDAR.changed(overlap_deficit=0.3), sessions=[Session(NIGHT.start, 30)], signals=signals)
    assert lidararray.check(archive)[0].evidence.startswith("The overlap is less than overlap.txt says.")


def test_the_commands_give_the_findings_and_the_usable_yield(misaligned):
    answer = CliRunner().invoke(app, ["check", misaligned.url, "--json"])
    assert (answer.exit_code, [one["kind"] for one in json.loads(answer.stdout)]) == (1, ["overlap"])
    group = misaligned.status()["products"]["klett_355"]
    verdict = measured(misaligned.product("klett_355")).backscatter_verdict
    assert group["values"]["backscatter"]["overlap_still_rising"] == (verdict == Verdict.OVERLAP_STILL_RISING).sum()
    assert group["yield"] == 1 > 0.85 > group["usable_yield"] > 0.5
    assert f"{group['usable_yield']:.0%}" in CliRunner().invoke(app, ["status", misaligned.url]).stdout


def test_run_ends_with_the_findings_and_the_report_opens_with_them(tmp_path):
    simulation = Simulation(LIDAR.changed(overlap_deficit=0.3), HAZE, [Session(NIGHT.start, 30)])
    simulation.write_station(tmp_path, products={"raman_355": None})
    simulation.write_raw(tmp_path / "raw")
    answer = CliRunner().invoke(app, ["run", str(tmp_path), str(tmp_path / "raw"), "--workers", "0"])
    assert "The overlap is still rising" in " ".join(answer.stdout.partition("Findings, worst first:")[2].split())
    assert "The overlap is still rising" in (tmp_path / "report/index.html").read_text().split("<h2>")[1]


def test_the_documented_line_screens_a_stored_product_without_lidararray(misaligned):
    stored = xr.open_zarr(f"{misaligned.url}/products.zarr", group="raman_355")
    screened = misaligned.product("raman_355", screened=True)
    xr.testing.assert_equal(stored.extinction.where(stored.extinction_verdict == 0), screened.extinction)
    assert stored.extinction.sel(altitude=slice(800, 2000)).count() > 0 == screened.optical_depth.count()


def test_a_long_mean_has_the_faults_of_its_slots(misaligned):
    profile = misaligned.profile("klett_355", "2024-06-15T10:00", "2024-06-15T11:00")
    assert profile.backscatter_verdict.sel(altitude=1500, method="nearest") == Verdict.OVERLAP_STILL_RISING


@pytest.mark.parametrize(
    ("lidar", "changes", "kind", "cure"),
    [
        (LIDAR.changed("387", distortion=2e-3), {}, "analog_baseline", 'daylight = "night"'),
        (LIDAR.changed("387", afterpulses=0.02, afterpulse_m=4000), {}, "afterpulses", "[channels.BC1]"),
        (LIDAR.changed(afterpulses=0.004, afterpulse_m=3000), {}, "afterpulses", "Gate the detector"),
        (LIDAR.changed("387", dead=True), {}, "dead_channel", "[signals.387]"),
        (LIDAR, {"channels": {"BT0": {"zero_bin": 0}}}, "analog_lag", "zero_bin = 5 under [channels.BT0]"),
        (LIDAR, {"channels": {"BC0": {"dead_time_ns": 2}}}, "dead_time", "dead_time_ns = 4.0 under [channels.BC0]"),
    ],
    ids=lambda value: value if isinstance(value, str) and "_" in value and " " not in value else "",
)
def test_a_planted_fault_is_named_with_its_cure(tmp_path, lidar, changes, kind, cure):
    findings = {finding.kind: finding for finding in lidararray.check(ran(tmp_path, lidar, **changes))}
    assert cure in findings[kind].cure
    assert all(
        other.cure.startswith("Correct the lag or dead time") for name, other in findings.items() if name != kind
    )


def calibrated(folder, lidar=POLARIZED, **changes):
    """The calibration is on the day after the measurement."""
    runs = [Session("2024-06-16T01:00", 10, "plus45"), Session("2024-06-16T01:10", 10, "minus45")]
    return ran(folder, lidar, sessions=[Session(NIGHT.start, 30), Session("2024-06-16T00:30", 30), *runs], **changes)


def test_an_overlap_that_differs_between_the_polarizations_shows_in_the_calibration(tmp_path):
    archive = calibrated(tmp_path, POLARIZED.changed("532s", overlap_deficit=0.2))
    (finding,) = lidararray.check(archive)
    assert (finding.kind, finding.start) == ("overlap", "2024-06-15T00:15:00")
    product = archive.product("klett_532", screened=True)
    assert product.backscatter.count() > 0 == product.volume_depolarization.count()


def test_a_stated_gain_ratio_is_held_against_the_calibration(tmp_path):
    archive = calibrated(tmp_path, signals={"532": {"gain_ratio": 3.5}})
    assert not archive.product("klett_532", screened=True).particle_depolarization.count()
    # The cross receiver's gain is 2.5.
    assert [one.evidence for one in lidararray.check(archive)] == [
        "Its gain ratio is stated as 3.5, but is 2.5 at ±45°."
    ]


def test_an_analog_channel_that_gets_too_little_light_is_not_called_dead(tmp_path):
    faint = POLARIZED.changed("532s", gain=0.02)
    archive = ran(tmp_path, faint, sessions=[Session(NIGHT.start, 30)])
    assert any(one.part("dead") for one in Records(Plan(ArchiveContents(archive.url, None).require().with_raw())))
    assert "dead_channel" not in kinds(archive)


def test_dew_refuses_what_rests_on_the_lidar_constant(tmp_path):
    dew = Ramp({"2024-06-15T01:29": 0.0, "2024-06-15T01:30": 0.2, "2024-06-15T02:29": 0.2, "2024-06-15T02:30": 0.0})
    products = {"attenuated": {"method": "attenuated", "elastic": "355"}}
    archive = ran(tmp_path, replace(LIDAR, dew=dew), sessions=[Session(NIGHT.start, 300)], products=products)
    cell = measured(archive.product("attenuated")).sel(altitude=1500, method="nearest")
    wet = (cell.time > np.datetime64("2024-06-15T01:30")) & (cell.time < np.datetime64("2024-06-15T02:30"))
    assert (cell.attenuated_backscatter_verdict == wet * Verdict.DISAGREES_WITH_CLEAN_AIR).all()
    assert kinds(archive) == ["dew"]


def test_dew_is_named_even_if_the_fitted_constant_follows_it(tmp_path):
    dew = Ramp({"2024-06-15T01:59": 0.0, "2024-06-15T02:00": 0.3})
    products = {"attenuated": {"method": "attenuated", "elastic": "355"}, "raman_355": None}
    archive = ran(tmp_path, replace(LIDAR, dew=dew), sessions=[Session(NIGHT.start, 240)], products=products)
    (finding,) = lidararray.check(archive)
    assert (finding.kind, finding.start, finding.end) == ("dew", "2024-06-15T02:15:00", "2024-06-15T03:45:00")
    # The light passes the window twice: 1 − 0.7² is missing.
    assert "up to 51% below" in finding.evidence


def test_dropped_profiles_show_in_status_and_in_check(tmp_path):
    def two_voltages(raw):
        return raw.assign(voltage=raw.voltage + 50 * xr.DataArray(np.arange(raw.sizes["time"]) % 3 == 0, dims="time"))

    archive = ran(tmp_path, sessions=[NIGHT], raw=two_voltages)
    assert archive.status()["products"]["klett_355"]["profiles"] == {
        "used": 16,
        "cloud_or_no_signal": 0,
        "other_settings": 8,
    }
    assert "8 for other detector settings, of 24" in CliRunner().invoke(app, ["status", str(tmp_path)]).stdout
    assert kinds(archive) == ["dropped_profiles"]


def test_daylight_keeps_a_product_to_the_night_and_layers_say_which_served(tmp_path):
    archive = ran(tmp_path, products={"raman_355": {"daylight": "night"}})
    raman, layers = (measured(archive.product(name)) for name in ("raman_355", "layers"))
    assert raman.status.values.tolist() == [Status.GOOD] * 4 + [Status.WRONG_DAYLIGHT] * 2
    assert not raman.backscatter[4:].count()
    assert archive.status()["products"]["raman_355"]["yield"] == 1
    # At 46.5° N and 11.2° E the sun culminates at 11:16 UTC, at 90° − 46.5° + 23.3°, and is 0.7° lower at 10:45.
    assert raman.solar_elevation[-1] == pytest.approx(66.1, abs=0.2)
    assert (raman.solar_elevation[:4] < 0).all()
    names = layers.attrs["products"].split()
    assert [names[index] for index in layers.product_index.values] == ["raman_355"] * 4 + ["klett_355"] * 2


def test_a_refused_layer_has_no_heights_and_does_not_stop_check():
    refusal = {"slots": 1, "first": "2024-06-15T00:15:00", "last": "2024-06-15T00:15:00", "value": -1e-6, "load": 1}
    code = str(int(Verdict.IMPOSSIBLE))
    values = {"backscatter": {"counts": {code: 1}, "refused": {code: refusal}}}
    assert _counts(
        DayOfGroup(0, "layers", {"screening": {"values": values}}), Verdict.IMPOSSIBLE, {"backscatter": refusal}
    )


def test_an_archive_that_was_never_processed_is_not_called_sound(tmp_path):
    simulation = Simulation(LIDAR, HAZE, [Session(NIGHT.start, 10)])
    simulation.write_station(tmp_path)
    lidararray.ingest(tmp_path, simulation.raw())
    with pytest.raises(lidararray.LidarArrayError, match="no screened results"):
        lidararray.check(tmp_path)
