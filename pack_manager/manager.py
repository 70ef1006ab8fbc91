"""The pack manager: takes samples and the agents' estimates, gives SOC, alerts and reports."""

import json
import math
from collections.abc import Iterable
from copy import copy
from dataclasses import astuple, dataclass, field, fields, replace
from functools import cache, partial

import numpy as np

from cell_agent.calibration import Calibration, by_period
from cell_agent.errors import NewerStateError, StateError
from cell_agent.estimates import Estimates
from cell_agent.model import CellModel
from cell_agent.samples import Floats, Samples, State, nested, within
from pack_manager import checkpoint, version_1
from pack_manager.alerts.diagnoses import DIAGNOSES
from pack_manager.alerts.life_cycle import KINDS, SEVERITIES
from pack_manager.alerts.messages import WORDING, Case
from pack_manager.alerts.restating import restated
from pack_manager.block import NO_BLOCK, NO_CELLS, block_of
from pack_manager.calibrator import Calibrator
from pack_manager.figures import CELL_FIGURES, blank_figures, work_out
from pack_manager.health.explanation import explain_all
from pack_manager.health.recalibration import recalibrate
from pack_manager.learning.account import account_of, known_capacity
from pack_manager.learning.learner import Learner, largest_current_a
from pack_manager.learning.nameplate import REFUTED, standing_of
from pack_manager.memory import Memory, numbers
from pack_manager.report import (
    Alert,
    AlertKind,
    CellFigures,
    ModelAccount,
    PackFigures,
    PackReport,
    Severity,
    Verdict,
)
from pack_manager.settings import Setup, set_up
from pack_manager.thresholds import Thresholds
from pack_manager.verdict.judgement import occasion_of, verdict_of, verdict_on_cells
from pack_manager.verdict.suspects import suspects_of
from pack_manager.watch import watch

STATE_VERSION = 2
_FINDINGS = {KINDS[kind] for kind in DIAGNOSES}
_COUNTS = [k for k, figure in enumerate(fields(PackFigures)) if figure.type is int]


@dataclass(frozen=True, slots=True)
class Step:
    """What a block of samples led to."""

    soc: Floats
    """(rows, cells) The agents' SOC, refined by the comparison of cells."""
    soc_sigma: Floats
    alerts: list[Alert]
    """Each raising and clearing, in order."""
    reports: list[PackReport] = field(default_factory=list)
    """One for each sample at which an alert changed."""


