"""The default EKF against filterpy and batched NumPy, on one core, in CPU time.

The peers are plain EKFs with as many states, the same RC pairs and the same tables. They leave out what the
default adds (screening, the start, the offset hypotheses), and so do less work for each step. Both get
the model's voltage and slopes from one NumPy function, which is part of their time.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks.speed.figure import Figure
from cell_agent.agents import CellAgents
from cell_agent.circuit import FIRST_PAIR, HYSTERESIS, OCV, R0
from cell_agent.estimators.ekf.state import STATES
from cell_agent.library import load_cell
from cell_agent.samples import Floats, Samples
from cell_agent.simulator import CellSimulator

CELLS = 96
ROUNDS = 7
BLOCK_ROWS = 100
MODEL = load_cell("nca")
CIRCUIT = MODEL.circuit
PAIRS = len(CIRCUIT.tau_s)

# The peers' states: SOC, the current in each pair, the hysteresis, and voltage biases to fill up.
SOC, PAIR_A, BRANCH, BIAS = 0, slice(1, 1 + PAIRS), 1 + PAIRS, slice(2 + PAIRS, STATES)
F = np.diag([1, *np.exp(-1 / CIRCUIT.tau_s), *np.ones(STATES - 1 - PAIRS)])
B = np.array([1 / (3600 * CIRCUIT.capacity_ah), *(1 - np.diag(F)[1:])])
B[BRANCH] = B[SOC] / CIRCUIT.hysteresis_soc
Q, R = 1e-10 * np.eye(STATES), 1e-3
FIRST_X = np.array([0.7, *np.zeros(STATES - 1)])
FIRST_P = np.diag([0.01, *np.full(STATES - 1, 1e-6)])
SATURATION_A = np.minimum(CIRCUIT.saturation_a, 1e6)


def drive(rows: int, cells: int) -> tuple[Samples, Floats]:
    """A drive at 1 Hz, and the true SOC at its end."""
    rng = np.random.default_rng(0)
    current_a = np.repeat(rng.normal(-0.2, 0.5, rows), 5)[:rows] * MODEL.capacity_ah
    temperature_c = np.tile(rng.uniform(20, 30, cells), (rows, 1))
    voltage_v, soc = CellSimulator(MODEL, rng.uniform(0.75, 0.8, cells)).run(1, current_a, temperature_c)
    voltage_v += rng.normal(0, 0.001, voltage_v.shape)
    return Samples(np.arange(float(rows)), current_a, voltage_v, temperature_c), soc[-1]


def voltage_and_slopes(x: Floats, current_a: float, temperature_c: Floats) -> tuple[Floats, Floats]:
    """For one cell, (states,), or for many, (cells, states)."""
    z, u = divmod(np.interp(x[..., SOC], CIRCUIT.soc, SOC_INDEX), 1)
    t, w = divmod(np.interp(temperature_c, CIRCUIT.temperature_c, TEMPERATURE_INDEX), 1)
    z, t, u, w = z.astype(int), t.astype(int), u[..., None], w[..., None]
    low = (1 - w) * CIRCUIT.table[t, z] + w * CIRCUIT.table[t + 1, z]
    rise = (1 - w) * CIRCUIT.table[t, z + 1] + w * CIRCUIT.table[t + 1, z + 1] - low
    at, pair_a = low + u * rise, x[..., PAIR_A] / SATURATION_A
    r_ohm = np.where(pair_a > 0, at[..., FIRST_PAIR + 1 :: 2], at[..., FIRST_PAIR::2])
    voltage_v = (
        at[..., OCV] + at[..., HYSTERESIS] * x[..., BRANCH] + at[..., R0 + (current_a > 0)] * current_a
    )
    voltage_v = voltage_v + (r_ohm * SATURATION_A * np.arcsinh(pair_a)).sum(-1) + x[..., BIAS].sum(-1)
    H = np.ones_like(x)
    H[..., SOC], H[..., BRANCH] = rise[..., OCV] / SOC_STEP[z], at[..., HYSTERESIS]
    H[..., PAIR_A] = r_ohm / np.hypot(1, pair_a)
    return voltage_v, H


SOC_INDEX, SOC_STEP = np.arange(float(len(CIRCUIT.soc))), np.diff(CIRCUIT.soc)
TEMPERATURE_INDEX = np.arange(float(len(CIRCUIT.temperature_c)))


def with_filterpy(samples: Samples) -> Floats:
    socs = []
    for cell in range(samples.cells):
        ekf = ExtendedKalmanFilter(STATES, 1)
        ekf.x, ekf.P, ekf.F, ekf.B, ekf.Q, ekf.R = FIRST_X.copy(), FIRST_P.copy(), F, B, Q, R
        for row, current_a in enumerate(samples.current_a.tolist()):
            ekf.predict(current_a)
            expected_v, H = voltage_and_slopes(ekf.x, current_a, samples.temperature_c[row, cell])
            ekf.update(samples.voltage_v[row, cell], lambda _, H=H: H[None], lambda _, v=expected_v: v)
        socs.append(ekf.x[SOC])
    return np.array(socs)


def with_numpy(samples: Samples) -> Floats:
    x, P = np.tile(FIRST_X, (samples.cells, 1)), np.tile(FIRST_P, (samples.cells, 1, 1))
    f = np.diag(F)
    ff = np.outer(f, f)
    for row, current_a in enumerate(samples.current_a.tolist()):
        x, P = f * x + B * current_a, ff * P + Q
        expected_v, H = voltage_and_slopes(x, current_a, samples.temperature_c[row])
        PH = (P @ H[:, :, None])[:, :, 0]
        K = PH / ((H * PH).sum(axis=1) + R)[:, None]
        x += K * (samples.voltage_v[row] - expected_v)[:, None]
        P -= K[:, :, None] * PH[:, None, :]
    return x[:, SOC]


def with_packwatch(samples: Samples) -> Floats:
    agents = CellAgents(MODEL, samples.cells)
    for first in range(0, len(samples), BLOCK_ROWS):
        soc = agents.step(samples[first : first + BLOCK_ROWS]).soc
    return soc[-1]


def timer(run: Callable[[Samples], Floats], rows: int, cells: int) -> Callable[[], float]:
    """Each call gives the microseconds for one step of one cell, from a run that found the SOC."""
    samples, true_soc = drive(rows, cells)

    def timed() -> float:
        began = time.process_time()
        soc = run(samples)
        spent = time.process_time() - began
        if not np.abs(soc - true_soc).max() < 0.05:
            raise RuntimeError(f"{run.__name__} did not find the SOC, so its time means nothing")
        return 1e6 * spent / (rows * cells)

    return timed


def measure() -> Iterator[Figure]:
    timers = [
        timer(with_packwatch, 3600, CELLS),
        timer(with_packwatch, 3600, 10 * CELLS),
        timer(with_filterpy, 20, CELLS),
        timer(with_numpy, 1000, CELLS),
    ]
    ours, many, filterpy, numpy = np.min([[timed() for timed in timers] for _ in range(ROUNDS)], axis=0)
    yield Figure("EKF over filterpy", filterpy / ours, basis=_basis(ours, filterpy), at_least=300)
    yield Figure("EKF over batched NumPy", numpy / ours, basis=_basis(ours, numpy), at_least=5)
    yield Figure("EKF time for ten times the cells", 10 * many / ours, basis=_basis(many, ours), at_most=11)

    command = [sys.executable, "-m", __name__]
    plain = float(subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}))
    yield Figure("Uncompiled EKF over filterpy", filterpy / plain, basis=_basis(plain, filterpy))
    yield Figure("Uncompiled EKF, 96 cells at 1 Hz", plain * CELLS / 1e4, unit="% of a core")


def _basis(first_us: float, second_us: float) -> str:
    return f"{first_us:.3g} and {second_us:.3g} µs per cell and step"


if __name__ == "__main__":
    print(timer(with_packwatch, 1000, 12)())
