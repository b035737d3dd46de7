"""The commands as a shell sees them: exit codes, and what goes to which stream."""

import json
import shutil
import subprocess
import sys

import pytest

from tests import archives


def test_help_imports_nothing_heavy():
    program = "import sys, lidararray.cli; print({'numpy', 'xarray', 'pydantic', 'dask'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.strip() == "set()"


def test_run_needs_no_settings_and_a_bad_file_gives_exit_1(shell, small_station, tmp_path):
    raw = shutil.copytree(small_station.raw, tmp_path / "raw [1]")
    (raw / "[bold]broken").write_bytes(b"\0" * 100)
    code, out, err = shell("run", tmp_path / "archive", raw, "--workers", 0)
    assert code == 1
    assert f"{raw}/[bold]broken" in err
    assert "raman_355" in out

    code, out, _ = shell("status", tmp_path / "archive", "--json")
    status = json.loads(out)
    assert (code, status["raw"]["profiles"], status["days_due"]) == (0, 36, 0)
    assert status["products"]["klett_355"]["yield"] == 1


def test_process_says_on_stderr_what_it_did(shell, small_copy):
    archives.append(small_copy, "[[periods]]\nstart = 2020-03-04\nexclude = true")
    code, out, err = shell("process", small_copy, "--workers", 0)
    assert (code, out) == (0, "")
    assert "Processed 1 day, 2 not due" in err
    assert "2 excluded" in shell("status", small_copy)[1]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("status {empty}", "is not an archive"),
        ("run {empty} {empty}/nothing", "no such file or folder"),
        ("run {empty} {archive}/catalog.yaml", "None of the files"),
        ("ingest {empty} {archive}/catalog.yaml --workers 0", "catalog.yaml"),
        ("ingest {archive}/catalog.yaml {raw} --workers 0", "cannot be written"),
        ("init {archive} {raw}", "exists already"),
        ("process {archive} --product klet_355", 'Did you mean "klett_355"'),
        ("process {archive} --start 04/03/2020", "year first"),
        ("process {archive} --start 2021", "2020-03-01 to 2020-03-04"),
        ("process {archive} --start 2020-03-04 --end 2020-03-01", "is after end"),
        ("process {archive} --workers -1", "number of workers"),
        ("process {archive} --workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
    ],
)
def test_nothing_could_be_done(shell, small_station, tmp_path, arguments, said):
    places = {"empty": tmp_path / "empty", "archive": small_station.archive, "raw": small_station.raw}
    code, out, err = shell(*(word.format(**places) for word in arguments.split()))
    assert (code, out) == (2, "")
    assert said in err
