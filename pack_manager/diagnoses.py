"""Turns the health figures into findings, once per window.

A finding needs a size that matters and evidence for it. It names a cell only if that cell stands apart;
what many cells share is said of the pack.
"""

import math

from cell_agent.compiled import lean, lean_kernel
from cell_agent.samples import Floats
from pack_manager.health import capacity_loss, imbalance, note_nearest, resistance_rise
from pack_manager.kalman import DAY_S, LEAK, SOC, SWING
from pack_manager.life_cycle import (
    CRITICAL,
    FINE,
    HIGH_RESISTANCE,
    IMBALANCE,
    LOW_CAPACITY,
    SELF_DISCHARGE,
    UNSURE,
    WARNING,
    advance,
)
from pack_manager.memory import Record, Records
from pack_manager.window import WINDOW_S

DIAGNOSES = (IMBALANCE, LOW_CAPACITY, HIGH_RESISTANCE, SELF_DISCHARGE)
CLEARS_AT = 0.7
"""Of the threshold."""
COMPANY = 0.6
"""Cells with this share of a cell's figure keep it company."""
GOING_SIGMAS = 1.5
LEAKED_SOC = 0.005
PROVEN_LEAKED_SOC = 0.02
CRITICAL_LEAKED_SOC = 0.01
DRIFTING_PER_DAY = 0.02
FLAT_CAPACITY_SIGMA, SETTLED_CAPACITY_SIGMA = 0.024, 0.01
SEEN_SOC = 0.012
LASTING_DAYS = 0.5
SUNK_SOC = 0.004
OVERSHOOT = 0.15
"""When a balancer stops, the filter carries on for this share of the way that the cell had come."""
SLOWING_SIGMAS = 0.5


@lean
def _judge(settings: Record, value: float, sigma: float, threshold: float) -> float:
    if value >= threshold and value - settings.evidence_sigmas * sigma >= threshold / 2:
        return WARNING
    return FINE if value + sigma < CLEARS_AT * threshold else UNSURE


@lean_kernel
def diagnose(
    settings: Record,
    pack: Record,
    cells: Records,
    x: Floats,
    P: Floats,
    slots: Records,
    sizes: Floats,
    days: float,
) -> bool:
    """Returns whether an alert changed. `sizes` is scratch space, with a row for each kind."""
    n, least_variance = len(cells), settings.flat_curve * (settings.curve_sigma_soc / 2) ** 2
    for i in range(n):
        cell = cells[i]
        if cell.compared:
            note_nearest(pack, cell, x, P, i, days)
        offset, offset_sigma = imbalance(pack, x, P, i), math.sqrt(P[i, SOC, SOC] + least_variance)
        loss, loss_sigma = capacity_loss(settings, pack, cell, x, P, i)
        rise, rise_sigma = resistance_rise(settings, pack, cell, x, P, i)
        sizes[IMBALANCE, i], sizes[LOW_CAPACITY, i] = offset, loss
        sizes[HIGH_RESISTANCE, i], sizes[SELF_DISCHARGE, i] = rise, x[i, LEAK]
        unbalanced = _judge(settings, abs(offset), offset_sigma, settings.imbalance_soc)
        if unbalanced == FINE and slots[IMBALANCE, i].open and loss_sigma > SETTLED_CAPACITY_SIGMA:
            # A capacity that is still uncertain must not explain the offset away.
            unbalanced = FINE if abs(x[i, SOC]) < CLEARS_AT * settings.imbalance_soc else UNSURE
        small = _judge(settings, loss, loss_sigma, settings.capacity_loss)
        if settings.flat_curve and loss_sigma > FLAT_CAPACITY_SIGMA and small == WARNING:
            small = UNSURE  # it rests on the plateau alone, where a millivolt passes for several percent
        # Less electrode area means more resistance in proportion. That is the same cause.
        explained = x[i, SWING] if loss > 2 * loss_sigma else 0.0
        resistive = _judge(settings, rise - explained, rise_sigma, settings.resistance_rise)
        leaking = _judge_leak(settings, pack, cell, x, P, i, days)
        if slots[LOW_CAPACITY, i].open or small == WARNING:
            resistive = min(resistive, _judge(settings, rise - 1.5 * explained, rise_sigma, 0.5))
        # The offset of a drifting cell is extrapolated.
        drifting = settings.flat_curve and abs(x[i, LEAK]) > DRIFTING_PER_DAY
        if unbalanced == WARNING and (drifting or leaking >= WARNING or slots[SELF_DISCHARGE, i].open):
            unbalanced = UNSURE
        if n == 2:  # neither is the odd one, so it is a matter of spread
            unbalanced = FINE
        if pack.reversed:
            small = resistive = leaking = UNSURE
        if not cell.compared or not cell.usable:
            unbalanced = small = resistive = leaking = UNSURE
        slots[IMBALANCE, i].seen, slots[LOW_CAPACITY, i].seen = unbalanced, small
        slots[HIGH_RESISTANCE, i].seen, slots[SELF_DISCHARGE, i].seen = resistive, leaking
    for kind in DIAGNOSES:
        _single_out(slots, kind, sizes)
    _judge_spread(settings, cells, P, slots, sizes)
    seen_s, hold_s = min(days * DAY_S, max(WINDOW_S, pack.interval_s)), settings.diagnosis_hold_s
    changed = False
    for kind in DIAGNOSES:
        changed |= advance(slots, kind, seen_s, hold_s, hold_s / 3, settings.diagnosis_clear_s)
    return changed


