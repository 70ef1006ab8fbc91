import http.client
import json
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from gateway.config.store import StoreSettings
from gateway.config.web import WebSettings
from gateway.store.store import Store
from gateway.web.access import PASSWORD_VARIABLE
from gateway.web.server import PageServer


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
