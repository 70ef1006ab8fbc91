"""A lab fit is of one cell. Its sisters are a little smaller, and must still be followed honestly."""

import numpy as np
import pytest

from cell_agent.agents import CellAgents
from cell_agent.identification.assembly import FITTED
from cell_agent.library import load_cell, save_cell
from cell_agent.samples import Samples
from cell_agent.simulator import CellSimulator
from cell_agent.tables import constant
from pack_manager.learning.prior import is_fitted
from tests.pack_manager.test_learning import driven, taught

AS_FROM_A_LAB = FITTED.replace(rest_v=constant(0.004), load=constant(0.1))


@pytest.mark.parametrize("size", [0.95, 0.9])
@pytest.mark.parametrize("name", ["nca", "lfp"])
def test_a_smaller_sister_stays_inside_its_error_bar_on_the_reported_capacity(name, size, tmp_path):
    fitted = load_cell(name).scaled(100.0).replace(name="lab", uncertainty=AS_FROM_A_LAB)
    assert is_fitted(fitted)
    save_cell(fitted, tmp_path / "lab.json")
    simulator, samples = driven(100.0 * size, 0.5, fitted)
    pipeline, results = taught(samples, cell=str(tmp_path / "lab.json"))
    inside = np.abs(results.soc - simulator.true_soc) < 2 * results.soc_sigma
    assert inside.mean() > 0.9
    assert results.soc_sigma[-60:].max() < 0.05
    pack = pipeline.manager.report().pack
    assert abs(pack.capacity_ah - np.median(simulator.capacity_ah)) < 2 * pack.capacity_sigma_ah
    assert pipeline.agents.model.capacity_ah == pytest.approx(pack.capacity_ah, rel=1e-4)


@pytest.mark.parametrize(("size", "sigmas"), [(1.0, 1), (0.95, 2), (0.9, 3), (0.85, 3)])
def test_the_agents_alone_follow_a_sister_through_its_first_discharge(size, sigmas):
    fitted = load_cell("nca").replace(uncertainty=AS_FROM_A_LAB)
    current_a = np.r_[np.zeros(30), np.full(640, -size * fitted.capacity_ah / 2)]
    voltage_v, soc = CellSimulator(fitted.scaled(size * fitted.capacity_ah), 0.99).run(10.0, current_a)
    samples = Samples(10.0 * np.arange(len(current_a)), current_a, voltage_v, np.full(soc.shape, 25.0))
    estimates = CellAgents(fitted, 1).step(samples)
    assert (np.abs(estimates.soc - soc) < sigmas * estimates.soc_sigma).all()
    assert estimates.soc_sigma[30:].max() < 0.025
