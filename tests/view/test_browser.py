"""The viewer and the report in a real Chromium."""

import shutil
import tomllib
from http.client import HTTPConnection
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest

import lidararray
from tests import archives
from tests.browser import MODEL, click, drag, fill, model, press, text, viewer, wait_for_plot, wait_for_text

NAME = "<img src=x onerror=console.error(1)>{{ 7*7 }} {% if %} $$x$$ &amp; ${a}"
FILE = "<b>{{ 6+1 }}<img src=x onerror=console.error(2)>.csv"


@pytest.fixture(scope="module")
def served(small_station, view_extra, tmp_path_factory):
    """The small archive under a station name full of markup, read-only: its folder and its address."""
    archive = shutil.copytree(small_station.archive, tmp_path_factory.mktemp("served") / "archive")
    station = archive / "station.toml"
    station.write_text(station.read_text().replace('"Hillside"', f'"{NAME}"'))
    archives.update(archive)
    with viewer(archive, "--read-only") as address:
        yield archive, address


def curve(page, name="backscatter"):
    return np.array(page.evaluate(f"Array.from({MODEL}('{name} data').data.value)"))


def test_from_the_calendar_to_a_stored_correction(page, demo_archive, tmp_path):
    archive = shutil.copytree(demo_archive, tmp_path / "demo", ignore=shutil.ignore_patterns("raw", "report"))
    before = lidararray.open_archive(archive).product("klett_355").compute()
    ground, time = before.attrs["station_altitude"], np.datetime64("2024-09-14T22:15")
    with viewer(archive) as address:
        page.goto(address)
        wait_for_plot(page, "calendar")
        click(page, "calendar", 14, 9)
        wait_for_text(page, "facts", "2024-09-14 00:00–00:30")
        wait_for_plot(page, "curtain")
        click(page, "curtain", float(time.astype("M8[ms]").astype(int)), 8)
        wait_for_text(page, "facts", "22:00–22:30")

        bottom, top = (model(page, "reference", edge) for edge in ("bottom", "top"))
        assert bottom * 1e3 == pytest.approx(before["reference_bottom"].sel(time=time).item())
        drag(page, "signal", (bottom + top) / 2, (bottom + top) / 2 - 0.6)
        wait_for_text(page, "pending", "reference_m")
        fill(page, "Lidar ratio (sr)", 35)
        wait_for_text(page, "pending", "lidar_ratio_sr = 35")
        page.wait_for_function(f"{MODEL}('intensive data').data.value.includes(35)")
        assert "Preview" in text(page, "facts")
        preview = curve(page)

        press(page, "Save")
        wait_for_text(page, "message", "Saved")
        press(page, "Reprocess")
        wait_for_text(page, "message", "Processed 1 day")
        page.locator(".facts > div").filter(has_text="Preview").wait_for(state="detached")
        np.testing.assert_array_equal(curve(page), preview)
        page.goto("about:blank")

    saved = tomllib.loads((archive / "station.toml").read_text())["periods"][-1]
    assert (str(saved["start"]), str(saved["end"])) == ("2024-09-14 22:00:00", "2024-09-14 22:30:00")
    window = np.add(saved["products"]["klett_355"]["reference_m"], ground) / 1e3
    assert window == pytest.approx([bottom - 0.6, top - 0.6], abs=0.1)  # a pixel is 40 m
    after = lidararray.open_archive(archive).product("klett_355").compute()
    stored, shown = after["backscatter"].sel(time=time).values, np.isfinite(preview)
    assert shown.sum() > 100
    np.testing.assert_array_equal(preview[shown], (stored * 1e6)[shown])
    assert not np.allclose(stored[shown], before["backscatter"].sel(time=time).values[shown], rtol=0.02, atol=1e-7)
    assert after.drop_sel(time=time)["backscatter"].equals(before.drop_sel(time=time)["backscatter"])
    assert not archives.due(archive)


