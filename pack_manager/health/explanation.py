"""Reads a cell's health off its filter, allowing for the fact that most cells are sound.

The filter's prior is wide in every direction, so where the data cannot tell a low cell from a small one it
reports a little of each. Here each explanation is a narrower prior, and they are averaged by Bayes's rule.
"""

import math

import numpy as np

from cell_agent.compiled import kernel, lean_kernel
from cell_agent.samples import Floats
from pack_manager.health.kalman import (
    INVERSE_CAPACITY,
    LOST_LITHIUM,
    OHMIC,
    POLARISATION,
    PRIOR_SIGMA,
    TOP_OFFSET,
)
from pack_manager.memory import Record, Records

# For the three states of charge and capacity: their sigma among sound cells, and the odds of a faulty one.
SOUND_SIGMA = (0.008, 0.012, 0.008)
FAULT_ODDS = (0.15, 0.04, 0.03)
CHARGE_STATES = 3
EXPLANATIONS = 6
"""Their bits say which states are faulty. A cell is not both small and short of lithium."""

# Errors that come back every cycle, so that more data does not shrink them.
NEAREST_FADES_PER_DAY = 0.003
LEAST_SPAN = 0.08
LEAST_CAPACITY_SIGMA = 0.004
LEAST_RESISTANCE_SIGMA = 0.02
UNPROBED_RESISTANCE_SIGMA = 0.075
"""A cell without a probe of its own may be 2.5 K off, at 3 % per kelvin."""


@kernel
def explain_all(settings_row: Records, pack_row: Records, cells: Records, x: Floats, P: Floats) -> None:
    work = np.empty((CHARGE_STATES + 1, CHARGE_STATES))
    for i in range(len(cells)):
        if cells[i].compared:
            explain(settings_row[0], pack_row[0], cells[i], x, P, i, work, 0.0)


@lean_kernel
def explain(
    settings: Record, pack: Record, cell: Record, x: Floats, P: Floats, i: int, work: Floats, days: float
) -> None:
    """Write the cell's figures into its record. `work` is scratch space of four rows."""
    span, depth = max(pack.soc_high - pack.soc_low, LEAST_SPAN), 1.0 - pack.reference_soc
    # With a wrong OCV slope, an offset seems to change along the way, as it would in a smaller cell.
    repeating = (
        min(settings.slope_error * cell.nearest / span, PRIOR_SIGMA[INVERSE_CAPACITY]) ** 2
        + LEAST_CAPACITY_SIGMA**2
    )
    doubt = max(cell.error_square, 1.0)
    low, high = min(pack.soc_low, pack.reference_soc), max(pack.soc_high, pack.reference_soc)
    pivot = 0.0, 1.0 - (low + high) / 2, settings.half_negative_fraction
    total = top = top2 = swing = swing2 = both = 1e-300
    for faulty in range(EXPLANATIONS):
        weight = _narrow(x, P, i, faulty, doubt, repeating, pivot, work)
        mean = work[CHARGE_STATES]
        weight *= (
            math.erfc(
                (mean[TOP_OFFSET] - cell.top_ceiling) / math.sqrt(2 * work[TOP_OFFSET, TOP_OFFSET] + 1e-6)
            )
            + 1e-9
        )
        own = mean[INVERSE_CAPACITY] + mean[LOST_LITHIUM] / max(1.0 - mean[LOST_LITHIUM], 0.2)
        variance = work[INVERSE_CAPACITY, INVERSE_CAPACITY] + 2 * work[INVERSE_CAPACITY, LOST_LITHIUM]
        variance += work[LOST_LITHIUM, LOST_LITHIUM] + (settings.fraction_error * mean[LOST_LITHIUM]) ** 2
        total, top, swing = total + weight, top + weight * mean[TOP_OFFSET], swing + weight * own
        top2 += weight * (mean[TOP_OFFSET] ** 2 + work[TOP_OFFSET, TOP_OFFSET])
        swing2 += weight * (own**2 + variance)
        both += weight * (
            mean[TOP_OFFSET] * own + work[TOP_OFFSET, INVERSE_CAPACITY] + work[TOP_OFFSET, LOST_LITHIUM]
        )
    top, swing = top / total, max(swing / total, -0.7)
    top2, swing2, both = (
        top2 / total - top**2,
        max(swing2 / total - swing**2, 0.0),
        both / total - top * swing,
    )

    cell.top_offset, cell.top_sigma = top, math.sqrt(max(top2, 0.0))
    cell.offset = top - swing * depth
    cell.offset_sigma = math.sqrt(max(top2 - 2 * depth * both + depth**2 * swing2, 0.0))
    cell.imbalance = _least(top, top - swing**3 / (swing**2 + 4 * swing2 + 1e-12))
    cell.loss, cell.loss_sigma = swing / (1.0 + swing), math.sqrt(swing2) / (1.0 + swing) ** 2
    variance = P[i, INVERSE_CAPACITY, INVERSE_CAPACITY] + 2 * P[i, INVERSE_CAPACITY, LOST_LITHIUM]
    cell.loss_resolution = math.sqrt(
        max(variance + P[i, LOST_LITHIUM, LOST_LITHIUM], 0.0) * doubt + repeating
    )
    nearest = abs(_least(top + swing * (low - 1.0), top + swing * (high - 1.0))) + max(
        cell.offset_sigma, cell.top_sigma
    )
    # A capacity that was learned near the reference outlasts a later drift.
    learned = cell.loss_resolution < settings.capacity_loss / 2
    cell.nearest = min(cell.nearest + NEAREST_FADES_PER_DAY * days, nearest) if learned else nearest
    _explain_resistance(settings, pack, cell, x, P, i, doubt)


