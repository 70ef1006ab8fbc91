"""Writes a self-contained page of titled line charts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cell_agent.samples import Floats
from gateway.web.standalone import standalone
from gateway.wire.results import figures_json

MOST_POINTS = 3000
"""Of a line: a few for each pixel."""


@dataclass(frozen=True, slots=True)
class Line:
    """Drawn in the order of `x`; a NaN in `y` is a gap."""

    label: str
    x: ArrayLike
    y: ArrayLike


@dataclass(frozen=True, slots=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    lines: Sequence[Line]
    note: str = ""
    section: str = ""
    """A heading, shared by neighbouring charts that name the same one."""


def write_chart_page(path: Path, title: str, charts: Sequence[Chart], notes: Sequence[str] = ()) -> None:
    data = {"title": title, "notes": list(notes), "charts": [_chart_json(chart) for chart in charts]}
    path.write_bytes(standalone(title, list(notes), "chart-page.js", data))


def _chart_json(chart: Chart) -> dict[str, Any]:
    words = {name: getattr(chart, name) for name in ("title", "x_label", "y_label", "note", "section")}
    return words | {"lines": [_line_json(line) for line in chart.lines]}


def _line_json(line: Line) -> dict[str, Any]:
    x, y = np.asarray(line.x, dtype=float), np.asarray(line.y, dtype=float)
    order = np.argsort(x, kind="stable")[: np.isfinite(x).sum()]
    shown = order[_peaks(y[order])]
    return {"label": line.label, "x": x[shown].tolist(), "y": figures_json(y[shown])}


def _peaks(y: Floats) -> list[int]:
    """Where each stretch of a long line is lowest and highest, so that thinning hides no spike."""
    if len(y) <= MOST_POINTS:
        return list(range(len(y)))
    width = -(-2 * len(y) // MOST_POINTS)
    stretches = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    starts = width * np.arange(len(stretches))
    lowest = starts + np.where(np.isnan(stretches), np.inf, stretches).argmin(axis=1)
    highest = starts + np.where(np.isnan(stretches), -np.inf, stretches).argmax(axis=1)
    return sorted({0, *lowest.tolist(), *highest.tolist(), len(y) - 1})
