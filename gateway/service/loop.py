"""A sample's way from the socket to the store: receive, estimate, commit, acknowledge, announce."""

import math
import time
from collections.abc import Callable

from prometheus_client import Histogram

from gateway.config.model import Config
from gateway.mqtt.client import INBOX_MESSAGES, Connection
from gateway.pack.commands import Dispatcher, Outcome
from gateway.pack.registry import Registry
from gateway.service.desk import Desk
from gateway.service.feeds import Feeds
from gateway.service.journal import PackJournal
from gateway.service.log_results import log_result
from gateway.sinks.publisher import Publisher
from gateway.wire import topics
from gateway.wire.events import Event
from gateway.wire.message import Message
from gateway.wire.results import Result
from pack_manager.learning.background import give_way
from pack_manager.report import Alert

TICK_S = 0.25
DEFERRED_TICK_S = 0.02
"""While a pack waits for its refit or its start."""
CLOCK_TICK_S = 1.0
UNACKNOWLEDGED = 10
"""A broker sends only so far ahead of the acknowledgements: a stock Mosquitto by 20 messages."""
BATCH_BYTES = 4_000_000
"""Of messages. A backlog goes faster with several samples of a pack in one step, but results take memory."""
BATCH_BYTES_PER_PACK = 16_000
"""In a fleet, about ten samples of each."""
CROWD = 100
"""So many waiting messages mean a backlog."""
RESENDABLE_WAIT_S = 10.0
"""Samples that the broker would send again, and that led to no result, may wait two intervals up to this."""
DELAY_BUCKETS_S = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)

AlertHook = Callable[[str, Alert], None]


