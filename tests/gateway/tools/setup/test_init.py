import math
import re
import socket
import threading
from contextlib import suppress
from pathlib import Path

import can
import numpy as np
import pytest

from cell_agent.library import load_cell
from gateway.config.load import load_config
from gateway.sources.can.dbc import OWN_DBC
from gateway.sources.can.simulate import speak
from gateway.sources.open import open_log, open_source
from gateway.wire.message import Message
from pack_manager.simulation import PackSimulator
from tests.bridges import CELLS_V, ROUNDS, esphome, round_of
from tests.readers import CASES

CONFIG = Path("packwatch.toml")


def write_log(name, cell="nmc", sign=1, duty="cycling"):
    samples = PackSimulator(load_cell(cell), 4, duty=duty).run(1500)
    table = np.column_stack([samples.time_s, sign * samples.current_a, samples.voltage_v])
    np.savetxt(name, table, "%.3f", ",", header="time_s,Amps,V_1,V_2,V_3,V_4", comments="")
    return samples


@pytest.mark.parametrize(("cell", "sign"), [("nmc", 1), ("nmc", -1), ("lfp", -1)])
def test_a_log_gives_the_layout_and_the_sign(cell, sign, run):
    truth = write_log("my drive.csv", cell, sign)
    assert run("init", "my drive.csv").exit_code == 0
    pack = load_config(CONFIG).packs["my-drive"]
    assert (pack.cell, pack.layout) == ("auto", "4s")
    read = open_log([Path("my drive.csv")], pack).read_all()[0]
    np.testing.assert_allclose(read.current_a, truth.current_a)


def test_a_logs_contradiction_missing_probe_and_unreadable_value_are_said(run):
    Path("a.csv").write_text(
        "time,current,V1,V2\n" + "".join(f"{t},1,3.9,3.9\n" for t in range(9)) + "9,1,3.9,E2\n"
    )
    output = run("init", "a.csv").output
    assert "No temperature came" in output
    assert "V2 = 'E2'" in output
    assert "Current is always 0" in run("init", CASES / "no_current.csv.gz", "--force").output
    assert 'layout = "8s"' in CONFIG.read_text()


def test_a_car_that_answered_goes_into_the_config(run):
    run("init", CASES / "polled.crtd", CASES / "polled.dbc")
    pack = load_config(CONFIG).packs["polled"]
    assert (pack.car, pack.layout) == ("nissan-leaf", "96s")


def test_a_parked_pack_leaves_the_sign_open(run):
    write_log("a.csv", duty="parked")
    run("init", "a.csv")
    assert load_config(CONFIG).packs["a"].current_positive is None


def test_flags_go_into_the_file_and_paths_hold_from_its_folder(run, tmp_path):
    Path('a "b".dbc').write_text(OWN_DBC.read_text())
    flags = "--pack bus-7 --capacity-ah 60 --layout 40s2p --invalid temperature=255,204 --influx-url http://db:8086"
    done = run("init", 'a "b".dbc', "-o", "etc/my.toml", "--column", "current=PackCurrent", *flags.split())
    config = load_config(tmp_path / "etc/my.toml")
    pack = config.packs["bus-7"]
    assert "voltage: CellVoltage_{n} (40 cells" in done.output
    assert (pack.capacity_ah, pack.layout, pack.invalid) == (60, "40s2p", {"temperature": (255, 204)})
    assert (pack.dbc, config.influx_url) == (tmp_path / 'a "b".dbc', "http://db:8086")


def test_every_key_left_as_a_comment_is_valid_once_taken_up(run):
    run("init", OWN_DBC, "--pack", "a")
    CONFIG.write_text(re.sub(r"^# (?=[\w.]+ = )", "", CONFIG.read_text(), flags=re.MULTILINE))
    pack = load_config(CONFIG).packs["a"]
    assert (pack.layout, pack.can_channel, pack.column["voltage"]) == ("41s", "can0", "CellVoltage_{n}")


def test_an_existing_config_is_kept_unless_forced(run):
    CONFIG.write_text("# mine")
    done = run("init", OWN_DBC)
    assert (done.exit_code, "--force" in done.output, CONFIG.read_text()) == (1, True, "# mine")
    assert run("init", OWN_DBC, "--force").exit_code == 0
    assert list(load_config(CONFIG).packs) == ["41s2p"]


def test_a_live_bus(run, repeat):
    frames = list(speak(PackSimulator(load_cell("nmc"), 41).run(1)))
    bus = can.Bus("init", "virtual")
    repeat(lambda: [bus.send(frame) for frame in frames])
    run("init", "--dbc", "41s2p", "--can-interface", "virtual", "--can-channel", "init", "--listen-s", 2)
    pack = load_config(CONFIG).packs["init"]
    assert (pack.layout, pack.can_interface, pack.dbc.name) == ("41s", "virtual", "41s2p")


