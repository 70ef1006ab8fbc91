"""The state space that Chen, Yan, and Xu and Gao filter, and the steps that their Kalman filters share.

    x = [z, d_1 .. d_n]
    A = diag(1, a_1 .. a_n),  a_k = exp(-dt / tau_k)
    y = OCV(z) + R0 i + sum of (R_k i_k + d_k)

The papers' state v_k, the voltage over pair k, is R_k i_k + d_k here: the track has the part that follows
from the current, and the filter has its own correction. With constant resistances that is the same filter.

Each step is exact for a constant current, because Chen's forward Euler diverges above 2 s.
"""

import math

import numpy as np

from cell_agent.circuit import FIRST_PAIR, LOAD_ERROR, REST_ERROR, Circuit, look_up, place
from cell_agent.compiled import kernel
from cell_agent.estimators.base import Estimator
from cell_agent.estimators.tracking import (
    BEND_WEIGHT,
    PAIRS,
    RESTARTED,
    UNKNOWN_SOC_SIGMA,
    Step,
    as_white_noise,
    bounded,
    count,
    model_variance,
    model_voltage,
    new_tracks,
    ocv_line,
    place_start,
)
from cell_agent.model import CellModel
from cell_agent.samples import Floats

SOC, FIRST_CORRECTION = range(2)

PAST_C = (0.02, 0.5)
"""At a start, each pair may still hold as much current as flows now, within these C-rates."""


class CircuitFilter(Estimator):
    """A Kalman filter on this state space, for each cell."""

    def __init__(self, model: CellModel, initial_soc: Floats) -> None:
        self.model = model
        tracks, soc = new_tracks(model, initial_soc)
        states = FIRST_CORRECTION + len(model.rc_pairs)
        x, P = np.zeros((len(soc), states)), np.zeros((len(soc), states, states))
        x[:, SOC], P[:, SOC, SOC] = soc, UNKNOWN_SOC_SIGMA**2
        self.memory = {"track": tracks, "x": x, "P": P}


@kernel
def predict(circuit: Circuit, step: Step, track: Floats, x: Floats, P: Floats) -> None:
    """x = A x + B i,  P = A P A' + Q

    Q lets the SOC drift as a count does, and each pair's voltage be as wrong as the cell file says it may be.
    """
    soc, variance = count(circuit, step, track, x[SOC], P[SOC, SOC])
    x[SOC], P[SOC, SOC] = place_start(circuit, step, track, soc, variance)

    at_soc, at_temperature = place(circuit.soc, x[SOC]), step.at_temperature
    rest_v = look_up(circuit, REST_ERROR, at_soc, at_temperature)
    load_error = look_up(circuit, LOAD_ERROR, at_soc, at_temperature)
    past_a = min(max(abs(step.current_a), PAST_C[0] * circuit.capacity_ah), PAST_C[1] * circuit.capacity_ah)
    for k in range(len(circuit.tau_s)):
        d, a = FIRST_CORRECTION + k, math.exp(-(step.dt_s + step.gap_s) / circuit.tau_s[k])
        r_ohm = look_up(circuit, FIRST_PAIR + 2 * k, at_soc, at_temperature)
        variance = rest_v**2 / len(circuit.tau_s) + (load_error * r_ohm * track[PAIRS + k]) ** 2
        if track[RESTARTED]:
            a = 0.0
            variance += (r_ohm * past_a) ** 2
        x[d] *= a
        for other in range(len(x)):
            P[d, other] *= a
            P[other, d] *= a
        P[d, d] += (1 - a**2) * variance


@kernel
def output(circuit: Circuit, step: Step, track: Floats, x: Floats) -> tuple[float, float]:
    """h(x, i), and the overpotential that the model alone gives."""
    voltage_v, load_v = model_voltage(circuit, step, track, x[SOC])
    for d in range(FIRST_CORRECTION, len(x)):
        voltage_v += x[d]
    return voltage_v, load_v


@kernel
def extended_update(
    circuit: Circuit, step: Step, track: Floats, x: Floats, P: Floats, innovation_v: float, load_v: float
) -> None:
    """The measurement update with C = [dOCV/dz, 1 .. 1]. What that line misses of the curve is noise."""
    C = np.ones(len(x))
    C[SOC], bend_v = ocv_line(circuit, step, x[SOC], P[SOC, SOC])
    R = as_white_noise(track, model_variance(circuit, step, x[SOC], load_v)) + (BEND_WEIGHT * bend_v) ** 2
    linear_update(x, P, C, R, innovation_v)


@kernel
def linear_update(x: Floats, P: Floats, C: Floats, R: float, innovation_v: float) -> None:
    """P_xy = P C',  P_yy = C P C' + R"""
    P_xy, P_yy = np.zeros(len(x)), R
    for a in range(len(x)):
        for b in range(len(x)):
            P_xy[a] += P[a, b] * C[b]
        P_yy += C[a] * P_xy[a]
    correct(x, P, P_xy, P_yy, innovation_v)


@kernel
def correct(x: Floats, P: Floats, P_xy: Floats, P_yy: float, innovation_v: float) -> None:
    """K = P_xy / P_yy,  x = x + K (y - h(x)),  P = P - K P_yy K'"""
    for a in range(len(x)):
        x[a] += P_xy[a] / P_yy * innovation_v
        for b in range(len(x)):
            P[a, b] -= P_xy[a] * P_xy[b] / P_yy

    # An SOC beyond empty or full comes back, and so does each state that went along with it.
    beyond = x[SOC] - bounded(x[SOC])
    for a in range(FIRST_CORRECTION, len(x)):
        x[a] -= P[a, SOC] / P[SOC, SOC] * beyond
    x[SOC] = bounded(x[SOC])
