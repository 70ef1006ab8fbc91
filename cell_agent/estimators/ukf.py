"""The unscented Kalman filter of Yan, Zhang, Du and Cheng 2018. Numbers in brackets are its equations.

The state equation is linear, so sigma points would give exactly the time update that the EKF has (27-29).
"""

import math

import numpy as np

from cell_agent.circuit import Circuit
from cell_agent.compiled import kernel
from cell_agent.estimators.base import Outputs
from cell_agent.estimators.kalman import SOC, CircuitFilter, correct, output, predict
from cell_agent.estimators.tracking import Step, as_white_noise, finish, model_variance, step_at
from cell_agent.samples import Floats
from cell_agent.screening import Inputs

ALPHA = 1.0
"""The paper has 0.02. Points so close together take each corner of an OCV table for a sharp bend."""
BETA = 2.0
KAPPA = 1.0


class Ukf(CircuitFilter):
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
                R = as_white_noise(track, model_variance(circuit, step, x[SOC], load_v))
                unscented_update(circuit, step, track, x, P, R)
            finish(step, track, outputs, (row, cell), (x[SOC], P[SOC, SOC] + shift**2, predicted_v, load_v))


@kernel
def unscented_update(circuit: Circuit, step: Step, track: Floats, x: Floats, P: Floats, R: float) -> None:
    n = len(x)
    lambda_ = ALPHA**2 * (n + KAPPA) - n  # (26)
    W_0, W_i = lambda_ / (n + lambda_), 1 / (2 * (n + lambda_))  # (22, 23, 25)
    W_0c = W_0 + 1 - ALPHA**2 + BETA  # (24)

    root = _cholesky(P)
    chi, y = np.empty((2 * n, n)), np.empty(2 * n)
    y_0 = output(circuit, step, track, x)[0]
    y_mean = W_0 * y_0
    for i in range(2 * n):
        spread = math.sqrt(n + lambda_) * (1 if i < n else -1)
        for a in range(n):
            chi[i, a] = x[a] + spread * root[a, i % n]  # (21)
        y[i] = output(circuit, step, track, chi[i])[0]  # (30)
        y_mean += W_i * y[i]  # (31)

    P_yy, P_xy = R + W_0c * (y_0 - y_mean) ** 2, np.zeros(n)
    for i in range(2 * n):
        P_yy += W_i * (y[i] - y_mean) ** 2  # (32)
        for a in range(n):
            P_xy[a] += W_i * (chi[i, a] - x[a]) * (y[i] - y_mean)  # (33)
    correct(x, P, P_xy, P_yy, step.voltage_v - y_mean)  # (34-36)


@kernel
def _cholesky(P: Floats) -> Floats:
    """The lower root of P. Unlike LAPACK's, it accepts a state that is known exactly."""
    root = np.zeros(P.shape)
    for a in range(len(P)):
        for b in range(a + 1):
            rest = P[a, b]
            for c in range(b):
                rest -= root[a, c] * root[b, c]
            if a == b:
                root[a, a] = math.sqrt(max(rest, 0.0))
            elif root[b, b] > 0:
                root[a, b] = rest / root[b, b]
    return root
