"""A real viewer in a real Chromium, both on loopback. The benchmark and the manual's pictures use it too."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from urllib.parse import urlsplit

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
# Whatever a page asks for, no name but loopback's is looked up.
NO_NAMES = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
MODEL = "Bokeh.documents[0].get_model_by_name"
PIXEL = """([name, x, y]) => {
  const view = Bokeh.index.find_one(Bokeh.documents[0].get_model_by_name(name))
  const box = view.canvas_view.el.getBoundingClientRect(), frame = view.frame
  return [box.left + (x === null ? frame.bbox.hcenter : frame.x_scale.compute(x)), box.top + frame.y_scale.compute(y)]
}"""


def chromium():
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def viewer(archive, *options):
    """Yields the address."""
    command = [sys.executable, "-m", "lidararray", "view", archive, "--port", "0", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().split()[1]
        finally:
            server.kill()


@contextmanager
def browser():
    """Yields a laptop-sized page, whose `faults` gather console errors and requests that would leave loopback."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        running = playwright.chromium.launch(executable_path=chromium(), args=[*QUIET, NO_NAMES, "--disable-gpu"])
        page = running.new_page(viewport={"width": 1440, "height": 900})
        page.set_default_timeout(int(os.environ.get("BROWSER_WAIT_S", 60)) * 1000)
        page.faults = []
        page.on("console", lambda message: message.type == "error" and page.faults.append(message.text))
        page.on("pageerror", lambda error: page.faults.append(str(error)))
        page.on(
            "request", lambda sent: urlsplit(sent.url).hostname in (None, "127.0.0.1") or page.faults.append(sent.url)
        )
        yield page
        running.close()


def wait_for_plot(page, name):
    page.wait_for_function(
        f"""() => {{
          const model = window.Bokeh?.documents[0] && {MODEL}("{name}")
          const view = model && Bokeh.index.find_one(model)
          return view?.has_finished() && view.frame.bbox.width > 0
        }}"""
    )


def model(page, name, expression):
    return page.evaluate(f'{MODEL}("{name}").{expression}')


def text(page, kind):
    """What the viewer shows as its `facts`, `message`, `pending`, `problem` or `station`."""
    return page.locator(f".{kind} > div").last.inner_text()


def wait_for_text(page, kind, words):
    page.locator(f".{kind} > div").filter(has_text=words).wait_for()


def fill(page, label, value, nth=0):
    field = page.get_by_label(label, exact=True).nth(nth)
    field.fill(str(value))
    field.press("Enter")


def press(page, label):
    page.get_by_role("button", name=label, exact=True).click()


def click(page, plot, x, y):
    page.mouse.click(*page.evaluate(PIXEL, [plot, x, y]))


def drag(page, plot, from_km, to_km, across=0):
    """Down the middle of a plot, or some pixels `across`."""
    page.mouse.move(*page.evaluate(PIXEL, [plot, None, from_km]))
    page.mouse.down()
    x, y = page.evaluate(PIXEL, [plot, None, to_km])
    page.mouse.move(x + across, y, steps=4)
    page.mouse.up()