class Loop:
    def __init__(
        self,
        config: Config,
        connection: Connection,
        feeds: Feeds,
        packs: Registry,
        journal: PackJournal,
        publisher: Publisher,
        desk: Desk,
        on_alert: AlertHook | None,
    ) -> None:
        self.messages = 0
        """Committed since the start."""
        self.heard_s: dict[str, float] = {}
        """When each pack last had input of use."""
        self.turned_s = time.monotonic()
        """When the loop last showed life."""
        self.delay = Histogram(
            "packwatch_commit_delay_seconds",
            "From the arrival of a commit's oldest message until it is on disk.",
            buckets=DELAY_BUCKETS_S,
            registry=None,
        )
        self._config, self._connection, self._feeds = config, connection, feeds
        self._packs, self._journal, self._publisher, self._on_alert = packs, journal, publisher, on_alert
        self._desk, self._dispatcher = desk, Dispatcher(packs, desk.token)
        self._committed_s = self._ticked_s = -math.inf
        self._deaf_s = time.monotonic()
        """When there was last no connection."""
        self._asking: set[str] = set()
        """The packs whose progress has been asked for. One with a backlog answers when that is gone."""
        self._begin_batch()

    def _begin_batch(self) -> None:
        self._held: list[Message] = []
        self._results: list[tuple[str, Result]] = []
        self._held_bytes = self._held_receipts = 0
        self._has_alert = False
        self._resendable = 0
        """How many of the held messages a crash would not lose."""
        self._has_source_rows = False

    def turn(self) -> None:
        connection = self._connection
        tick_s = DEFERRED_TICK_S if self._packs.deferred else TICK_S
        give_way(self, is_busy=bool(connection.waiting) and not self._packs.deferred)
        messages = connection.receive(min(tick_s, self._config.commit_interval_s))
        give_way(self, is_busy=bool(messages) and not self._packs.deferred)
        now_s = time.time()
        self._tick(now_s)
        self._take_in(messages + self._desk.take())
        self._take_sources(now_s)
        for topic, payload in self._feeds.requests(now_s) if connection.connected else ():
            connection.publish(topic, payload, qos=0)
        self._estimate(now_s if messages or connection.connected else None)
        is_urgent = self._has_alert or self._answerable or self._held_receipts >= UNACKNOWLEDGED
        if is_urgent or time.monotonic() - self._committed_s >= self._longest_wait_s:
            self._commit()
        self._publisher.tick()
        self.turned_s = time.monotonic()

    def finish(self) -> None:
        self._take_sources(math.inf)
        self._estimate(time.time())
        self._commit(is_last=True)

    @property
    def _answerable(self) -> set[str]:
        return self._asking - self._packs.deferred

    @property
    def _longest_wait_s(self) -> float:
        interval_s = self._config.commit_interval_s
        if self._results or self._has_source_rows or not 0 < self._resendable == len(self._held):
            return interval_s
        return max(min(2 * interval_s, RESENDABLE_WAIT_S), interval_s)

    def _take_in(self, messages: list[Message]) -> None:
        """Also those that come meanwhile, while they come in crowds and the batch has room."""
        room = max(BATCH_BYTES, BATCH_BYTES_PER_PACK * len(self._packs.by_name))
        goes_on = True
        while messages:
            for message in messages:
                self._route(message)
                goes_on &= bool(self._held)
                if self._held_bytes >= room:
                    self._estimate(message.arrived_s)
                    self._commit()
                    goes_on = False
            is_crowd = goes_on and len(self._held) < INBOX_MESSAGES and self._connection.waiting >= CROWD
            messages = self._connection.receive(0) if is_crowd else []

    def _route(self, message: Message) -> None:
        """To its pack, which parses and queues it, or else to the bridge that it is from."""
        name, leaf = topics.parse(message.topic) or ("", "")
        if leaf == topics.COMMAND and message.payload:
            self._obey(name, message)
            return
        self._held.append(message)
        self._held_bytes += len(message.payload)
        self._held_receipts += message.receipt is not None
        if leaf == topics.PROGRESS_REQUEST:
            if topics.is_pack_id(name):
                self._asking.add(name)
        elif not self._packs.takes(leaf):
            self._feeds.receive(message)
        elif message.payload and self._packs.receive(name, leaf, message) and leaf != topics.CALIBRATION:
            self._hear(name)
            if leaf == topics.SAMPLES and message.receipt:
                self._resendable += not self._packs.by_name[name].last_was_undated

    def _obey(self, name: str, message: Message) -> None:
        """After all that came before it, and in a commit of its own."""
        self._results += self._packs.catch_up(name)
        self._commit()
        outcome, now_s = Outcome(), message.arrived_s
        self._dispatcher.receive(name, message, outcome)
        for command in outcome.onward:  # which grows meanwhile
            self._dispatcher.receive(
                command.pack, Message("", self._dispatcher.signed(command, now_s), now_s), outcome
            )
        self._journal.note(outcome)
        self._held.append(message)
        self._results += outcome.results
        self._commit()
        for pack in outcome.forgotten:
            self.heard_s.pop(pack, None)
        self._publisher.obeyed(outcome)
        self._desk.answer(outcome.answers)

    def _tick(self, now_s: float) -> None:
        clock_s = time.monotonic()
        if not self._connection.connected:
            self._deaf_s = clock_s
        if clock_s - self._ticked_s >= CLOCK_TICK_S:
            self._ticked_s = clock_s
            results = self._packs.tick(now_s, clock_s - self._deaf_s)
            results += self._packs.doubt(self._feeds.conflicts())
            self._results += results
            self._has_alert |= bool(results)

    def _take_sources(self, now_s: float) -> None:
        for name, samples in self._feeds.take(now_s):
            self._packs.add(name, samples)
            self._has_source_rows = True
            self._hear(name)

    def _hear(self, name: str) -> None:
        self.heard_s[name] = time.monotonic()
        self._publisher.heard(name)

    def _estimate(self, now_s: float | None) -> None:
        results = self._packs.advance(now_s, may_defer=True)
        self._results += results
        self._has_alert |= any(isinstance(result, Alert | Event) for _, result in results)

    def _commit(self, is_last: bool = False) -> None:
        batch = self._journal.commit(self._results, is_last)
        # If the disk fails, the store holds the batch in memory. The broker is answered all the same: it
        # would otherwise stop sending after 20 messages, and nobody would be watching the packs.
        self._connection.acknowledge(self._held)
        if self._held:
            self.delay.observe(max(time.time() - self._held[0].arrived_s, 0.0))
        if self._held or batch:
            self._committed_s = time.monotonic()
        self.messages += len(self._held)
        for pack, result in batch.outputs:
            log_result(pack, result)
            if self._on_alert and isinstance(result, Alert):
                self._on_alert(pack, result)
        self._publisher.committed(batch.outputs, self._answerable)
        self._asking &= self._packs.deferred
        self._begin_batch()
        self.turned_s = time.monotonic()
