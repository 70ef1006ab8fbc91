"""The default EKF against filterpy and against Bayes's rule, both set up from docs/theory.md alone."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from scipy.stats import multivariate_normal, norm

from cell_agent.agents import CellAgents
from cell_agent.estimators.ekf import state as s
from cell_agent.estimators.ekf.history import PAIR_A
from cell_agent.estimators.ekf.hypotheses import weigh_hypotheses
from cell_agent.library import load_cell
from cell_agent.samples import Samples
from cell_agent.simulator import CellSimulator

MODEL = load_cell("chen2013")
CAPACITY_AH, R0_OHM, R_OHM, TAU_S = 20, 0.0013, np.array([0.0024, 0.0042]), np.array([1.0574, 71.866])
REST_VARIANCE, LOAD_VARIANCE = 0.005**2 + 0.0015**2, 0.1**2 + 0.03**2


class Oracle(ExtendedKalmanFilter):
    def __init__(self, state):
        super().__init__(s.STATES, 1)
        self.x, self.P = state["filter.x"][:, 0], covariance(state)
        self.pair_a = state["filter.pairs"][PAIR_A]
        self.overpotential_v2, self.misfit_v2 = state["filter.notes"][
            0, [s.OVERPOTENTIAL_V2, s.INNOVATION_V2]
        ]

    def predict_x(self, u):
        self.x = u

    def step(self, dt, i, sigma_a, v, aux):
        """`aux` gives the reweighting by hypotheses, which the other tests check."""
        z, offset, gain, resistance, *past, lasting, passing = self.x
        hours, c_rate = dt / 3600, i / CAPACITY_AH
        ages = [0, hours / 4320, 0, hours / 3, 0, 0, hours / 10 + abs(c_rate) * hours / 0.5, dt / 150]
        kept = np.exp(np.negative(ages))
        self.F = np.diag(kept)
        self.F[0, 1:3] = -(1 + gain) * hours, (c_rate - offset) * hours
        self.Q = np.diag(np.square([0, 0.01, 0, 0.3, 0, 0, 1, 1]) * (1 - kept**2))
        self.Q[0, 0] = 0.001**2 * hours + (sigma_a / CAPACITY_AH * hours) ** 2
        self.Q[2, 2] = 0.03**2 * abs(c_rate) * hours / 200
        z += (1 + gain) * (c_rate - offset) * hours
        self.predict(
            np.array([z, offset * kept[1], gain, resistance, *past, lasting * kept[6], passing * kept[7]])
        )

        self.pair_a = i + np.exp(-dt / TAU_S) * (self.pair_a - i)
        overpotential_v = R0_OHM * i + R_OHM @ self.pair_a
        self.overpotential_v2 += (overpotential_v**2 - self.overpotential_v2) * dt / (dt + 30)
        at = z + aux[s.SOC_SHIFT]
        reach = np.sqrt(3 * (self.P[0, 0] + aux[s.VARIANCE_SHIFT])) + 0.002
        low_v, ocv_v, high_v = MODEL.ocv([at - reach, at, at + reach])
        bend_v, total_ohm = (low_v + high_v) / 2 - ocv_v, R0_OHM + R_OHM.sum()
        H = np.zeros(s.STATES)
        H[:4] = (high_v - low_v) / (2 * reach), -total_ohm * CAPACITY_AH, 0, overpotential_v
        H[6:] = np.sqrt([1.5**2 * REST_VARIANCE + bend_v**2, 0.6**2 * LOAD_VARIANCE * self.overpotential_v2])
        expected_v = ocv_v + bend_v / 3 + overpotential_v + H @ self.x - H[0] * at

        self.misfit_v2 += ((v - expected_v) ** 2 - self.misfit_v2) * dt / (dt + 60)
        noise = (
            9 * REST_VARIANCE
            + 0.64 * LOAD_VARIANCE * self.overpotential_v2
            + 16 * bend_v**2
            + 6.25 * self.misfit_v2
        )
        R = 0.002**2 + noise * (1 + 5 / dt) + (sigma_a * total_ohm / 2) ** 2
        self.update(v, lambda _: H[None], lambda _: expected_v, R)


def covariance(state):
    upper = np.triu(state["filter.P"][:, :, 0])
    return upper + np.triu(upper, 1).T


def test_state_and_covariance_follow_filterpy():
    rng = np.random.default_rng(1)
    step_s, current_a = rng.choice([0.5, 2, 7, 20], 900), rng.normal(-5, 15, 900)
    voltage_v, _ = CellSimulator(MODEL, 0.85, 0.97, 1.2).run(step_s, current_a)
    voltage_v += rng.normal(0, 0.002, voltage_v.shape)
    samples = Samples(np.cumsum(step_s), current_a + 0.2, voltage_v, np.full(voltage_v.shape, 25.0))
    agents = CellAgents(MODEL, 1)
    agents.step(samples[:600])  # past the first hour, in which the priors still move
    oracle = Oracle(agents.state())

    for row in range(600, 900):
        dt, aux = step_s[row], agents.state()["filter.notes"][0]
        sigma_a = 0.3 * abs(current_a[row] - current_a[row - 1])
        oracle.step(dt, samples.current_a[row], sigma_a, voltage_v[row, 0], aux)
        agents.step(samples[row : row + 1])
        np.testing.assert_allclose(agents.state()["filter.x"][:, 0], oracle.x, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(covariance(agents.state()), oracle.P, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(("estimate_c", "idle_c_rate"), [(0.002, 0.0), (0.012, 0.02), (-0.015, 0.02)])
def test_reweighting_equals_bayes_rule_with_the_mixed_prior(estimate_c, idle_c_rate):
    x, P, aux = np.zeros(s.STATES), np.eye(s.STATES), np.zeros(s.AUX_COLUMNS)
    x[s.OFFSET], P[:2, :2] = estimate_c, [[0.03**2, -1e-4], [-1e-4, 0.005**2]]
    weigh_hypotheses(s.Sigmas(0.1, 0.3, 0.1), x, P, aux, idle_c_rate)

    offset = np.linspace(-0.06, 0.06, 12_001)
    wide = norm.pdf(offset, 0, 0.01)
    narrow = [wide * norm.pdf(offset, centre, 0.001) for centre in (0, idle_c_rate)]
    prior = sum(p / p.sum() for p in narrow) + 0.2 * wide / wide.sum()
    weight = norm.pdf(offset, estimate_c, 0.005) / wide * prior
    soc = -1e-4 / 0.005**2 * (offset - estimate_c)
    mean = np.average(soc, weights=weight)
    variance = np.average((soc - mean) ** 2, weights=weight) + 0.03**2 - 1e-8 / 0.005**2
    assert aux[s.SOC_SHIFT] == pytest.approx(mean, rel=1e-4)
    assert P[0, 0] + aux[s.VARIANCE_SHIFT] == pytest.approx(variance, rel=1e-4)


@pytest.mark.parametrize("inverse_capacity", [0.0, 0.04, 0.11])
def test_reweighting_for_the_capacity_equals_bayes_rule_too(inverse_capacity):
    x, P, aux = np.zeros(s.STATES), np.eye(s.STATES), np.zeros(s.AUX_COLUMNS)
    x[1:3] = 0.004, inverse_capacity
    P[:3, :3] = [[0.03**2, -6e-5, -5e-4], [-6e-5, 0.005**2, 4e-5], [-5e-4, 4e-5, 0.03**2]]
    weigh_hypotheses(s.Sigmas(0.02, 0.3, 0.07), x, P, aux, 0.01)

    offset, capacity = grid = np.mgrid[-0.04:0.04:321j, -0.3:0.3:241j].reshape(2, -1)
    wide = norm.pdf(offset, 0, 0.01)
    narrow = [wide * norm.pdf(offset, centre, 0.001) for centre in (0, 0.01)]
    weight = (sum(p / p.sum() for p in narrow) + 0.2 * wide / wide.sum()) / wide
    as_fitted = norm.pdf(capacity, 0, 0.02) / norm.pdf(capacity, 0, 0.07)
    weight *= multivariate_normal.pdf(grid.T, x[1:3], P[1:3, 1:3])
    gains = np.linalg.solve(P[1:3, 1:3], P[0, 1:3])
    soc = (grid.T - x[1:3]) @ gains
    mean = np.average(soc, weights=weight * (as_fitted + 0.01))
    square = np.average((soc - mean) ** 2, weights=weight * (as_fitted + 0.1))
    variance = square + P[0, 0] - gains @ P[0, 1:3]
    assert aux[s.SOC_SHIFT] == pytest.approx(mean, rel=1e-4)
    assert P[0, 0] + aux[s.VARIANCE_SHIFT] == pytest.approx(variance, rel=1e-4)
