"""The service's figures for Prometheus. They are read from the page's threads, so tables are copied first."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gateway.mqtt.client import Connection
from gateway.pack.order import OUTCOMES
from gateway.service.feeds import Feeds
from gateway.service.loop import Loop
from gateway.service.packs import Packs
from gateway.sinks.drain import Drain
from gateway.store.store import Store

Figures = float | Mapping[str, float]


@dataclass(eq=False)
class Metrics(Collector):
    connection: Connection
    feeds: Feeds
    packs: Packs
    loop: Loop
    store: Store
    drains: Sequence[Drain]

    def text(self) -> bytes:
        registry = CollectorRegistry()
        for collector in (self, self.loop.delay, ProcessCollector(registry=None)):
            registry.register(collector)
        return generate_latest(registry)

    def collect(self) -> Iterator[Metric]:
        yield from self._input()
        yield from self._output()

    def _input(self) -> Iterator[Metric]:
        packs = self.packs.by_name.copy()
        samples = Counter(dict.fromkeys(["used", *OUTCOMES], 0))
        for pack in packs.values():
            samples.update(pack.guard.counts, used=pack.guard.kept_rows)
        steps = samples.pop("clock_step")
        now_s = time.time()
        lags_s = {name: now_s - s for name, pack in packs.items() if (s := pack.guard.time_s) is not None}
        unusable = {name: source.rejected.total for name, source in self.feeds.sources.items()}
        yield gauge("broker_connected", "1 while logged in and subscribed.", self.connection.connected)
        yield counter("broker_connects", "Connections made.", self.connection.connects)
        yield gauge("inbox_messages", "Received, and not yet looked at.", self.connection.waiting)
        yield counter("messages", "Messages committed and acknowledged.", self.loop.messages)
        yield counter("samples", "Samples, by what their time made of them.", samples, "outcome")
        yield counter("clock_steps", "Steps of a pack's clock that were followed.", steps)
        yield counter("rejects", "Refused messages and samples.", self.packs.refused.copy(), "reason")
        yield counter("source_rejects", "What a CAN bus or bridge sent in vain.", unusable, "pack")
        yield gauge("packs", "Packs that are known.", len(packs))
        yield gauge("packs_online", "Packs heard within --offline-after-s.", self.loop.announcer.online)
        yield gauge("lag_seconds", "This machine's time less that of the last sample.", lags_s, "pack")

    def _output(self) -> Iterator[Metric]:
        status, to = self.store.status(), "destination"
        drains = {drain.outbox.name: drain for drain in self.drains}
        delivered = {name: drain.delivered for name, drain in drains.items()}
        rejected = {name: drain.rejected for name, drain in drains.items()}
        working = {name: drain.problem is None for name, drain in drains.items()}
        yield gauge("store_writable", "1 while commits reach the disk.", status.problem is None)
        yield gauge("history_bytes", "Disk space that the history takes.", status.history_bytes)
        yield gauge("outbox_depth", "Reports and alerts that wait to be sent.", status.outbox_depth, to)
        yield gauge("outbox_bytes", "Disk space that they take.", status.outbox_bytes, to)
        yield counter("drops", "Reports and alerts dropped at a limit.", status.dropped, "reason")
        yield counter("delivered", "Reports and alerts sent.", delivered, to)
        yield counter("rejected_lines", "Lines that the destination would not take.", rejected, to)
        yield gauge("destination_up", "1 unless the last try to send failed.", working, to)


def gauge(name: str, meaning: str, figures: Figures, label: str = "") -> Metric:
    return _filled(GaugeMetricFamily(f"packwatch_{name}", meaning, labels=label.split()), figures)


def counter(name: str, meaning: str, figures: Figures, label: str = "") -> Metric:
    return _filled(CounterMetricFamily(f"packwatch_{name}", meaning, labels=label.split()), figures)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, figures: Figures) -> Metric:
    if isinstance(figures, Mapping):
        for label, figure in figures.items():
            family.add_metric([label], figure)
    else:
        family.add_metric([], figures)
    return family
