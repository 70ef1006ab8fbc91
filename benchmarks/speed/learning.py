"""What learning costs: the CPU time of `analyze` and of the live service, over that with `--no-learn`."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.speed.figure import Figure
from benchmarks.speed.fleet_data import CELLS, MODEL, samples
from benchmarks.speed.process import PACKWATCH, cost
from pack_manager.simulation import DAY_S, PackSimulator
from tests.servers import TUNED_MOSQUITTO, Mosquitto
from tests.service import Peer, Running, rows_of, write_log

LIMIT = 1.25
FLAGS = ("--learn", "--no-learn")
LOG_CELLS, LOG_STEP_S = 41, 10
ROWS_AT_ONCE = 100


def measure() -> Iterator[Figure]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        week = PackSimulator(MODEL, LOG_CELLS, step_s=LOG_STEP_S).run(int(7 * DAY_S / LOG_STEP_S))
        log = write_log(folder / "week.csv", week, dated=False)
        command = *PACKWATCH, "analyze", log, "--capacity-ah", MODEL.capacity_ah, "-o", folder / "results"
        runs = [[cost(*command, flag, runs=1).cpu_s for flag in FLAGS] for _ in range(2)]
        yield _figure(f"`analyze` of a week of {LOG_CELLS} cells", *map(min, zip(*runs, strict=True)))
        yield _figure(f"The service, for a {CELLS}-cell pack's first day at 1 Hz,", *_live(folder))


def _figure(name: str, with_s: float, without_s: float) -> Figure:
    basis = f"{with_s:.1f} s and {without_s:.1f} s"
    return Figure(f"{name} by CPU time, over `--no-learn`", with_s / without_s, "x", basis, at_most=LIMIT)


def _live(folder: Path) -> list[float]:
    """Both services read the same messages at the same time, so that other load slows them alike."""
    day = samples()
    with Mosquitto(folder / "mosquitto", f"{TUNED_MOSQUITTO}persistence false\n") as broker:
        flags = "--broker", broker.url, "--capacity-ah", MODEL.capacity_ah
        with (
            Running(folder / "with", *flags, FLAGS[0], fresh=True) as learning,
            Running(folder / "without", *flags, FLAGS[1], fresh=True) as plain,
            Peer(broker.url) as peer,
        ):
            processes = [psutil.Process(service.process.pid) for service in (learning, plain)]
            before_s = [sum(process.cpu_times()[:2]) for process in processes]
            for first in range(0, len(day), ROWS_AT_ONCE):
                for row in rows_of(day[first : first + ROWS_AT_ONCE]):
                    sent = peer.client.publish("packwatch/pack/samples", json.dumps(row), qos=1)
                sent.wait_for_publish()
            while any(one.metrics()["samples_total:used"] < len(day) for one in (learning, plain)):
                time.sleep(1)
            return [sum(p.cpu_times()[:2]) - s for p, s in zip(processes, before_s, strict=True)]
