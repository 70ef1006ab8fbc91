"""Guards the accuracy of the fit and the default EKF on real cells, with logs that the fit has not seen."""

from dataclasses import replace

import pytest

from benchmarks.estimators.cells import LFP, SUITES, fitted
from benchmarks.estimators.comparison import SCENARIOS, score
from cell_agent.identification.fit import fit_cell

# Mean RMSE in points: as logged, from a wrong guess, with a current offset, from a start under load.
TARGETS = [(0.42, 0.42, 0.65, 0.62), (0.44, 0.44, 0.72, 2.35), (0.9, 0.9, 1.1, 4.0)]


@pytest.mark.parametrize(("suite", "targets"), list(zip(SUITES, TARGETS, strict=True)))
def test_the_soc_is_right_and_its_error_bar_honest(data, suite, targets):
    cell, patterns = SUITES[suite]
    rmses, inside = score(fitted(cell, data), cell.capacity_ah, cell.runs(data, *patterns), "ekf")
    for scenario, rmse, target in zip(SCENARIOS, rmses, targets, strict=True):
        assert rmse <= target, scenario
    assert inside >= 0.93


def test_a_fit_without_soc_ref_is_nearly_as_good(data):
    logs = [replace(run.as_log(), soc_ref=None) for run in LFP.runs(data, *LFP.fitted_on)]
    model = fit_cell(logs, LFP.capacity_ah).model
    rmses, inside = score(model, LFP.capacity_ah, LFP.runs(data, "dyn10_15c", "udds_*"), "ekf")
    assert max(rmses[:3]) < 1.7
    assert inside >= 0.85
