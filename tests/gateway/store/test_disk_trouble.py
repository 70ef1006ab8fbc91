import resource
import shutil
import sqlite3
from contextlib import closing, contextmanager

import numpy as np
import pytest

from cell_agent.errors import StateError
from gateway.store import results
from gateway.store import store as store_module
from tests.results import START_S, alert, report

STATE = {"soc": np.linspace(0, 1, 96)}


@contextmanager
def full_disk():
    """The kernel refuses every write to a file."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def filled(open_store, commit):
    """The path of a closed file with a bit of everything."""
    with open_store() as store:
        for pack in "a", "b":
            reports = [report(START_S + 10 * step, 16) for step in range(40)]
            commit(store, pack, reports, [alert()], checkpoint=STATE)
            commit(store, pack, journal=[bytes(range(256))] * 20)
    return store.path


def test_a_full_disk_delays_saving_and_nothing_else(open_store, commit, take_all, caplog, monkeypatch):
    monkeypatch.setattr(store_module, "RETRY_S", 0)
    with open_store() as store:
        outbox = store.outbox("influxdb")
        commit(store, reports=[report(10.0)], alerts=[alert(10.0)], journal=[b"1"])
        with full_disk():
            assert not commit(store, reports=[report(20.0)], journal=[b"2"], checkpoint=STATE)
            assert not commit(store, alerts=[alert(10.0, cleared_s=30.0)], journal=[b"3"])
            assert "Cannot write" in store.status().problem
            assert len(take_all(outbox)) == 4
            assert [r.time_s for r in store.history("bus-7")] == [10, 20]
            assert store.alerts(open_only=True) == []
        assert commit(store)
        assert store.status().problem is None
    assert caplog.text.count("Monitoring goes on from memory") == 1
    with open_store() as store:
        assert [pack for pack, _ in store.checkpoints()] == ["bus-7"]
        assert list(store.journal()) == [("bus-7", b"3")]
        assert len(store.history("bus-7")) == 2
        assert store.outbox("influxdb").depth == 0


def test_memory_is_bounded_while_the_disk_is_full(open_store, commit, take_all, monkeypatch):
    monkeypatch.setattr(results, "HELD_LIMIT_BYTES", 20_000)
    monkeypatch.setattr(store_module, "HELD_LIMIT_BYTES", 20_000)
    with open_store() as store, full_disk():
        outbox = store.outbox("influxdb")
        commit(store, alerts=[alert(0.0)])
        for second in range(200):
            commit(store, reports=[report(float(second))], journal=[bytes(200)])
        assert store.wants_checkpoints
        commit(store, checkpoint=STATE)
        assert not store.wants_checkpoints
        first, *reports = take_all(outbox)
        assert (first, reports[-1].time_s) == (alert(0.0), 199)
        assert store.status().dropped == {"disk_full_reports": 200 - len(reports)}
        assert len(reports) < 50


def test_a_start_on_a_full_disk_still_resumes(filled, open_store, commit):
    with full_disk(), open_store() as store:
        assert [pack for pack, _ in store.checkpoints()] == ["a", "b"]
        assert not commit(store, reports=[report()])
        assert "bus-7" in store.latest()


def test_a_first_start_on_a_full_disk_runs_from_memory(open_store, commit, take_all, caplog):
    with full_disk(), open_store() as store:
        outbox = store.outbox("influxdb")
        assert not commit(store, reports=[report()])
        assert len(take_all(outbox)) == 1
    assert "nothing is saved" in caplog.text


@pytest.mark.parametrize("content", [b"not a database" * 100, bytes(8192)], ids=["text", "zeros"])
def test_an_unreadable_file_is_kept_and_replaced(open_store, commit, tmp_path, caplog, content):
    (tmp_path / "state.db").write_bytes(content)
    with open_store() as store:
        assert commit(store, reports=[report()])
    (kept,) = tmp_path.glob("damaged-*.db")
    assert kept.read_bytes() == content
    assert f"is kept as {kept.name}" in caplog.text


def test_a_file_cut_short_gives_up_its_checkpoints(filled, open_store):
    filled.write_bytes(filled.read_bytes()[:-20_000])
    with open_store() as store:
        assert [pack for pack, _ in store.checkpoints()] == ["a", "b"]
        assert len(store.alerts()) == 2
    assert len(list(filled.parent.glob("damaged-*.db"))) == 1


def test_damage_found_while_running_costs_only_the_damaged_result(filled, open_store, commit, take_all):
    with closing(sqlite3.connect(filled)) as db, db:
        db.execute("UPDATE results SET data = zeroblob(100) WHERE id = 7")
    with open_store() as store:
        outbox = store.outbox("influxdb")
        assert outbox.peek() == []
        assert commit(store, reports=[report()])
        assert store.wants_checkpoints
        assert outbox.depth == len(take_all(outbox)) == 2 * 41 - 1 + 1


def failing(error):
    def fail(*arguments):
        raise error

    return fail


BUGS = [ValueError("a bug"), TypeError("a bug"), OverflowError("a bug"), sqlite3.IntegrityError("a bug")]


@pytest.mark.parametrize("error", BUGS, ids=repr)
def test_a_bug_never_costs_a_sound_file(filled, open_store, commit, monkeypatch, caplog, error):
    monkeypatch.setattr(store_module, "RETRY_S", 0)
    with monkeypatch.context() as bug:
        bug.setattr(results, "_report", failing(error))
        with open_store() as store:
            assert "Cannot open" in store.status().problem
    with open_store() as store:
        with monkeypatch.context() as bug:
            bug.setattr(results.ResultLog, "history", failing(error))
            assert store.history("a") == []
            assert commit(store, "c", [report(10.0)])
            bug.setattr(results.ResultLog, "write", failing(error))
            assert not commit(store, "c", [report(20.0)])
            assert "a bug" in store.status().problem
        assert commit(store)
        assert [len(store.history(pack)) for pack in "abc"] == [40, 40, 2]
    assert not list(filled.parent.glob("damaged-*"))
    assert "Traceback" in caplog.text


@pytest.mark.parametrize(
    "damage", ["UPDATE journal SET data = 'text'", "ALTER TABLE drops DROP COLUMN count"]
)
def test_damage_that_looks_like_a_bug_is_found(filled, open_store, damage):
    with closing(sqlite3.connect(filled)) as db, db:
        db.execute(damage)
    with open_store() as store:
        assert (store.status().problem, len(store.history("a"))) == (None, 40)
    assert len(list(filled.parent.glob("damaged-*.db"))) == 1


def test_no_damage_stops_the_store_or_yields_a_wrong_checkpoint(filled, open_store, commit, take_all):
    sound, random, rescues = filled.read_bytes(), np.random.default_rng(0), 0
    for start in [*range(0, len(sound), 4096), *random.integers(100, len(sound), 40)]:
        shutil.rmtree(filled.parent)
        filled.parent.mkdir()
        length = random.choice([1, 16, 3000])
        filled.write_bytes(sound[:start] + random.bytes(length) + sound[start + length :])
        with open_store() as store:
            for _, state in store.checkpoints():
                np.testing.assert_array_equal(state["soc"], STATE["soc"])
            assert {payload for _, payload in store.journal()} <= {bytes(range(256))}
            outbox = store.outbox("influxdb")
            store.history("a"), store.alerts(), take_all(outbox)
            assert commit(store, "a", [report(1.0)], [alert(1.0)], [b"more"], STATE)
            assert take_all(outbox)[-1].time_s == 1
        rescues += len(list(filled.parent.glob("damaged-*.db")))
    assert rescues > 40


@pytest.mark.parametrize("killed", [False, True])
def test_a_newer_file_is_refused_and_left_untouched(filled, open_store, killed):
    with closing(sqlite3.connect(filled)) as db:
        db.execute("PRAGMA user_version = 4")
        left_by_a_kill = {path: path.read_bytes() for path in filled.parent.glob("state.db*")}
    for path, content in left_by_a_kill.items() if killed else ():
        path.write_bytes(content)

    def files():
        return {path: path.read_bytes() for path in filled.parent.iterdir() if "-shm" not in path.name}

    before = files()
    for _ in range(2):
        with pytest.raises(StateError, match=r"format version 4.*left untouched"):
            open_store()
    assert files() == before
