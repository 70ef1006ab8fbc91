"""Lays rows of the agents' shares side by side."""

from typing import Any, NamedTuple

import numpy as np

from cell_agent.estimates import Estimates, Reading
from cell_agent.samples import Samples
from gateway.wire.estimates import ESTIMATE_KEYS, SAMPLE_KEYS, STRING_COLUMNS, Share

Pick = tuple[Share, int]
"""A row of a share."""


class Row(NamedTuple):
    series: int
    sources: list[Pick]
    """The earliest comes first, and gives the row its time and current."""
    stand_ins: list[Pick]
    """The next rows of agents that are only out of step. They lend their estimates, and no reading."""


def assemble(series: int, rows: list[Row]) -> Share:
    """A share of the whole pack. Cells that no agent covers have no readings and no estimates."""
    columns: dict[str, Any] = {"reading": np.full((len(rows), series), Reading.MISSING, np.uint8)}

    def column(name: str) -> Any:
        if name not in columns:
            columns[name] = np.full(len(rows) if name in STRING_COLUMNS else (len(rows), series), np.nan)
        return columns[name]

    def lay(block: Samples | Estimates, names: list[str], share: Share, to: Any, of: Any) -> None:
        for name in names:
            if (values := getattr(block, name)) is not None and name in STRING_COLUMNS:
                column(name)[to] = values[of]
            elif values is not None:
                cells = column(name)[:, share.first_cell - 1 : share.last_cell]
                cells[to] = values[of, : cells.shape[1]]

    for share, to, of in _by_share([row.stand_ins for row in rows]):
        lay(share.estimates, ["soc", "soc_sigma", "model_voltage_v", "overpotential_v"], share, to, of)
    for share, to, of in _by_share([row.sources[:1] for row in rows]):
        lay(share.samples, list(STRING_COLUMNS), share, to, of)
    for share, to, of in _by_share([row.sources for row in rows]):
        lay(share.samples, [name for name in SAMPLE_KEYS if name not in STRING_COLUMNS], share, to, of)
        lay(share.estimates, list(ESTIMATE_KEYS), share, to, of)
        own_a = share.samples.current_a[of]
        if share.samples.reading_current_a is None and (apart := own_a != columns["current_a"][to]).any():
            cells = column("reading_current_a")[:, share.first_cell - 1 : share.last_cell]
            cells[to[apart]] = own_a[apart, None]
    estimates = Estimates(**{name: columns.pop(name) for name in ESTIMATE_KEYS})
    return Share(1, series, 0, Samples(**columns), estimates)


def _by_share(picks: list[list[Pick]]) -> list[tuple[Share, Any, Any]]:
    """Each share that the rows draw on, with the rows that it fills and those of its own that fill them."""
    pairs: dict[Share, list[tuple[int, int]]] = {}
    for row, picked in enumerate(picks):
        for share, at in picked:
            pairs.setdefault(share, []).append((row, at))
    return [(share, np.array(rows)[:, 0], np.array(rows)[:, 1]) for share, rows in pairs.items()]
