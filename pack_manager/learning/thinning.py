"""Chooses the points to keep, so that one deep discharge outlasts a summer of shallow cycles."""

import numpy as np
from numpy.typing import NDArray

from pack_manager.learning.equations import OCV
from pack_manager.learning.estimate import Estimate
from pack_manager.learning.family import KNOTS
from pack_manager.learning.history import BIN_SOC, History
from pack_manager.learning.prior import Prior

# A point's rank is the number of newer points at its SOC, OCV and load. These add to it.
RANK_PER_TRAVEL = 15.0
"""A point inherits its neighbours' rank, plus this: a rare one needs the count that leads to it."""
RANK_PER_CYCLE = 0.05
RANK_IF_IDLE = 8.0
IDLE_SOC = 0.002
ALWAYS_KEPT = 150
BIN_V, MIDDLE_SOC = 0.025, (0.1, 0.85)
"""Near the ends only the OCV makes a point rare. On a plateau there, the rarest SOC is the most misplaced."""


def worth_keeping(prior: Prior, history: History, estimate: Estimate, most: int) -> NDArray[np.intp]:
    """Their indices, in order."""
    ocv_v = np.interp(estimate.soc_today(prior, history), KNOTS, estimate.x[OCV])
    bins = history.conditions(
        ocv_v // BIN_V + np.clip(estimate.soc, *MIDDLE_SOC) // BIN_SOC, estimate.capacity_ah
    )
    same_bin = bins[:, None] == np.unique(bins)
    rank = (np.cumsum(same_bin[::-1], axis=0)[::-1] * same_bin).sum(axis=1)
    rank = rank + RANK_PER_CYCLE * history.wear_since(estimate.capacity_ah)
    travel = np.abs(np.diff(estimate.soc, prepend=estimate.soc[0]))
    way = RANK_PER_TRAVEL * np.cumsum(travel)
    rank = np.minimum(
        np.minimum.accumulate(rank - way) + way, np.minimum.accumulate((rank + way)[::-1])[::-1] - way
    )
    rank += RANK_IF_IDLE * (np.maximum(travel, np.roll(travel, -1)) < IDLE_SOC)
    rank[-ALWAYS_KEPT:] = -1
    return np.sort(np.argsort(rank, kind="stable")[:most])
