"""Steps every cell through a block of rows."""

import math
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cell_agent.calibration import Calibration
from cell_agent.circuit import SECONDS_PER_HOUR, Circuit, place, surface_lead
from cell_agent.compiled import lean_kernel
from cell_agent.estimators.base import Estimator, Outputs
from cell_agent.estimators.ekf import state as s
from cell_agent.estimators.ekf.covariance import predict_covariance, update
from cell_agent.estimators.ekf.history import (
    IDLE_C_RATE,
    LAST_C_RATE,
    carry_over,
    first_history,
    follow_first_load,
    follow_idle,
    follow_pairs,
)
from cell_agent.estimators.ekf.hypotheses import weigh_hypotheses
from cell_agent.estimators.ekf.measure import (
    constrain,
    follow_overpotential,
    likeliest_soc,
    linearise,
    ocv_line,
    update_lost,
    update_noise,
)
from cell_agent.estimators.ekf.predict import predict, set_transition
from cell_agent.estimators.ekf.start import forget_past, start, update_past_load
from cell_agent.estimators.ekf.state import SOC, STATES, UNKNOWN_SOC, Sigmas, first_state, sigmas_of
from cell_agent.estimators.ekf.voltage import parts_at
from cell_agent.model import CellModel
from cell_agent.samples import Floats
from cell_agent.screening import UNKNOWN_CURRENT_C, Inputs

QUIET_C_RATE = 0.05
UNMOVED_IF_QUIET, UNMOVED_IF_LOADED = 0.9, 0.2
"""The chance that a gap hid no charge, by whether the current was this small on both sides of it."""


class Work(NamedTuple):
    """What one pass over the cells hands to the next. The cell is the last axis."""

    F: Floats
    Q: Floats
    H: Floats
    PH: Floats
    temperature_entry: NDArray[np.intp]
    temperature_fraction: Floats
    by_offset: Floats
    by_capacity: Floats
    lead: Floats
    soc_error: Floats
    chord_v: Floats
    innovation_v: Floats
    R: Floats
    K: Floats


class Ekf(Estimator):
    CELL_AXES: ClassVar[dict[str, int | None]] = {"x": -1, "P": -1, "pairs": None, "history": None}
    takes_calibrations = True

    def __init__(self, model: CellModel, initial_soc: Floats) -> None:
        self._circuit = model.circuit
        self._sigmas = sigmas_of(model)
        self.memory = first_state(model, initial_soc) | first_history(model)
        cells = len(initial_soc)
        diagonals, matrices, vectors = (
            np.empty((2, STATES)),
            np.empty((2, STATES, cells)),
            np.empty((9, cells)),
        )
        self._work = Work._make([*diagonals, *matrices, np.empty(cells, np.intp), *vectors])

    def calibrated(self, calibration: Calibration, soc: Floats, soc_sigma: Floats) -> "Ekf":
        """What the filters had learned of the old model's errors goes with that model."""
        new = Ekf(calibration.model, soc + 0 * calibration.soc)
        x, P, aux, pairs, history = new.memory.values()
        if np.isnan(calibration.soc).any():
            return new
        x[s.INVERSE_CAPACITY], x[s.RESISTANCE] = (
            1 / calibration.capacity_scale - 1,
            calibration.resistance_scale - 1,
        )
        P[SOC, SOC] = soc_sigma**2
        P[s.OFFSET, s.OFFSET] = (calibration.offset_sigma_a / calibration.model.capacity_ah) ** 2
        P[s.PAST_LOAD, s.PAST_LOAD] = P[s.PAST_BRANCH, s.PAST_BRANCH] = 0.0
        aux[:] = self.memory["notes"]
        aux[:, [s.OFFSET_SHIFT, s.SOC_SHIFT, s.VARIANCE_SHIFT, s.LOST_S]] = 0.0
        carry_over(self._circuit, self.memory["pairs"], new._circuit, pairs, history)
        return new

    def step(self, inputs: Inputs, outputs: Outputs) -> None:
        x, P, aux, pairs, history = self.memory.values()
        _run(self._circuit, self._sigmas, x, P, aux, pairs, history, self._work, inputs, outputs)


