"""The default EKF on simulated cells, with what goes wrong in the field."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cell_agent.agents import CellAgents
from cell_agent.library import load_cell
from cell_agent.parameters import Uncertainty
from cell_agent.samples import Samples
from cell_agent.simulator import CellSimulator

FITTED = Uncertainty(rest_v=0.003, load=0.05, resistance=0.15, capacity=0.02, soc=0.002)
NCA, LFP = (load_cell(name).scaled(1.0).replace(uncertainty=FITTED) for name in ("nca", "lfp"))
STEP_S = 10
HOUR = 360


def varied(c_rate, rows, seed=0):
    return c_rate * (1 + np.repeat(np.random.default_rng(seed).normal(size=rows), 3)[:rows])


def record(cell, current_a, offset_a=0.0, temperature_c=25.0):
    """What noisy sensors read of a simulated cell, and its true SOC."""
    rng = np.random.default_rng(0)
    voltage_v, soc = cell.run(STEP_S, current_a, temperature_c)
    samples = Samples(
        STEP_S * np.arange(float(len(soc))),
        current_a + offset_a + rng.normal(0, 0.001, len(soc)),
        voltage_v + rng.normal(0, 0.001, soc.shape),
        np.full(soc.shape, temperature_c),
    )
    return samples, soc


def estimate(model, samples, **options):
    estimates = CellAgents(model, samples.cells, **options).step(samples)
    return estimates.soc, estimates.soc_sigma


@pytest.mark.parametrize("guess", [None, 0.0, 1.0])
def test_a_start_under_load_finds_the_soc_whatever_the_guess(guess):
    samples, true = record(CellSimulator(NCA, [0.95, 0.75, 0.6]), varied(-0.5, HOUR // 2))
    soc, sigma = estimate(NCA, samples[60:], initial_soc=guess)
    assert np.abs(soc - true[60:])[30:].max() < 0.025
    assert (np.abs(soc - true[60:]) < 2.5 * sigma).all()


def test_a_drive_that_begins_after_a_rest_is_not_taken_to_have_been_under_way():
    samples, true = record(
        CellSimulator(NCA, [0.8, 0.6]), np.r_[0, 0, varied(-0.5, HOUR // 2)], temperature_c=0.0
    )
    soc, sigma = estimate(NCA, samples)
    assert np.abs(soc - true).max() < 0.015
    assert (np.abs(soc - true) < 2 * sigma).all()


def test_the_plateau_stays_uncertain_until_a_knee():
    samples, true = record(CellSimulator(LFP, 0.55), np.r_[np.zeros(HOUR), varied(-0.1, 4 * HOUR)])
    soc, sigma = estimate(LFP, samples)
    assert sigma[HOUR] > 0.05
    assert abs(soc[-1] - true[-1]) < 2 * sigma[-1] < 0.04


def test_without_a_usable_voltage_it_only_counts():
    samples, true = record(CellSimulator(NCA, [0.9, 0.9]), np.r_[np.zeros(30), np.full(HOUR, -0.5)])
    samples.voltage_v[30:] = np.nan, 66.535
    soc, sigma = estimate(NCA, samples)
    np.testing.assert_allclose(soc[-1] - soc[29], true[-1] - true[29], atol=0.005)
    assert (sigma[-1] > 1.3 * sigma[29]).all()


def test_a_gap_moves_no_charge_and_widens_the_error_bar():
    samples, _ = record(CellSimulator(NCA, 0.9), np.full(61, -0.5))
    samples.time_s[-1] += 3600
    samples.voltage_v[-1] = np.nan
    soc, sigma = estimate(NCA, samples)
    assert soc[-1] == pytest.approx(soc[-2], abs=1e-6)
    assert sigma[-2] < 0.05 < 0.25 < sigma[-1]


def test_a_charge_inside_a_gap_is_found_at_once():
    current_a = np.r_[varied(-0.3, HOUR), np.zeros(9), np.full(2 * HOUR, 0.25), np.zeros(HOUR)]
    samples, true = record(CellSimulator(NCA, 0.7), current_a)
    soc, _ = estimate(NCA, samples[np.r_[: HOUR + 9, -5:0]])
    assert np.abs(soc[-5:] - true[-5:]).max() < 0.015


def test_a_night_without_data_does_not_reseed_the_plateau():
    samples, true = record(
        CellSimulator(LFP, 1.0), np.r_[np.zeros(9), np.full(HOUR, -0.4), np.zeros(9 * HOUR)]
    )
    soc, sigma = estimate(LFP, samples[np.r_[: HOUR + 60, -60:0]])
    assert np.abs(soc[-60:] - true[-60:]).max() < 0.02
    assert sigma[-60] > sigma[-61]


def test_a_spike_moves_little():
    samples, true = record(CellSimulator(NCA, 0.6), varied(-0.1, HOUR))
    samples.voltage_v[200] += 0.5
    assert np.abs(estimate(NCA, samples)[0] - true)[200:].max() < 0.01


def test_a_wrong_first_reading_is_soon_forgotten():
    samples, true = record(CellSimulator(NCA, 0.6), np.zeros(60))
    samples.voltage_v[0] = 4.2
    assert np.abs(estimate(NCA, samples)[0] - true)[5:].max() < 0.015


def test_a_swapped_cell_is_found_within_minutes():
    samples, true = record(CellSimulator(NCA, [0.9, 0.5]), np.zeros(2 * HOUR))
    samples.voltage_v[HOUR:, 0] = samples.voltage_v[HOUR:, 1]
    assert np.abs(estimate(NCA, samples)[0][:, 0] - true[:, 1])[HOUR + 40 :].max() < 0.015


@pytest.mark.parametrize("offset_a", [0.005, -0.005])
@pytest.mark.parametrize("idle_hours", [8, 0])
def test_three_weeks_of_lfp_without_a_full_charge_stay_inside_the_error_bar(offset_a, idle_hours):
    """Counting alone would be 250 points off. The cells are not quite the model's."""
    hours = (24 - idle_hours) // 2
    days = []
    for day in range(21):
        out_a = varied(-0.5 / hours, hours * HOUR, day)
        days += [out_a, np.full(hours * HOUR, -out_a.mean()), np.zeros(idle_hours * HOUR)]
    cells = CellSimulator(
        LFP.replace(hysteresis_v=LFP.hysteresis_v.times(0.8)), [0.8, 0.85], [1.02, 0.98], [0.9, 1.2]
    )
    samples, true = record(cells, np.concatenate(days), offset_a, 20.0)
    soc, sigma = estimate(LFP, samples)
    assert true.max() < 0.9
    assert (np.abs(soc - true) < 2 * sigma).mean() > 0.95
    assert np.sqrt(np.mean((soc - true) ** 2)) < 0.025
    assert np.median(sigma) < 0.025


