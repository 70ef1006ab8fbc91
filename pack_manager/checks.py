"""The checks that run on every row: sensors, silence and limits."""

import math

from cell_agent.compiled import inlined, kernel
from pack_manager.life_cycle import (
    FINE,
    INFO,
    OVER_CURRENT,
    OVER_TEMPERATURE,
    OVER_VOLTAGE,
    SENSOR_FAULT,
    STALE_DATA,
    UNDER_TEMPERATURE,
    UNDER_VOLTAGE,
    WARNING,
    grade,
)
from pack_manager.memory import Record, Records

# Why a cell's voltage is not believed.
SOUND, IMPOSSIBLE, SENSE_WIRE, FROZEN = 0.0, 1.0, 2.0, 3.0

# Wider than what the agents accept: a failing cell can read 2 V and 110 C, and that must reach the limits.
LOWEST_POSSIBLE_V = 0.5
POSSIBLE_ABOVE_PLAUSIBLE_V = 0.25
POSSIBLE_C = (-40.0, 150.0)

SENSE_WIRE_V = 0.3
FROZEN_DROP_V = 0.04
FROZEN_CHARGE = 0.25
FROZEN_S = 300.0
GLITCHES = 3.0
GLITCH_MEMORY_S = 7 * 86400.0
MISMATCH_S = 300.0
PROBE_PATIENCE = 15.0
"""Temperatures are often sent rarely, or only when they change."""
HYSTERESIS_V, HYSTERESIS_C, HYSTERESIS_SHARE = 0.05, 3.0, 0.1
COLD_CHARGE_C_RATE = 0.1


@inlined
def possible_temperature(celsius: float) -> bool:
    return POSSIBLE_C[0] < celsius < POSSIBLE_C[1]


@inlined
def is_stale(settings: Record, cell: Record) -> bool:
    stale: bool = cell.silent_s > max(settings.stale_s, 3 * cell.interval_s)
    return stale


@kernel
def check_sensors(settings: Record, pack: Record, cells: Records, slots: Records, watched_s: float) -> None:
    """Decide whose voltage cannot be believed (`cell.sensor`), and what has gone silent."""
    n = len(cells)
    highest_v = settings.plausible_v + POSSIBLE_ABOVE_PLAUSIBLE_V
    total_v, possible_v, possible, stale = 0.0, 0.0, 0, 0
    for i in range(n):
        total_v += cells[i].raw_v
        stale += is_stale(settings, cells[i])
        if LOWEST_POSSIBLE_V < cells[i].raw_v < highest_v:
            possible_v += cells[i].raw_v
            possible += 1
    measured = abs(pack.time_s - pack.measured_s) <= settings.stale_s and stale == 0
    # A dead short reads 0 V too. Then the string is a cell short, which a broken sensor cannot cause.
    confirmed = measured and possible == n - 1 and abs(pack.measured_v - total_v) < 0.25 * settings.empty_v
    confirmed = confirmed and abs(pack.measured_v - total_v - pack.mismatch_v) < 0.25 * settings.empty_v

    for i in range(n):
        cell = cells[i]
        cell.sensor = SOUND
        if cell.raw_v >= highest_v or cell.raw_v <= LOWEST_POSSIBLE_V:
            if not confirmed:
                cell.sensor = IMPOSSIBLE
                cell.impossible_rows += cell.silent_s == 0.0
                pack.glitch_v = cell.raw_v
        elif cell.impossible_rows:
            if slots[SENSOR_FAULT, i].open == FINE:
                pack.glitches += cell.impossible_rows
                pack.glitch_s = pack.time_s
            cell.impossible_rows = 0.0
        if cell.silent_s == 0.0 and cell.unchanged_s > 0.0:
            loaded = abs(pack.drop_v - cell.changed_drop_v) > FROZEN_DROP_V
            if cell.overdue_s or loaded or abs(pack.loaded_charge - cell.changed_charge) > FROZEN_CHARGE:
                cell.overdue_s += min(watched_s, FROZEN_S / 3)
        if cell.overdue_s > FROZEN_S and cell.sensor == SOUND and not confirmed:
            cell.sensor = FROZEN

    # A loose wire between two cells takes from one reading what it adds to the other.
    for i in range(n - 1 if n > 2 else 0):
        lower_v, upper_v = cells[i].raw_v, cells[i + 1].raw_v
        if abs(lower_v - upper_v) > 2 * SENSE_WIRE_V:
            others_v, others = possible_v, possible
            for volts in (lower_v, upper_v):
                if LOWEST_POSSIBLE_V < volts < highest_v:
                    others_v, others = others_v - volts, others - 1
            if others and abs(lower_v + upper_v - 2 * others_v / others) < 0.2 * abs(lower_v - upper_v):
                cells[i].sensor = cells[i + 1].sensor = SENSE_WIRE

    doubted = 0
    for i in range(n):
        cell = cells[i]
        doubted += cell.sensor != SOUND
        named = cell.sensor != SOUND and not (i and cell.sensor == cells[i - 1].sensor == SENSE_WIRE)
        probed = not math.isnan(cell.raw_c)
        bad_probe = probed and not possible_temperature(cell.raw_c)
        fresh = (cell.silent_s if named else cell.probe_silent_s) == 0.0
        _see(slots[SENSOR_FAULT, i], WARNING if named or bad_probe else FINE, fresh)
        silent_probe = probed and cell.probe_silent_s > PROBE_PATIENCE * settings.stale_s
        slots[STALE_DATA, i].seen = WARNING if is_stale(settings, cell) or silent_probe else FINE
    slots[STALE_DATA, n].seen = WARNING if pack.current_silent_s > settings.stale_s else FINE

    if measured and doubted == 0 and math.isfinite(total_v):
        # Bounded, so that one wild pack voltage cannot outlast the hold time.
        apart_v = max(-0.1 * total_v, min(0.1 * total_v, pack.measured_v - total_v - pack.mismatch_v))
        pack.mismatch_v += min(watched_s / MISMATCH_S, 0.1) * apart_v
    allowed_v = settings.pack_voltage_mismatch * n * settings.full_v
    seen = grade(abs(pack.mismatch_v) - allowed_v, math.inf, 0.3 * allowed_v)
    if abs(pack.raw_a) > settings.plausible_a:
        seen = WARNING
    if slots[SENSOR_FAULT, n].open > INFO or pack.time_s - pack.glitch_s > GLITCH_MEMORY_S:
        pack.glitches = 0.0
    slots[SENSOR_FAULT, n].seen = INFO if seen <= FINE and pack.glitches >= GLITCHES else seen


