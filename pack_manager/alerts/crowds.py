"""A finding names a cell only if that cell stands apart. What many cells share is said of the pack."""

import math

from cell_agent.compiled import lean_kernel
from pack_manager.alerts.life_cycle import (
    FINE,
    IMBALANCE,
    LOW_CAPACITY,
    SELF_DISCHARGE,
    UNSURE,
    WARNING,
    judge,
)
from pack_manager.memory import Record, Records

COMPANY = 0.6
"""Cells with this fraction of a cell's figure keep it company."""


@lean_kernel
def single_out(slots: Records, kind: int) -> None:
    """Move findings that many cells share from the cells to the pack."""
    n = slots.shape[1] - 1
    few = max(3, n // 16)
    pack, doubtful = slots[kind, n], 0
    pack.seen = FINE
    for i in range(n):
        slot = slots[kind, i]
        if slot.seen > slot.open:
            company = 0
            for other in range(n):
                company += slots[kind, other].extent / slot.extent >= COMPANY
            if company > few:
                pack.seen, slot.seen = max(pack.seen, slot.seen), UNSURE
        doubtful += slot.seen == UNSURE and slot.open == FINE
    if pack.seen == FINE and doubtful > few:
        pack.seen = UNSURE


@lean_kernel
def judge_spread(settings: Record, cells: Records, slots: Records) -> None:
    """A gradient or clusters: the spread among the cells that no finding names."""
    n = len(cells)
    low, high, low_sigma, high_sigma = 0.0, 0.0, 0.0, 0.0
    for i in range(n):
        cell, named = cells[i], False
        for kind in (IMBALANCE, LOW_CAPACITY, SELF_DISCHARGE):
            named = named or slots[kind, i].open > FINE or slots[kind, i].seen > FINE
        cell.in_spread = cell.compared and not named
        if cell.in_spread and cell.imbalance < low:
            low, low_sigma = cell.imbalance, cell.top_sigma
        if cell.in_spread and cell.imbalance > high:
            high, high_sigma = cell.imbalance, cell.top_sigma
    seen = judge(settings, high - low, math.hypot(low_sigma, high_sigma), settings.spread_soc)
    slot = slots[IMBALANCE, n]
    if seen == WARNING or slot.seen == FINE:
        slot.seen = seen
