"""Finds the SOC at a start or after a gap. A filter linearised at a wrong SOC would become sure of it."""

import math

from cell_agent.circuit import Circuit, Place, surface_lead
from cell_agent.compiled import lean, lean_kernel
from cell_agent.estimators.ekf import state as s
from cell_agent.estimators.ekf.covariance import upper
from cell_agent.estimators.ekf.history import FIRST_READING_WEIGHT
from cell_agent.estimators.ekf.state import PAST_BRANCH, PAST_LOAD, RESISTANCE, SOC, STATES, UNKNOWN_SOC
from cell_agent.estimators.ekf.voltage import SENSOR_V, parts_at
from cell_agent.samples import Floats

GRID_STEPS = 200
FULL_ODDS = 10.0
"""Packs often start full, so that point of the grid counts this much more."""
TAIL_DEGREES = 30
"""Of the Student's t distribution of the voltage error. Its tail leaves the best SOC a weight above 0."""
FAR_SIGMAS, RULED_OUT = 6.0, 0.1
WIDENING = 1.4
"""The grid only says where to linearise. The filter reads the same voltage again, and learns from it then."""
UNMOVED_SOC = 0.01
"""How far an SOC may move and still count as unmoved."""

RESTING_PAST_C_RATE, LOADED_PAST_C_RATE = 0.03, 0.25
"""The standard deviation of the past load is about the present load, within these bounds."""
UNDER_WAY_IF_QUIET, UNDER_WAY_C_RATE = 0.15, 0.15
"""A start without load mostly follows a rest, and one with this load surely does not."""
PAST_LOAD_ERROR = 0.35
"""The past load's standard deviation is at least this fraction of the load since."""
BRANCH_SIGMA = 0.4
EXPECTED_BRANCH, BRANCH_C_RATE = 0.9, 0.005
"""A cell that moves well above this rate is expected this far on the branch of its direction."""
ROOM_SOC = 0.2
"""Within this of full a cell cannot have been discharging for long, nor charging within this of empty."""
CHARGED_SOC = 0.9
"""Above this, a cell has more and more surely come from a charge."""


@lean_kernel
def start(
    circuit: Circuit,
    pairs: Floats,
    diffusing: float,
    x: Floats,
    P: Floats,
    aux: Floats,
    current_a: float,
    voltage_v: float,
    at_temperature: Place,
) -> None:
    """Bayes's rule on a grid of SOCs, for two hypotheses: the cell has moved in the gap, or it has not."""
    c_rate = min(max(current_a / circuit.capacity_ah, -1.0), 1.0)
    past_variance = RESTING_PAST_C_RATE**2 + min(1.5 * abs(c_rate), LOADED_PAST_C_RATE) ** 2
    moved_variance = P[SOC, SOC] + min(aux[s.GAP_SIGMA], 1.0) ** 2
    unmoved_variance = P[SOC, SOC] + UNMOVED_SOC**2
    branch = (aux[s.LOWEST_BRANCH] + aux[s.HIGHEST_BRANCH]) / 2

    moved_total = unmoved_total = moved_evidence = unmoved_evidence = soc_sum = square_sum = 1e-300
    above = 1.0
    for step in range(GRID_STEPS + 1):
        soc = step / GRID_STEPS
        lead = surface_lead(circuit, diffusing, soc, at_temperature)
        at = parts_at(circuit, pairs, current_a, soc, lead, at_temperature)
        room = _room(soc, c_rate)
        left_v = voltage_v - at.ocv_v - at.overpotential_v * (1 + x[RESISTANCE])
        if_moved_v = at.hysteresis_v * (room * _branch(c_rate) + _charged(soc))
        if_moved_v += at.past_v * room * FIRST_READING_WEIGHT * c_rate
        variance = SENSOR_V**2 + 2 * at.rest_variance + (BRANCH_SIGMA * at.hysteresis_v) ** 2
        variance += at.overpotential_v**2 * (P[RESISTANCE, RESISTANCE] + at.load_variance)
        variance += (room * at.past_v) ** 2 * past_variance
        # The curve rises, so a reading far above one point rules out all below it, whatever their errors.
        sigmas = (left_v - if_moved_v) / math.sqrt(variance)
        if sigmas > FAR_SIGMAS:
            moved_evidence, soc_sum, square_sum = (
                RULED_OUT * moved_evidence,
                RULED_OUT * soc_sum,
                RULED_OUT * square_sum,
            )
        likelihood = above * _likelihood(left_v - if_moved_v, variance)
        if sigmas < -FAR_SIGMAS:
            above = RULED_OUT**3

        moved = math.exp(-((soc - x[SOC]) ** 2) / (2 * moved_variance))
        moved *= FULL_ODDS if step == GRID_STEPS else 1.0
        unmoved = math.exp(-((soc - x[SOC]) ** 2) / (2 * unmoved_variance))
        moved_total += moved
        unmoved_total += unmoved
        moved_evidence += likelihood * moved
        unmoved_evidence += _likelihood(left_v - at.hysteresis_v * branch, variance) * unmoved
        soc_sum += likelihood * moved * soc
        square_sum += likelihood * moved * soc**2

    soc = soc_sum / moved_evidence
    odds = aux[s.UNMOVED_CHANCE] * unmoved_evidence / unmoved_total
    kept = odds / (odds + (1 - aux[s.UNMOVED_CHANCE]) * moved_evidence / moved_total)
    variance = square_sum / moved_evidence - soc**2 + GRID_STEPS**-2.0 / 2
    variance = min(variance * (kept + (1 - kept) * WIDENING**2), moved_variance, UNKNOWN_SOC**2)

    # One normal distribution takes the place of the two.
    variance = kept * P[SOC, SOC] + (1 - kept) * (variance + kept * (soc - x[SOC]) ** 2)
    _loosen(P, SOC, kept, variance)
    x[SOC] = kept * x[SOC] + (1 - kept) * soc
    aux[s.LOWEST_BRANCH] = kept * aux[s.LOWEST_BRANCH] + (1 - kept) * (2 * _charged(soc) - 1)
    aux[s.HIGHEST_BRANCH] = kept * aux[s.HIGHEST_BRANCH] + (1 - kept)

    aux[s.START_SOC] = x[SOC]
    aux[s.UNDER_WAY] = min(UNDER_WAY_IF_QUIET + abs(c_rate) / UNDER_WAY_C_RATE, 1.0)
    aux[s.PAST_LOAD_VARIANCE] = past_variance * max(_room(x[SOC], c_rate), 0.1) ** 2
    _loosen(P, PAST_LOAD, 0.0, aux[s.PAST_LOAD_VARIANCE])
    _loosen(P, PAST_BRANCH, 0.0, BRANCH_SIGMA**2)
    x[PAST_LOAD] = x[PAST_BRANCH] = aux[s.PAST_LOAD_MEAN] = aux[s.PAST_BRANCH_MEAN] = 0.0
    aux[s.GAP_SIGMA] = aux[s.SOC_SHIFT] = aux[s.VARIANCE_SHIFT] = 0.0
    aux[s.UNREAD_S] = aux[s.TRACKED_S] = aux[s.LOST_S] = 0.0


