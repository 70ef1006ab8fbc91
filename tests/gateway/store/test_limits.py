import pytest

from gateway.store import alerts
from gateway.store.rows import TREND_INTERVAL_S
from pack_manager.report import Alert
from tests.results import START_S, alert, report


def minutes(first, last, cells=16):
    return [report(START_S + 60 * minute, cells) for minute in range(first, last)]


def test_a_full_outbox_thins_old_reports_and_keeps_every_alert(open_store, commit, take_all, caplog):
    with open_store(outbox_limit_mb=0.3) as store:
        outbox = store.outbox("influxdb")
        for hour in range(10):
            commit(store, reports=minutes(60 * hour, 60 * hour + 60), alerts=[alert(START_S + 3600 * hour)])
            assert store.status().outbox_bytes["influxdb"] <= 300_000
        depth, taken = outbox.depth, take_all(outbox)
    kept = [(result.time_s - START_S) / 60 for result in taken if not isinstance(result, Alert)]
    assert len(taken) == depth == len(kept) + 10
    assert kept == sorted(kept)
    assert set(kept) >= {*range(0, 600, TREND_INTERVAL_S // 60), *range(540, 600)}
    assert 1 not in kept
    assert "The outbox is full" in caplog.text
    with open_store() as store:
        assert store.status().dropped == {"outbox_reports": 600 - len(kept)}


def test_a_pack_that_is_behind_counts_as_outbox_and_outlasts_the_history(open_store, commit, take_all):
    with open_store(history_limit_mb=0.05, outbox_limit_mb=0.2) as store:
        outbox = store.outbox("centre")
        commit(store, "van", reports=minutes(0, 20))
        outbox.peek()
        outbox.acknowledge(refused={"van"})
        for hour in range(5):
            commit(store, reports=minutes(60 * hour, 60 * hour + 60))
            assert len(take_all(outbox)) == 60
        assert set(store.status().dropped) == {"history_reports"}
        assert len(outbox.peek("van")) == outbox.depth == 20
        commit(store, "van", reports=minutes(20, 400))
        assert store.status().outbox_bytes["centre"] <= 200_000
        assert store.status().dropped["outbox_reports"] == 400 - outbox.depth > 0


def test_alerts_go_only_when_no_report_is_left(open_store, commit, take_all):
    with open_store(outbox_limit_mb=0.02) as store:
        outbox = store.outbox("influxdb")
        commit(store, alerts=[alert(float(second)) for second in range(200)], reports=minutes(0, 50))
        *kept, last_report = take_all(outbox)
        assert kept == [alert(float(second)) for second in range(200 - len(kept), 200)]
        assert last_report.time_s == START_S + 49 * 60
        assert store.status().dropped == {"outbox_reports": 49, "outbox_alerts": 200 - len(kept)}
        assert len(store.alerts(open_only=True)) == 200


@pytest.mark.parametrize("cells", [16, 96, 200])
def test_the_file_stays_near_the_history_limit(open_store, commit, cells):
    with open_store(history_limit_mb=0.6) as store:
        commit(store, "parked", reports=[report(1.0)])
        for start in range(0, 1500, 5):
            commit(store, reports=minutes(start, start + 5, cells))
        assert store.status().dropped["history_reports"] > 500
    assert 500_000 < store.path.stat().st_size < 800_000
    with open_store() as store:
        assert store.latest()["parked"].time_s == 1


def test_the_history_limit_spares_what_waits_to_be_sent(open_store, commit, take_all):
    with open_store(history_limit_mb=0.01) as store:
        outbox = store.outbox("influxdb")
        commit(store, reports=minutes(0, 100))
        assert len(take_all(outbox)) == 100
        commit(store, reports=minutes(100, 200))
        assert len(take_all(outbox)) == 100
        assert len(store.history("bus-7")) < 110


def test_the_list_of_cleared_alerts_is_bounded(open_store, commit, monkeypatch):
    monkeypatch.setattr(alerts, "CLEARED_KEPT_PER_PACK", 3)
    with open_store() as store:
        commit(store, alerts=[alert(0.0), *(alert(float(s), cleared_s=s + 0.5) for s in range(1, 10))])
        assert [found.raised_s for _, found in store.alerts()] == [0, 9, 8, 7]
