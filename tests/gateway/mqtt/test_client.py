from gateway.config.model import Config
from gateway.mqtt import client
from gateway.mqtt.client import Connection
from tests.servers import wait_for
from tests.service import Peer


def receive(connection, count):
    """Yields each batch, until there have been so many messages."""
    while count > 0:
        batch = wait_for(lambda: connection.receive(1), "messages")
        count -= len(batch)
        yield batch


def test_a_flood_waits_with_the_broker_and_arrives_whole(mosquitto, monkeypatch):
    monkeypatch.setattr(client, "INBOX_BYTES", 1_000_000)
    payloads = [bytes([number]) * (number * 3000) for number in range(1, 120)]
    with Connection(Config(broker=mosquitto.url), ["flood"]) as connection, Peer(mosquitto.url) as peer:
        for payload in payloads:
            peer.send("flood", payload)
        batches = [[message.payload for message in batch] for batch in receive(connection, len(payloads))]
    assert [payload for batch in batches for payload in batch] == payloads
    assert max(sum(map(len, batch[:-1])) for batch in batches) < 1_000_000


def test_only_what_was_not_acknowledged_comes_again(mosquitto):
    def session():
        return Connection(Config(broker=mosquitto.url), ["samples"], "keeper")

    with session() as connection, Peer(mosquitto.url) as peer:
        for number in range(10):
            peer.send("samples", number)
        messages = [message for batch in receive(connection, 10) for message in batch]
        connection.acknowledge(messages[:7])
    with session() as connection:
        again = [(one.payload, one.redelivered) for batch in receive(connection, 3) for one in batch]
    assert again == [(b"7", True), (b"8", True), (b"9", True)]
