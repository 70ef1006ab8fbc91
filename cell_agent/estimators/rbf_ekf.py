"""Charkhgard and Farrokhi 2010: an adaptive EKF whose voltage model is an RBF network F.

    x = [z(k), v(k-1)],   f = [z + eta i dt / Q, F(x, i)],   y = [v(k), v(k-1)],   h = [F(x, i), x_2]

Numbers in brackets are the paper's equations. The SOC comes first here, as in the other filters.

The paper's network knows one temperature and one kind of load. `identification/rbf.py` trains it on more.
"""

import math
from typing import NamedTuple

import numpy as np

from cell_agent.circuit import Circuit, Place, place
from cell_agent.compiled import kernel
from cell_agent.estimators.base import Estimator, Outputs
from cell_agent.estimators.kalman import SOC, linear_update
from cell_agent.estimators.maybeck import add_process_noise, new_windows, remember
from cell_agent.estimators.tracking import (
    BEND_WEIGHT,
    NARROWEST_SOC,
    RESTARTED,
    SENSOR_V,
    UNKNOWN_SOC_SIGMA,
    as_white_noise,
    bounded,
    count,
    finish,
    model_voltage,
    new_tracks,
    place_start,
    step_at,
)
from cell_agent.identification.rbf import network_of
from cell_agent.model import CellModel
from cell_agent.samples import Floats
from cell_agent.screening import Inputs

LAST_VOLTAGE = 1
MOST_STEPS = 4
"""Between slow samples the network is stepped, but no more often than it takes to settle."""


class Network(NamedTuple):
    """An `RbfNetwork` as arrays."""

    step_s: float
    lowest: Floats
    highest: Floats
    centres: Floats
    widths: Floats
    temperature_c: Floats
    weights_v: Floats
    error_v: Floats


class RbfEkf(Estimator):
    def __init__(self, model: CellModel, initial_soc: Floats) -> None:
        self.model = model
        trained = network_of(model)
        self.network = Network(trained.step_s, *(np.array(getattr(trained, f)) for f in Network._fields[1:]))
        tracks, soc = new_tracks(model, initial_soc)
        x, P = np.column_stack([soc, model.ocv(soc)]), np.zeros((len(soc), 2, 2))
        P[:, SOC, SOC] = UNKNOWN_SOC_SIGMA**2
        windows = new_windows(*x.shape)
        self.memory = {"track": tracks, "x": x, "P": P, "window": windows}

    def step(self, inputs: Inputs, outputs: Outputs) -> None:
        tracks, x, P, windows = self.memory.values()
        shift = self.model.uncertainty.soc
        _run(self.model.circuit, self.network, shift, tracks, x, P, windows, inputs, outputs)


@kernel
def network_voltage(
    network: Network, last_v: float, soc: float, c_rate: float, at_temperature: Place
) -> tuple[float, float]:
    """F (3, 4) and its derivative by the last voltage (17)."""
    low, high, (t, w) = network.lowest, network.highest, at_temperature
    r_v = 2 * (last_v - low[0]) / (high[0] - low[0]) - 1
    r_z = 2 * (soc - low[1]) / (high[1] - low[1]) - 1
    r_i = 2 * (c_rate - low[2]) / (high[2] - low[2]) - 1
    F, dF_dr = (1 - w) * network.weights_v[t, 0] + w * network.weights_v[t + 1, 0], 0.0
    for i in range(len(network.widths)):
        t_v, t_z, t_i = network.centres[i, 0], network.centres[i, 1], network.centres[i, 2]
        phi = math.exp(-((r_v - t_v) ** 2 + (r_z - t_z) ** 2 + (r_i - t_i) ** 2) / network.widths[i] ** 2)
        w_i = (1 - w) * network.weights_v[t, i + 1] + w * network.weights_v[t + 1, i + 1]
        F += w_i * phi
        dF_dr -= 2 / network.widths[i] ** 2 * w_i * phi * (r_v - t_v)
    return F, dF_dr * 2 / (high[0] - low[0])


@kernel
def _stepped(
    network: Network, steps: int, last_v: float, soc: float, c_rate: float, at_temperature: Place
) -> tuple[float, float]:
    voltage_v, derivative = last_v, 1.0
    for _ in range(steps):
        voltage_v = min(max(voltage_v, network.lowest[0]), network.highest[0])
        voltage_v, factor = network_voltage(network, voltage_v, soc, c_rate, at_temperature)
        derivative *= factor
    return voltage_v, derivative


