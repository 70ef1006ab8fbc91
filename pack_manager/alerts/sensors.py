"""Checks every row for readings that cannot be believed, and for signals that have gone silent."""

import math

from cell_agent.compiled import lean, lean_kernel
from cell_agent.samples import POSSIBLE_TEMPERATURE_C
from pack_manager.alerts.current import has_dead_band
from pack_manager.alerts.life_cycle import (
    FINE,
    INFO,
    SENSOR_FAULT,
    STALE_DATA,
    WARNING,
    advance,
    grade,
    group,
    is_busy,
    see,
)
from pack_manager.memory import Record, Records

# Why a cell's voltage is not believed.
SOUND, IMPOSSIBLE, SENSE_WIRE, FROZEN = 0.0, 1.0, 2.0, 3.0

# Wider than what the agents accept: a failing cell can read 2 V and 110 C, and that must reach the limits.
LOWEST_POSSIBLE_V = 0.5
POSSIBLE_ABOVE_PLAUSIBLE_V = 0.25

SENSE_WIRE_V, SMALL_SENSE_WIRE_V = 0.3, 0.05
"""What a loose wire moves from one reading to the next. The lesser counts only in an otherwise even pack."""
SENSE_WIRE_SCATTERS = 6.0
KNEE_SLOPE_V = 1.6
"""On a steeper curve, sound neighbours can lie that far apart."""
FROZEN_OVERPOTENTIAL_V = 0.04
FROZEN_CHARGE = 0.25
FROZEN_S = 300.0
GLITCHES = 3.0
GLITCH_MEMORY_S = 30 * 86400.0
MISMATCH_S = 300.0
PROBE_PATIENCE = 15.0
"""Temperatures are often sent rarely, or only when they change."""


@lean
def possible_temperature(celsius: float) -> bool:
    return POSSIBLE_TEMPERATURE_C[0] < celsius < POSSIBLE_TEMPERATURE_C[1]


@lean
def is_stale(settings: Record, cell: Record) -> bool:
    stale: bool = cell.silent_s > max(settings.stale_s, 3 * cell.interval_s)
    return stale


@lean
def _possible_voltage(settings: Record, volts: float) -> bool:
    possible: bool = LOWEST_POSSIBLE_V < volts < settings.plausible_v + POSSIBLE_ABOVE_PLAUSIBLE_V
    return possible


@lean
def _probe_is_wrong(cell: Record) -> bool:
    return not (math.isnan(cell.raw_c) or possible_temperature(cell.raw_c))


@lean
def _is_silent(settings: Record, cell: Record) -> bool:
    probe_silent = cell.probe_silent_s > PROBE_PATIENCE * settings.stale_s and not math.isnan(cell.raw_c)
    return is_stale(settings, cell) or probe_silent


@lean_kernel
def check_sensors(settings: Record, pack: Record, cells: Records, slots: Records, watched_s: float) -> bool:
    """Decide whose voltage cannot be believed (`cell.sensor`). Returns whether an alert changed."""
    n = len(cells)
    total_v, possible_v, possible, stale = 0.0, 0.0, 0, 0
    for i in range(n):
        total_v += cells[i].raw_v
        stale += is_stale(settings, cells[i])
        if _possible_voltage(settings, cells[i].raw_v):
            possible_v += cells[i].raw_v
            possible += 1
    measured = abs(pack.time_s - pack.measured_s) <= settings.stale_s and stale == 0
    # A dead short reads 0 V too. Then the string is a cell short, which a broken sensor cannot cause.
    shorted = measured and possible == n - 1
    shorted = shorted and abs(pack.measured_v - total_v - pack.mismatch_v) < 0.25 * settings.empty_v
    _doubt_cells(settings, pack, cells, slots, watched_s, shorted)
    _doubt_wires(settings, pack, cells, possible_v, possible)

    doubted, amiss = False, False
    for i in range(n):
        doubted |= cells[i].sensor != SOUND
        amiss |= _probe_is_wrong(cells[i]) or _is_silent(settings, cells[i])
    if measured and not doubted and math.isfinite(total_v):
        # Bounded, so that one wild pack voltage cannot outlast the hold time.
        apart_v = max(-0.1 * total_v, min(0.1 * total_v, pack.measured_v - total_v - pack.mismatch_v))
        pack.mismatch_v += min(watched_s / MISMATCH_S, 0.1) * apart_v
    seen, no_current = (
        _judge_pack(settings, pack, slots[SENSOR_FAULT, n], n),
        pack.current_silent_s > settings.stale_s,
    )
    if not (doubted or amiss or seen > FINE or no_current or pack.sensors_busy):
        return False

    slots[SENSOR_FAULT, n].seen, slots[STALE_DATA, n].seen = seen, WARNING if no_current else FINE
    for i in range(n):
        cell = cells[i]
        named = cell.sensor != SOUND and not (i and cell.sensor == cells[i - 1].sensor == SENSE_WIRE)
        fresh = (cell.silent_s if named else cell.probe_silent_s) == 0.0
        see(slots[SENSOR_FAULT, i], WARNING if named or _probe_is_wrong(cell) else FINE, fresh)
        slots[STALE_DATA, i].seen = WARNING if _is_silent(settings, cell) else FINE
    changed, busy = False, False
    for kind, hold_s in ((SENSOR_FAULT, settings.hold_s), (STALE_DATA, 0.0)):
        group(slots, kind)
        changed |= advance(slots, kind, watched_s, hold_s, hold_s, settings.clear_s)
        busy |= is_busy(slots, kind)
    pack.sensors_busy = busy
    return changed