@lean_kernel
def _narrow(
    x: Floats,
    P: Floats,
    i: int,
    faulty: int,
    doubt: float,
    repeating: float,
    pivot: tuple[float, float, float],
    work: Floats,
) -> float:
    """Leave one explanation's covariance in `work`, with its mean in the last row. Returns its weight."""
    mean, weight = work[CHARGE_STATES], 1.0
    for j in range(CHARGE_STATES):
        mean[j] = x[i, j]
        for k in range(CHARGE_STATES):
            work[j, k] = P[i, j, k]
    for j in range(CHARGE_STATES):  # as far as there is room below the prior
        room = max(1.0 - P[i, j, j] / PRIOR_SIGMA[j] ** 2, 0.0)
        work[j, j] += room * (doubt - 1.0) * min(P[i, j, j], SOUND_SIGMA[j] ** 2)
        if j != TOP_OFFSET:  # this error tilts the offset about the middle of the range, where it is known
            added = room * repeating
            work[j, j] += added
            work[TOP_OFFSET, TOP_OFFSET] += added * pivot[j] ** 2
            work[TOP_OFFSET, j] += added * pivot[j]
            work[j, TOP_OFFSET] += added * pivot[j]
    for state in range(CHARGE_STATES):
        if faulty >> state & 1:
            weight *= FAULT_ODDS[state]
            continue
        # A narrower prior is a measurement of 0. Its Bayes factor is Savage and Dickey's ratio.
        noise = 1 / (SOUND_SIGMA[state] ** -2 - PRIOR_SIGMA[state] ** -2)
        variance, value = work[state, state] + noise, mean[state]
        weight *= math.sqrt((PRIOR_SIGMA[state] ** 2 + noise) / variance) * math.exp(
            -min(value**2 / (2 * variance), 200.0)
        )
        column = work[0, state], work[1, state], work[2, state]
        for j in range(CHARGE_STATES):
            mean[j] -= column[j] * value / variance
            for k in range(CHARGE_STATES):
                work[j, k] -= column[j] * column[k] / variance
    return weight


@lean_kernel
def _explain_resistance(
    settings: Record, pack: Record, cell: Record, x: Floats, P: Floats, i: int, doubt: float
) -> None:
    """The fraction by which the cell exceeds the reference's resistance, at equal temperature."""
    scale = pack.resistance_scale
    variance = max(P[i, OHMIC, OHMIC] + 2 * P[i, OHMIC, POLARISATION] + P[i, POLARISATION, POLARISATION], 0.0)
    cell.rise = (x[i, OHMIC] + x[i, POLARISATION]) / scale
    thermal = settings.ohm_sigma_per_kelvin * cell.warmer_c if pack.has_probes else UNPROBED_RESISTANCE_SIGMA
    variance = (variance * doubt + cell.rise**2 * pack.resistance_variance) / scale**2
    cell.rise_sigma = math.sqrt(variance + thermal**2 + LEAST_RESISTANCE_SIGMA**2)


@lean_kernel
def _least(one: float, other: float) -> float:
    """The value nearest to 0 between two."""
    if one * other <= 0.0:
        return 0.0
    return one if abs(one) < abs(other) else other
