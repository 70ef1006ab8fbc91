"""How the states move from one row to the next, and how much noise that adds."""

import math

from cell_agent.circuit import SECONDS_PER_HOUR, Circuit, Place, next_hysteresis, soc_change
from cell_agent.compiled import lean
from cell_agent.estimators.ekf import state as s
from cell_agent.estimators.ekf.state import (
    INVERSE_CAPACITY,
    LASTING_ERROR,
    OFFSET,
    OFFSET_C_RATE,
    PASSING_ERROR,
    RESISTANCE,
    SOC,
    STATES,
    Sigmas,
)
from cell_agent.samples import Floats

# The correlation time of each error.
OFFSET_S = 180 * 86_400.0
RESISTANCE_S = 3 * SECONDS_PER_HOUR
PASSING_S = 150.0
LASTING_S, LASTING_SOC = 10 * SECONDS_PER_HOUR, 0.5
"""The lasting error changes with time, and as SOC moves along the tables."""
CAPACITY_WALK_SOC = 200.0
"""Capacity may change by its whole uncertainty in 100 cycles."""

DRIFT_SOC = 0.001
"""How far the count strays in an hour for reasons that no state holds, such as balancing."""


@lean
def set_transition(
    sigmas: Sigmas, c_rate: float, dt_s: float, sigma_c_rate: float, F: Floats, Q: Floats
) -> None:
    """The diagonals of F and Q, which all cells share. `sigma_c_rate` is the sigma of the mean current."""
    hours = dt_s / SECONDS_PER_HOUR
    for a in range(STATES):
        F[a], Q[a] = 1.0, 0.0
    F[OFFSET] = math.exp(-dt_s / OFFSET_S)
    F[RESISTANCE] = math.exp(-dt_s / RESISTANCE_S)
    F[LASTING_ERROR] = math.exp(-dt_s / LASTING_S - abs(c_rate) * hours / LASTING_SOC)
    F[PASSING_ERROR] = math.exp(-dt_s / PASSING_S)

    Q[SOC] = DRIFT_SOC**2 * hours + (sigma_c_rate * hours) ** 2
    Q[OFFSET] = OFFSET_C_RATE**2 * (1 - F[OFFSET] ** 2)
    Q[INVERSE_CAPACITY] = sigmas.capacity**2 * abs(c_rate) * hours / CAPACITY_WALK_SOC
    Q[RESISTANCE] = sigmas.resistance**2 * (1 - F[RESISTANCE] ** 2)
    Q[LASTING_ERROR] = 1 - F[LASTING_ERROR] ** 2
    Q[PASSING_ERROR] = 1 - F[PASSING_ERROR] ** 2


@lean
def predict(
    circuit: Circuit,
    x: Floats,
    aux: Floats,
    F: Floats,
    current_a: float,
    dt_s: float,
    at_temperature: Place,
) -> tuple[float, float]:
    """z' = z + (1 + gain) (i / capacity - offset) dt / 3600. Returns its slopes by offset and by gain."""
    counted = soc_change(circuit, current_a - x[OFFSET] * circuit.capacity_ah, dt_s, at_temperature)
    moved = (1 + x[INVERSE_CAPACITY]) * counted
    by_offset, by_capacity = -(1 + x[INVERSE_CAPACITY]) * dt_s / SECONDS_PER_HOUR, counted

    x[SOC] += moved
    for a in (OFFSET, LASTING_ERROR, PASSING_ERROR):  # a wrong resistance grows uncertain, but stays wrong
        x[a] *= F[a]
    moved += by_offset * aux[s.OFFSET_SHIFT]
    aux[s.LOWEST_BRANCH] = next_hysteresis(circuit, aux[s.LOWEST_BRANCH], moved)
    aux[s.HIGHEST_BRANCH] = next_hysteresis(circuit, aux[s.HIGHEST_BRANCH], moved)
    return by_offset, by_capacity