class PackManager:
    """Watches one series string. `model` is that of one series position, with its parallel cells.

    With `learn`, it measures the cell's capacity and curve from the samples. With `calibrate` too, it
    compares the cells on what it has learned, and the caller hands each `calibration()` to the agents.
    `sized` and `named` say whether the model's capacity and chemistry were given, or are only a first guess.
    """

    in_use: Calibration | None
    period: float
    _memory: Memory
    _calibrator: Calibrator
    _judged: tuple[tuple[float, ...], Verdict] | None
    """The verdict on the cells, with the occasion on which it was given. An alert also changes it."""

    def __init__(
        self,
        model: CellModel,
        series: int,
        parallel: int = 1,
        thresholds: Thresholds | None = None,
        *,
        learn: bool = True,
        calibrate: bool = False,
        sized: bool = True,
        named: bool = True,
    ) -> None:
        self.series, self.parallel = series, parallel
        self.model = self._given = model
        """The one that the cells are compared on."""
        self._thresholds = thresholds or Thresholds()
        self._learns, self._calibrates = learn, learn and calibrate
        self._sized, self._named = sized, named
        self._start_afresh()
        self._open: dict[tuple[int, int], Alert] = {}
        """By slot."""
        self._orphans: list[Alert] = []
        """Alerts of an earlier topology, which the next sample clears."""

    def step(self, samples: Samples, estimates: Estimates) -> Step:
        shape = len(samples), self.series
        block = block_of(samples, estimates, shape)
        step, row = Step(np.empty(shape), np.empty(shape), []), 0
        if self._orphans and shape[0]:
            step.alerts.extend(replace(alert, cleared_s=float(samples.time_s[0])) for alert in self._orphans)
            self._orphans = []
        for rows, period in by_period(block.time_s) if self._learns else [(slice(0, shape[0]), math.nan)]:
            if self._learns:
                if period != self.period:
                    self._enter(period, float(block.time_s[rows.start]))
                signals = block.time_s, block.current_a, block.voltage_v, block.temperature_c, block.reading
                self._calibrator.learner.take(*(signal[rows] for signal in signals))
            while row < rows.stop:
                row, changed = watch(
                    *self._setup, *self._memory, block, row, rows.stop, step.soc, step.soc_sigma
                )
                if changed:
                    step.alerts.extend(self._announce())
                    step.reports.append(self.report())
        return step

    def calibration(self) -> Calibration | None:
        """What the agents are to use once the present period of sample time ends. It waits for a refit."""
        return self._calibrator.calibration() if self._calibrates else None

    @property
    def is_learning(self) -> bool:
        """Whether `calibration()` would have to wait."""
        return self._calibrator.learner.is_busy

    def report(self) -> PackReport:
        """The pack at the last sample."""
        report = replace(self.figures(), verdict=self._verdict_on_cells())
        if not (self._open or self._account.problem):
            return report
        alerts = sorted(self._open.values(), key=_urgency, reverse=True)
        restate = cache(partial(self._restated, report))
        verdict = verdict_of(alerts, self._account.problem, report.verdict, restate)
        return replace(report, worst_alert=restate(alerts[0]) if alerts else None, verdict=verdict)

    def figures(self) -> PackReport:
        """A report for charts. It is neither judged nor worded, which is most of a report's work."""
        memory, (pack, cells) = self._memory, blank_figures(self.series)
        work_out(*self._setup, memory.pack, memory.cells, memory.x, memory.P, pack, cells)
        pack["open_alerts"] = len(self._open)
        pack["severity"] = max((_urgency(alert)[0] for alert in self._open.values()), default=0)
        figures = list(pack.item(0))
        for k in _COUNTS:
            figures[k] = int(figures[k])
        columns = numbers(cells).T[: len(CELL_FIGURES)].copy()
        return PackReport(self._time_s, PackFigures(*figures), CellFigures(*columns), None, self._account)

    def closing_report(self) -> PackReport:
        """For the end of a log. Its verdict also weighs the last rows, whose window is still open."""
        ended, memory = copy(self), Memory(*(array.copy() for array in self._memory))
        ended._memory, ended._judged = memory, None
        watch(*self._setup, *memory, NO_BLOCK, 0, 1, NO_CELLS, NO_CELLS)
        return replace(self.report(), verdict=ended.report().verdict)

    def review(self) -> tuple[CellModel | None, ModelAccount]:
        """The model that all samples so far teach, by a refit. None while they do not show the capacity."""
        lesson = self._calibrator.learner.review()
        model = None if math.isnan(known_capacity(lesson.knowledge)[0]) else lesson.model or self.model
        standing = standing_of(lesson.knowledge, self._memory.pack[0].nameplate_standing)
        return model, account_of(lesson.knowledge, self._learns, self._named, standing)

    def replaced(self, cell: int | None, time_s: float) -> list[Alert]:
        """Forget what was learned of a cell, counted from 1, or of the pack. Returns its alerts, cleared."""
        if cell is not None and not 1 <= cell <= self.series:
            raise ValueError(f"a pack of {self.series} cells has no cell {cell}")
        gone = [slot for slot, alert in self._open.items() if cell in (None, alert.cell)]
        if cell is None:
            self._start_afresh()
        else:
            self._memory.forget(cell - 1)
            self._calibrator.forget(cell - 1)
        self._judged = None
        return [replace(alert, cleared_s=max(time_s, alert.raised_s)) for alert in map(self._open.pop, gone)]

    def open_alerts(self) -> list[Alert]:
        """Oldest first, as they were raised."""
        return list(self._open.values())

    def restated_alerts(self) -> list[Alert]:
        """The open ones, with today's figures first."""
        report = self.report()
        return [self._restated(report, alert) for alert in self._open.values()]

    def inherit(self, alerts: Iterable[Alert]) -> None:
        """Take over open alerts whose evidence was lost. They stay until the data refutes them."""
        levels = self._memory.slots["open"].copy()
        for alert in alerts:
            if (alert.cell or 0) > self.series:
                self._orphans.append(alert)
            else:
                slot = self._slot(alert)
                self._open[slot], levels[slot] = alert, SEVERITIES.index(alert.severity) + 1
        self._memory.hold_open(levels)
        self._judged = None

    @property
    def current_looks_reversed(self) -> bool:
        """Whether the voltage keeps falling when the current says that it should rise."""
        return bool(self._memory.pack["reversed"][0])

    def state(self) -> State:
        alerts = [[astuple(alert) for alert in group] for group in (self._open.values(), self._orphans)]
        state = checkpoint.save(self._memory) | {
            "version": np.array(STATE_VERSION),
            "model": np.array(self._given.fingerprint),
            "period": np.array(self.period),
            "alerts": np.frombuffer(json.dumps(alerts).encode(), np.uint8),
        }
        state |= nested("in_use", self.in_use.state()) if self.in_use else {}
        return state | (nested("learning", self._calibrator.state()) if self._learns else {})

    def restore(self, state: State) -> list[str]:
        """Resume from `state()`. Returns a sentence for each thing that changed settings made it reset."""
        try:
            return self._restore(state)
        except (LookupError, TypeError, ValueError) as error:
            self._start_afresh()
            raise StateError(f"the pack manager's saved state is damaged: {error!r}") from error

    def _restore(self, state: State) -> list[str]:
        if (version := int(state["version"])) > STATE_VERSION:
            raise NewerStateError(f"the pack manager's state has version {version}; upgrade packwatch")
        if version == 1:
            state = version_1.upgrade(state, self._given)
        alerts, orphans = ([Alert(*a) for a in group] for group in json.loads(state["alerts"].tobytes()))
        memory, series = checkpoint.load(state), len(state["cells"])
        self._start_afresh()
        if series != self.series:
            self._open, self._orphans = {}, orphans + alerts
            return [f"The pack now has {self.series} cells, not {series}: health and alerts start afresh."]
        notes = self._resume(state, memory)
        if version == 1 and not notes:
            explain_all(self._setup.settings, memory.pack, memory.cells, memory.x, memory.P)
        self._open = {self._slot(alert): alert for alert in alerts}
        self._orphans = orphans
        return notes

    def _resume(self, state: State, memory: Memory) -> list[str]:
        if str(state["model"]) != self._given.fingerprint:
            self._memory = memory.unlearned(self._memory)
            return [
                "The cell model has changed: health is learned afresh, and open alerts stay until refuted."
            ]
        self._memory, self.period = memory, float(state["period"])
        if saved := within(state, "in_use"):
            self.in_use = Calibration.from_state(saved)
            self._use(self.in_use.model)
        if len(memory.pair_a) != len(self.model.rc_pairs):
            raise ValueError("wrong number of RC pairs")
        if self.in_use and not self._calibrates:
            self.in_use = None
            self._change_model(self._given, float(memory.pack["reference_soc"][0]))
        if self._learns and (saved := within(state, "learning")):
            self._calibrator.restore(saved)
        elif math.isfinite(capacity_ah := float(memory.pack["capacity_ah"][0])):
            self._calibrator.learner.inherit(capacity_ah, float(memory.pack["capacity_sigma"][0]))
        self._take_stock()
        return []

    def _start_afresh(self) -> None:
        self.in_use = None
        self._use(self._given)
        self._memory, self.period = Memory.blank(self.series, len(self._given.rc_pairs)), math.nan
        self._calibrator = Calibrator(Learner(self._given, self._sized, choose_chemistry=not self._named))
        self._take_stock()

    def _enter(self, period: float, time_s: float) -> None:
        """The last period's refit takes effect, and the next may begin."""
        if self._calibrator.learner.lesson():
            if calibration := self.calibration():
                self.in_use = calibration
                self._change_model(calibration.model, self._calibrator.soc_now(calibration))
            self._calibrator.finish()
            self._take_stock()
        self.period = period
        pack = self._memory.pack[0]
        if pack.spoilt_s < math.inf:
            self._calibrator.learner.drop_since(pack.spoilt_s)
            pack.spoilt_s = math.inf
        if not pack.flaw:
            self._calibrator.begin(self._memory, period, time_s)

    def _change_model(self, model: CellModel, soc: float) -> None:
        before = self._setup
        self._use(model)
        self._memory = recalibrate(self._memory, before, self._setup, soc)

    def _use(self, model: CellModel) -> None:
        """Limits are no part of what is learned, unless the chemistry was."""
        self.model, given = model, self._given
        if model.name == given.name and model.limits != given.limits:
            model = model.replace(limits=given.limits)
        nameplate_ah = given.capacity_ah if self._sized else math.nan
        largest_a = largest_current_a(given, self._sized)
        self._setup: Setup = set_up(model, self._thresholds, nameplate_ah, largest_a)

    def _take_stock(self) -> None:
        pack, knowledge = self._memory.pack[0], self._calibrator.learner.knowledge
        pack.capacity_ah, pack.capacity_sigma = known_capacity(knowledge)
        pack.model_fails = not knowledge.fits
        pack.nameplate_standing = standing = standing_of(knowledge, pack.nameplate_standing)
        pack.size_is_known = (self._sized and standing != REFUTED) or math.isfinite(pack.capacity_ah)
        pack.chemistry_is_open = not (self._named or knowledge.chemistry_is_sure)
        self._account: ModelAccount = account_of(knowledge, self._learns, self._named, standing)
        self._judged = None

    def _verdict_on_cells(self) -> Verdict:
        memory, occasion = self._memory, occasion_of(self._memory)
        if not self._judged or self._judged[0] != occasion:
            named = {a.cell - 1 for a in self._open.values() if a.cell and a.kind in _FINDINGS}
            suspects = () if memory.pack["flaw"][0] else suspects_of(memory, self._setup.settings[0], named)
            self._judged = occasion, verdict_on_cells(memory, self._setup, suspects)
        return self._judged[1]

    @property
    def _time_s(self) -> float:
        return float(self._memory.pack["time_s"][0])

    def _slot(self, alert: Alert) -> tuple[int, int]:
        return KINDS.index(alert.kind), alert.cell - 1 if alert.cell else self.series

    def _case(self, kind: AlertKind, cell: int | None, severity: Severity, report: PackReport) -> Case:
        index, settings = cell - 1 if cell else None, self._setup.settings[0]
        return Case(kind, index, severity, self._memory, settings, report, self.parallel)

    def _restated(self, report: PackReport, alert: Alert) -> Alert:
        return restated(alert, self._case(alert.kind, alert.cell, alert.severity, report))

    def _announce(self) -> list[Alert]:
        """Bring the open alerts into line with the slots."""
        levels, changes, report = self._memory.slots["open"], [], self.report()
        for slot in sorted({*self._open, *((k, i) for k, i in np.argwhere(levels).tolist())}):
            severity = SEVERITIES[int(levels[slot]) - 1] if levels[slot] else None
            before = self._open.get(slot)
            if before and before.severity != severity:
                changes.append(replace(self._open.pop(slot), cleared_s=report.time_s))
            if severity and slot not in self._open:
                kind, cell = KINDS[slot[0]], slot[1] + 1 if slot[1] < self.series else None
                message = WORDING[kind](self._case(kind, cell, severity, report))
                self._open[slot] = Alert(kind, cell, severity, report.time_s, None, message)
                changes.append(self._open[slot])
        self._judged = None
        return changes


def _urgency(alert: Alert) -> tuple[int, bool, float]:
    return SEVERITIES.index(alert.severity) + 1, alert.cell is not None, alert.raised_s
