"""A connection to a broker that comes back by itself, and hands its messages over in bounded batches."""

import logging
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self
from urllib.parse import urlsplit

from paho.mqtt.client import Client, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from gateway.config.broker import BrokerSettings
from gateway.config.login import Login
from gateway.errors import ServiceError
from gateway.mqtt.bulk import BulkClient, Publication
from gateway.wire.message import Message

log = logging.getLogger(__name__)

LOCAL_BROKER = "mqtt://127.0.0.1:1883"
KEEPALIVE_S = 30
CONNECT_S = 15.0
LONGEST_RETRY_S = 10
INBOX_MESSAGES = 8192
INBOX_BYTES = 8_000_000
"""When the inbox is full the socket is left unread, so that the backlog stays with the broker."""
OUTGOING_BYTES = 32_000_000
UNCONFIRMED_MESSAGES = 20_000
"""The most QoS 1 messages that wait for the broker to take them."""


class Connection:
    """With a `client_id`, the broker keeps each message until `acknowledge`, across restarts too.

    `status_topic` holds a retained `online`, which turns `offline` on closing or by the last will.
    """

    def __init__(
        self,
        settings: BrokerSettings,
        subscriptions: Sequence[str] = (),
        client_id: str = "",
        status_topic: str | None = None,
        url: str | None = None,
        retry_after_s: float = 1,
        login: Login | None = None,
    ) -> None:
        self.url = url or settings.broker or LOCAL_BROKER
        self.client_id = client_id
        self.before_connect: Callable[[], None] = lambda: None
        self.after_subscribe: Callable[[], None] = lambda: None
        """Both are called from the network thread, at each connection."""
        self.after_acknowledge: Callable[[Sequence[Message]], None] = lambda messages: None
        self.connected = False
        """Logged in and subscribed."""
        self.connects = 0
        self.problem: str | None = None
        """Why the last try failed."""
        self._subscriptions, self._status_topic = list(subscriptions), status_topic
        self._requests: dict[int | None, list[str]] = {}
        """The topics of each SUBSCRIBE that is not answered yet, by its packet id."""
        self._forbidden: list[str] = []
        self._requested = 0
        self._login = login = login or settings.login("broker")
        self._changed = threading.Condition()
        self._inbox: list[Message] = []
        self._inbox_bytes = self._unwritten_bytes = 0
        self._session = 0
        self._woken = self._closing = self._lasting = False

        client = BulkClient(CallbackAPIVersion.VERSION2, client_id, clean_session=not client_id)
        client.take_in_bulk(self._on_publications, acknowledge=not client_id)
        password = login.password()
        if login.username:
            client.username_pw_set(login.username, password)
        if context := login.tls_context(self.url):
            client.tls_set_context(context)
        if status_topic:
            client.will_set(status_topic, b"offline", qos=1, retain=True)
        client.max_queued_messages_set(UNCONFIRMED_MESSAGES)
        client.reconnect_delay_set(round(retry_after_s), max(round(retry_after_s), LONGEST_RETRY_S))
        client.on_socket_open, client.on_connect_fail = self._on_socket_open, self._on_connect_fail
        client.on_pre_connect = lambda *_: self.before_connect()
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe = self._on_subscribe
        self._client = client

    def __enter__(self) -> Self:
        self.connect()
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def start(self) -> None:
        """Connect in the background, and keep trying. Trouble is logged, and shows in `problem`."""
        self._lasting = True
        self._begin()

    def connect(self) -> None:
        """Connect, or raise `ServiceError`. A connection that is lost later comes back by itself."""
        self._begin()
        if not self.wait(CONNECT_S):
            problem = self.problem or f"The broker at {self.url} does not answer. Is that an MQTT port?"
            self.close()
            raise ServiceError(problem)
        self._lasting = True

    def wait(self, timeout_s: float) -> bool:
        """Wait for the outcome of the first try, and say whether it connected."""
        with self._changed:
            self._changed.wait_for(lambda: self.connected or self.problem, timeout_s)
        return self.connected

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        if self._status_topic and (sent := self.publish(self._status_topic, b"offline", retain=True)):
            with suppress(RuntimeError, ValueError):
                sent.wait_for_publish(2)
        self._client.disconnect()
        # The network thread may hang in a connect, or on a broker that has stopped reading.
        stopper = threading.Thread(target=self._client.loop_stop, daemon=True)
        stopper.start()
        stopper.join(2)

    def subscribe(self, topic: str) -> None:
        """Add a subscription, for this connection and every later one."""
        with self._changed:
            if topic not in self._subscriptions:
                self._subscriptions.append(topic)
                if self.connected:
                    self._go_on()

    def receive(self, timeout_s: float) -> list[Message]:
        """All that has arrived, in order. Waits for the first message, or for `wake`."""
        with self._changed:
            if not (self._inbox or self._woken):
                self._changed.wait(timeout_s)
            messages, self._inbox, self._inbox_bytes, self._woken = self._inbox, [], 0, False
            self._changed.notify_all()
        return messages

    @property
    def waiting(self) -> int:
        """Messages that `receive` would give."""
        return len(self._inbox)

    def wake(self) -> None:
        with self._changed:
            self._woken = True
            self._changed.notify_all()

    def acknowledge(self, messages: Sequence[Message]) -> None:
        # A packet id from an earlier connection may by now stand for another message.
        receipts = (message.receipt for message in messages if message.receipt)
        self._client.ack_all([packet_id for session, packet_id in receipts if session == self._session])
        self.after_acknowledge(messages)

    def publish(
        self, topic: str, payload: bytes, qos: int = 1, retain: bool = False
    ) -> MQTTMessageInfo | None:
        """None, and nothing is sent, while there is no connection."""
        if not self.connected:
            return None
        self._unwritten_bytes += len(payload)
        return self._client.publish(topic, payload, qos, retain)

    def publish_all(self, publications: Sequence[Publication]) -> None:
        """At QoS 0. Nothing is sent while there is no connection."""
        if self.connected:
            self._unwritten_bytes += sum(len(one.payload) for one in publications)
            self._client.publish_all(publications)

    @property
    def keeps_up(self) -> bool:
        """False while the broker is away or has stopped reading, when QoS 0 messages would only pile up."""
        if not self._client.want_write():
            self._unwritten_bytes = 0
        return self.connected and self._unwritten_bytes < OUTGOING_BYTES

    def _begin(self) -> None:
        address = urlsplit(self.url)
        port = address.port or (8883 if address.scheme == "mqtts" else 1883)
        self._client.connect_async(address.hostname or "", port, KEEPALIVE_S)
        self._client.loop_start()

    def _on_socket_open(self, client: Client, userdata: None, opened: Any) -> None:
        self._session += 1
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _on_connect_fail(self, client: Client, userdata: None) -> None:
        error = sys.exception()  # paho calls this from its except block, and passes no reason
        if isinstance(error, ssl.SSLCertVerificationError):
            self._fail(
                f"The certificate of the broker at {self.url} is not trusted: "
                f"{error.verify_message.rstrip('.')}. "
                f"Check the host name and --{self._login.prefix}-ca-file."
            )
        else:
            self._fail(f"Cannot reach the broker at {self.url}: {getattr(error, 'strerror', None) or error}.")

    def _on_connect(self, client: Client, userdata: None, flags: Any, reason: ReasonCode, _: Any) -> None:
        if reason.is_failure:
            self._fail(
                f"The broker at {self.url} refused the connection: {str(reason).lower()}. "
                f"Check --{self._login.prefix}-username and {self._login.variable()}."
            )
        else:
            with self._changed:
                self._requests, self._forbidden, self._requested = {}, [], 0
                self._go_on()

    def _on_subscribe(self, client: Client, userdata: None, mid: int, reasons: Any, _: Any) -> None:
        self.after_subscribe()
        with self._changed:
            answers = zip(self._requests.pop(mid, ()), reasons, strict=False)
            self._forbidden += [topic for topic, reason in answers if reason.is_failure]
            self._go_on()

    def _go_on(self) -> None:
        """Ask for the topics that this connection lacks; once all are answered, it is up."""
        if topics := self._subscriptions[self._requested :]:
            _, packet_id = self._client.subscribe([(topic, 1) for topic in topics])
            self._requests[packet_id], self._requested = topics, len(self._subscriptions)
        if not self._requests:
            self._succeed()

    def _on_disconnect(self, client: Client, userdata: None, flags: Any, reason: ReasonCode, _: Any) -> None:
        if self.connected:
            self._fail(f"Lost the connection to the broker at {self.url}.")
        elif self.problem is None:
            self._fail(
                f"The broker at {self.url} hung up. Does it expect TLS (mqtts://), or a client certificate?"
            )

    def _on_publications(self, publications: list[Publication]) -> None:
        now_s, changed = time.time(), self._changed
        with changed:
            for topic, payload, retained, redelivered, packet_id in publications:
                receipt = None if packet_id is None else (self._session, packet_id)
                self._inbox.append(Message(topic, payload, now_s, retained, redelivered, receipt))
                self._inbox_bytes += len(payload) + len(topic)
                if len(self._inbox) == 1:
                    changed.notify_all()
                while (
                    len(self._inbox) >= INBOX_MESSAGES or self._inbox_bytes >= INBOX_BYTES
                ) and not self._closing:
                    changed.wait()

    def _succeed(self) -> None:
        topics = ", ".join(self._forbidden)
        problem = f"The broker at {self.url} forbids reading {topics}. Check its ACL." if topics else None
        if problem and problem != self.problem:
            log.error("%s", problem)
        elif self.problem and not problem:
            log.warning("Connected to the broker at %s.", self.url)
        if self._status_topic and not self.connected:
            self._client.publish(self._status_topic, b"online", qos=1, retain=True)
        self.connects += not self.connected
        self.connected, self.problem = True, problem
        self._changed.notify_all()

    def _fail(self, problem: str) -> None:
        if problem != self.problem and self._lasting and not self._closing:
            log.warning("%s Trying again until it works.", problem)
        with self._changed:
            self.connected, self.problem = False, problem
            self._changed.notify_all()
