"""`packwatch run` with 96-cell packs, a real Mosquitto and a real InfluxDB. It takes about six minutes."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from benchmarks.speed.figure import Figure
from benchmarks.speed.fleet_data import MODEL, Stretch, stretch
from tests.servers import TUNED_MOSQUITTO, InfluxDB, Mosquitto, wait_for
from tests.service import Peer, Running

PACKS = int(os.environ.get("BENCH_PACKS", 1000))
START_ROUNDS, BACKLOG_ROUNDS, PACED_ROUNDS = 10, 40, 20
"""Whole store intervals, at a sample a second."""
STORE_INTERVAL_S = 10
ONE_PACK_ROUNDS = 60
CAPACITY = "--capacity-ah", MODEL.capacity_ah


def measure() -> Iterator[Figure]:
    steady = stretch(refits=False)
    with TemporaryDirectory() as name, InfluxDB(Path(name, "influxdb")) as influxdb:
        folder, count = Path(name), PACKS * BACKLOG_ROUNDS
        bare_s, bare_cpu_s = _bare_backlog(folder / "bare")
        ours_s, ours_cpu_s, influx_cpu_s = _service_backlog(folder / "backlog", influxdb)
        ours_us, bare_us, influx_us = (1e6 * s / count for s in (ours_cpu_s, bare_cpu_s, influx_cpu_s))
        yield Figure(
            "The live service's CPU time, over a paho subscriber that only parses",
            ours_us / bare_us,
            basis=f"{ours_us:.0f} and {bare_us:.0f} µs a message; InfluxDB takes {influx_us:.0f} µs",
            at_most=3,
        )
        basis = f"{PACKS:,} packs; the subscriber reads {count / bare_s:,.0f}"
        yield Figure("Its rate, until InfluxDB has every point", count / ours_s, "messages/s", basis)

        packs = 10 * max(round(count / ours_s / 20), 1)
        delays_s, many_cpu_s = _paced(folder / "many", influxdb, packs, steady)
        yield _delay("p99 delay from sample to alert, at half that rate", delays_s)
        _, few_cpu_s = _paced(folder / "few", influxdb, packs // 10, steady)
        basis = f"{many_cpu_s:.2f} s for {packs:,} packs and {few_cpu_s:.2f} s for {packs // 10}"
        yield Figure("Its CPU time at ten times the packs", many_cpu_s / few_cpu_s, "x", basis, at_most=11)
        for doing, data in (("start", steady._replace(checkpoint=None)), ("refit", stretch(refits=True))):
            delays_s, _ = _paced(folder / doing, influxdb, packs, data)
            yield _delay(f"The same delay while all those packs {doing}", delays_s)
        yield from _one_pack(folder / "one", influxdb)


def _delay(name: str, delays_s: list[float]) -> Figure:
    basis = f"{len(delays_s):,} packs at 1 Hz, an alert each; median {1000 * np.median(delays_s):.0f} ms"
    return Figure(name, 1000 * np.percentile(delays_s, 99), "ms", basis, at_most=1000)


def _send(peer: Peer, packs: int, seconds: range) -> None:
    for second in seconds:
        samples = (stretch(refits=False).message(pack, second) for pack in range(packs))
        sent = [peer.client.publish(topic, payload, qos=1) for topic, _, payload in samples]
        sent[-1].wait_for_publish()


def _cpu_s(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def _queue_up(process: psutil.Process, peer: Peer) -> tuple[float, float]:
    """Fill the broker while the reader is paused, so that sending takes none of its cores."""
    process.suspend()
    _send(peer, PACKS, range(START_ROUNDS, START_ROUNDS + BACKLOG_ROUNDS))
    process.resume()
    return time.perf_counter(), _cpu_s(process)


def _bare_backlog(folder: Path) -> tuple[float, float]:
    with Mosquitto(folder, _in_memory()) as broker, Peer(broker.url) as peer:
        script = Path(__file__).with_name("bare_subscriber.py")
        command = [sys.executable, str(script), str(broker.port), str(PACKS * BACKLOG_ROUNDS)]
        with psutil.Popen(command, stdout=subprocess.PIPE) as bare:
            try:
                assert bare.stdout.readline() == b"ready\n"
                started_s, cpu_s = _queue_up(bare, peer)
                assert bare.stdout.readline() == b"done\n"
                return time.perf_counter() - started_s, _cpu_s(bare) - cpu_s
            finally:
                bare.kill()


def _in_memory() -> str:
    """The window of deploy/mosquitto. Saving a long queue every second would measure the broker."""
    return f"{TUNED_MOSQUITTO}max_inflight_messages 10000\npersistence false\n"


@contextmanager
def _service(
    folder: Path, influxdb: InfluxDB, packs: int, data: Stretch, config: str
) -> Iterator[tuple[Running, Peer]]:
    data.store(folder / "state", packs)
    with Mosquitto(folder / "mosquitto", _in_memory()) as broker:
        (folder / "packwatch.toml").write_text(config)
        flags = ["--config", folder / "packwatch.toml", "--broker", broker.url, "--max-packs", packs]
        flags += ["--influx-url", influxdb.url, "--influx-database", folder.name, *CAPACITY]
        with Running(folder, *flags, fresh=True) as service, Peer(broker.url) as peer:
            yield service, peer


def _used(service: Running) -> int:
    return service.metrics()["samples_total:used"]


def _wait_until_stored(service: Running, samples: int) -> None:
    """Asks seldom, since answering takes the service's time too."""
    while True:
        figures = service.metrics()
        left = samples - figures["samples_total:used"]
        if not (left or figures["outbox_depth:influx"]):
            return
        time.sleep(max(left / 10_000, 0.2))


