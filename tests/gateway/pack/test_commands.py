"""Commands on packs, without a broker or a clock."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.pack.attention import Attention
from gateway.pack.stages import MANAGER_ONLY
from gateway.wire.days import Day
from gateway.wire.events import Event, Notice
from gateway.wire.forwarded import FORWARDED
from pack_manager.report import Alert, PackReport
from tests.operating import NOW_S, Watched, hot, signed
from tests.results import START_S, alert, report

WARM, BURNING, COOL = 64, 90, 25
DAY_S = 86_400


def warm_pack(**keys):
    watched = Watched(**{"thresholds": {"temperature_max_c": 60}, "notify_repeat_h": 0} | keys)
    watched.send(hot(WARM, START_S))
    assert watched.news() == [("raised", "warning")]
    return watched


def marks(watched, pack="car"):
    live = watched.packs.by_name[pack]
    return [live.part(Attention).mark_of(one) for one in live.open_alerts()]


@pytest.mark.parametrize(("action", "more"), [("ack", {}), ("silence", {"for_s": 7 * DAY_S})])
def test_a_marked_alert_stays_open_and_quiet_over_a_restart_until_it_gets_worse(action, more):
    watched = warm_pack(notify_repeat_h=24)
    assert "over temperature of cell 2" in watched.give(action, note="Fan on order", **more).message
    watched.restart()
    for _ in range(3):
        watched.wait(DAY_S)
    assert (watched.news(), [mark.note for mark in marks(watched)]) == ([], ["Fan on order"])
    watched.send(hot(BURNING, START_S + 200))
    assert (watched.news(), marks(watched)) == ([("raised", "critical")], [None])


@pytest.mark.parametrize(
    ("action", "more", "news"), [("ack", {}, [("raised", "warning")]), ("silence", {"for_s": 60}, [])]
)
def test_only_a_silence_covers_an_alert_that_clears_and_returns(action, more, news):
    watched = warm_pack()
    watched.give(action, **more)
    watched.send(hot(COOL, START_S + 120, rows=40) + hot(WARM, START_S + 520))
    assert len(watched.of(Alert)) == 2
    assert watched.news() == news


def test_a_silence_ends_once_and_on_time():
    watched = warm_pack()
    watched.give("silence", for_s=100)
    watched.wait(99)
    assert watched.news() == []
    for _ in range(2):
        watched.wait(1)
        watched.restart()
    assert (watched.news(), marks(watched)) == ([("unsilenced", "warning")], [None])


def test_reminders_come_until_an_acknowledgement_and_again_when_it_is_taken_back():
    watched = warm_pack(notify_repeat_h=2)

    def reminders_in(hours):
        for _ in range(hours):
            watched.wait(3600)
            watched.restart()
        return watched.news().count(("reminder", "warning"))

    assert reminders_in(5) == 2
    watched.give("ack")
    assert reminders_in(5) == 0
    assert watched.give("resume").ok
    assert reminders_in(3) == 1


def test_a_finding_that_keeps_its_severity_speaks_again_once_it_has_grown_by_half():
    def weak_by(loss_ah, step):
        made = report(START_S + step, capacity_sigma_ah=3.0)
        capacity_ah, sigma_ah = np.array([100, 100, 100 - loss_ah, 100]), np.full(4, np.hypot(3, 0.5))
        return replace(made, cells=replace(made.cells, capacity_ah=capacity_ah, capacity_sigma_ah=sigma_ah))

    hub = Watched(MANAGER_ONLY)
    hub.forward(alert(), weak_by(8, 1))
    hub.give("ack")
    hub.forward(weak_by(8, 2), weak_by(11.5, 3))
    hub.restart()
    assert hub.news() == [("raised", "warning")]
    hub.forward(weak_by(12.5, 4), weak_by(13, 5))
    assert hub.news() == [("worse", "warning")]


def test_a_silent_pack_is_missed_once_if_that_is_asked_for_and_the_service_could_have_heard_it():
    unasked, watched = warm_pack(), warm_pack(notify_silent_h=2)
    for one in (unasked, watched):
        one.wait(0)
        one.restart()
        one.wait(3 * 3600, listening_s=5)
        assert one.news() == []
        one.wait(60)
        one.restart()
        one.wait(3600)
        one.send(hot(WARM, START_S + 500))
        one.wait(1)
    assert "No data has come for 3 h" in watched.of(Notice)[0].alert.message
    assert (unasked.news(), watched.news()) == ([], [("silent", "warning"), ("heard", "warning")])


def test_alerts_are_picked_by_cell_kind_and_episode():
    hub = Watched(MANAGER_ONLY)
    hub.forward(alert(), alert(cell=1), alert(kind="imbalance", cell=None))
    for wrong in ({"cell": 2}, {"cell": 3, "kind": "imbalance"}, {"cell": 3, "raised_s": START_S - 1}):
        assert "has no such open alert. It has: low capacity of cell 3" in hub.give("ack", **wrong).message
    assert not hub.give("resume").ok
    hub.give("ack", cell=0)
    hub.give("silence", cell=1, for_s=5)
    assert [mark and mark.kind for mark in marks(hub)] == [None, "silenced", "acknowledged"]


@pytest.mark.parametrize(
    ("payload", "how", "words"),
    [
        (signed("car", "forget", token="the-token-of-another"), {}, "not signed with this service's token"),
        (signed("car", "ack").replace(b'"ack"', b'"forget"'), {}, "not signed"),
        (signed("car", "forget").partition(b"\n")[0], {}, "not signed"),
        (signed("car", "forget"), {"token": None}, "has no token"),
        (signed("van", "forget"), {}, "topic of another pack"),
        (signed("car", "forget", NOW_S - 3600), {}, "dated 1 h before it arrived"),
        (signed("car", "forget"), {"retained": True}, "must not be retained"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_command_without_the_right_signature_date_and_topic_changes_nothing(payload, how, words):
    watched = warm_pack()
    answer = watched.deliver(payload, **how)
    assert (answer.ok, words in answer.message) == (False, True)
    assert (watched.results, marks(watched), watched.packs.refused) == ([], [None], {"bad_command": 1})


@given(st.binary(max_size=60))
def test_any_bytes_are_refused_without_a_failure(payload):
    watched = Watched()
    assert (watched.deliver(payload), watched.packs.refused) == (None, {"bad_command": 1})


def test_a_command_that_comes_twice_counts_once():
    watched, payload = warm_pack(), signed("car", "ack")
    watched.deliver(payload)
    watched.give("resume")
    watched.restart()
    assert watched.deliver(payload).ok
    assert ([event.kind for event in watched.of(Event)], marks(watched)) == (
        ["acknowledged", "resumed"],
        [None],
    )


def test_a_note_is_one_line_of_plain_text():
    watched = warm_pack()
    watched.give("ack", note="Ünï\x1b[2J\n<b>two</b>\u2028three")
    assert marks(watched)[0].note == "Ünï [2J <b>two</b> three"


def test_a_hub_follows_what_was_done_at_its_gateway_once():
    gateway, hub = Watched(thresholds={"temperature_max_c": 60}), Watched(MANAGER_ONLY)
    gateway.send(hot(WARM, START_S))
    gateway.give("ack", note="Seen on site")
    for _ in range(2):
        hub.forward(*gateway.of(FORWARDED))
    assert (marks(hub), hub.of(Event)) == (marks(gateway), gateway.of(Event))


def test_a_renamed_pack_goes_on_as_if_it_had_always_had_that_id():
    keys = {"packs": {"car": {"capacity_ah": 100}}}
    watched, unchanged = warm_pack(**keys), warm_pack(**keys)
    watched.give("ack", note="Seen")
    assert "rename it in the config too" in watched.give("rename", to="van").message
    watched.send(hot(WARM, START_S + 120), "van")
    unchanged.send(hot(WARM, START_S + 120))
    assert list(watched.packs.by_name) == ["van"]
    assert repr(watched.of(PackReport, "van")[-1]) == repr(unchanged.of(PackReport)[-1])
    assert [mark.note for mark in marks(watched, "van")] == ["Seen"]
    assert {one.change for one in watched.of(Notice, "van")} == {"restated"}
    assert watched.of(Alert)[-1].cleared_s


def test_a_new_id_must_be_free_or_have_just_taken_over():
    watched = warm_pack()
    watched.send(hot(COOL, START_S), "beside")
    watched.send(hot(COOL, START_S + 200) + hot(COOL, START_S + 8 * DAY_S), "grown")
    watched.send(hot(COOL, START_S + 200), "young")
    for taken in ("beside", "grown"):
        assert "has a history of its own" in watched.give("rename", to=taken).message
    assert not watched.give("rename", to="car").ok
    assert watched.give("rename", to="young").ok
    assert (sorted(watched.packs.by_name), marks(watched, "young")) == (["beside", "grown", "young"], [None])


def test_a_renaming_that_would_change_the_cell_model_is_refused():
    watched = warm_pack(packs={"car": {"capacity_ah": 100}, "van": {"capacity_ah": 50}})
    assert "what was learned would be lost" in watched.give("rename", to="van").message
    assert list(watched.packs.by_name) == ["car"]


def test_each_day_is_recorded_once_with_its_last_report_whenever_the_service_restarts():
    hub, reports = Watched(MANAGER_ONLY), [report(START_S + 25_000 * step) for step in range(12)]
    for one in reports:
        hub.forward(one)
        hub.restart()
    last_of_day = list({one.time_s // DAY_S: one for one in reports}.values())[:-1]
    assert [(day.time_s, day.pack["soh"], list(day.cells["capacity_ah"])) for day in hub.of(Day)] == [
        (one.time_s, one.pack.soh, list(one.cells.capacity_ah)) for one in last_of_day
    ]


@pytest.mark.parametrize("cell", [2, None])
def test_a_repair_closes_the_alerts_quietly_and_a_bad_new_cell_speaks_again(cell):
    watched = warm_pack()
    watched.give("silence", for_s=7 * DAY_S)
    assert watched.give("replaced", cell=cell, note="From the spare box").ok
    assert [notice.mark.kind for notice in watched.of(Notice) if notice.change == "cleared"] == ["repaired"]
    assert watched.of(PackReport)[-1].pack.open_alerts == 0
    watched.restart()
    assert watched.news() == []
    watched.send(hot(WARM, START_S + 200))
    assert watched.news() == [("raised", "warning")]


def test_a_repair_of_another_cell_or_of_none_leaves_the_alert():
    watched = warm_pack()
    assert watched.give("replaced", cell=3).ok
    assert watched.give("replaced", cell=5).message == "car has 4 cells, and so no cell 5."
    assert marks(watched) == [None]


@pytest.mark.parametrize("action", ["replaced", "cell_file"])
def test_a_hub_points_to_the_gateway_for_what_was_learned(action):
    hub = Watched(MANAGER_ONLY)
    hub.forward(report())
    assert "give the command there" in hub.give(action).message
