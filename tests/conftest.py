import csv
import os
import shutil
from contextlib import contextmanager

import pytest


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since a test often waits for a broker or a container."""
    return (os.cpu_count() or 1) + 1


@pytest.fixture(scope="session")
def read_csv():
    def read(path):
        with path.open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    return read


@pytest.fixture(scope="session")
def show():
    """Open a page in Chromium, offline, and fail on any error or request."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    @contextmanager
    def show(path, width=1100):
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=chromium)
            page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
            page.set_default_timeout(120_000)
            trouble = []
            page.on("pageerror", trouble.append)
            page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
            page.on("request", lambda request: request.url != path.as_uri() and trouble.append(request.url))
            page.goto(path.as_uri())
            page.wait_for_function(
                "() => [...document.querySelectorAll('figure')].every(c => c.querySelector('.title'))"
            )
            yield page
            assert not trouble

    return show
