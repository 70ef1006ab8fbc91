"""One worker on a three-node cluster, for the sizing in docs/fleet.md: python -m benchmarks.fleet

It takes about four minutes. Costs are CPU times, which hold up on a busy machine better than rates do.
"""

import json
import os
import platform
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from benchmarks.speed.figure import Figure
from gateway.config.model import Config
from gateway.pack.intake import SampleIntake
from gateway.pack.live import LivePack
from gateway.pack.stages import WHOLE
from gateway.roles.fleet.streams import stream_of
from gateway.store.codec import encode_state
from gateway.wire.line_protocol import lines_of
from pack_manager.report import PackReport
from tests.fleet import PARTITIONS, Cluster, Worker
from tests.servers import InfluxDB, wait_for
from tests.service import Peer, rows_of, simulated

CELLS, PACKS = 96, 500
ROUNDS = 60
"""A sample a second: whole store and checkpoint intervals."""
ROWS = rows_of(simulated(1000, CELLS, step_s=1.0)[400:])


def measure() -> Iterator[Figure]:
    yield from _sizes()
    with TemporaryDirectory() as name:
        folder = Path(name)
        with (
            Cluster(folder / "cluster") as cluster,
            InfluxDB(folder / "influxdb") as influxdb,
            cluster.worker(folder / "worker", influxdb, "fleet") as worker,
            cluster.peer("depot") as peer,
        ):
            yield from _paced(cluster, influxdb, worker, peer)
            yield from _backlog(cluster, worker, peer)


def _sizes() -> Iterator[Figure]:
    """A checkpoint grows as a pack's memories fill, so this pack has run for two days."""
    pack = LivePack("pack-12345", Config(), WHOLE, print)
    pack.part(SampleIntake).add(simulated(2 * 8640, CELLS))
    reports = [result for result in pack.advance(None) if isinstance(result, PackReport)]
    started_s = time.process_time()
    sizes = [len(encode_state(pack.state())) for _ in range(100)]
    basis = f"{10 * (time.process_time() - started_s):.1f} ms of CPU to encode"
    yield Figure(f"Checkpoint of a {CELLS}-cell pack, two days old", sizes[0] / 1000, "kB", basis)
    lines = lines_of(pack.name, reports[-1])
    yield Figure("Its report as line protocol", len(lines) / 1000, "kB", f"{len(lines.splitlines())} points")


def _payload(pack: int, second: int) -> bytes:
    """Each pack's clock is offset, so that their reports fall due evenly, as a fleet's do."""
    row = ROWS[second] | {
        "time": ROWS[second]["time"] + pack % 10,
        "temperatures_c": [24.0, 25.0, 25.0, 24.0],
    }
    return json.dumps(row, separators=(",", ":")).encode()


def _send(peer: Peer, seconds: range, paced: bool = False) -> None:
    started_s = time.monotonic()
    for second in seconds:
        for pack in range(PACKS):
            due_s = started_s + second - seconds.start + pack / PACKS
            time.sleep(max(due_s - time.monotonic(), 0) if paced else 0)
            sent = peer.client.publish(f"packwatch/pack-{pack}/samples", _payload(pack, second), qos=1)
        sent.wait_for_publish()


def _wait_until_stored(worker: Worker, samples: int) -> dict[str, float]:
    while (figures := worker.metrics())["samples_total:used"] < samples or figures["outbox_depth:influx"]:
        time.sleep(0.25)
    return figures


def _cpu_s(*servers) -> np.ndarray:
    return np.array([sum(psutil.Process(server.process.pid).cpu_times()[:2]) for server in servers])


def _paced(cluster: Cluster, influxdb: InfluxDB, worker: Worker, peer: Peer) -> Iterator[Figure]:
    async def stream_bytes(client) -> int:
        infos = [await client.api(f"STREAM.INFO.{stream_of(number)}") for number in range(PARTITIONS)]
        return sum(info["state"]["bytes"] for info in infos)

    wait_for(lambda: len(worker.partitions()) == PARTITIONS, "all partitions")
    empty_mb = worker.metrics()["process_resident_memory_bytes"] / 1e6
    _send(peer, range(1))
    _wait_until_stored(worker, PACKS)
    servers, count = (worker, influxdb, *cluster.nodes), PACKS * ROUNDS
    started_s, before_s = time.monotonic(), _cpu_s(*servers)
    _send(peer, range(1, 1 + ROUNDS), paced=True)
    figures = _wait_until_stored(worker, PACKS + count)
    ours_us, influx_us, *nodes_us = 1e6 * (_cpu_s(*servers) - before_s) / count
    rate, saved = count / (time.monotonic() - started_s), figures["checkpoints_total"]
    basis = f"{PACKS} packs, {rate:.0f} messages/s; {saved:.0f} checkpoints"
    basis += f" of {figures['checkpoint_bytes_total'] / saved / 1000:.0f} kB"
    yield Figure("The worker's CPU for a live message", ours_us, "µs", basis)
    yield Figure("The cluster's", sum(nodes_us), "µs", "by node " + ", ".join(f"{us:.0f}" for us in nodes_us))
    yield Figure("InfluxDB's", influx_us, "µs", f"{PACKS * (CELLS + 1):,} series")
    stored = cluster.ask(stream_bytes) / (PACKS + count)
    yield Figure("A message in its stream", stored, "B", f"two copies of {len(_payload(0, 0))} B of JSON")
    full_mb = figures["process_resident_memory_bytes"] / 1e6
    yield Figure("Memory for a pack", 1000 * (full_mb - empty_mb) / PACKS, "kB", f"above {empty_mb:.0f} MB")


def _backlog(cluster: Cluster, worker: Worker, peer: Peer) -> Iterator[Figure]:
    """As after a takeover: restore the packs, and catch up."""
    assert worker.stop() == 0
    before_s, count = _cpu_s(*cluster.nodes), PACKS * ROUNDS
    _send(peer, range(1 + ROUNDS, 1 + 2 * ROUNDS))
    nodes_us = 1e6 * sum(_cpu_s(*cluster.nodes) - before_s) / count
    yield Figure("The cluster's CPU to take in a message", nodes_us, "µs", "unpaced, with no worker")
    worker.start()
    started_s, before_s = time.monotonic(), _cpu_s(worker)
    _wait_until_stored(worker, count)
    seconds, (cpu_s,) = time.monotonic() - started_s, _cpu_s(worker) - before_s
    basis = f"{1e6 * cpu_s / count:.0f} µs of CPU each, restoring {PACKS} packs included"
    yield Figure("Catching up", count / seconds, "messages/s", basis)


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Figure | Measured | Target | From |\n|---|---|---|---|")
    for figure in measure():
        print(figure.row(), flush=True)