@lean_kernel
def _judge_leak(
    settings: Record, pack: Record, cell: Record, x: Floats, P: Floats, i: int, days: float
) -> float:
    leak, sigma = x[i, LEAK], math.sqrt(P[i, LEAK, LEAK])
    seen = _judge(settings, leak, sigma, settings.self_discharge_per_day)
    # A cell that is still settling drifts fast too, but not far.
    going = leak > max(GOING_SIGMAS * sigma, settings.self_discharge_per_day / 2) and not cell.bled
    cell.leaked = cell.leaked + leak * days if going else 0.0
    cell.leaking_days = cell.leaking_days + days if going else 0.0
    # A balancer bleeds a high cell down to the others, never below them.
    highest = x[i, SOC] + max(x[i, SWING] * (pack.top_soc - pack.centre_soc), 0.0)
    sunk_soc = SUNK_SOC + math.sqrt(P[i, SOC, SOC]) + OVERSHOOT * max(highest + cell.leaked, 0.0)
    cell.may_be_bled = not pack.has_balancing_flags and highest > -sunk_soc
    lasting = cell.leaking_days >= LASTING_DAYS
    if leak >= settings.self_discharge_per_day and cell.leaked >= PROVEN_LEAKED_SOC and lasting:
        seen = WARNING  # where the rate is never known well, its lasting is the evidence
    if seen != WARNING:
        return seen
    if cell.leaked < LEAKED_SOC or cell.may_be_bled or cell.surprise > SLOWING_SIGMAS:
        return UNSURE
    # On a plateau a wrong rate goes unrefuted for hours, and the filter only extrapolates.
    if P[i, SOC, SOC] > SEEN_SOC**2 or (settings.flat_curve and not lasting):
        return UNSURE
    fast = _judge(settings, leak, sigma, settings.critical_self_discharge_per_day) == WARNING
    return CRITICAL if fast and cell.leaked >= CRITICAL_LEAKED_SOC else WARNING


@lean_kernel
def _single_out(slots: Records, kind: int, sizes: Floats) -> None:
    """Move findings that many cells share from the cells to the pack."""
    n = slots.shape[1] - 1
    few = max(3, n // 16)
    pack, doubtful = slots[kind, n], 0
    pack.seen = FINE
    for i in range(n):
        slot = slots[kind, i]
        if slot.seen > slot.open:
            company = 0
            for other in range(n):
                company += sizes[kind, other] / sizes[kind, i] >= COMPANY
            if company > few:
                pack.seen, slot.seen = max(pack.seen, slot.seen), UNSURE
        doubtful += slot.seen == UNSURE and slot.open == FINE
    if pack.seen == FINE and doubtful > few:
        pack.seen = UNSURE


@lean_kernel
def _judge_spread(settings: Record, cells: Records, P: Floats, slots: Records, sizes: Floats) -> None:
    """A gradient or clusters: the spread among the cells that no finding names."""
    n = len(cells)
    low, high, low_variance, high_variance = 0.0, 0.0, 0.0, 0.0
    for i in range(n):
        named = False
        for kind in (IMBALANCE, LOW_CAPACITY, SELF_DISCHARGE):
            named = named or slots[kind, i].open > FINE or slots[kind, i].seen > FINE
        cells[i].in_spread = cells[i].compared and not named
        if cells[i].in_spread:
            if sizes[IMBALANCE, i] < low:
                low, low_variance = sizes[IMBALANCE, i], P[i, SOC, SOC]
            if sizes[IMBALANCE, i] > high:
                high, high_variance = sizes[IMBALANCE, i], P[i, SOC, SOC]
    seen = _judge(settings, high - low, math.sqrt(low_variance + high_variance), settings.spread_soc)
    slot = slots[IMBALANCE, n]
    if seen == WARNING or slot.seen == FINE:
        slot.seen = seen
