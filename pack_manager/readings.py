"""Takes in a row: keeps the latest of each signal, runs the model on the current, and fills the window."""

import math

from cell_agent.circuit import (
    Circuit,
    diffusing,
    next_hysteresis,
    overpotential,
    place,
    relax_pairs,
    soc_change,
)
from cell_agent.compiled import lean_kernel
from cell_agent.samples import POSSIBLE_TEMPERATURE_C, Floats
from cell_agent.screening import HELD, LONGEST_STEP_S, USED, pace, plausible_temperature, tapers
from pack_manager.block import Block
from pack_manager.memory import Record, Records

HOLD_S = 30.0
"""A reading stands in for missing ones this long, or for two of its usual intervals."""
MEAN_CURRENT_S = 300.0
IDLE_C_RATE = 0.02
"""A smaller current may be nothing but the sensor's offset."""
FINEST_STEP_V = 1e-6
POSSIBLE_SOC = (-0.05, 1.1)
"""Some BMSs count a little past their ends."""


@lean_kernel
def take_current(
    settings: Record, circuit: Circuit, pack: Record, pair_a: Floats, time_s: float, current_a: float
) -> float:
    """Advance to `time_s`. Returns the time that was watched: after a gap, one usual step."""
    step_s = time_s - pack.time_s
    longest_s, pack.interval_s = pace(pack.interval_s, step_s, pack.current_a, current_a)
    pack.time_s, pack.tapering = time_s, tapers(pack.current_a, current_a)
    watched_s: float = step_s if 0.0 <= step_s <= longest_s else pack.interval_s
    counted_s = watched_s
    if not 0.0 <= step_s <= longest_s:
        counted_s = 0.0
        gap_s = abs(step_s) if math.isfinite(step_s) else 0.0
        relax_pairs(circuit, pair_a, 0.0, gap_s)
        pack.uncounted_s += gap_s

    pack.current_silent_s += min(watched_s, settings.stale_s / 3)
    if not math.isnan(current_a):
        pack.raw_a, pack.current_silent_s = current_a, 0.0
    if abs(current_a) <= settings.plausible_a:
        pack.current_a, pack.current_s = current_a, time_s
    elif not abs(time_s - pack.current_s) <= longest_s:
        pack.current_a = math.nan
        pack.uncounted_s += counted_s
    amps = 0.0 if math.isnan(pack.current_a) else pack.current_a

    at_temperature = place(circuit.temperature_c, pack.temperature_c)
    at_soc = place(circuit.soc, 0.5 if math.isnan(pack.reference_soc) else pack.reference_soc)
    moved = soc_change(circuit, amps, counted_s, at_temperature)
    pack.charge += moved
    if abs(amps) > IDLE_C_RATE * settings.capacity_ah:
        pack.loaded_charge += moved
        pack.hysteresis = next_hysteresis(circuit, pack.hysteresis, moved)
    relax_pairs(circuit, pair_a, amps, counted_s)
    pack.overpotential_v = overpotential(circuit, amps, pair_a, at_soc, at_temperature)
    pack.diffusing = diffusing(circuit, pair_a)
    weight = 1.0 - math.exp(-counted_s / MEAN_CURRENT_S) if counted_s == watched_s and step_s >= 0 else 1.0
    pack.mean_current_a += weight * (amps - pack.mean_current_a)
    return watched_s


@lean_kernel
def take_cells(
    settings: Record, pack: Record, cells: Records, block: Block, row: int, watched_s: float
) -> None:
    """Note each cell's readings, and add the row to the window."""
    silence_s = min(watched_s, settings.stale_s / 3)  # so that sparse rows must miss a signal three times
    fresh, count, total_v, total_level_v = False, 0, 0.0, 0.0
    has_reading_current, has_flags = len(block.reading_current_a) > 0, len(block.balancing) > 0
    for i in range(len(cells)):
        cell = cells[i]
        volts, celsius = block.voltage_v[row, i], block.temperature_c[row, i]
        cell.agent_soc, cell.agent_sigma = block.agent_soc[row, i], block.agent_sigma[row, i]
        cell.model_voltage_v = block.model_voltage_v[row, i]
        cell.silent_s += silence_s
        cell.probe_silent_s += silence_s
        cell.unchanged_s += watched_s
        if not math.isnan(celsius):
            cell.raw_c, cell.probe_silent_s = celsius, 0.0
            if plausible_temperature(celsius):
                cell.temperature_c = celsius
            elif not POSSIBLE_TEMPERATURE_C[0] < celsius < POSSIBLE_TEMPERATURE_C[1]:
                cell.temperature_c = math.nan  # its last good value would soon be far from the others'
        if has_flags and not math.isnan(block.balancing[row, i]):
            pack.has_balancing_flags = 1.0
            cell.bled = max(cell.bled, block.balancing[row, i])
        if not math.isnan(volts):
            if FINEST_STEP_V < abs(volts - cell.raw_v) < pack.step_v:
                pack.step_v = abs(volts - cell.raw_v)
            if volts != cell.raw_v or (pack.tapering and not cell.overdue_s):  # a charger may hold it
                cell.unchanged_s = cell.overdue_s = 0.0
                cell.changed_overpotential_v, cell.changed_charge = pack.overpotential_v, pack.loaded_charge
                cell.changed_mean_v = pack.mean_v
            cell.interval_s += 0.3 * (min(cell.silent_s, LONGEST_STEP_S) - cell.interval_s)
            cell.raw_v, cell.silent_s = volts, 0.0
            verdict = block.reading[row, i]
            if verdict == USED or (verdict == HELD and not abs(pack.time_s - cell.level_s) <= HOLD_S):
                cell.voltage_v, cell.level_v, cell.level_s = volts, volts - pack.overpotential_v, pack.time_s
                if has_reading_current:
                    extra_a = block.reading_current_a[row, i] - pack.current_a
                    if abs(extra_a) <= settings.plausible_a:
                        cell.level_v -= pack.ohmic_ohm * extra_a
                fresh = True
        cell.usable = cell.sensor == 0.0 and abs(pack.time_s - cell.level_s) <= max(
            HOLD_S, 2 * cell.interval_s
        )
        if cell.usable:
            count += 1
            total_v += cell.voltage_v
            total_level_v += cell.level_v
    if len(block.pack_voltage_v) and not math.isnan(block.pack_voltage_v[row]):
        pack.measured_v, pack.measured_s = block.pack_voltage_v[row], pack.time_s
    if len(block.bms_soc) and not math.isnan(block.bms_soc[row]):
        soc = block.bms_soc[row]
        is_possible = POSSIBLE_SOC[0] <= soc <= POSSIBLE_SOC[1]
        pack.bms_soc, pack.impossible_soc = (soc, math.nan) if is_possible else (math.nan, soc)
    if not (fresh and count):
        return
    pack.mean_v = total_v / count
    if math.isnan(pack.current_a):
        return
    pack.rows += 1.0
    pack.sum_time_s += pack.time_s
    pack.sum_current_a += pack.current_a
    pack.sum_overpotential_v += pack.overpotential_v
    pack.sum_diffusing += pack.diffusing
    pack.sum_charge += pack.charge
    pack.sum_loaded_charge += pack.loaded_charge
    pack.sum_hysteresis += pack.hysteresis
    for i in range(len(cells)):
        cell = cells[i]
        if cell.usable:
            apart_v = cell.level_v - total_level_v / count
            cell.rows += 1.0
            cell.sum_v += cell.level_v
            cell.sum_apart_v += apart_v
            cell.sum_apart_v2 += apart_v * apart_v
