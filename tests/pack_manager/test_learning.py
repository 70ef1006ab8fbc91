"""A pack teaches its own model, and says no more than it has shown."""

import math
from dataclasses import astuple, replace

import numpy as np
import pytest

from benchmarks.trial.packs import draw_pack
from benchmarks.trial.scoring import score
from cell_agent.library import load_cell
from cell_agent.samples import Samples
from gateway.config.pack import PackSettings
from gateway.pack.pipeline import PackPipeline
from pack_manager.learning.learner import ROOM
from pack_manager.simulation import DAY_S, PackSimulator
from tests.pack_manager.watching import NMC, simulate


def taught(samples, **settings):
    """The pipeline after the samples, and its results."""
    pipeline = PackPipeline(PackSettings(**settings), samples.cells, math.inf)
    return pipeline, pipeline.process(samples)


def driven(capacity_ah, days, cell=NMC, **options):
    simulator = PackSimulator(cell.scaled(capacity_ah), 3, step_s=60, **options)
    return simulator, simulator.run(round(days * 1440))


@pytest.mark.parametrize("seed", [2, 3])
def test_a_pack_of_unknown_make_is_followed_and_its_faults_are_named(seed):
    result = score(draw_pack(seed, days=21))
    assert result.soc_rmse < 0.025
    assert result.soc_outside < 0.1
    assert result.capacity_error < 0.04
    assert (result.missed, result.false, result.capacity_outside) == (set(), set(), False)


def test_the_capacity_that_is_reported_is_the_one_that_the_soc_counts_against():
    simulator, samples = driven(75, 2)
    pipeline, results = taught(samples, cell="nmc", capacity_ah=100)
    assert pipeline.manager.report().pack.capacity_ah == pytest.approx(75, rel=0.04)
    assert pipeline.agents.model.capacity_ah == pytest.approx(
        pipeline.manager.report().pack.capacity_ah, rel=1e-4
    )
    assert np.all(np.abs(results.soc - simulator.true_soc)[-1440:] < 2 * results.soc_sigma[-1440:])


def test_learning_can_be_turned_off():
    pipeline, _ = taught(driven(75, 0.5)[1], cell="nmc", capacity_ah=100, learn=False)
    report = pipeline.manager.report()
    assert pipeline.agents.model.capacity_ah == 100
    assert math.isnan(report.pack.capacity_ah)
    assert "turned off" in report.model.unknown[0]


@pytest.mark.parametrize("cell", ["nmc", "lfp", "lto", "sodium-ion"])
def test_the_chemistry_and_the_size_need_not_be_given(cell):
    pipeline, results = taught(driven(20, 0.5, load_cell(cell))[1])
    report = pipeline.manager.report()
    assert (report.model.cell, results.alerts) == (cell, [])
    assert math.isnan(report.pack.soh)
    if cell != "lfp":  # whose plateau shows no size
        assert abs(report.pack.capacity_ah - 20) < 2 * report.pack.capacity_sigma_ah


def test_nothing_rests_on_an_assumed_size():
    pack = taught(simulate(3, duty="parked", step_s=60))[0].manager.report().pack
    assert np.isnan([pack.capacity_ah, pack.usable_capacity_ah, pack.usable_energy_wh]).all()


def test_a_rest_that_fits_a_full_lfp_cell_and_an_empty_nmc_one_gives_no_sure_soc():
    samples = simulate(0.5, duty="parked")
    samples.voltage_v[:] += 3.5 - samples.voltage_v.mean()
    assert taught(samples, capacity_ah=100)[1].soc_sigma[-1].min() > 0.25


def test_a_voltage_that_is_too_high_for_every_chemistry_is_raised_before_one_is_chosen():
    samples = simulate(0.1, duty="parked")
    samples.voltage_v[:] += 4.5 - samples.voltage_v.mean()
    assert [alert.kind for alert in taught(samples)[1].alerts] == ["over_voltage"]


def test_a_wrong_chemistry_is_said_and_widens_the_error_bar():
    pipeline, results = taught(driven(100, 0.5, load_cell("lfp"))[1], cell="nmc", capacity_ah=100)
    assert "look like LFP" in pipeline.manager.report().model.problem
    assert results.soc_sigma[-1].min() > 0.25
    assert not [alert for alert in results.alerts if alert.cell]


def test_a_swapped_pack_is_learned_afresh():
    _, before = driven(75, 4, duty="commute")
    simulator, after = driven(100, 3, duty="commute", seed=1, start_s=4.25 * DAY_S)
    pipeline, results = taught(Samples.concatenate([before, after]), cell="nmc", capacity_ah=100)
    assert pipeline.manager.report().pack.capacity_ah == pytest.approx(100, rel=0.05)
    assert np.abs(results.soc[-1440:] - simulator.true_soc[-1440:]).max() < 0.025


def test_a_logger_that_sleeps_through_every_charge_still_shows_the_capacity():
    _, samples = driven(85, 12, duty="commute")
    hour = samples.time_s % DAY_S / 3600
    awake = samples[(np.abs(samples.current_a) > 2) & (hour > 6) & (hour < 21)]
    pack = taught(awake, cell="nmc", capacity_ah=100)[0].manager.report().pack
    assert abs(pack.capacity_ah - 85) < 2 * pack.capacity_sigma_ah < 12


def test_an_offset_of_the_current_sensor_is_learned():
    _, samples = driven(100, 4, duty="commute")
    pipeline, _ = taught(replace(samples, current_a=samples.current_a + 0.6), cell="nmc", capacity_ah=100)
    assert any("A too high" in sentence for sentence in pipeline.manager.report().model.learned)


def test_restarts_change_nothing_that_is_learned():
    _, samples = driven(75, 0.3)
    whole, expected = taught(samples, capacity_ah=100)
    pipeline, socs = PackPipeline(whole.settings, 3, math.inf), []
    for start in range(0, len(samples), 97):
        state, pipeline = pipeline.state(), PackPipeline(whole.settings, 3, math.inf)
        assert pipeline.restore(state) == []
        socs.append(pipeline.process(samples[start : start + 97]).soc)
    assert whole.agents.model.capacity_ah < 90
    np.testing.assert_array_equal(np.concatenate(socs), expected.soc)
    np.testing.assert_equal(astuple(pipeline.manager.report().pack), astuple(whole.manager.report().pack))


def test_the_history_stays_bounded():
    pipeline, _ = taught(driven(100, 4)[1], cell="nmc", capacity_ah=100)
    points = pipeline.state()["manager.learning.learner.totals"].shape[1]
    assert ROOM / 2 < points < ROOM
