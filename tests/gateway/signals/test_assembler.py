import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.signals.assembler import Assembler


def assemble(readings, cells=2, **options):
    assembler = Assembler(cells, **options)
    for reading in sorted(readings, key=lambda reading: reading[0]):
        assembler.add(*reading)
    return assembler.take(math.inf)


@given(st.lists(st.tuples(st.floats(0.01, 0.4), st.floats(-200, 200)), min_size=20, max_size=200))
def test_rows_hold_the_charge_of_every_current_reading(steps):
    step_s, current_a = np.array(steps).T
    time_s = 2 + np.cumsum(step_s)
    readings = [(t, "current", 0, i) for t, i in zip(time_s, current_a, strict=True)]
    samples = assemble([(0.0, "current", 0, 0.0), (2.0, "current", 0, 0.0), *readings])
    assert samples.current_a[1:] @ np.diff(samples.time_s) == pytest.approx(step_s @ current_a, abs=1e-6)


def test_a_voltage_is_paired_with_the_nearest_current_and_used_once():
    currents = [(t / 10, "current", 0, float(t)) for t in range(30)]
    samples = assemble([*currents, (0.21, "voltage", 0, 3.7), (0.59, "voltage", 1, 3.8)])
    assert samples.reading_current_a[0].tolist() == [2, 6]
    assert len(samples) > 2
    assert np.isnan(samples.voltage_v[1:]).all()


def test_readings_under_one_coarse_time_are_averaged():
    samples = assemble([(float(t), "current", 0, i) for t in range(3) for i in (0.0, 30.0, 0.0)])
    assert samples.current_a[1:].tolist() == [10, 10]


@pytest.mark.parametrize(("on_change", "expected_a"), [(False, 50), (True, 10)])
def test_a_changed_current_counts_from_its_arrival_only_for_a_source_of_changes(on_change, expected_a):
    samples = assemble([(0.0, "current", 0, 10.0), (60.0, "current", 0, 50.0)], on_change=on_change)
    assert samples.current_a[-1] == expected_a


def test_a_current_that_has_stopped_is_not_held_for_ever():
    samples = assemble([(0.0, "current", 0, 10.0), (500.0, "voltage", 0, 3.3)], on_change=True)
    assert np.isnan([samples.current_a[-1], samples.reading_current_a[-1, 0]]).all()


def test_charge_and_discharge_currents_are_netted():
    samples = assemble([(0.0, "charge_current", 0, 1.0), (0.01, "discharge_current", 0, 4.5)])
    assert samples.current_a.tolist() == [-3.5]


def test_no_charge_is_counted_across_a_clock_set_back():
    assembler = Assembler(1)
    for time_s, current_a in [(1000, 100), (1001, 100), (10, 1), (11, 1), (12, 1)]:
        assembler.add(time_s, "current", 0, current_a)
    assert assembler.take(math.inf).current_a.tolist() == [100, 100, 1, 1, 1]
