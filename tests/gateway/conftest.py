import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from gateway.config.load import load_config
from gateway.roles.services import run_service
from tests.servers import InfluxDB

PATIENCE_MS = 60_000


@pytest.fixture
def serve(tmp_path):
    """Runs the real service in this process, with any config keys."""

    @contextmanager
    def running(ready=True, on_alert=None, **keys):
        own = {"state_dir": tmp_path / "state", "http_port": 0, "embedded_port": 0, "commit_interval_s": 0.05}
        with run_service(load_config(None, own | keys), on_alert) as service:
            if ready:
                service.wait_ready()
            yield service

    return running


@pytest.fixture(scope="module")
def shared_influxdb(tmp_path_factory):
    with InfluxDB(tmp_path_factory.mktemp("influxdb")) as server:
        yield server


# Playwright keeps an event loop running in this thread, which must be gone before other tests start theirs.
@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs Chromium: apt-get install chromium")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def visit(browser):
    """Opens an address. The test fails on a script error, a policy violation or a request to elsewhere."""
    pages, faults = [], []

    def visit(url, width=1280, **options):
        page = browser.new_page(viewport={"width": width, "height": 900}, **options)
        pages.append(page)
        home = url.partition("/#")[0]
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Failed to load resource" in line.text or faults.append(line.text))
        page.on("request", lambda request: request.url.startswith(home) or faults.append(request.url))
        page.goto(url)
        return page

    yield visit
    for page in pages:
        page.close()
    assert not faults
