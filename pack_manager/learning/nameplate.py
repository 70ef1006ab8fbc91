"""Holds the nameplate against the data. Owners mix up the capacity of a cell, a parallel group and a pack."""

import math
from contextlib import suppress

import numpy as np

from pack_manager.learning.equations import DIFFUSION, RESISTANCE
from pack_manager.learning.estimate import Estimate
from pack_manager.learning.history import History
from pack_manager.learning.knowledge import Knowledge
from pack_manager.learning.placement import place, placed
from pack_manager.learning.prior import Prior
from pack_manager.learning.recognition import best_size
from pack_manager.learning.refit import refit

REFUTED, UNTESTED, BORNE_OUT = -1.0, 0.0, 1.0
"""A nameplate's standing."""
PLAUSIBLE_HEALTH = (0.55, 1.25)
"""The lower lies between a worn pack and a sound one whose nameplate was doubled."""
REFUTING_SIGMAS = 2.0
MEASURED_SIGMA = 0.03
STRAINED_CURVE, STRAINED_RESISTANCE = 1.2, 4.0
"""As multiples of the usual misfit at rest, and of a typical cell's resistance."""
FLAT_SLOPE_V = 0.4
MUCH_SMALLER = 0.7
SMALLER_MARGIN = 30.0
"""The logarithm of the odds that it takes."""


def standing_of(knowledge: Knowledge, before: float = UNTESTED) -> float:
    """A nameplate that was once borne out stays so, however far the pack then wears."""
    if before == BORNE_OUT or not (knowledge.prior.sized and knowledge.adopted):
        return before
    rated, (low, high) = knowledge.estimate.rated, PLAUSIBLE_HEALTH
    health = rated.capacity_ah / knowledge.prior.given.capacity_ah
    if low < health < high:
        return BORNE_OUT if rated.capacity_sigma < MEASURED_SIGMA else UNTESTED
    margin = math.exp(REFUTING_SIGMAS * rated.capacity_sigma)
    return before if low / margin < health < high * margin else REFUTED


def much_smaller(prior: Prior, history: History, fitted: Estimate) -> Estimate | None:
    """A fit that starts from the least size that the pack can have, if it ends far smaller and far better.

    Too small a size shows at once, as the count runs off the curve. With too large a one, a refit bends a
    flat curve to the voltages instead, and never gets away from the nameplate.
    """
    least_ah = max(history.deepest_ah(), float(np.abs(history.current_a).max()) / 2)
    is_open = prior.sized and not prior.inherited_sigma and fitted.capacity_sigma > MEASURED_SIGMA
    if not (is_open and 0 < least_ah < MUCH_SMALLER * fitted.capacity_ah and _is_strained(prior, fitted)):
        return None

    def wins(own: Prior, rival: Estimate) -> bool:
        decay = history.decay(rival.capacity_ah)  # on far too large a size, the points would weigh nothing
        odds = place(own, history, rival, decay)[1] - place(prior, history, fitted, decay)[1]
        return odds > SMALLER_MARGIN and rival.capacity_ah < MUCH_SMALLER * fitted.capacity_ah

    with suppress(ValueError, np.linalg.LinAlgError):  # no cell of that size gives these points
        small = prior.resized(least_ah)
        rival = refit(small, history, placed(small, history, best_size(small, history).start))
        if wins(small, rival):
            for per_ampere in (RESISTANCE, DIFFUSION):  # from the small cell's circuit to the given one's
                rival.x[per_ampere] += math.log(prior.base.capacity_ah / least_ah)
            rival = refit(prior, history, placed(prior, history, rival))
            return rival if wins(prior, rival) else None
    return None


def _is_strained(prior: Prior, fitted: Estimate) -> bool:
    """Whether the fit shows the marks of too large a size, which makes a second one worth its time."""
    is_flat = prior.base.ocv_slope(0.55, width=0.6) < FLAT_SLOPE_V
    is_bent = is_flat and max(fitted.misfit, fitted.error_scales[0]) > STRAINED_CURVE
    return bool(is_bent or np.median(fitted.x[RESISTANCE]) > math.log(STRAINED_RESISTANCE))
