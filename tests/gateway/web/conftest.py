import http.client
import json
import shutil
from contextlib import ExitStack
from dataclasses import dataclass

import pytest
from playwright.sync_api import expect, sync_playwright

from gateway.config.store import StoreSettings
from gateway.config.web import WebSettings
from gateway.store.store import Store
from gateway.web.access import PASSWORD_VARIABLE
from gateway.web.server import PageServer

PATIENCE_MS = 60_000


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


@pytest.fixture
def store(tmp_path):
    with Store(StoreSettings(state_dir=tmp_path / "state")) as store:
        yield store


@pytest.fixture
def problems():
    """What the service says is wrong with it; a test may add to the list."""
    return []


@pytest.fixture
def serve(store, problems, monkeypatch):
    monkeypatch.delenv(PASSWORD_VARIABLE, raising=False)
    with ExitStack() as servers:

        def serve(offline_after_s=3600, http_port=0, **settings):
            settings = WebSettings(http_port=http_port, **settings)
            server = PageServer(settings, store, problems.copy, lambda: b"up 1\n", offline_after_s)
            return servers.enter_context(server)

        yield serve


@pytest.fixture
def ask():
    def ask(server, path, method="GET", **headers):
        connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        answer = Answer(response.status, response.headers, response.read())
        connection.close()
        return answer

    return ask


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
