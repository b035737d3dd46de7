"""Redraw the README's picture, and the manual's screenshots of the viewer and the report.

    lidararray demo DEMO
    python examples/pictures.py DEMO [--years ARCHIVE]

The screenshots need Chromium and the `test` extra. With `--years`, that archive gives the calendar's picture.
"""

import argparse
import io
import sys
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import lidararray
from lidararray import plot

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
DAY = "2024-09-14"


def save(png: bytes, name: str) -> None:
    """A palette keeps the repository small."""
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=2).save(IMAGES / name, optimize=True)


def demo_day(demo: Path) -> None:
    archive = lidararray.open_archive(demo)
    figure = Figure((11, 7), layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=[1, 1.05])
    ax = upper.subplots()
    ax.set_title("The demo's simulated day at 532 nm", loc="left")
    marks = {name: archive.product(name).compute() for name in ("clouds", "layers")}
    plot.curtain(archive.product("quicklook"), "signal", ax=ax, **marks)
    slots = archive.product("raman_532").sel(time=[f"{DAY}T02:15", f"{DAY}T22:45"])
    names = ["backscatter", "extinction", "lidar_ratio", "particle_depolarization"]
    axes = lower.subplots(1, len(names), sharey=True)
    plot.profiles(slots, names, axes=axes)
    axes[0].set_ylim(0.3, 8)
    png = io.BytesIO()
    figure.savefig(png, dpi=100)
    save(png.getvalue(), "demo.png")


def screenshots(demo: Path, years: Path | None) -> None:
    sys.path.insert(0, str(ROOT))
    from tests import browser

    with browser.browser() as page:
        with browser.viewer(demo) as address:
            page.goto(f"{address}/?page=day&time={DAY}T20:00&product=klett_532")
            browser.wait_for_plot(page, "signal")
            browser.fill(page, "Lidar ratio (sr)", 40)
            browser.wait_for_text(page, "facts", "Preview")
            page.wait_for_timeout(1000)
            save(page.screenshot(), "viewer.png")
        if years:
            with browser.viewer(years) as address:
                page.goto(f"{address}/?year={lidararray.open_archive(years).status()['raw']['first_day'][:4]}")
                browser.wait_for_plot(page, "Optical depth")
                page.wait_for_timeout(1000)
                save(page.screenshot(), "calendar.png")
        page.goto(f"{(demo / 'report' / 'days' / f'{DAY}.html').resolve().as_uri()}#raman_355")
        page.set_viewport_size({"width": 1200, "height": 1140})
        save(page.screenshot(), "report.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("demo", type=Path)
    parser.add_argument("--years", type=Path)
    arguments = parser.parse_args()
    demo_day(arguments.demo)
    screenshots(arguments.demo, arguments.years)