@lean
def update_past_load(x: Floats, P: Floats, aux: Floats, past_c_rate: float) -> None:
    """Expect the past to be like the load since. A prior's mean moves x by P[:, past] / its variance."""
    room = _room(aux[s.START_SOC], past_c_rate)
    load, branch = aux[s.UNDER_WAY] * room * past_c_rate, room * _branch(past_c_rate)
    by_load = (load - aux[s.PAST_LOAD_MEAN]) / aux[s.PAST_LOAD_VARIANCE]
    by_branch = (branch - aux[s.PAST_BRANCH_MEAN]) / BRANCH_SIGMA**2
    for a in range(STATES):
        x[a] += P[upper(PAST_LOAD, a)] * by_load + P[upper(PAST_BRANCH, a)] * by_branch
    aux[s.PAST_LOAD_MEAN], aux[s.PAST_BRANCH_MEAN] = load, branch

    prior, wanted = aux[s.PAST_LOAD_VARIANCE], (PAST_LOAD_ERROR * room * past_c_rate) ** 2
    if wanted > 1.1 * prior:
        _widen_past(P, (wanted - prior) / prior**2)
        aux[s.PAST_LOAD_VARIANCE] = wanted


@lean
def _widen_past(P: Floats, weight: float) -> None:
    """P += weight P[:, past] P[past, :], with that row and column last, because the rest needs them."""
    for a in range(STATES):
        for b in range(a, STATES):
            if a != PAST_LOAD and b != PAST_LOAD:
                P[a, b] += weight * P[upper(a, PAST_LOAD)] * P[upper(b, PAST_LOAD)]
    factor = 1 + weight * P[PAST_LOAD, PAST_LOAD]
    _loosen(P, PAST_LOAD, factor, factor * P[PAST_LOAD, PAST_LOAD])


@lean
def forget_past(P: Floats, aux: Floats, past_v: float) -> None:
    """Drop what no longer shows in the voltage, before its covariances decay to slow, subnormal numbers."""
    if not past_v and P[PAST_LOAD, PAST_LOAD]:
        _loosen(P, PAST_LOAD, 0.0, 0.0)
    if aux[s.LOWEST_BRANCH] == aux[s.HIGHEST_BRANCH] and P[PAST_BRANCH, PAST_BRANCH]:
        _loosen(P, PAST_BRANCH, 0.0, 0.0)


@lean
def _loosen(P: Floats, state: int, kept: float, variance: float) -> None:
    """Give a state a new variance, and keep a fraction of its covariances."""
    for other in range(STATES):
        P[upper(state, other)] *= kept
    P[state, state] = variance


@lean
def _likelihood(error_v: float, variance: float) -> float:
    return (1 / (1 + error_v**2 / (variance * TAIL_DEGREES))) ** (TAIL_DEGREES // 2) / math.sqrt(variance)


@lean
def _room(soc: float, c_rate: float) -> float:
    return min((1 - soc if c_rate < 0 else soc) / ROOM_SOC, 1.0)


@lean
def _branch(c_rate: float) -> float:
    return EXPECTED_BRANCH * c_rate / (abs(c_rate) + BRANCH_C_RATE)


@lean
def _charged(soc: float) -> float:
    return max(soc - CHARGED_SOC, 0.0) / (1 - CHARGED_SOC)
