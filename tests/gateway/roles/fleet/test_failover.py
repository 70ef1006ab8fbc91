"""A fleet meets every kind of failure while it sends, and InfluxDB gets what `packwatch run` stores."""

import json
import signal
import threading
import time
from contextlib import ExitStack, suppress

import pytest

from gateway.roles.fleet.cluster import ClusterError
from gateway.roles.fleet.streams import CHECKPOINTS, MQTT_STREAM, stream_of
from gateway.wire import topics
from pack_manager.simulation import Fault
from tests.fleet import PARTITIONS, Cluster
from tests.servers import wait_for
from tests.service import Peer, Running, rows_of, simulated, wait_for_samples

PACKS, CELLS, ROWS, ROWS_PER_MESSAGE = 16, 6, 4000, 5
FLAGS = "--store-interval-s", 50, "--capacity-ah", 50
TAKEOVER_S = 30
ALL = set(range(PARTITIONS))


class Gateways(threading.Thread):
    """Send at a steady pace until told to finish. Each has one message under way, as docs/fleet.md asks."""

    def __init__(self, peer):
        super().__init__(daemon=True)
        self.peer, self.sent, self.rows, self.finishing = peer, [], 0, False
        self._logs = [
            rows_of(simulated(ROWS, CELLS, [Fault("imbalance", 1 + pack % CELLS, -0.1)], seed=pack))
            for pack in range(PACKS)
        ]
        for rows in self._logs:
            for number, row in enumerate(rows):
                row["temperatures_c"] = [70.0 if number % 100 > 60 else 25.0]  # so alerts come and go

    def run(self):
        while not self.finishing and self.rows < ROWS:
            rows = slice(self.rows, self.rows + ROWS_PER_MESSAGE)
            messages = [
                (f"packwatch/pack-{n}/samples", json.dumps(log[rows])) for n, log in enumerate(self._logs)
            ]
            self._deliver(messages)
            self.sent += messages
            self.rows += ROWS_PER_MESSAGE
            time.sleep(0.4)

    def _deliver(self, messages):
        acknowledged = set()
        self.peer.client.on_publish = lambda _, __, packet, *rest: acknowledged.add(packet)
        packets = {self.peer.client.publish(*message, qos=1).mid for message in messages}
        wait_for(lambda: packets <= acknowledged, "the cluster to acknowledge")

    def go_on(self):
        rows = self.rows + 3 * ROWS_PER_MESSAGE
        wait_for(lambda: self.rows >= rows, "more samples")


def share_evenly(*workers):
    shares = [worker.partitions() for worker in workers]
    sizes = sorted(map(len, shares))
    return set().union(*shares) == ALL and sum(sizes) == PARTITIONS and sizes[-1] - sizes[0] <= 1


def seconds_until_shared(*workers):
    started_s = time.monotonic()
    wait_for(lambda: share_evenly(*workers), "an even share of all partitions")
    return time.monotonic() - started_s


def stored(influxdb, database):
    return {
        name: influxdb.query(database, f"SELECT * FROM {name} GROUP BY *")
        for name in ("cell", "pack", "alert")
    }


def leaders(cluster):
    """The node that acknowledges MQTT messages, and of the others the one that leads the most streams."""

    async def names(client):
        streams = [MQTT_STREAM, f"KV_{CHECKPOINTS}", *map(stream_of, ALL)]
        return [(await client.api(f"STREAM.INFO.{name}"))["cluster"] for name in streams]

    def whole():
        with suppress(ClusterError):
            groups = cluster.ask(names)
            is_whole = all(one["current"] for group in groups for one in group["replicas"])
            return is_whole and all("leader" in group for group in groups) and groups

    mqtt, *others = [group["leader"] for group in wait_for(whole, "all replicas to be current")]
    ranked = sorted(cluster.nodes, key=lambda node: (node.name == mqtt, others.count(node.name)))
    return {"a killed stream leader": ranked[-2], "a killed MQTT leader": ranked[-1]}


