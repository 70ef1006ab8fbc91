"""Finds where a pack's course cannot be true. Each finding is a sentence that ends with its cure."""

import numpy as np

from gateway.signals.channels import Mapping
from gateway.signals.course import Course, stretches, windows
from gateway.signals.refusals import column_flag

RELAXATION_S, RELAXATION_SHARE = 1800.0, 0.4
"""The start of a rest, where the voltage may still move: this long, or this share of a shorter one."""
LEAST_MOVEMENT_V, MOVEMENT_S = 0.03, 3600.0
PACK_GAIN_ERROR = 0.025
LEAST_MISSING_CELLS = 0.6
PAIRED_WITHIN_S = 60.0


def dead_current(course: Course, mapping: Mapping) -> str | None:
    """A current that is missing, or is 0 while the cells charge or discharge."""
    name = mapping.patterns.get("current", "The current")
    cure = f"Record the current, or name the column that has it with {column_flag('current', 'NAME')}"
    if not np.isfinite(course.current_a).any():
        return f"{name} has no readings, and the cells cannot be judged without it. {cure}"
    if np.nanmax(np.abs(course.current_a)) > 0:
        return None
    time_s, cell_v = course.time_s[np.isfinite(course.cell_v)], course.cell_v[np.isfinite(course.cell_v)]
    for stretch in stretches(time_s):
        start_s, end_s = time_s[stretch][[0, -1]]
        settled_s = start_s + min(RELAXATION_S, RELAXATION_SHARE * (end_s - start_s))
        settled = slice(stretch.start + int(np.searchsorted(time_s[stretch], settled_s)), stretch.stop)
        levels = [(time_s[rows].mean(), np.median(cell_v[rows])) for rows in windows(time_s, settled)]
        at_s, level_v = np.array(levels).reshape(-1, 2).T
        ends = np.searchsorted(at_s, at_s + MOVEMENT_S, side="right")
        if any(np.ptp(level_v[at:end]) > LEAST_MOVEMENT_V for at, end in enumerate(ends.tolist())):
            return (
                f"{name} is always 0 while the cells move by {np.ptp(cell_v[stretch]):.2f} V, "
                f"so the current was not recorded. {cure}"
            )
    return None


def missing_cells(course: Course, mapping: Mapping) -> str | None:
    """A pack voltage that takes more cells than are read."""
    has_cells, has_pack = np.isfinite(course.cell_v), course.pack_voltage_v > 0
    if not (has_cells.any() and has_pack.any()):
        return None
    cells_s, pack_s = course.time_s[has_cells], course.time_s[has_pack]
    nearest = np.searchsorted(cells_s, pack_s).clip(max=len(cells_s) - 1)
    paired = np.abs(cells_s[nearest] - pack_s) <= PAIRED_WITHIN_S
    if not paired.any():
        return None
    pack_v, cell_v = course.pack_voltage_v[has_pack][paired], course.cell_v[has_cells][nearest[paired]]
    needed, cells = float(np.median(pack_v / cell_v)), mapping.cells
    if not np.isfinite(needed) or needed - cells < max(LEAST_MISSING_CELLS, PACK_GAIN_ERROR * cells):
        return None
    missing = round(needed) - cells
    return (
        f"{mapping.patterns['pack_voltage']} is {np.median(pack_v):.4g} V, which takes {round(needed)} "
        f"cells at {np.median(cell_v):.2f} V, but the readings are of {cells}: {missing} "
        f"{'cell has' if missing == 1 else 'cells have'} none. Record every cell, and check the BMS's cell "
        f"count and sense leads. To judge only those that are read: {column_flag('pack_voltage', 'none')}"
    )
