"""Agents on other sources than the pack's samples topic, and with a broker that goes away."""

from contextlib import ExitStack
from dataclasses import replace

import can
import numpy as np

from gateway.config.model import Config
from gateway.mqtt.client import Connection
from gateway.mqtt.sender import Sender
from gateway.pack.pipeline import PackPipeline
from gateway.roles.services import agent_service, manager_service, run_service
from gateway.sources.can.simulate import OWN_DBC, speak
from tests.roles import faulty_pack, logins
from tests.servers import TUNED_MOSQUITTO, Mosquitto, wait_for
from tests.service import Peer, metrics


def start(running, service):
    running.enter_context(service).wait_ready()
    return service


def used(service):
    return metrics(service.page_url)["samples_total:used"]


def test_agents_on_a_can_bus_keep_their_estimates_while_the_broker_is_away(tmp_path):
    samples = faulty_pack(120, step_s=1.0)
    with ExitStack() as running, ExitStack() as first_run:
        broker = running.enter_context(Mosquitto(tmp_path / "mosquitto", TUNED_MOSQUITTO))
        bus = running.enter_context(can.Bus(str(tmp_path), "virtual", preserve_timestamps=True))
        source = {"dbc": OWN_DBC, "can_channel": str(tmp_path), "can_interface": "virtual"}
        own = {"state_dir": tmp_path, "http_port": 0, "store_interval_s": 0, "commit_interval_s": 0.1}
        config = Config(pack="car", layout="41s2p", broker=broker.url, agent_wait_s=120, **source, **own)

        def agents(stack):
            shares = (config.model_copy(update={"cells": cells}) for cells in ("1-20", "21-41"))
            return [start(stack, agent_service(share)) for share in shares]

        whole = start(running, run_service(config.model_copy(update={"state_dir": tmp_path / "run"})))
        manager, both = start(running, manager_service(config)), agents(first_run)
        for frame in speak(samples[:60]):
            bus.send(frame)
        wait_for(lambda: used(manager) == 60, "the first minute")
        broker.stop()
        for frame in speak(samples[60:]):
            bus.send(frame)
        wait_for(lambda: [used(agent) for agent in both] == [120, 120], "the second minute")
        first_run.close()
        broker.start()
        agents(running)
        wait_for(lambda: [len(s.store.history("car")) for s in (manager, whole)] == [120, 120], "the backlog")
        reports, direct = manager.store.history("car"), whole.store.latest()["car"]
    assert {report.pack.stale_cells for report in reports} == {0}
    np.testing.assert_allclose(reports[-1].cells.soc, direct.cells.soc, atol=0.001)


def test_an_agent_for_each_cell_on_the_managers_own_broker(tmp_path):
    whole = faulty_pack(30)
    samples = replace(
        whole, voltage_v=whole.voltage_v[:, :3].copy(), temperature_c=whole.temperature_c[:, :3].copy()
    )
    keys = {"layout": "3s2p", "state_dir": tmp_path, "http_port": 0, "commit_interval_s": 0.1}
    with ExitStack() as running:
        manager = start(running, manager_service(Config(embedded_port=0, **keys)))
        for cell in (1, 2, 3):
            start(running, agent_service(Config(pack="car", cells=cell, broker=manager.broker_url, **keys)))
        peer = running.enter_context(Peer(manager.broker_url, "packwatch/car/status"))
        for row in range(30):
            for cell in range(3):
                reading = {
                    "time": samples.time_s[row],
                    "current_a": samples.current_a[row],
                    "voltage_v": samples.voltage_v[row, cell],
                    "temperature_c": samples.temperature_c[row, cell],
                }
                peer.send(f"packwatch/car/cells/{cell + 1}/samples", reading)
        wait_for(lambda: len(manager.store.history("car")) == 30, "every row")
        assert peer.on("packwatch/car/status") == ["online"]
        got = manager.store.latest()["car"]
    direct = PackPipeline(Config(**keys), 3, 10).process(samples).reports[-1]
    np.testing.assert_allclose(got.cells.soc, direct.cells.soc, atol=1e-9)


def test_the_shipped_acl_lets_an_agent_work(tmp_path, monkeypatch):
    monkeypatch.setenv("PACKWATCH_BROKER_PASSWORD", "secret")
    settings = logins(tmp_path, {"packwatch": "secret", "bus-7-front": "secret", "bus-7": "secret"})
    with ExitStack() as running:
        broker = running.enter_context(Mosquitto(tmp_path / "mosquitto", settings, anonymous=False))
        keys = {"broker": broker.url, "state_dir": tmp_path, "http_port": 0, "agent_wait_s": 0.1}
        manager = start(running, manager_service(Config(broker_username="packwatch", **keys)))
        start(
            running, agent_service(Config(broker_username="bus-7-front", pack="bus-7", cells="1-12", **keys))
        )
        with Connection(Config(broker_username="bus-7", **keys)) as link:
            sender = Sender(link, "bus-7")
            sender.send(faulty_pack(5))
            assert sender.finish()["used"] == 5
        assert manager.store.latest()["bus-7"].pack.stale_cells == 41 - 12
