"""The demo, the manual and the examples, run as a reader would run them."""

import re
import runpy
import shutil
from pathlib import Path

import pytest

import lidararray

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in sorted([ROOT / "README.md", *ROOT.glob("docs/**/*.md")]) if CODE.search(page.read_text("utf-8"))
]


def test_the_demo_prints_passing_scores_and_draws_its_report(demo_run):
    assert demo_run.code == 0, demo_run.errors
    assert "Warning" not in demo_run.errors
    assert "raman_355" in demo_run.output
    assert "pass" in demo_run.output
    assert "fail" not in demo_run.output.lower()
    assert "<h2>Validation</h2>" in (demo_run.folder / "report" / "index.html").read_text("utf-8")
    assert not lidararray.open_archive(demo_run.folder).status()["days_due"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, demo_archive, tmp_path, monkeypatch):
    shutil.copytree(demo_archive, tmp_path / "demo")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in CODE.findall(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), names)


def test_the_reference_pages_are_current():
    for path, text in runpy.run_path(str(ROOT / "docs" / "generate.py"))["pages"]().items():
        assert path.read_text("utf-8") == text, "run: python docs/generate.py"


def test_every_public_name_exists():
    for module in (lidararray, lidararray.retrieve, lidararray.plot):
        assert all(getattr(module, name).__doc__ for name in module.__all__)
