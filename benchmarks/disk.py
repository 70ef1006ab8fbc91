"""Prints the table of docs/storage.md, the bytes written per day for a pack: python -m benchmarks.disk

The real service gets a sample a second and writes to a real InfluxDB. To save time, the samples and the
service's intervals are sped up alike. Linux counts the bytes, in whole pages, as they are handed to the disk.
"""

import argparse
import json
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from cell_agent.library import load_cell
from gateway.config.model import Config
from gateway.store.file import FILE_NAME
from pack_manager.simulation import DAY_S, PackSimulator
from tests.servers import TUNED_MOSQUITTO, InfluxDB, Mosquitto, wait_for
from tests.service import Peer, Running, rows_of

SPARING = {"store_interval_s": 60, "commit_interval_s": 30}
SETUPS = [  # title, settings, whether the broker is embedded, QoS, samples in a message
    ("Defaults", {}, True, 1, 1),
    ("Defaults, ten samples in a message", {}, True, 1, 10),
    ("Store every 60 s, commit every 30 s, broker elsewhere", SPARING, False, 1, 1),
    ("The same at QoS 0, embedded broker: like a CAN gateway", SPARING, True, 0, 1),
]
WARM_UP_ROWS = 4320
"""At 10 s each, so that health is known: unknown figures would compress to nothing."""
MODEL = load_cell("nmc")
COPYING = threading.Lock()


def written_bytes(service):
    """By the service, and by its embedded broker. What waits in SQLite's log is copied first, and counts."""
    with COPYING, closing(sqlite3.connect(service.state_dir / FILE_NAME, timeout=60)) as db:
        before = psutil.Process().io_counters().write_bytes
        db.execute("PRAGMA wal_checkpoint(FULL)")
        copied = psutil.Process().io_counters().write_bytes - before
    process = psutil.Process(service.process.pid)
    children = process.children(recursive=True)
    return process.io_counters().write_bytes, sum(c.io_counters().write_bytes for c in children), copied


def tallies(service):
    metrics = service.metrics()
    return np.array([metrics["history_bytes"] + metrics["outbox_bytes:influx"], *written_bytes(service)])


def simulate(cells, seconds):
    """Hours of warm-up, and then a row a second, with the digits that a BMS gives."""
    samples = PackSimulator(MODEL, cells, step_s=1, start_s=1_741_003_200).run(10 * WARM_UP_ROWS + seconds)
    samples.voltage_v.round(3, out=samples.voltage_v)
    samples.temperature_c.round(1, out=samples.temperature_c)
    return rows_of(samples[: 10 * WARM_UP_ROWS : 10]), rows_of(samples[10 * WARM_UP_ROWS :])


def start(stack, folder, settings, embedded, speed):
    config = Config(**settings)
    flags = [
        f"--capacity-ah={MODEL.capacity_ah}",
        f"--store-interval-s={config.store_interval_s}",
        f"--commit-interval-s={config.commit_interval_s / speed}",
        f"--checkpoint-interval-s={config.checkpoint_interval_s / speed}",
        f"--influx-url={stack.enter_context(InfluxDB(folder / 'influxdb')).url}",
    ]
    if not embedded:
        flags.append(f"--broker={stack.enter_context(Mosquitto(folder / 'broker', TUNED_MOSQUITTO)).url}")
    service = stack.enter_context(Running(folder, *flags, fresh=True))
    return service, stack.enter_context(Peer(service.broker_url))


def measure(service, gateway, qos, together, warm_up, rows, speed):
    """The bytes that the service and its broker write for `rows`, and the growth of the results."""

    def wait_until_used(count):
        wait_for(lambda: service.metrics().get("samples_total:used") == count, "the samples", 600)
        wait_for(lambda: service.metrics()["outbox_depth:influx"] == 0, "the outbox", 600)

    for first in range(0, len(warm_up), 500):
        gateway.send("packwatch/pack/samples", warm_up[first : first + 500])
    wait_until_used(len(warm_up))
    time.sleep(2)  # for the commit of the warm-up
    before, began_s = tallies(service), time.monotonic()
    for number in range(0, len(rows), together):
        time.sleep(max(began_s + number / speed - time.monotonic(), 0))
        content = rows[number] if together == 1 else rows[number : number + together]
        gateway.client.publish("packwatch/pack/samples", json.dumps(content), qos)
    wait_until_used(len(warm_up) + len(rows))
    after = tallies(service)
    grown, own, brokers, _ = after - before
    return np.array([own + after[-1], brokers, grown])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=96)
    parser.add_argument("--seconds", type=int, default=7200, help="of samples")
    parser.add_argument("--speed", type=float, default=5, help="the more, the more writes the broker saves")
    parser.add_argument("--folder", default=".", help="on the disk to measure; a tmpfs counts nothing")
    options = parser.parse_args()
    warm_up, rows = simulate(options.cells, options.seconds)
    with (
        TemporaryDirectory(dir=options.folder) as scratch,
        ExitStack() as stack,
        ThreadPoolExecutor() as pool,
    ):
        runs = {}
        for number, (title, settings, embedded, *sending) in enumerate(SETUPS):
            folder = Path(scratch, str(number)).resolve()
            service, gateway = start(stack, folder, settings, embedded, options.speed)
            runs[title] = pool.submit(measure, service, gateway, *sending, warm_up, rows, options.speed)
        print("| Set-up | Service writes | Embedded broker writes | Results grow by |\n|---|---|---|---|")
        for title, run in runs.items():
            per_day = run.result() * DAY_S / len(rows)
            print(f"| {title} |", *(f"{size / 1e6:,.0f} MB |" if size else "|" for size in per_day))


if __name__ == "__main__":
    main()
