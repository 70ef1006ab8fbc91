"""Weighs, once per window, what each cell is suspected of and which faults the data would have shown.

Both have hysteresis, so that a verdict does not flicker.
"""

import math

from cell_agent.compiled import lean, lean_kernel
from cell_agent.samples import Floats
from pack_manager.alerts.diagnoses import SEEN_SOC
from pack_manager.health.kalman import LEAK
from pack_manager.memory import Record, Records

# The grounds for a suspicion, the most telling first.
NO_GROUND, SMALL, LEAKY, RESISTIVE, APART, OFFSET, AT_BOTTOM, AT_TOP = range(8)

SUSPECT_FRACTION, OVERRULING = 0.8, 1.7
"""Of a threshold."""
SUSPECT_SIGMAS = 2.5
CLEARING_SIGMAS = 2.0
"""A fault of the threshold's size is ruled out once it lies this many sigmas from none, and from the cell."""
HYSTERESIS = 1.25
FEWEST_ROWS = 8.0
FELL_AWAY_V = 0.25
"""A cell this far below the rest has gone over the knee alone, and limits the pack whatever the cause."""


@lean_kernel
def weigh_evidence(settings: Record, pack: Record, cells: Records, x: Floats, P: Floats) -> None:
    balance = capacity = resistance = leak = 0.0
    is_modelled = not (pack.flaw or pack.model_fails)
    for i in range(len(cells)):
        cell = cells[i]
        leak_sigma = math.sqrt(P[i, LEAK, LEAK]) if cell.compared else math.inf
        of_balance = _doubt(abs(cell.imbalance), cell.top_sigma, settings.imbalance_soc)
        of_capacity = _doubt(cell.loss, cell.loss_resolution, settings.capacity_loss)
        # The voltages alone overrule a comparison that has cleared the cell only if they show much more.
        is_cleared = is_modelled and max(of_balance, of_capacity) < 1.0
        least_soc = settings.imbalance_soc * (OVERRULING if is_cleared else SUSPECT_FRACTION)
        if pack.stood_rows < FEWEST_ROWS:
            least_soc = math.inf
        cell.ground = _ground(settings, cell, x[i, LEAK], leak_sigma, least_soc, is_modelled)
        balance, capacity = max(balance, of_balance), max(capacity, of_capacity)
        resistance = max(resistance, _doubt(cell.rise, cell.rise_sigma, settings.resistance_rise))
        leak = max(leak, _doubt(x[i, LEAK], leak_sigma, settings.self_discharge_per_day))
    pack.balance_is_clear = _is_clear(balance, pack.balance_is_clear)
    pack.capacity_is_clear = _is_clear(capacity, pack.capacity_is_clear)
    pack.resistance_is_clear = _is_clear(resistance, pack.resistance_is_clear)
    pack.leak_is_clear = _is_clear(leak, pack.leak_is_clear)


@lean
def _doubt(value: float, sigma: float, threshold: float) -> float:
    """Below 1 if the data would have shown a fault of the threshold's size, and shows none."""
    return max(CLEARING_SIGMAS * sigma, value + sigma) / threshold


@lean
def _is_clear(doubt: float, was_clear: float) -> bool:
    return doubt < (HYSTERESIS if was_clear else 1.0)


@lean_kernel
def _ground(
    settings: Record, cell: Record, leak: float, leak_sigma: float, least_soc: float, is_modelled: bool
) -> int:
    ease = HYSTERESIS if cell.ground else 1.0
    least_soc /= ease
    if is_modelled and _is_likely(ease * cell.loss, cell.loss_sigma, settings.capacity_loss):
        return SMALL
    if (
        is_modelled
        and _is_likely(ease * leak, leak_sigma, settings.self_discharge_per_day)
        and cell.level_sigma < SEEN_SOC
        and not cell.may_be_bled
    ):
        return LEAKY
    if is_modelled and _is_likely(ease * cell.rise, cell.rise_sigma, settings.resistance_rise):
        return RESISTIVE
    if abs(cell.apart_soc) >= least_soc:
        return APART
    if is_modelled and _is_likely(ease * abs(cell.imbalance), cell.top_sigma, settings.imbalance_soc):
        return OFFSET
    fell_away = -cell.bottom_apart_v > FELL_AWAY_V and -cell.bottom_apart_soc >= settings.imbalance_soc
    if -cell.bottom_apart_soc >= least_soc or fell_away:
        return AT_BOTTOM
    if abs(cell.top_apart_soc) >= least_soc:
        return AT_TOP
    return NO_GROUND


@lean
def _is_likely(value: float, sigma: float, threshold: float) -> bool:
    return value >= max(SUSPECT_FRACTION * threshold, SUSPECT_SIGMAS * sigma)
