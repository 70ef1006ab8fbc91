"""What is kept for a pack's whole life, and what becomes of it when the pack is renamed or forgotten."""

import sqlite3
from contextlib import closing

import pytest

from gateway.store.batch import Batch
from gateway.wire.days import DAY_S, day_of
from gateway.wire.events import Event, Mark, Notice, episode_of
from pack_manager.report import PackReport
from tests.results import START_S, alert, report

MARK = Mark("acknowledged", 5.0, "Seen")
EVENT = Event("acknowledged", START_S + 1, 5.0, "Acknowledged.", 3, "Seen", None, (alert(),))
LIFE = [
    day_of(report(START_S - DAY_S)),
    alert(),
    report(),
    EVENT,
    Notice("marked", START_S + 1, alert(), MARK),
]


def keep(store, results, pack="bus-7", renamed=(), forgotten=()):
    batch = Batch()
    batch.outputs += [(pack, result) for result in results]
    batch.renamed += renamed
    for name in forgotten:
        batch.forget(name)
    return store.commit(batch)


def known_of(store, pack):
    times = [[one.time_s for one in found] for found in (store.history(pack), store.days(pack))]
    return pack in store.latest(), *times, len(store.alerts(pack)), store.events(pack), store.marks(pack)


WHOLE = True, [START_S], [START_S - DAY_S], 1, [EVENT], {episode_of(alert()): MARK}
NOTHING = False, [], [], 0, [], {}


def test_ten_years_of_days_outlast_every_size_limit(open_store):
    with open_store(history_limit_mb=0.05, outbox_limit_mb=0.05) as store:
        store.outbox("away")
        for year in range(10):
            reports = [report(START_S + DAY_S * (366 * year + day), cells=16) for day in range(366)]
            keep(store, [result for one in reports for result in (one, day_of(one))])
    with open_store() as store:
        days = store.days("bus-7")
        assert len(store.history("bus-7", limit=9999)) < 100
    assert [day.time_s for day in days] == [START_S + DAY_S * day for day in range(3660)]
    assert days[0].cells["capacity_ah"] == pytest.approx(report(cells=16).cells.capacity_ah)


def test_days_and_restated_alerts_that_are_sent_take_no_room_from_the_history(open_store):
    with open_store(history_limit_mb=0.1) as store:
        keep(store, [report(START_S + 10 * step) for step in range(50)])
        keep(store, [day_of(report(START_S + DAY_S * day)) for day in range(500)])
        keep(store, [Notice("restated", START_S + step, alert()) for step in range(500)])
        assert (len(store.history("bus-7")), store.status().dropped) == (50, {})
        assert store.status().history_bytes <= 100_000


def test_a_forgotten_pack_is_gone_but_for_what_still_has_to_be_sent(open_store, take_all):
    with open_store() as store:
        outbox = store.outbox("influx")
        keep(store, LIFE, "van")
        keep(store, LIFE[:2])
        take_all(outbox)
        keep(store, LIFE[2:])
        assert known_of(store, "bus-7") == WHOLE
        keep(store, [alert(cleared_s=START_S + 2)], forgotten=["bus-7"])
        assert (known_of(store, "bus-7"), outbox.depth) == (NOTHING, 4)
    with open_store() as store, closing(sqlite3.connect(store.path)) as db:
        assert (known_of(store, "bus-7"), known_of(store, "van")) == (NOTHING, WHOLE)
        assert [type(result) for result in take_all(store.outbox("influx"))[:3]] == [
            PackReport,
            Event,
            Notice,
        ]
        assert db.execute("SELECT count(*) FROM results WHERE pack = 'bus-7'").fetchone() == (4,)


@pytest.mark.parametrize("disk_fails", [False, True])
def test_a_renamed_pack_takes_everything_along_and_its_old_id_is_free(open_store, disk_fails):
    with open_store() as store:
        keep(store, LIFE[:3])
        store._db.execute(f"PRAGMA query_only = {disk_fails:d}")
        keep(store, LIFE[3:])
        keep(store, [alert(cleared_s=START_S + 2)], renamed=[("bus-7", "van")], forgotten=["bus-7"])
        assert keep(store, [report(START_S + 9)]) != disk_fails
        store._db.execute("PRAGMA query_only = 0")
    with open_store() as store:
        assert known_of(store, "van") == WHOLE
        assert known_of(store, "bus-7") == (True, [START_S + 9], *NOTHING[2:])


def test_a_pack_is_retired_until_it_reports_again(open_store):
    for results, is_retired in (
        ([report(), Event("retired", START_S + 1, 0, "")], True),
        ([report(START_S + 2)], False),
    ):
        with open_store() as store:
            keep(store, results)
            assert store.is_retired("bus-7") == is_retired
        with open_store() as store:
            assert store.is_retired("bus-7") == is_retired


def test_an_outbox_for_people_starts_now_and_holds_only_notices(open_store, take_all):
    with open_store() as store:
        keep(store, LIFE)
        store.outbox("notify-1", only_notices=True)
        keep(store, [report(START_S + 10), alert(cell=1), Notice("raised", START_S, alert(cell=1))])
    with open_store() as store:
        outbox = store.outbox("notify-1", only_notices=True)
        assert outbox.depth == 1
        assert (take_all(outbox), outbox.depth) == ([Notice("raised", START_S, alert(cell=1))], 0)


def test_every_report_is_read_once_and_in_order(open_store):
    times_s = [START_S + step // 2 for step in range(901)]
    with open_store() as store:
        keep(store, map(report, times_s))
        assert [one.time_s for one in store.every_report("bus-7")] == times_s
        assert [one.time_s for one in store.every_report("bus-7", START_S + 50)] == times_s[100:]
