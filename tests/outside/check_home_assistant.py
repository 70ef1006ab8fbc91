"""Discovery against the real Home Assistant: make test-home-assistant"""

import json
import subprocess
from pathlib import Path

import pytest

from gateway.sinks.home_assistant import discovery
from tests.forked import packwatch
from tests.operating import hot
from tests.results import START_S
from tests.servers import wait_for
from tests.service import Peer, Running

HERE = Path(__file__).parent
PYTHON = HERE.parents[1] / "build/home-assistant/bin/python"
ENTITIES = len(discovery("car", ""))


@pytest.fixture
def look(mosquitto, tmp_path):
    """Gives what Home Assistant has at present."""
    (tmp_path / "configuration.yaml").touch()
    command = [PYTHON, "-P", HERE / "home_assistant.py", tmp_path, str(mosquitto.port)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def look():
            print(file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield look


def test_a_pack_appears_reports_is_renamed_and_goes(look, mosquitto, tmp_path):
    def shows(states):
        wait_for(lambda: look()["states"].items() >= states.items(), states)

    def command(*words):
        assert packwatch(*words, "--url", service.page_url, "--state-dir", service.state_dir).returncode == 0

    flags = "--broker", mosquitto.url, "--home-assistant", "--commit-interval-s", 0.1
    with Running(tmp_path / "service", *flags) as service, Peer(mosquitto.url) as gateway:
        gateway.send("packwatch/car/samples", hot(25, START_S))
        shows({"binary_sensor.pack_car_problem": "off", "sensor.pack_car_health": "unknown"})
        assert (look()["devices"], len(look()["states"])) == (["Pack car"], ENTITIES)
        assert "unavailable" not in look()["states"].values()

        gateway.send("packwatch/car/samples", hot(95, START_S + 120))
        shows({"binary_sensor.pack_car_problem": "on", "sensor.pack_car_severity": "critical"})
        assert float(look()["states"]["sensor.pack_car_warmest_cell"]) == 95
        command("alert", "ack", "car")
        assert look()["states"]["sensor.pack_car_alert"].startswith("Cell 2")

        service.stop(kill=True)
        shows({"binary_sensor.pack_car_problem": "unavailable"})
        service.start()
        command("pack", "rename", "car", "van")
        shows({"binary_sensor.pack_van_problem": "on"})
        wait_for(lambda: (look()["devices"], look()["registered"]) == (["Pack van"], ENTITIES), "one device")

        command("pack", "forget", "van")
        wait_for(lambda: not any(look()[part] for part in ("devices", "registered", "states")), "all to go")
    assert look()["warnings"] == []
