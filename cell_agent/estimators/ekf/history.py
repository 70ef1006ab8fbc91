"""What follows from the current alone. It is the same for all cells, and so is worked out once per row."""

import math

import numpy as np

from cell_agent.circuit import Circuit, saturated
from cell_agent.compiled import lean
from cell_agent.model import CellModel
from cell_agent.samples import Floats

# The rows of `pairs`, which has a column for each RC pair.
PAIR_A = 0
"""The current in the resistor, as far as it is known."""
PAST_FRACTION = 1
"""The fraction of that current which stems from before the start or the last gap."""
DRIVE_A, PAST_DRIVE_A = 2, 3
"""The same after saturation: the known part, and the part per C-rate of the past."""

# The entries of `history`.
LAST_C_RATE, AGE_S, MOVED_C_RATE_S, STEADY_C_RATE, STEADY_S, IDLE_C_RATE, IDLE_S = range(7)

IDLE_BELOW_C_RATE = 0.04
STEADY_WITHIN_C_RATE = 0.006
STEADY_FOR_S = 15.0
"""A reading this small, and this steady for this long, may be the sensor's offset on an idle pack."""
SAME_IDLE_C_RATE = 0.004

FIRST_HOUR_S = 3600.0
"""The load in this time after a start is the prior mean of the load before it."""
FIRST_LOAD_S = 25.0
"""That mean builds up over this time."""
FIRST_READING_WEIGHT = 0.45
"""The fraction of a single current reading that is taken as the load before it."""


def first_history(model: CellModel) -> dict[str, Floats]:
    pairs = np.zeros((4, len(model.rc_pairs)))
    pairs[PAST_FRACTION] = 1
    return {"pairs": pairs, "history": np.zeros(7)}


def carry_over(old: Circuit, old_pairs: Floats, new: Circuit, pairs: Floats, history: Floats) -> None:
    """Start another circuit's pairs from those with like time constants. The past is then taken as known."""
    pairs[PAST_FRACTION], history[AGE_S] = 0.0, FIRST_HOUR_S
    if len(old.tau_s):
        order = np.argsort(old.tau_s)
        pairs[PAIR_A] = np.interp(np.log(new.tau_s), np.log(old.tau_s[order]), old_pairs[PAIR_A, order])


@lean
def follow_pairs(circuit: Circuit, pairs: Floats, current_a: float, dt_s: float, gap_s: float) -> float:
    """Returns the C-rate that drives diffusion."""
    diffusing = 0.0
    for k in range(len(circuit.tau_s)):
        tau_s, saturation_a = circuit.tau_s[k], circuit.saturation_a[k]
        kept, kept_in_gap = math.exp(-dt_s / tau_s), math.exp(-gap_s / tau_s) if gap_s else 1.0
        pair_a = current_a + kept * (kept_in_gap * pairs[PAIR_A, k] - current_a)
        fraction = kept * (1 - kept_in_gap * (1 - pairs[PAST_FRACTION, k]))
        pair_a, fraction = _flushed(pair_a), _flushed(fraction)
        pairs[PAIR_A, k], pairs[PAST_FRACTION, k] = pair_a, fraction
        pairs[DRIVE_A, k] = saturated(pair_a, saturation_a)
        pairs[PAST_DRIVE_A, k] = fraction * circuit.capacity_ah / math.sqrt(1 + (pair_a / saturation_a) ** 2)
        diffusing += circuit.diffusion_per_a[k] * pairs[DRIVE_A, k]
    return diffusing


@lean
def _flushed(value: float) -> float:
    """What decays without end would reach the subnormal numbers, on which a processor is very slow."""
    return value if abs(value) > 1e-9 else 0.0


@lean
def follow_idle(history: Floats, c_rate: float, dt_s: float) -> None:
    """Average the smallest steady reading. It is 0 until there has been one."""
    if (
        abs(c_rate) > IDLE_BELOW_C_RATE
        or abs(c_rate - history[STEADY_C_RATE]) > STEADY_WITHIN_C_RATE
        or not dt_s
    ):
        history[STEADY_C_RATE], history[STEADY_S] = c_rate, 0.0
        return
    history[STEADY_S] += dt_s
    history[STEADY_C_RATE] += (c_rate - history[STEADY_C_RATE]) * dt_s / history[STEADY_S]
    if history[STEADY_S] <= STEADY_FOR_S:
        return
    if history[IDLE_S] and abs(history[STEADY_C_RATE] - history[IDLE_C_RATE]) < SAME_IDLE_C_RATE:
        history[IDLE_S] += dt_s
        history[IDLE_C_RATE] += (c_rate - history[IDLE_C_RATE]) * dt_s / history[IDLE_S]
    elif not history[IDLE_S] or abs(history[STEADY_C_RATE]) < abs(history[IDLE_C_RATE]):
        history[IDLE_C_RATE], history[IDLE_S] = history[STEADY_C_RATE], history[STEADY_S]


@lean
def follow_first_load(history: Floats, c_rate: float, dt_s: float, gap_s: float) -> float:
    """The C-rate that the load since the start suggests for the time before it. NaN once that is settled."""
    if gap_s:
        history[AGE_S] = history[MOVED_C_RATE_S] = 0.0
    history[AGE_S] += dt_s
    if history[AGE_S] >= FIRST_HOUR_S:
        return math.nan
    history[MOVED_C_RATE_S] += c_rate * dt_s
    past_c_rate: float = (
        history[MOVED_C_RATE_S] / (history[AGE_S] + FIRST_LOAD_S)
        if history[AGE_S]
        else FIRST_READING_WEIGHT * c_rate
    )
    return min(max(past_c_rate, -1.0), 1.0)
