"""Wires a pack's cell agents to its manager."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from cell_agent.agents import CellAgents
from cell_agent.estimates import Estimates
from cell_agent.library import load_cell
from cell_agent.model import CellModel
from cell_agent.samples import Floats, Samples, State
from gateway.config.pack import PackSettings
from pack_manager.manager import PackManager
from pack_manager.report import Alert, PackReport


@dataclass(slots=True)
class Results:
    """What a block of samples led to."""

    soc: Floats
    """(rows, cells)"""
    soc_sigma: Floats
    estimates: Estimates
    reports: list[PackReport] = field(default_factory=list)
    """One for the first sample in each report interval."""
    alerts: list[Alert] = field(default_factory=list)
    """Each raising and clearing, in order."""


def group_model(settings: PackSettings) -> CellModel:
    """The model of one series position: the chosen cell, rescaled, times the cells in parallel."""
    cell = load_cell(settings.cell)
    return cell.scaled((settings.capacity_ah or cell.capacity_ah) * settings.cells_in_parallel)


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
        model = group_model(settings)
        self.series = series
        self.report_interval_s = report_interval_s
        self.agents = CellAgents(model, series, settings.estimator, settings.initial_soc)
        self.manager = PackManager(model, series, settings.cells_in_parallel, settings.thresholds)
        self._reported_slot = math.nan

    def process(self, samples: Samples) -> Results:
        return self.manage(samples, self.agents.step(samples))

    def manage(self, samples: Samples, estimates: Estimates) -> Results:
        """The manager's half, for estimates that were made here or elsewhere."""
        slots = samples.time_s // self.report_interval_s if self.report_interval_s else samples.time_s
        due = np.flatnonzero(slots != np.concatenate(([self._reported_slot], slots[:-1]))) + 1
        results = Results(np.empty_like(estimates.soc), np.empty_like(estimates.soc), estimates)
        for piece, (start, stop) in enumerate(pairwise([0, *due.tolist(), len(samples)])):
            if start == stop:
                continue
            rows = slice(start, stop)
            whole = stop - start == len(samples)
            step = self.manager.step(*((samples, estimates) if whole else (samples[rows], estimates[rows])))
            results.soc[rows], results.soc_sigma[rows] = step.soc, step.soc_sigma
            results.alerts += step.alerts
            self._reported_slot = float(slots[stop - 1])
            if piece < len(due):
                results.reports.append(self.manager.report())
        return results

    def state(self) -> State:
        parts = {"agents": self.agents.state(), "manager": self.manager.state()}
        state = {f"{part}.{name}": array for part, own in parts.items() for name, array in own.items()}
        return state | {"reported_slot": np.array(self._reported_slot)}

    def restore(self, state: State) -> list[str]:
        """Resume from `state()`. Returns a sentence for each thing that changed settings made it reset."""
        self._reported_slot = float(state["reported_slot"])
        return self.agents.restore(_part(state, "agents.")) + self.manager.restore(_part(state, "manager."))


def _part(state: State, prefix: str) -> State:
    return {name.removeprefix(prefix): array for name, array in state.items() if name.startswith(prefix)}
