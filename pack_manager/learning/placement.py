"""Finds each point's SOC on the whole curve, by Viterbi's algorithm. A tangent cannot see past a knee."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cell_agent.compiled import kernel
from cell_agent.samples import Floats
from pack_manager.learning import equations as eq
from pack_manager.learning.estimate import HORIZONTAL_SOC, Estimate
from pack_manager.learning.family import KNOTS
from pack_manager.learning.history import History
from pack_manager.learning.prior import Prior

GRID = np.linspace(-0.1, 1.1, 241)
GRID_STEP = GRID[1] - GRID[0]
TAIL_DEGREES = 4.0
POINTS_PER_RUN = 16
SAME_PLACE_SOC = 0.02
LARGEST_LOAD_SIGMA = 0.35
MOVED_IN_GAP = 0.15
"""The chance that a pack was used while nobody watched."""
LOST_IN_COUNT = 1e-6
"""The chance that it was, though the log shows no gap."""

# The rows of `points`.
COUNTED, LEAD, LEVEL_V, BRANCH, VARIANCE, WEIGHT, STEP_VARIANCE, AFTER_GAP = range(8)
# The rows of `curves`, which has a column for each entry of `GRID`.
OCV_V, HYSTERESIS_V, CURVE_VARIANCE = range(3)


def placed(prior: Prior, history: History, estimate: Estimate) -> Estimate:
    """The estimate with an SOC for every point. Those that it had stay, unless they are far off."""
    if not len(estimate.soc):  # the second pass knows the hysteresis across gaps, and resistance by SOC
        estimate = replace(estimate, soc=place(prior, history, estimate)[0])
        return replace(estimate, soc=place(prior, history, estimate)[0])
    soc, known = place(prior, history, estimate)[0], len(estimate.soc)
    soc[:known] = np.where(np.abs(soc[:known] - estimate.soc) < SAME_PLACE_SOC, estimate.soc, soc[:known])
    return replace(estimate, soc=soc)


def place(
    prior: Prior, history: History, estimate: Estimate, decay: Floats | None = None
) -> tuple[Floats, float]:
    """The likeliest SOCs, and the logarithm of their probability with the voltages'.

    Points move in short runs, within which the count is taken as exact. Probabilities can be compared
    only if the points weigh the same: for different capacities, give one `decay` of the model's error.
    """
    x, capacity_ah, travel = estimate.x, estimate.capacity_ah, history.travel(estimate.capacity_ah)
    soc = np.concatenate([estimate.soc, np.full(len(history) - len(estimate.soc), 0.5)])
    at, (rest, load, horizontal) = eq.predict(prior, history, x, capacity_ah, soc), estimate.error_scales
    points = np.empty((AFTER_GAP + 1, len(soc)))
    points[COUNTED], points[LEAD] = eq.count(history, x, capacity_ah)[0], at.surface_soc - soc
    points[LEVEL_V] = history.voltage_v - at.load_v - at.ocv_v + np.interp(at.surface_soc, KNOTS, x[eq.OCV])
    points[BRANCH], points[AFTER_GAP] = at.branch, history.after_gap
    points[VARIANCE] = (
        (rest * at.rest_error_v) ** 2 + (load * at.load_error_v) ** 2 + (at.hysteresis_v / 3) ** 2
    )
    points[VARIANCE] += (min(estimate.resistance_sigma, LARGEST_LOAD_SIGMA) * at.load_v) ** 2
    points[WEIGHT] = np.minimum(history.decay(capacity_ah) if decay is None else decay, 1.0)
    points[WEIGHT, 0] = points[WEIGHT, history.after_gap] = 1.0
    # Errors of the offset and the capacity add up over a run, where a random walk's would not.
    drift = estimate.sigma[eq.OFFSET_A] * history.hours * ~history.after_gap / capacity_ah
    drift = np.hypot(drift, estimate.capacity_sigma * travel)
    points[STEP_VARIANCE] = history.step_variance(capacity_ah) + drift**2 * POINTS_PER_RUN / 4

    ocv_v, table = np.interp(GRID, KNOTS, x[eq.OCV]), eq.look_up_all(prior.base.circuit, GRID, 25 + 0 * GRID)
    variance = np.interp(GRID, KNOTS, estimate.sigma[eq.OCV]) ** 2
    variance += (np.gradient(ocv_v, GRID) * horizontal * HORIZONTAL_SOC) ** 2
    curves = np.array([ocv_v, eq.hysteresis_v(x, table, GRID), variance])

    index = np.arange(points.shape[1])
    since_gap = index - np.maximum.accumulate(np.where(points[AFTER_GAP] > 0, index, 0))
    starts = np.append(np.flatnonzero(since_gap % POINTS_PER_RUN == 0), len(index))
    soc, came_from = np.empty(len(index)), np.empty((len(starts), len(GRID)), np.int16)
    return soc, _viterbi(points, curves, starts, came_from, soc)


@kernel
def _viterbi(
    points: Floats, curves: Floats, starts: NDArray[np.intp], came_from: NDArray[np.int16], soc: Floats
) -> float:
    size = curves.shape[1]
    score, before = np.zeros(size), np.zeros(size)
    origin, best = 0.0, 0  # the grid is shifted by `origin`, so that it follows the count without rounding
    for run in range(len(starts) - 1):
        first = starts[run]
        if run:
            moved = (points[COUNTED, first] - points[COUNTED, starts[run - 1]]) / GRID_STEP + origin
            shift, variance = round(moved), 0.1
            origin = moved - shift
            for n in range(starts[run - 1] + 1, first + 1):
                variance += points[STEP_VARIANCE, n] / GRID_STEP**2
            reach = min(int(3 * math.sqrt(variance)) + 1, size)
            stay = -0.5 * math.log(max(2 * math.pi * variance, 1.0))
            jump = before[best] + math.log(
                (MOVED_IN_GAP if points[AFTER_GAP, first] else LOST_IN_COUNT) / size
            )
            for g in range(size):
                score[g], came_from[run, g] = jump, best
                for source in range(max(g - shift - reach, 0), min(g - shift + reach + 1, size)):
                    candidate = before[source] + stay - (g - shift - source) ** 2 / (2 * variance)
                    if candidate > score[g]:
                        score[g], came_from[run, g] = candidate, source
        for n in range(first, starts[run + 1]):
            soc[n] = origin + (points[COUNTED, n] - points[COUNTED, first]) / GRID_STEP
            at = soc[n] + points[LEAD, n] / GRID_STEP
            whole = math.floor(at)
            for g in range(size):
                k = min(max(g + whole, 0), size - 2)
                expected_v = curves[OCV_V, k] + (g + at - k) * (curves[OCV_V, k + 1] - curves[OCV_V, k])
                miss_v = points[LEVEL_V, n] - expected_v - points[BRANCH, n] * curves[HYSTERESIS_V, k]
                variance = points[VARIANCE, n] + curves[CURVE_VARIANCE, k]
                tail = 1 + miss_v**2 / (TAIL_DEGREES * variance)
                score[g] -= 0.5 * points[WEIGHT, n] * math.log(variance * tail**5)
        for g in range(size):
            before[g] = score[g]
            if score[g] > score[best]:
                best = g
    total = score[best]
    for run in range(len(starts) - 2, -1, -1):
        for n in range(starts[run], starts[run + 1]):
            soc[n] = GRID[0] + (soc[n] + best) * GRID_STEP
        best = came_from[run, best]
    return float(total)
