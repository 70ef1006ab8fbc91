"""Full and empty as a datasheet has them, for a pack that has been to its chemistry's cut-off voltages.

A worn cell reaches the lower one with charge left that only days of trickle would draw.
"""

import math

import numpy as np

from cell_agent.samples import Floats
from pack_manager.learning import digest as d
from pack_manager.learning.history import History
from pack_manager.learning.prior import Prior

RATED_C_RATE, TAPERED_C_RATE = 1.6, 0.07
"""A discharge counts up to the one, and a charge once its current has fallen to the other."""
RATED_FROM_C = 15.0
NEAR_V = 0.005
FURTHEST_SOC = 0.3
"""A cut-off further than this from the curve's own end was a wrong reading."""
RECENT_CYCLES = 3.0


def find_cutoffs(prior: Prior, history: History, soc: Floats, capacity_ah: float) -> Floats:
    """The SOC of the lower and of the upper cut-off, each NaN if it has not been reached."""
    empty_v, full_v = prior.cutoff_v
    size_ah, wear = prior.base.capacity_ah, history.wear_since(capacity_ah)
    lowest_v, lowest_a = history.points[:, [d.LOWEST_V, d.LOWEST_A]].T
    empty = (lowest_v <= empty_v + NEAR_V) & (lowest_a >= -RATED_C_RATE * size_ah)
    full = (history.voltage_v >= full_v - NEAR_V) & (history.current_a <= TAPERED_C_RATE * size_ah)

    def furthest(reached: np.ndarray, depth: Floats) -> float:
        reached = reached & (history.temperature_c >= RATED_FROM_C) & (depth > -FURTHEST_SOC)
        if not reached.any():
            return math.nan
        reached &= wear <= wear[reached].min() + RECENT_CYCLES
        reached[1:] |= reached[:-1] & ~history.after_gap[1:]  # a point is a mean: the next may lie further
        return float(depth[reached].max())

    return np.array([-furthest(empty, -soc), 1 + furthest(full, soc - 1)])