def test_arrow_keys_skip_gaps_and_the_address_restores_the_view(page, served):
    page.goto(f"{served[1]}/?page=day&time=2020-03-02T01:00&product=raman_355")
    wait_for_plot(page, "signal")
    for key, slot in (("Right", "03-02 01:30"), ("Right", "03-04 01:00"), ("Left", "03-02 01:30")):
        page.keyboard.press(f"Arrow{key}")
        wait_for_text(page, "facts", f"2020-{slot}")
    page.get_by_label("Picture").select_option("klett_355")
    page.wait_for_function(f"{MODEL}('curtain').below[0].axis_label.startsWith('Backscatter')")
    wait_for_plot(page, "curtain")
    drag(page, "curtain", 5, 2, across=100)
    page.wait_for_url("**zoom=*")
    shown, shared = curve(page), page.url
    assert parse_qs(urlsplit(shared).query)["time"] == ["2020-03-02T01:30"]

    page.goto("about:blank")
    page.goto(shared)
    wait_for_plot(page, "signal")
    assert "2020-03-02 01:30" in text(page, "facts")
    assert [page.get_by_label(label).input_value() for label in ("Product", "Picture")] == ["raman_355", "klett_355"]
    assert [model(page, "curtain", f"y_range.{end}") for end in ("start", "end")] == pytest.approx([2, 5], abs=0.15)
    np.testing.assert_array_equal(curve(page), shown)


def test_nonsense_in_the_address_gives_the_last_day_and_a_name_stays_text(page, served):
    nonsense = "time=2020-13-45&product=<b>x&variant=../..&days=-3&zoom=1_nan_x&picture=[1&variable={}&year=1e99&a=b"
    page.goto(f"{served[1]}/?page=day&{nonsense}")
    wait_for_plot(page, "signal")
    assert "2020-03-04 01:00" in text(page, "facts")
    assert text(page, "station") == NAME


def test_a_point_of_the_optical_depth_opens_its_slot(page, served):
    page.goto(served[1])
    wait_for_plot(page, "Optical depth")
    click(page, "Optical depth", float(np.datetime64("2020-03-02T06:00", "ms").astype(int)), 0.1)
    wait_for_text(page, "facts", "2020-03-02 01:30")


def test_read_only_previews_and_writes_nothing(page, served):
    archive, address = served
    before = archives.stamps(archive)
    page.goto(f"{address}/?page=day")
    wait_for_plot(page, "signal")
    drag(page, "signal", model(page, "overlap", "location"), 1.5)
    wait_for_text(page, "pending", "signals.355.full_overlap_m")
    wait_for_text(page, "facts", "Preview")
    assert page.get_by_role("button", name="Discard").count() == 1
    assert not any(page.get_by_role("button", name=name).count() for name in ("Save", "Reprocess"))
    assert archives.stamps(archive) == before


def test_a_broken_station_file_gives_its_message_with_the_file_name_as_text(page, served):
    archive, address = served
    sound = (archive / "station.toml").read_text()
    try:
        archives.append(archive, f'[[periods]]\nstart = 2020-01-01\nproducts.klett_355.lidar_ratio_file = "{FILE}"')
        page.goto(address)
        wait_for_text(page, "problem", "station.toml")
        assert FILE in text(page, "problem")
        assert "Traceback" not in text(page, "problem")
    finally:
        (archive / "station.toml").write_text(sound)


def test_the_report_needs_nothing_else_and_shows_the_name_as_text(page, served, tmp_path):
    archive = shutil.copytree(served[0], tmp_path / "archive")
    assert not lidararray.report(archive, workers=0).failures
    asked = []
    page.on("request", lambda sent: asked.append(sent.url))
    page.goto((archive / "report" / "index.html").as_uri())
    assert page.title() == page.locator("h1").inner_text() == NAME
    page.get_by_role("link", name="2020-03-02").click()
    page.wait_for_url("**/2020-03-02.html")
    assert page.locator("h1").inner_text() == f"{NAME}, 2020-03-02"
    assert page.evaluate("[...document.images].filter((image) => image.naturalWidth > 500).length") >= 3
    assert all(url.startswith("data:") or url.endswith(".html") for url in asked)


@pytest.mark.parametrize("path", ["/", "/ws", "/static/js/bokeh.min.js"])
@pytest.mark.parametrize("header", ["Host", "Origin"])
def test_other_hosts_and_origins_are_refused(served, path, header):
    port = urlsplit(served[1]).port

    def answer(name):
        connection = HTTPConnection("127.0.0.1", port)
        connection.request("GET", path, headers={header: f"{'http://' * (header == 'Origin')}{name}:{port}"})
        with connection.getresponse() as response:
            response.read()
            return response.status

    assert answer("elsewhere.invalid") == answer("localhost.elsewhere.invalid") == 403
    assert answer("localhost") == (400 if path == "/ws" else 200)  # 400: a plain request is no WebSocket


def test_it_listens_on_loopback_only(served):
    import psutil

    port = urlsplit(served[1]).port
    sockets = [one for child in psutil.Process().children() for one in child.net_connections()]
    assert {one.laddr.ip for one in sockets if one.status == "LISTEN" and one.laddr.port == port} == {"127.0.0.1"}
