"""Agents and their manager as processes, between a real Mosquitto and a real InfluxDB."""

from contextlib import ExitStack

import numpy as np
import pytest

from gateway.config.model import Config
from gateway.errors import ServiceError
from gateway.mqtt.client import Connection
from gateway.mqtt.sender import Sender
from gateway.roles.services import agent_service, manager_service, run_service
from gateway.wire.commands import Request
from tests.forked import packwatch
from tests.operating import hot
from tests.results import START_S
from tests.roles import SPLIT, Agent, faulty_pack, unlike
from tests.servers import wait_for
from tests.service import Peer, Running, rows_of

EQUAL, OUTAGE, END = 2000, 2030, 2100
"""The rows at which an agent dies, at which it returns, and at which the log ends."""


def send(url, samples):
    with Connection(Config(broker=url)) as link:
        sender = Sender(link, "car")
        sender.send(samples)
        return sender.finish()


def test_three_agents_equal_run_and_one_may_die(tmp_path, mosquitto, influxdb):
    samples = faulty_pack(END)
    keys = {"layout": "41s2p", "store_interval_s": 300, "influx_url": influxdb.url, "broker": mosquitto.url}
    whole = Config(**keys, influx_database="run", state_dir=tmp_path / "run", http_port=0)
    with run_service(whole) as service:
        service.wait_ready()
        send(mosquitto.url, samples)
        wait_for(lambda: service.store.status().outbox_depth["influx"] == 0, "InfluxDB")

    def points(database, measurement, where):
        return influxdb.query(database, f"SELECT * FROM {measurement} WHERE {where} GROUP BY *")

    def manager_is_drained():
        return manager.metrics()["outbox_depth:influx"] == 0

    shared = tmp_path / "packwatch.toml"
    shared.write_text("".join(f"{key} = {value!r}\n" for key, value in keys.items()))
    with ExitStack() as running:
        flags = "--config", shared
        manager = Running(tmp_path / "manager", *flags, "--influx-database", "split", command="manager")
        manager.command += ["--agent-wait-s", "600"]  # on a loaded machine a slow agent is not a dead one
        agents = [Agent(tmp_path, cells, *flags) for cells in SPLIT]
        for process in (manager, *agents):
            running.push(process.start(wait=False))
        for process in (manager, *agents):
            process.wait_ready()
        peer = running.enter_context(Peer(mosquitto.url, "packwatch/car/alerts"))

        assert send(mosquitto.url, samples[:1000])["used"] == 1000
        manager.stop(kill=True)
        for row in rows_of(samples[1000:1040]):
            peer.send("packwatch/car/samples", row)
        agents[0].stop(kill=True)
        agents[0].start()
        manager.start()
        send(mosquitto.url, samples[1040:EQUAL])
        wait_for(manager_is_drained, "InfluxDB")
        before = f"time < {samples.time_s[EQUAL]:.0f}s"
        for measurement in ("cell", "pack", "alert"):
            assert unlike(points("split", measurement, before), points("run", measurement, before)) == []
        alerts = {(point["kind"], point["cell"]) for point in points("split", "alert", before)}
        assert alerts >= {("low_capacity", "023"), ("imbalance", "035")}

        assert manager.stop() == 0
        del manager.command[-2:]
        manager.start()
        agents[1].stop(kill=True)
        send(mosquitto.url, samples[EQUAL:OUTAGE])
        wait_for(manager_is_drained, "InfluxDB")
        last = f"time = {samples.time_s[OUTAGE - 10]:.0f}s"
        assert [point["stale_cells"] for point in points("split", "pack", last)] == [12]
        known = [int(point["cell"]) for point in points("split", "cell", last) if point["soc"] is not None]
        assert known == [*range(1, 29), 41]
        assert "no agent sends cells 29-40, so reports are partial" in manager.log

        def stale_alerts():
            return [alert for alert in peer.on("packwatch/car/alerts") if alert["kind"] == "stale_data"]

        assert "Cells 29-40" in wait_for(stale_alerts, "the alert")[0]["message"]

        agents[1].start()
        wait_for(lambda: manager.metrics().get("rejects_total:agent_late") == OUTAGE - EQUAL, "its backlog")
        send(mosquitto.url, samples[OUTAGE:])
        wait_for(manager_is_drained, "InfluxDB")
        wait_for(lambda: stale_alerts()[-1]["cleared_s"], "the alert to clear")
        assert agents[1].metrics()["samples_total:used"] == END
        last = f"time = {samples.time_s[END - 10]:.0f}s"
        assert [point["stale_cells"] for point in points("split", "pack", last)] == [0]
        split, run = points("split", "cell", last), points("run", "cell", last)
        # The prediction comes straight from the agent's filter, which has missed nothing.
        predicted = [[point["model_voltage_v"] for point in cells] for cells in (split, run)]
        np.testing.assert_allclose(*predicted, rtol=3e-6)
        np.testing.assert_allclose([p["soc"] for p in split], [p["soc"] for p in run], atol=0.003)
        assert [process.stop() for process in (manager, *agents)] == [0] * 4
        for process in (manager, *agents):
            assert "Traceback" not in process.log, process.log


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--cells 1-4", "Say which pack"),
        ("--pack car", "Say which cells"),
        ("--pack car --cells 12-1", "--cells must look like 1-12"),
        ("--pack car --cells 30-42 --layout 41s2p", "--cells goes up to cell 42, and --layout says 41"),
    ],
)
def test_an_agent_says_what_is_wrong_with_its_flags(tmp_path, mosquitto, flags, words):
    done = packwatch("agent", *flags.split(), "--broker", mosquitto.url, "--state-dir", tmp_path, timeout=120)
    assert done.returncode == 1
    assert words in done.stderr


def test_replay_learns_why_an_agent_refuses_its_samples(tmp_path, mosquitto):
    config = Config(
        broker=mosquitto.url, state_dir=tmp_path, http_port=0, pack="car", cells="1-8", layout="16s"
    )
    with manager_service(config) as manager, agent_service(config) as agent:
        manager.wait_ready()
        agent.wait_ready()
        with pytest.raises(ServiceError, match="it has 41 cells, and --layout says 16"):
            send(mosquitto.url, faulty_pack(5))


def test_a_repair_that_is_given_at_the_manager_reaches_the_agent(tmp_path, mosquitto):
    config = Config(broker=mosquitto.url, state_dir=tmp_path, http_port=0, pack="car", cells="1-4")
    estimates, command = "packwatch/car/agents/1-4/estimates", "packwatch/car/command"
    with (
        manager_service(config) as manager,
        agent_service(config) as agent,
        Peer(mosquitto.url, estimates, command, "packwatch/car/state") as peer,
    ):
        manager.wait_ready()
        agent.wait_ready()
        peer.send("packwatch/car/samples", hot(25, START_S))
        wait_for(lambda: peer.on("packwatch/car/state"), "the manager's report")
        assert manager.desk.submit("car", Request(action="replaced", cell=2)).ok
        wait_for(lambda: command in dict(peer.heard), "the command to be passed on")
        (row,) = hot(25, START_S + 120, rows=1)
        peer.send("packwatch/car/samples", row | {"voltages_v": [3.7, 3.8, 3.8, 3.7]})
        wait_for(lambda: peer.on(estimates)[-1]["time"] == [row["time"]], "the next estimates")
    ((same, new, doubted, _),) = peer.on(estimates)[-1]["soc"]
    assert new - same > 0.08 > doubted - same
