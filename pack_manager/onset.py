"""Catches a fast leak as it begins, which a filter tuned to slow change would take half a day to believe.

This is Willsky and Jones's likelihood ratio test. Each cell carries a few guesses that a leak began some
hours ago. A guess holds the error that a leak of 1 per day would have left in the filter by now, and sums
how well the innovations match it. One that wins is put into the filter as if it had been known all along.
"""

import math

from cell_agent.compiled import lean, lean_kernel
from cell_agent.samples import Floats
from pack_manager.kalman import LEAK, MISFIT, SOC, STATES, SWING

GUESSES = 3
GUESS_EVERY_S = 2 * 3600.0
MATCH, INFORMATION, AGE_DAYS = range(STATES, STATES + 3)
COLUMNS = STATES + 3

LEAK_SIGMA = 0.1
LEAST_LEAK = 0.02
WINNING_SIGMAS = 4.0


@lean
def _begin(guesses: Floats, i: int, g: int) -> None:
    for k in range(COLUMNS):
        guesses[i, g, k] = 0.0
    guesses[i, g, LEAK] = 1.0


@lean_kernel
def restart_guesses(guesses: Floats, i: int) -> None:
    for g in range(GUESSES):
        _begin(guesses, i, g)


@lean_kernel
def renew_guesses(guesses: Floats, before_s: float, now_s: float) -> None:
    """Every `GUESS_EVERY_S`, each cell's oldest guess makes way for a new one."""
    turn = now_s // GUESS_EVERY_S
    turns = 0.0 if math.isnan(before_s) else turn - before_s // GUESS_EVERY_S
    for back in range(int(min(turns, GUESSES))):
        for i in range(len(guesses)):
            _begin(guesses, i, int((turn - back) % GUESSES))


@lean_kernel
def follow(guesses: Floats, i: int, travel: float, days: float, kept: float) -> None:
    """The errors move as the states do."""
    for g in range(GUESSES):
        guesses[i, g, SOC] += travel * guesses[i, g, SWING] - days * guesses[i, g, LEAK]
        guesses[i, g, MISFIT] *= kept
        guesses[i, g, AGE_DAYS] += days


@lean_kernel
def weigh(guesses: Floats, i: int, H: Floats, PH: Floats, innovation: float, weight: float) -> int:
    """Take in the correction that was just made, with `weight` = 1 / S. Returns the winning guess, or -1."""
    winner, best = -1, WINNING_SIGMAS
    for g in range(GUESSES):
        expected = 0.0
        for k in range(STATES):
            expected += H[k] * guesses[i, g, k]
        for k in range(STATES):
            guesses[i, g, k] -= PH[k] * weight * expected
        guesses[i, g, MATCH] += expected * innovation * weight
        guesses[i, g, INFORMATION] += expected * expected * weight
        information = guesses[i, g, INFORMATION] + LEAK_SIGMA**-2
        if guesses[i, g, MATCH] > LEAST_LEAK * information:
            sigmas = guesses[i, g, MATCH] / math.sqrt(information)
            if sigmas > best:
                winner, best = g, sigmas
    return winner


@lean_kernel
def adopt(guesses: Floats, x: Floats, P: Floats, i: int, g: int) -> float:
    """Returns the SOC that has leaked since the onset."""
    variance = 1.0 / (guesses[i, g, INFORMATION] + LEAK_SIGMA**-2)
    leak = guesses[i, g, MATCH] * variance
    for j in range(STATES):
        x[i, j] += leak * guesses[i, g, j]
        for k in range(STATES):
            P[i, j, k] += variance * guesses[i, g, j] * guesses[i, g, k]
    P[i, LEAK, LEAK] += (0.2 * leak) ** 2  # the onset is only known to an hour or so
    leaked: float = leak * guesses[i, g, AGE_DAYS]
    return leaked
