"""`packwatch worker` as its users meet it."""

import json
import time

import pytest
import trustme

from gateway.roles.fleet import partition
from gateway.roles.fleet.streams import CHECKPOINTS
from tests.fleet import PARTITIONS
from tests.forked import packwatch
from tests.servers import InfluxDB, wait_for
from tests.service import rows_of, simulated

ROWS = rows_of(simulated(20, cells=3))


@pytest.fixture(scope="module")
def influx(tmp_path_factory):
    with InfluxDB(tmp_path_factory.mktemp("influxdb")) as server:
        yield server


@pytest.fixture
def worker(tmp_path, cluster, influx):
    """It stops cleanly, so that the next need not wait for its leases."""
    with cluster.worker(tmp_path, influx, "fleet") as worker:
        wait_for(lambda: len(worker.partitions()) == PARTITIONS, "all partitions")
        yield worker
        assert worker.stop() == 0
        assert "Traceback" not in worker.log


def reports(influx, pack):
    databases = [row["name"] for row in influx.query("", "SHOW DATABASES")]
    rows = "fleet" in databases and influx.query(
        "fleet", f"SELECT count(version) FROM pack WHERE pack = '{pack}'"
    )
    return rows[0]["count"] if rows else 0


def test_every_way_of_sending_counts_once_and_bad_messages_block_nothing(worker, cluster, influx):
    with cluster.peer("depot") as depot:
        bad = b"\xff\x00", b"{", b'{"time": 1, "current_a": "high", "voltages_v": [3]}', b" " * (2**22 - 200)
        for payload in (b"", *bad):
            depot.send("packwatch/good/samples", payload)
        depot.send("packwatch/no.id/samples", ROWS[0])
        depot.send("packwatch/good/cells/x/samples", ROWS[0])
        cluster.ask(lambda client: client.put("fleet.0.good", b"{}"))
        for row in ROWS:
            depot.send("packwatch/good/samples", row)
            depot.client.publish("packwatch/qos-0/samples", json.dumps(row))
            depot.client.publish("packwatch/qos-2/samples", json.dumps(row), qos=2).wait_for_publish(60)
            for cell, voltage_v in enumerate(row["voltages_v"], start=1):
                own = {"time": row["time"], "current_a": row["current_a"], "voltage_v": voltage_v}
                depot.send(f"packwatch/cellwise/cells/{cell}/samples", own)
        depot.send("packwatch/undated/samples", {"current_a": 0, "voltages_v": [3.7]})
    for pack in ("good", "qos-0", "qos-2", "cellwise"):
        wait_for(lambda pack=pack: reports(influx, pack) == len(ROWS), f"the reports of {pack}")
    wait_for(lambda: reports(influx, "undated"), "the undated report")
    (undated,) = influx.query("fleet", "SELECT version FROM pack WHERE pack = 'undated'")
    assert undated["time"] / 1e9 == pytest.approx(time.time(), abs=300)

    figures = worker.metrics()
    rejects = {name.partition(":")[2]: n for name, n in figures.items() if name.startswith("rejects_total")}
    assert sum(rejects.values()) == len(bad) + 3
    assert rejects.keys() >= {"too_large", "bad_pack_id", "no_such_cell", "bad_topic"}
    assert (figures["samples_total:used"], figures["samples_total:duplicate"]) == (4 * len(ROWS) + 1, 0)
    assert worker.get("/healthz") == {"version": 1, "healthy": True, "problems": []}

    assert worker.stop() == 0
    worker.start()
    wait_for(lambda: len(worker.partitions()) == PARTITIONS, "all partitions")
    figures = worker.metrics()
    assert (figures["packs"], figures["messages_total"]) == (5, 0)
    assert worker.has_saved()


def test_a_gateway_sends_and_hears_only_its_own_pack(worker, cluster, influx):
    hot = [row | {"temperatures_c": [90.0]} for row in ROWS]
    with (
        cluster.peer("bus-7", "packwatch/bus-7/alerts", "packwatch/bus-9/alerts") as bus,
        cluster.peer("viewer", "packwatch/+/alerts", node=cluster.nodes[1]) as viewer,
        cluster.peer("depot") as depot,
    ):
        bus.send("packwatch/bus-8/samples", hot)
        depot.send("packwatch/bus-9/samples", hot)
        wait_for(lambda: viewer.on("packwatch/bus-9/alerts"), "the other pack's alert")
        bus.send("packwatch/bus-7/samples", hot)
        alert, *_ = wait_for(lambda: bus.on("packwatch/bus-7/alerts"), "its own alert")
        wait_for(lambda: reports(influx, "bus-7"), "its reports")
    assert (alert["pack"], alert["kind"]) == ("bus-7", "over_temperature")
    assert not bus.on("packwatch/bus-9/alerts")
    assert not reports(influx, "bus-8")


