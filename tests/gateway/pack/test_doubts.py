"""What keeps a pack's samples away reaches the page and the verdict."""

import json

from gateway.config.model import Config
from gateway.pack.registry import REFUSALS_IN_A_ROW, Registry
from gateway.pack.stages import WHOLE
from gateway.wire.message import Message

NOW = 1_750_000_000


def send(packs, time_s):
    sample = {"time": time_s, "current_a": 1.0, "voltages_v": [3.8] * 4}
    packs.receive("shed", "samples", Message("", json.dumps(sample).encode(), NOW))
    packs.advance(None)


def verdicts(results):
    return [result.verdict for _, result in results]


def test_a_pack_whose_every_message_is_refused_is_named_until_one_is_of_use():
    packs = Registry(Config(), WHOLE)
    send(packs, 1000 * NOW)
    [note] = packs.refusal_notes()
    assert note.startswith("Every message of shed is refused: ")
    send(packs, NOW)
    send(packs, 1000 * NOW)
    assert (packs.refusal_notes(), packs.doubt({})) == ([], [])
    for _ in range(REFUSALS_IN_A_ROW):
        send(packs, 1000 * NOW)
    [verdict] = verdicts(packs.doubt({}))
    assert (verdict.name, verdict.reason) == ("bad_data", note)


def test_two_packs_on_one_bridge_are_bad_data_for_as_long_as_that_lasts():
    packs, conflicts = Registry(Config(), WHOLE), {"shed": "Two BMSs publish here."}
    send(packs, NOW)
    assert [verdict.name for verdict in verdicts(packs.doubt(conflicts))] == ["bad_data"]
    assert packs.doubt(conflicts) == []
    assert [verdict.name for verdict in verdicts(packs.doubt({}))] == ["undecided"]
