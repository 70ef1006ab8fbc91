"""Measures how wrong the fitted model is, over SOC and temperature, so that no filter needs tuning."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cell_agent.identification.regression import Grid
from cell_agent.identification.traces import Rows
from cell_agent.samples import Floats

LEAST_REST_V = 0.001
LEAST_LOAD = 0.02
SMOOTHING = 1.0
"""The pull between neighbouring entries, in independent readings."""


class ErrorModel:
    """variance = rest_v(z, T)^2 + (load(z, T) * overpotential)^2, fitted by maximum likelihood."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.rest_v = np.full(grid.shape, 0.01)
        self.load = np.full(grid.shape, 0.1)

    def variance(self, rows: Rows, load_v: Floats) -> Floats:
        basis = self.grid.basis(rows.soc, rows.temperature_c)
        return np.asarray((basis @ self.rest_v.ravel()) ** 2 + (basis @ self.load.ravel() * load_v) ** 2)

    def refit(self, rows: Rows, weight: Floats, residual_v: Floats, load_v: Floats) -> None:
        """Fisher scoring on the logarithms of the entries."""
        basis, steps = self.grid.basis(rows.soc, rows.temperature_c), self.grid.steps()
        smoothing = sparse.block_diag([SMOOTHING * steps.T @ steps] * 2)
        for _ in range(4):
            x = np.log([self.rest_v, self.load]).ravel()
            rest, load = np.exp(2 * basis @ x.reshape(2, -1).T).T
            variance = rest + load * load_v**2
            share = (rest / variance)[:, None]
            jacobian = sparse.hstack([basis * share, basis * (1 - share)], format="csr")
            score = jacobian.T @ (weight * (np.minimum(residual_v**2 / variance, 25) - 1)) - smoothing @ x
            information = 2 * jacobian.T @ (jacobian * weight[:, None]) + smoothing
            x += np.clip(spsolve((information + 0.1 * sparse.eye_array(len(x))).tocsc(), score), -0.7, 0.7)
            rest_v, load = np.exp(x).reshape(2, *self.grid.shape)
            self.rest_v, self.load = np.maximum(rest_v, LEAST_REST_V), np.clip(load, LEAST_LOAD, 1)
