"""Keeps a live pack's pipeline: makes it for the number of cells that comes, saves it and restores it."""

import logging
from dataclasses import replace

from cell_agent.estimates import Estimates
from cell_agent.samples import Samples, State
from gateway.pack.live import LivePack, Part
from gateway.pack.pipeline import PackPipeline, reversed_warning
from gateway.wire.results import Result
from gateway.wire.state import nested, within
from pack_manager.report import Alert

log = logging.getLogger(__name__)


class Monitor(Part):
    def __init__(self, pack: LivePack) -> None:
        self.pipeline: PackPipeline | None = None
        self._pack = pack
        self._said_reversed = False

    def process(self, samples: Samples, estimates: Estimates | None = None) -> list[Result]:
        """Of rows in order. Without the estimates of separate agents, the pipeline's own make them."""
        pipeline = self.pipeline
        if pipeline is None or pipeline.series != samples.cells:
            pipeline = self._resume(samples.cells, self.pipeline.state() if self.pipeline else {})
        results = pipeline.process(samples) if estimates is None else pipeline.manage(samples, estimates)
        if results.reports and not self._said_reversed and pipeline.manager.current_looks_reversed:
            self._said_reversed = True
            warning = reversed_warning(self._pack.settings.current_positive)
            log.warning(
                "%s: %s; in a sample message, current_a is positive when charging.", self._pack.name, warning
            )
        return [*results.reports, *results.alerts]

    def report_at(self, time_s: float) -> list[Result]:
        """For after an event, since the pack may not send again for long."""
        return [replace(self.pipeline.manager.report(), time_s=time_s)] if self.pipeline else []

    def open_alerts(self) -> list[Alert]:
        return self.pipeline.manager.open_alerts() if self.pipeline else []

    def state(self) -> State:
        return nested("pipeline", self.pipeline.state()) if self.pipeline else {}

    def restore(self, state: State) -> None:
        if saved := within(state, "pipeline"):
            self._resume(self._pack.count.heard, saved)

    def _resume(self, series: int, state: State) -> PackPipeline:
        pipeline = PackPipeline(self._pack.settings, series, self._pack.config.store_interval_s)
        for sentence in pipeline.restore(state) if state else ():
            log.warning("%s: %s", self._pack.name, sentence)
        self.pipeline = pipeline
        return pipeline
