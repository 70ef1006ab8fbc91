"""A process that reads its partitions of a JetStream cluster, and keeps its packs there."""

import asyncio
import re
import secrets
import socket
import time
from contextlib import ExitStack

from gateway.config.model import Config
from gateway.errors import ConfigError
from gateway.pack.stages import WHOLE_FROM_STREAM
from gateway.roles.fleet.balancer import PartitionBalancer
from gateway.roles.fleet.cluster import Cluster
from gateway.roles.fleet.journal import Counts
from gateway.roles.fleet.leases import Leases
from gateway.roles.fleet.notices import Notices
from gateway.roles.fleet.partition import Shared
from gateway.roles.fleet.threads import DeliveryThread, JobThread
from gateway.service.metrics import Figures, delivery_figures, metrics_text, sample_figures
from gateway.service.process import Process, warm_up
from gateway.sinks.influx import InfluxWriter
from gateway.sinks.notifier import notifiers

BEHIND_S = 120.0
"""A partition that lags by more is unhealthy."""


class Worker(Process):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.name = f"{re.sub(r'[^A-Za-z0-9-]', '-', socket.gethostname())}-{secrets.token_hex(4)}"
        cluster = Cluster(config)
        if not config.influx_url:
            raise ConfigError("A worker keeps no results of its own, so it needs --influx-url.")
        threads = (
            JobThread("estimation"),
            DeliveryThread(InfluxWriter(config), "Samples wait in the cluster."),
        )
        leases = Leases(cluster, self.name)
        notices = Notices(cluster, leases, notifiers(config))
        self._shared = Shared(config, cluster, leases, *threads, Counts(), notices, config.token())
        self._deliveries = {
            name: one.delivery for name, one in ({"influx": threads[1]} | notices.senders).items()
        }
        self._balancer = PartitionBalancer(self._shared)

    @property
    def connected(self) -> bool:
        return self._balancer.problem is None

    @property
    def idle_s(self) -> float:
        return max(time.monotonic() - self._balancer.ticked_s, self._shared.estimation.busy_s)

    def ready_line(self) -> str:
        return (
            f"packwatch is ready: worker {self.name}, {self._balancer.partitions} partitions on "
            f"{' '.join(self.config.nats)}, {self._shared.sink.delivery.destination.summary}, "
            f"metrics {self.page_url}/metrics"
        )

    def _open(self, parts: ExitStack) -> None:
        parts.callback(self._shared.sink.close)
        parts.callback(self._shared.estimation.close)
        parts.callback(self._shared.notices.close)
        self._open_page(parts, None)
        warm_up(self.config, WHOLE_FROM_STREAM)
        self._balancer.ticked_s = time.monotonic()

    def _work(self) -> None:
        asyncio.run(self._balancer.run(self._stopping.is_set))

    def _problems(self) -> list[str | None]:
        owned = self._balancer.owned.copy().values()
        lag_s = max((partition.lag_s for partition in owned), default=0.0)
        return [
            self._balancer.problem,
            *(delivery.problem for delivery in self._deliveries.values()),
            *(partition.problem for partition in owned),
            f"The worker is {lag_s:.0f} s behind its samples." if lag_s > BEHIND_S else None,
        ]

    def _metrics(self) -> bytes:
        balancer, cluster, counts = self._balancer, self._shared.cluster, self._shared.counts
        owned = {str(number): one for number, one in balancer.owned.copy().items() if one.is_open}
        figures: Figures = {
            "broker_connected": cluster.connected,
            "broker_connects_total": cluster.connects,
            "workers": balancer.workers,
            "partitions": balancer.partitions,
            "partitions_unowned": balancer.unowned,
            "partitions_owned": len(owned),
            "partition_lag_seconds": {number: one.lag_s for number, one in owned.items()},
            "partition_unsaved": {number: one.unsaved for number, one in owned.items()},
            "packs": sum(len(one.journal.packs.by_name) for one in owned.values()),
            **{f"{name}_total": total for name, total in counts.totals.items()},
            **sample_figures([counts.samples.copy()]),
            "rejects_total": counts.refused.copy(),
            "outbox_depth": {"influx": sum(len(one.unsent) for one in owned.values())},
            **delivery_figures(self._deliveries),
        }
        return metrics_text(figures)
