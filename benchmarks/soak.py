"""Holds a service that is killed again and again against an undisturbed one: python -m benchmarks.soak

Both get the same packs through a real Mosquitto, and write to a real InfluxDB. Of every four kills, one comes
with a restart of the broker, and one with an outage of InfluxDB. The exit status is 1 unless every point and
every pack's final state are equal, and the undisturbed service's memory is flat. The full size takes hours.
"""

import argparse
import hashlib
import json
import math
import os
import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.speed.figure import Figure
from cell_agent.library import load_cell
from gateway.config.model import Config
from gateway.store.store import Store
from pack_manager.simulation import DAY_S, Fault, PackSimulator
from tests.servers import TUNED_MOSQUITTO, InfluxDB, Mosquitto, wait_for
from tests.service import Peer, Running, rows_of

MODEL = load_cell("nmc").scaled(45.0)
NAMEPLATE_AH = 50
FAULTS = (
    [],
    [Fault("imbalance", 2, -0.1)],
    [Fault("low_capacity", 3, 0.15)],
    [Fault("self_discharge", 1, 0.01)],
)
START_S = 1_741_003_200
ROWS_PER_MESSAGE = 10
UNCONFIRMED = 1000
MEASUREMENTS = ("cell", "pack", "alert", "daily", "daily_cell")
DATABASE = "soak"
PATIENCE_S = 3600
MOST_GROWTH = 1.05


class Outcome(NamedTuple):
    points: dict[tuple[str, str], tuple[int, str]]
    """Their number and their digest, by measurement and pack."""
    states: dict[str, dict[str, bytes]]
    memory_mb: list[float]
    """After each stage."""


def stages(size):
    """For each kill, the number of samples that are sent before it, and their messages."""
    packs = [
        PackSimulator(MODEL, size.cells, FAULTS[pack % len(FAULTS)], pack, size.step_s, START_S)
        for pack in range(size.packs)
    ]
    rows = math.ceil(size.days * DAY_S / size.step_s / size.kills)
    for _ in range(size.kills):
        samples = [pack.run(rows) for pack in packs]
        messages = (
            (f"packwatch/pack-{pack}/samples", json.dumps(rows_of(own[first : first + ROWS_PER_MESSAGE])))
            for first in range(0, rows, ROWS_PER_MESSAGE)
            for pack, own in enumerate(samples)
        )
        yield rows * size.packs, messages


def used(service):
    return service.metrics().get("samples_total:used", 0)


def wait_until_used(service, count):
    while used(service) < count:
        assert service.process.poll() is None, service.log
        time.sleep(0.2)


def run(folder, size, is_disturbed):
    chance, sent, memory_mb = random.Random(size.seed), 0, []
    with ExitStack() as stack:
        settings = f"{TUNED_MOSQUITTO}autosave_interval 0\nmax_inflight_messages 10000\n"
        broker = stack.enter_context(Mosquitto(folder / "broker", settings))
        influxdb = stack.enter_context(InfluxDB(folder / "influxdb"))
        flags = ["--broker", broker.url, "--influx-url", influxdb.url, "--influx-database", DATABASE]
        flags += ["--capacity-ah", NAMEPLATE_AH, "--store-interval-s", size.store_interval_s]
        learners = "".join(f"[packs.pack-{pack}]\nlearn = true\n" for pack in range(size.learning))
        (folder / "packwatch.toml").write_text(f"learn = false\nmax_packs = {size.packs}\n{learners}")
        flags += ["--config", folder / "packwatch.toml"]
        service = stack.enter_context(Running(folder, *flags, fresh=True))
        for stage, (count, messages) in enumerate(stages(size)):
            lacks_broker, lacks_influxdb = (is_disturbed and stage % 4 == turn for turn in (1, 2))
            if lacks_influxdb:
                influxdb.stop(kill=True)
            service_process = psutil.Process(service.process.pid)
            service_process.suspend()  # so that the kill finds it at work
            with Peer(broker.url) as peer:
                for number, message in enumerate(messages):
                    last = peer.client.publish(*message, qos=1)
                    if number % UNCONFIRMED == 0:
                        last.wait_for_publish()
                last.wait_for_publish()
            service_process.resume()
            if is_disturbed:
                moment = sent + chance.random() * count / 2
                while used(service) < moment:
                    time.sleep(0.05)
                if lacks_broker:
                    broker.stop()
                    time.sleep(chance.uniform(0, 1))
                service.stop(kill=True)
                service.start(wait=False)
                if lacks_broker:
                    broker.start()
                service.wait_ready()
            wait_until_used(service, sent := sent + count)
            memory_mb.append(psutil.Process(service.process.pid).memory_info().rss / 1e6)
            if lacks_influxdb:
                influxdb.start()
            if is_disturbed:
                print(f"Kill {stage + 1} of {size.kills}", end="\r", file=sys.stderr)
        for _ in range(2):  # rows that wait for a refit may outlast the first stop
            wait_until_used(service, sent)
            assert service.stop() == 0, service.log
            service.start()
        wait_for(lambda: not service.metrics()["outbox_depth:influx"], "InfluxDB to have all", PATIENCE_S)
        ending = used(service), service.stop(), "Traceback" in service.log
        assert ending == (sent, 0, False), f"{ending} after {sent} samples\n{service.log}"
        return Outcome(points(influxdb, size.packs), states(service.state_dir), memory_mb)


