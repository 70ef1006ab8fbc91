"""Lays rows of the agents' blocks side by side."""

from typing import Any, NamedTuple

import numpy as np

from cell_agent.estimates import Estimates, Reading
from cell_agent.samples import Samples
from gateway.wire.columns import ESTIMATE_KEYS, SAMPLE_KEYS, STRING_COLUMNS
from gateway.wire.estimates import AgentBlock

Pick = tuple[AgentBlock, int]
"""A row of a block."""


class Row(NamedTuple):
    series: int
    sources: list[Pick]
    """The earliest comes first, and gives the row its time and current."""
    stand_ins: list[Pick]
    """The next rows of agents that are only out of step. They lend their estimates, and no reading."""


def assemble(series: int, rows: list[Row]) -> AgentBlock:
    """A block of the whole pack. Cells that no agent covers have no readings and no estimates."""
    columns: dict[str, Any] = {"reading": np.full((len(rows), series), Reading.MISSING, np.uint8)}

    def column(name: str) -> Any:
        if name not in columns:
            columns[name] = np.full(len(rows) if name in STRING_COLUMNS else (len(rows), series), np.nan)
        return columns[name]

    def lay(source: Samples | Estimates, names: list[str], block: AgentBlock, to: Any, of: Any) -> None:
        for name in names:
            if (values := getattr(source, name)) is not None and name in STRING_COLUMNS:
                column(name)[to] = values[of]
            elif values is not None:
                cells = column(name)[:, block.first_cell - 1 : block.last_cell]
                cells[to] = values[of, : cells.shape[1]]

    for block, to, of in _by_block([row.stand_ins for row in rows]):
        lay(block.estimates, ["soc", "soc_sigma", "model_voltage_v", "overpotential_v"], block, to, of)
    for block, to, of in _by_block([row.sources[:1] for row in rows]):
        lay(block.samples, list(STRING_COLUMNS), block, to, of)
    for block, to, of in _by_block([row.sources for row in rows]):
        lay(block.samples, [name for name in SAMPLE_KEYS if name not in STRING_COLUMNS], block, to, of)
        lay(block.estimates, list(ESTIMATE_KEYS), block, to, of)
        own_a = block.samples.current_a[of]
        if block.samples.reading_current_a is None and (apart := own_a != columns["current_a"][to]).any():
            cells = column("reading_current_a")[:, block.first_cell - 1 : block.last_cell]
            cells[to[apart]] = own_a[apart, None]
    estimates = Estimates(**{name: columns.pop(name) for name in ESTIMATE_KEYS})
    return AgentBlock(1, series, 0, Samples(**columns), estimates)


def _by_block(picks: list[list[Pick]]) -> list[tuple[AgentBlock, Any, Any]]:
    """Each block that the rows draw on, with the rows that it fills and those of its own that fill them."""
    pairs: dict[AgentBlock, list[tuple[int, int]]] = {}
    for row, picked in enumerate(picks):
        for block, at in picked:
            pairs.setdefault(block, []).append((row, at))
    return [(block, np.array(rows)[:, 0], np.array(rows)[:, 1]) for block, rows in pairs.items()]
