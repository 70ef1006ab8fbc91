"""The loop over rows that drives the checks, the comparison and the alerts."""

import math

import numpy as np

from cell_agent.circuit import Circuit
from cell_agent.compiled import kernel
from cell_agent.samples import Floats
from pack_manager.checks import check_limits, check_sensors
from pack_manager.comparison import SCRATCH_ROWS, WINDOW_S, close_window
from pack_manager.diagnoses import DIAGNOSES, diagnose
from pack_manager.kalman import DAY_S, SOC, STATES
from pack_manager.life_cycle import OVER_VOLTAGE, STALE_DATA, advance, group
from pack_manager.memory import Records
from pack_manager.readings import Block, take_cells, take_current, vote_on_sign

CROWD = 3
"""From this many cells on, a limit or sensor alert is about the pack."""
AGENT_ERROR_SOC = 0.03
"""How far a cell's own faults may lead its agent astray."""


@kernel
def watch(
    circuit: Circuit,
    curve: Floats,
    settings_row: Records,
    pack_row: Records,
    cells: Records,
    pair_a: Floats,
    x: Floats,
    P: Floats,
    guesses: Floats,
    slots: Records,
    block: Block,
    start: int,
    soc: Floats,
    soc_sigma: Floats,
) -> tuple[int, bool]:
    """Work from row `start` until an alert changes, so that its message can quote the state of that row.

    Returns the next row, and whether an alert changed.
    """
    settings, pack, n = settings_row[0], pack_row[0], len(cells)
    scratch = np.empty((SCRATCH_ROWS, max(n, STATES)))
    crowd = max(2, min(CROWD, n))
    for row in range(start, len(block.time_s)):
        time_s, changed = block.time_s[row], False
        if not math.isfinite(time_s):
            time_s = 0.0 if math.isnan(pack.time_s) else pack.time_s
        later = time_s != pack.time_s  # alerts change once per moment, which keeps episodes apart

        if time_s // WINDOW_S != pack.window:
            pack.window = time_s // WINDOW_S
            days = close_window(settings, circuit, curve, pack, cells, x, P, guesses, scratch)
            if n > 1 and not math.isnan(days):
                diagnose(settings, pack, cells, x, P, slots, scratch, days)
                seen_s = min(days * DAY_S, max(WINDOW_S, pack.interval_s))
                hold_s, clear_s = settings.diagnosis_hold_s, settings.diagnosis_clear_s
                for kind in DIAGNOSES:
                    changed |= advance(slots, kind, seen_s, hold_s, hold_s / 3, clear_s)

        watched_s = take_current(settings, circuit, pack, pair_a, time_s, block.current_a[row])
        take_cells(settings, pack, cells, block, row, watched_s)
        vote_on_sign(pack)
        _publish(cells, x, P, soc, soc_sigma, row)
        if later:
            check_sensors(settings, pack, cells, slots, watched_s)
            check_limits(settings, pack, cells, slots)
            for kind in range(OVER_VOLTAGE, STALE_DATA + 1):
                group(slots, kind, crowd)
                hold_s = 0.0 if kind == STALE_DATA else settings.hold_s
                changed |= advance(slots, kind, watched_s, hold_s, settings.critical_hold_s, settings.clear_s)
        if changed:
            return row + 1, True
    return len(block.time_s), False


@kernel
def _publish(cells: Records, x: Floats, P: Floats, soc: Floats, soc_sigma: Floats, row: int) -> None:
    """Refine each agent's SOC with the comparison: the agents' centre plus the cell's offset from it.

    An agent takes its cell for a nominal one, and on a flat OCV curve cannot tell it from its neighbours.
    """
    centre, centre_sigma, count = 0.0, 0.0, 0
    for i in range(len(cells)):
        cell = cells[i]
        if cell.usable and math.isfinite(cell.agent_soc - cell.agent_lead):
            centre += cell.agent_soc - cell.agent_lead
            centre_sigma += cell.agent_sigma
            count += 1
    for i in range(len(cells)):
        cell = cells[i]
        cell.soc, cell.soc_sigma = cell.agent_soc, cell.agent_sigma
        if cell.compared and count > 1 and not math.isnan(cell.agent_soc):
            variance = P[i, SOC, SOC]
            trust = AGENT_ERROR_SOC**2 / (AGENT_ERROR_SOC**2 + variance)
            refined = min(max(centre / count + x[i, SOC], 0.0), 1.0)
            cell.soc += trust * (refined - cell.soc)
            cell.soc_sigma += trust * (math.sqrt((centre_sigma / count) ** 2 + variance) - cell.soc_sigma)
        soc[row, i], soc_sigma[row, i] = cell.soc, cell.soc_sigma
