"""The rule for each fault of a cell, applied once per window.

A finding needs a size that matters and evidence for it. Each rule returns what it sees, and the size.
"""

import math

from cell_agent.compiled import lean, lean_kernel
from cell_agent.samples import Floats
from pack_manager.alerts.crowds import judge_spread, single_out
from pack_manager.alerts.life_cycle import (
    CLEARS_AT,
    CRITICAL,
    FINE,
    HIGH_RESISTANCE,
    IMBALANCE,
    LOW_CAPACITY,
    SELF_DISCHARGE,
    UNSURE,
    WARNING,
    advance,
    judge,
)
from pack_manager.health.kalman import INVERSE_CAPACITY, LEAK, LOST_LITHIUM, TOP_OFFSET
from pack_manager.health.window import DAY_S, WINDOW_S
from pack_manager.memory import Record, Records

DIAGNOSES = (IMBALANCE, LOW_CAPACITY, HIGH_RESISTANCE, SELF_DISCHARGE)

RELATIVE_ERROR = 0.2
"""Of an offset that is read off a curve whose slope is that far off."""
LEAKED_SOC, CRITICAL_LEAKED_SOC = 0.005, 0.01
"""What a leak must have taken before it is raised, and before it is critical."""
PROVEN_SUNK_SOC = 0.01
SUNK_SOC = 0.004
"""How far below the others a cell must be before no balancer can have put it there."""
OVERSHOOT = 0.15
"""When a balancer stops, the filter carries on for this fraction of the way that the cell had come."""
SLOWING_SIGMAS = 0.5
SEEN_SOC = 0.012
"""A leak is believed only of a cell whose level is known this well."""
SLOWEST_LEAK = 0.2
"""As a fraction of the threshold. Such a leak counts once it has unbalanced the cell."""


@lean_kernel
def diagnose(
    settings: Record, pack: Record, cells: Records, x: Floats, P: Floats, slots: Records, days: float
) -> bool:
    """Returns whether an alert changed."""
    for i in range(len(cells)):
        cell, own = cells[i], slots[:, i]
        follow_leak(settings, pack, cell, x, P, i, days)
        _note(own[LOW_CAPACITY], low_capacity(settings, cell))
        _note(own[HIGH_RESISTANCE], high_resistance(settings, cell))
        leak_sigma = math.sqrt(P[i, LEAK, LEAK] * max(cell.error_square, 1.0))
        _note(own[SELF_DISCHARGE], self_discharge(settings, cell, x[i, LEAK], leak_sigma))
        _note(own[IMBALANCE], imbalance(settings, cell, own, len(cells)))
        for kind in DIAGNOSES:
            if not (cell.compared and cell.usable) or pack.model_fails:
                own[kind].seen = UNSURE
    for kind in DIAGNOSES:
        single_out(slots, kind)
    if not pack.model_fails:
        judge_spread(settings, cells, slots)
    seen_s, hold_s = min(days * DAY_S, max(WINDOW_S, pack.interval_s)), settings.diagnosis_hold_s
    changed = False
    for kind in DIAGNOSES:
        changed |= advance(slots, kind, seen_s, hold_s, hold_s / 3, settings.diagnosis_clear_s)
    return changed


@lean
def _note(slot: Record, finding: tuple[float, float]) -> None:
    slot.seen, slot.extent = finding


@lean
def _stands(slot: Record) -> bool:
    stands: bool = slot.open > FINE or slot.seen > FINE
    return stands


@lean_kernel
def low_capacity(settings: Record, cell: Record) -> tuple[float, float]:
    return judge(settings, cell.loss, cell.loss_sigma, settings.capacity_loss), cell.loss


@lean_kernel
def high_resistance(settings: Record, cell: Record) -> tuple[float, float]:
    """Less electrode area means more resistance in proportion. That is the same fault."""
    explained = max(cell.loss, 0.0) / (1.0 - cell.loss)
    return judge(settings, cell.rise - explained, cell.rise_sigma, settings.resistance_rise), cell.rise


