"""Headless Chromium, with a record of everything that a page complains of or asks for."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

_QUIET = "gpu quic background-networking component-update sync"
_PATIENCE_MS = 120_000  # The machine may be running Flink meanwhile.


def chromium_path():
    return next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)


@contextmanager
def chromium():
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        flags = [f"--disable-{name}" for name in _QUIET.split()]
        browser = playwright.chromium.launch(executable_path=chromium_path(), args=flags)
        yield browser
        browser.close()


@contextmanager
def visiting(browser, url, width=1280, height=3600):
    """Fails on a console message, a dialog, or a request that is not to the page's own address."""
    page, faults = browser.new_page(viewport={"width": width, "height": height}), []
    page.set_default_timeout(_PATIENCE_MS)
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.url.startswith((url, "data:")) or faults.append(request.url))
    try:
        page.goto(url)
        yield page
        assert faults == []
    finally:
        page.close()


def trace(page, chart, name=None):
    """The data that a chart has drawn."""
    page.wait_for_selector(f"#{chart} .main-svg")
    traces = page.evaluate("id => document.getElementById(id).data", chart)
    return next(each for each in traces if name in (None, each.get("name")))
