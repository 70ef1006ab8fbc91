"""How long a start takes: `--help`, and the first and second start with the kernels."""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed.figure import Figure
from benchmarks.speed.process import PACKWATCH, cost


def measure() -> Iterator[Figure]:
    bare, helped = cost(sys.executable, "-c", "", runs=5), cost(*PACKWATCH, "--help", runs=5)
    basis = f"{helped.seconds / bare.seconds:.1f} x a bare Python"
    yield Figure("`packwatch --help`", helped.seconds, "s", basis, at_most=0.3)

    with TemporaryDirectory() as name:
        log = Path(name) / "log.csv"
        log.write_text("time_s,current_a,cell_1_v,cell_2_v\n0,0,3.9,3.9\n1,0,3.9,3.9\n")
        command = *PACKWATCH, "analyze", log, "-o", Path(name) / "results"
        first, second = (cost(*command, runs=1, env={"NUMBA_CACHE_DIR": name}) for _ in range(2))
    basis = f"{first.seconds:.1f} s and {second.seconds:.2f} s"
    yield Figure(
        "The first start, which compiles, over the second", first.seconds / second.seconds, basis=basis
    )
