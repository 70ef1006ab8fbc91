"""Real servers for the tests and benchmarks, each on a free loopback port."""

import itertools
import json
import os
import random
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress
from urllib.parse import urlencode
from urllib.request import urlopen

import pytest

PACKWATCH = [sys.executable, "-m", "gateway"]
TUNED_MOSQUITTO = """
persistence true
max_queued_messages 0
max_inflight_messages 1000
autosave_interval 1
set_tcp_nodelay true
"""


# A band for each test process, below the ports that the system gives to outgoing connections.
_BAND = 10_000 + 2500 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 8)
_ports = itertools.count(random.randrange(2500))


def free_port():
    while True:
        port = _BAND + next(_ports) % 2500
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def wait_for(condition, what, seconds=120):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def program(name, debian_package):
    path = shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    return path or pytest.skip(f"needs {name}: sudo apt-get install {debian_package}")


class Server:
    """A process that listens on `port`. It can be stopped and started again on the same files."""

    def __init__(self, command, port, folder):
        self.command, self.port, self.folder = command, port, folder
        self.process = None

    def start(self):
        with (self.folder / "server.log").open("ab") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log)
        wait_for(self._listening, f"{self.command[0]} to listen")
        return self

    def stop(self, kill=False):
        self.process.kill() if kill else self.process.terminate()
        self.process.wait()

    def _listening(self):
        assert self.process.poll() is None, (self.folder / "server.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        self.stop(kill=True)


class Mosquitto(Server):
    """Stock settings, unless `settings` adds lines."""

    def __init__(self, folder, settings="", anonymous=True):
        port = free_port()
        folder.mkdir(parents=True, exist_ok=True)
        config = folder / "mosquitto.conf"
        # Started as root, Mosquitto would switch to a user that cannot read the test's folder.
        config.write_text(
            f"user root\nlistener {port} 127.0.0.1\nallow_anonymous {str(anonymous).lower()}\n"
            f"persistence_location {folder}/\n{settings}\n"
        )
        super().__init__([program("mosquitto", "mosquitto"), "-c", str(config)], port, folder)
        self.url = f"mqtt://127.0.0.1:{port}"


class InfluxDB(Server):
    """InfluxDB 1.x; `http_settings` adds lines to its [http] table."""

    def __init__(self, folder, http_settings=""):
        port = free_port()
        folder.mkdir(parents=True, exist_ok=True)
        config = folder / "influxdb.conf"
        config.write_text(
            "reporting-disabled = true\nreporting-enabled = false\n"
            f'bind-address = "127.0.0.1:{free_port()}"\n'
            f'[meta]\ndir = "{folder}/meta"\n'
            f'[data]\ndir = "{folder}/data"\nwal-dir = "{folder}/wal"\nquery-log-enabled = false\n'
            "[monitor]\nstore-enabled = false\n"
            f'[http]\nbind-address = "127.0.0.1:{port}"\nlog-enabled = false\n{http_settings}\n'
        )
        super().__init__([program("influxd", "influxdb"), "-config", str(config)], port, folder)
        self.url = f"http://127.0.0.1:{port}"

    def query(self, database, influxql):
        """The rows of one statement as dicts, tags included, with times in nanoseconds."""
        form = urlencode({"db": database, "q": influxql, "epoch": "ns"}).encode()
        with urlopen(f"{self.url}/query", form) as response:
            (result,) = json.load(response)["results"]
        assert "error" not in result, f"{result['error']}: {influxql}"
        return [
            series.get("tags", {}) | dict(zip(series["columns"], row, strict=True))
            for series in result.get("series", [])
            for row in series.get("values", [])
        ]
