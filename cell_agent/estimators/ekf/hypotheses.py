"""Weighs the likely offsets of the current sensor, and the likely capacities of the cell.

Neither is normally distributed. Most sensors are good, and a bad one shows its offset while the pack is
idle; but a small steady reading may as well be a real load. Most cells hold what the fitted one did, and some
do not. The filter runs with one wide prior for each. Its result is then reweighted for three hypotheses of
the offset (none, the idle reading, or any) and two of the capacity (as fitted, or any).

A hypothesis is a measurement of the state, and its Bayes factor the posterior over the prior.
"""

import math

from cell_agent.compiled import lean
from cell_agent.estimators.ekf.state import (
    INVERSE_CAPACITY,
    OFFSET,
    OFFSET_C_RATE,
    OFFSET_SHIFT,
    SOC,
    SOC_SHIFT,
    VARIANCE_SHIFT,
    Sigmas,
)
from cell_agent.samples import Floats

NARROW_C_RATE = 0.001
"""The standard deviation of the offset under each of its first two hypotheses."""
ANY_OFFSET_ODDS = 0.2
"""Of the third against either of them."""
ANY_CAPACITY_ODDS = 0.1
"""Against the capacity as it was fitted."""
REFUTING_ODDS = 0.01
"""The same for the SOC itself, which stays with the fit until that is clearly refuted, since a model's error
can pass for another capacity. The error bar covers the difference."""


@lean
def weigh_hypotheses(sigmas: Sigmas, x: Floats, P: Floats, aux: Floats, idle_c_rate: float) -> None:
    odds, offset, soc, variance = _weigh_offsets(x[OFFSET], P[OFFSET, OFFSET], P[SOC, OFFSET], idle_c_rate)
    if sigmas.any_capacity > sigmas.capacity:
        # What would narrow the filter's prior to the cell file's is a measurement of 0 with this variance.
        noise = (sigmas.any_capacity * sigmas.capacity) ** 2 / (sigmas.any_capacity**2 - sigmas.capacity**2)
        miss = -x[INVERSE_CAPACITY]
        precision = 1 / (P[INVERSE_CAPACITY, INVERSE_CAPACITY] + noise)
        with_soc, with_offset = P[SOC, INVERSE_CAPACITY], P[OFFSET, INVERSE_CAPACITY]
        own_odds, own_offset, own_soc, own_variance = _weigh_offsets(
            x[OFFSET] + with_offset * precision * miss,
            P[OFFSET, OFFSET] - with_offset**2 * precision,
            P[SOC, OFFSET] - with_soc * with_offset * precision,
            idle_c_rate,
        )
        own_odds *= math.sqrt((sigmas.any_capacity**2 + noise) * precision)
        own_odds *= math.exp(-(miss**2) * precision / 2)
        as_fitted = own_odds / (own_odds + ANY_CAPACITY_ODDS * odds)
        kept = own_odds / (own_odds + REFUTING_ODDS * odds)
        apart = own_soc + with_soc * precision * miss - soc
        offset += kept * (own_offset + with_offset * precision * miss - offset)
        soc += kept * apart
        own_square = own_variance - with_soc**2 * precision + ((1 - kept) * apart) ** 2
        variance = as_fitted * own_square + (1 - as_fitted) * (variance + (kept * apart) ** 2)
    aux[OFFSET_SHIFT], aux[SOC_SHIFT], aux[VARIANCE_SHIFT] = offset, soc, variance


@lean
def _weigh_offsets(
    offset: float, variance: float, with_soc: float, idle_c_rate: float
) -> tuple[float, float, float, float]:
    """The sum of the odds, and what weighing adds to the offset, to the SOC and to the SOC's variance."""
    prior, posterior = OFFSET_C_RATE**2 + NARROW_C_RATE**2, variance + NARROW_C_RATE**2
    precision = 1 / posterior
    to_none, to_idle = -offset, idle_c_rate - offset
    peak = math.sqrt(prior * precision)
    none = peak * math.exp(-(to_none**2) * precision / 2)
    idle = peak * math.exp((idle_c_rate**2 / prior - to_idle**2 * precision) / 2)
    odds = none + idle + ANY_OFFSET_ODDS

    shift = (none * to_none + idle * to_idle) / odds
    spread = (none * (to_none**2 - posterior) + idle * (to_idle**2 - posterior)) / odds - shift**2
    K = with_soc * precision
    return odds, shift, K * shift, K**2 * spread
