"""The default estimator: an extended Kalman filter that also estimates what is wrong with its model."""

import math

import numpy as np

from cell_agent.circuit import (
    LOAD_ERROR,
    REST_ERROR,
    Circuit,
    look_up,
    next_hysteresis,
    overpotential,
    place,
    relax_pairs,
    rest_voltage,
    soc_change,
)
from cell_agent.compiled import kernel
from cell_agent.estimators.base import Estimator, Outputs
from cell_agent.model import CellModel
from cell_agent.samples import Floats
from cell_agent.screening import Inputs

SOC, HYSTERESIS, VARIANCE = range(3)


class Ekf(Estimator):
    def __init__(self, model: CellModel, initial_soc: Floats) -> None:
        self.circuit = model.circuit
        x = np.zeros((len(initial_soc), 3))
        x[:, SOC], x[:, VARIANCE] = np.nan_to_num(initial_soc, nan=0.5), 0.1
        self.memory = {"x": x, "pair_a": np.zeros((len(x), len(model.rc_pairs)))}

    def step(self, inputs: Inputs, outputs: Outputs) -> None:
        _run(self.circuit, self.memory["x"], self.memory["pair_a"], inputs, outputs)


@kernel
def _run(circuit: Circuit, states: Floats, pairs_a: Floats, inputs: Inputs, outputs: Outputs) -> None:
    for row in range(len(inputs.dt_s)):
        dt, gap, i = inputs.dt_s[row], inputs.gap_s[row], inputs.current_a[row]
        for cell in range(len(states)):
            x, pair_a = states[cell], pairs_a[cell]
            at_t = place(circuit.temperature_c, inputs.temperature_c[row, cell])
            if gap:
                relax_pairs(circuit, pair_a, 0.0, gap)
            moved = soc_change(circuit, i, dt, at_t)
            x[SOC] += moved
            x[HYSTERESIS] = next_hysteresis(circuit, x[HYSTERESIS], moved)
            x[VARIANCE] += 1e-8 * dt + min(0.1, (gap / 7200) ** 2)
            relax_pairs(circuit, pair_a, i, dt)
            at_z = place(circuit.soc, x[SOC])
            load_v = overpotential(circuit, inputs.reading_current_a[row, cell], pair_a, at_z, at_t)
            predicted_v = rest_voltage(circuit, x[HYSTERESIS], at_z, at_t) + load_v
            if not math.isnan(inputs.voltage_v[row, cell]):
                width = math.sqrt(x[VARIANCE])
                above = rest_voltage(circuit, x[HYSTERESIS], place(circuit.soc, x[SOC] + width), at_t)
                below = rest_voltage(circuit, x[HYSTERESIS], place(circuit.soc, x[SOC] - width), at_t)
                H = (above - below) / (2 * width)
                R = look_up(circuit, REST_ERROR, at_z, at_t) ** 2
                R += (look_up(circuit, LOAD_ERROR, at_z, at_t) * load_v) ** 2
                K = x[VARIANCE] * H / (H * x[VARIANCE] * H + 30 * R)
                x[SOC] = min(max(x[SOC] + K * (inputs.voltage_v[row, cell] - predicted_v), 0.0), 1.0)
                x[VARIANCE] *= 1 - K * H
            outputs.soc[row, cell] = min(max(x[SOC], 0.0), 1.0)
            outputs.soc_sigma[row, cell] = math.sqrt(x[VARIANCE])
            outputs.model_voltage_v[row, cell], outputs.overpotential_v[row, cell] = predicted_v, load_v
