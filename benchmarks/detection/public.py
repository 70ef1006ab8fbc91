"""The diagnoses on data that our simulator did not make: python -m benchmarks.detection.public DATA"""

import argparse
import json
import math
import tempfile
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from benchmarks.detection.tables import header, row
from gateway.cli.main import cli

PYBAMM_PACKS = ("nmc-healthy", "nmc-faulty", "lfp-healthy", "lfp-faulty")
ONE_PROBE = ("--column", "temperature=BMSProbeTempMax")
CARS = {"car1": (123,), "car2": (125, *ONE_PROBE), "car4": (134, *ONE_PROBE)}
"""The estimated capacity, and further flags."""
REAL_CELLS = {
    # Folder: nominal capacity, the logs to fit, and the logs to judge.
    "a123-26650-lfp": (
        2.5776,
        ("ocv*_25c", "dyn20_25c", "cccv1c_25c"),
        ("dyn50_25c", "weak-cell_*"),
    ),
    "panasonic-18650pf": (
        2.9973,
        ("ocv_25c", "hppc_*", "mixed1_*", "mixed2_*"),
        ("udds_25c", "aged/*"),
    ),
}


class Runs:
    """Runs the command line on the data, with its files in `folder`."""

    def __init__(self, data, folder):
        self.data, self.folder = data, folder

    def fit(self, name, logs, capacity_ah):
        cell = self.folder / f"{name}.json"
        if not cell.exists():
            self._run("fit", *logs, "--capacity-ah", capacity_ah, "-o", cell)
        return cell

    def analyze(self, log, *flags):
        self._run("analyze", log, *flags, "-o", self.folder / "out")
        return json.loads((self.folder / "out/summary.json").read_text())

    def pybamm(self, name, built_in=False):
        """The summary and the truth."""
        packs = self.data / "packs/simulated"
        truth = json.loads((packs / name / "truth.json").read_text())
        lab, capacity_ah = truth["lab"], truth["cell_capacity_ah"]
        cell = name[:3] if built_in else self.fit(lab, sorted((packs / lab).glob("*.gz")), capacity_ah)
        flags = "--cell", cell, "--capacity-ah", capacity_ah, "--parallel", truth["parallel"]
        return self.analyze(packs / name / "log.csv.gz", *flags), truth

    def car(self, name):
        flags = "--cell", "nmc", "--current-positive", "discharge", "--capacity-ah", *CARS[name]
        return self.analyze(self.data / f"packs/road-cars/{name}.zip", *flags)

    def _run(self, *arguments):
        result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
        if result.exit_code:
            raise RuntimeError(result.output)


def delay_h(summary, fault):
    raised_s = [
        a["raised_s"] for a in summary["alerts"] if (a["cell"], a["kind"]) == (fault["cell"], fault["kind"])
    ]
    return (min(raised_s, default=math.inf) - fault.get("leak_from_s", 0)) / 3600


def wrong_alerts(summary, truth):
    """A faulty cell is out of balance too."""
    fair = {(fault["cell"], kind) for fault in truth["faults"] for kind in (fault["kind"], "imbalance")}
    return [alert for alert in summary["alerts"] if (alert["cell"], alert["kind"]) not in fair]


def capacity_error(summary, truth):
    """The worst cell's, as a share. NaN if any is unknown."""
    found_ah = np.array([cell["capacity_ah"] for cell in summary["cells"]], float)
    return np.abs(found_ah / truth["capacity_ah"] - 1).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data sets")
    with tempfile.TemporaryDirectory() as folder:
        runs = Runs(parser.parse_args().data, Path(folder))
        header("pack", "figure", "fitted cell", "built-in cell")
        for name in PYBAMM_PACKS:
            (fitted, truth), (built_in, _) = runs.pybamm(name), runs.pybamm(name, built_in=True)
            for fault in truth["faults"]:
                row(name, fault, *(f"{delay_h(summary, fault):.1f} h" for summary in (fitted, built_in)))
            row(name, "wrong alerts", *(len(wrong_alerts(summary, truth)) for summary in (fitted, built_in)))
            row(name, "worst capacity", *(f"{capacity_error(s, truth):.1%}" for s in (fitted, built_in)))
        header("car", "day", "kind", "cell", "severity")
        for name in CARS:
            for alert in runs.car(name)["alerts"]:
                row(name, f"{alert['raised_s'] / 86400:.4f}", alert["kind"], alert["cell"], alert["severity"])
        header("log", "capacity, Ah", "sigma", "resistance, ohm")
        for name, (capacity_ah, *patterns) in REAL_CELLS.items():
            cells = runs.data / "cells" / name
            fitted, judged = (
                [log for p in each for log in sorted(cells.glob(f"{p}.csv.gz"))] for each in patterns
            )
            for log in judged:
                [cell] = runs.analyze(log, "--cell", runs.fit(name, fitted, capacity_ah))["cells"]
                row(log.name, cell["capacity_ah"], cell["capacity_sigma_ah"], cell["resistance_ohm"])


if __name__ == "__main__":
    main()
