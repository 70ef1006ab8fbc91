"""The model's equations against an ODE solver, and rescaling."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cell_agent.library import load_cell
from cell_agent.simulator import CellSimulator


@pytest.mark.parametrize("step_s", [0.1, 3.0, 600.0])
def test_any_step_matches_the_differential_equations(step_s):
    """Forward Euler diverges above 2 s on this cell."""
    model, current_a = load_cell("chen2013"), [-20.0, 10.0, 0.0, -40.0]
    r_ohm, c_farad = np.array([0.0024, 0.0042]), np.array([440.57, 17111.0])

    def rates(_, state, i):
        return [i / 72_000, *(i / c_farad - state[1:] / (r_ohm * c_farad))]

    state, expected_v = [0.9, 0, 0], []
    for i in current_a:
        state = solve_ivp(rates, (0, step_s), state, "LSODA", args=(i,), rtol=1e-9, atol=1e-11).y[:, -1]
        expected_v.append(model.ocv(state[0]) + state[1:].sum() + 0.0013 * i)
    voltage_v, soc = CellSimulator(model, 0.9).run(step_s, current_a)
    np.testing.assert_allclose(voltage_v[:, 0], expected_v, atol=2e-6)
    assert soc[-1, 0] == pytest.approx(state[0])


def test_one_long_step_equals_many_short_ones_with_every_nonlinear_part():
    model, current_a = load_cell("lfp"), np.array([-5.0, 2.0, 0.0, 0.3])
    coarse, _ = CellSimulator(model, 0.8).run(500, current_a, 12.0)
    fine, _ = CellSimulator(model, 0.8).run(1, np.repeat(current_a, 500), 12.0)
    np.testing.assert_allclose(coarse, fine[499::500], atol=1e-10)


def test_brief_regeneration_barely_leaves_the_discharge_branch():
    cell = CellSimulator(load_cell("lfp").scaled(1.0), 0.8)
    cell.run([900, 10], [-1.0, 1.0])
    assert -1 < cell.hysteresis[0] < -0.9
    cell.run([900], [1.0])
    assert cell.hysteresis[0] == 1


def test_cells_in_parallel_behave_as_one_larger_cell():
    model, current_a = load_cell("nca"), np.array([-6.0, 2.0, 0.0])
    one, _ = CellSimulator(model, 0.7).run(60, current_a, 5.0)
    three, _ = CellSimulator(model.scaled(3 * model.capacity_ah), 0.7).run(60, 3 * current_a, 5.0)
    np.testing.assert_allclose(one, three)