@kernel
def check_limits(settings: Record, pack: Record, cells: Records, slots: Records) -> None:
    n = len(cells)
    charging = min(pack.current_a, pack.mean_current_a) > COLD_CHARGE_C_RATE * settings.capacity_ah
    coldest_c = settings.charge_temperature_min_c if charging else settings.temperature_min_c
    for i in range(n):
        cell = cells[i]
        volts = cell.raw_v if cell.sensor == SOUND else math.nan
        celsius = cell.raw_c if possible_temperature(cell.raw_c) else math.nan
        over = grade(volts - settings.voltage_max_v, settings.critical_margin_v, HYSTERESIS_V)
        under = grade(settings.voltage_min_v - volts, settings.critical_margin_v, HYSTERESIS_V)
        hot = grade(celsius - settings.temperature_max_c, settings.critical_margin_c, HYSTERESIS_C)
        cold = grade(coldest_c - celsius, math.inf, HYSTERESIS_C)
        _see(slots[OVER_VOLTAGE, i], over, cell.silent_s == 0.0)
        _see(slots[UNDER_VOLTAGE, i], under, cell.silent_s == 0.0)
        _see(slots[OVER_TEMPERATURE, i], hot, cell.probe_silent_s == 0.0)
        _see(slots[UNDER_TEMPERATURE, i], cold, cell.probe_silent_s == 0.0)
    for kind in (OVER_VOLTAGE, UNDER_VOLTAGE, OVER_TEMPERATURE, UNDER_TEMPERATURE):
        slots[kind, n].seen = FINE
    share = max(pack.current_a / settings.charge_max_a, -pack.current_a / settings.discharge_max_a)
    slots[OVER_CURRENT, n].seen = grade(share - 1.0, math.inf, HYSTERESIS_SHARE)


@inlined
def _see(slot: Record, seen: float, fresh: bool) -> None:
    """Only a new reading can raise an alert: one wild value must not outlast the hold time by standing."""
    slot.seen, slot.old = seen, not fresh and seen > FINE
