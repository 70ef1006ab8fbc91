import socket
from pathlib import Path

import can
import pytest

from cell_agent.library import load_cell
from gateway.config.load import load_config
from gateway.roles.services import run_service
from gateway.sources.can.simulate import speak
from pack_manager.simulation import PackSimulator
from tests.bridges import esphome, round_of
from tests.servers import free_port

VENUS = "victron-venus:N/0123456789ab/battery/1"


@pytest.fixture
def check(run):
    def check(text, *flags):
        Path("a.toml").write_text(f"http_port = 0\nembedded_port = {free_port()}\ncapacity_ah = 100\n{text}")
        done = run("check", "--config", "a.toml", *flags)
        return done.exit_code, done.output

    return check


def test_a_working_setup_passes_and_leaves_nothing_behind(check, mosquitto, influxdb, publish, repeat):
    frames, bus = list(speak(PackSimulator(load_cell("nmc"), 41).run(1))), can.Bus("check", "virtual")
    repeat(lambda: [bus.send(frame) for frame in frames])
    publish(lambda peer: round_of(VENUS) if peer.heard else [])
    code, output = check(f"""
        broker = "{mosquitto.url}"
        influx_url = "{influxdb.url}"
        [packs.rack]
        bridge = "{VENUS}"
        [packs.car]
        dbc = "41s2p"
        can_interface = "virtual"
        can_channel = "check"
    """)
    assert (code, "warning" in output) == (0, False), output
    assert "pack rack: 4 cells at 3.301 to 3.304 V, discharging at 4.2 A" in output
    assert "pack car: 41 cells" in output
    assert not Path("state").exists()
    assert influxdb.query("", "SHOW DATABASES") == []


def test_every_fault_is_reported_in_one_run(check):
    Path("file").touch()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        code, output = check(
            f"""
            broker = "mqtt://127.0.0.1:{free_port()}"
            influx_url = "http://127.0.0.1:{free_port()}"
            state_dir = "file/state"
            [packs.a]
            cell = "lfq"
            bridge = "ovms"
            [packs.b]
            dbc = "gone.dbc"
            can_interface = "virtual"
            can_channel = "none"
            """,
            f"--http-port={taken.getsockname()[1]}",
        )
    failed = "\n".join(line for line in output.splitlines() if line.startswith("failed"))
    causes = [
        "reach the broker",
        "reach InfluxDB",
        "no folder",
        "serve the page",
        "lfq",
        "ovms:PREFIX",
        "gone.dbc",
    ]
    assert (code, [cause for cause in causes if cause not in failed]) == (1, [])


def test_a_wrong_prefix_names_the_topic_that_stays_silent(check, mosquitto, publish):
    publish(lambda peer: round_of("batmon-ha:shed"))
    code, output = check(f'broker = "{mosquitto.url}"\npacks.a.bridge = "batmon-ha:shad"', "--listen-s", 0.5)
    assert (code, "No cell voltage has come on shad/cell_voltages/{n}" in output) == (1, True)


def test_no_probe_an_unreadable_value_and_two_bmss_are_each_named(check, mosquitto, publish):
    messages = [own for own in round_of("mpp-solar:bank1") if "battery_t" not in own[0]]
    messages += [("shed/cell_voltages/1", "3.281 V"), ("shed/soc/current", "1")]
    messages += [(f"jk-bms/{topic}", value) for topic, value in (esphome("a_") | esphome("b_")).items()]
    publish(lambda peer: messages)
    bridges = {"a": "mpp-solar:bank1", "b": "batmon-ha:shed", "c": "esphome-jk-bms"}
    packs = "".join(f'packs.{name} = {{bridge = "{own}", layout = "4s"}}\n' for name, own in bridges.items())
    code, output = check(f'broker = "{mosquitto.url}"\n{packs}', "--listen-s", 2)
    assert (code, "Check the prefix" in output) == (1, False)
    assert "warning pack a: No temperature came" in output
    assert "failed  pack b: The cell voltage comes, but not as a number that can be read" in output
    assert "failed  pack c: The cells of 2 BMSs" in output


def test_a_misspelt_key_gets_a_suggestion(check):
    code, output = check("[packs.a]\nparalel = 2")
    assert (code, "a.toml: packs.a.paralel is not a known key; did you mean parallel?" in output) == (1, True)


def test_beside_a_running_service_it_uses_that_broker_and_disturbs_nothing(check, run):
    check("")
    with run_service(load_config(Path("a.toml"))) as service:
        service.wait_ready()
        done = run("check", "--config", "a.toml")
        assert (done.exit_code, service.problems()) == (0, []), done.output
        assert f"{service.broker_url} accepts the connection" in done.output
