import numpy as np
import pytest

from cell_agent.estimates import Reading
from gateway.pack import agent_blocks as module
from gateway.pack.agent_blocks import AgentBlocks
from tests.roles import block

PATIENCE_S = 6


class Bench:
    """A pack of four cells. `rows` holds each row's voltages, which are the times of its parts."""

    def __init__(self):
        self.rows, self.dropped, self.joined, self.now_s, self._sent = [], [], [], 0.0, {}
        self.blocks = self.new_blocks()

    def new_blocks(self):
        return AgentBlocks(
            PATIENCE_S, lambda stream, ahead_s: self.dropped.append((stream.first_cell, ahead_s))
        )

    def send(self, first, last, *times_s, row=None, **more):
        row = self._sent.get(first, 0) if row is None else row
        self._sent[first] = row + len(times_s)
        self.blocks.add(block(first, last, times_s, row, **more))
        self.wait(0)

    def wait(self, seconds):
        for step_s in [0] + [1] * seconds:
            self.now_s += step_s
            for joined in self.blocks.take(self.now_s):
                self.joined.append(joined)
                self.rows += [
                    [None if v != v else v for v in row] for row in joined.samples.voltage_v.tolist()
                ]

    @property
    def times_s(self):
        return [time_s for joined in self.joined for time_s in joined.samples.time_s.tolist()]


@pytest.fixture
def bench():
    return Bench()


def test_a_row_waits_for_every_cell_and_no_longer(bench):
    bench.send(1, 3, 1, 2, 3)
    assert bench.rows == []
    bench.send(4, 4, 1, 2)
    assert bench.rows == [[1] * 4, [2] * 4]
    assert bench.joined[0].estimates.soc.tolist() == [[0.1, 0.2, 0.3, 0.4]] * 2
    assert bench.joined[0].samples.reading_current_a is None


def test_a_silent_agent_is_waited_for_once_and_again_when_it_is_back(bench):
    bench.send(1, 3, 1)
    bench.wait(PATIENCE_S - 1)
    assert bench.rows == []
    bench.wait(1)
    bench.send(1, 3, 2)
    assert bench.rows == [[1, 1, 1, None], [2, 2, 2, None]]
    assert bench.blocks.absent_cells == [4]
    assert np.isnan(bench.joined[1].estimates.soc[0, 3])
    assert bench.joined[1].estimates.reading[0, 3] == Reading.MISSING

    bench.send(4, 4, 1, 2)
    bench.send(1, 3, 3)
    bench.send(4, 4, 3)
    assert bench.rows[2:] == [[3] * 4]
    assert bench.dropped == [(4, -1), (4, 0)]
    assert bench.blocks.absent_cells == []


def test_a_stall_of_the_manager_does_not_use_up_its_patience(bench):
    bench.send(1, 3, 1)
    bench.now_s += 3600
    bench.wait(0)
    bench.send(4, 4, 1)
    assert bench.rows == [[1] * 4]


def test_repeats_are_left_out_and_an_agent_with_a_new_state_is_not(bench):
    bench.send(1, 3, 1, 2, 3, 4)
    bench.send(4, 4, 1, 2)
    bench.send(4, 4, 1, 2, 3, row=0)
    bench.send(4, 4, 4, row=0)
    assert bench.rows == [[t] * 4 for t in (1, 2, 3, 4)]
    assert bench.dropped == []


def test_a_row_that_one_agent_missed_does_not_shift_its_later_ones(bench):
    bench.send(1, 3, 0.1, 0.2, 0.3, 0.4)
    bench.send(4, 4, 0.1, 0.2, 0.4)
    assert [row[3] for row in bench.rows] == [0.1, 0.2, None, 0.4]
    assert bench.joined[0].estimates.soc[2, 3] == 0.4
    assert bench.joined[0].estimates.reading[2, 3] == Reading.MISSING


@pytest.mark.parametrize("interval_s", [0.1, 1, 10])
def test_agents_that_cut_their_own_rows_share_them_and_keep_their_current(bench, interval_s):
    random = np.random.default_rng(0)
    for row in range(50):
        for cells, phase in (((1, 2), 0), ((3, 3), 0.3), ((4, 4), 0.65)):
            bench.send(*cells, (row + phase + random.normal(0, 0.01)) * interval_s, current_a=-cells[0])
    assert bench.dropped == []
    assert len(bench.rows) == (50 if interval_s <= 1 else 52)  # the first round tells no interval yet
    assert all(None not in row for row in bench.rows[3:])
    last = bench.joined[-1].samples
    currents_a = np.where(np.isnan(last.reading_current_a), last.current_a, last.reading_current_a)
    assert currents_a.tolist() == [[-1, -1, -3, -4]]


def test_a_step_back_of_the_packs_clock_is_followed_together(bench):
    bench.send(1, 3, 5000, 5001, 100, 101)
    for time_s in (5000, 5001, 100, 101):
        bench.send(4, 4, time_s)
    assert bench.rows == [[t] * 4 for t in (5000, 5001, 100, 101)]


@pytest.mark.parametrize("error_s", [-3600, 3600])
def test_one_agent_whose_clock_jumps_does_not_take_the_pack_along(bench, error_s):
    for time_s in range(10_000, 10_060):
        bench.send(4, 4, time_s + error_s * (10_005 <= time_s < 10_030))
        bench.send(1, 3, time_s)
        bench.wait(1)
    assert bench.times_s == list(range(10_000, 10_060))
    assert None not in bench.rows[-1]
    assert {ahead_s > 0 for _, ahead_s in bench.dropped[:20]} == {error_s > 0}


def test_a_new_split_takes_over_without_a_wait(bench):
    bench.send(1, 4, 1)
    bench.send(1, 2, 2)
    bench.send(3, 4, 2)
    assert bench.rows == [[1] * 4, [2] * 4]


def test_only_an_agent_that_lowers_its_own_count_shortens_the_pack(bench):
    bench.send(3, 4, 1)
    bench.send(1, 2, 1, 2, series=2)
    assert bench.rows == [[1] * 4, [2, 2, None, None]]
    bench.send(3, 3, 3, series=4)
    bench.send(1, 2, 3, series=2)
    bench.wait(PATIENCE_S)
    bench.send(3, 3, 4, series=3)
    bench.send(1, 2, 4, series=2)
    assert bench.rows[-1] == [4] * 3


def test_what_waits_is_bounded(monkeypatch):
    monkeypatch.setattr(module, "WAITING_READINGS", 10)
    bench = Bench()
    bench.send(1, 3, 1, 2, 3, 4)
    assert bench.times_s == [1, 2, 3, 4]


def test_what_waits_is_saved(bench):
    bench.send(1, 3, 500, 501, 1)
    bench.send(4, 4, 500)
    state, bench.blocks = bench.blocks.state(), bench.new_blocks()
    bench.blocks.restore(state)
    bench.send(4, 4, 500, 501, 1, row=0)
    assert bench.rows == [[t] * 4 for t in (500, 501, 1)]
