"""The default EKF beyond the logs that its settings were chosen on: python -m benchmarks.accuracy DATA"""

import sys
from pathlib import Path

from benchmarks.estimators.cells import LFP, NCA, fitted
from benchmarks.estimators.comparison import SCENARIOS, score
from cell_agent import load_cell


def main(data: Path) -> None:
    nca, lfp = fitted(NCA, data), fitted(LFP, data)
    drives = "mixed4_*", "la92_m*", "hwfet2_*"
    cases = [
        ("NCA, -20 to 25 °C", NCA, drives, "fitted", nca),
        ("the same", NCA, drives, "built-in `nca`, capacity 15 % high", load_cell("nca").scaled(3.45)),
        ("the same", NCA, drives, "built-in `nmc`", load_cell("nmc").scaled(3.0)),
        ("NCA after months of cycling", NCA, ("aged/mixed[24]_*",), "fitted when new", nca),
        ("LFP, -15 and -5 °C", LFP, ("dyn15_m*", "dyn20_m*", "dyn05_m15c"), "fitted down to 5 °C", lfp),
    ]
    print(f"| logs | model | {' | '.join(SCENARIOS)} | within 2 sigma |\n{'|---' * 7}|")
    for title, cell, patterns, label, model in cases:
        runs = cell.runs(data, *patterns)
        rmses, inside = score(model, cell.capacity_ah, runs, "ekf")
        figures = " | ".join(f"{rmse:.1f}" for rmse in rmses)
        print(f"| {title} ({len(runs)}) | {label} | {figures} | {100 * inside:.0f} % |")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
