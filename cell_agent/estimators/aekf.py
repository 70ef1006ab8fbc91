"""The adaptive EKF of Charkhgard and Farrokhi 2010, on the circuit model."""

import math

from cell_agent.circuit import Circuit
from cell_agent.compiled import kernel
from cell_agent.estimators.base import Outputs
from cell_agent.estimators.kalman import SOC, CircuitFilter, extended_update, output, predict
from cell_agent.estimators.maybeck import add_process_noise, new_windows, remember
from cell_agent.estimators.tracking import finish, step_at
from cell_agent.model import CellModel
from cell_agent.samples import Floats
from cell_agent.screening import Inputs


class Aekf(CircuitFilter):
    """Maybeck's Q comes on top of the plain filter's, so a quiet spell cannot make it stop listening."""

    def __init__(self, model: CellModel, initial_soc: Floats) -> None:
        super().__init__(model, initial_soc)
        self.memory["window"] = new_windows(*self.memory["x"].shape)

    def step(self, inputs: Inputs, outputs: Outputs) -> None:
        tracks, x, P, windows = self.memory.values()
        _run(self.model.circuit, self.model.uncertainty.soc, tracks, x, P, windows, inputs, outputs)


@kernel
def _run(
    circuit: Circuit,
    shift: float,
    tracks: Floats,
    xs: Floats,
    Ps: Floats,
    windows: Floats,
    inputs: Inputs,
    outputs: Outputs,
) -> None:
    for cell in range(len(tracks)):
        track, x, P, window = tracks[cell], xs[cell], Ps[cell], windows[cell]
        for row in range(len(inputs.dt_s)):
            step = step_at(circuit, inputs, row, cell)
            predict(circuit, step, track, x, P)
            predicted_v, load_v = output(circuit, step, track, x)
            if not math.isnan(step.voltage_v):
                x_before, P_before = x.copy(), P.copy()
                add_process_noise(window, P)
                extended_update(circuit, step, track, x, P, step.voltage_v - predicted_v, load_v)
                remember(window, x_before, P_before, x, P)
            finish(step, track, outputs, (row, cell), (x[SOC], P[SOC, SOC] + shift**2, predicted_v, load_v))
