"""Turns a run of reports into a column per figure, which is what charts draw."""

from collections.abc import Sequence
from dataclasses import fields
from operator import attrgetter
from typing import Any

import numpy as np

from cell_agent.samples import Floats
from gateway.wire.days import Day
from gateway.wire.outlook import outlook
from gateway.wire.results import figures_json
from pack_manager.report import CellFigures, PackFigures, PackReport

PACK_FIGURES = tuple(field.name for field in fields(PackFigures))
CELL_FIGURES = tuple(field.name for field in fields(CellFigures))
DAYS_SHOWN = 400
LIFETIME_S = 20 * 365 * 86400.0
"""What is dated further than this from a pack's last report had a clock that was not set."""


def leading_up_to(latest: PackReport, stored: Sequence[PackReport]) -> Sequence[PackReport]:
    """`latest` and the reports before it, back to the last rewiring: until then, cells had other numbers."""
    reports = [*(report for report in stored if report.time_s < latest.time_s), latest]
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


def daily_json(days: Sequence[Day], limit: int = DAYS_SHOWN) -> dict[str, Any]:
    """Up to `limit` days, picked evenly. Cells are unknown for as long as the pack had more or fewer."""
    if len(days) > limit:
        days = [days[at] for at in np.linspace(len(days) - 1, 0, limit).round().astype(int)[::-1]]
    unknown = np.full(days[-1].series if days else 0, np.nan)

    def cells(name: str) -> Floats:
        return np.array([day.cells[name] if day.series == len(unknown) else unknown for day in days]).T

    names = days[-1].pack if days else ()
    return {
        "outlook": outlook(days[-1]) if days else [],
        "time": [day.time_s for day in days],
        "state": {
            name: figures_json(np.array([day.pack.get(name, np.nan) for day in days])) for name in names
        },
        "cells": {name: list(map(figures_json, cells(name))) for name in ("capacity_ah", "resistance_ohm")},
    }
