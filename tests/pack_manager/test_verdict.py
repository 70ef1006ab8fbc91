"""Healthy has to be earned, and a short log still gets a useful answer."""

from pathlib import Path

import numpy as np
import pytest

from cell_agent.library import load_cell
from cell_agent.samples import Samples
from cell_agent.simulator import CellSimulator
from pack_manager.alerts.life_cycle import KINDS
from pack_manager.alerts.messages import WORDING
from pack_manager.manager import PackManager
from pack_manager.report import Verdict
from pack_manager.simulation import Fault, PackSimulator
from tests.pack_manager.watching import NMC, Watched, between, simulate


def suspects(watched):
    return [(one.cell, one.last_cell) for one in watched.report.verdict.suspects]


def test_healthy_takes_days_and_until_then_the_reason_says_what_to_record():
    samples = simulate(6 * 24, step_s=30)
    watched = Watched(samples[:3])
    assert watched.report.verdict.name == "undecided"
    verdict = watched.feed(samples[3:40]).report.verdict
    assert verdict.name == "undecided"
    assert "Record a deep discharge" in verdict.reason
    assert watched.feed(samples[40:]).report.verdict.name == "healthy"
    watched.manager.replaced(3, samples.time_s[-1])
    assert watched.manager.report().verdict.name == "undecided"


def test_after_a_pause_the_reason_says_why_new_days_are_needed_and_those_clear_the_pack():
    samples = simulate(13 * 24, step_s=60, duty="commute")
    day, hour = np.divmod(samples.time_s / 3600, 24)
    watched = Watched(samples[(day < 4) | ((day == 9) & (hour > 23.5))])
    reason = watched.report.verdict.reason
    assert "on self-discharge. Record several hours of use on each of the next few days." in reason
    assert "only the last few days" in reason
    assert watched.feed(samples[(day >= 10) & (hour > 17)]).report.verdict.name == "healthy"


def test_on_the_lfp_plateau_the_reason_asks_for_full_charges_and_not_for_more_days():
    lfp = load_cell("lfp").scaled(100.0)
    verdict = Watched(simulate(10 * 24, model=lfp, step_s=60, duty="commute"), lfp).report.verdict
    assert verdict.name == "undecided"
    assert verdict.reason.endswith("a full charge on each of the next few days.")


def test_light_loads_are_asked_to_be_heavier_and_not_to_change_once_more():
    def reason(c_rate):
        simulator = CellSimulator(NMC, soc=np.full(4, 0.6))
        current_a = np.tile(np.repeat([100.0 * c_rate, -100.0 * c_rate], 5), 24)
        celsius = np.full((len(current_a), 4), 25.0)
        volts = simulator.run(60.0, current_a, celsius)[0]
        volts += np.random.default_rng(0).normal(0, 0.001, volts.shape)
        samples = Samples(60.0 * np.arange(len(volts)), current_a, volts.round(3), celsius)
        return Watched(samples, learn=False).report.verdict.reason

    assert "heavier loads that last some minutes" in reason(0.01)
    assert "changes of load" not in reason(0.01)
    assert "resistance" not in reason(0.5)


def test_a_warm_cell_is_named_as_what_hides_its_resistance():
    simulator = PackSimulator(NMC, 6)
    simulator.warmer_c[:] = 0, 0, 9, 0, 0, 0
    reason = Watched(simulator.run(2000), learn=False).report.verdict.reason
    assert "Cell 3 runs 9 K warmer than the rest, which hides its resistance." in reason


def test_ten_minutes_name_the_low_cells_in_millivolts_and_charge():
    samples = simulate(1 / 6, duty="parked")
    samples.voltage_v[:, [2, 8]] -= [0.06, 0.045]
    watched = Watched(samples)
    assert (watched.report.verdict.name, suspects(watched)) == ("suspect", [(3, None), (9, None)])
    assert watched.changes == []
    for words in ("mV below the median cell", "% of charge", " Ah)", "first to end a discharge", "Record"):
        assert words in watched.report.verdict.reason


def test_the_last_rows_of_a_log_count():
    samples = simulate(100 / 3600, duty="parked")
    samples.voltage_v[:, 2] -= 0.1
    manager = Watched(samples).manager
    assert manager.closing_report().verdict.suspects[0].cell == 3
    assert manager.report().verdict.name == "undecided"


