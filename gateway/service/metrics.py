"""The figures that a process can show to Prometheus, and their text."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gateway.pack.order import OUTCOMES
from gateway.sinks.delivery import Delivery

Figures = dict[str, float | Mapping[str, float]]
"""By the name in `METRICS`: a number, or one for each value of the label."""

METRICS = {
    "broker_connected": ("", "1 while logged in and subscribed."),
    "broker_connects_total": ("", "Connections made."),
    "inbox_messages": ("", "Received, and not yet looked at."),
    "messages_total": ("", "Messages worked through."),
    "samples_total": ("outcome", "Samples, by what their time made of them."),
    "clock_steps_total": ("", "Steps of a pack's clock that were followed."),
    "rejects_total": ("reason", "Refused messages and samples."),
    "source_rejects_total": ("pack", "What a CAN bus or bridge sent in vain."),
    "packs": ("", "Packs that are known."),
    "packs_online": ("", "Packs heard within --offline-after-s."),
    "lag_seconds": ("pack", "This machine's time less that of the last sample."),
    "store_writable": ("", "1 while commits reach the disk."),
    "history_bytes": ("", "Disk space that the history takes."),
    "outbox_depth": ("destination", "Reports and alerts that wait to be sent."),
    "outbox_bytes": ("destination", "Disk space that they take."),
    "drops_total": ("reason", "Reports and alerts dropped at a limit."),
    "delivered_total": ("destination", "Reports and alerts sent."),
    "rejected_lines_total": ("destination", "Lines that the destination would not take."),
    "destination_up": ("destination", "1 unless the last try to send failed."),
    "workers": ("", "Workers in the fleet."),
    "partitions": ("", "Partitions in the fleet."),
    "partitions_unowned": ("", "Those that no worker has."),
    "partitions_owned": ("", "Those that this worker works on."),
    "takeovers_total": ("", "Partitions restored from their checkpoints."),
    "partition_lag_seconds": ("partition", "How far the worker is behind."),
    "partition_unsaved": ("partition", "Stream entries that a takeover would read."),
    "expired_messages_total": ("", "Stream entries that were gone when due."),
    "checkpoints_total": ("", "Checkpoints saved."),
    "checkpoint_bytes_total": ("", "Their size."),
}
"""The label and the meaning of each. Those whose name ends in `_total` are counters."""


def sample_figures(outcomes: Iterable[Mapping[str, int]]) -> Figures:
    samples = Counter(dict.fromkeys(["used", *OUTCOMES], 0))
    for counts in outcomes:
        samples.update(counts)
    return {"clock_steps_total": samples.pop("clock_step"), "samples_total": samples}


def delivery_figures(deliveries: Mapping[str, Delivery]) -> Figures:
    return {
        "delivered_total": {name: delivery.delivered for name, delivery in deliveries.items()},
        "rejected_lines_total": {name: delivery.rejected for name, delivery in deliveries.items()},
        "destination_up": {name: delivery.problem is None for name, delivery in deliveries.items()},
    }


def metrics_text(figures: Figures, *more: Collector) -> bytes:
    registry = CollectorRegistry()
    for collector in (_Snapshot(figures), *more, ProcessCollector(registry=None)):
        registry.register(collector)
    return generate_latest(registry)


@dataclass(eq=False)
class _Snapshot(Collector):
    figures: Figures

    def collect(self) -> Iterator[Metric]:
        for name, figure in self.figures.items():
            label, meaning = METRICS[name]
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"packwatch_{name}", meaning, labels=label.split())
            for value, number in figure.items() if isinstance(figure, Mapping) else [("", figure)]:
                family.add_metric([value] if label else [], number)
            yield family
