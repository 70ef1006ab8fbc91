"""Turns a run of reports into a column per figure, which is what charts draw."""

from collections.abc import Sequence
from dataclasses import fields
from operator import attrgetter

import numpy as np

from cell_agent.samples import Floats
from pack_manager.report import CellFigures, PackFigures, PackReport

PACK_FIGURES = tuple(field.name for field in fields(PackFigures))
CELL_FIGURES = tuple(field.name for field in fields(CellFigures))


def since_last_rewiring(reports: Sequence[PackReport]) -> Sequence[PackReport]:
    """The newest reports that agree on the number of cells; before that, a cell's number meant another."""
    for index in range(len(reports) - 1, 0, -1):
        if len(reports[index - 1].cells.soc) != len(reports[index].cells.soc):
            return reports[index:]
    return reports


def pack_columns(reports: Sequence[PackReport]) -> dict[str, Floats]:
    figures = attrgetter(*PACK_FIGURES)
    table = np.array([figures(report.pack) for report in reports], dtype=float)
    return dict(zip(PACK_FIGURES, table.reshape(-1, len(PACK_FIGURES)).T, strict=True))


def cell_columns(reports: Sequence[PackReport], figure: str) -> Floats:
    """(cells, reports)"""
    return np.array([getattr(report.cells, figure) for report in reports], dtype=float).T
