"""Finds runs of neighbours that share a voltage offset, as the cells of one module or monitor do."""

from itertools import pairwise

import numpy as np

from cell_agent.samples import Floats
from pack_manager.median import SIGMAS_PER_MEDIAN_DEVIATION

FEWEST_CELLS = 4
LEAST_STEP_V = 0.012
STEP_SCATTERS = 4.0
"""The step between two modules is this many times the scatter from one cell to the next."""


def runs_of(apart_v: Floats) -> list[range]:
    """The string, cut wherever its level steps. A lone cell that stands out cuts nothing."""
    if len(apart_v) < 2 * FEWEST_CELLS:
        return [range(len(apart_v))]
    scatter_v = SIGMAS_PER_MEDIAN_DEVIATION * np.median(np.abs(np.diff(apart_v))) / np.sqrt(2)
    mirrored = np.concatenate([apart_v[2:3], apart_v, apart_v[-3:-2]])
    smooth_v = np.sort([mirrored[:-2], apart_v, mirrored[2:]], axis=0)[1]
    cuts = _cuts(smooth_v, max(LEAST_STEP_V, STEP_SCATTERS * scatter_v))
    return [range(start, stop) for start, stop in pairwise([0, *cuts, len(apart_v)])]


def _cuts(level_v: Floats, least_v: float) -> list[int]:
    """Binary segmentation: cut where two means explain most, and then each part again."""
    n = len(level_v)
    left = np.arange(FEWEST_CELLS, n - FEWEST_CELLS + 1)
    if not len(left):
        return []
    sums = np.cumsum(level_v - level_v.mean())[left - 1]
    cut = int(left[np.argmax(sums**2 / (left * (n - left)))])
    before, after = level_v[:cut], level_v[cut:]
    is_step = abs(np.median(after[:FEWEST_CELLS]) - np.median(before[-FEWEST_CELLS:])) >= least_v
    return [*_cuts(before, least_v), cut, *(cut + at for at in _cuts(after, least_v))] if is_step else []
