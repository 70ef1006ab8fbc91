"""A process that reads an MQTT broker and keeps its packs in SQLite, in whichever role it is given."""

import logging
import math
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from gateway.config.model import Config, PackConfig
from gateway.errors import ServiceError
from gateway.mqtt.client import Connection
from gateway.mqtt.embedded import EmbeddedBroker
from gateway.mqtt.identity import client_id
from gateway.pack.live import Stage
from gateway.pack.registry import Registry
from gateway.service.desk import Desk
from gateway.service.feeds import Feeds
from gateway.service.journal import PackJournal
from gateway.service.loop import AlertHook, Loop
from gateway.service.metrics import Figures, delivery_figures, metrics_text, sample_figures
from gateway.service.process import Process, warm_up
from gateway.service.setup_warnings import setup_warnings
from gateway.sinks.destination import Destination
from gateway.sinks.outbox_sender import OutboxSender
from gateway.sinks.publisher import Publisher
from gateway.store.store import Store
from gateway.wire import topics
from pack_manager.learning.background import give_way

log = logging.getLogger(__name__)


class Role(NamedTuple):
    packs: str
    """Whose topics to read: a pack's id, or `+` for all."""
    sources: Mapping[str, PackConfig]
    """The packs whose CAN bus or bridge to read, if they have one."""
    stage: Stage
    publisher: type[Publisher]
    destinations: Mapping[str, Destination]
    """Each gets every result, through an outbox that is stored under this name."""
    token_dir: Path | None = None
    """Where the token is kept, if not in the role's own state directory."""


class Service(Process):
    """`on_alert` is called from the service's thread for each raising and clearing, once it is committed."""

    def __init__(self, config: Config, role: Role, on_alert: AlertHook | None = None) -> None:
        super().__init__(config)
        self._role, self._on_alert = role, on_alert

    @property
    def connected(self) -> bool:
        return self._connection.connected

    @property
    def idle_s(self) -> float:
        return time.monotonic() - self._loop.turned_s

    def wait_ready(self, timeout_s: float = 60.0) -> None:
        """Return once the service is subscribed, or raise `ServiceError`."""
        deadline_s = time.monotonic() + timeout_s
        while not self.connected:
            if time.monotonic() > deadline_s or not self.running:
                raise ServiceError(self._connection.problem or f"{self.broker_url} does not answer.")
            time.sleep(0.02)

    def ready_line(self) -> str:
        broker = f"{'broker' if self.config.broker else 'embedded broker'} {self.broker_url}"
        outputs = "".join(f", {destination.summary}" for destination in self._role.destinations.values())
        return (
            f"packwatch is ready: {broker}, page {self.page_url}{outputs}, state in {self.config.state_dir}"
        )

    def _open(self, parts: ExitStack) -> None:
        config, role = self.config, self._role
        self.store = store = parts.enter_context(Store(config))
        self._senders = {
            name: OutboxSender(store.outbox(name, to.only_notices), to)
            for name, to in role.destinations.items()
        }
        for sender in self._senders.values():
            parts.callback(sender.stop)
        self.desk = desk = Desk(config.service_token(role.token_dir or config.state_dir))
        self._open_page(parts, store, desk if role.stage.judges else None)
        embedded = None if config.broker else parts.enter_context(EmbeddedBroker(config))
        self.broker_url = embedded.url if embedded else str(config.broker)
        self._feeds = feeds = parts.enter_context(Feeds(role.sources))
        own = [
            topics.of(role.packs, leaf)
            for leaf in (*role.stage.leaves, topics.PROGRESS_REQUEST, topics.COMMAND)
        ]
        name = config.client_id or client_id(config.state_dir)
        connection = Connection(
            config, own + feeds.topics, name, topics.service_status(name), self.broker_url
        )
        self._connection = desk.connection = connection
        if embedded:
            embedded.serve(connection)
        for sentence in setup_warnings(config) if role.stage.judges else ():
            log.warning("%s", sentence)

        warm_up(config, role.stage)
        self._packs = packs = Registry(config, role.stage)
        journal = PackJournal(packs, store, config.checkpoint_interval_s)
        journal.resume()
        publisher = role.publisher(config, connection, packs, store)
        self._loop = Loop(config, connection, feeds, packs, journal, publisher, desk, self._on_alert)
        parts.callback(connection.close)
        parts.callback(give_way, self._loop, is_busy=False)
        for sender in self._senders.values():
            sender.start()

    def _work(self) -> None:
        connect_s = time.monotonic() + (self.config.broker_ack_wait_s if self.config.broker else 0)
        while not self._stopping.is_set():
            if time.monotonic() >= connect_s:
                connect_s = math.inf
                self._connection.start()
            self._loop.turn()
        self._loop.finish()

    def _stop(self) -> None:
        super()._stop()
        self._connection.wake()

    def _problems(self) -> list[str | None]:
        return [
            self._connection.problem or (None if self.connected else f"Connecting to {self.broker_url}."),
            self.store.status().problem,
            *(sender.delivery.problem for sender in self._senders.values()),
            *self._feeds.problems(),
        ]

    def _remarks(self) -> list[str]:
        return self._packs.refusal_notes()

    def _metrics(self) -> bytes:
        packs, status, loop, now_s = self._packs.by_name.copy(), self.store.status(), self._loop, time.time()
        online_since_s = time.monotonic() - self.config.offline_after_s
        figures: Figures = {
            "broker_connected": self._connection.connected,
            "broker_connects_total": self._connection.connects,
            "inbox_messages": self._connection.waiting,
            "messages_total": loop.messages,
            **sample_figures(pack.outcomes for pack in packs.values()),
            "rejects_total": self._packs.refused.copy(),
            "source_rejects_total": {name: one.rejected.total for name, one in self._feeds.sources.items()},
            "packs": len(packs),
            "packs_online": sum(heard_s >= online_since_s for heard_s in loop.heard_s.copy().values()),
            "lag_seconds": {
                n: now_s - s for n, pack in packs.items() if (s := pack.guard.time_s) is not None
            },
            "store_writable": status.problem is None,
            "history_bytes": status.history_bytes,
            "outbox_depth": status.outbox_depth,
            "outbox_bytes": status.outbox_bytes,
            "drops_total": status.dropped,
            **delivery_figures({name: sender.delivery for name, sender in self._senders.items()}),
        }
        return metrics_text(figures, loop.delay)
