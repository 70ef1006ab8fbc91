"""Holds a table's current and time against its own count of ampere-hours."""

import numpy as np

from cell_agent.samples import Floats
from gateway.signals.names import parse_name
from gateway.sources.tables.layout import Layout

FACTORS = (1.0, 1e-3, 60.0, 3600.0, 1e3, 1e-6)
"""What a wrong unit can do to the count."""
TOLERANCE = 0.1
FEWEST_STEPS = 5
MOST_STEPS = 0.75


def counter_factor(layout: Layout, current_a: Floats, step_s: Floats) -> tuple[str, float] | None:
    """A counter's name, and how many times faster it moves than current times time. None if none tells.

    `current_a` and `step_s` are those of the layout's sample. A counter tells only if it is fine enough to
    move with most rows, which a BMS's remaining capacity seldom is.
    """
    expected_ah = np.abs(current_a * step_s) / 3600
    found = {}
    for at, name in enumerate(layout.names):
        unit = parse_name(name, layout.units[at]).unit
        if unit is None or unit.quantity != "charge":
            continue
        moved_ah = unit.scale * np.abs(layout.values(at, following=True) - layout.values(at))
        for one_way in (current_a > 0, current_a < 0):
            rows = one_way & (expected_ah > 0) & np.isfinite(moved_ah)
            for factor in FACTORS if rows.sum() >= FEWEST_STEPS else ():
                if np.mean(np.abs(moved_ah[rows] / expected_ah[rows] / factor - 1) < TOLERANCE) >= MOST_STEPS:
                    found[factor] = name
    return next(((found[factor], factor) for factor in FACTORS if factor in found), None)