def test_every_pack_on_a_broker_is_found(run, mosquitto, publish):
    unknown = [(f"garage/cell/{n}/voltage", str(round(1000 * v))) for n, v in enumerate(CELLS_V)]
    unknown.append(("garage/state", '{"current": -4.2, "soc": 61}'))

    def messages(peer):
        yield from [("N/0123456789ab/system/0/Serial", "{}"), ("plug/sensor/current/state", "0.4"), *unknown]
        yield "packwatch/van/samples", '{"current_a": 1, "voltages_v": [3.9, 3.9]}'
        for bridge in ROUNDS:
            if "venus" not in bridge or peer.on("R/0123456789ab/keepalive"):
                yield from round_of(bridge)

    publish(messages)
    done = run("init", "--broker", mosquitto.url, "--listen-s", 4)
    config = load_config(CONFIG)
    assert config.broker == mosquitto.url, done.output
    garage, van = config.packs.pop("garage"), config.packs.pop("van")
    assert sorted(pack.bridge for pack in config.packs.values()) == sorted(ROUNDS)
    assert {pack.cell for pack in config.packs.values()} == {"auto"}
    assert (config.packs["CAR1"].layout, config.packs["shed"].layout, van.layout) == ("4s", None, "2s")

    source = open_source(garage)
    for topic, text in unknown:
        source.receive(Message(topic, text.encode(), 0, False, False, None))
    samples = source.take(math.inf)
    assert [*samples.voltage_v[0], samples.current_a[0], samples.bms_soc[0]] == pytest.approx(
        [*CELLS_V, -4.2, 0.61]
    )


def test_a_broker_without_packs_says_what_was_heard(run, mosquitto, publish):
    publish(lambda peer: [("lamp/state", b"\xff on")])
    done = run("init", "--broker", mosquitto.url, "--listen-s", 1.5)
    assert (done.exit_code, "among lamp/..." in done.output, CONFIG.exists()) == (1, True, False)


def test_each_bms_of_a_node_becomes_a_pack_and_doubts_are_said(run, mosquitto, publish):
    node = esphome("bms0_") | esphome("bms1_", probe="fan")
    messages = [(f"jk-bms/{topic}", value) for topic, value in node.items()]
    publish(lambda peer: [*messages, ("shed/cell_voltages/1", "3.281 V"), ("shed/soc/current", 1)])
    output = run("init", "--broker", mosquitto.url, "--listen-s", 1.5).output
    packs = load_config(CONFIG).packs
    assert {name: pack.bridge_device for name, pack in packs.items()} == {
        "bms0": "bms0_",
        "bms1": "bms1_",
        "shed": None,
    }
    assert output.count("No temperature came") == 2
    assert "Cannot read shed/cell_voltages/1: '3.281 V'" in output


@pytest.fixture
def choosy_broker():
    """Speaks just enough MQTT to refuse some filters, as EMQX does #, and to send a round for any other."""

    def talk(client, refused):
        with client, client.makefile("rb") as stream:
            while head := stream.read(2):
                body = stream.read(head[1])
                if head[0] == 0x10:
                    client.sendall(b"\x20\x02\0\0")
                elif head[0] == 0x82:
                    filters = re.findall(rb"\0.(.+?)\x01", body[2:], re.DOTALL)
                    codes = bytes(0x80 if own.decode() in refused else 0 for own in filters)
                    client.sendall(bytes([0x90, 2 + len(codes)]) + body[:2] + codes)
                    for topic, payload in round_of("batmon-ha:shed") if not any(codes) else ():
                        client.sendall(
                            bytes([0x30, 2 + len(topic + payload.decode()), 0, len(topic)])
                            + topic.encode()
                            + payload
                        )

    def serve(refused):
        with suppress(OSError):
            while True:
                talk(server.accept()[0], refused)

    def start(*refused):
        threading.Thread(target=serve, args=[refused], daemon=True).start()
        return f"mqtt://127.0.0.1:{server.getsockname()[1]}"

    with socket.create_server(("127.0.0.1", 0)) as server:
        yield start


def test_a_broker_that_refuses_the_widest_filter_is_asked_in_other_words(run, choosy_broker):
    run("init", "--broker", choosy_broker("#"), "--listen-s", 0.5)
    assert load_config(CONFIG).packs["shed"].bridge == "batmon-ha:shed"


def test_a_broker_that_allows_only_some_topics_is_given_those(run, choosy_broker):
    flags = "--broker", choosy_broker("#", "+"), "--listen-s", 0.5
    assert "--topic 'shed/#'" in run("init", *flags).output
    assert run("init", *flags, "--topic", "shed/#").exit_code == 0
    assert "no MQTT filter" in run("init", *flags, "--topic", "shed#").output
