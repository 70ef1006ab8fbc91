"""When the loop commits, by a clock that the test moves."""

import json
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from gateway.config.load import load_config
from gateway.pack.registry import Registry
from gateway.pack.stages import WHOLE
from gateway.service import loop
from gateway.service.desk import Desk
from gateway.service.feeds import Feeds
from gateway.service.journal import PackJournal
from gateway.store.store import Store
from gateway.wire.message import Message

RECEIPT = (1, 1)


@pytest.mark.parametrize(
    ("interval_s", "time_s", "receipt", "waits_s"),
    [
        pytest.param(5, 1001, RECEIPT, 10, id="the broker holds it"),
        pytest.param(2, 1001, RECEIPT, 4, id="a short interval"),
        pytest.param(20, 1001, RECEIPT, 20, id="a long interval"),
        pytest.param(5, 1010, RECEIPT, 5, id="it gave a report"),
        pytest.param(5, 1001, None, 5, id="QoS 0"),
        pytest.param(5, None, RECEIPT, 5, id="no time"),
    ],
)
def test_only_what_a_crash_cannot_lose_waits_longer(
    tmp_path, monkeypatch, interval_s, time_s, receipt, waits_s
):
    config = load_config(None, {"state_dir": tmp_path, "commit_interval_s": interval_s})
    packs, connection, clock_s = Registry(config, WHOLE), MagicMock(waiting=0), 0
    monkeypatch.setattr(loop, "time", SimpleNamespace(monotonic=lambda: clock_s, time=lambda: 1001.0))

    def turn(*times_s):
        samples = ({"time": one, "current_a": 0, "voltages_v": [3.7]} for one in times_s)
        connection.receive.return_value = [
            Message("packwatch/car/samples", json.dumps(one).encode(), 1001.5, receipt=receipt)
            for one in samples
        ]
        service.turn()

    with Store(config) as store:
        journal = PackJournal(packs, store, config.checkpoint_interval_s)
        service = loop.Loop(config, connection, Feeds({}), packs, journal, MagicMock(), Desk("token"), None)
        turn(1000)
        turn(time_s)
        while service.messages == 1 and clock_s < 60:
            clock_s += 1
            turn()
    assert clock_s == waits_s