@lean_kernel
def _run(
    circuit: Circuit,
    sigmas: Sigmas,
    all_x: Floats,
    all_P: Floats,
    all_aux: Floats,
    pairs: Floats,
    history: Floats,
    work: Work,
    inputs: Inputs,
    outputs: Outputs,
) -> None:
    """Each row takes several short passes over the cells, which a processor overlaps better than one long."""
    cells = len(all_aux)
    for row in range(len(inputs.dt_s)):
        dt_s, gap_s, current_a = inputs.dt_s[row], inputs.gap_s[row], inputs.current_a[row]
        c_rate = current_a / circuit.capacity_ah
        sigma_a = inputs.current_sigma_a[row]
        unmoved = (
            UNMOVED_IF_QUIET
            if max(abs(c_rate), abs(history[LAST_C_RATE])) < QUIET_C_RATE
            else UNMOVED_IF_LOADED
        )
        history[LAST_C_RATE] = c_rate
        diffusing = follow_pairs(circuit, pairs, current_a, dt_s, gap_s)
        follow_idle(history, c_rate, dt_s)
        past_c_rate = follow_first_load(history, c_rate, dt_s, gap_s)

        # Predict.
        set_transition(sigmas, c_rate, dt_s, sigma_a / circuit.capacity_ah, work.F, work.Q)
        work.Q[SOC] += inputs.hidden_ah2[row] / circuit.capacity_ah**2
        for n in range(cells):
            x, aux = all_x[:, n], all_aux[n]
            at_t = place(circuit.temperature_c, inputs.temperature_c[row, n])
            work.temperature_entry[n], work.temperature_fraction[n] = at_t
            work.by_offset[n], work.by_capacity[n] = predict(circuit, x, aux, work.F, current_a, dt_s, at_t)
            aux[s.UNREAD_S] += dt_s
            if gap_s:
                aux[s.UNMOVED_CHANCE] = unmoved * (aux[s.UNMOVED_CHANCE] if aux[s.GAP_SIGMA] else 1.0)
                aux[s.GAP_SIGMA] += UNKNOWN_CURRENT_C * gap_s / SECONDS_PER_HOUR
        predict_covariance(all_P, work.F, work.by_offset, work.by_capacity, work.Q)

        # Start, or learn more of the time before the start.
        for n in range(cells):
            x, P, aux, voltage_v = all_x[:, n], all_P[:, :, n], all_aux[n], inputs.voltage_v[row, n]
            if aux[s.GAP_SIGMA] and not math.isnan(voltage_v):
                at_t = work.temperature_entry[n], work.temperature_fraction[n]
                start(circuit, pairs, diffusing, x, P, aux, inputs.reading_current_a[row, n], voltage_v, at_t)
            if not (aux[s.GAP_SIGMA] or math.isnan(past_c_rate)):
                update_past_load(x, P, aux, past_c_rate)

        # Linearise.
        for n in range(cells):
            soc, at_t = (
                likeliest_soc(all_x[:, n], all_aux[n]),
                (work.temperature_entry[n], work.temperature_fraction[n]),
            )
            variance = all_P[SOC, SOC, n] + all_aux[n, s.VARIANCE_SHIFT]
            work.lead[n] = surface_lead(circuit, diffusing, soc, at_t)
            work.H[SOC, n], work.chord_v[n] = ocv_line(circuit, soc, work.lead[n], variance, at_t)
        for n in range(cells):
            x, P, H, aux = all_x[:, n], all_P[:, :, n], work.H[:, n], all_aux[n]
            at_t = work.temperature_entry[n], work.temperature_fraction[n]
            at = parts_at(
                circuit, pairs, inputs.reading_current_a[row, n], likeliest_soc(x, aux), work.lead[n], at_t
            )
            work.soc_error[n] = at.soc_error
            forget_past(P, aux, at.past_v)
            follow_overpotential(aux, at.overpotential_v, dt_s)
            bend_v = work.chord_v[n] - at.ocv_v
            expected_v = linearise(circuit, at, bend_v, x, aux, H)
            outputs.model_voltage_v[row, n], outputs.overpotential_v[row, n] = expected_v, at.overpotential_v

            innovation_v = inputs.voltage_v[row, n] - expected_v
            if math.isnan(innovation_v):
                work.innovation_v[n], work.R[n] = 0.0, math.inf
                continue
            aux[s.TRACKED_S] += aux[s.UNREAD_S]
            if update_lost(sigmas, x, P, aux, H, innovation_v):
                aux[s.GAP_SIGMA], aux[s.UNMOVED_CHANCE] = 1.0, 0.0
            work.innovation_v[n] = innovation_v
            work.R[n] = update_noise(at, aux, innovation_v, bend_v, sigma_a)
            aux[s.UNREAD_S] = 0.0

        # Update.
        update(all_x, all_P, work.H, work.R, work.innovation_v, work.PH, work.K)
        for n in range(cells):
            weigh_hypotheses(sigmas, all_x[:, n], all_P[:, :, n], all_aux[n], history[IDLE_C_RATE])
        for n in range(cells):
            x, P, aux = all_x[:, n], all_P[:, :, n], all_aux[n]
            outputs.soc[row, n] = constrain(x, P, aux)
            variance = P[SOC, SOC] + aux[s.VARIANCE_SHIFT] + aux[s.GAP_SIGMA] ** 2 + work.soc_error[n] ** 2
            outputs.soc_sigma[row, n] = math.sqrt(min(variance, UNKNOWN_SOC**2))