@kernel
def _run(
    circuit: Circuit,
    network: Network,
    shift: float,
    tracks: Floats,
    xs: Floats,
    Ps: Floats,
    windows: Floats,
    inputs: Inputs,
    outputs: Outputs,
) -> None:
    C = np.empty(2)
    for cell in range(len(tracks)):
        track, x, P, window = tracks[cell], xs[cell], Ps[cell], windows[cell]
        for row in range(len(inputs.dt_s)):
            step = step_at(circuit, inputs, row, cell)
            at_t = place(network.temperature_c, inputs.temperature_c[row, cell])
            error_v = (1 - at_t[1]) * network.error_v[at_t[0]] + at_t[1] * network.error_v[at_t[0] + 1]
            c_rate = step.reading_current_a / circuit.capacity_ah
            known = network.lowest[2] <= c_rate <= network.highest[2]
            c_rate = min(max(c_rate, network.lowest[2]), network.highest[2])
            steps = min(max(round(step.dt_s / network.step_s), 1), MOST_STEPS)

            soc, variance = count(circuit, step, track, x[SOC], P[SOC, SOC])
            x[SOC], P[SOC, SOC] = place_start(circuit, step, track, soc, variance)
            if track[RESTARTED] and not math.isnan(step.voltage_v):
                x[LAST_VOLTAGE] = step.voltage_v
                P[SOC, LAST_VOLTAGE] = P[LAST_VOLTAGE, SOC] = 0.0

            reach = max(math.sqrt(3 * P[SOC, SOC]), NARROWEST_SOC)
            low, high = bounded(x[SOC] - reach), bounded(x[SOC] + reach)
            F, C[LAST_VOLTAGE] = _stepped(network, steps, x[LAST_VOLTAGE], x[SOC], c_rate, at_t)
            low_v = _stepped(network, steps, x[LAST_VOLTAGE], low, c_rate, at_t)[0]
            high_v = _stepped(network, steps, x[LAST_VOLTAGE], high, c_rate, at_t)[0]
            C[SOC] = max((high_v - low_v) / (high - low), 0.0)
            bend_v = low_v + C[SOC] * (x[SOC] - low) - F

            next_v = F
            if known and not math.isnan(step.voltage_v):
                x_before, P_before = x.copy(), P.copy()
                add_process_noise(window, P)
                R = as_white_noise(track, error_v**2) + (BEND_WEIGHT * bend_v) ** 2
                linear_update(x, P, C, R, step.voltage_v - F)
                remember(window, x_before, P_before, x, P)
                next_v += C[SOC] * (x[SOC] - x_before[SOC])
                next_v += C[LAST_VOLTAGE] * (x[LAST_VOLTAGE] - x_before[LAST_VOLTAGE])

            Q_v = as_white_noise(track, error_v**2) + (BEND_WEIGHT * bend_v) ** 2
            # The voltage moves on: v(k-1) = F, with A's second row C.
            x[LAST_VOLTAGE] = next_v
            with_soc = C[SOC] * P[SOC, SOC] + C[LAST_VOLTAGE] * P[LAST_VOLTAGE, SOC]
            with_voltage = C[SOC] * P[SOC, LAST_VOLTAGE] + C[LAST_VOLTAGE] * P[LAST_VOLTAGE, LAST_VOLTAGE]
            P[LAST_VOLTAGE, LAST_VOLTAGE] = C[SOC] * with_soc + C[LAST_VOLTAGE] * with_voltage + Q_v
            P[SOC, LAST_VOLTAGE] = P[LAST_VOLTAGE, SOC] = with_soc
            if not math.isnan(step.voltage_v):
                C[SOC], C[LAST_VOLTAGE] = 0.0, 1.0
                linear_update(x, P, C, SENSOR_V**2, step.voltage_v - x[LAST_VOLTAGE])

            load_v = model_voltage(circuit, step, track, x[SOC])[1]
            finish(step, track, outputs, (row, cell), (x[SOC], P[SOC, SOC] + shift**2, F, load_v))
