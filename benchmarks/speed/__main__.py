"""Prints the table of docs/performance.md: python -m benchmarks.speed [PART...]

The exit status is 1 if a figure misses its target. Run it on an idle machine.
"""

import os
import platform
import sys
from importlib import import_module

PARTS = ("ekf", "analyze", "live", "learning", "start")


def main(parts: list[str]) -> int:
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"There is no part {unknown.pop()}; choose from {', '.join(PARTS)}.")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Figure | Measured | Target | From |\n|---|---|---|---|")
    missed = False
    for part in parts or PARTS:
        for figure in import_module(f"benchmarks.speed.{part}").measure():
            print(figure.row(), flush=True)
            missed |= not figure.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
