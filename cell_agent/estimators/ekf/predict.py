"""How the states move from one row to the next, and how much noise that adds."""

import math

from cell_agent.circuit import SECONDS_PER_HOUR, Circuit, Place, next_hysteresis, soc_change
from cell_agent.compiled import lean
from cell_agent.estimators.ekf import state as s
from cell_agent.estimators.ekf.state import (
    GAIN,
    LASTING_ERROR,
    OFFSET,
    OFFSET_C,
    PASSING_ERROR,
    RESISTANCE,
    SOC,
    STATES,
    Doubts,
)
from cell_agent.samples import Floats

# How long each error stays alike.
OFFSET_S = 180 * 86_400.0
RESISTANCE_S = 3 * SECONDS_PER_HOUR
PASSING_S = 150.0
LASTING_S, LASTING_SOC = 10 * SECONDS_PER_HOUR, 0.5
"""The lasting error changes with time, and as SOC moves along the tables."""
GAIN_SOC = 200.0
"""Capacity may change by its whole uncertainty in 100 cycles."""

DRIFT_SOC = 0.001
"""How far the count strays in an hour for reasons that no state holds, such as balancing."""


@lean
def set_transition(doubts: Doubts, c_rate: float, dt_s: float, sigma_c: float, F: Floats, Q: Floats) -> None:
    """The diagonals of F and Q, which all cells share. `sigma_c` is the doubt about the mean current."""
    hours = dt_s / SECONDS_PER_HOUR
    for a in range(STATES):
        F[a], Q[a] = 1.0, 0.0
    F[OFFSET] = math.exp(-dt_s / OFFSET_S)
    F[RESISTANCE] = math.exp(-dt_s / RESISTANCE_S)
    F[LASTING_ERROR] = math.exp(-dt_s / LASTING_S - abs(c_rate) * hours / LASTING_SOC)
    F[PASSING_ERROR] = math.exp(-dt_s / PASSING_S)

    Q[SOC] = DRIFT_SOC**2 * hours + (sigma_c * hours) ** 2
    Q[OFFSET] = OFFSET_C**2 * (1 - F[OFFSET] ** 2)
    Q[GAIN] = doubts.capacity**2 * abs(c_rate) * hours / GAIN_SOC
    Q[RESISTANCE] = doubts.resistance**2 * (1 - F[RESISTANCE] ** 2)
    Q[LASTING_ERROR] = 1 - F[LASTING_ERROR] ** 2
    Q[PASSING_ERROR] = 1 - F[PASSING_ERROR] ** 2


@lean
def predict(
    circuit: Circuit,
    x: Floats,
    notes: Floats,
    F: Floats,
    current_a: float,
    dt_s: float,
    at_temperature: Place,
) -> tuple[float, float]:
    """z' = z + (1 + gain) (i / capacity - offset) dt / 3600. Returns its slopes by offset and by gain."""
    counted = soc_change(circuit, current_a - x[OFFSET] * circuit.capacity_ah, dt_s, at_temperature)
    moved = (1 + x[GAIN]) * counted
    by_offset, by_gain = -(1 + x[GAIN]) * dt_s / SECONDS_PER_HOUR, counted

    x[SOC] += moved
    for a in (OFFSET, LASTING_ERROR, PASSING_ERROR):  # a wrong resistance grows uncertain, but stays wrong
        x[a] *= F[a]
    moved += by_offset * notes[s.OFFSET_SHIFT]
    notes[s.LOWEST_BRANCH] = next_hysteresis(circuit, notes[s.LOWEST_BRANCH], moved)
    notes[s.HIGHEST_BRANCH] = next_hysteresis(circuit, notes[s.HIGHEST_BRANCH], moved)
    return by_offset, by_gain
