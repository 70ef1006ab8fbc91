"""Takes a log through the pack pipeline, a block at a time, and keeps what the findings need."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from cell_agent.estimates import Reading
from cell_agent.model import CellModel
from cell_agent.samples import Floats, Samples
from gateway.config.model import PackConfig
from gateway.errors import InputError
from gateway.pack.order import OTHER_ERA_ROWS, OTHER_ERA_S, OUTCOMES, OrderGuard
from gateway.pack.pipeline import PackPipeline, reversed_warning
from gateway.sources.log import Log
from gateway.web.history import LIFETIME_S
from gateway.wire.events import Episode, episode_of
from pack_manager.report import Alert, PackReport

CHART_POINTS = 300
"""The charts get between this many reports and twice as many, however long the log."""
READINGS = {
    Reading.MISSING: "Cell readings missing",
    Reading.HELD: "Cell readings repeated by the source",
    Reading.IMPLAUSIBLE: "Cell readings that no such cell can give",
}


class Analysis:
    def __init__(self, log: Log, settings: PackConfig) -> None:
        if settings.cells_in_series not in (None, log.cells):
            raise InputError(
                f"The log has {log.cells} cells in series, but the layout is {settings.layout}. "
                "Correct --layout, or name the cells with --column voltage=NAME"
            )
        self.log, self.settings = log, settings
        self.samples = 0
        self.start_s = math.nan
        self._pipeline = PackPipeline(settings, log.cells, report_interval_s=math.inf)
        self._guard = OrderGuard()
        self._last = np.full((2, 1, log.cells), math.nan)
        self._reports: list[PackReport] = []
        self._at_alerts: deque[PackReport] = deque(maxlen=CHART_POINTS)
        self._rows_per_report, self._rows_to_report = 1, 1
        self._episodes: dict[Episode, Alert] = {}
        self._readings = np.zeros(len(Reading), np.int64)

    def add(self, samples: Samples) -> tuple[Floats, Floats]:
        """The SOC and its sigma for every row. A row that is out of order repeats the one before."""
        if not self.samples:
            self.start_s = _start_s(samples.time_s)
        self.samples += len(samples)
        kept = self._guard.keep(samples)
        in_order = samples if kept.all() else samples[kept]
        figures = np.concatenate([self._last, *self._process(in_order)], axis=1)
        self._last = figures[:, -1:]
        soc, soc_sigma = figures[:, np.cumsum(kept)]
        return soc, soc_sigma

    def require_a_usable_reading(self) -> None:
        """Without one, the SOC would be nothing but the filter's first guess."""
        if self._readings.sum() == self._readings[list(READINGS)].sum():
            raise InputError(
                f"{self.log.name}: not one reading of {self.log.mapping.patterns['voltage']} is a voltage "
                f"that a cell of {self.model.name} can have. Name the cells with --column voltage=NAME, "
                "their unit with --unit voltage=UNIT, or their chemistry with --cell"
            )

    @property
    def model(self) -> CellModel:
        return self._pipeline.manager.model

    @property
    def estimator(self) -> str:
        return self._pipeline.agents.estimator

    @property
    def final(self) -> PackReport:
        report = self._pipeline.manager.closing_report()
        return replace(report, verdict=report.verdict.doubted(self.log.contradictions))

    @property
    def reports(self) -> list[PackReport]:
        """Some hundred, evenly spread over the rows, those that follow an alert, and the last."""
        final = self.final
        by_time = {report.time_s: report for report in (*self._reports, *self._at_alerts)}
        return [
            *(by_time[time_s] for time_s in sorted(by_time) if 0 < final.time_s - time_s < LIFETIME_S),
            final,
        ]

    @property
    def alerts(self) -> list[Alert]:
        """Each episode as it stood at the end, in the order of raising."""
        today = {episode_of(alert): alert for alert in self._pipeline.manager.restated_alerts()}
        return list((self._episodes | today).values())

    def since_start(self, alert: Alert) -> Alert:
        cleared_s = None if alert.cleared_s is None else alert.cleared_s - self.start_s
        return replace(alert, raised_s=alert.raised_s - self.start_s, cleared_s=cleared_s)

    @property
    def warnings(self) -> list[str]:
        """What puts the findings in doubt."""
        warnings = [*self.log.contradictions, *self.log.warnings]
        if self._pipeline.manager.current_looks_reversed:
            warnings.insert(0, reversed_warning(self.settings.current_positive or self.log.current_positive))
        if (account := self.final.model) and account.problem:
            warnings.append(account.problem)
        return warnings

    @property
    def counts(self) -> dict[str, int]:
        """What the pipeline could not use as it came, by a label for people."""
        counts = {OUTCOMES[outcome]: count for outcome, count in self._guard.counts.items()}
        counts |= {label: int(self._readings[reading]) for reading, label in READINGS.items()}
        return {label: count for label, count in counts.items() if count}

    def _process(self, samples: Samples) -> list[Floats]:
        expected_rows = self.samples / max(self.log.share_read, 1e-3)
        while expected_rows > 2 * CHART_POINTS * self._rows_per_report:
            self._rows_per_report *= 2
            del self._reports[1::2]
        pieces, start = [], 0
        while start < len(samples):
            rows = slice(start, min(len(samples), start + self._rows_to_report))
            step = self._pipeline.process(samples[rows])
            self._readings += np.bincount(step.reading.ravel(), minlength=len(Reading))
            pieces.append(np.stack((step.soc, step.soc_sigma)))
            self._episodes |= {episode_of(alert): alert for alert in step.alerts}
            self._at_alerts += step.reports
            self._rows_to_report -= rows.stop - start
            if not self._rows_to_report:
                self._reports.append(self._pipeline.manager.figures())
                self._rows_to_report = self._rows_per_report
            start = rows.stop
        return pieces


def _start_s(time_s: Floats) -> float:
    """The first time, unless the logger's clock was set only after some rows."""
    first_s = time_s[: 2 * OTHER_ERA_ROWS]
    usual_s = np.sort(first_s)[len(first_s) // 2]
    return float(first_s[np.argmax(np.abs(first_s - usual_s) < OTHER_ERA_S)])
