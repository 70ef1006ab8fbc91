import math

import numpy as np
import pytest

from cell_agent.samples import Samples
from gateway.pack.cell_topics import PATIENCE_S, CellTopics
from gateway.wire.samples import CellSample

START_S = 1.7e9


def send(topics, cell, second, arrival_s=None):
    sample = CellSample(START_S + second, -2.0, 3.0 + cell / 10, 20.0)
    return topics.add(cell, sample, second if arrival_s is None else arrival_s)


def play(topics, seconds, cells=(1, 2, 3), clock=lambda cell, second: second):
    """The rows that come out, a round a second."""
    blocks = []
    for second in seconds:
        for cell in cells:
            send(topics, cell, clock(cell, second), second)
        blocks.append(topics.take(second))
    return Samples.concatenate([block for block in blocks if block])


def test_a_row_is_released_as_soon_as_every_cell_has_spoken():
    topics = CellTopics(3)
    send(topics, 3, 0), send(topics, 1, 0)
    assert topics.take(0) is None
    send(topics, 2, 0)
    assert topics.take(0).voltage_v.tolist() == [[3.1, 3.2, 3.3]]


def test_without_a_layout_the_first_rounds_tell_the_cell_count_and_none_is_lost():
    rows = play(CellTopics(), range(10))
    assert rows.voltage_v.shape == (10, 3)
    assert not np.isnan(rows.voltage_v).any()


def test_one_cell_that_sends_its_backlog_first_does_not_make_the_others_late():
    topics = CellTopics(2)
    for cell in (1, 2):
        assert [send(topics, cell, second, arrival_s=0) for second in range(50)] == [None] * 50
        rows = topics.take(0)
    assert rows.voltage_v.tolist() == [[3.1, 3.2]] * 50


def test_the_others_go_on_without_a_silent_cell():
    topics = CellTopics(3)
    play(topics, range(5))
    rows = play(topics, range(5, 20), cells=(1, 2))
    assert len(rows) >= 14
    assert np.isnan(rows.voltage_v).all(axis=0).tolist() == [False, False, True]


@pytest.mark.parametrize("silent", [range(20, 50), [second for second in range(80) if second % 10]])
def test_a_cell_that_speaks_last_loses_nothing_when_it_returns(silent):
    topics, blocks = CellTopics(3), []
    for second in range(80):
        for cell in (1, 2) if second in silent else (1, 2, 3):
            assert send(topics, cell, second) is None
            blocks.append(topics.take(second))
    rows = Samples.concatenate([block for block in blocks if block])
    assert np.isnan(rows.voltage_v[:, 2]).tolist() == [second in silent for second in range(len(rows))]
    assert len(rows) >= 78


def test_a_backlog_that_trickles_in_is_waited_for_as_long_as_it_comes():
    topics = CellTopics(3)
    for cell in (1, 2):
        for second in range(30):
            send(topics, cell, second, arrival_s=0)
    rows = play(topics, range(30), cells=(3,))
    assert rows.voltage_v.tolist() == [[3.1, 3.2, 3.3]] * 30


def test_a_redelivered_burst_is_refused_however_old():
    topics = CellTopics(3)
    play(topics, range(200))
    refusals = [send(topics, cell, second, 200) for second in range(200) for cell in (1, 2, 3)]
    assert {refusal.reason for refusal in refusals} == {"cell_repeated"}
    assert topics.take(math.inf) is None


def test_one_date_far_ahead_costs_one_reading():
    def clock(cell, second):
        return 10**9 if (cell, second) == (2, 5) else second

    rows = play(CellTopics(3), range(30), clock=clock)
    assert (len(rows), np.isnan(rows.voltage_v).sum()) == (30, 1)


def test_a_cell_recovers_from_one_date_a_day_ahead():
    def clock(cell, second):
        return 86400 if (cell, second) == (2, 5) else second

    rows = play(CellTopics(3), range(40), clock=clock)
    assert rows.time_s.max() == START_S + 39
    assert not np.isnan(rows.voltage_v[-15:]).any()


def test_a_step_of_all_clocks_is_followed_but_not_of_one():
    for step_s in (-3600, 10**8):
        topics = CellTopics(3)
        play(topics, range(20))
        rows = play(topics, range(20, 50), clock=lambda cell, second, step_s=step_s: second + step_s)
        assert rows.time_s[-1] == START_S + 49 + step_s
        assert not np.isnan(rows.voltage_v[-15:]).any()
    topics = CellTopics(3)
    play(topics, range(20))
    rows = play(topics, range(20, 50), clock=lambda cell, second: second - 3600 * (cell == 1))
    assert (np.diff(rows.time_s) == 1).all()


def test_half_a_row_waits_for_its_rest_after_a_restart():
    before, after = CellTopics(3), CellTopics(3)
    play(before, range(5))
    send(before, 1, 5)
    after.restore(before.state())
    assert after.take(100 * PATIENCE_S) is None
    send(after, 2, 5, 100 * PATIENCE_S), send(after, 3, 5, 100 * PATIENCE_S)
    assert after.take(100 * PATIENCE_S).voltage_v.tolist() == [[3.1, 3.2, 3.3]]


def test_a_stray_cell_number_widens_nothing_but_a_new_cell_does():
    topics = CellTopics()
    play(topics, range(10))
    assert send(topics, 30, 9).reason == "no_such_cell"
    assert play(topics, range(10, 12)).cells == 3
    for second in range(12, 30):
        rows = play(topics, [second], cells=(4, 1, 2, 3))
    assert rows.voltage_v.tolist() == [[3.1, 3.2, 3.3, 3.4]]
