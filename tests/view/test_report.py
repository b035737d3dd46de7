import re
import shutil
import subprocess
import sys
from html import unescape

import numpy as np
import pytest

import lidararray
from lidararray import plot
from lidararray.errors import InputError
from tests import archives


@pytest.fixture(scope="module")
def reported(small_station, tmp_path_factory):
    archive = shutil.copytree(small_station.archive, tmp_path_factory.mktemp("reported") / "archive")
    assert lidararray.report(archive, workers=0).done == 3
    return archive


@pytest.fixture(scope="module")
def night(small_station):
    return small_station.contents["raman_355"].sel(time=slice("2020-03-01", "2020-03-02"))


def test_a_second_report_writes_nothing(reported):
    before = archives.stamps(reported)
    outcome = lidararray.report(reported, workers=0)
    assert (outcome.done, outcome.unchanged) == (0, 3)
    assert archives.stamps(reported) == before


def test_only_a_changed_day_is_drawn_again_and_says_why_slots_are_missing(reported, tmp_path):
    archive = shutil.copytree(reported, tmp_path / "archive")
    archives.append(archive, "[[periods]]\nstart = 2020-03-02T01:00:00\nend = 2020-03-02T01:30:00\nexclude = true")
    archives.update(archive)
    before = archives.stamps(archive / "report")
    assert lidararray.report(archive, workers=0).done == 1
    pages = [path for path, stamp in archives.stamps(archive / "report").items() if stamp != before.get(path)]
    assert {path.name for path in pages if path.suffix == ".html"} == {"index.html", "2020-03-02.html"}
    assert "<td>excluded</td><td>01:00–01:30</td>" in (archive / "report/days/2020-03-02.html").read_text()


def test_pages_hold_their_pictures_and_link_only_to_each_other(reported):
    pages = list((reported / "report").rglob("*.html"))
    assert len(pages) == 4
    for page in pages:
        text = page.read_text()
        assert not re.search(rf"<script|url\(|@import|{re.escape(str(reported))}", text)
        assert "data:image/png" in text
        for target in re.findall(r'(?:src|href)="(?!data:|#)([^"]*)"', text):
            assert (page.parent / target).resolve() in pages


def test_a_reference_named_with_markup_shows_as_text(reported, tmp_path):
    archive, name = shutil.copytree(reported, tmp_path / "archive"), "<img src=x>{{ 7*7 }}$^$.nc"
    archives.measured(lidararray.open_archive(archive).product("klett_355"))[["backscatter"]].to_netcdf(tmp_path / name)
    assert not lidararray.report(archive, reference=tmp_path / name, workers=0).failures
    text = (archive / "report/index.html").read_text()
    assert "<img src=x>" not in text
    assert name in unescape(text)


def test_the_demo_has_a_picture_of_each_product(demo_archive):
    products = lidararray.open_archive(demo_archive).products
    text = (demo_archive / "report/days/2024-09-14.html").read_text()
    assert text.count("data:image/png") == len(products) + 1
    chapters = re.findall("<h2>(.*)</h2>", (demo_archive / "report/index.html").read_text())
    assert chapters == ["Findings", "Days", "Yield", "Optical depth", "The instrument", "Health record", "Validation"]


def test_a_curtain_leaves_gaps_and_names_its_units(night):
    picture, bar = plot.curtain(night, "extinction").axes
    cells = picture.collections[0].get_array()
    # Two slots a night, and the 46 between the nights.
    assert (~cells.mask).any(axis=0).tolist() == [True] * 2 + [False] * 46 + [True] * 2
    assert picture.get_xlabel() == "Time (UTC) from 2020-03-01"
    assert bar.get_ylabel() == "Extinction\n(Mm⁻¹)"


def test_noise_does_not_set_the_scale(night):
    slots = archives.measured(night).copy(deep=True)
    high = {"altitude": slice(8000, None)}
    slots["extinction_uncertainty"].loc[high] = 1e-2
    slots["extinction"].loc[high] = np.random.default_rng(0).normal(0, 5e-3, slots["extinction"].loc[high].shape)
    # The simulated boundary layer has 100 /Mm at 532 nm, so 150 at 355 nm; the noise has 5000.
    assert 150 < plot.profiles(slots, ["extinction"]).axes[0].get_xlim()[1] < 250


def test_plots_refuse_with_a_way_out(night):
    with pytest.raises(InputError, match='Did you mean "extinction"'):
        plot.curtain(night, "extintion")
    with pytest.raises(InputError, match="Select from 1 to 6 slots"):
        plot.profiles(night)
    with pytest.raises(InputError, match="no profile"):
        plot.profiles(night.isel(time=0))
    with pytest.raises(InputError, match="not adjacent"):
        plot.curtain(archives.measured(night))


def test_a_notebook_shows_what_an_archive_holds(small_station):
    html = lidararray.open_archive(small_station.archive)._repr_html_()
    assert "3 days from 2020-03-01 to 2020-03-04" in html
    assert "raman_355" in html


def test_the_viewer_without_its_extra_says_what_to_install(small_station):
    program = "import sys; sys.modules['panel'] = None; from lidararray.cli import main; main()"
    ended = subprocess.run(
        [sys.executable, "-c", program, "view", small_station.archive], capture_output=True, text=True
    )
    assert ended.returncode == 2
    assert 'pip install ".[view]"' in ended.stderr
    assert "Traceback" not in ended.stderr
