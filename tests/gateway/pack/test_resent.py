"""A broker may send again far more than the order guard remembers."""

import json

import pytest

from gateway.pack.order import REMEMBERED_ROWS
from gateway.pack.resent import DOUBTFUL_S, RecentMessages
from gateway.wire.message import Message
from tests.operating import NOW_S, Watched

ROWS, TOGETHER = REMEMBERED_ROWS + 1000, 100


def whole(first, volts=3.7):
    rows = range(first, first + TOGETHER)
    return [("samples", [{"time": row, "current_a": 0, "voltages_v": [volts] * 2} for row in rows])]


def by_cell(first):
    readings = [{"time": row, "current_a": 0, "voltage_v": 3.7} for row in range(first, first + TOGETHER)]
    return [(f"cells/{cell}/samples", readings) for cell in (1, 2)]


def deliver(watched, messages_of, start):
    for first in range(start, ROWS, TOGETHER):
        for leaf, content in messages_of(first):
            watched.wait(0.1)
            message = Message("", json.dumps(content).encode(), watched.now_s, receipt=(1, 1))
            watched.packs.receive("car", leaf, message)
        watched.packs.advance(watched.now_s)
    watched.packs.advance(watched.now_s + 60)
    return watched.packs.by_name["car"].outcomes


@pytest.mark.parametrize("messages_of", [whole, by_cell])
@pytest.mark.parametrize("saved_as", ["nothing", "checkpoint", "journal"])
def test_no_sample_counts_twice(messages_of, saved_as):
    watched = Watched(layout="2s", learn=False)
    used = deliver(watched, messages_of, 0)["used"]
    if saved_as == "checkpoint":
        watched.restart()
    elif saved_as == "journal":
        entry, watched = watched.packs.by_name["car"].entry(), Watched(layout="2s", learn=False)
        with watched.packs.resuming("car", is_checkpoint=False) as pack:
            pack.redo(entry)
    watched.wait(3600)
    outcomes = deliver(watched, messages_of, 2 * TOGETHER)
    assert (outcomes["used"], outcomes["clock_step"]) == (used, 0)
    assert outcomes["duplicate"] + watched.packs.refused["cell_repeated"] / 2 == used - 2 * TOGETHER


def test_new_samples_of_old_times_still_mean_a_clock_step():
    watched = Watched(learn=False)
    deliver(watched, whole, 0)
    assert deliver(watched, lambda first: whole(first, volts=3.8), 2 * TOGETHER)["clock_step"] == 1


def test_in_real_time_only_the_last_minutes_are_remembered():
    recent, journal = RecentMessages(), []
    for second in range(1000):
        recent.add(second, NOW_S + second)
        if second % 7 == 5:
            journal += recent.entry()["recent"].tolist()
    assert journal == list(range(1000))
    assert DOUBTFUL_S < len(recent.state()["recent"]) <= 2 * DOUBTFUL_S + 2
    assert (999 - DOUBTFUL_S in recent, 500 in recent) == (True, False)


def test_an_undated_sample_that_comes_again_over_a_new_connection_is_refused():
    watched, payload = Watched(), b'{"current_a": 1, "voltages_v": [3.7]}'
    for after_s, connection, is_used in ((0, 1, True), (5, 1, True), (10, 2, False), (15, 2, True)):
        message = Message("", payload, NOW_S + after_s, receipt=(connection, 1))
        assert watched.packs.receive("car", "samples", message) == is_used