def points(influxdb, packs):
    def summary(measurement, pack):
        rows = influxdb.query(DATABASE, f"SELECT * FROM {measurement} WHERE pack = '{pack}' GROUP BY *")
        return len(rows), hashlib.sha256(json.dumps(rows, sort_keys=True).encode()).hexdigest()

    return {(name, f"pack-{n}"): summary(name, f"pack-{n}") for name in MEASUREMENTS for n in range(packs)}


def states(state_dir):
    """Of filters, health and learning. The rest counts the messages that came twice."""
    with Store(Config(state_dir=state_dir)) as store:
        return {
            pack: {name: array.tobytes() for name, array in state.items() if name.startswith("pipeline.")}
            for pack, state in store.checkpoints()
        }


def figures(calm, disturbed, learning):
    counts = {name: sum(n for (of, _), (n, _) in calm.points.items() if of == name) for name in MEASUREMENTS}
    unequal = [key for key, summary in calm.points.items() if disturbed.points[key] != summary]
    basis = ", ".join(f"{count:,} of `{name}`" for name, count in counts.items())
    yield Figure("Measurements of a pack whose points differ", len(unequal), "", basis, at_most=0)
    yield Figure("Points in the smallest measurement", min(counts.values()), "", at_least=1)
    unequal = [pack for pack, state in calm.states.items() if disturbed.states.get(pack) != state]
    yield Figure(
        "Packs whose final state differs in any bit", len(unequal), "", " ".join(unequal[:5]), at_most=0
    )
    learned = sum(any(".in_use." in name for name in state) for state in calm.states.values())
    yield Figure("Packs that run on a learned model", learned, "", at_least=learning)
    _, second, _, last = map(np.max, np.array_split(calm.memory_mb, 4))
    name, basis = "Memory in the last quarter, over the second", f"{last:.0f} MB and {second:.0f} MB"
    yield Figure(name, last / second, basis=basis, at_most=MOST_GROWTH)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packs", type=int, default=200)
    parser.add_argument("--learning", type=int, help="how many of them learn, which is most of the work")
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--cells", type=int, default=16)
    parser.add_argument("--step-s", type=float, default=60, help="between samples")
    parser.add_argument("--store-interval-s", type=float, default=3600)
    parser.add_argument("--seed", type=int, default=0, help="of the moments of the kills")
    size = parser.parse_args()
    size.learning = size.packs if size.learning is None else size.learning
    if size.kills < 4 or size.packs < 2 or size.cells < 3 or not 1 <= size.learning <= size.packs:
        parser.error("it takes at least 4 kills, 2 packs and 3 cells, and some of those packs must learn")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with TemporaryDirectory() as name, ThreadPoolExecutor() as pool:
        calm, disturbed = pool.map(lambda kills: run(Path(name, str(kills)), size, kills), (False, True))
    print("| Figure | Measured | Target | From |\n|---|---|---|---|")
    found = list(figures(calm, disturbed, size.learning))
    print(*(figure.row() for figure in found), sep="\n")
    return int(not all(figure.met for figure in found))


if __name__ == "__main__":
    sys.exit(main())
