"""The results depend on the samples alone, and no samples can break them."""

from dataclasses import astuple, replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cell_agent.agents import CellAgents
from cell_agent.errors import StateError
from pack_manager.manager import PackManager
from pack_manager.simulation import Fault
from tests.pack_manager.watching import HOUR_S, NMC, Watched, between, simulate, with_pack_voltage


@pytest.fixture(scope="module")
def eventful():
    faults = [
        Fault("low_capacity", 3, 0.15),
        Fault("imbalance", 7, -0.08),
        Fault("self_discharge", 9, 0.2, 9000),
    ]
    samples = with_pack_voltage(simulate(10, faults, bleed_c_rate=0.002))
    samples.voltage_v[500:560, 1], samples.voltage_v[900:960, 4] = 0.0, np.nan
    samples.temperature_c[1500:1600, 5] = np.linspace(55, 80, 100)
    samples = samples[~between(samples, 6 * HOUR_S, 7 * HOUR_S)]
    return samples, CellAgents(NMC, 12).step(samples)


@settings(max_examples=6)
@given(cuts=st.lists(st.integers(0, 3240), max_size=40), restart=st.booleans())
def test_blocks_and_checkpoints_change_nothing(eventful, cuts, restart):
    samples, estimates = eventful
    whole, manager, steps = PackManager(NMC, 12), PackManager(NMC, 12), []
    expected = whole.step(samples, estimates)
    assert len({alert.kind for alert in expected.alerts}) >= 5
    for start, stop in pairwise([0, *sorted(cuts), len(samples)]):
        steps.append(manager.step(samples[start:stop], estimates[start:stop]))
        manager.report()
        if restart:
            state, manager = manager.state(), PackManager(NMC, 12)
            assert manager.restore(state) == []
    assert [alert for step in steps for alert in step.alerts] == expected.alerts
    np.testing.assert_array_equal(np.concatenate([step.soc for step in steps]), expected.soc)
    np.testing.assert_array_equal(np.concatenate([step.soc_sigma for step in steps]), expected.soc_sigma)
    np.testing.assert_equal(astuple(manager.report()), astuple(whole.report()))


WILD = st.sampled_from([np.nan, np.inf, -np.inf, 0.0, -1e300, 1e300, 1.9, 2.6, 4.4, 5.0, 70.0, -30.0, 900.0])
DAMAGE = st.tuples(
    st.sampled_from(["current_a", "voltage_v", "temperature_c", "pack_voltage_v", "reading_current_a"]),
    st.integers(0, 700),
    st.integers(1, 300),
    st.integers(0, 4),
    st.integers(1, 5),
    WILD,
)


@settings(max_examples=100)
@given(
    series=st.integers(1, 5), damage=st.lists(DAMAGE, max_size=8), jump_s=st.sampled_from([0, -10, -1e5, 1e9])
)
def test_any_readings_give_worded_alerts_in_pairs_and_a_sane_soc(series, damage, jump_s):
    samples = with_pack_voltage(simulate(3, series=series))
    samples = replace(samples, reading_current_a=np.full_like(samples.voltage_v, np.nan))
    samples.time_s[400:] += jump_s
    for signal, row, rows, cell, cells, value in damage:
        array = getattr(samples, signal)
        array[(slice(row, row + rows), slice(cell, cell + cells))[: array.ndim]] = value
    watched, opened = Watched(samples, learn=series == 1), set()
    for alert in watched.changes:
        assert ((alert.kind, alert.cell) in opened) == (alert.cleared_s is not None)
        opened ^= {(alert.kind, alert.cell)}
        assert "nan" not in alert.message
        assert alert.message.endswith(".")
    for report in (*watched.step.reports, watched.report):
        assert "nan" not in report.verdict.reason
    assert opened == {(alert.kind, alert.cell) for alert in watched.manager.open_alerts()}
    assert np.all((watched.report.cells.soc >= 0) & (watched.report.cells.soc <= 1))
    assert not np.isinf(astuple(watched.report.pack)).any()


@pytest.fixture
def state(eventful):
    manager = PackManager(NMC, 12)
    manager.step(*eventful)
    return manager.state()


def test_another_cell_model_keeps_alerts_and_forgets_health(state):
    manager = PackManager(NMC.scaled(120.0), 12)
    [note] = manager.restore(state)
    assert "cell model has changed" in note
    assert ("low_capacity", 3) in [(alert.kind, alert.cell) for alert in manager.open_alerts()]
    assert np.isnan(manager.report().cells.soc_offset).all()


def test_another_cell_count_clears_the_old_alerts(state):
    manager, samples = PackManager(NMC, 4), simulate(0.1, series=4, start_s=1e6)
    assert "4 cells, not 12" in manager.restore(state)[0]
    alerts = manager.step(samples, CellAgents(NMC, 4).step(samples)).alerts
    assert {alert.cleared_s for alert in alerts} == {1e6}
    assert manager.open_alerts() == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": np.array(99)}, "upgrade"),
        ({"x": np.zeros(3)}, "damaged"),
        ({"pair_a": np.zeros(1)}, "damaged"),
    ],
)
def test_a_state_that_cannot_be_read_is_refused(state, change, words):
    with pytest.raises(StateError, match=words):
        PackManager(NMC, 12).restore(state | change)


def test_samples_of_another_shape_are_refused(eventful):
    samples, estimates = eventful
    with pytest.raises(ValueError, match="cells"):
        PackManager(NMC, 11).step(samples, estimates)
    with pytest.raises(ValueError, match="cells"):
        PackManager(NMC, 12).step(replace(samples, balancing=np.zeros((len(samples), 3))), estimates)
