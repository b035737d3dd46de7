import importlib.util
import os

import pytest

from tests import browser


def require(present, reason):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def view_extra():
    require(importlib.util.find_spec("panel"), "the view extra is not installed")


@pytest.fixture(scope="module")
def chromium_page(view_extra):
    require(importlib.util.find_spec("playwright"), "Playwright is not installed")
    require(browser.chromium(), "no Chromium was found: install it, or name it in CHROMIUM")
    with browser.browser() as page:
        yield page


@pytest.fixture
def page(chromium_page):
    """The test fails on any console error, and on any request that would leave loopback."""
    chromium_page.faults.clear()
    yield chromium_page
    assert not chromium_page.faults
