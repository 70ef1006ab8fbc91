"""The loop over rows that drives the checks, the comparison and the alerts."""

import math

import numpy as np

from cell_agent.circuit import Circuit
from cell_agent.compiled import inlined, kernel, lean_kernel
from cell_agent.samples import Floats
from pack_manager.alerts.current import check_stuck, follow_current, vote_on_sign
from pack_manager.alerts.diagnoses import diagnose
from pack_manager.alerts.flaws import name_flaw
from pack_manager.alerts.limits import check_limits
from pack_manager.alerts.link import follow_link
from pack_manager.alerts.sensors import check_sensors
from pack_manager.block import Block
from pack_manager.health.comparison import (
    MEASURED,
    SCRATCH_ROWS,
    SORTED,
    advance_cells,
    expect_cells,
    measure_cells,
)
from pack_manager.health.explanation import explain
from pack_manager.health.kalman import STATES
from pack_manager.health.reference import follow_reference
from pack_manager.health.window import WINDOW_S, start_window, sum_up
from pack_manager.memory import Record, Records
from pack_manager.readings import take_cells, take_current
from pack_manager.verdict.evidence import weigh_evidence
from pack_manager.verdict.standing import note_standing

AGENT_ERROR_SOC = 0.03
"""How far a cell's own faults may lead its agent astray."""
UNKNOWN_SOC_SIGMA = 0.29
"""Of a SOC that may be anywhere."""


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
    onsets: Floats,
    slots: Records,
    block: Block,
    start: int,
    stop: int,
    soc: Floats,
    soc_sigma: Floats,
) -> tuple[int, bool]:
    """Work from row `start` to `stop`, or until an alert changes, so that its message can quote that row.

    Returns the next row, and whether an alert changed. The row after the block only closes the open window:
    a kernel of its own for that would take a third as long again to compile.
    """
    settings, pack = settings_row[0], pack_row[0]
    for row in range(start, stop):
        is_end = row == len(block.time_s)
        time_s, changed = math.nan if is_end else block.time_s[row], False
        if not math.isfinite(time_s):
            time_s = 0.0 if math.isnan(pack.time_s) else pack.time_s
        later = time_s != pack.time_s  # alerts change once per moment, which keeps episodes apart

        if is_end or time_s // WINDOW_S != pack.window:
            pack.window = time_s // WINDOW_S
            changed = close_window(circuit, curve, settings_row, pack_row, cells, pair_a, x, P, onsets, slots)
        if is_end:
            break

        watched_s = take_current(settings, circuit, pack, pair_a, time_s, block.current_a[row])
        follow_link(settings, curve, pack, cells, block, row, watched_s)
        take_cells(settings, pack, cells, block, row, watched_s)
        follow_current(settings, pack, block.current_a[row], watched_s)
        name_flaw(pack)
        _publish(pack, cells, soc, soc_sigma, row)
        if later:
            changed |= check_sensors(settings, pack, cells, slots, watched_s)
            changed |= check_limits(settings, pack, cells, slots, watched_s)
        if changed:
            return row + 1, True
    return stop, False


@inlined
def close_window(
    circuit: Circuit,
    curve: Floats,
    settings_row: Records,
    pack_row: Records,
    cells: Records,
    pair_a: Floats,
    x: Floats,
    P: Floats,
    onsets: Floats,
    slots: Records,
) -> bool:
    """Compare the cells on the rows since the last call. Returns whether an alert changed."""
    settings, pack, n, changed = settings_row[0], pack_row[0], len(cells), False
    scratch = np.empty((SCRATCH_ROWS, max(n, STATES)))
    window = sum_up(pack, cells, scratch[SORTED])
    if not math.isnan(window.level_v):
        advance_cells(pack, cells, x, P, onsets, window)
        follow_reference(settings, circuit, curve, pack, window)
        vote_on_sign(pack, window)
        check_stuck(settings, curve, pack, window)
        if n > 1 and not pack.flaw:
            expect_cells(settings, circuit, curve, pack, cells, x, P, scratch, window)
            measure_cells(settings, curve, pack, cells, x, P, onsets, scratch, window)
            for i in range(n):
                if cells[i].compared:
                    explain(settings, pack, cells[i], x, P, i, scratch, window.days)
            changed = diagnose(settings, pack, cells, x, P, slots, window.days)
            note_standing(curve, pack, cells, window, scratch[MEASURED], scratch[SORTED])
            weigh_evidence(settings, pack, cells, x, P)
    start_window(pack, cells, window)
    return changed


@lean_kernel
def _publish(pack: Record, cells: Records, soc: Floats, soc_sigma: Floats, row: int) -> None:
    """Refine each agent's SOC with the comparison: the agents' median plus the cell's offset from it.

    An agent takes its cell for a nominal one, and on a flat OCV curve cannot tell it from its neighbours.
    """
    reference, reference_sigma, count = 0.0, 0.0, 0
    for i in range(len(cells)):
        cell = cells[i]
        if cell.usable and math.isfinite(cell.agent_soc - cell.agent_lead):
            reference += cell.agent_soc - cell.agent_lead
            reference_sigma += cell.agent_sigma
            count += 1
    for i in range(len(cells)):
        cell = cells[i]
        cell.soc, cell.soc_sigma = cell.agent_soc, cell.agent_sigma
        if cell.compared and count > 1 and not math.isnan(cell.agent_soc):
            variance = cell.offset_sigma**2
            trust = AGENT_ERROR_SOC**2 / (AGENT_ERROR_SOC**2 + variance)
            refined = min(max(reference / count + cell.offset, 0.0), 1.0)
            cell.soc += trust * (refined - cell.soc)
            cell.soc_sigma += trust * (math.sqrt((reference_sigma / count) ** 2 + variance) - cell.soc_sigma)
        if cell.sensor and count:  # its agent follows a reading that is wrong
            cell.soc = min(max(reference / count + cell.offset, 0.0), 1.0)
            cell.soc_sigma = math.hypot(reference_sigma / count, min(cell.offset_sigma, AGENT_ERROR_SOC))
        if pack.flaw or pack.may_be_full_lfp:
            cell.soc_sigma = max(cell.soc_sigma, UNKNOWN_SOC_SIGMA)
        soc[row, i], soc_sigma[row, i] = cell.soc, cell.soc_sigma
