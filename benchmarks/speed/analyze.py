"""`analyze` as a whole process: against pandas, and at ten times the rows and the cells."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas

from benchmarks.speed.figure import Figure
from benchmarks.speed.process import PACKWATCH, Cost, cost
from cell_agent.library import load_cell
from pack_manager.simulation import PackSimulator

WEEK_ROWS = 60_481
PANDAS = """
import sys, pandas
log = pandas.read_csv(sys.argv[1])
table = pandas.concat([log.iloc[:, 0], log.filter(regex="^cell_.*_v$")], axis=1)
table.to_csv("soc.csv", index=False)
table.to_csv("soc_sigma.csv", index=False)
"""


def measure() -> Iterator[Figure]:
    with TemporaryDirectory() as name:
        folder = Path(name)

        def analyze(log: Path, runs: int = 3, **env: str) -> Cost:
            flags = "--cell", "nmc", "--capacity-ah", 5, "--parallel", 2, "-o", folder / "results"
            return cost(*PACKWATCH, "analyze", log, *flags, runs=runs, env=env)

        week = _simulated(folder / "week.csv.gz", 41, WEEK_ROWS)
        log = Path(os.environ.get("PACKWATCH_TEST_DATA", "")) / "packs/simulated/nmc-faulty/log.csv.gz"
        log = log.resolve() if log.exists() else week
        ours, theirs = analyze(log), cost(sys.executable, "-c", PANDAS, log, cwd=folder)
        yield Figure(
            "`analyze` of a week of 41 cells, over pandas reading it and writing two such tables",
            ours.cpu_s / theirs.cpu_s,
            basis=f"{ours.cpu_s:.2f} s and {theirs.cpu_s:.2f} s of CPU",
            at_most=1,
        )

        base = analyze(week)
        long = analyze(_simulated(folder / "long.csv.gz", 41, 10 * WEEK_ROWS), runs=1)
        wide = analyze(_simulated(folder / "wide.csv.gz", 410, WEEK_ROWS), runs=1)
        memory = f"{long.peak_mb:.0f} MB and {base.peak_mb:.0f} MB"
        yield Figure(
            "Its memory at ten times the rows", long.peak_mb / base.peak_mb, basis=memory, at_most=1.1
        )
        for what, larger in (("rows", long), ("cells", wide)):
            times = f"{larger.seconds:.1f} s and {base.seconds:.2f} s"
            yield Figure(
                f"Its time at ten times the {what}", larger.seconds / base.seconds, "x", times, at_most=11
            )


def _simulated(path: Path, cells: int, rows: int) -> Path:
    pack = PackSimulator(load_cell("nmc").scaled(10), cells, duty="commute")
    names = ["time_s", "current_a", *(f"cell_{n + 1}_{unit}" for unit in "vc" for n in range(cells))]
    for start in range(0, rows, 10_000):
        block = pack.run(min(10_000, rows - start))
        table = np.column_stack((block.time_s, block.current_a, block.voltage_v, block.temperature_c.round()))
        packing = {"method": "gzip", "compresslevel": 1}
        frame = pandas.DataFrame(table.round(3), columns=names)
        frame.to_csv(path, mode="a", header=not start, index=False, compression=packing)
    return path
