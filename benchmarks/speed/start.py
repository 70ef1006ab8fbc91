"""How long a start takes: `--help`, and the first and second start with the kernels."""

import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.speed.figure import Figure
from benchmarks.speed.process import PACKWATCH, cost
from tests.service import Running

IN_ONE_PROCESS = """
from gateway.config.pack import PackSettings
from gateway.pack.rehearsal import acts_for, rehearse
for act in acts_for(PackSettings()):
    rehearse(act)
"""


def measure() -> Iterator[Figure]:
    bare, helped = cost(sys.executable, "-c", "", runs=5), cost(*PACKWATCH, "--help", runs=5)
    basis = f"{helped.seconds / bare.seconds:.1f} x a bare Python"
    yield Figure("`packwatch --help`", helped.seconds, "s", basis, at_most=0.3)

    with TemporaryDirectory() as name:
        folder = Path(name)
        alone = cost(sys.executable, "-c", IN_ONE_PROCESS, runs=1, env={"NUMBA_CACHE_DIR": f"{name}/alone"})
        (first_s, first_mb), (second_s, second_mb) = (_start(folder) for _ in range(2))
    basis = f"{first_s:.1f} s and {alone.seconds:.1f} s; the second start takes {second_s:.1f} s"
    yield Figure("The first start, over compiling in one process", first_s / alone.seconds, basis=basis)
    basis = (
        f"{second_mb:.0f} MB after the second start; compiling in one process takes {alone.peak_mb:.0f} MB"
    )
    yield Figure("The service's memory after the first start", first_mb, "MB", basis, at_most=250)


def _start(folder: Path) -> tuple[float, float]:
    started_s = time.perf_counter()
    with Running(folder, env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}, fresh=True) as service:
        return time.perf_counter() - started_s, psutil.Process(service.process.pid).memory_info().rss / 1e6
