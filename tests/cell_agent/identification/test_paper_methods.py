"""What the papers add to the fit: Chen's identification, Yan's capacity table and the RBF network."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from benchmarks.estimators.papers import chen_pulse_test
from benchmarks.estimators.runs import Run, drive
from cell_agent import load_cell
from cell_agent.identification import chen, rbf
from cell_agent.identification.capacity import available_capacity
from cell_agent.identification.traces import clean
from cell_agent.simulator import CellSimulator
from tests.logs import packwatch, write_log

CHEN = load_cell("chen2013")


def test_the_difference_equation_alone_gives_the_time_constants_of_a_clean_log():
    trace = clean(chen_pulse_test(noise_v=0).as_log(), 20)
    taus_s = chen.difference_equation_taus([trace], [trace.voltage_v - CHEN.ocv(trace.soc)])
    assert taus_s == pytest.approx([1.0574, 71.866], rel=1e-4)


@pytest.mark.parametrize(("method", "estimator"), [("chen", "plain-ekf"), ("yan", "ukf")])
def test_a_papers_fit_gives_a_cell_file_that_selects_its_filter(tmp_path, method, estimator):
    log = write_log(tmp_path / "pulses.csv", chen_pulse_test(noise_v=0.001).samples)
    result = packwatch("fit", log, "--capacity-ah", 20, "--method", method, "-o", tmp_path / "cell.json")
    assert result.exit_code == 0, result.output
    model = load_cell(tmp_path / "cell.json")
    assert (model.estimator, model.available_capacity is not None) == (estimator, method == "yan")
    assert f"--method {method}" in model.provenance.command
    run = Run.simulate(CellSimulator(CHEN, 0.9), drive(2000, -10, 15))
    assert run.rmse(run.error(model, estimator)) < 2


def test_chens_fit_says_that_it_needs_rests(tmp_path):
    log = write_log(tmp_path / "drive.csv", Run.simulate(CellSimulator(CHEN, 1), drive(6000, -12, 5)).samples)
    result = packwatch("fit", log, "--capacity-ah", 20, "--method", "chen", "-o", tmp_path / "cell.json")
    assert result.exit_code != 0
    assert "needs rests of 10 minutes at 8 or more SOCs" in result.output


def test_the_available_capacity_ends_where_the_voltage_under_load_reaches_the_limit():
    r0_ohm = {"temperature_c": [0, 25], "values": [0.03, 0.01]}
    limits = CHEN.limits.replace(min_voltage_v=3.4)
    table = available_capacity(CHEN.replace(r0_ohm=r0_ohm, rc_pairs=(), limits=limits))
    cut_off_v = 3.4 - 20 * np.outer([0.03, 0.01], table.c_rate)
    np.testing.assert_allclose(table.values, np.maximum(1 - CHEN.soc_at(cut_off_v), 0.2), atol=0.003)


def test_the_network_learns_from_the_logs_and_not_only_from_the_circuit():
    """The logged cell lies 40 mV above its circuit model."""
    runs = [Run.simulate(CellSimulator(CHEN, 0.9), drive(5000, -10, 15, seed)) for seed in range(2)]
    taught, unseen = (run.misread(voltage_v=0.04) for run in runs)
    network = rbf.train(CHEN, [clean(taught.as_log(), 20)])
    assert len(network.centres) == 30
    from_logs, from_circuit = (unseen.error(cell, "rbf-ekf") for cell in (CHEN.replace(rbf=network), CHEN))
    assert unseen.rmse(from_logs) < 2 < unseen.rmse(from_circuit)


def test_a_slow_log_teaches_only_where_the_current_was_steady():
    current_a = np.repeat([0.0, -10.0, 0.0], 20)
    trace = clean(Run.simulate(CellSimulator(CHEN, 0.9), current_a, step_s=60).as_log(), 20)
    assert len(rbf.logged_examples(trace, 20)) == 59 - 2
    assert len(rbf.logged_examples(replace(trace, time_s=trace.time_s / 60), 20)) == 59


@pytest.mark.parametrize("field", ["widths", "weights_v", "error_v", "centres", "temperature_c"])
def test_a_network_whose_parts_do_not_match_is_refused(field):
    network = rbf.network_of(CHEN)
    with pytest.raises(ValidationError, match="must have"):
        network.replace(**{field: getattr(network, field)[1:]})
