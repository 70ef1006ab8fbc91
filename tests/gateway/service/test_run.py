"""The process, as an operator and systemd meet it."""

import json
import os
import socket
import tempfile
import time

import psutil
import pytest

from gateway.errors import ConfigError, ServiceError
from gateway.mqtt.client import Connection
from tests.forked import packwatch
from tests.servers import wait_for
from tests.service import Peer, Running, metrics, rows_of, simulated, wait_for_samples


def test_it_says_one_line_feeds_the_watchdog_and_stops_cleanly(tmp_path):
    with tempfile.TemporaryDirectory() as short, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"{short}/notify")
        systemd.settimeout(60)
        env = os.environ | {"NOTIFY_SOCKET": f"{short}/notify", "WATCHDOG_USEC": "3000000"}
        with Running(tmp_path, env=env, fresh=True) as service:
            assert systemd.recv(999) == b"READY=1"
            assert systemd.recv(999).startswith(b"WATCHDOG=1\nSTATUS=")
            assert service.get("/healthz")["healthy"]
            (broker,) = psutil.Process(service.process.pid).children()
            sockets = [*broker.net_connections(), *psutil.Process(service.process.pid).net_connections()]
            assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}

            second = packwatch(
                "run", "--state-dir", service.state_dir, "--http-port", 0, "--embedded-port", 0
            )
            assert (second.returncode, second.stdout) == (1, "")
            assert "in use by another packwatch" in second.stderr
            assert service.stop() == 0
    assert not broker.is_running()
    assert len(service.out.splitlines()) == 1
    assert all("Compil" in line for line in service.log.splitlines())


def test_the_last_will_says_that_a_killed_service_is_offline(tmp_path, mosquitto):
    topic = "packwatch/_service/shed/status"
    with Peer(mosquitto.url, topic) as peer:
        with Running(tmp_path, "--broker", mosquitto.url, "--client-id", "shed"):
            wait_for(lambda: peer.on(topic) == ["online"], "the status")
        wait_for(lambda: peer.on(topic) == ["online", "offline"], "the last will")


def test_an_embedded_broker_that_dies_is_started_again(serve):
    with serve() as service:
        folder = str(service.config.state_dir)
        (broker,) = [child for child in psutil.Process().children() if folder in " ".join(child.cmdline())]
        broker.kill()
        wait_for(lambda: not service.connected, "the loss")
        service.wait_ready()
        with Peer(service.broker_url) as peer:
            peer.send("packwatch/car/samples", rows_of(simulated(2)))
        assert wait_for_samples(service.page_url, 2)["broker_connects_total"] == 2


def test_a_lost_connection_to_the_embedded_broker_keeps_the_order(serve, monkeypatch):
    rows, receive = rows_of(simulated(20)), Connection.receive
    with serve() as service, Peer(service.broker_url) as peer:
        lost, connection = [], service._connection
        monkeypatch.setattr(
            connection, "receive", lambda timeout_s: lost.extend(receive(connection, 0.1)) or []
        )
        turned_s = time.monotonic()
        wait_for(lambda: time.monotonic() - service.idle_s > turned_s, "the loop to turn")
        for row in rows[:10]:
            peer.send("packwatch/car/samples", row)
        wait_for(lambda: len(lost) == 10, "the messages that go astray")
        monkeypatch.undo()
        connection._client.socket().shutdown(socket.SHUT_RDWR)
        wait_for(lambda: connection.problem or connection.connects > 1, "the loss")
        for row in rows[10:]:
            peer.send("packwatch/car/samples", row)
        assert wait_for_samples(service.page_url, 20)["samples_total:late"] == 0


def test_a_backlog_on_two_subscriptions_does_not_overrun_the_embedded_brokers_window(serve, monkeypatch):
    acknowledge, held = Connection.acknowledge, []
    with serve(layout="1s") as service, Peer(service.broker_url) as peer:
        monkeypatch.setattr(Connection, "acknowledge", lambda _, messages: held.extend(messages))
        for second in range(600):
            sample = {"time": second, "current_a": 0, "voltage_v": 3.7, "voltages_v": [3.7]}
            peer.client.publish("packwatch/car/samples", json.dumps(sample), qos=1)
            last = peer.client.publish("packwatch/van/cells/1/samples", json.dumps(sample), qos=1)
        last.wait_for_publish(60)
        monkeypatch.undo()
        turned_s = time.monotonic()
        wait_for(lambda: time.monotonic() - service.idle_s > turned_s, "the loop to turn")
        acknowledge(service._connection, held)
        wait_for(
            lambda: metrics(service.page_url)["samples_total:used"] == 1200, "all, long before ack_wait", 60
        )


def test_the_embedded_broker_passes_an_oversized_message_on_to_be_counted(serve):
    with serve() as service, Peer(service.broker_url) as peer:
        peer.send("packwatch/car/samples", b" " * 6_000_000)
        peer.send("packwatch/car/samples", rows_of(simulated(1)))
        assert wait_for_samples(service.page_url, 1)["rejects_total:too_large"] == 1


def test_a_taken_port_names_both_cures_and_frees_the_state_directory(serve, mosquitto):
    with (
        pytest.raises(ServiceError, match=r"--broker mqtt://localhost.*--embedded-port"),
        serve(embedded_port=mosquitto.port),
    ):
        pass
    with serve(broker=mosquitto.url) as service:
        assert service.running


def test_a_source_needs_a_pack_id(serve, mosquitto):
    with pytest.raises(ConfigError, match="add --pack"), serve(broker=mosquitto.url, bridge="batmon-ha"):
        pass
