"""A worker: opens its parts, runs the keeper's event loop in a thread, and reports how it is doing."""

import asyncio
import re
import secrets
import socket
import threading
import time
from contextlib import ExitStack
from typing import Self

from gateway.config.model import Config
from gateway.errors import ConfigError
from gateway.roles.fleet.cluster import Cluster
from gateway.roles.fleet.keeper import Keeper
from gateway.roles.fleet.lanes import Lane, Sink
from gateway.roles.fleet.leases import Leases
from gateway.roles.fleet.metrics import Metrics
from gateway.roles.fleet.packs import Counts
from gateway.roles.fleet.partition import Shared
from gateway.service.service import STUCK_S, warm_up
from gateway.sinks.influx import InfluxWriter
from gateway.web.server import PageServer

BEHIND_S = 120.0
"""A partition that lags by more is unhealthy."""


class Worker:
    """Runs from entering to leaving. It sets up no logging and handles no signals."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.name = f"{re.sub(r'[^A-Za-z0-9-]', '-', socket.gethostname())}-{secrets.token_hex(4)}"
        cluster = Cluster(config)
        if not config.influx_url:
            raise ConfigError("A worker keeps no results of its own, so it needs --influx-url.")
        sink = Sink(InfluxWriter(config))
        self._shared = Shared(config, cluster, Leases(cluster, self.name), Lane("estimation"), sink, Counts())
        self._keeper = Keeper(self._shared)
        self._stopping = threading.Event()
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="keeper", daemon=True)

    def __enter__(self) -> Self:
        with ExitStack() as parts:
            parts.callback(self._shared.sink.close)
            parts.callback(self._shared.estimation.close)
            page = PageServer(self.config, None, self.problems, Metrics(self._shared, self._keeper).text)
            parts.callback(page.stop)
            self.page_url = page.url
            warm_up(self.config)
            self._keeper.ticked_s = time.monotonic()
            page.start()
            self._thread.start()
            parts.callback(self._thread.join)
            parts.callback(self._stopping.set)
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._parts.close()
        if self._failure:
            raise self._failure

    @property
    def running(self) -> bool:
        """False once the keeper has failed; leaving then raises its error."""
        return self._thread.is_alive()

    @property
    def connected(self) -> bool:
        return self._keeper.problem is None

    @property
    def idle_s(self) -> float:
        """How long some part has shown no life."""
        return max(time.monotonic() - self._keeper.ticked_s, self._shared.estimation.busy_s)

    def problems(self) -> list[str]:
        """A sentence for each thing that is wrong."""
        owned = self._keeper.owned.copy().values()
        lag_s = max((partition.lag_s for partition in owned), default=0.0)
        found = [
            self._keeper.problem,
            f"The worker has been stuck for {self.idle_s:.0f} s." if self.idle_s > STUCK_S else None,
            self._shared.sink.problem,
            *(partition.problem for partition in owned),
            f"The worker is {lag_s:.0f} s behind its samples." if lag_s > BEHIND_S else None,
        ]
        return list(dict.fromkeys(filter(None, found)))

    def ready_line(self) -> str:
        config = self.config
        return (
            f"packwatch is ready: worker {self.name}, {self._keeper.partitions} partitions on "
            f"{' '.join(config.nats)}, InfluxDB {config.influx_url} ({config.influx_database}), "
            f"metrics {self.page_url}/metrics"
        )

    def _run(self) -> None:
        try:
            asyncio.run(self._keeper.run(self._stopping.is_set))
        except BaseException as error:
            self._failure = error
