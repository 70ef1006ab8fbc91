"""Each paper's own experiment. docs/estimators.md has the figures, and explains those that differ."""

import numpy as np
import pytest

from benchmarks.estimators import papers
from cell_agent import load_cell
from cell_agent.simulator import CellSimulator


def test_chens_cell_has_the_papers_polynomial():
    soc = np.linspace(0, 1, 333)
    polynomial = [8.4073, -19.892, 11.497, 4.161, -4.5533, 0.34365, 0.64685, 3.5016]
    assert load_cell("chen2013").ocv(soc) == pytest.approx(np.polyval(polynomial, soc), abs=2e-4)


def test_chen_identifies_table_iii_from_a_pulse_test():
    assert papers.chen_identification() < 2.5


def test_chen_gets_from_empty_to_a_true_full_within_seconds():
    assert papers.chen_unknown_start("plain-ekf") <= 5


@pytest.mark.parametrize(("rate_hz", "points"), [(1, 0.2), (100, 0.04)])
def test_chen_shrugs_off_current_noise(rate_hz, points):
    assert 0 < papers.chen_current_noise("plain-ekf", rate_hz) <= points


def test_chens_wrong_parameters_cost_at_most_5_points():
    assert all(1 < points <= 4.3 for points in papers.chen_wrong_parameters("plain-ekf"))


@pytest.mark.parametrize("estimator", ["rbf-ekf", "aekf"])
def test_charkhgard_is_within_3_points_on_unseen_logs_and_recovers_in_150_s(data, estimator):
    assert max(papers.charkhgard_unseen_logs(data, estimator)) <= 2.5
    assert max(papers.charkhgard_restart(data, estimator)) <= 3.4  # from 65 points off


@pytest.mark.parametrize("estimator", ["plain-ekf", "ukf"])
def test_yan_needs_the_temperature_tables_and_bears_a_voltage_offset(data, estimator):
    models = papers.yan_models(data)
    tables = papers.yan_by_temperature(data, models["temperature tables"], estimator)
    warm_only = papers.yan_by_temperature(data, models["25 °C only"], estimator)
    offset = papers.yan_by_temperature(
        data, models["temperature tables"], estimator, offset_v=0.01, guess=0.5
    )
    assert max(tables.values()) <= 1.05
    assert max(offset.values()) <= 1.65
    assert all(warm_only[celsius] > 2 * tables[celsius] for celsius in ("0", "-10", "-20"))


def test_xus_cell_has_the_papers_segments():
    a = [0.0059, 0.0049, 0.0039, 0.0028, 0.0036, 0.006, 0.0082, 0.008, 0.009, 0.0099]
    b = [3.5052, 3.5188, 3.5397, 3.5728, 3.5416, 3.4199, 3.2864, 3.3004, 3.2232, 3.1364]
    percent = np.arange(5, 100, 10)
    assert load_cell("xu2014").ocv(percent / 100) == pytest.approx(a * percent + b, abs=0.003)


def test_xu_stays_within_2_points_after_a_start_40_points_off():
    seconds, worst = papers.xu_wrong_start("pi")
    assert seconds <= 300
    assert worst <= 1.3


@pytest.mark.parametrize(
    ("soc", "current_a", "tau_s", "r_i", "r_p"),
    [(0.95, -50, 45, 1.918, 0.599), (0.45, 50, 28, 1.259, 1.435), (0.15, -50, 25, 1.392, 1.259)],
)
def test_xu_and_gaos_cell_follows_the_papers_equations(soc, current_a, tau_s, r_i, r_p):
    cell = load_cell("xu-gao")
    voltage_v, socs = CellSimulator(cell, soc).run(30.0, [current_a])
    eta = 0.99 - 0.0001 * 50 if current_a < 0 else 0.9896 / (0.99 + 0.00026 * 50)
    assert socs[0, 0] - soc == pytest.approx(eta * current_a * 30 / 3600 / 48.5, rel=1e-4)
    load_v = current_a * (r_i + r_p * (1 - np.exp(-30 / tau_s))) / 1000
    assert voltage_v[0, 0] == pytest.approx(cell.ocv(socs[0, 0]) + np.sign(current_a) * 0.029 + load_v)


@pytest.mark.parametrize(("soc", "guess"), papers.XU_GAO_STARTS)
def test_xu_and_gao_recover_from_20_points_off_where_counting_does_not(soc, guess):
    assert papers.xu_gao_wrong_start("plain-ekf", soc, guess) < 0.2
    assert papers.xu_gao_wrong_start("coulomb", soc, guess) > 4.9  # the count stops at empty or full


def test_xu_and_gao_tell_two_series_cells_apart():
    true, estimated = papers.xu_gao_series_cells("plain-ekf")
    assert estimated == pytest.approx(true, rel=0.35)
    assert papers.xu_gao_series_cells("coulomb")[1] == pytest.approx(0, abs=0.1)
