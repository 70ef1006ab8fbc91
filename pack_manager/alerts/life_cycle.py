"""The one life cycle of every alert: hold, raise, escalate, clear.

There is a slot for each kind and cell, and one per kind for the whole pack. Checks only say what they see
now. A finding must last for its hold time to be raised, and be clearly gone for the clear time to be
cleared. Between the two, `UNSURE` leaves things as they are: that is the hysteresis. An alert that
comes back soon after it cleared must then stay away for longer, so what comes and goes stays one alert.
"""

from typing import Any, get_args

from numpy.typing import NDArray

from cell_agent.compiled import lean, lean_kernel
from pack_manager.report import AlertKind, Severity

KINDS: tuple[AlertKind, ...] = get_args(AlertKind)
IMBALANCE = KINDS.index("imbalance")
LOW_CAPACITY = KINDS.index("low_capacity")
HIGH_RESISTANCE = KINDS.index("high_resistance")
SELF_DISCHARGE = KINDS.index("self_discharge")
OVER_VOLTAGE = KINDS.index("over_voltage")
UNDER_VOLTAGE = KINDS.index("under_voltage")
OVER_TEMPERATURE = KINDS.index("over_temperature")
UNDER_TEMPERATURE = KINDS.index("under_temperature")
OVER_CURRENT = KINDS.index("over_current")
SENSOR_FAULT = KINDS.index("sensor_fault")
STALE_DATA = KINDS.index("stale_data")

SEVERITIES: tuple[Severity, ...] = get_args(Severity)
UNSURE, FINE, INFO, WARNING, CRITICAL = -1.0, 0.0, 1.0, 2.0, 3.0

CLEARS_AT = 0.7
"""Of the threshold."""
CROWD = 3
"""From this many cells on, a limit or sensor alert is about the pack."""
RETURN_S = 3 * 3600.0
"""An alert that is raised again this soon is intermittent."""
PATIENCE_GAPS, LEAST_PATIENCE_S, MOST_PATIENCE_S = 4.0, 3600.0, 12 * 3600.0
"""It clears only after so many times its longest absence, within these bounds."""
ROUNDING_S = 1e-6
"""Steps that add up to a hold time reach it, whatever their last digit."""

SLOT = {
    "seen": FINE,  # what the check says now
    "extent": 0.0,  # the figure that it rests on
    "old": 0.0,  # it says so on a reading that this row did not renew
    "open": FINE,  # the severity of the open alert
    "pending": FINE,  # the change that is being timed
    "pending_s": 0.0,
    "critical_s": 0.0,
    "remembered_s": 0.0,  # what is left of `RETURN_S`
    "patience_s": 0.0,  # the clear time of an intermittent alert
}


@lean
def grade(excess: float, critical_excess: float, hysteresis: float) -> float:
    """What to make of a value that lies `excess` past its limit. NaN is unsure."""
    if excess > 0.0:
        return CRITICAL if excess >= critical_excess else WARNING
    return FINE if excess <= -hysteresis else UNSURE


@lean
def judge(settings: Any, value: float, sigma: float, threshold: float) -> float:
    """What to make of an uncertain figure: it must pass the threshold, and surely pass half of it."""
    if value >= threshold and value - settings.evidence_sigmas * sigma >= threshold / 2:
        return WARNING
    return FINE if value + sigma < CLEARS_AT * threshold else UNSURE


@lean
def see(slot: Any, seen: float, fresh: bool) -> None:
    """Only a new reading can raise an alert: one wild value must not outlast the hold time by standing."""
    slot.seen, slot.old = seen, not fresh and seen > FINE


@lean_kernel
def is_busy(slots: NDArray[Any], kind: int) -> bool:
    """Whether an alert of this kind is open, timed or remembered. If not, normal readings need no work."""
    busy = False
    for i in range(slots.shape[1]):
        busy |= (
            slots[kind, i].open != FINE or slots[kind, i].pending != FINE or slots[kind, i].remembered_s > 0.0
        )
    return busy


@lean_kernel
def group(slots: NDArray[Any], kind: int) -> None:
    """One cause, one alert: what a crowd of cells shows at once is said of the pack instead.

    While the pack's alert is open, only a cell that is worse than it gets an alert of its own.
    """
    cells = slots.shape[1] - 1
    pack, crowd = slots[kind, cells], max(2, min(CROWD, cells))
    found, critical, renewed, doubtful = 0, 0, 0, 0
    for i in range(cells):
        slot = slots[kind, i]
        if slot.seen > slot.open:
            found += 1
            critical += slot.seen == CRITICAL
            renewed += not slot.old
        elif slot.seen == UNSURE and slot.open == FINE:
            doubtful += 1
    pack.old = found >= crowd and renewed == 0 and pack.seen <= FINE
    covered = pack.open if pack.seen <= FINE else FINE
    if found >= crowd:
        covered = CRITICAL if critical >= crowd else WARNING
        pack.seen = max(pack.seen, covered)
    elif pack.open > INFO and found + doubtful >= crowd and pack.seen == FINE:
        pack.seen = UNSURE
    elif pack.seen == FINE and pack.open <= INFO:
        return
    for i in range(cells):
        slot = slots[kind, i]
        if slot.open < slot.seen <= covered:
            slot.seen = UNSURE


@lean_kernel
def advance(
    slots: NDArray[Any], kind: int, step_s: float, hold_s: float, critical_hold_s: float, clear_s: float
) -> bool:
    """Let `step_s` pass for the alerts of one kind. Returns whether any was raised or cleared."""
    changed = False
    for i in range(slots.shape[1]):
        slot = slots[kind, i]
        worse, gone = slot.seen > slot.open, slot.seen == FINE and slot.open > FINE
        slot.remembered_s = max(slot.remembered_s - step_s, 0.0)
        if slot.patience_s and slot.pending == UNSURE and not gone:
            slot.patience_s = max(slot.patience_s, _patience(slot.pending_s))
        if not (worse or gone):
            slot.pending = slot.pending_s = slot.critical_s = 0.0
            continue
        # Time counts from the first sight, so a single sample never outlasts a hold time.
        pending = slot.seen if worse else UNSURE
        goes_on = slot.pending != FINE and (slot.pending > FINE) == worse
        slot.pending_s = slot.pending_s + step_s if goes_on else 0.0
        slot.critical_s = slot.critical_s + step_s if slot.pending == pending == CRITICAL else 0.0
        slot.pending = pending
        before, pending_s, critical_s = slot.open, slot.pending_s + ROUNDING_S, slot.critical_s + ROUNDING_S
        if gone:
            if pending_s >= max(clear_s, slot.patience_s):
                slot.open, slot.patience_s = FINE, 0.0
                slot.remembered_s = RETURN_S if before > INFO else slot.remembered_s
        elif slot.old:
            continue
        elif pending == CRITICAL and critical_s >= critical_hold_s:
            slot.open = CRITICAL
        elif pending_s >= hold_s and pending < CRITICAL:
            slot.open = pending
        elif pending_s >= hold_s + critical_hold_s:  # it keeps dipping in and out of critical
            slot.open = max(slot.open, WARNING)
        if slot.open > INFO >= before and slot.remembered_s:
            slot.patience_s = _patience(clear_s + RETURN_S - slot.remembered_s)
        if slot.open != before:
            slot.pending = slot.pending_s = slot.critical_s = 0.0
            changed = True
    return changed


@lean
def _patience(absent_s: float) -> float:
    return min(max(PATIENCE_GAPS * absent_s, LEAST_PATIENCE_S), MOST_PATIENCE_S)