def test_neighbours_that_drift_together_are_a_module():
    samples = simulate(1 / 6, duty="parked", series=40)
    samples.voltage_v[:, :10] += 0.05
    samples.voltage_v[:, 34:] -= 0.025
    samples.voltage_v[:, 20] -= 0.07
    assert suspects(Watched(samples)) == [(21, None), (1, 10), (35, 40)]


@pytest.mark.parametrize("hours", [0.2, 1, 6])
@pytest.mark.parametrize("step_v", [0.001, 0.02])
def test_a_healthy_pack_has_no_suspect_however_coarse_its_readings(hours, step_v):
    samples = simulate(hours, series=24, seed=5)
    samples.voltage_v[:] = np.round(samples.voltage_v / step_v) * step_v
    assert Watched(samples).report.verdict.name == "undecided"


def test_a_suspect_becomes_a_fault_and_is_then_no_suspect():
    samples = simulate(12, [Fault("imbalance", 4, -0.08)])
    watched = Watched(samples[:90])
    assert suspects(watched) == [(4, None)]
    verdict = watched.feed(samples[90:]).report.verdict
    assert (verdict.name, verdict.suspects) == ("fault", ())
    assert verdict.reason.startswith("Cell 4 is")


def test_a_fault_outranks_bad_data_which_outranks_the_rest():
    samples = simulate(1, duty="parked")
    samples.voltage_v[between(samples, 600), 4] = 0.0
    samples.temperature_c[between(samples, 1800), 7] = 75
    watched = Watched(samples[:150])
    assert watched.report.verdict == Verdict("bad_data", watched.raised[0].message)
    verdict = watched.feed(samples[150:]).report.verdict
    assert verdict.name == "fault"
    assert verdict.reason.startswith("Cell 8 is at 75 °C")
    assert "Cell 5 reads 0.000 V" in verdict.reason


def test_each_change_of_an_alert_comes_with_a_report():
    samples = simulate(1, duty="parked")
    samples.temperature_c[between(samples, 600, 900), 7] = 75
    step = Watched(samples).step
    assert [report.time_s for report in step.reports] == [alert.changed_s for alert in step.alerts]
    assert [report.verdict.name for report in step.reports] == ["fault", "undecided"]


def test_a_restart_in_the_middle_of_a_window_changes_no_word():
    samples = simulate(0.5, [Fault("imbalance", 4, -0.08)])
    watched, restored = Watched(samples[:65]), PackManager(NMC, samples.cells)
    restored.restore(watched.feed(samples[65:70]).manager.state())
    assert restored.report().verdict == watched.report.verdict
    assert watched.report.verdict.name == "suspect"


@pytest.mark.parametrize("faults", [[], [Fault("imbalance", 4, -0.08), Fault("high_resistance", 2, 0.4)]])
@pytest.mark.parametrize("seed", range(3))
def test_at_no_row_does_the_verdict_depend_on_earlier_reports(seed, faults):
    samples = simulate(1.5, faults, series=6, seed=seed)
    watched = Watched(samples[:1], learn=False)
    restored = PackManager(NMC, samples.cells, learn=False)
    for row in range(1, len(samples)):
        restored.restore(watched.feed(samples[row : row + 1]).manager.state())
        assert restored.report().verdict == watched.report.verdict, row


def test_an_open_alert_gives_the_figure_of_today():
    samples = simulate(10, [Fault("imbalance", 4, -0.06), Fault("imbalance", 4, -0.06, 4 * 3600)], series=6)
    watched = Watched(samples)
    [raised], [today] = watched.manager.open_alerts(), watched.manager.restated_alerts()
    assert float(raised.message.split()[3]) == pytest.approx(6, abs=2)
    assert float(today.message.split()[3]) == pytest.approx(12, abs=2)
    assert watched.report.worst_alert == today


def test_inherited_alerts_stay_until_the_data_refutes_them():
    samples = simulate(1, duty="parked")
    samples.temperature_c[between(samples, 0, 1800), 7] = 75
    [alert], heir = Watched(samples[:60]).changes, Watched(samples[60:60])
    heir.manager.inherit([alert])
    assert heir.feed(samples[60:180]).changes == []
    assert [(one.raised_s, one.cleared_s) for one in heir.feed(samples[180:]).changes] == [(10, 2100)]


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_alert_has_words_a_name_on_the_page_and_a_place_in_the_manual(kind):
    root = Path(__file__).parents[2]
    assert kind in WORDING
    assert f"  {kind}: [" in (root / "gateway/web/static/alerts.js").read_text()
    assert f"`{kind}`" in (root / "docs/alerts.md").read_text()
