"""Checks every row against the voltage, temperature and current limits."""

import math

from cell_agent.compiled import lean_kernel
from pack_manager.alerts.life_cycle import (
    FINE,
    OVER_CURRENT,
    OVER_TEMPERATURE,
    OVER_VOLTAGE,
    UNDER_TEMPERATURE,
    UNDER_VOLTAGE,
    advance,
    grade,
    group,
    is_busy,
    see,
)
from pack_manager.alerts.sensors import SOUND, possible_temperature
from pack_manager.memory import Record, Records

LIMITS = (OVER_VOLTAGE, UNDER_VOLTAGE, OVER_TEMPERATURE, UNDER_TEMPERATURE, OVER_CURRENT)
HYSTERESIS_V, HYSTERESIS_C, HYSTERESIS_SHARE = 0.05, 3.0, 0.1
COLD_CHARGE_C_RATE = 0.1
HIGHEST_FULL_V = 4.25
"""Of any built-in chemistry."""


@lean_kernel
def check_limits(settings: Record, pack: Record, cells: Records, slots: Records, watched_s: float) -> bool:
    """Returns whether an alert changed."""
    n = len(cells)
    charging = min(pack.current_a, pack.mean_current_a) > COLD_CHARGE_C_RATE * settings.capacity_ah
    coldest_c = settings.charge_temperature_min_c if charging else settings.temperature_min_c
    pack.coldest_c = coldest_c
    share = max(pack.current_a / settings.charge_max_a, -pack.current_a / settings.discharge_max_a)
    passed = share > 1.0
    for i in range(n):
        passed |= cells[i].raw_v > settings.voltage_max_v or cells[i].raw_v < settings.voltage_min_v
        passed |= cells[i].raw_c > settings.temperature_max_c or cells[i].raw_c < coldest_c
    if not (passed or pack.limits_busy):
        return False

    for i in range(n):
        cell = cells[i]
        volts = cell.raw_v if cell.sensor == SOUND else math.nan
        celsius = cell.raw_c if possible_temperature(cell.raw_c) else math.nan
        over = grade(volts - settings.voltage_max_v, settings.critical_margin_v, HYSTERESIS_V)
        if pack.chemistry_is_open and settings.full_v < pack.mean_v < HIGHEST_FULL_V:
            over = FINE  # the guess of the chemistry is wrong, not the cell
        under = grade(settings.voltage_min_v - volts, settings.critical_margin_v, HYSTERESIS_V)
        hot = grade(celsius - settings.temperature_max_c, settings.critical_margin_c, HYSTERESIS_C)
        cold = grade(coldest_c - celsius, math.inf, HYSTERESIS_C)
        see(slots[OVER_VOLTAGE, i], over, cell.silent_s == 0.0)
        see(slots[UNDER_VOLTAGE, i], under, cell.silent_s == 0.0)
        see(slots[OVER_TEMPERATURE, i], hot, cell.probe_silent_s == 0.0)
        see(slots[UNDER_TEMPERATURE, i], cold, cell.probe_silent_s == 0.0)
    changed, busy = False, False
    for kind in LIMITS:
        slots[kind, n].seen = FINE
        group(slots, kind)
        if kind == OVER_CURRENT:
            see(slots[kind, n], grade(share - 1.0, math.inf, HYSTERESIS_SHARE), pack.current_s == pack.time_s)
        changed |= advance(
            slots, kind, watched_s, settings.hold_s, settings.critical_hold_s, settings.clear_s
        )
        busy |= is_busy(slots, kind)
    pack.limits_busy = busy
    return changed
