"""Data that contradicts physics is named with its cure, and never becomes ageing or a cell's fault."""

import math
from dataclasses import replace

import numpy as np
import pytest

from cell_agent.library import load_cell
from cell_agent.samples import Samples
from gateway.config.pack import PackSettings
from gateway.pack.pipeline import PackPipeline
from pack_manager.manager import PackManager
from tests.pack_manager.watching import HOUR_S, NMC, Watched, between, simulate

ONSET = 720


@pytest.fixture
def samples():
    return simulate(7, series=6)


def reverse(samples):
    samples.current_a[ONSET:] *= -1


def reverse_with_lag(samples):
    reverse(samples)
    samples.voltage_v[3:] = samples.voltage_v[:-3].copy()


def stick(samples):
    samples.current_a[ONSET:] = -12.5


def zero(samples):
    samples.current_a[ONSET:] = 0.0


def drop_out(samples):
    samples.current_a[ONSET:] *= np.random.default_rng(1).random(len(samples) - ONSET) > 0.2


def freeze(samples):
    for signal in (samples.current_a, samples.voltage_v, samples.temperature_c):
        signal[ONSET:] = signal[ONSET]


def mix(samples):
    other = simulate(7, series=6, seed=3)
    samples.current_a[ONSET::2] = other.current_a[:-ONSET:2]
    samples.voltage_v[ONSET::2] = other.voltage_v[:-ONSET:2] + np.linspace(-0.01, 0.01, 6)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (reverse, "--current-positive"),
        (reverse_with_lag, "sign looks reversed"),
        (stick, "has read -12.5 A"),
        (zero, "has read 0 A"),
        (drop_out, "drops to exactly 0"),
        (freeze, "being repeated"),
        (mix, "two packs"),
    ],
)
def test_a_flaw_is_bad_data_and_nothing_is_claimed(samples, spoil, words):
    spoil(samples)
    watched = Watched(samples)
    verdict, pack = watched.report.verdict, watched.report.pack
    assert (verdict.name, verdict.suspects) == ("bad_data", ())
    assert words in verdict.reason
    assert set(watched.named) == {("sensor_fault", None)}
    assert np.isnan(pack.capacity_ah)
    assert pack.soc_sigma > 0.2


def test_a_long_charge_with_late_voltages_shows_its_sign():
    samples = simulate(3, series=4)
    charge = samples[samples.current_a > 20][:250]
    charge.voltage_v[:] = charge.voltage_v[np.arange(250) // 12 * 12]
    assert not Watched(charge).manager.current_looks_reversed
    assert Watched(replace(charge, current_a=-charge.current_a)).manager.current_looks_reversed


def test_what_was_learned_while_the_current_was_wrong_is_dropped():
    samples = simulate(16, series=4, step_s=20)
    samples.current_a[between(samples, 3 * HOUR_S, 7 * HOUR_S)] *= -1
    watched = Watched(samples)
    assert watched.named == [("sensor_fault", None)]
    assert watched.manager.open_alerts() == []
    assert watched.report.pack.capacity_ah == pytest.approx(100, rel=0.03)


def test_a_restart_in_the_middle_of_a_flaw_changes_nothing(samples):
    drop_out(samples)
    whole, cut = Watched(samples), Watched(samples[:1000])
    state, cut.manager = cut.manager.state(), PackManager(NMC, samples.cells)
    cut.manager.restore(state)
    assert cut.feed(samples[1000:]).changes == whole.changes
    assert cut.report.verdict == whole.report.verdict


def test_a_link_that_freezes_at_rest_is_named_and_filtered_readings_are_not():
    samples = simulate(6, series=6, duty="parked", step_s=60)
    for signal in (samples.current_a, samples.voltage_v, samples.temperature_c):
        signal[60:] = signal[60]
    assert "being repeated" in Watched(samples).report.verdict.reason
    assert Watched(samples[60:]).changes == []


def steady(hours, current_a, voltage_v):
    time_s = np.arange(0, hours * HOUR_S, 60.0)
    rows = np.ones((len(time_s), 1))
    return Samples(time_s, current_a * rows[:, 0], rows * voltage_v, rows * np.full(len(voltage_v), 25.0))


@pytest.mark.parametrize("told", [{"capacity_ah": 100}, {}])
@pytest.mark.parametrize("voltage_v", [(3.291, 3.292, 3.289), (3.7, 3.7, 3.7)])
def test_a_link_that_is_frozen_under_load_from_its_first_sample_is_named(voltage_v, told):
    pipeline = PackPipeline(PackSettings(**told), 3, math.inf)
    pipeline.process(steady(6, -20.0, voltage_v))
    report = pipeline.manager.report()
    assert report.verdict.name == "bad_data"
    assert "for 6 h, though 20 A would have moved the voltages" in report.verdict.reason
    assert math.isnan(report.pack.capacity_ah)


@pytest.mark.parametrize(
    ("hours", "current_a", "voltage_v"), [(4, -5.0, (3.29, 3.3, 3.29)), (72, 0.6, (3.291, 3.292, 3.289))]
)
def test_coarse_readings_on_the_plateau_and_a_sensors_offset_are_no_frozen_link(hours, current_a, voltage_v):
    assert Watched(steady(hours, current_a, voltage_v), load_cell("lfp").scaled(100.0)).changes == []


def test_a_charge_at_constant_voltage_is_no_fault():
    time_s = np.arange(0, 3 * HOUR_S, 10.0)
    cells = np.ones((len(time_s), 4))
    current_a = np.round(70 * np.exp(-time_s / 1500))
    assert Watched(Samples(time_s, current_a, 4.2 * cells, 25 * cells)).changes == []


def test_late_voltages_alone_are_no_flaw():
    samples = simulate(4, series=4)
    samples.voltage_v[2:] = samples.voltage_v[:-2].copy()
    assert Watched(samples).changes == []


def test_a_dead_band_is_a_note_in_the_verdict():
    samples = simulate(3, series=4, duty="parked")
    samples.current_a[:] = np.round(3 * np.sin(samples.time_s / 100), 1)
    samples.current_a[np.abs(samples.current_a) < 2] = 0.0
    verdict = Watched(samples).report.verdict
    assert verdict.name == "undecided"
    assert "reads 0 below about 2 A" in verdict.reason


def test_an_impossible_soc_of_the_bms_is_named_and_not_shown(samples):
    report = Watched(replace(samples[:30], bms_soc=np.full(30, -23.3))).report
    assert np.isnan(report.pack.bms_soc)
    assert "its SOC as -2330 %" in report.verdict.reason
