"""The embedded broker loses nothing by keeping the service's consumers in memory."""

from contextlib import contextmanager

import pytest

from gateway.config.model import Config
from gateway.mqtt import nats_bookmarks
from gateway.mqtt.client import Connection
from gateway.mqtt.embedded import EmbeddedBroker
from tests.servers import wait_for
from tests.service import Peer

SAMPLES, COMMAND = "packwatch/car/samples", "packwatch/car/command"


@pytest.fixture
def config(tmp_path):
    return Config(state_dir=tmp_path, embedded_port=0)


@contextmanager
def session(config, broker, name="service", is_served=True):
    connection = Connection(config, [SAMPLES, COMMAND], name, url=broker.url)
    if is_served:
        broker.serve(connection)
    with connection:
        yield connection


def send(broker, numbers, topic=SAMPLES):
    with Peer(broker.url) as peer:
        for number in numbers:
            peer.send(topic, number)


def received(connection, count):
    messages = []
    wait_for(lambda: messages.extend(connection.receive(0.1)) or len(messages) >= count, "the messages", 30)
    return messages + connection.receive(0.1)


def numbers(messages):
    return [int(message.payload) for message in messages]


def asked(broker, question):
    answers = []
    broker._ask(lambda server: answers.append(question(server)))
    return answers[0]


def stored(broker):
    return asked(broker, lambda server: server.stream("INFO")["state"]["messages"])


def crash(broker):
    process = broker._process
    process.kill()
    wait_for(lambda: broker._process is not process, "the restart")


def test_a_crash_brings_back_all_since_the_bookmark_and_a_stop_only_the_unacknowledged(config, monkeypatch):
    monkeypatch.setattr(nats_bookmarks, "MOST_MESSAGES", 5)
    with EmbeddedBroker(config) as broker, session(config, broker) as service:
        consumers = asked(broker, lambda server: server.consumers())
        assert sorted(bool(one["config"].get("mem_storage")) for one in consumers.values()) == [0, 0, 1, 1]
        send(broker, range(10))
        messages = received(service, 10)
        service.acknowledge(messages[:5])
        wait_for(lambda: stored(broker) == 5, "the removal", 30)
        service.acknowledge(messages[5:7])
        crash(broker)
        messages = received(service, 5)
        assert numbers(messages) == [5, 6, 7, 8, 9]
        service.acknowledge(messages[:3])
        send(broker, [10])
    with EmbeddedBroker(config) as broker:
        send(broker, [11])
        with session(config, broker) as service:
            assert numbers(received(service, 4)) == [8, 9, 10, 11]


def test_an_earlier_releases_session_and_another_clients_keep_their_messages(config):
    with EmbeddedBroker(config) as broker:
        with session(config, broker, "recorder", is_served=False):
            pass
        with session(config, broker, is_served=False) as service:
            send(broker, range(4))
            service.acknowledge(received(service, 4)[:2])
    with EmbeddedBroker(config) as broker, session(config, broker) as service:
        send(broker, [4], COMMAND)
        messages = received(service, 3)
        assert sorted(numbers(messages)) == [2, 3, 4]
        service.acknowledge(messages)

        def bookmarked(server):
            return sum(one["num_pending"] for name, one in server.consumers().items() if "bookmark" in name)

        wait_for(lambda: not asked(broker, bookmarked), "the command to move the bookmarks", 30)
    with EmbeddedBroker(config) as broker, session(config, broker) as service:
        with session(config, broker, "recorder", is_served=False) as recorder:
            messages = received(recorder, 5)
            assert sorted(numbers(messages)) == [0, 1, 2, 3, 4]
            recorder.acknowledge(messages)
            wait_for(lambda: stored(broker) == 0, "the removal", 30)
        assert service.receive(0) == []


def test_nothing_is_removed_on_the_word_of_a_count_that_lags(config):
    def move(server):
        true = server.consumers()
        server.consumers = lambda: {name: one | {"num_pending": 0} for name, one in true.items()}
        nats_bookmarks.move_bookmarks(server)

    with EmbeddedBroker(config) as broker:
        with session(config, broker):
            pass
        send(broker, range(3))
        asked(broker, move)
        assert stored(broker) == 3


def test_the_bookmarks_of_an_ended_session_hold_nothing(config):
    with EmbeddedBroker(config) as broker:
        with session(config, broker):
            send(broker, [0])
        cleaner = Peer(broker.url)
        cleaner.client.reinitialise("service")
        cleaner.client.connect("127.0.0.1", int(broker.url.rpartition(":")[2]))
        with cleaner:
            pass
        with session(config, broker):
            assert (stored(broker), len(asked(broker, lambda server: server.consumers()))) == (0, 4)