def test_without_influxdb_alerts_go_on_and_then_samples_wait_in_the_stream(worker, cluster, influx):
    rows = rows_of(simulated(partition.MOST_UNSENT + 500, cells=2))
    first, rest = [row | {"temperatures_c": [90.0]} for row in rows[:20]], rows[20:-100]
    influx.stop(kill=True)
    with cluster.peer("viewer", "packwatch/+/alerts") as viewer, cluster.peer("depot") as depot:
        depot.send("packwatch/patient/samples", rows[0])
        wait_for(lambda: worker.metrics()["destination_up:influx"] == 0, "the outage to show")
        depot.send("packwatch/patient/samples", first)
        wait_for(lambda: viewer.on("packwatch/patient/alerts"), "an alert")
        depot.send("packwatch/patient/samples", rest)
        wait_for(lambda: worker.metrics()["outbox_depth:influx"] >= partition.MOST_UNSENT, "a full outbox")
        depot.send("packwatch/patient/samples", rows[-100:])
    assert "Cannot reach InfluxDB" in worker.get("/healthz")["problems"][0]
    assert worker.stop() == 0
    influx.start()
    worker.start()
    wait_for(lambda: reports(influx, "patient") == len(rows), "every report")


def test_it_outlives_the_whole_cluster(worker, cluster, influx):
    with cluster.peer("depot") as depot:
        depot.send("packwatch/hardy/samples", ROWS[:10])
    for node in cluster.nodes:
        node.stop(kill=True)
    wait_for(lambda: "nothing listens there" in str(worker.get("/healthz")), "the outage to show")
    for node in cluster.nodes:
        node.start()
    wait_for(lambda: worker.get("/healthz")["healthy"], "the worker to recover")
    with cluster.peer("depot") as depot:
        depot.send("packwatch/hardy/samples", ROWS[10:])
    wait_for(lambda: reports(influx, "hardy") == len(ROWS), "every report")


def test_a_checkpoint_of_a_newer_release_stops_the_worker_and_is_kept(tmp_path, cluster, influx):
    key, newer = f"$KV.{CHECKPOINTS}.0.pack.future", b'{"version": 3}\nwho knows'
    cluster.ask(lambda client: client.put(key, newer))
    worker = cluster.worker(tmp_path, influx, "fleet")
    assert worker.start(wait=False).process.wait(120) == 1
    assert "has format version 3, and this release reads 2. Upgrade this worker." in worker.log
    assert "Traceback" not in worker.log
    assert cluster.ask(lambda client: client.latest(f"KV_{CHECKPOINTS}", key))[1] == newer
    cluster.ask(lambda client: client.api(f"STREAM.PURGE.KV_{CHECKPOINTS}", filter=key))


@pytest.mark.parametrize("wrong", ["password", "authority"])
def test_a_wrong_login_or_certificate_is_named(tmp_path, cluster, influx, wrong):
    if wrong == "password":
        worker = cluster.worker(tmp_path, influx, "fleet", password="not-this-one")
    else:
        trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
        worker = cluster.worker(tmp_path, influx, "fleet", "--nats-ca-file", tmp_path / "other.pem")
    worker.start(wait=False)
    try:
        cure = "PACKWATCH_NATS_PASSWORD" if wrong == "password" else "check --nats-ca-file"
        wait_for(lambda: cure in worker.log, "the cause")
        assert cure in worker.get("/healthz")["problems"][0]
    finally:
        assert worker.stop() == 0
    assert "Traceback" not in worker.log
    assert "not-this-one" not in worker.log


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Name the cluster's nodes with --nats"),
        (["--nats", "nats://localhost"], "it needs --influx-url"),
        (["--nats", "mqtt://localhost"], "must look like tls://nats-1:4222"),
        (["--nats", "tls://me:hunter2@localhost"], "must not hold credentials"),
        (["--nats", "tls://localhost,nats://localhost"], "for all nodes or for none"),
        (["--nats", "nats://localhost", "--nats-ca-file", "ca.pem"], "has no TLS: use tls://"),
    ],
)
def test_wrong_settings_end_it_at_once(flags, message):
    done = packwatch("worker", *flags)
    assert done.returncode == 1
    assert message in done.stderr
    assert "hunter2" not in done.stderr
