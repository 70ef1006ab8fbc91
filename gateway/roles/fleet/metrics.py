"""A worker's figures for Prometheus. Those that `packwatch run` has too bear the same names."""

from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from gateway.pack.order import OUTCOMES
from gateway.roles.fleet.keeper import Keeper
from gateway.roles.fleet.partition import Shared
from gateway.service.metrics import counter, gauge


@dataclass(eq=False)
class Metrics(Collector):
    shared: Shared
    keeper: Keeper

    def text(self) -> bytes:
        registry = CollectorRegistry()
        for collector in (self, ProcessCollector(registry=None)):
            registry.register(collector)
        return generate_latest(registry)

    def collect(self) -> Iterator[Metric]:
        """From the HTTP threads, so tables are copied first."""
        keeper, cluster, counts, sink = self.keeper, self.shared.cluster, self.shared.counts, self.shared.sink
        owned = {str(number): one for number, one in keeper.owned.copy().items() if one.is_open}
        yield gauge("broker_connected", "1 while logged in to the cluster.", cluster.connected)
        yield counter("broker_connects", "Connections made.", cluster.connects)
        yield gauge("workers", "Workers in the fleet.", keeper.workers)
        yield gauge("partitions", "Partitions in the fleet.", keeper.partitions)
        yield gauge("partitions_unowned", "Those that no worker has.", keeper.unowned)
        yield gauge("partitions_owned", "Those that this worker works on.", len(owned))
        yield counter("takeovers", "Partitions restored from their checkpoints.", counts.takeovers)
        lags_s = {number: one.lag_s for number, one in owned.items()}
        yield gauge("partition_lag_seconds", "How far the worker is behind.", lags_s, "partition")
        unsaved = {number: one.unsaved for number, one in owned.items()}
        yield gauge("partition_unsaved", "Stream entries that a takeover would read.", unsaved, "partition")

        samples = dict.fromkeys(["used", *OUTCOMES], 0) | counts.samples.copy()
        steps = samples.pop("clock_step")
        yield gauge("packs", "Packs that are known.", sum(len(one.packs.by_name) for one in owned.values()))
        yield counter("messages", "Messages worked through.", counts.messages)
        yield counter("expired_messages", "Stream entries that were gone when due.", counts.expired)
        yield counter("samples", "Samples, by what their time made of them.", samples, "outcome")
        yield counter("clock_steps", "Steps of a pack's clock that were followed.", steps)
        yield counter("rejects", "Refused messages and samples.", counts.refused.copy(), "reason")
        yield counter("checkpoints", "Checkpoints saved.", counts.checkpoints)
        yield counter("checkpoint_bytes", "Their size.", counts.checkpoint_bytes)

        to, unsent = "destination", sum(len(one.unsent) for one in owned.values())
        yield gauge("outbox_depth", "Reports and alerts that wait to be sent.", {"influx": unsent}, to)
        yield counter("delivered", "Reports and alerts sent.", {"influx": sink.delivered}, to)
        yield counter("rejected_lines", "Lines that it would not take.", {"influx": sink.rejected}, to)
        yield gauge("destination_up", "1 unless the last try failed.", {"influx": sink.problem is None}, to)
