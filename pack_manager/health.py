"""Reads the health figures off the filters, each as (value, sigma)."""

import math

from cell_agent.compiled import kernel
from cell_agent.samples import Floats
from pack_manager.kalman import OHMIC, POLARISATION, SOC, SWING
from pack_manager.memory import Record

# Errors that come back every cycle, so that more data does not shrink them.
SLOPE_ERROR = 0.1
LEAST_CAPACITY_SIGMA = 0.004
CURRENT_GAIN_ERROR = 0.01
LEAST_RESISTANCE_SIGMA = 0.02
RESISTANCE_SIGMA_PER_KELVIN = 0.01


@kernel
def capacity_loss(pack: Record, x: Floats, P: Floats, i: int) -> tuple[float, float]:
    """The share of the centre's capacity that cell `i` lacks."""
    share = 1.0 / (1.0 + x[i, SWING])
    # With a wrong OCV slope, an offset seems to change along the way, as it would in a smaller cell.
    span = max(pack.soc_high - pack.soc_low, 0.1)
    slope_error = SLOPE_ERROR * imbalance(pack, x, P, i) / span
    return 1.0 - share, math.sqrt(share**4 * P[i, SWING, SWING] + slope_error**2 + LEAST_CAPACITY_SIGMA**2)


@kernel
def resistance_rise(cell: Record, x: Floats, P: Floats, i: int) -> tuple[float, float]:
    """The share by which cell `i` exceeds the centre's resistance, at equal temperature."""
    centre = max(resistance_scale(x, P, len(x) - 1)[0], 0.2)
    scale, sigma = resistance_scale(x, P, i)
    floor = math.hypot(LEAST_RESISTANCE_SIGMA, RESISTANCE_SIGMA_PER_KELVIN * cell.warmer_c)
    return (scale - 1.0) / centre, math.hypot(sigma / centre, floor)


@kernel
def resistance_scale(x: Floats, P: Floats, i: int) -> tuple[float, float]:
    variance = P[i, OHMIC, OHMIC] + 2 * P[i, OHMIC, POLARISATION] + P[i, POLARISATION, POLARISATION]
    return 1.0 + x[i, OHMIC] + x[i, POLARISATION], math.sqrt(max(variance, 0.0))


@kernel
def imbalance(pack: Record, x: Floats, P: Floats, i: int) -> float:
    """The part of a cell's offset that balancing would cure: the least it gets between empty and full.

    A small cell is low when the pack is empty and level or high when it is full. That is no imbalance.
    """
    swing = x[i, SWING] ** 3 / (x[i, SWING] ** 2 + 4 * P[i, SWING, SWING] + 1e-12)  # as far as it is known
    at_empty = x[i, SOC] - swing * pack.centre_soc
    at_full = at_empty + swing
    if at_empty * at_full <= 0.0:
        return 0.0
    least: float = at_empty if abs(at_empty) < abs(at_full) else at_full
    return least
