from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cell_agent.samples import Samples
from gateway.pack.order import REMEMBERED_ROWS, OrderGuard

NOW = 1_750_000_000
YEAR = 365 * 86400


def rows(times, current_a=1.0):
    count = len(times)
    cells = np.full((count, 3), 3.7)
    return Samples(np.array(times, float), np.full(count, current_a), cells, cells)


def counted(guard):
    return {outcome: count for outcome, count in guard.counts.items() if count}


@pytest.mark.parametrize(
    ("times", "kept", "counts"),
    [
        ([0, 1, 1, 2], [0, 1, 2], {"duplicate": 1}),
        ([0, 2, 1, 3], [0, 2, 3], {"late": 1}),
        ([0, np.nan, np.inf, 1], [0, 1], {"no_time": 2}),
        ([0, 1, 7 * 86400], [0, 1, 7 * 86400], {}),
        ([0, 1, YEAR, 2, YEAR + 1, 3], [0, 1, 2, 3], {"future": 2}),
        ([0, YEAR, YEAR, 1], [0, 1], {"future": 2}),
        ([0, 1, 86400, 2, 3], [0, 1, 86400, 2, 3], {"clock_step": 1}),
        ([YEAR, 0, 1], [YEAR, 0, 1], {"clock_step": 1}),
        ([0, 1, NOW, NOW + 1, NOW + 2], [0, 1, NOW + 1, NOW + 2], {"future": 1, "clock_step": 1}),
        ([NOW, NOW + 1, *range(12)], [NOW, NOW + 1, 9, 10, 11], {"late": 9, "clock_step": 1}),
    ],
)
def test_outcomes(times, kept, counts):
    guard = OrderGuard()
    assert guard.filter(rows(times)).time_s.tolist() == kept
    assert counted(guard) == counts


def test_rows_sent_again_are_told_from_a_clock_that_went_back_to_the_same_times():
    guard = OrderGuard()
    guard.keep(rows(range(1000)))
    assert not guard.keep(rows(range(500, 1000))).any()
    assert guard.filter(rows(range(500, 1000), current_a=2.0)).time_s.tolist() == list(range(509, 1000))


def test_a_small_step_back_is_waited_out():
    guard = OrderGuard()
    guard.keep(rows(range(100)))
    assert guard.filter(rows(range(70, 103), current_a=2.0)).time_s.tolist() == [100, 101, 102]


def test_a_long_log_sent_twice_counts_once():
    guard, log = OrderGuard(), rows(range(3 * REMEMBERED_ROWS))
    assert guard.keep(log).all()
    assert not guard.keep(log).any()
    assert counted(guard).keys() == {"duplicate", "late"}
    assert guard.counts["duplicate"] > REMEMBERED_ROWS


@pytest.mark.parametrize("column", ["current_a", "voltage_v", "temperature_c"])
@pytest.mark.parametrize(
    ("history", "back_to", "alike", "lost"),
    [(1000, 500, 1, 9), (1000, 0, 300, 9), (12_000, 9000, 1, 9), (12_000, 0, 1, 9), (12_000, 0, 1000, 17)],
)
def test_rows_that_differ_get_through_after_some_that_equal_old_ones(column, history, back_to, alike, lost):
    """A resting pack whose clock steps back sends rows that it has sent before."""
    guard, again = OrderGuard(), rows(range(back_to, back_to + alike + 360))
    guard.keep(rows(range(history)))
    guard.keep(again[:alike])
    duplicates = guard.counts["duplicate"]
    changed = replace(again, **{column: getattr(again, column) + 0.001})[alike:]
    assert guard.keep(changed).tolist() == [False] * lost + [True] * (360 - lost)
    assert guard.counts["duplicate"] == duplicates


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 1), st.integers(0, 1), st.integers(0, 1))))
def test_a_duplicate_is_exactly_a_row_that_was_used_before(sent):
    guard, used = OrderGuard(), set()
    for row in sent:
        step, current_a, voltage_v, temperature_c = np.array(row, float)[:, None]
        before = guard.counts["duplicate"]
        (kept,) = guard.keep(Samples(100 * step, current_a, voltage_v[:, None], temperature_c[:, None]))
        assert guard.counts["duplicate"] - before == (row in used)
        used |= {row} if kept else set()


@given(st.lists(st.integers(0, 300) | st.floats(), max_size=60), st.integers(0, 60))
def test_blocks_and_checkpoints_change_nothing_and_no_input_wedges_it(times, cut):
    whole, first, second = OrderGuard(), OrderGuard(), OrderGuard()
    expected = whole.keep(rows(times)).tolist()
    kept = first.keep(rows(times[:cut])).tolist()
    second.restore(first.state())
    assert kept + second.keep(rows(times[cut:])).tolist() == expected
    assert second.counts == whole.counts
    assert whole.keep(rows(NOW + 10.0 * np.arange(20), current_a=2.0))[-3:].all()


@pytest.mark.parametrize("wrong_s", [12, 4_070_000_000])
def test_a_few_rows_from_another_era_are_dropped_and_cost_no_other(wrong_s):
    right = [NOW + step for step in range(200)]
    times = [*right[:100], *range(wrong_s, wrong_s + 20), *right[100:]]
    assert OrderGuard().filter(rows(times)).time_s.tolist() == right
