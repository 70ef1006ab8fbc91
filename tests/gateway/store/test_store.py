import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.config.store import StoreSettings
from gateway.errors import ServiceError
from gateway.store.batch import Batch
from gateway.store.store import Store
from tests.results import START_S, alert, report

STEPS = st.tuples(
    st.sampled_from(["journal", "journal", "checkpoint", "forget", "commit", "restart"]),
    st.sampled_from("abc"),
)


@given(st.lists(STEPS, max_size=40))
def test_checkpoint_and_journal_hold_each_input_exactly_once(steps):
    """A pack's state here is the list of all its inputs, so a lost or repeated one shows."""
    ledger, batch = {}, Batch()
    with tempfile.TemporaryDirectory() as folder:
        settings = StoreSettings(state_dir=Path(folder))
        store = Store(settings)
        for number, (step, pack) in enumerate([*steps, ("restart", "")]):
            if step == "journal":
                ledger.setdefault(pack, []).append(number)
                batch.journal(pack, bytes([number]))
            elif step == "checkpoint":
                batch.checkpoint(pack, {"seen": np.array(ledger.setdefault(pack, []))})
            elif step == "forget":
                ledger.pop(pack, None)
                batch.forget(pack)
            else:
                assert store.commit(batch)
                batch = Batch()
            if step == "restart":
                store.close()
                store = Store(settings)
                resumed = {pack: state["seen"].tolist() for pack, state in store.checkpoints()}
                for owner, payload in store.journal():
                    resumed.setdefault(owner, []).append(payload[0])
                assert resumed == ledger
        store.close()


def test_checkpoints_empty_the_journal(open_store, commit):
    with open_store() as store, closing(sqlite3.connect(store.path)) as db:
        for pack in "ab":
            commit(store, pack, journal=[b"sample"] * 300)
        assert len(list(store.journal())) == 600
        for pack, left in ("a", 300), ("b", 0):
            commit(store, pack, checkpoint={})
            assert db.execute("SELECT count(*) FROM journal").fetchone() == (left,)


def test_history_and_the_latest_report_survive_a_restart(open_store, commit):
    with open_store() as store:
        commit(store, reports=[report(START_S + 10 * step) for step in range(101)], alerts=[alert()])
        commit(store, "rack", reports=[report(5.0, cells=16)])
        stored_s = store.stored_at("rack")
    with open_store() as store:
        assert {pack: last.time_s for pack, last in store.latest().items()} == {
            "bus-7": START_S + 1000,
            "rack": 5,
        }
        assert store.stored_at("rack") == stored_s
        assert [r.time_s - START_S for r in store.history("bus-7", limit=3)] == [0, 500, 1000]
        assert [r.time_s - START_S for r in store.history("bus-7", START_S + 15, START_S + 30)] == [20, 30]
        assert store.history("rack")[0].pack == report(5.0).pack
        assert store.history("' OR 1=1 --") == []


def test_an_alert_is_one_entry_from_raising_to_clearing(open_store, commit):
    old, whole_pack, cleared = alert(1.0), alert(2.0, cell=None), alert(3.0, cleared_s=4.0)
    with open_store() as store:
        commit(store, alerts=[old, whole_pack, alert(3.0)])
        commit(store, alerts=[cleared])
        commit(store, "rack", alerts=[old])
    with open_store() as store:
        assert [found for _, found in store.alerts("bus-7")] == [whole_pack, old, cleared]
        assert [found for _, found in store.alerts("bus-7", limit=1)] == [whole_pack]
        assert sorted(pack for pack, _ in store.alerts(open_only=True)) == ["bus-7", "bus-7", "rack"]


def test_each_outbox_resumes_where_it_was(open_store, commit, take_all):
    with open_store() as store:
        fast, slow = store.outbox("fast"), store.outbox("slow")
        commit(store, reports=[report(10.0), report(30.0)], alerts=[alert(20.0)])
        assert [type(result).__name__ for result in take_all(fast)] == ["PackReport", "Alert", "PackReport"]
        assert len(slow.peek()) == 3
        commit(store, reports=[report(40.0)])
    with open_store() as store:
        fast, slow = store.outbox("fast"), store.outbox("slow")
        assert store.status().outbox_depth == {"fast": 1, "slow": 4}
        assert [result.time_s for result in take_all(fast)] == [40]
        assert len(take_all(slow)) == 4
        assert store.status().outbox_bytes == {"fast": 0, "slow": 0}


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["add", "add", "send", "refuse", "catch up", "restart"]), st.sampled_from("abc")
        ),
        max_size=40,
    )
)
def test_packs_that_fall_behind_get_each_result_once_and_in_order(steps):
    stored, taken = {pack: [] for pack in "abc"}, {pack: [] for pack in "abc"}

    def send(pack=None, refused=""):
        results = outbox.peek(pack)
        for name, result in results:
            if name != refused:
                taken[name].append(result.time_s)
        outbox.acknowledge({name for name, _ in results if name == refused})

    with tempfile.TemporaryDirectory() as folder, patch("gateway.store.outbox.PEEK_BYTES", 3000):
        settings = StoreSettings(state_dir=Path(folder))
        store = Store(settings)
        outbox = store.outbox("centre")
        for step, pack in [*steps, ("restart", "")]:
            if step == "add":
                batch, times_s = Batch(), [float(len(stored[pack]) + more) for more in range(3)]
                batch.results(pack, [report(time_s) for time_s in times_s], [])
                store.commit(batch)
                stored[pack] += times_s
            elif step == "restart":
                before = store.status(), sorted(outbox.behind)
                store.close()
                store = Store(settings)
                outbox = store.outbox("centre")
                assert (store.status(), sorted(outbox.behind)) == before
            elif step == "catch up":
                send(pack if pack in outbox.behind else None)
            else:
                send(refused=pack if step == "refuse" else "")
            assert outbox.depth == sum(len(stored[name]) - len(taken[name]) for name in stored)
        with store:
            while outbox.depth:
                send(min(outbox.behind, default=None))
    assert taken == stored


def test_an_idle_commit_writes_nothing(open_store, commit):
    with open_store() as store:
        commit(store, journal=[b"sample"])
        log = Path(f"{store.path}-wal").read_bytes()
        assert commit(store)
        assert Path(f"{store.path}-wal").read_bytes() == log


def test_a_directory_takes_one_service_until_that_is_killed(open_store, tmp_path):
    script = (
        "import sys; from gateway.config.store import *; from gateway.store.store import *\n"
        "store = Store(StoreSettings(state_dir=sys.argv[1]))\n"
        "batch = Batch(); batch.journal('a', b'kept'); print(store.commit(batch), flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as first:
        assert first.stdout.readline() == b"True\n"
        with pytest.raises(ServiceError, match="in use by another packwatch"):
            open_store()
        first.kill()
    with open_store() as store:
        assert list(store.journal()) == [("a", b"kept")]


def test_a_state_directory_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ServiceError, match=r"file/state: cannot keep state here \(Not a directory\)"):
        Store(StoreSettings(state_dir=tmp_path / "file" / "state"))


def test_a_clock_that_is_set_back_within_a_batch_reorders_nothing(open_store, commit):
    with open_store() as store:
        commit(store, reports=[report(900), report(100)], alerts=[alert(900), alert(900, cleared_s=100)])
        assert store.latest()["bus-7"].time_s == 100
        assert store.alerts(open_only=True) == []
