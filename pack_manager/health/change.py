"""Notices that a cell is no longer what its filter has learned, and tells a repair from a new fault."""

import math

from cell_agent.compiled import lean_kernel
from cell_agent.samples import Floats
from pack_manager.health.kalman import (
    INVERSE_CAPACITY,
    LEAK,
    MODEL_ERROR,
    OHMIC,
    OUTLIER_SIGMAS,
    TOP_OFFSET,
    reopen,
)
from pack_manager.health.onset import adopt, restart_hypotheses
from pack_manager.health.window import Window
from pack_manager.memory import Record

SURPRISE_WEIGHT, SURPRISE_SIGMAS = 0.15, 1.8
"""A running mean of the innovations, in sigmas, and the value at which something has changed."""
CHANGE_SOC, CHANGE_CAPACITY, CHANGE_LEAK, CHANGE_RESISTANCE = 0.005, 0.1, 0.1, 0.2
"""The sigmas of such a change."""
MOVED_S, RESTING_SOC = 1800.0, 0.01

REPAIR_S = 600.0
"""Nobody changes a cell in a shorter gap."""
SAME_CAUSE_DAYS = 3.0
USUAL_ERROR_SIGMAS = 2.0
SEEN_STEP_SOC = 0.005
SEEN_WINDOWS = 12.0
"""After this many windows that would each have shown such a step, a gap hid no repair."""


@lean_kernel
def note_gap(cell: Record, window: Window) -> None:
    cell.days_since_step += window.days
    if window.uncounted_s > REPAIR_S:
        cell.unseen_windows = SEEN_WINDOWS


@lean_kernel
def notice(
    pack: Record,
    cell: Record,
    x: Floats,
    P: Floats,
    onsets: Floats,
    i: int,
    sigmas: float,
    winner: int,
    slope_v: float,
) -> None:
    """`sigmas` is the window's innovation, and `winner` the onset hypothesis that has won, or -1."""
    cell.surprise += SURPRISE_WEIGHT * (max(-OUTLIER_SIGMAS, min(OUTLIER_SIGMAS, sigmas)) - cell.surprise)
    resting = pack.moved < RESTING_SOC  # then neither capacity nor resistance can be the cause
    surprised = abs(cell.surprise) > SURPRISE_SIGMAS
    # A step that comes into view slowly surprises no single window: the filter books it as the model's error.
    booked = abs(x[i, MODEL_ERROR]) / math.sqrt(max(cell.error_square, 1.0))
    if abs(sigmas) < OUTLIER_SIGMAS and booked < USUAL_ERROR_SIGMAS:
        seen = min((SEEN_STEP_SOC * slope_v / (cell.error_v + 1e-9)) ** 2, 1.0)
        cell.unseen_windows = max(cell.unseen_windows - seen, 0.0)
    if cell.unseen_windows and (surprised or booked > OUTLIER_SIGMAS):
        start_afresh(cell, x, P, i)
    elif winner >= 0 and not cell.unseen_windows and (resting or abs(cell.surprise) < SURPRISE_SIGMAS / 2):
        cell.leaked += adopt(onsets, x, P, i, winner)
    elif surprised:
        P[i, TOP_OFFSET, TOP_OFFSET] += CHANGE_SOC**2
        P[i, LEAK, LEAK] += max(CHANGE_LEAK, abs(x[i, LEAK])) ** 2
        if not resting:
            _change_capacity(pack, P, i, max(CHANGE_CAPACITY, abs(x[i, INVERSE_CAPACITY])) ** 2)
            P[i, OHMIC, OHMIC] += max(CHANGE_RESISTANCE, abs(x[i, OHMIC])) ** 2
    else:
        return
    cell.surprise = 0.0
    restart_hypotheses(onsets, i)


@lean_kernel
def start_afresh(cell: Record, x: Floats, P: Floats, i: int) -> None:
    """A step after a gap is a repair. A fast leak makes one after every gap, which a second step shows."""
    again = cell.days_since_step < SAME_CAUSE_DAYS
    reopen(x, P, i)
    if again:
        P[i, LEAK, LEAK] = CHANGE_LEAK**2
    cell.days_since_step = cell.unseen_windows = cell.leaked = cell.error_square = 0.0
    cell.top_ceiling, cell.highest_level = math.inf, -math.inf


@lean_kernel
def _change_capacity(pack: Record, P: Floats, i: int, variance: float) -> None:
    """The SOC stays where it is now, so the offset at the top changes with the capacity."""
    to_top = 1.0 - pack.reference_soc
    P[i, INVERSE_CAPACITY, INVERSE_CAPACITY] += variance
    P[i, TOP_OFFSET, TOP_OFFSET] += variance * to_top**2
    P[i, TOP_OFFSET, INVERSE_CAPACITY] += variance * to_top
    P[i, INVERSE_CAPACITY, TOP_OFFSET] += variance * to_top
