"""Steps every cell through a block of rows."""

import math

import numpy as np

from cell_agent.circuit import SECONDS_PER_HOUR, Circuit, place
from cell_agent.compiled import lean
from cell_agent.estimators.base import Estimator, Outputs
from cell_agent.estimators.ekf import state as s
from cell_agent.estimators.ekf.history import (
    IDLE_C,
    LAST_C,
    first_history,
    follow_hint,
    follow_idle,
    follow_pairs,
)
from cell_agent.estimators.ekf.offset import weigh_offsets
from cell_agent.estimators.ekf.predict import predict, set_transition
from cell_agent.estimators.ekf.start import forget_past, start, take_hint
from cell_agent.estimators.ekf.state import SOC, STATES, UNKNOWN_SOC, Doubts, first_state
from cell_agent.estimators.ekf.update import constrain, is_lost, linearise, noise_variance, note_load, update
from cell_agent.estimators.ekf.voltage import parts_at
from cell_agent.model import CellModel
from cell_agent.samples import Floats
from cell_agent.screening import UNKNOWN_CURRENT_C, Inputs

QUIET_C = 0.05
UNMOVED_IF_QUIET, UNMOVED_IF_LOADED = 0.8, 0.2
"""The chance that a gap hid no charge, by whether the current was this small on both sides of it."""
MEAN_UP_TO_S = 10.0
"""A current logged much faster than this is taken as the step's mean, and a slower one as a sample."""


class Ekf(Estimator):
    def __init__(self, model: CellModel, initial_soc: Floats) -> None:
        self._circuit = model.circuit
        self._doubts = Doubts(model.uncertainty.capacity, model.uncertainty.resistance, model.uncertainty.soc)
        self._scratch = np.empty((4, STATES))
        self.memory = first_state(model, initial_soc) | first_history(model)

    def step(self, inputs: Inputs, outputs: Outputs) -> None:
        x, P, notes, pairs, history = self.memory.values()
        _run(self._circuit, self._doubts, x, P, notes, pairs, history, self._scratch, inputs, outputs)


@lean
def _run(
    circuit: Circuit,
    doubts: Doubts,
    all_x: Floats,
    all_P: Floats,
    all_notes: Floats,
    pairs: Floats,
    history: Floats,
    scratch: Floats,
    inputs: Inputs,
    outputs: Outputs,
) -> None:
    F, Q, H, PH = scratch[0], scratch[1], scratch[2], scratch[3]
    for row in range(len(inputs.dt_s)):
        dt_s, gap_s, current_a = inputs.dt_s[row], inputs.gap_s[row], inputs.current_a[row]
        c_rate = current_a / circuit.capacity_ah
        sigma_a = inputs.current_sigma_a[row] * min(dt_s / MEAN_UP_TO_S, 1.0)
        quiet = max(abs(c_rate), abs(history[LAST_C])) < QUIET_C
        history[LAST_C] = c_rate
        follow_pairs(circuit, pairs, current_a, dt_s, gap_s)
        follow_idle(history, c_rate, dt_s)
        hint_c = follow_hint(history, c_rate, dt_s, gap_s)
        set_transition(doubts, c_rate, dt_s, sigma_a / circuit.capacity_ah, F, Q)

        for cell in range(len(all_x)):
            x, P, notes = all_x[cell], all_P[cell], all_notes[cell]
            voltage_v, reading_a = inputs.voltage_v[row, cell], inputs.reading_current_a[row, cell]
            at_temperature = place(circuit.temperature_c, inputs.temperature_c[row, cell])

            predict(circuit, x, P, notes, F, Q, current_a, dt_s, at_temperature)
            notes[s.UNREAD_S] += dt_s
            if gap_s:
                _doubt(notes, gap_s, UNMOVED_IF_QUIET if quiet else UNMOVED_IF_LOADED)
            if notes[s.DOUBT] and not math.isnan(voltage_v):
                start(circuit, pairs, x, P, notes, reading_a, voltage_v, at_temperature)
            if not (notes[s.DOUBT] or math.isnan(hint_c)):
                take_hint(x, P, notes, hint_c)

            soc = min(max(x[SOC] + notes[s.SOC_SHIFT], 0.0), 1.0)
            at = parts_at(circuit, pairs, reading_a, soc, at_temperature)
            forget_past(P, notes, at.past_v)
            note_load(notes, at.load_v, dt_s)
            expected_v, bend_v = linearise(circuit, at, soc, x, P, notes, at_temperature, H)
            if not math.isnan(voltage_v):
                innovation_v = voltage_v - expected_v
                notes[s.TRACKED_S] += notes[s.UNREAD_S]
                if is_lost(doubts, x, P, notes, H, innovation_v):
                    notes[s.DOUBT], notes[s.UNMOVED] = 1.0, 0.0
                update(x, P, H, noise_variance(at, notes, innovation_v, bend_v, sigma_a), innovation_v, PH)
                notes[s.UNREAD_S] = 0.0

            weigh_offsets(x, P, notes, history[IDLE_C])
            outputs.soc[row, cell] = constrain(x, P, notes)
            variance = P[SOC, SOC] + notes[s.VARIANCE_SHIFT] + notes[s.DOUBT] ** 2 + doubts.soc**2
            outputs.soc_sigma[row, cell] = math.sqrt(min(variance, UNKNOWN_SOC**2))
            outputs.model_voltage_v[row, cell] = expected_v
            outputs.overpotential_v[row, cell] = at.load_v


@lean
def _doubt(notes: Floats, gap_s: float, unmoved: float) -> None:
    notes[s.UNMOVED] = unmoved * (notes[s.UNMOVED] if notes[s.DOUBT] else 1.0)
    notes[s.DOUBT] += UNKNOWN_CURRENT_C * gap_s / SECONDS_PER_HOUR