def test_a_real_standby_load_is_not_taken_for_an_offset():
    samples, true = record(CellSimulator(LFP, 1.0), np.full(40 * HOUR, -0.02))
    soc, sigma = estimate(LFP, samples)
    assert np.abs(soc - true).max() < 0.04
    assert (np.abs(soc - true) < 2 * sigma).mean() > 0.9


@pytest.mark.parametrize(("capacity", "resistance"), [(0.8, 2.0), (1.25, 0.5)])
@pytest.mark.parametrize(("name", "within"), [("nmc", 0.02), ("nca", 0.025), ("lfp", 0.06)])
def test_a_generic_cell_copes_with_rough_figures(name, within, capacity, resistance):
    model = load_cell(name).scaled(1.0)
    out_a = varied(-0.3 * capacity, 2 * HOUR)
    day_a = np.r_[np.zeros(HOUR), out_a, np.zeros(HOUR), np.full(2 * HOUR, -out_a.mean())]
    samples, true = record(CellSimulator(model, 0.95, capacity, resistance), np.tile(day_a, 5), 0.004, 15.0)
    soc, sigma = estimate(model, samples)
    assert np.sqrt(np.mean((soc - true)[len(day_a) :] ** 2)) < within
    assert (np.abs(soc - true) < 2 * sigma).mean() > 0.9


def test_a_cell_gets_the_same_alone_in_any_blocks_and_across_a_checkpoint():
    samples, _ = record(CellSimulator(NCA, np.linspace(0.5, 0.9, 37)), varied(-0.3, 200))
    samples.time_s[120:] += 500
    alone = replace(
        samples,
        voltage_v=samples.voltage_v[:, 5:6].copy(),
        temperature_c=samples.temperature_c[:, 5:6].copy(),
    )
    first, second = CellAgents(NCA, 1), CellAgents(NCA.replace(), 1)
    parts = [first.step(alone[row : row + 1]).soc for row in range(100)]
    assert second.restore(first.state()) == []
    parts.append(second.step(alone[100:]).soc)
    np.testing.assert_allclose(np.concatenate(parts), estimate(NCA, samples)[0][:, 5:6], rtol=0, atol=1e-12)


ODD = st.sampled_from([np.nan, np.inf, -np.inf, 0.0, 1e300])
ROW = st.tuples(
    st.floats(-10, 200) | st.sampled_from([0, 1e-9, 1e9]),
    st.floats(-25, 25) | ODD,
    st.floats(1.7, 4.7) | ODD,
    st.floats(-45, 90) | ODD,
    st.integers(1, 50),
)


@given(st.sampled_from([NCA, LFP, load_cell("nmc").scaled(1.0)]), st.lists(ROW, min_size=1, max_size=30))
def test_any_input_gives_an_soc_and_an_error_bar(model, rows):
    *columns, repeats = np.array(rows).T
    step_s, current_a, voltage_v, temperature_c = (
        np.repeat(column, repeats.astype(int)) for column in columns
    )
    soc, sigma = estimate(
        model, Samples(np.cumsum(step_s), current_a, voltage_v[:, None], temperature_c[:, None])
    )
    assert ((soc >= 0) & (soc <= 1)).all()
    assert ((sigma > 0) & (sigma <= 0.3)).all()


def test_the_uncompiled_source_gives_the_same(tmp_path):
    samples, _ = record(CellSimulator(load_cell("lfp"), [0.9, 0.5]), varied(-1.0, 80))
    samples.time_s[50:] += 1000
    samples.voltage_v[20:25, 0] = np.nan
    np.savez(tmp_path / "in", samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c)
    code = (
        "import sys; sys.modules['numba'] = None; import numpy as np;"
        "from cell_agent import CellAgents, Samples, load_cell;"
        "np.save('out', CellAgents(load_cell('lfp'), 2).step(Samples(*np.load('in.npz').values())).soc)"
    )
    subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"PYTHONWARNINGS": "error"}, check=True
    )
    np.testing.assert_allclose(
        np.load(tmp_path / "out.npy"), estimate(load_cell("lfp"), samples)[0], atol=1e-9
    )
