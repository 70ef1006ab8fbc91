"""Chooses the points to keep, so that one deep discharge outlasts a summer of shallow cycles."""

import numpy as np
from numpy.typing import NDArray

from pack_manager.learning.estimate import Estimate
from pack_manager.learning.history import History

# A point's rank is the number of newer points at its SOC and load. These add to it.
RANK_PER_TRAVEL = 15.0
"""A point inherits its neighbours' rank, plus this: a rare one needs the count that leads to it."""
RANK_PER_CYCLE = 0.05
RANK_IF_IDLE = 8.0
IDLE_SOC = 0.002
ALWAYS_KEPT = 150
KNEE_SOC = (0.015, 0.03, 0.97, 0.98, 0.987, 0.993)
"""Near its ends the curve is told apart more finely: a point on a knee is what fixes the capacity."""


def worth_keeping(history: History, estimate: Estimate, most: int) -> NDArray[np.intp]:
    """Their indices, in order."""
    bins = history.conditions(estimate.soc, estimate.capacity_ah)
    bins = bins * (len(KNEE_SOC) + 1) + np.digitize(estimate.soc, KNEE_SOC)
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
