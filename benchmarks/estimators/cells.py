"""The two public cells: which logs the model is fitted on, and which it is tested on."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

from benchmarks.estimators.runs import Run
from cell_agent import CellModel
from cell_agent.identification.fit import fit_cell


@dataclass(frozen=True)
class Cell:
    folder: str
    capacity_ah: float
    fitted_on: tuple[str, ...]

    def runs(self, data: Path, *patterns: str) -> list[Run]:
        folder = data / "cells" / self.folder
        paths = [path for pattern in patterns for path in sorted(folder.glob(f"{pattern}.csv.gz"))]
        if not paths:
            raise FileNotFoundError(f"{folder} has no logs named {', '.join(patterns)}")
        return [Run.read(path) for path in paths]


@cache
def fitted(cell: Cell, data: Path, *patterns: str) -> CellModel:
    logs = [run.as_log() for run in cell.runs(data, *(patterns or cell.fitted_on))]
    return fit_cell(logs, cell.capacity_ah).model


NCA = Cell("panasonic-18650pf", 2.9973, ("ocv_25c", "hppc_*", "mixed1_*", "mixed2_*"))
LFP = Cell(
    "a123-26650-lfp",
    2.5776,
    ("ocv*_5c", "ocv*_25c", "ocv*_45c", "dyn10_5c", "dyn20_25c", "dyn10_45c", "cccv1c_25c"),
)

SUITES = {
    "NCA, 0 to 25 °C": (NCA, ("us06_[0-9]*", "hwfet_[0-9]*", "la92_[0-9]*", "udds_[0-9]*")),
    "NCA, -20 and -10 °C": (NCA, ("us06_m*", "hwfet_m*", "udds_m*")),
    "LFP, 15 to 35 °C": (LFP, ("dyn10_15c", "dyn05_35c", "udds_*")),
}