@lean_kernel
def _doubt_cells(
    settings: Record, pack: Record, cells: Records, slots: Records, watched_s: float, shorted: bool
) -> None:
    for i in range(len(cells)):
        cell = cells[i]
        cell.sensor = SOUND
        if not (_possible_voltage(settings, cell.raw_v) or math.isnan(cell.raw_v)):
            if not shorted:
                cell.sensor = IMPOSSIBLE
                cell.impossible_rows += cell.silent_s == 0.0
                pack.glitch_v = cell.raw_v
        elif cell.impossible_rows:
            if slots[SENSOR_FAULT, i].open == FINE:
                pack.glitches += cell.impossible_rows
                pack.glitch_s = pack.time_s
            cell.impossible_rows = 0.0
        if cell.silent_s == 0.0 and cell.unchanged_s > 0.0:
            loaded = abs(pack.overpotential_v - cell.changed_overpotential_v) > FROZEN_OVERPOTENTIAL_V
            if cell.overdue_s or loaded or abs(pack.loaded_charge - cell.changed_charge) > FROZEN_CHARGE:
                cell.overdue_s += min(watched_s, FROZEN_S / 3)
        if cell.overdue_s > FROZEN_S and cell.sensor == SOUND and not shorted:
            cell.sensor = FROZEN


@lean_kernel
def _doubt_wires(settings: Record, pack: Record, cells: Records, possible_v: float, possible: int) -> None:
    """A loose wire between two cells takes from one reading what it adds to the other."""
    for i in range(len(cells) - 1):
        cell, lower_v, upper_v = cells[i], cells[i].raw_v, cells[i + 1].raw_v
        was_loose, cell.loose_wire, moved_v = cell.loose_wire, 0.0, abs(lower_v - upper_v) / 2
        if not (was_loose or moved_v > SMALL_SENSE_WIRE_V):
            continue
        on_knee, has_jumped = pack.slope_v > KNEE_SLOPE_V, _jumped_apart(cell, cells[i + 1])
        if moved_v < SMALL_SENSE_WIRE_V / 2 and (has_jumped or not on_knee):
            continue
        others_v, others = possible_v, possible
        for volts in (lower_v, upper_v):
            if _possible_voltage(settings, volts):
                others_v, others = others_v - volts, others - 1
        if not others:
            continue
        level_v = others_v / others
        has_normal_sum = abs(lower_v + upper_v - 2 * level_v) < 0.4 * moved_v
        if was_loose:
            cell.loose_wire = (
                has_normal_sum or on_knee or moved_v < SENSE_WIRE_SCATTERS * _scatter(cells, i, level_v)
            )
        elif (has_normal_sum and moved_v > SENSE_WIRE_V) or (has_jumped and _widened(cell, cells[i + 1])):
            cell.loose_wire = 1.0
        elif has_normal_sum and others > 3 and pack.slope_v and not on_knee:
            cell.loose_wire = moved_v > SENSE_WIRE_SCATTERS * _scatter(cells, i, level_v)
        if cell.loose_wire:
            cell.sensor = cells[i + 1].sensor = SENSE_WIRE


@lean
def _jumped_apart(lower: Record, upper: Record) -> bool:
    """Whether two readings have just stepped by as much in opposite ways, as no cells in series can."""
    lower_v, upper_v = lower.raw_v - lower.earlier_v, upper.raw_v - upper.earlier_v
    moved_v = abs(lower_v - upper_v) / 2
    jumped: bool = moved_v > SMALL_SENSE_WIRE_V and abs(lower_v + upper_v) < 0.4 * moved_v
    return jumped


@lean
def _widened(lower: Record, upper: Record) -> bool:
    widened: bool = abs(lower.raw_v - upper.raw_v) > abs(lower.earlier_v - upper.earlier_v)
    return widened


@lean_kernel
def _scatter(cells: Records, pair: int, level_v: float) -> float:
    """The mean distance from `level_v` of the sound cells, but for a pair."""
    total_v, count = 0.0, 0
    for i in range(len(cells)):
        if not (pair <= i <= pair + 1 or cells[i].sensor or math.isnan(cells[i].raw_v)):
            total_v, count = total_v + abs(cells[i].raw_v - level_v), count + 1
    return total_v / max(count, 1)


@lean_kernel
def _judge_pack(settings: Record, pack: Record, slot: Record, series: int) -> float:
    """A flaw, the current, the sum of the cells, and what is too slight for a warning."""
    allowed_v = settings.pack_voltage_mismatch * series * settings.full_v
    seen = grade(abs(pack.mismatch_v) - allowed_v, math.inf, 0.3 * allowed_v)
    if pack.flaw or abs(pack.raw_a) > settings.plausible_a:
        seen = WARNING
    if slot.open > INFO or pack.time_s - pack.glitch_s > GLITCH_MEMORY_S:
        pack.glitches = 0.0
    is_noted = (
        pack.glitches >= GLITCHES or not math.isnan(pack.impossible_soc) or has_dead_band(settings, pack)
    )
    return INFO if seen <= FINE and is_noted and slot.open <= INFO else seen
