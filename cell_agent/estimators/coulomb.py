"""Coulomb counting: the baseline that every paper compares with."""

import numpy as np

from cell_agent.circuit import SECONDS_PER_HOUR, Circuit
from cell_agent.compiled import kernel
from cell_agent.estimators.base import Estimator, Outputs
from cell_agent.estimators.tracking import (
    RESTARTED,
    UNKNOWN_SOC_SIGMA,
    UNPLACED,
    count,
    finish,
    model_voltage,
    new_tracks,
    place_start,
    step_at,
)
from cell_agent.model import CellModel
from cell_agent.samples import Floats
from cell_agent.screening import Inputs

OFFSET_C = 0.01
"""The current sensor's likely offset. Its effect adds up, and nothing here corrects it."""

SOC, VARIANCE, DRIFT = range(3)


class Coulomb(Estimator):
    """Keeps a guess as it is. It reads the voltage only to start without one, and after a gap."""

    def __init__(self, model: CellModel, initial_soc: Floats) -> None:
        self.model = model
        tracks, soc = new_tracks(model, initial_soc)
        tracks[:, RESTARTED] = tracks[:, UNPLACED]
        x = np.zeros((len(soc), 3))
        x[:, SOC], x[:, VARIANCE] = soc, UNKNOWN_SOC_SIGMA**2
        self.memory = {"track": tracks, "x": x}

    def step(self, inputs: Inputs, outputs: Outputs) -> None:
        shift = self.model.uncertainty.soc
        _run(self.model.circuit, shift, self.memory["track"], self.memory["x"], inputs, outputs)


@kernel
def _run(
    circuit: Circuit, shift: float, tracks: Floats, xs: Floats, inputs: Inputs, outputs: Outputs
) -> None:
    for cell in range(len(tracks)):
        track, x = tracks[cell], xs[cell]
        for row in range(len(inputs.dt_s)):
            step = step_at(circuit, inputs, row, cell)
            x[SOC], x[VARIANCE] = count(circuit, step, track, x[SOC], x[VARIANCE])
            x[DRIFT] += OFFSET_C * step.dt_s / SECONDS_PER_HOUR
            if track[RESTARTED]:
                variance = x[VARIANCE] + x[DRIFT] ** 2
                x[SOC], x[VARIANCE] = place_start(circuit, step, track, x[SOC], variance)
                x[DRIFT] = 0.0
            predicted_v, load_v = model_voltage(circuit, step, track, x[SOC])
            variance = x[VARIANCE] + x[DRIFT] ** 2 + shift**2
            finish(step, track, outputs, (row, cell), (x[SOC], variance, predicted_v, load_v))
