"""Catches a fast leak as it begins, which a filter tuned to slow change would take half a day to believe.

This is Willsky and Jones's likelihood ratio test. Each cell carries a few hypotheses that a leak began some
hours ago. Each holds the error that a leak of 1 per day would have left in the filter by now, and sums
how well the innovations match it. One that wins is put into the filter as if it had been known all along.
"""

import math

from cell_agent.compiled import lean, lean_kernel
from cell_agent.samples import Floats
from pack_manager.health.kalman import LEAK, MODEL_ERROR, STATES, TOP_OFFSET

HYPOTHESES = 3
HYPOTHESIS_EVERY_S = 2 * 3600.0
MATCH, INFORMATION, AGE_DAYS = range(STATES, STATES + 3)
COLUMNS = STATES + 3

LEAK_SIGMA = 0.1
LEAST_LEAK = 0.02
WINNING_SIGMAS = 4.0


@lean
def _begin(onsets: Floats, i: int, g: int) -> None:
    for k in range(COLUMNS):
        onsets[i, g, k] = 0.0
    onsets[i, g, LEAK] = 1.0


@lean_kernel
def restart_hypotheses(onsets: Floats, i: int) -> None:
    for g in range(HYPOTHESES):
        _begin(onsets, i, g)


@lean_kernel
def renew_hypotheses(onsets: Floats, before_s: float, now_s: float) -> None:
    """Every `HYPOTHESIS_EVERY_S`, each cell's oldest hypothesis makes way for a new one."""
    turn = now_s // HYPOTHESIS_EVERY_S
    turns = 0.0 if math.isnan(before_s) else turn - before_s // HYPOTHESIS_EVERY_S
    for back in range(int(min(turns, HYPOTHESES))):
        for i in range(len(onsets)):
            _begin(onsets, i, int((turn - back) % HYPOTHESES))


@lean_kernel
def follow(onsets: Floats, i: int, days: float, kept: float) -> None:
    """The errors move as the states do."""
    for g in range(HYPOTHESES):
        onsets[i, g, TOP_OFFSET] -= days * onsets[i, g, LEAK]
        onsets[i, g, MODEL_ERROR] *= kept
        onsets[i, g, AGE_DAYS] += days


@lean_kernel
def weigh(onsets: Floats, i: int, H: Floats, PH: Floats, innovation: float, weight: float) -> int:
    """Take in the correction that was just made, with `weight` = 1 / S. Returns the winning one, or -1."""
    winner, best = -1, WINNING_SIGMAS
    for g in range(HYPOTHESES):
        expected = 0.0
        for k in range(STATES):
            expected += H[k] * onsets[i, g, k]
        for k in range(STATES):
            onsets[i, g, k] -= PH[k] * weight * expected
        onsets[i, g, MATCH] += expected * innovation * weight
        onsets[i, g, INFORMATION] += expected * expected * weight
        information = onsets[i, g, INFORMATION] + LEAK_SIGMA**-2
        if onsets[i, g, MATCH] > LEAST_LEAK * information:
            sigmas = onsets[i, g, MATCH] / math.sqrt(information)
            if sigmas > best:
                winner, best = g, sigmas
    return winner


@lean_kernel
def adopt(onsets: Floats, x: Floats, P: Floats, i: int, g: int) -> float:
    """Returns the SOC that has leaked since the onset."""
    variance = 1.0 / (onsets[i, g, INFORMATION] + LEAK_SIGMA**-2)
    leak = onsets[i, g, MATCH] * variance
    for j in range(STATES):
        x[i, j] += leak * onsets[i, g, j]
        for k in range(STATES):
            P[i, j, k] += onsets[i, g, j] * onsets[i, g, k] * variance
    P[i, LEAK, LEAK] += (0.2 * leak) ** 2  # the onset is only known to an hour or so
    leaked: float = leak * onsets[i, g, AGE_DAYS]
    return leaked
