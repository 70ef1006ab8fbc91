"""Health is learned from the means of two-minute windows, which held and skewed readings hardly disturb."""

import math
from typing import NamedTuple

from cell_agent.compiled import lean, lean_kernel
from cell_agent.samples import Floats
from pack_manager.median import median
from pack_manager.memory import Record, Records

WINDOW_S = 120.0
DAY_S = 86400.0


class Window(NamedTuple):
    """The means of a window, and what happened since the one before."""

    time_s: float
    level_v: float
    """The median cell's voltage, less the model's overpotential. NaN if the window is of no use."""
    current_a: float
    overpotential_v: float
    diffusing: float
    """The C-rate that drives diffusion."""
    hysteresis: float
    charge: float
    loaded_charge: float
    counted: float
    """Charge since the window before, in capacities."""
    days: float
    uncounted_s: float
    agent_soc: float
    """Of the median agent."""
    agent_sigma: float


@lean
def is_complete(pack: Record, cell: Record) -> bool:
    """Means over different rows cannot be compared."""
    complete: bool = cell.rows == pack.rows and pack.rows > 0.0 and cell.sensor == 0.0
    return complete


@lean_kernel
def sum_up(pack: Record, cells: Records, values: Floats) -> Window:
    """Also notes the pack's median temperature, and how far each agent is from the median agent."""
    count = 0
    for i in range(len(cells)):
        if not math.isnan(cells[i].temperature_c):
            values[count] = cells[i].temperature_c
            pack.has_probes = pack.has_probes or values[count] != values[0]
            count += 1
    if count:
        pack.temperature_c = median(values, count)

    count, agent_sigma = 0, 0.0
    for i in range(len(cells)):
        if cells[i].usable and math.isfinite(cells[i].agent_soc + cells[i].agent_sigma):
            values[count] = cells[i].agent_soc
            agent_sigma += cells[i].agent_sigma
            count += 1
    agent_soc, agent_sigma = median(values, count), agent_sigma / max(count, 1)

    count = 0
    for i in range(len(cells)):
        cells[i].agent_lead = cells[i].agent_soc - agent_soc
        if is_complete(pack, cells[i]) and math.isfinite(agent_soc):
            values[count] = cells[i].sum_v / cells[i].rows
            count += 1
    rows, first = max(pack.rows, 1.0), math.isnan(pack.closed_s)
    time_s, charge = pack.sum_time_s / rows, pack.sum_charge / rows
    return Window(
        time_s,
        median(values, count),
        pack.sum_current_a / rows,
        pack.sum_overpotential_v / rows,
        pack.sum_diffusing / rows,
        pack.sum_hysteresis / rows,
        charge,
        pack.sum_loaded_charge / rows,
        0.0 if first else charge - pack.closed_charge,
        0.0 if first else max(time_s - pack.closed_s, 0.0) / DAY_S,
        pack.uncounted_s,
        agent_soc + charge - pack.charge,
        agent_sigma,
    )


@lean_kernel
def start_window(pack: Record, cells: Records, last: Window) -> None:
    if not math.isnan(last.level_v):
        pack.closed_s, pack.closed_charge, pack.uncounted_s = last.time_s, last.charge, 0.0
        pack.closed_overpotential_v, pack.closed_level_v = last.overpotential_v, last.level_v
    pack.rows = pack.sum_time_s = pack.sum_current_a = pack.sum_overpotential_v = 0.0
    pack.sum_charge = pack.sum_loaded_charge = pack.sum_hysteresis = pack.sum_diffusing = 0.0
    for i in range(len(cells)):
        cell = cells[i]
        cell.rows = cell.sum_v = cell.sum_apart_v = cell.sum_apart_v2 = cell.bled = 0.0
