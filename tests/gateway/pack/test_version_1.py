"""A checkpoint and a journal entry of each kind of pack, as version 1 wrote them. They are never remade.

Two agents have had samples 0 to 19. Their manager has all of the front's, and of the back's up to 11.
A pack on cell topics has rows 0 to 9, and row 10 of cells 1 and 2. A hub has been forwarded two alerts.
"""

import json
from pathlib import Path

import pytest

from gateway.config.model import Config
from gateway.pack.agents import Agents
from gateway.pack.live import LivePack
from gateway.pack.stages import AGENTS_ONLY, MANAGER_ONLY, WHOLE
from gateway.store.codec import decode_state
from gateway.wire import topics
from gateway.wire.estimates import encode_block
from gateway.wire.forwarded import encode_forwarded
from pack_manager.report import PackReport
from tests.results import alert
from tests.roles import message

FOLDER = Path(__file__).parents[2] / "fixtures/roles_v1"


def resumed(name, stage, **keys):
    pack = LivePack("car", Config(layout="4s", **keys), stage, lambda refusal: pytest.fail(refusal.detail))
    pack.restore(decode_state((FOLDER / f"{name}.checkpoint").read_bytes()))
    pack.redo(decode_state((FOLDER / f"{name}.entry").read_bytes()))
    pack.advance(None)
    return pack


def give(pack, leaf, payload):
    assert pack.receive(leaf, message(payload))
    return pack.advance(0.0)


def whole_rows(results):
    reports = [result for result in results if isinstance(result, PackReport)]
    return [(report.time_s - 1.7e9) / 10 for report in reports if not report.pack.stale_cells]


def test_agents_and_their_manager_go_on_with_what_waited():
    manager, results = resumed("manager", MANAGER_ONLY), []
    sample = {"current_a": -1, "voltages_v": [3.8] * 4, "temperatures_c": [25]}
    payload = json.dumps([sample | {"time": 1.7e9 + 10 * step} for step in range(25)]).encode()
    for name, cells in (("front", "1-2"), ("back", "3-4")):
        agent = resumed(name, AGENTS_ONLY, cells=cells)
        give(agent, topics.SAMPLES, payload)
        assert (agent.outcomes["used"], agent.outcomes["duplicate"]) == (25, 20)
        for block in agent.part(Agents).unsent:
            results += give(manager, topics.AGENT_ESTIMATES, encode_block(block))
    assert whole_rows(results) == list(range(12, 25))


def test_half_a_row_of_cells_is_completed():
    pack = resumed("cells", WHOLE)
    payload = json.dumps({"time": 1.7e9 + 100, "current_a": -1, "voltage_v": 3.8}).encode()
    assert give(pack, "cells/3/samples", payload) == []
    assert whole_rows(give(pack, "cells/4/samples", payload)) == [10]


def test_a_hub_knows_what_it_has_relayed():
    hub, alerts = resumed("hub", MANAGER_ONLY), [alert(cell=1), alert(cell=2)]
    assert hub.open_alerts() == alerts
    assert give(hub, topics.FORWARDED, encode_forwarded("car", alerts)) == []
