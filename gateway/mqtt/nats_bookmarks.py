"""Spares the disk two of the three syncs that the embedded nats-server makes for a message to the service.

It syncs the message, then its delivery, and then its removal. Only the first keeps it from being lost. So
each of the service's consumers lives in memory, and has a bookmark on disk: a consumer of the same topics
that is never read, and so holds all messages from its place on. Now and then the bookmarks move up, and what
every session has acknowledged is removed at once. After a crash, all since the bookmarks comes again.
"""

import hashlib
import json
import math
import string
import time
from collections.abc import Sequence

from gateway.mqtt.nats_api import STREAM, Answer, JetStream
from gateway.wire import topics
from gateway.wire.message import Message

PREFIX = "bookmark-"
CONFIG = "packwatch_consumer"
"""The key of a bookmark's metadata under which it keeps its consumer's settings."""
HASH_LETTERS, HASH_SIZE = string.digits + string.ascii_uppercase + string.ascii_lowercase, 8
MOST_COMMITS, MOST_MESSAGES, MOST_BYTES, LONGEST_S = 10, 100, 1_000_000, 90.0
"""Of what is acknowledged and would yet come again. A pack recognises more than this as repeats."""
SETTLE_S = 0.1
"""For the server to take in the last acknowledgements."""


class Deadline:
    """When the bookmarks are to move."""

    def __init__(self) -> None:
        self._due_s, self._commits, self._messages, self._bytes = math.inf, 0, 0, 0

    def note(self, acknowledged: Sequence[Message]) -> None:
        """A command does not wait, since the samples before it would bring a forgotten pack back."""
        if stored := [message for message in acknowledged if message.receipt]:
            self._commits += 1
            self._messages += len(stored)
            self._bytes += sum(len(message.payload) for message in stored)
            is_full = (
                self._commits >= MOST_COMMITS or self._messages >= MOST_MESSAGES or self._bytes >= MOST_BYTES
            )
            is_urgent = is_full or any(message.topic.endswith(f"/{topics.COMMAND}") for message in stored)
            self._due_s = min(self._due_s, time.monotonic() + (SETTLE_S if is_urgent else LONGEST_S))

    def take(self) -> bool:
        """Whether it has passed. It then begins anew."""
        if has_passed := time.monotonic() >= self._due_s:
            self._due_s, self._commits, self._messages, self._bytes = math.inf, 0, 0, 0
        return has_passed


def place_bookmarks(server: JetStream, client_id: str) -> None:
    """Move the session's consumers into memory. A crash at any step leaves either one or its bookmark."""
    consumers = server.consumers()
    for name in server.consumers_of(_hash_of(client_id)) & consumers.keys() if consumers else ():
        if not (config := consumers[name]["config"]).get("mem_storage"):
            if not (bookmark := consumers.get(PREFIX + name)):
                own = {"durable_name": PREFIX + name, "metadata": {CONFIG: json.dumps(config)}}
                own |= {key: config[key] for key in ("filter_subject", "ack_policy")}
                bookmark = _create(server, own, _acknowledged(consumers[name]))
            server.consumer("DELETE", name)
            _revive(server, bookmark)


def resume_from_bookmarks(server: JetStream) -> None:
    """Bring back the consumers that a restart has lost, and drop the bookmarks of an ended session."""
    consumers = server.consumers()
    for name, bookmark in consumers.items():
        if name.startswith(PREFIX) and (own := name.removeprefix(PREFIX)) not in consumers:
            if own in server.consumers_of(own.partition("_")[0]):
                _revive(server, bookmark)
            else:
                server.consumer("DELETE", name)


def move_bookmarks(server: JetStream) -> None:
    """Up to what has been acknowledged. While another session lags, messages are removed one by one."""
    last = server.stream("INFO")["state"]["last_seq"]  # asked first, since more may come meanwhile
    consumers = server.consumers()
    places = {
        name: _needless(server, one, last)
        for name, one in consumers.items()
        if not name.startswith(PREFIX) or name.removeprefix(PREFIX) not in consumers
    }
    if purged := min(places.values(), default=0):
        server.stream("PURGE", seq=purged + 1)
    for name, place in places.items():
        bookmark = consumers.get(PREFIX + name)
        if bookmark and bookmark["num_pending"] and place > max(purged, _acknowledged(bookmark)):
            server.consumer("RESET", PREFIX + name, seq=place + 1)


def _acknowledged(consumer: Answer) -> int:
    """The stream's sequence number up to which the consumer needs nothing."""
    return int(consumer["ack_floor" if consumer["num_ack_pending"] else "delivered"]["stream_seq"])


def _needless(server: JetStream, consumer: Answer, last: int) -> int:
    """The same, but past other topics' messages. The stream is asked, since the consumer's count may lag."""
    place = _acknowledged(consumer)
    if place < last and not (consumer["num_pending"] or consumer["num_ack_pending"]):
        following = server.next_message(consumer["config"]["filter_subject"], place)
        place = following - 1 if following else last
    return min(place, last)


def _revive(server: JetStream, bookmark: Answer) -> None:
    config = json.loads(bookmark["config"]["metadata"][CONFIG]) | {"mem_storage": True}
    _create(server, config, _acknowledged(bookmark))


def _create(server: JetStream, config: Answer, after: int) -> Answer:
    config = config | {"deliver_policy": "by_start_sequence", "opt_start_seq": after + 1}
    return server.consumer("CREATE", config["durable_name"], stream_name=STREAM, config=config)


def _hash_of(client_id: str) -> str:
    """As nats-server names a session's consumers."""
    digest = hashlib.sha256(client_id.encode()).digest()
    return "".join(HASH_LETTERS[byte % len(HASH_LETTERS)] for byte in digest[:HASH_SIZE])
