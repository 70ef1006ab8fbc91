"""A partition's packs come back from any mix of older and newer checkpoints."""

import json
from datetime import UTC, datetime

import pytest

from cell_agent.errors import NewerStateError
from gateway.config.model import Config
from gateway.roles.fleet.checkpoints import Checkpoint
from gateway.roles.fleet.cluster import Stored
from gateway.roles.fleet.journal import Counts, StreamJournal
from gateway.wire.line_protocol import lines_of
from tests.operating import TOKEN, signed
from tests.service import rows_of, simulated

ROWS = rows_of(simulated(30, cells=3))
NOW_S = ROWS[-1]["time"] + 100


def stream():
    """One pack dates its samples, one does not, and one sends cell by cell."""
    sent = []
    for row in ROWS:
        stamp = {"Nats-Time-Stamp": datetime.fromtimestamp(row["time"], UTC).isoformat()}
        contents = {"dated.samples": row, "undated.samples": {"current_a": 0, "voltages_v": [3.7, 3.7]}}
        for cell, voltage_v in enumerate(row["voltages_v"], start=1):
            own = {"time": row["time"], "current_a": row["current_a"], "voltage_v": voltage_v}
            contents[f"cellwise.cells.{cell}.samples"] = own
        sent += [(f"fleet.0.{end}", json.dumps(content).encode(), stamp) for end, content in contents.items()]
    return [Stored(sequence, *message) for sequence, message in enumerate(sent, start=1)]


def new_packs(*restored):
    counts = Counts()
    packs = StreamJournal(Config(), counts, TOKEN)
    if restored:
        packs.restore(*restored)
    return packs, counts


def lines(results):
    return {lines_of(*result) for result in results}


@pytest.mark.parametrize("cuts", [(20, 50, 80), (33, 34, 149), (4, 71, 72)])
def test_a_takeover_gives_the_same_results(cuts):
    messages = stream()
    expected = lines(new_packs()[0].work(messages, NOW_S))
    assert len(expected) >= 3 * len(ROWS)

    (old, _), saved, results = new_packs(), {}, []
    for cut, names in zip(cuts, (["dated", "undated", "cellwise"], ["undated"], ["cellwise"]), strict=True):
        results += old.work(messages[old.sequence : cut], messages[cut - 1].time_s)
        for name, checkpoint in old.checkpoints([name for name in names if name in old.due(0)]).items():
            saved[name] = checkpoint
            old.mark_saved(name)
    assert cuts[0] <= old.position < cuts[-1]
    new, counts = new_packs(old.position, saved, len(messages))
    results += new.work(messages[new.sequence :], NOW_S)
    assert lines(results) == expected
    assert (counts.samples["duplicate"], counts.samples["late"], counts.refused) == (0, 0, {})


def test_messages_that_expired_unread_are_counted(caplog):
    packs, counts = new_packs(10, {}, 150)
    packs.work(stream()[25:], NOW_S)
    assert counts.totals["expired_messages"] == 15
    assert "15 messages had left their stream" in caplog.text


def test_a_damaged_checkpoint_costs_one_pack_and_a_new_stream_none(caplog):
    old, _ = new_packs()
    old.work(stream(), NOW_S)
    saved = old.checkpoints(["dated"]) | {"undated": Checkpoint(150, b"\x01damaged")}
    new, counts = new_packs(150, saved, 5)
    new.work(stream()[:5], NOW_S)
    assert "undated: its checkpoint cannot be used" in caplog.text
    assert (counts.samples["duplicate"], new.packs.by_name["undated"].guard.kept_rows) == (1, 1)


def test_a_pack_that_gives_no_checkpoint_stays_unsaved_and_holds_up_no_other(monkeypatch):
    journal, _ = new_packs()
    journal.work(stream(), NOW_S)
    monkeypatch.setattr(journal.packs.by_name["dated"], "state", lambda: 1 / 0)
    for name in journal.checkpoints(["dated", "undated"]):
        journal.mark_saved(name)
    assert (journal.due(0), journal.position) == (["cellwise", "dated"], 0)


@pytest.mark.parametrize("newer", ["cell_agent.agents.STATE_VERSION", "gateway.store.codec.VERSION"])
def test_a_part_that_a_newer_release_saved_is_refused(monkeypatch, newer):
    with monkeypatch.context() as upgrade:
        upgrade.setattr(newer, 200)
        old, _ = new_packs()
        old.work(stream(), NOW_S)
        saved = old.checkpoints(["dated"])
    with pytest.raises(NewerStateError, match="dated was saved by a newer release"):
        new_packs(150, saved, 150)


def test_a_forgotten_pack_stays_gone_though_a_takeover_reads_its_samples_again():
    stamp = {"Nats-Time-Stamp": datetime.fromtimestamp(NOW_S, UTC).isoformat()}
    messages = [*stream(), Stored(151, "fleet.0.dated.command", signed("dated", "forget", NOW_S), stamp)]
    old, _ = new_packs()
    old.work(messages, NOW_S)
    assert old.due(3600) == ["dated"]
    new, _ = new_packs(0, old.checkpoints(["dated"]), 151)
    assert (
        {name for name, _ in new.work(messages, NOW_S)} == {"undated", "cellwise"} == set(new.packs.by_name)
    )
