"""Wires a pack's cell agents to its manager, and the manager's calibrations back to the agents."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from cell_agent.agents import CellAgents
from cell_agent.calibration import by_period
from cell_agent.estimates import Estimates
from cell_agent.model import CellModel
from cell_agent.parameters import Provenance
from cell_agent.samples import Floats, Samples, State, nested, within
from gateway.config.pack import AUTO, PackSettings
from gateway.errors import InputError
from gateway.pack.cells import first_guess, group_model, is_sized, saved_model
from pack_manager.learning.assembly import for_sister_packs
from pack_manager.manager import PackManager
from pack_manager.report import Alert, PackReport


@dataclass(slots=True)
class Results:
    """What a block of samples led to."""

    soc: Floats
    """(rows, cells)"""
    soc_sigma: Floats
    reading: np.ndarray
    """What the agents made of each voltage."""
    reports: list[PackReport] = field(default_factory=list)
    """One for the first sample in each report interval, and for each at which an alert changed."""
    alerts: list[Alert] = field(default_factory=list)
    """Each raising and clearing, in order."""


def reversed_warning(current_positive: str | None) -> str:
    """For when the manager finds that the current looks reversed."""
    other = "charge" if current_positive == "discharge" else "discharge"
    return (
        "The voltage falls when the current says that the cells are charging, so the current's sign looks "
        f"reversed and the results are not to be trusted. Try --current-positive {other}"
    )


class PackPipeline:
    """The results depend on the samples alone, never on how they were cut into blocks."""

    def __init__(self, settings: PackSettings, series: int, report_interval_s: float) -> None:
        self.settings, self.series, self.report_interval_s = settings, series, report_interval_s
        self._reported_slot = math.nan
        self._awaits_voltage = settings.cell == AUTO
        self._build(group_model(settings))

    def process(self, samples: Samples, estimates: Estimates | None = None) -> Results:
        """Without the estimates of separate agents, the pipeline's own make them."""
        shape = samples.voltage_v.shape
        results, start = Results(np.empty(shape), np.empty(shape), np.empty(shape, np.uint8)), 0
        if self._awaits_voltage:
            start, model = first_guess(self.settings, samples)
            self._run(samples, estimates, slice(0, start), results)
            if model:
                self._rebuild(model)
        self._run(samples, estimates, slice(start, len(samples)), results)
        return results

    def replaced(self, cell: int | None, time_s: float) -> list[Alert]:
        """Forget what was learned of a cell, counted from 1, or of the pack. Returns its alerts, cleared."""
        self.agents.restart(cell)
        if cell is None:
            self._awaits_voltage = self.settings.cell == AUTO
        return self.manager.replaced(cell, time_s)

    def cell_file(self, refit: bool = True) -> CellModel:
        """One cell as it has been learned so far, for a sister pack to start from.

        Without `refit` it is the model in use. Raises `InputError` if it would be little more than a guess.
        """
        report = self.manager.report()
        model, account = None if math.isnan(report.pack.capacity_ah) else self.manager.model, report.model
        if refit or account is None or (model and not self.manager.in_use):
            model, account = self.manager.review()
        if model is None:
            reason = account.problem or next(iter(account.unknown), "")
            raise InputError(f"too little has been learned for a cell file. {reason}".strip())
        model = for_sister_packs(model).replace(provenance=Provenance(notes=account.sentences))
        return model.scaled(model.capacity_ah / self.settings.cells_in_parallel)

    def state(self) -> State:
        own = {
            "reported_slot": np.array(self._reported_slot),
            "awaits_voltage": np.array(self._awaits_voltage),
        }
        return own | nested("agents", self.agents.state()) | nested("manager", self.manager.state())

    def restore(self, state: State) -> list[str]:
        """Resume from `state()`. Returns a sentence for each thing that changed settings made it reset."""
        self._reported_slot = float(state["reported_slot"])
        if model := saved_model(self.settings, within(state, "agents")):
            self._awaits_voltage &= bool(state.get("awaits_voltage", False))
            self._build(model)
        return self.agents.restore(within(state, "agents")) + self.manager.restore(within(state, "manager"))

    def _build(self, model: CellModel) -> None:
        settings, self._given = self.settings, model
        self.agents = CellAgents(model, self.series, settings.estimator, settings.initial_soc)
        self.manager = PackManager(
            model,
            self.series,
            settings.cells_in_parallel,
            settings.thresholds,
            learn=settings.learn,
            calibrate=self.agents.takes_calibrations,
            sized=is_sized(settings),
            named=settings.cell != AUTO,
        )

    def _rebuild(self, model: CellModel) -> None:
        """Only the alerts outlast this: there has been no voltage to learn from."""
        self._awaits_voltage = False
        if model != self._given:
            state = self.manager.state()
            self._build(model)
            self.manager.restore(state)

    def _run(self, samples: Samples, estimates: Estimates | None, rows: slice, results: Results) -> None:
        for piece, period in by_period(samples.time_s[rows]):
            piece = slice(rows.start + piece.start, rows.start + piece.stop)
            own = samples if piece.stop - piece.start == len(samples) else samples[piece]
            if (
                estimates is None
                and period != self.manager.period
                and (calibration := self.manager.calibration())
            ):
                self.agents.calibrate(calibration)
            self._manage(
                own, self.agents.step(own) if estimates is None else estimates[piece], piece.start, results
            )

    def _manage(self, samples: Samples, estimates: Estimates, first: int, results: Results) -> None:
        """`first` is where these rows belong in the results."""
        results.reading[first : first + len(samples)] = estimates.reading
        times_s = samples.time_s
        slots = (times_s // self.report_interval_s if self.report_interval_s else times_s).tolist()
        due = [row for row, (a, b) in enumerate(pairwise([self._reported_slot, *slots]), start=1) if a != b]
        for piece, (start, stop) in enumerate(pairwise([0, *due, len(slots)])):
            if start == stop:
                continue
            rows, place = slice(start, stop), slice(first + start, first + stop)
            whole = stop - start == len(slots)
            step = self.manager.step(*((samples, estimates) if whole else (samples[rows], estimates[rows])))
            results.soc[place], results.soc_sigma[place] = step.soc, step.soc_sigma
            results.alerts += step.alerts
            self._reported_slot = slots[stop - 1]
            results.reports += step.reports
            if piece < len(due) and not (
                step.reports and step.reports[-1].time_s == samples.time_s[stop - 1]
            ):
                results.reports.append(self.manager.report())
