"""What every estimator promises, whatever its method."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache
from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from benchmarks.estimators.runs import Run, drive
from cell_agent import CellAgents, CellModel, Samples, load_cell
from cell_agent.estimators import ESTIMATORS
from cell_agent.identification.rbf import network_of
from cell_agent.library import save_cell
from cell_agent.simulator import CellSimulator
from gateway.config.pack import PackSettings

CELL = load_cell("nmc")
SOC = [0.9, 0.8, 0.65]
FIELDS = ("soc", "soc_sigma", "model_voltage_v", "overpotential_v", "reading")
DATASHEET = CellModel(
    capacity_ah=50,
    ocv_v={"soc": [0, 0.1, 0.5, 1], "values": [3.2, 3.5, 3.7, 4.15]},
    r0_ohm=0.002,
    limits={"min_voltage_v": 2.8, "max_voltage_v": 4.25},
)


@pytest.fixture(params=ESTIMATORS)
def estimator(request):
    return request.param


def driven(model=CELL, step_s=1.0, seconds=2400):
    c_rate = drive(round(seconds / step_s), mean_a=-0.5, spread_a=0.5)
    return Run.simulate(CellSimulator(model, SOC), c_rate * model.capacity_ah, step_s)


@cache
def troubled():
    """A drive with a gap, a repeated time, and missing and impossible readings."""
    samples = driven(seconds=600).samples
    samples.time_s[300:] += 5000
    samples.time_s[100] = samples.time_s[99]
    samples.voltage_v[:3, 0] = samples.voltage_v[298:305, 1] = samples.voltage_v[400:450] = np.nan
    samples.voltage_v[200, 2] = 65.535
    samples.current_a[150:155] = samples.temperature_c[:20] = np.nan
    return samples


def assert_same(parts, whole, cells=slice(None)):
    for name in FIELDS:
        joined = np.concatenate([getattr(part, name) for part in parts])
        np.testing.assert_array_equal(joined, getattr(whole, name)[:, cells], err_msg=name)


def test_cell_files_and_settings_offer_every_estimator():
    assert set(get_args(CellModel.model_fields["estimator"].annotation)) == set(ESTIMATORS)
    assert [PackSettings(estimator=name).estimator for name in ESTIMATORS] == list(ESTIMATORS)


@pytest.mark.parametrize("step_s", [0.2, 1, 30])
def test_follows_unlike_cells_at_any_sampling_rate(estimator, step_s):
    run = driven(step_s=step_s)
    estimates = run.estimate(CELL, estimator)
    assert np.abs(estimates.soc - run.soc)[run.elapsed_s > 300].max() < 0.03
    assert np.mean(np.abs(estimates.soc - run.soc) < 2 * estimates.soc_sigma) > 0.9
    assert estimates.soc_sigma[-1].max() < 0.08
    assert np.median(np.abs(estimates.model_voltage_v - run.samples.voltage_v)) < 0.015


def test_takes_a_cell_without_rc_pairs(estimator):
    run = driven(DATASHEET)
    assert run.rmse(run.error(DATASHEET, estimator)) < 2


@pytest.mark.parametrize("guess", [0.0, 1.0])
def test_only_counting_trusts_a_guess(estimator, guess):
    run = driven()
    error = run.error(CELL, estimator, guess)
    if estimator == "coulomb":
        assert error[0] == pytest.approx(100 * (guess - run.soc[0]))
    else:
        assert run.within_s(error, 3) <= 150


@pytest.mark.parametrize("rows", [1, 7, 300])
def test_blocks_change_nothing(estimator, rows):
    samples, agents = troubled(), CellAgents(CELL, 3, estimator)
    parts = [agents.step(samples[:0])]
    parts += [agents.step(samples[first : first + rows]) for first in range(0, len(samples), rows)]
    assert_same(parts, CellAgents(CELL, 3, estimator).step(samples))


@pytest.mark.parametrize("row", [0, 2, 250, 302, 420])
def test_a_checkpoint_changes_nothing(estimator, row):
    samples = troubled()
    first, second = CellAgents(CELL, 3, estimator), CellAgents(CELL, 3, estimator, initial_soc=0.1)
    before = first.step(samples[:row])
    state = first.state()
    first.step(samples[row:])  # must not reach into the checkpoint
    assert second.restore(state) == []
    assert_same([before, second.step(samples[row:])], CellAgents(CELL, 3, estimator).step(samples))


def test_a_cell_sees_nothing_of_the_others(estimator):
    samples = troubled()
    together = CellAgents(CELL, 3, estimator).step(samples)
    for cell in range(3):
        own = {name: getattr(samples, name)[:, [cell]].copy() for name in ("voltage_v", "temperature_c")}
        assert_same([CellAgents(CELL, 1, estimator).step(replace(samples, **own))], together, [cell])


def test_counts_on_without_readings_and_grows_less_sure(estimator):
    run = driven()
    run.samples.voltage_v[1200:] = np.nan
    estimates = run.estimate(CELL, estimator)
    counted = estimates.soc[-1] - estimates.soc[1199]
    assert counted == pytest.approx(run.soc[-1] - run.soc[1199], abs=0.005)
    assert (estimates.soc_sigma[-1] > estimates.soc_sigma[1199]).all()


def test_knows_that_it_knows_nothing_before_the_first_reading(estimator):
    run = driven()
    run.samples.voltage_v[:10] = np.nan
    estimates = run.estimate(CELL, estimator)
    assert estimates.soc_sigma[:10].min() > 0.2
    assert np.abs(estimates.soc - run.soc)[-1].max() < 0.03


def test_an_impossible_reading_counts_as_none(estimator):
    wild, missing = driven(), driven()
    wild.samples.voltage_v[500:520], missing.samples.voltage_v[500:520] = 0.0, np.nan
    np.testing.assert_array_equal(wild.error(CELL, estimator), missing.error(CELL, estimator))


def test_finds_a_charge_that_a_gap_hid(estimator):
    first, second = driven(), driven()
    agents = CellAgents(CELL, 3, estimator)
    agents.step(first.samples)
    after = agents.step(replace(second.samples, time_s=second.samples.time_s + 8 * 3600))
    assert (second.soc[0] - first.soc[-1]).min() > 0.25
    assert second.within_s(100 * (after.soc - second.soc), 3) <= 150


def test_does_not_count_through_a_gap(estimator):
    run = driven()
    run.samples.time_s[1200:] += 600
    assert np.abs(run.error(CELL, estimator)[1200:]).max() < 4


def readings(shape, low, high):
    return arrays(float, shape, elements=st.floats(low, high) | st.sampled_from([np.nan, np.inf, 0.0]))


@pytest.mark.parametrize("name", ESTIMATORS)
@settings(max_examples=40)
@given(
    steps_s=arrays(float, 40, elements=st.sampled_from([-5, 0, 1e-6, 0.1, 1, 100, 1e4, 1e9])),
    current_a=readings(40, -1500, 1500),
    voltage_v=readings((40, 2), 2, 5),
    temperature_c=readings((40, 2), -60, 100),
)
def test_any_input_gives_an_soc_and_an_error_bar(name, steps_s, current_a, voltage_v, temperature_c):
    estimates = CellAgents(CELL, 2, name).step(
        Samples(np.cumsum(steps_s), current_a, voltage_v, temperature_c)
    )
    assert all(np.isfinite(getattr(estimates, field)).all() for field in FIELDS)
    assert ((estimates.soc >= 0) & (estimates.soc <= 1) & (estimates.soc_sigma > 0)).all()


UNCOMPILED = """
import json, sys
import numpy as np
sys.modules["numba"] = None
from cell_agent import CellAgents, Samples, load_cell
from cell_agent.estimators import ESTIMATORS
cell, samples = load_cell("cell.json"), Samples(**np.load("samples.npz"))
print(json.dumps({name: CellAgents(cell, 3, name).step(samples).soc.tolist() for name in ESTIMATORS}))
"""


def test_the_same_numbers_come_out_without_numba(tmp_path):
    samples = troubled()[280:330]
    save_cell(CELL.replace(rbf=network_of(CELL)), tmp_path / "cell.json")
    columns = ("time_s", "current_a", "voltage_v", "temperature_c")
    np.savez(tmp_path / "samples.npz", **{name: getattr(samples, name) for name in columns})
    printed = subprocess.check_output([sys.executable, "-W", "error", "-c", UNCOMPILED], cwd=tmp_path)
    for name in ESTIMATORS:
        compiled = CellAgents(CELL, 3, name).step(samples).soc
        np.testing.assert_allclose(json.loads(printed)[name], compiled, atol=1e-9, err_msg=name)
