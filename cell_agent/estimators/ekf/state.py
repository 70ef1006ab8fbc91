"""What the filter remembers of a cell, and how each part of it may change. docs/theory.md explains it."""

from typing import NamedTuple

import numpy as np

from cell_agent.model import CellModel
from cell_agent.samples import Floats

# The state vector x.
SOC = 0
OFFSET = 1
"""What the current sensor reads at no current, as a C-rate."""
INVERSE_CAPACITY = 2
"""How much faster SOC moves than the model's capacity says, as a fraction."""
RESISTANCE = 3
"""The error of all resistances, as a fraction."""
PAST_LOAD = 4
"""The C-rate before the start or the last gap, of which the RC pairs still hold a part."""
PAST_BRANCH = 5
"""The hysteresis at that time, -1..1."""
LASTING_ERROR = 6
"""Voltage error that stays for hours, in standard deviations."""
PASSING_ERROR = 7
"""Voltage error that comes and goes with load, in standard deviations."""
STATES = 8

# A cell's auxiliary variables, `aux`: all that it keeps besides x and P.
UNREAD_S, TRACKED_S, LOST_S = 0, 1, 2
"""Time since the last reading, since the last start, and since the voltage last made sense."""
GAP_SIGMA, UNMOVED_CHANCE = 3, 4
"""Until the first reading after a gap: how far SOC may have moved in it, and the chance that it has not."""
LOWEST_BRANCH, HIGHEST_BRANCH = 5, 6
"""Where the hysteresis is now if it started at -1, and at 1."""
START_SOC, UNDER_WAY, PAST_LOAD_VARIANCE, PAST_LOAD_MEAN, PAST_BRANCH_MEAN = 7, 8, 9, 10, 11
"""Of the last start: the SOC, the chance that the load had begun before it, and the priors."""
OFFSET_SHIFT, SOC_SHIFT, VARIANCE_SHIFT = 12, 13, 14
"""What weighing the hypotheses adds to x and to P[SOC, SOC]."""
OVERPOTENTIAL_V2, INNOVATION_V2 = 15, 16
"""Running mean squares of the overpotential and of the innovation."""
AUX_COLUMNS = 17

UNKNOWN_SOC = 0.3
"""The standard deviation of an SOC that may lie anywhere."""
GUESS_SOC, GUESS_CHANCE = 0.1, 0.3
"""A guess at the first SOC has this chance of being this good."""
OFFSET_C_RATE = 0.01
"""The standard deviation of a current sensor's offset, as a C-rate."""
SISTER_CAPACITY = 0.07
"""The standard deviation of the capacity, as a fraction, of a cell that is unlike the one that was fitted."""


class Sigmas(NamedTuple):
    """The standard deviations that the cell file gives."""

    capacity: float
    resistance: float
    any_capacity: float
    """The filter's own prior. It is wider than a lab fit's, whose cell may not be this one."""


def sigmas_of(model: CellModel) -> Sigmas:
    errors = model.uncertainty
    any_capacity = errors.capacity if errors.is_learned else max(errors.capacity, SISTER_CAPACITY)
    return Sigmas(errors.capacity, errors.resistance, any_capacity)


def first_state(model: CellModel, initial_soc: Floats) -> dict[str, Floats]:
    """Cells as after a long gap. The cell is the last axis of x and P, and the first of `aux`."""
    x, aux = np.zeros((STATES, len(initial_soc))), np.zeros((len(initial_soc), AUX_COLUMNS))
    x[SOC] = np.nan_to_num(initial_soc, nan=0.5)
    aux[:, GAP_SIGMA], aux[:, UNMOVED_CHANCE] = 1.0, np.where(np.isnan(initial_soc), 0.0, GUESS_CHANCE)
    sigma = np.ones(STATES)
    sigma[[SOC, OFFSET]] = GUESS_SOC, OFFSET_C_RATE
    sigma[[INVERSE_CAPACITY, RESISTANCE]] = sigmas_of(model).any_capacity, model.uncertainty.resistance
    return {"x": x, "P": np.diag(sigma**2)[:, :, None].repeat(len(aux), axis=2), "notes": aux}
