"""Packs from an electrochemical model, real cars and a real weak cell, through the command line."""

import pytest

from benchmarks.detection.public import PYBAMM_PACKS, Runs, capacity_error, delay_h, wrong_alerts

DEADLINES_H = {
    "nmc": {"low_capacity": 48, "high_resistance": 24, "imbalance": 48, "self_discharge": 60},
    "lfp": {"low_capacity": 96, "high_resistance": 48, "imbalance": 72, "self_discharge": 96},
}
CAR4_EVENT_S = 7_307_269


@pytest.fixture(scope="module")
def runs(data, tmp_path_factory):
    return Runs(data, tmp_path_factory.mktemp("public"))


@pytest.mark.parametrize("name", PYBAMM_PACKS)
def test_every_planted_fault_is_named_in_time_and_nothing_else(runs, name):
    summary, truth = runs.pybamm(name)
    for fault in truth["faults"]:
        fast = fault.get("leak_per_day", 0) > 0.05
        assert 0 < delay_h(summary, fault) < (6 if fast else DEADLINES_H[name[:3]][fault["kind"]]), fault
    assert wrong_alerts(summary, truth) == []
    assert capacity_error(summary, truth) < 0.025


def test_a_car_with_a_gradient_and_held_readings_blames_no_cell(runs):
    alerts = runs.car("car1")["alerts"]
    assert [(a["kind"], a["cell"]) for a in alerts if a["severity"] != "info"] == [("imbalance", None)]


def test_a_car_with_a_drifting_cell_names_only_that(runs):
    alerts = runs.car("car2")["alerts"]
    assert {alert["cell"] for alert in alerts} - {None} == {82}
    assert len(alerts) < 10


def test_a_car_is_quiet_until_its_event_and_then_critical(runs):
    alerts = [alert for alert in runs.car("car4")["alerts"] if alert["severity"] != "info"]
    assert alerts[0]["severity"] == "critical"
    assert 0 <= alerts[0]["raised_s"] - CAR4_EVENT_S <= 60


def test_a_real_weak_cell_shows_its_capacity(runs, data):
    log = data / "cells/a123-26650-lfp/weak-cell_dyn25_25c.csv.gz"
    [cell] = runs.analyze(log, "--cell", "lfp", "--capacity-ah", 2.5776)["cells"]
    assert cell["capacity_ah"] == pytest.approx(1.92, rel=0.05)


def test_a_log_that_starts_on_the_knee_gives_the_capacity_against_a_close_fit(runs, data):
    cells = data / "cells/a123-26650-lfp"
    logs = [cells / f"{name}_25c.csv.gz" for name in ("ocv", "ocv_charge", "dyn20", "cccv1c")]
    [cell] = runs.analyze(cells / "weak-cell_dyn25_25c.csv.gz", "--cell", runs.fit("a123", logs, 2.5776))[
        "cells"
    ]
    assert cell["capacity_ah"] == pytest.approx(1.92, rel=0.05)
