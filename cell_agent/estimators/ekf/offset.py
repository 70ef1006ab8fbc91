"""Weighs the likely offsets of the current sensor.

Offsets are not normally distributed. Most sensors are good, and a bad one shows its offset while the pack is
idle; but a small steady reading may as well be a real load. The filter runs with one wide prior. Its result
is then reweighted for three hypotheses: no offset, the idle reading, or any.
"""

import math

from cell_agent.compiled import lean
from cell_agent.estimators.ekf.state import (
    OFFSET,
    OFFSET_C_RATE,
    OFFSET_SHIFT,
    SOC,
    SOC_SHIFT,
    VARIANCE_SHIFT,
)
from cell_agent.samples import Floats

NARROW_C_RATE = 0.001
"""The standard deviation of the offset under each of the first two hypotheses."""
ANY_OFFSET_ODDS = 0.2
"""Of the third against either of them."""


@lean
def weigh_offsets(x: Floats, P: Floats, aux: Floats, idle_c_rate: float) -> None:
    """A hypothesis is a measurement of the offset, and its Bayes factor the posterior over the prior."""
    prior, posterior = OFFSET_C_RATE**2 + NARROW_C_RATE**2, P[OFFSET, OFFSET] + NARROW_C_RATE**2
    precision = 1 / posterior
    to_none, to_idle = -x[OFFSET], idle_c_rate - x[OFFSET]
    peak = math.sqrt(prior * precision)
    none = peak * math.exp(-(to_none**2) * precision / 2)
    idle = peak * math.exp((idle_c_rate**2 / prior - to_idle**2 * precision) / 2)
    per_odds = 1 / (none + idle + ANY_OFFSET_ODDS)

    shift = (none * to_none + idle * to_idle) * per_odds
    spread = (none * (to_none**2 - posterior) + idle * (to_idle**2 - posterior)) * per_odds - shift**2
    K = P[SOC, OFFSET] * precision
    aux[OFFSET_SHIFT], aux[SOC_SHIFT], aux[VARIANCE_SHIFT] = shift, K * shift, K**2 * spread
