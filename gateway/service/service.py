"""The live service: opens its parts in order, runs the loop in a thread, and closes them in reverse."""

import logging
import math
import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Self

import numpy as np

from cell_agent.samples import Samples
from gateway.config.model import Config
from gateway.errors import ServiceError
from gateway.mqtt.client import Connection
from gateway.mqtt.embedded import EmbeddedBroker
from gateway.mqtt.identity import client_id
from gateway.pack.live import LivePack
from gateway.pack.order import OrderGuard
from gateway.pack.pipeline import PackPipeline
from gateway.service.announcer import Announcer
from gateway.service.feeds import Feeds, named_packs
from gateway.service.loop import AlertHook, Loop
from gateway.service.metrics import Metrics
from gateway.service.packs import Packs
from gateway.sinks.destination import Destination
from gateway.sinks.drain import Drain
from gateway.store.store import Store
from gateway.web.server import PageServer
from gateway.wire import topics

log = logging.getLogger(__name__)

SLOW_START_S = 10.0
STUCK_S = 60.0
"""A loop that shows no life for so long is unhealthy."""


class Service:
    """Runs from entering to leaving. It sets up no logging and handles no signals.

    `on_alert` is called from the service's thread for each raising and clearing, once that is committed.
    `destinations` get every result through an outbox of their name, as InfluxDB does.
    """

    announcer_type = Announcer

    def __init__(
        self,
        config: Config,
        on_alert: AlertHook | None = None,
        pack_type: type[LivePack] = LivePack,
        destinations: Mapping[str, Destination] | None = None,
    ) -> None:
        self.config = config
        self._on_alert, self._pack_type = on_alert, pack_type
        self._destinations = dict(destinations or {})
        self._stopping = threading.Event()
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="service", daemon=True)

    def __enter__(self) -> Self:
        with ExitStack() as parts:
            self._open(parts)
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._parts.close()
        if self._failure:
            raise self._failure

    @property
    def running(self) -> bool:
        """False once the loop has failed; leaving then raises its error."""
        return self._thread.is_alive()

    @property
    def connected(self) -> bool:
        return self._connection.connected

    @property
    def idle_s(self) -> float:
        """How long the loop has shown no life."""
        return time.monotonic() - self._loop.turned_s

    def wait_ready(self, timeout_s: float = 60.0) -> None:
        """Return once the service is subscribed, or raise `ServiceError`."""
        deadline_s = time.monotonic() + timeout_s
        while not self.connected:
            if time.monotonic() > deadline_s or not self.running:
                raise ServiceError(self._connection.problem or f"{self.broker_url} does not answer.")
            time.sleep(0.02)

    def problems(self) -> list[str]:
        """A sentence for each thing that is wrong."""
        found = [
            self._connection.problem or (None if self.connected else f"Connecting to {self.broker_url}."),
            f"The service has been stuck for {self.idle_s:.0f} s." if self.idle_s > STUCK_S else None,
            self.store.status().problem,
            *(drain.problem for drain in self._drains),
            *self._feeds.problems(),
        ]
        return [problem for problem in found if problem]

    def ready_line(self) -> str:
        config = self.config
        influx = f", InfluxDB {config.influx_url} ({config.influx_database})" if config.influx_url else ""
        centre = f", forwarding to {config.forward_to}" if config.forward_to else ""
        return (
            f"packwatch is ready: {'broker' if config.broker else 'embedded broker'} {self.broker_url}, "
            f"page {self.page_url}{influx}{centre}, state in {config.state_dir}"
        )

    def _open(self, parts: ExitStack) -> None:
        """Whatever can be wrong with the settings shows before the slow steps."""
        config = self.config
        self.store = parts.enter_context(Store(config))
        if config.influx_url:
            from gateway.sinks.influx import InfluxWriter  # its client library is slow to import

            self._destinations["influx"] = InfluxWriter(config)
        self._drains = [Drain(self.store.outbox(name), to) for name, to in self._destinations.items()]
        for drain in self._drains:
            parts.callback(drain.stop)
        report_age_s = config.offline_after_s + config.store_interval_s
        page = PageServer(config, self.store, self.problems, self._metrics_text, report_age_s)
        parts.callback(page.stop)
        self.page_url = page.url
        embedded = None if config.broker else parts.enter_context(EmbeddedBroker(config))
        self.broker_url = embedded.url if embedded else str(config.broker)
        self._feeds = parts.enter_context(Feeds(config))

        leaves = *self._pack_type.LEAVES, topics.PROGRESS_REQUEST
        subscriptions = [*(topics.of(self._pack_filter(), leaf) for leaf in leaves), *self._feeds.topics]
        name = config.client_id or client_id(config.state_dir)
        self._connection = Connection(
            config, subscriptions, name, topics.service_status(name), self.broker_url
        )
        if embedded:
            embedded.keep_order(self._connection)
        notice = threading.Timer(
            SLOW_START_S,
            log.info,
            ["Still starting. A first start compiles the filters, which takes a while."],
        )
        parts.callback(notice.cancel)
        notice.start()
        self._warm_up()
        notice.cancel()
        packs = Packs(config, self._pack_type)
        packs.resume(self.store)
        self._loop = Loop(
            config, self._connection, self._feeds, packs, self.store, self._on_alert, self.announcer_type
        )
        self._metrics = Metrics(self._connection, self._feeds, packs, self._loop, self.store, self._drains)

        parts.callback(self._connection.close)
        page.start()
        for drain in self._drains:
            drain.start()
        self._thread.start()
        parts.callback(self._stop_loop)

    def _pack_filter(self) -> str:
        """Whose topics to subscribe to."""
        return "+"

    def _warm_up(self) -> None:
        warm_up(self.config)

    def _metrics_text(self) -> bytes:
        return self._metrics.text()

    def _run(self) -> None:
        try:
            connect_s = time.monotonic() + (self.config.broker_ack_wait_s if self.config.broker else 0)
            while not self._stopping.is_set():
                if time.monotonic() >= connect_s:
                    connect_s = math.inf
                    self._connection.start()
                self._loop.turn()
            self._loop.finish()
        except BaseException as error:
            self._failure = error

    def _stop_loop(self) -> None:
        self._stopping.set()
        self._connection.wake()
        self._thread.join()


def warm_up(config: Config) -> None:
    """Load every pack's cell, and compile the kernels, before any sample has to wait for that."""
    for settings in (config, *named_packs(config).values()):
        pipeline = PackPipeline(settings, 2, config.store_interval_s)
        voltage_v = pipeline.agents.model.ocv(np.full((1, 2), 0.5))
        pipeline.process(
            OrderGuard().filter(Samples(np.zeros(1), np.zeros(1), voltage_v, np.full((1, 2), 25.0)))
        )
