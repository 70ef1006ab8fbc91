"""Runs samples through agents and a manager, as the gateway does."""

from dataclasses import replace

import numpy as np

from cell_agent.agents import CellAgents
from cell_agent.library import load_cell
from pack_manager.manager import PackManager
from pack_manager.simulation import PackSimulator
from pack_manager.thresholds import Thresholds

HOUR_S = 3600.0
NMC = load_cell("nmc").scaled(100.0)


class Watched:
    def __init__(self, samples, model=NMC, parallel=1, learn=True, **thresholds):
        self.agents = CellAgents(model, samples.cells)
        self.manager = PackManager(model, samples.cells, parallel, Thresholds(**thresholds), learn=learn)
        self.changes = []
        self.feed(samples)

    def feed(self, samples):
        self.step = self.manager.step(samples, self.agents.step(samples))
        self.changes += self.step.alerts
        self.report = self.manager.report()
        return self

    @property
    def raised(self):
        return [alert for alert in self.changes if alert.cleared_s is None]

    @property
    def named(self):
        """Each raising as (kind, cell)."""
        return [(alert.kind, alert.cell) for alert in self.raised]


def simulate(hours, faults=(), series=12, model=NMC, step_s=10.0, **options):
    simulator = PackSimulator(model, series, faults, step_s=step_s, **options)
    return simulator.run(round(hours * HOUR_S / step_s))


def between(samples, from_s, to_s=np.inf):
    """A mask of rows."""
    return (samples.time_s >= from_s) & (samples.time_s < to_s)


def with_pack_voltage(samples):
    return replace(samples, pack_voltage_v=samples.voltage_v.sum(axis=1))
