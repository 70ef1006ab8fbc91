import threading
from contextlib import ExitStack

import pytest
from click.testing import CliRunner

from gateway.cli.main import cli
from tests.service import Peer


@pytest.fixture
def run(tmp_path, monkeypatch):
    """The command, in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return lambda *arguments: CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def repeat():
    """Call a function ten times a second, until the test ends."""
    over = threading.Event()

    def loop(action):
        while not over.wait(0.1):
            action()

    def start(action):
        thread = threading.Thread(target=loop, args=[action])
        thread.start()
        threads.callback(thread.join)

    with ExitStack() as threads:
        yield start
        over.set()


@pytest.fixture
def publish(mosquitto, repeat):
    """Keep sending the messages that a function gives. It is passed the client, which hears R/#."""
    with Peer(mosquitto.url, "R/#") as peer:
        yield lambda messages: repeat(lambda: [peer.client.publish(*message) for message in messages(peer)])
