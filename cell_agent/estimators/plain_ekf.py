"""The textbook extended Kalman filter: equation 21 of Chen, Fu and Mi 2013, and that of Xu and Gao."""

import math

from cell_agent.circuit import Circuit
from cell_agent.compiled import kernel
from cell_agent.estimators.base import Outputs
from cell_agent.estimators.kalman import SOC, CircuitFilter, extended_update, output, predict
from cell_agent.estimators.tracking import finish, step_at
from cell_agent.samples import Floats
from cell_agent.screening import Inputs


class PlainEkf(CircuitFilter):
    def step(self, inputs: Inputs, outputs: Outputs) -> None:
        tracks, x, P = self.memory.values()
        _run(self.model.circuit, self.model.uncertainty.soc, tracks, x, P, inputs, outputs)


@kernel
def _run(
    circuit: Circuit, shift: float, tracks: Floats, xs: Floats, Ps: Floats, inputs: Inputs, outputs: Outputs
) -> None:
    for cell in range(len(tracks)):
        track, x, P = tracks[cell], xs[cell], Ps[cell]
        for row in range(len(inputs.dt_s)):
            step = step_at(circuit, inputs, row, cell)
            predict(circuit, step, track, x, P)
            predicted_v, load_v = output(circuit, step, track, x)
            if not math.isnan(step.voltage_v):
                extended_update(circuit, step, track, x, P, step.voltage_v - predicted_v, load_v)
            finish(step, track, outputs, (row, cell), (x[SOC], P[SOC, SOC] + shift**2, predicted_v, load_v))
