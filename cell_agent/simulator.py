"""Runs the model forward, for any number of unlike cells."""

import numpy as np
from numpy.typing import ArrayLike

from cell_agent.circuit import (
    Circuit,
    next_hysteresis,
    place,
    relax_pairs,
    soc_change,
    terminal_voltage,
)
from cell_agent.compiled import kernel
from cell_agent.model import CellModel
from cell_agent.samples import Floats

SECONDS_PER_DAY = 86_400.0


class CellSimulator:
    """Cells that start at rest. Its arrays have an entry per cell, and may be changed between runs."""

    def __init__(
        self,
        model: CellModel,
        soc: ArrayLike,
        capacity_scale: ArrayLike = 1.0,
        resistance_scale: ArrayLike = 1.0,
        leak_per_day: ArrayLike = 0.0,
    ) -> None:
        self.model = model
        given = np.broadcast_arrays(np.atleast_1d(soc), capacity_scale, resistance_scale, leak_per_day)
        self.soc, self.capacity_scale, self.resistance_scale, self.leak_per_day = np.array(given, dtype=float)
        self.hysteresis = np.zeros(len(self.soc))
        self.pair_a = np.zeros((len(self.soc), len(model.rc_pairs)))

    def run(
        self, step_s: ArrayLike, current_a: ArrayLike, temperature_c: ArrayLike = 25.0
    ) -> tuple[Floats, Floats]:
        """Voltage and SOC at the end of each step, (rows, cells). The current is (rows,) or (rows, cells)."""
        current = np.asarray(current_a, dtype=float)
        shape = len(current), len(self.soc)
        voltage_v, soc = np.empty(shape), np.empty(shape)
        _simulate(
            self.model.circuit,
            (self.capacity_scale, self.resistance_scale, self.leak_per_day),
            (self.soc, self.hysteresis, self.pair_a),
            np.full(len(current), step_s, dtype=float),
            np.full(shape, current[:, None] if current.ndim == 1 else current),
            np.full(shape, temperature_c, dtype=float),
            voltage_v,
            soc,
        )
        return voltage_v, soc


@kernel
def _simulate(
    circuit: Circuit,
    health: tuple[Floats, Floats, Floats],
    state: tuple[Floats, Floats, Floats],
    step_s: Floats,
    current_a: Floats,
    temperature_c: Floats,
    voltage_v: Floats,
    soc: Floats,
) -> None:
    capacity_scale, resistance_scale, leak_per_day = health
    z, h, pair_a = state
    for row in range(len(step_s)):
        for cell in range(len(z)):
            dt, i = step_s[row], current_a[row, cell]
            at_temperature = place(circuit.temperature_c, temperature_c[row, cell])
            moved = soc_change(circuit, i, dt, at_temperature) / capacity_scale[cell]
            z[cell] += moved - leak_per_day[cell] * dt / SECONDS_PER_DAY
            h[cell] = next_hysteresis(circuit, h[cell], moved)
            relax_pairs(circuit, pair_a[cell], i, dt)

            volts, overpotential_v = terminal_voltage(
                circuit, z[cell], h[cell], i, pair_a[cell], at_temperature
            )
            voltage_v[row, cell] = volts + (resistance_scale[cell] - 1) * overpotential_v
            soc[row, cell] = z[cell]
