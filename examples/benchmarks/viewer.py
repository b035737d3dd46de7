"""How long the viewer takes, from an action in Chromium until its result is painted.

    python examples/benchmarks/viewer.py ARCHIVE

It writes nothing. The archive's first product must have a lidar ratio. decade.py leaves an archive of ten years.
"""

import argparse
import sys
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests import browser

ROUNDS = 5
TARGETS = {"Page load to the calendar": 3, "Page load to a slot": 3}
FACTS = "[...Bokeh.documents[0].all_models].find((one) => one.css_classes?.includes?.('facts')).text"
CURVE = f"String({browser.MODEL}('backscatter data').data.value) + String({browser.MODEL}('signal data').data.value)"
PAINTED = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"


def load(page, address: str, plot: str) -> float:
    page.goto("about:blank")
    start = time.perf_counter()
    page.goto(address, wait_until="commit")
    browser.wait_for_plot(page, plot)
    return time.perf_counter() - start


def change(page, action, watched: str) -> float:
    page.wait_for_timeout(500)
    page.evaluate(f"window.before = {watched}")
    start = time.perf_counter()
    action()
    page.wait_for_function(f"{watched} != window.before")
    page.evaluate(PAINTED)
    return time.perf_counter() - start


def main(archive: Path) -> None:
    seconds = defaultdict(list)
    with browser.viewer(archive, "--read-only") as address, browser.browser() as page:
        for _ in range(ROUNDS):
            seconds["Page load to the calendar"].append(load(page, address, "calendar"))
            browser.wait_for_plot(page, "signal")
            days = browser.model(page, "calendar", "renderers[0].data_source.data")
            choose = partial(browser.click, page, "calendar", days["day"][-1], days["month"][-1])
            seconds["From the calendar to a slot"].append(change(page, choose, FACTS))
        for _ in range(ROUNDS):
            seconds["Page load to a slot"].append(load(page, f"{address}/?page=day", "signal"))
        day_before = page.get_by_role("button", name="« Day").element_handle()
        for _ in range(ROUNDS):
            seconds["A slot of another day"].append(change(page, lambda: day_before.dispatch_event("click"), FACTS))
            seconds["Another slot"].append(change(page, lambda: page.keyboard.press("ArrowRight"), FACTS))
        while "No result" in browser.text(page, "facts"):
            change(page, lambda: page.keyboard.press("ArrowLeft"), FACTS)
        field = page.get_by_label("Lidar ratio (sr)")
        for ratio in range(30, 30 + ROUNDS):
            field.fill(str(ratio))
            seconds["A preview"].append(change(page, lambda: page.keyboard.press("Enter"), CURVE))
    print(f"| Step | Median of {ROUNDS}, s | First, s | Slowest, s | Target, s |\n|---|---|---|---|---|")
    for step, times in seconds.items():
        print(f"| {step} | {np.median(times):.2f} | {times[0]:.2f} | {max(times):.2f} | {TARGETS.get(step, 0.5)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("archive", type=Path)
    main(parser.parse_args().archive)
