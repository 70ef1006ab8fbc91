"""Gives every cell a temperature, however many probes the pack has."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cell_agent.samples import Floats


def spread(temperature_c: Floats, cells: int) -> Floats:
    """(rows, probes) to (rows, cells), taking the probes to lie evenly along the string.

    A cell with several probes gets the hottest, so that no probe goes unwatched.
    """
    rows, probes = temperature_c.shape
    if probes == 0:
        return np.full((rows, cells), np.nan)
    if probes > cells:
        return np.ascontiguousarray(
            np.fmax.reduceat(temperature_c, np.arange(cells) * probes // cells, axis=1)
        )
    return temperature_c.take(_nearest(probes, cells), axis=1)


@lru_cache(maxsize=64)
def _nearest(probes: int, cells: int) -> NDArray[np.int_]:
    return (2 * np.arange(cells) + 1) * probes // (2 * cells)
