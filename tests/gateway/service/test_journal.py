"""The journal and the checkpoints, without a broker. A crash is a `Registry` that is simply dropped."""

import json
from contextlib import contextmanager

import numpy as np
import pytest

from cell_agent.errors import NewerStateError
from gateway.config.load import load_config
from gateway.pack.monitor import Monitor
from gateway.pack.registry import Registry
from gateway.pack.stages import WHOLE
from gateway.service.journal import PackJournal
from gateway.store.store import Store
from gateway.wire.message import Message
from gateway.wire.results import time_of
from tests.service import rows_of, simulated


@contextmanager
def until_a_crash(folder, **keys):
    config = load_config(None, {"state_dir": folder} | keys)
    with Store(config) as store:
        packs = Registry(config, WHOLE)
        journal = PackJournal(packs, store, config.checkpoint_interval_s)
        journal.resume()
        journal.commit([])

        def send(content, arrived_s=0.0, pack="car", redelivered=False):
            message = Message("", json.dumps(content).encode(), arrived_s, redelivered=redelivered)
            packs.receive(pack, "samples", message)
            journal.commit(packs.advance(arrived_s))

        yield packs, store, send


def test_the_journal_restores_a_pack_to_the_last_bit(tmp_path):
    rows = rows_of(simulated(40))
    rows[7]["voltages_v"].pop()
    with until_a_crash(tmp_path) as (packs, _, send):
        for row in [*rows, rows[3]]:
            send(row)
        before = packs.by_name["car"].state()
    for _ in ("from the journal", "from the checkpoint"):
        with until_a_crash(tmp_path) as (packs, _, _):
            after = packs.by_name["car"].state()
        assert {n: np.asarray(a).tobytes() for n, a in after.items()} == {
            n: np.asarray(a).tobytes() for n, a in before.items()
        }


def test_messages_that_wait_together_give_what_they_give_one_by_one():
    rows = rows_of(simulated(60))
    rows[5]["voltages_v"][2] = None
    rows[9]["pack_voltage_v"], rows[12]["temperatures_c"] = 22.0, [30.0]
    for row in [rows[7], *rows[30:]]:
        row["voltages_v"].pop()
    messages = [*rows[:20], rows[3], rows[20:24], "no sample", *rows[24:]]

    def outcome(together):
        packs, results = Registry(load_config(), WHOLE), []
        for number, content in enumerate(messages, start=1):
            packs.receive("car", "samples", Message("", json.dumps(content).encode(), 0.0))
            results += packs.advance(0.0) if not together or number == len(messages) else []
        state = {name: np.asarray(a).tobytes() for name, a in packs.by_name["car"].state().items()}
        return state, packs.refused, sorted(time_of(result) for _, result in results)

    assert outcome(together=True) == outcome(together=False)
    assert outcome(together=True)[1] == {"cell_count": 10, "invalid": 1}


def test_a_sample_without_a_time_is_not_counted_again_after_a_crash(tmp_path):
    sample = {"current_a": 5.0, "voltages_v": [3.7, 3.7]}
    with until_a_crash(tmp_path) as (packs, _, send):
        send(sample, arrived_s=100.0)
        send(sample, arrived_s=101.0, redelivered=True)
    with until_a_crash(tmp_path) as (packs, _, send):
        send(sample, arrived_s=110.0)  # the embedded broker does not mark what it sends again
        assert packs.by_name["car"].guard.kept_rows == 1
        send(sample, arrived_s=115.0)  # a pack at rest says the same thing anew
        assert packs.by_name["car"].guard.kept_rows == 2


def test_a_resting_pack_that_overheats_after_its_clock_stepped_back_raises_an_alert(tmp_path):
    def resting(seconds, temperature_c):
        return [
            {"time": s, "current_a": 0, "voltages_v": [3.7] * 4, "temperatures_c": [temperature_c]}
            for s in seconds
        ]

    with until_a_crash(tmp_path) as (_, store, send):
        send(resting(range(1000), 25) + resting([500], 25) + resting(range(501, 859), 85))
        assert "over_temperature" in [alert.kind for _, alert in store.alerts(open_only=True)]


def test_one_odd_message_changes_no_topology_however_often_it_comes(tmp_path):
    rows = rows_of(simulated(2))
    with until_a_crash(tmp_path) as (packs, _, send):
        send(rows[0])
        for _ in range(20):
            send(rows[1] | {"voltages_v": [3.7]})
        assert (packs.by_name["car"].part(Monitor).pipeline.series, packs.refused) == (6, {"cell_count": 20})


def test_stored_alerts_follow_thresholds_that_changed_during_a_crash(tmp_path):
    with until_a_crash(tmp_path) as (_, store, send):
        send([row | {"temperatures_c": [50.0]} for row in rows_of(simulated(30))])
        assert store.alerts() == []
    with until_a_crash(tmp_path, thresholds={"temperature_max_c": 40}) as (_, store, _):
        assert [alert.kind for _, alert in store.alerts(open_only=True)] == ["over_temperature"]


def test_a_pack_beyond_a_lowered_limit_keeps_its_state_for_later(tmp_path):
    with until_a_crash(tmp_path) as (_, _, send):
        send(rows_of(simulated(3)))
    with until_a_crash(tmp_path, max_packs=0) as (packs, _, _):
        assert not packs.by_name
    with until_a_crash(tmp_path) as (packs, _, _):
        assert packs.by_name["car"].guard.kept_rows == 3


@pytest.mark.parametrize(
    "module", ["gateway.pack.live", "gateway.pack.cell_topics", "cell_agent.agents", "pack_manager.manager"]
)
def test_any_part_that_a_newer_release_saved_is_refused_and_kept(tmp_path, monkeypatch, module):
    with monkeypatch.context() as newer:
        newer.setattr(f"{module}.STATE_VERSION", 1000)
        with until_a_crash(tmp_path, checkpoint_interval_s=1e-9) as (packs, _, send):
            packs.receive("car", "cells/1/samples", Message("", b'{"voltage_v": 3.7}', 0.0))
            for row in rows_of(simulated(2)):
                send(row)
    before = (tmp_path / "state.db").read_bytes()
    with pytest.raises(NewerStateError, match="car was saved by a newer release"), until_a_crash(tmp_path):
        pass
    assert (tmp_path / "state.db").read_bytes() == before


def test_a_lost_checkpoint_clears_no_alert(tmp_path, monkeypatch):
    rows = [row | {"temperatures_c": [75.0]} for row in rows_of(simulated(60))]
    with until_a_crash(tmp_path) as (_, store, send):
        send(rows[:30])
        [before] = store.alerts()
    for saved in ("checkpoints", "journal"):
        monkeypatch.setattr(Store, saved, lambda self: [])
    with until_a_crash(tmp_path) as (_, store, send):
        send(rows[30:])
        assert store.alerts() == [before]
        assert store.latest()["car"].verdict.name == "fault"