def _reports(influxdb: InfluxDB, database: str) -> int:
    return influxdb.query(database, "SELECT count(version) FROM pack")[0]["count"]


def _service_backlog(folder: Path, influxdb: InfluxDB) -> tuple[float, float, float]:
    # The run is shorter than the default interval. This one makes it write at least its share of checkpoints.
    with _service(folder, influxdb, PACKS, stretch(refits=False), "checkpoint_interval_s = 1") as (
        service,
        peer,
    ):
        used = _used(service) + PACKS * START_ROUNDS
        _send(peer, PACKS, range(START_ROUNDS))  # InfluxDB makes its series
        _wait_until_stored(service, used)
        process, database = psutil.Process(service.process.pid), psutil.Process(influxdb.process.pid)
        reports = _reports(influxdb, folder.name)
        started_s, cpu_s = _queue_up(process, peer)
        database_s = _cpu_s(database)
        # Asking the service how far it is would count as its work.
        while _reports(influxdb, folder.name) < reports + PACKS * BACKLOG_ROUNDS // STORE_INTERVAL_S:
            time.sleep(0.5)
        _wait_until_stored(service, used + PACKS * BACKLOG_ROUNDS)
        return time.perf_counter() - started_s, _cpu_s(process) - cpu_s, _cpu_s(database) - database_s


def _paced(folder: Path, influxdb: InfluxDB, packs: int, data: Stretch) -> tuple[list[float], float]:
    """Each pack overheats once. With no hold time, that very sample raises the alert."""
    sent_s, delays_s = {}, {}

    def note(client, userdata, message):
        alert = json.loads(message.payload)
        if alert["kind"] == "over_temperature":
            delays_s.setdefault(alert["pack"], time.perf_counter() - sent_s[alert["pack"], alert["raised_s"]])

    with (
        _service(folder, influxdb, packs, data, "[thresholds]\ncritical_hold_s = 0") as (service, peer),
        Peer(service.broker_url, "packwatch/+/alerts") as listener,
    ):
        listener.client.on_message = note
        used, first = _used(service), START_ROUNDS if data.checkpoint else 0
        for second, pack in product(range(first), range(packs)):  # InfluxDB makes its series
            topic, _, payload = data.message(pack, second)
            peer.client.publish(topic, payload, qos=1)
        _wait_until_stored(service, used + packs * first)
        process = psutil.Process(service.process.pid)
        started_s, cpu_s = time.perf_counter(), _cpu_s(process)
        for number in range(packs * PACED_ROUNDS):
            second, pack = divmod(number, packs)
            topic, time_s, payload = data.message(
                pack, first + second, hot=second >= pack % (PACED_ROUNDS - 4)
            )
            due_s = sent_s[f"pack-{pack}", time_s] = started_s + number / packs
            time.sleep(max(due_s - time.perf_counter(), 0))
            peer.client.publish(topic, payload, qos=1)
        wait_for(lambda: len(delays_s) == packs, "every alert")
        _wait_until_stored(service, used + packs * (first + PACED_ROUNDS))
        return list(delays_s.values()), _cpu_s(process) - cpu_s


def _one_pack(folder: Path, influxdb: InfluxDB) -> Iterator[Figure]:
    """With the embedded broker, and over a refit."""
    data = stretch(refits=True)
    data.store(folder / "state", 1)
    with (
        Running(folder, "--influx-url", influxdb.url, *CAPACITY, fresh=True) as service,
        Peer(service.broker_url) as peer,
    ):
        used = _used(service)
        peer.send(*data.message(0, 0)[::2])
        _wait_until_stored(service, used + 1)
        ours = psutil.Process(service.process.pid)
        both = ours, *ours.children()
        before_s = np.array([_cpu_s(process) for process in both])
        for second in range(1, 1 + ONE_PACK_ROUNDS):
            peer.send(*data.message(0, second)[::2])
            time.sleep(1)
        percent = 100 * (np.array([_cpu_s(process) for process in both]) - before_s) / ONE_PACK_ROUNDS
        memory_mb = np.array([process.memory_info().rss / 1e6 for process in both])
    for name, parts, unit, limit in [
        ("CPU for one 96-cell pack at 1 Hz", percent, "% of a core", 2),
        ("Its memory", memory_mb, "MB", 250),
    ]:
        basis = f"service {parts[0]:.4g}, embedded broker {parts[1]:.4g}"
        yield Figure(name, parts.sum(), unit, basis, at_most=limit)
