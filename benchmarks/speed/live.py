"""`packwatch run` with 96-cell packs, a real Mosquitto and a real InfluxDB. It takes about four minutes."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from benchmarks.speed.figure import Figure
from tests.servers import TUNED_MOSQUITTO, InfluxDB, Mosquitto, wait_for
from tests.service import Peer, Running, rows_of, simulated

CELLS = 96
PACKS = 1000
START_ROUNDS, BACKLOG_ROUNDS, PACED_ROUNDS = 10, 40, 20
"""Whole store intervals, at a sample a second."""
ONE_PACK_ROUNDS = 60
ROWS = rows_of(simulated(1000, CELLS, step_s=1.0)[400:])
"""On the road. Each pack's clock is offset, so that their reports fall due evenly, as a fleet's do."""


def measure() -> Iterator[Figure]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        with InfluxDB(folder / "influxdb") as influxdb:
            bare_s, bare_cpu_s = _bare_backlog(folder / "bare")
            ours_s, ours_cpu_s, influx_cpu_s = _service_backlog(folder / "backlog", influxdb)
            count = PACKS * BACKLOG_ROUNDS
            yield Figure(
                "The live service's message rate, against a paho subscriber that only parses",
                100 * bare_s / ours_s,
                "%",
                f"{count / ours_s:,.0f} and {count / bare_s:,.0f} messages/s from {PACKS:,} packs, "
                "until InfluxDB has every point",
                at_least=25,
            )
            ours_us, bare_us, influx_us = (1e6 * s / count for s in (ours_cpu_s, bare_cpu_s, influx_cpu_s))
            basis = f"{ours_us:.0f} and {bare_us:.0f} µs a message; InfluxDB takes {influx_us:.0f} µs"
            yield Figure("The same by the two processes' CPU time", 100 * bare_us / ours_us, "%", basis)

            packs = 10 * max(round(count / ours_s / 20), 1)
            delays_s, many_cpu_s = _paced(folder / "many", influxdb, packs)
            yield Figure(
                "p99 delay from sample to alert, at half that rate",
                1000 * np.percentile(delays_s, 99),
                "ms",
                f"{len(delays_s):,} packs at 1 Hz, an alert each; median {1000 * np.median(delays_s):.0f} ms",
            )
            _, few_cpu_s = _paced(folder / "few", influxdb, packs // 10)
            basis = f"{many_cpu_s:.2f} s for {packs:,} packs and {few_cpu_s:.2f} s for {packs // 10}"
            yield Figure(
                "Its CPU time at ten times the packs", many_cpu_s / few_cpu_s, "x", basis, at_most=11
            )
            yield from _one_pack(folder / "one", influxdb)


def _sample(pack: int, second: int, hot: bool = False) -> tuple[str, float, bytes]:
    row = ROWS[second]
    row = row | {"time": row["time"] + pack % 10, "temperatures_c": [85.0 if hot else 24.0, 25.0, 25.0, 24.0]}
    return f"packwatch/pack-{pack}/samples", row["time"], json.dumps(row, separators=(",", ":")).encode()


def _send(peer: Peer, packs: int, seconds: range) -> None:
    for second in seconds:
        samples = (_sample(pack, second) for pack in range(packs))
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
def _service(folder: Path, influxdb: InfluxDB, packs: int, config: str) -> Iterator[tuple[Running, Peer]]:
    """Each pack's filters have started, and InfluxDB has made its series."""
    with Mosquitto(folder / "mosquitto", _in_memory()) as broker:
        (folder / "packwatch.toml").write_text(config)
        flags = ["--config", folder / "packwatch.toml", "--broker", broker.url, "--max-packs", packs]
        flags += ["--influx-url", influxdb.url, "--influx-database", folder.name]
        with Running(folder, *flags) as service, Peer(broker.url) as peer:
            _send(peer, packs, range(START_ROUNDS))
            _wait_until_stored(service, packs * START_ROUNDS)
            yield service, peer


def _wait_until_stored(service: Running, samples: int) -> None:
    """Asks seldom, since answering takes the service's time too."""
    while True:
        figures = service.metrics()
        left = samples - figures["samples_total:used"]
        if not (left or figures["outbox_depth:influx"]):
            return
        time.sleep(max(left / 10_000, 0.2))


def _service_backlog(folder: Path, influxdb: InfluxDB) -> tuple[float, float, float]:
    # The run is shorter than the default interval. This one makes it write at least its share of checkpoints.
    with _service(folder, influxdb, PACKS, "checkpoint_interval_s = 1") as (service, peer):
        process, database = psutil.Process(service.process.pid), psutil.Process(influxdb.process.pid)
        started_s, cpu_s = _queue_up(process, peer)
        database_s = _cpu_s(database)
        _wait_until_stored(service, PACKS * (START_ROUNDS + BACKLOG_ROUNDS))
        return time.perf_counter() - started_s, _cpu_s(process) - cpu_s, _cpu_s(database) - database_s


def _paced(folder: Path, influxdb: InfluxDB, packs: int) -> tuple[list[float], float]:
    """Each pack overheats once. With no hold time, that very sample raises the alert."""
    sent_s, delays_s = {}, {}

    def note(client, userdata, message):
        alert = json.loads(message.payload)
        delays_s.setdefault(alert["pack"], time.perf_counter() - sent_s[alert["pack"], alert["raised_s"]])

    with (
        _service(folder, influxdb, packs, "[thresholds]\ncritical_hold_s = 0") as (service, peer),
        Peer(service.broker_url, "packwatch/+/alerts") as listener,
    ):
        listener.client.on_message = note
        process = psutil.Process(service.process.pid)
        started_s, cpu_s = time.perf_counter(), _cpu_s(process)
        for number in range(packs * PACED_ROUNDS):
            second, pack = divmod(number, packs)
            topic, time_s, payload = _sample(
                pack, START_ROUNDS + second, hot=second >= pack % (PACED_ROUNDS - 4)
            )
            due_s = sent_s[f"pack-{pack}", time_s] = started_s + number / packs
            time.sleep(max(due_s - time.perf_counter(), 0))
            peer.client.publish(topic, payload, qos=1)
        wait_for(lambda: len(delays_s) == packs, "every alert")
        _wait_until_stored(service, packs * (START_ROUNDS + PACED_ROUNDS))
        return list(delays_s.values()), _cpu_s(process) - cpu_s


def _one_pack(folder: Path, influxdb: InfluxDB) -> Iterator[Figure]:
    """With every default, so with the embedded broker."""
    with Running(folder, "--influx-url", influxdb.url) as service, Peer(service.broker_url) as peer:
        _send(peer, 1, range(1))
        _wait_until_stored(service, 1)
        ours = psutil.Process(service.process.pid)
        both = ours, *ours.children()
        before_s = np.array([_cpu_s(process) for process in both])
        for second in range(1, 1 + ONE_PACK_ROUNDS):
            _send(peer, 1, range(second, second + 1))
            time.sleep(1)
        percent = 100 * (np.array([_cpu_s(process) for process in both]) - before_s) / ONE_PACK_ROUNDS
        memory_mb = np.array([process.memory_info().rss / 1e6 for process in both])
    for name, parts, unit, limit in [
        ("CPU for one 96-cell pack at 1 Hz", percent, "% of a core", 2),
        ("Its memory", memory_mb, "MB", 250),
    ]:
        basis = f"service {parts[0]:.4g}, embedded broker {parts[1]:.4g}"
        yield Figure(name, parts.sum(), unit, basis, at_most=limit)
