from types import SimpleNamespace

from paho.mqtt.enums import CallbackAPIVersion

from gateway.config.model import Config
from gateway.mqtt import client
from gateway.mqtt.bulk import BulkClient, Publication, publications_in
from gateway.mqtt.client import Connection
from gateway.mqtt.embedded import nats_server
from tests.servers import Server, free_port, wait_for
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


def test_messages_in_bulk_arrive_as_they_were_sent_and_are_acknowledged(mosquitto):
    """There are more than a stock Mosquitto sends ahead, and their sizes take one to three bytes."""
    sent = [
        Publication(f"bulk/zelle-ä/{size}", bytes([size % 256]) * size) for size in (0, 99, 130, 20_000)
    ] * 30
    settings = Config(broker=mosquitto.url)
    with Connection(settings, ["bulk/#"]) as connection, Peer(mosquitto.url, "bulk/#") as peer:
        connection.publish_all([*sent, Publication("bulk/kept", b"1", retained=True)])
        wait_for(lambda: len(peer.heard) > len(sent), "the messages")
        assert peer.heard[:-1] == [one[:2] for one in sent]
        for one in sent:
            peer.client.publish(one.topic, one.payload, qos=1)
        got = [message for batch in receive(connection, 2 * len(sent) + 1) for message in batch]
        assert [one[:2] for one in got] == peer.heard[: len(sent) + 1] + [one[:2] for one in sent]
        assert [bool(one.receipt) for one in got] == [False] * (len(sent) + 1) + [True] * len(sent)
    with Connection(settings, ["bulk/#"]) as connection:
        assert [(one.topic, one.retained) for one in next(receive(connection, 1))] == [("bulk/kept", True)]


def test_what_is_no_whole_message_is_left_to_paho():
    resent, kept = b"\x3a\x06\x00\x01a\x01\x02x", b"\x31\x03\x00\x01b"
    expected = [Publication("a", b"x", False, True, 258), Publication("b", b"", True, False, None)]
    others = b"\xd0\x00", b"\x34\x05\x00\x01a\x00\x01", b"\x30\x03\x00\x01\xff", b"\x30\x02\x00\x05abcde"
    for rest in (*others, *(resent[:cut] for cut in range(len(resent)))):
        assert publications_in(resent + kept + rest, 0) == (expected, len(resent + kept))


def test_a_refused_subscription_is_named_whenever_it_is_made(tmp_path, monkeypatch):
    """Mosquitto grants every subscription, and applies its ACL in silence."""
    port, config = free_port(), tmp_path / "nats.conf"
    user = '{ user: me, password: secret, permissions: { subscribe: { deny: "closed.>" } } }'
    config.write_text(
        f'server_name: strict\nlisten: "127.0.0.1:-1"\njetstream {{ store_dir: "{tmp_path}" }}\n'
        f'mqtt {{ listen: "127.0.0.1:{port}" }}\nauthorization {{ users: [{user}] }}\n'
    )
    monkeypatch.setenv("PACKWATCH_BROKER_PASSWORD", "secret")
    settings = Config(broker=f"mqtt://127.0.0.1:{port}", broker_username="me")
    with Server([nats_server(), "-c", config], port, tmp_path), Connection(settings, ["open/1"]) as link:
        link.subscribe("closed/2")
        assert "forbids reading closed/2. Check" in wait_for(lambda: link.problem, "the refusal")
        link.subscribe("open/3")
        link.subscribe("closed/4")
        wait_for(lambda: "forbids reading closed/2, closed/4. Check" in (link.problem or ""), "both", 10)
        assert link.connects == 1


def test_closing_is_quiet_if_the_network_thread_ends_at_the_same_moment(monkeypatch):
    client = BulkClient(CallbackAPIVersion.VERSION2)
    client._thread = object()
    monkeypatch.setattr(
        "paho.mqtt.client.threading",
        SimpleNamespace(current_thread=lambda: setattr(client, "_thread", None) or 1),
    )
    assert client.loop_stop() == 0
