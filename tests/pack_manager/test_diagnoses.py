"""Each fault is named by cell and kind, once, and nothing else is."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from benchmarks.detection.packs import RandomPack
from cell_agent.library import load_cell
from cell_agent.samples import Samples
from pack_manager.simulation import DAY_S, Fault, PackSimulator
from tests.pack_manager import watching
from tests.pack_manager.watching import HOUR_S, NMC, simulate

LFP = load_cell("lfp").scaled(100.0)
# These are of the comparison on a given model. test_learning.py has it on a learned one.
Watched = partial(watching.Watched, learn=False)


@pytest.mark.parametrize(
    ("fault", "within_h", "words"),
    [
        (Fault("imbalance", 4, -0.06), 2, "below the pack's median"),
        (Fault("imbalance", 4, 0.06), 2, "Bleed it"),
        (Fault("low_capacity", 4, 0.08), 48, "Balancing will not help"),
        (Fault("high_resistance", 4, 0.5), 24, "terminals"),
        (Fault("self_discharge", 4, 0.01, from_s=2 * DAY_S), 60, "of charge a day"),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_a_fault_is_named_once_and_in_time(fault, within_h, words):
    watched = Watched(simulate(6 * 24, [fault], duty="commute", step_s=30))
    [alert] = watched.changes
    assert (alert.kind, alert.cell, alert.severity) == (fault.kind, 4, "warning")
    assert 0 < alert.raised_s - fault.from_s < within_h * HOUR_S
    assert alert.message.startswith("Cell 4 ")
    assert words in alert.message


def test_a_fast_leak_turns_critical_within_hours():
    onset_s = 1.3 * DAY_S
    watched = Watched(simulate(48, [Fault("self_discharge", 9, 0.1, onset_s)], duty="commute", step_s=30))
    assert set(watched.named) == {("self_discharge", 9)}
    [alert] = watched.manager.open_alerts()
    assert alert.severity == "critical"
    assert alert.raised_s - onset_s < 6 * HOUR_S


@pytest.mark.parametrize("seed", range(4))
def test_a_weak_and_an_unbalanced_cell_are_told_apart(seed):
    chen = load_cell("chen2013").scaled(40.0)
    faults = [Fault("low_capacity", 23, 0.15), Fault("imbalance", 7, -0.08)]
    watched = Watched(simulate(24, faults, 41, chen, seed=seed), chen, parallel=2)
    assert sorted(watched.named) == [("imbalance", 7), ("low_capacity", 23)]
    assert watched.changes[-1].changed_s < 3 * HOUR_S


FITTED_LFP = LFP.replace(uncertainty=LFP.uncertainty.replace(rest_v=0.003, load=0.15, soc=0.003))
LFP_FAULTS = [Fault("low_capacity", 3, 0.1), Fault("imbalance", 7, -0.07), Fault("high_resistance", 12, 0.6)]


class ChargedToTheKnee(PackSimulator):
    def _charge(self, c_rate, most=1.0, full=1.0):
        return super()._charge(c_rate, most, full=1.0)


def test_faults_are_told_apart_on_a_flat_curve_that_is_known_well():
    balanced_at_the_top = [*LFP_FAULTS, Fault("imbalance", 3, -0.017)]
    rack = ChargedToTheKnee(LFP, 16, balanced_at_the_top, step_s=30, duty="storage")
    watched = Watched(rack.run(16 * 2880), FITTED_LFP)
    assert sorted(watched.named) == sorted((fault.kind, fault.cell) for fault in LFP_FAULTS)


def test_a_pack_that_stays_on_the_plateau_has_no_fault_misnamed():
    """The small cell ends each charge before the others reach the knee, which tells low from worn."""
    watched = Watched(simulate(7 * 24, LFP_FAULTS, 16, LFP, 30, duty="storage"), FITTED_LFP)
    assert {("high_resistance", 12)} <= set(watched.named) <= {(f.kind, f.cell) for f in LFP_FAULTS}


@pytest.mark.parametrize("lower", [0.05, 0.2])
def test_a_replaced_cell_is_a_repair_and_no_short(lower):
    before = simulate(3 * 24, [Fault("low_capacity", 5, 0.15)], step_s=60)
    after = simulate(2 * 24, [Fault("imbalance", 5, -lower)], step_s=60, start_s=76 * HOUR_S)
    watched = Watched(Samples.concatenate([before, after]))
    assert watched.named == [("low_capacity", 5), ("imbalance", 5)]
    assert [alert.kind for alert in watched.manager.open_alerts()] == ["imbalance"]


def test_the_comparison_recovers_from_a_gap_of_months():
    samples = simulate(4 * 24, duty="commute", step_s=60)
    samples.time_s[1440:] += 288 * DAY_S
    watched = Watched(samples)
    assert watched.changes == []
    assert np.all(watched.report.cells.soc_offset_sigma < 0.01)


def test_steps_of_20_millivolts_raise_no_alert():
    samples = simulate(6 * 24, series=24, duty="commute", step_s=60)
    coarse = replace(samples, voltage_v=(samples.voltage_v / 0.02).round() * 0.02)
    assert Watched(coarse).changes == []


@pytest.mark.parametrize(("model", "duty"), [(NMC, "commute"), (NMC, "parked"), (LFP, "storage")])
@pytest.mark.parametrize("series", [1, 2, 4, 16])
def test_a_healthy_pack_is_quiet(model, duty, series):
    assert Watched(simulate(14 * 24, [], series, model, 60, duty=duty, seed=series), model).changes == []


@pytest.mark.parametrize("series", [3, 4])
def test_a_small_pack_names_its_weak_cell(series):
    assert Watched(simulate(12, [Fault("low_capacity", 2, 0.15)], series)).named == [("low_capacity", 2)]


def test_of_two_cells_the_weaker_is_named():
    assert Watched(simulate(12, [Fault("low_capacity", 2, 0.2)], 2)).named == [("low_capacity", 2)]


def test_two_cells_out_of_balance_are_one_alert():
    assert Watched(simulate(12, [Fault("imbalance", 2, -0.1)], 2)).named == [("imbalance", None)]


def test_a_parallel_cell_lost_in_service_is_recognised():
    samples = simulate(36, [Fault("low_capacity", 5, 0.25, from_s=12 * HOUR_S)])
    watched = Watched(samples, parallel=4)
    [alert] = [alert for alert in watched.raised if alert.kind == "low_capacity"]
    assert alert.cell == 5
    assert "1 of its 4 parallel cells" in alert.message
    assert {kind for kind, _ in watched.named} <= {"low_capacity", "imbalance"}


def test_a_cold_cell_has_no_high_resistance():
    simulator = PackSimulator(NMC, 12)
    simulator.warmer_c[3] = -12.0
    samples = simulator.run(8640)
    assert Watched(samples).changes == []
    samples.temperature_c[:, 3] = samples.temperature_c[:, 4]
    assert Watched(samples).named == [("high_resistance", 4)]


@pytest.mark.parametrize("flagged", [True, False])
def test_a_balancing_resistor_is_no_leak(flagged):
    samples = simulate(5 * 24, [Fault("imbalance", 6, 0.06)], duty="parked", step_s=60, bleed_c_rate=0.002)
    assert samples.balancing[:, 5].sum() > 1000
    watched = Watched(samples if flagged else replace(samples, balancing=None))
    assert set(watched.named) <= {("imbalance", 6)}
    assert watched.manager.open_alerts() == []


def test_a_gradient_is_one_alert_about_the_pack():
    faults = [Fault("imbalance", cell, 0.1 * (cell / 40 - 0.5)) for cell in range(1, 41)]
    watched = Watched(simulate(12, faults, 40))
    assert watched.named == [("imbalance", None)]
    assert "points apart" in watched.raised[0].message


def test_an_aged_module_is_one_alert_that_lists_its_cells():
    watched = Watched(simulate(24, [Fault("low_capacity", cell, 0.1) for cell in range(9, 17)], 48))
    assert watched.named == [("low_capacity", None)]
    assert watched.raised[0].message.startswith("Cells 9-16 hold")


def test_thresholds_decide_what_matters():
    samples = simulate(24, [Fault("low_capacity", 4, 0.08)])
    assert Watched(samples, capacity_loss=0.12).changes == []
    assert Watched(samples, capacity_loss=0.04).named == [("low_capacity", 4)]


def test_a_rough_capacity_and_another_chemistry_still_find_the_cell():
    samples = simulate(
        4 * 24,
        [Fault("low_capacity", 4, 0.12)],
        model=load_cell("nca").scaled(85.0),
        step_s=30,
        duty="commute",
    )
    assert Watched(samples).named == [("low_capacity", 4)]


def test_held_and_skewed_readings_teach_no_false_resistance():
    samples = simulate(12, [Fault("low_capacity", 4, 0.12)], step_s=1)
    rows = np.arange(len(samples))[:, None]
    last_read = np.maximum(rows - (rows - 2 * np.arange(12)) % 19, 0)
    held = replace(samples, voltage_v=np.take_along_axis(samples.voltage_v, last_read, axis=0))
    assert Watched(held).named == [("low_capacity", 4)]


def test_a_logger_that_misses_every_charge_raises_a_bad_cell_once():
    samples = simulate(21 * 24, [Fault("low_capacity", 4, 0.12)], duty="commute", step_s=30)
    driving = (samples.time_s % DAY_S < 21 * HOUR_S) & (np.abs(samples.current_a) > 2)
    assert Watched(samples[driving & (samples.time_s % DAY_S > 6 * HOUR_S)]).named == [("low_capacity", 4)]


def test_a_reversed_current_is_noticed_and_blames_no_cell():
    samples = simulate(12)
    assert not Watched(samples).manager.current_looks_reversed
    watched = Watched(replace(samples, current_a=-samples.current_a), learn=True)
    assert watched.manager.current_looks_reversed
    assert watched.named == [("sensor_fault", None)]
    assert np.isnan(watched.report.pack.capacity_ah)


@pytest.mark.parametrize("seed", range(16))
def test_healthy_packs_unlike_their_model_are_quiet(seed):
    pack = RandomPack.draw(seed)
    assert Watched(Samples.concatenate(list(pack.days(10))), pack.told).changes == []
