from contextlib import contextmanager

import pytest

from gateway.config.load import load_config
from gateway.roles.services import run_service
from tests.servers import InfluxDB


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
