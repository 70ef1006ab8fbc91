"""The fit, on tests of a simulated cell whose model is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from cell_agent.errors import CellModelError
from cell_agent.identification.fit import fit_cell
from cell_agent.identification.regression import solve_bounded
from cell_agent.identification.traces import CellLog
from cell_agent.library import load_cell
from cell_agent.simulator import CellSimulator

TRUE = load_cell("nmc").scaled(2.0).replace(hysteresis_soc=0.04)
SOC = np.linspace(0.15, 0.95, 17)


def record(name, current_a, step_s, temperature_c=25.0, soc=1.0, resistance_scale=1.0):
    cell = CellSimulator(TRUE, soc, resistance_scale=resistance_scale)
    cell.hysteresis[:] = 1
    voltage_v, soc = cell.run(step_s, current_a, temperature_c)
    rows = len(soc)
    noisy_v = voltage_v[:, 0] + np.random.default_rng(0).normal(0, 0.0005, rows)
    return CellLog(
        name, step_s * np.arange(rows), current_a, noisy_v, np.full(rows, temperature_c), soc[:, 0]
    )


def slow():
    return record("slow", np.repeat([0, -0.1, 0, 0.1, 0], [10, 1200, 60, 1200, 10]), 60.0)


def pulses(temperature_c=25.0, name="pulses", **options):
    block_a = np.repeat([0.0, -4, 0, 2, 0, -2, 0], [30, 10, 30, 10, 30, 150, 600])
    return record(name, np.tile(block_a, 10), 2.0, temperature_c, **options)


def drive(seed=0, name="drive", temperature_c=25.0, **options):
    current_a = np.repeat(np.random.default_rng(seed).normal(-1, 2, 600), 5)
    return record(name, np.r_[np.zeros(5), current_a], 1.0, temperature_c, **options)


def without_reference(*logs):
    return [replace(log, soc_ref=None) for log in logs]


def assert_true_ocv(model, within_v=0.004):
    np.testing.assert_allclose(model.ocv(SOC), TRUE.ocv(SOC), atol=within_v)


def test_recovers_the_cell_and_predicts_an_unseen_drive_between_the_temperatures():
    fit = fit_cell([slow(), pulses(), pulses(10.0, "cold"), drive()], 2.0)
    assert fit.warnings == []
    assert max(log.rms_error_v for log in fit.logs) < 0.004
    assert_true_ocv(fit.model)
    np.testing.assert_allclose(fit.model.hysteresis(SOC), 0.005, atol=0.002)
    for celsius in (10, 25):
        np.testing.assert_allclose(
            fit.model.resistance(SOC, celsius), TRUE.resistance(SOC, celsius), rtol=0.15
        )

    unseen = drive(1, temperature_c=18.0)
    voltage_v, _ = CellSimulator(fit.model, 1.0).run(1.0, unseen.current_a, 18.0)
    assert np.sqrt(np.mean((voltage_v[:, 0] - unseen.voltage_v) ** 2)) < 0.008


def test_without_a_reference_it_counts_from_full_and_places_the_rest_by_voltage():
    midway = drive(name="midway", soc=0.7)
    fit = fit_cell(without_reference(slow(), pulses(), midway), 2.0)
    assert fit.warnings == []
    assert_true_ocv(fit.model)
    np.testing.assert_allclose(fit.logs[2].soc, midway.soc_ref, atol=0.01)
    assert any("SOC of all or part of midway" in note for note in fit.notes)


def test_a_slow_test_that_does_not_close_is_named_and_bends_nothing():
    log = slow()
    drifting = replace(log, soc_ref=log.soc_ref - np.linspace(0, 0.1, len(log.soc_ref)))
    fit = fit_cell([drifting, pulses()], 2.0)
    (warning,) = fit.warnings
    assert warning.startswith("slow contradicts the other logs: its SOC is off")
    assert_true_ocv(fit.model)


def test_a_log_of_another_cell_is_named_and_outvoted():
    fit = fit_cell(
        [slow(), pulses(), drive(), drive(1, "second"), drive(2, "worn", resistance_scale=1.6)], 2.0
    )
    assert {warning.split()[0] for warning in fit.warnings} == {"worn"}
    assert fit.model.resistance(0.7) == pytest.approx(TRUE.resistance(0.7), rel=0.1)


def test_a_slow_discharge_alone_gives_an_ocv_and_says_what_it_cannot():
    log = slow()
    parts = log.time_s, log.current_a, log.voltage_v, np.full(len(log.time_s), np.nan)
    fit = fit_cell([CellLog("down", *(part[:1210] for part in parts))], 2.0)
    assert_true_ocv(fit.model, 0.015)
    for words in ("resistances are a guess", "Hysteresis cannot be told", "No temperature in down"):
        assert words in " ".join(fit.model.provenance.notes)
    assert fit.model.uncertainty.resistance > 0.5


def test_a_charge_that_ends_without_a_rest_ends_at_full():
    log = record("up", np.r_[np.zeros(5), np.full(570, 0.2)], 60.0, soc=0.05)
    np.testing.assert_allclose(fit_cell(without_reference(log), 2.0).logs[0].soc, log.soc_ref, atol=0.01)


def test_pulses_whose_discharges_were_not_logged_are_called_a_guess():
    log = pulses()
    kept = (np.arange(len(log.time_s)) % 860) < 110
    parts = log.time_s, log.current_a, log.voltage_v, log.temperature_c
    fit = fit_cell([CellLog("hppc", *(part[kept] for part in parts))], 2.0)
    assert any("The SOC of hppc is a guess" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("change", "capacity_ah", "message"),
    [
        (lambda log: {"current_a": -log.current_a}, 2.0, "--current-positive"),
        (lambda log: {"voltage_v": 1000 * log.voltage_v}, 2.0, "only 0 of"),
        (lambda log: {"soc_ref": 100 * log.soc_ref}, 2.0, "must lie in 0..1"),
        (lambda log: {"time_s": 0 * log.time_s}, 2.0, "does not advance"),
        (lambda log: {}, 0.5, "far more than --capacity-ah"),
        (lambda log: {}, 2000.0, "far less than --capacity-ah"),
    ],
)
def test_data_that_cannot_be_right_is_refused_by_name(change, capacity_ah, message):
    log = pulses()
    with pytest.raises(CellModelError, match=f"^pulses: .*{message}"):
        fit_cell([replace(log, **change(log))], capacity_ah)


def test_the_bounded_solver_agrees_with_scipy():
    rng = np.random.default_rng(0)
    design, target = rng.normal(size=(80, 30)), rng.normal(size=80)
    lowest = rng.choice([-np.inf, 0, 0.1], 30)
    expected = lsq_linear(design, target, (lowest, np.inf), "bvls").x
    np.testing.assert_allclose(
        solve_bounded(design.T @ design, design.T @ target, lowest), expected, atol=1e-8
    )


def test_what_a_slow_test_alone_shows_in_the_cold_is_not_booked_as_resistance():
    cold = record("cold", slow().current_a, 60.0, -10.0)
    cold.voltage_v[:] += 0.025 * np.sign(cold.current_a)
    model = fit_cell([slow(), pulses(), cold], 2.0).model
    assert np.median(model.resistance(SOC, -10) / TRUE.resistance(SOC, -10)) == pytest.approx(1, abs=0.25)


def test_a_temperature_without_loads_is_less_in_doubt_between_two_with_them_than_beyond():
    slow_at = [record(f"slow {c}", slow().current_a, 60.0, c) for c in (0.0, 20.0)]
    load = fit_cell(
        [slow(), *slow_at, pulses(10.0, "cold"), pulses(30.0, "warm")], 2.0
    ).model.uncertainty.load
    beyond, tested, between = load.sample(np.array([0.5]), np.array([0.0, 10.0, 20.0]))[:, 0]
    assert tested < between < 0.7 * beyond
