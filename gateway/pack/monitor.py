"""Keeps a live pack's pipeline: makes it for the number of cells that comes, saves it and restores it."""

import logging
from dataclasses import replace

import numpy as np

from cell_agent.estimates import Estimates
from cell_agent.library import cell_text
from cell_agent.samples import Samples, State, nested, within
from gateway.errors import InputError
from gateway.pack.live import LivePack, Part
from gateway.pack.pipeline import PackPipeline
from gateway.wire.calibration import CalibrationNotice
from gateway.wire.commands import Command, CommandError
from gateway.wire.events import Event
from gateway.wire.results import Result
from pack_manager.report import Alert, PackReport

log = logging.getLogger(__name__)


class Monitor(Part):
    def __init__(self, pack: LivePack) -> None:
        self.pipeline: PackPipeline | None = None
        self._pack = pack
        self.has_agents = False
        self._problem: str | None = None
        self._doubts: list[str] = []
        self._inherited: list[Alert] = []
        """Open alerts that wait for the first sample, since the checkpoint with their evidence was lost."""

    def process(self, samples: Samples, estimates: Estimates | None = None) -> list[Result]:
        """Of rows in order. Without the estimates of separate agents, the pipeline's own make them."""
        pipeline = self.pipeline
        if pipeline is None or pipeline.series != samples.cells:
            pipeline = self._resume(samples.cells, self.pipeline.state() if self.pipeline else {})
        results = pipeline.process(samples, estimates)
        if results.reports and (account := results.reports[-1].model) and account.problem != self._problem:
            self._problem = account.problem
            if account.problem:
                log.warning("%s: %s", self._pack.name, account.problem)
        self.has_agents |= estimates is not None
        return [*map(self._doubted, results.reports), *results.alerts]

    def would_wait(self, period: float) -> bool:
        """Whether rows of that period need the result of a refit that is still under way."""
        manager = self.pipeline and self.pipeline.manager
        return bool(manager and period != manager.period and manager.is_learning)

    def obey(self, command: Command, time_s: float, now_s: float) -> list[Result]:
        if command.action != "replaced":
            return []
        pipeline, cell = self._own_pipeline(), command.cell
        if cell is not None and cell > pipeline.series:
            raise CommandError(f"{self._pack.name} has {pipeline.series} cells, and so no cell {cell}.")
        alerts = tuple(pipeline.replaced(cell, time_s))
        text = f"Cell {cell} was replaced." if cell else "The whole pack was replaced."
        event = Event("replaced", time_s, now_s, text, cell, command.note, alerts=alerts)
        return [event, *alerts, *self.report_at(time_s)]

    def cell_file(self) -> str:
        """The text of a file with the model in use. A refit for it would hold up the other packs."""
        try:
            model = self._own_pipeline().cell_file(refit=False)
        except InputError as error:
            raise CommandError(f"{self._pack.name}: {error}") from None
        return cell_text(model.replace(name=self._pack.name))

    def report_at(self, time_s: float) -> list[Result]:
        """For after an event, since the pack may not send again for long."""
        if not self.pipeline:
            return []
        return [self._doubted(replace(self.pipeline.manager.report(), time_s=time_s))]

    def doubt(self, reason: str | None) -> list[Result]:
        before, self._doubts = self._doubts, [reason] if reason else []
        time_s = self._pack.guard.time_s
        return self.report_at(time_s) if self._doubts != before and time_s is not None else []

    def inherit(self, alerts: list[Alert]) -> None:
        if self.pipeline:
            self.pipeline.manager.inherit(alerts)
        else:
            self._inherited = alerts

    def observe(self, result: Result) -> list[Result]:
        if self._inherited and isinstance(result, Alert):  # a gateway speaks for the pack
            self._inherited = [a for a in self._inherited if (a.kind, a.cell) != (result.kind, result.cell)]
        return []

    def notice(self) -> CalibrationNotice | None:
        """What separate agents are to be told. None while a refit is under way."""
        if not (self.pipeline and self.has_agents) or (manager := self.pipeline.manager).is_learning:
            return None
        return CalibrationNotice(manager.period, manager.calibration() or manager.in_use)

    def open_alerts(self) -> list[Alert]:
        return self.pipeline.manager.open_alerts() if self.pipeline else self._inherited.copy()

    def state(self) -> State:
        return (
            nested("pipeline", self.pipeline.state()) | {"has_agents": np.array(self.has_agents)}
            if self.pipeline
            else {}
        )

    def restore(self, state: State) -> None:
        if saved := within(state, "pipeline"):
            self._resume(self._pack.count.heard, saved)
            self.has_agents = bool(state.get("has_agents", False))

    def _doubted(self, report: PackReport) -> PackReport:
        return replace(report, verdict=report.verdict.doubted(self._doubts)) if self._doubts else report

    def _own_pipeline(self) -> PackPipeline:
        if self.pipeline is None:
            raise CommandError(
                f"This service has learned nothing of {self._pack.name}. If a gateway forwards the pack, "
                "give the command there."
            )
        return self.pipeline

    def _resume(self, series: int, state: State) -> PackPipeline:
        pipeline = PackPipeline(self._pack.settings, series, self._pack.config.store_interval_s)
        for sentence in pipeline.restore(state) if state else ():
            log.warning("%s: %s", self._pack.name, sentence)
        if self._inherited:
            pipeline.manager.inherit(self._inherited)
        self.pipeline, self._inherited = pipeline, []
        return pipeline