@lean_kernel
def imbalance(settings: Record, cell: Record, own: Records, series: int) -> tuple[float, float]:
    """Of two cells neither is the odd one, so theirs is a matter of spread. A leak explains an offset."""
    # The part of the error that grows with the offset cannot have made one out of nothing.
    variance = cell.top_sigma**2 - (RELATIVE_ERROR * cell.imbalance) ** 2
    sigma = math.sqrt(max(variance, cell.top_sigma**2 / 4))
    seen = judge(settings, abs(cell.imbalance), sigma, settings.imbalance_soc)
    missed_the_top = cell.top_ceiling < -settings.imbalance_soc / 2 and cell.level_sigma < SEEN_SOC
    if missed_the_top and cell.imbalance <= -settings.imbalance_soc:
        seen = WARNING
    if seen == WARNING and _stands(own[SELF_DISCHARGE]):
        seen = UNSURE
    return FINE if series == 2 else seen, cell.imbalance


@lean_kernel
def self_discharge(settings: Record, cell: Record, leak: float, sigma: float) -> tuple[float, float]:
    """A leak shows by its rate, or by how far it has sunk the cell."""
    by_rate = _leak_by_rate(settings, cell, leak, sigma)
    by_level = _leak_by_level(settings, cell, leak)
    seen = WARNING if max(by_rate, by_level) == WARNING else min(by_rate, by_level)
    if seen == WARNING and cell.may_be_bled:
        return UNSURE, leak
    is_fast = judge(settings, leak, sigma, settings.critical_self_discharge_per_day) == WARNING
    return CRITICAL if by_rate == WARNING and is_fast and cell.leaked >= CRITICAL_LEAKED_SOC else seen, leak


@lean_kernel
def _leak_by_rate(settings: Record, cell: Record, leak: float, sigma: float) -> float:
    """A rate counts once it has taken some charge, is not slowing, and rests on a known level."""
    seen = judge(settings, leak, sigma, settings.self_discharge_per_day)
    lasts = cell.leaked >= LEAKED_SOC and cell.surprise <= SLOWING_SIGMAS and cell.level_sigma <= SEEN_SOC
    return UNSURE if seen == WARNING and not lasts else seen


@lean_kernel
def _leak_by_level(settings: Record, cell: Record, leak: float) -> float:
    """The slower a cell sinks, the further it must have sunk."""
    least = settings.self_discharge_per_day
    if leak >= least and cell.sunk > PROVEN_SUNK_SOC:
        return WARNING
    if leak > SLOWEST_LEAK * least and cell.sunk > settings.imbalance_soc:
        return WARNING
    return UNSURE if cell.sunk > CLEARS_AT * settings.imbalance_soc else FINE


@lean_kernel
def follow_leak(
    settings: Record, pack: Record, cell: Record, x: Floats, P: Floats, i: int, days: float
) -> None:
    """Add up what a cell has lost: by its rate, and by its level at half charge (Page's CUSUM)."""
    leak, least = x[i, LEAK], settings.self_discharge_per_day
    # A cell that is still settling drifts fast too, but not far.
    cell.leaked = cell.leaked + leak * days if leak > least / 2 and not cell.bled else 0.0
    # A balancer bleeds a high cell down to the others, never below them.
    sunk_soc = SUNK_SOC + cell.top_sigma + OVERSHOOT * max(cell.top_offset + cell.leaked, 0.0)
    cell.may_be_bled = not pack.has_balancing_flags and cell.top_offset > -sunk_soc

    weights = 1.0, -0.5, -settings.half_negative_fraction
    level = variance = 0.0
    for j in (TOP_OFFSET, INVERSE_CAPACITY, LOST_LITHIUM):
        level += weights[j] * x[i, j]
        for k in (TOP_OFFSET, INVERSE_CAPACITY, LOST_LITHIUM):
            variance += weights[j] * P[i, j, k] * weights[k]
    cell.level_sigma = math.sqrt(max(variance, 0.0) * max(cell.error_square, 1.0))
    margin = 2 * cell.level_sigma + settings.slope_error * abs(level) / 2
    cell.highest_level = max(cell.highest_level - SLOWEST_LEAK * least * days, level - margin)
    if cell.bled or cell.may_be_bled:
        cell.highest_level = min(cell.highest_level, level + margin)
    cell.sunk = cell.highest_level - level - margin
