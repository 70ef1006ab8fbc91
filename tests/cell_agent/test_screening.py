"""What an estimator is allowed to believe."""

import numpy as np
import pytest

from cell_agent.estimates import Reading
from cell_agent.library import load_cell
from cell_agent.samples import Samples
from cell_agent.screening import Screen


def screen(time_s, current_a=0.0, voltage_v=3.7, temperature_c=25.0):
    time_s, current_a, *cell = np.array(
        np.broadcast_arrays(time_s, current_a, voltage_v, temperature_c), float
    )
    samples = Samples(time_s, current_a, *(column[:, None] for column in cell))
    reading = np.empty(samples.voltage_v.shape, np.uint8)
    return Screen(load_cell("nmc"), 1)(samples, reading), reading


def test_bad_voltages_are_named_and_withheld():
    inputs, reading = screen(range(6), voltage_v=[3.7, np.nan, 0, 5, 66.535, np.inf])
    assert reading[:, 0].tolist() == [Reading.USED, Reading.MISSING, *[Reading.IMPLAUSIBLE] * 4]
    assert np.isnan(inputs.voltage_v[1:]).all()


def test_a_repeated_voltage_is_held_only_if_the_current_should_have_moved_it():
    _, reading = screen(range(4), [0, 0, -50, -50], [3.7, 3.7, 3.7, 3.64])
    assert reading[:, 0].tolist() == [Reading.USED, Reading.USED, Reading.HELD, Reading.USED]


def test_a_gap_is_no_step():
    inputs, _ = screen([0, 10, 3610, 3620])
    assert inputs.dt_s.tolist() == [0, 10, 0, 10]
    assert inputs.gap_s.tolist() == [0, 0, 3600, 0]


def test_a_slow_logger_soon_has_no_gaps():
    inputs, _ = screen(300 * np.arange(20))
    assert inputs.dt_s[10:].tolist() == [300] * 10


def test_the_sparse_rows_of_a_constant_voltage_charge_are_no_gaps():
    inputs, reading = screen([0, 30, 60, 360, 860], [20, 20, 20, 14, 10], 4.2)
    assert inputs.dt_s.tolist() == [0, 30, 30, 300, 500]
    assert inputs.current_a[-2:].tolist() == [17, 12]
    assert reading[-2:, 0].tolist() == [Reading.USED] * 2


def test_time_that_stands_or_steps_back_moves_no_charge():
    inputs, _ = screen([100, 100, 50, 51])
    assert inputs.dt_s.tolist() == [0, 0, 0, 1]


def test_a_lost_current_is_held_briefly_and_then_unknown():
    inputs, _ = screen([0, 60, 120, 180], [-10, np.nan, 1638.3, np.nan])
    assert inputs.current_a.tolist() == [-10, -10, -10, 0]
    assert inputs.current_sigma_a[-1] == pytest.approx(25)


def test_an_implausible_temperature_keeps_the_last_one():
    inputs, _ = screen(range(4), temperature_c=[np.nan, 5, 255, np.nan])
    assert inputs.temperature_c[:, 0].tolist() == [25, 5, 5, 5]