def seconds_until_fresh(gateways, influxdb):
    """Until InfluxDB has results of samples that were sent from now on, for every pack."""
    started_s, rows = time.monotonic(), gateways.rows
    wait_for(lambda: gateways.rows > rows, "the gateways to go on")
    due_ns = round(json.loads(gateways.sent[-1][1])[-1]["time"] * 1e9)
    fresh = f"SELECT last(version) FROM pack WHERE time > {due_ns} GROUP BY pack"
    wait_for(lambda: len(influxdb.query("fleet", fresh)) == PACKS, "new results of every pack")
    return time.monotonic() - started_s


@pytest.mark.timeout(600)
def test_failures_change_no_result(tmp_path, influxdb, mosquitto):
    with ExitStack() as parts:
        cluster = parts.enter_context(Cluster(tmp_path / "cluster"))
        first, second, third = (
            cluster.worker(tmp_path / name, influxdb, "fleet", *FLAGS, "--nats-checkpoint-s", 3)
            for name in "abc"
        )
        parts.enter_context(first)
        gateways = Gateways(parts.enter_context(cluster.peer("depot")))
        parts.callback(setattr, gateways, "finishing", True)
        gateways.start()
        gateways.go_on()
        took_s = {}

        parts.enter_context(second)
        parts.enter_context(third)
        took_s["added workers"] = seconds_until_shared(first, second, third)
        assert "Lost partition" not in first.log
        wait_for(lambda: third.metrics()["checkpoints_total"], "a checkpoint")
        gateways.go_on()

        third.stop(kill=True)
        took_s["a killed worker"] = seconds_until_shared(first, second)
        gateways.go_on()

        first.process.send_signal(signal.SIGSTOP)
        took_s["a paused worker"] = seconds_until_shared(second)
        gateways.go_on()
        first.process.send_signal(signal.SIGCONT)
        wait_for(lambda: first.log.count("Lost partition") >= PARTITIONS // 2, "the old owner to notice")
        seconds_until_shared(first, second)

        for failure in ("a killed stream leader", "a killed MQTT leader"):
            node = leaders(cluster)[failure]
            node.stop(kill=True)
            took_s[failure] = seconds_until_fresh(gateways, influxdb)
            seconds_until_shared(first, second)
            node.start()

        influxdb.stop(kill=True)
        wait_for(lambda: "InfluxDB" in str(first.get("/healthz")["problems"]), "the outage to show")
        first.process.terminate()  # with results that it could not write
        took_s["a stopped worker"] = seconds_until_shared(second)
        assert first.process.wait(60) == 0
        influxdb.start()

        gateways.finishing = True
        gateways.join()
        expected = single_process(tmp_path / "single", gateways, mosquitto, influxdb)
        wait_for(lambda: len(stored(influxdb, "fleet")["pack"]) >= len(expected["pack"]), "the last results")
        wait_for(second.has_saved, "the last checkpoints")
        assert second.stop() == 0

    print({failure: round(seconds, 1) for failure, seconds in took_s.items()})
    assert {row["kind"] for row in expected["alert"]} >= {"over_temperature"}
    for name, rows in stored(influxdb, "fleet").items():
        # Every stored digit; but where a figure cancels to zero, the digits are rounding noise.
        assert rows == [pytest.approx(row, abs=1e-12) for row in expected[name]]
    assert max(took_s.values()) < TAKEOVER_S, took_s
    assert not any("Traceback" in worker.log for worker in (first, second, third))


def single_process(folder, gateways, mosquitto, influxdb):
    flags = "--broker", mosquitto.url, "--influx-url", influxdb.url, "--influx-database", "single", *FLAGS
    with Running(folder, *flags, "--commit-interval-s", 0.2) as service, Peer(mosquitto.url) as peer:
        for number, (topic, payload) in enumerate(gateways.sent):
            peer.send(topic, payload.encode())
            if number % 500 == 0:  # a stock Mosquitto queues 1000
                wait_for_samples(service.page_url, number * ROWS_PER_MESSAGE)
        wait_for_samples(service.page_url, PACKS * gateways.rows)
        # Rows that waited for a refit give their results after their messages' commit, so ask for another.
        peer.send(topics.of("pack-0", topics.PROGRESS_REQUEST), b"")
        wait_for(lambda: service.metrics()["messages_total"] > len(gateways.sent), "the last commit")
        wait_for(lambda: service.metrics()["outbox_depth:influx"] == 0, "the outbox to drain")
    return stored(influxdb, "single")
