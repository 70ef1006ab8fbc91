"""The service's one loop: receive, estimate, commit, and only then acknowledge and announce."""

import math
import time
from collections.abc import Callable

from prometheus_client import Histogram

from gateway.config.model import Config
from gateway.mqtt.client import Connection
from gateway.service.announcer import Announcer
from gateway.service.feeds import Feeds
from gateway.service.log_lines import log_alert
from gateway.service.packs import Packs
from gateway.store.batch import Batch
from gateway.store.store import Store
from gateway.wire import topics
from gateway.wire.message import Message
from pack_manager.report import Alert

TICK_S = 0.25
UNACKNOWLEDGED = 10
"""A broker sends only so far ahead of the acknowledgements: a stock Mosquitto by 20 messages."""
BATCH_BYTES = 4_000_000
"""Of messages. A backlog goes faster with several samples of a pack in one step, but results take memory."""
DELAY_BUCKETS_S = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)

AlertHook = Callable[[str, Alert], None]


class Loop:
    def __init__(
        self,
        config: Config,
        connection: Connection,
        feeds: Feeds,
        packs: Packs,
        store: Store,
        on_alert: AlertHook | None,
        announcer_type: type[Announcer] = Announcer,
    ) -> None:
        self.announcer = announcer_type(config, connection, packs, store)
        self.messages = 0
        """Committed since the start."""
        self.turned_s = time.monotonic()
        """When the loop last showed life."""
        self.delay = Histogram(
            "packwatch_commit_delay_seconds",
            "From the arrival of a commit's oldest message until it is on disk.",
            buckets=DELAY_BUCKETS_S,
            registry=None,
        )
        self._config, self._connection, self._feeds = config, connection, feeds
        self._packs, self._store, self._on_alert = packs, store, on_alert
        self._held: list[Message] = []
        """Received and not yet committed."""
        self._held_bytes = self._held_receipts = 0
        self._asking: set[str] = set()
        """The packs whose progress has been asked for."""
        self._committed_s = -math.inf

    def turn(self) -> None:
        messages = self._connection.receive(min(TICK_S, self._config.commit_interval_s))
        now_s = time.time()
        for message in messages:
            self._route(message)
            if self._held_bytes >= BATCH_BYTES:
                self._packs.advance(message.arrived_s)
                self._commit(self._packs.batch(self._store.wants_checkpoints))
        self._take_sources(now_s)
        for topic, payload in self._feeds.requests(now_s) if self._connection.connected else ():
            self._connection.publish(topic, payload, qos=0)
        self._packs.advance(now_s if messages or self._connection.connected else None)
        if self._commit_is_due():
            self._commit(self._packs.batch(self._store.wants_checkpoints))
        self.announcer.tick()
        self.turned_s = time.monotonic()

    def finish(self) -> None:
        self._take_sources(math.inf)
        self._packs.advance(time.time())
        self._commit(self._packs.last_batch())

    def _route(self, message: Message) -> None:
        self._held.append(message)
        self._held_bytes += len(message.payload)
        self._held_receipts += message.receipt is not None
        name, leaf = topics.parse(message.topic) or ("", "")
        if leaf == topics.PROGRESS_REQUEST:
            if topics.is_pack_id(name):
                self._asking.add(name)
        elif not self._packs.takes(leaf):
            self._feeds.receive(message)
        elif message.payload and self._packs.receive(name, leaf, message):
            self.announcer.heard(name)

    def _take_sources(self, now_s: float) -> None:
        for name, samples in self._feeds.take(now_s):
            self._packs.add(name, samples)
            self.announcer.heard(name)

    def _commit_is_due(self) -> bool:
        urgent = self._packs.has_alerts or self._asking or self._held_receipts >= UNACKNOWLEDGED
        return bool(urgent) or time.monotonic() - self._committed_s >= self._config.commit_interval_s

    def _commit(self, batch: Batch) -> None:
        # If the disk fails the store holds the batch in memory. The broker is answered all the same,
        # since it would otherwise stop sending, and monitoring has to go on.
        self._store.commit(batch)
        self._connection.acknowledge(self._held)
        if self._held:
            self.delay.observe(max(time.time() - self._held[0].arrived_s, 0.0))
        if self._held or batch:
            self._committed_s = time.monotonic()
        self.messages += len(self._held)
        self._held, self._held_bytes, self._held_receipts = [], 0, 0
        self.announcer.results(batch.outputs)
        for pack, result in batch.outputs:
            if isinstance(result, Alert):
                log_alert(pack, result)
                if self._on_alert:
                    self._on_alert(pack, result)
        while self._asking:
            self.announcer.progress(self._asking.pop())
        self.turned_s = time.monotonic()
