"""Each kernel against its equations, and what its feedback adds to counting."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy import linalg

from benchmarks.estimators.runs import Run, drive
from cell_agent import load_cell
from cell_agent.circuit import place
from cell_agent.estimators import kalman, maybeck, pi, rbf_ekf, tracking, ukf
from cell_agent.simulator import CellSimulator

CHEN = load_cell("chen2013")
X = np.array([0.4, 0.002, -0.003])
P = np.array([[4e-3, 1e-5, -2e-5], [1e-5, 1e-4, 1e-5], [-2e-5, 1e-5, 2e-4]])


def test_the_linear_update_is_filterpys():
    C, x, covariance = np.array([0.7, 1, 1]), X.copy(), P.copy()
    theirs = KalmanFilter(3, 1)
    theirs.x, theirs.P = X.copy(), P.copy()
    theirs.update(C @ X + 0.02, R=1e-4, H=C[None])
    kalman.linear_update(x, covariance, C, 1e-4, 0.02)
    np.testing.assert_allclose(x, theirs.x)
    np.testing.assert_allclose(covariance, theirs.P)


def test_the_unscented_update_is_filterpys():
    step = tracking.Step(1.0, 0.0, -20.0, 0.0, -20.0, 3.69, place(CHEN.circuit.temperature_c, 25.0))
    track, x, covariance = tracking.new_tracks(CHEN, X[:1])[0][0], X.copy(), P.copy()
    points = MerweScaledSigmaPoints(3, ukf.ALPHA, ukf.BETA, ukf.KAPPA)
    theirs = UnscentedKalmanFilter(
        3, 1, 1.0, lambda s: [CHEN.ocv(s[0]) + s[1] + s[2] - 20 * 0.0013], lambda s, dt: s, points
    )
    theirs.x, theirs.P, theirs.Q = X.copy(), P.copy(), np.zeros((3, 3))
    theirs.predict()
    theirs.update([3.69], R=1e-4)
    ukf.unscented_update(CHEN.circuit, step, track, x, covariance, 1e-4)
    np.testing.assert_allclose(x, theirs.x)
    np.testing.assert_allclose(covariance, theirs.P)


def test_maybecks_noise_is_the_mean_of_five_terms_without_its_negative_part():
    window, added = maybeck.new_windows(1, 2)[0], np.zeros((2, 2))
    along, across = np.array([0.6, 0.8]), np.array([0.8, -0.6])
    for moved in (100, 1, 2, 3, 4, 5):
        maybeck.remember(window, np.zeros(2), np.outer(across, across), moved * along, np.zeros((2, 2)))
    maybeck.add_process_noise(window, added)
    np.testing.assert_allclose(added, (1 + 4 + 9 + 16 + 25) / 5 * np.outer(along, along))


@pytest.mark.parametrize("slope_v", [0.03, 0.28, 0.99])
def test_the_pi_gains_solve_the_riccati_equation(slope_v):
    variance, dt_s = 1e-4, 0.01
    r = variance * tracking.ERROR_MEMORY_S
    hours = 3600.0  # the solver needs numbers of like size
    A, C = np.array([[0, 1], [0, 0]]), np.array([[slope_v, 0]])
    riccati = linalg.solve_continuous_are(A.T, C.T, np.diag([0, pi.DRIFT_DENSITY * hours**3]), r / hours)
    gains = (riccati @ C.T / (r / hours)).ravel() / [hours, hours**2]
    np.testing.assert_allclose(np.divide(pi.scheduled_gains(slope_v, variance, dt_s), dt_s), gains, rtol=1e-3)


def test_the_networks_derivative_is_its_slope():
    network = rbf_ekf.RbfEkf(load_cell("nmc"), np.ones(1)).network
    (below, _), (_, derivative), (above, _) = (
        rbf_ekf.network_voltage(network, 3.7 + step_v, 0.6, -1.0, (3, 0.5)) for step_v in (-1e-4, 0, 1e-4)
    )
    assert derivative == pytest.approx((above - below) / 2e-4, rel=1e-4)


def cycled(cells, hours):
    """Around the SOC that the cells have, at 2 s."""
    c_rate = drive(1800 * hours, 0, 0.5) + 0.3 * np.cos(np.arange(1800 * hours) / 1800 * np.pi)
    return Run.simulate(cells, (c_rate - c_rate.mean()) * cells.model.capacity_ah, step_s=2.0)


@pytest.mark.parametrize("estimator", ["plain-ekf", "ukf", "aekf", "pi", "rbf-ekf"])
def test_feedback_holds_the_soc_against_a_current_offset(estimator):
    cell = load_cell("nmc")
    run = cycled(CellSimulator(cell, 0.7), hours=12).misread(current_a=cell.capacity_ah / 50)
    assert abs(run.error(cell, "coulomb")[-1, 0]) > 15
    assert np.abs(run.error(cell, estimator)).max() < 4


def test_the_integral_takes_away_the_error_that_an_offset_leaves_to_proportional_feedback():
    cell = load_cell("xu2014")
    run = Run.simulate(CellSimulator(cell, 0.8), np.zeros(5000), step_s=10.0).misread(current_a=0.4)
    # No feedback can see the part that the false current causes over the model's resistances.
    unseen = -100 * 0.4 * cell.resistance(0.8, seconds=1e6) / cell.ocv_slope(0.75)
    assert run.error(cell, "pi")[-1, 0] == pytest.approx(unseen, abs=0.05)
    assert run.error(cell, "plain-ekf")[-1, 0] > unseen + 0.2


def test_adaptive_noise_recovers_sooner_from_a_jump_that_no_current_explains():
    cell, error = CHEN, {}
    currents_a = drive(4000, 0, 8)
    before, after = (Run.simulate(CellSimulator(cell, soc), currents_a) for soc in (0.9, 0.6))
    before.samples.voltage_v[2000:], before.soc[2000:] = after.samples.voltage_v[2000:], after.soc[2000:]
    for estimator in ("plain-ekf", "aekf"):
        error[estimator] = abs(before.error(cell, estimator)[2150, 0])
    assert error["aekf"] < error["plain-ekf"] / 2
