"""A pack that waits for its refit or its start holds up no other, and loses nothing by waiting."""

import threading
import time
from copy import deepcopy

import pytest

from gateway.config.load import load_config
from gateway.pack import backlog
from gateway.pack.registry import STARTS_PER_TURN, Registry
from gateway.pack.stages import WHOLE
from gateway.roles.fleet.cluster import Stored
from gateway.roles.fleet.journal import Counts, StreamJournal
from gateway.service.journal import PackJournal
from gateway.store.codec import encode_result
from gateway.store.store import Store
from gateway.wire.samples import encode_samples
from pack_manager.learning import learner
from pack_manager.learning.background import Job, give_way
from tests.operating import Watched
from tests.servers import wait_for
from tests.service import Peer, metrics, simulated, wait_for_samples

SAMPLES = simulated(120, step_s=30.0)
NOW_S = SAMPLES.time_s[-1]
STAMP = {"Nats-Time-Stamp": "2025-03-04T00:00:00Z"}


@pytest.fixture(scope="module")
def expected():
    watched = Watched()
    watched.send(SAMPLES)
    return stored(watched.results)


@pytest.fixture
def refit(expected, monkeypatch):
    """No refit ends until this is set."""
    may_end, learn = threading.Event(), learner.learn
    monkeypatch.setattr(learner, "learn", lambda *given: may_end.wait(60) and learn(*given))
    yield may_end
    may_end.set()


def stored(results, pack="car"):
    return [encode_result(result) for name, result in results if name == pack]


def test_the_service_serves_another_pack_meanwhile_and_answers_for_this_one_afterwards(
    serve, mosquitto, request
):
    with (
        serve(broker=mosquitto.url) as service,
        Peer(mosquitto.url, "packwatch/+/progress", "packwatch/van/state") as peer,
    ):
        refit = request.getfixturevalue("refit")
        for pack, samples in (("car", SAMPLES), ("van", SAMPLES[:1])):
            peer.send(f"packwatch/{pack}/samples", encode_samples(samples))
            peer.send(f"packwatch/{pack}/progress/request", {})
        wait_for(lambda: peer.on("packwatch/van/state") and peer.on("packwatch/van/progress"), "the van", 30)
        assert metrics(service.page_url)["samples_total:used"] < len(SAMPLES)
        assert peer.on("packwatch/car/progress") == []
        refit.set()
        wait_for_samples(service.page_url, len(SAMPLES) + 1)
        (progress,) = wait_for(lambda: peer.on("packwatch/car/progress"), "the answer")
        assert progress["samples"]["used"] == len(SAMPLES)


def test_a_fleet_serves_another_pack_meanwhile_and_hands_the_backlog_over(refit, expected):
    config = load_config(None, {})
    first, second = StreamJournal(config, Counts()), StreamJournal(config, Counts())
    sent = ("car", SAMPLES), ("van", SAMPLES[:1])
    stream = [Stored(n, f"fleet.0.{p}.samples", encode_samples(s), STAMP) for n, (p, s) in enumerate(sent, 1)]
    results = first.work(stream, NOW_S)
    assert stored(results, "van")
    assert len(stored(results)) < len(expected)
    second.restore(2, first.checkpoints(["car"]), 2)
    refit.set()
    wait_for(lambda: results.extend(second.work([], NOW_S)) or not second.packs.unworked, "the backlog")
    assert stored(results) == expected
    assert second.due(0) == ["car"]


@pytest.mark.parametrize("is_stop", [False, True])
def test_held_rows_outlast_a_crash_or_a_stop_and_count_once(tmp_path, refit, expected, is_stop):
    config, results = load_config(None, {"state_dir": tmp_path}), []
    for start in range(3):
        with Store(config) as store:
            packs = Registry(config, WHOLE)
            journal = PackJournal(packs, store, config.checkpoint_interval_s)
            journal.resume()
            if start == 0:
                packs.add("car", SAMPLES)
                results += journal.commit(packs.advance(NOW_S, may_defer=True), is_stop).outputs
                assert packs.deferred == {"car"}
                refit.set()
            else:
                results += journal.commit(packs.catch_up("car"), is_stop).outputs
    assert stored(results) == expected


def test_the_backlog_is_bounded(refit, monkeypatch):
    monkeypatch.setattr(backlog, "MOST_READINGS", 60)
    packs = Watched().packs
    packs.add("car", SAMPLES)
    threading.Timer(0.2, refit.set).start()
    packs.advance(NOW_S, may_defer=True)
    assert packs.by_name["car"].backlog * SAMPLES.cells <= 60


def test_no_refit_begins_while_a_loop_is_busy_unless_it_is_asked_for():
    give_way("loop", is_busy=True)
    try:
        asked, other = Job(lambda: 1), Job(lambda: 2)
        time.sleep(0.1)
        assert (asked.is_done, asked.result(), other.is_done) == (False, 1, False)
    finally:
        give_way("loop", is_busy=False)
    wait_for(lambda: other.is_done, "the refit")


def crowd(packs, samples):
    for number in range(3 * STARTS_PER_TURN):
        packs.add(f"pack-{number}", samples)


def test_a_crowd_of_new_packs_starts_a_few_at_a_time_and_loses_nothing(tmp_path):
    config, results, alone = load_config(None, {"state_dir": tmp_path}), [], Watched()
    alone.send(SAMPLES[:3])
    for turns in (1, 2):  # with a crash between them
        with Store(config) as store:
            packs = Registry(config, WHOLE)
            journal = PackJournal(packs, store, config.checkpoint_interval_s)
            journal.resume()
            if not results:
                crowd(packs, SAMPLES[:3])
            for _ in range(turns):
                started = journal.commit(packs.advance(NOW_S, may_defer=True), False).outputs
                assert len({name for name, _ in started}) == STARTS_PER_TURN
                results += started
    assert not packs.deferred
    assert all(stored(results, name) == stored(alone.results) for name in packs.by_name)


@pytest.mark.parametrize(
    ("signal", "value"), [("temperature_c", 85.0), ("voltage_v", 4.6), ("voltage_v", 2.0)]
)
def test_a_new_pack_that_passes_a_limit_does_not_wait_for_its_turn(signal, value):
    packs, alarming = Watched().packs, deepcopy(SAMPLES[1:2])
    getattr(alarming, signal)[0, 0] = value
    crowd(packs, SAMPLES[:1])
    packs.advance(NOW_S, may_defer=True)
    waiting = sorted(packs.deferred)
    for name in waiting:
        packs.add(name, alarming)
    packs.advance(NOW_S, may_defer=True)
    assert len(waiting) > STARTS_PER_TURN
    assert not packs.deferred
