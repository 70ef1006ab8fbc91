"""Logs whose true SOC is known, real or simulated, and an estimator's error on them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cell_agent import CellAgents, CellModel, Estimates, Samples
from cell_agent.identification.traces import CellLog
from cell_agent.samples import Floats
from cell_agent.simulator import CellSimulator

SETTLING_S = 300.0


@dataclass(frozen=True)
class Run:
    name: str
    samples: Samples
    soc: Floats
    """(rows, cells) The truth."""

    @classmethod
    def read(cls, path: Path) -> Self:
        """A log with the columns time_s, current_a, voltage_v, temperature_c and soc_ref, in this order."""
        time_s, current_a, *per_cell = np.loadtxt(path, delimiter=",", skiprows=1).T.copy()
        voltage_v, temperature_c, soc = (column.reshape(-1, 1) for column in per_cell)
        return cls(path.name.split(".")[0], Samples(time_s, current_a, voltage_v, temperature_c), soc)

    @classmethod
    def simulate(
        cls, cells: CellSimulator, current_a: Floats, step_s: float = 1.0, noise_v: float = 1e-3
    ) -> Self:
        voltage_v, soc = cells.run(step_s, current_a)
        voltage_v += np.random.default_rng(0).normal(0, noise_v, soc.shape)
        time_s = step_s * np.arange(len(soc), dtype=float)
        return cls(cells.model.name, Samples(time_s, current_a, voltage_v, np.full(soc.shape, 25.0)), soc)

    @property
    def elapsed_s(self) -> Floats:
        return self.samples.time_s - self.samples.time_s[0]

    def as_log(self) -> CellLog:
        s = self.samples
        return CellLog(
            self.name, s.time_s, s.current_a, s.voltage_v[:, 0], s.temperature_c[:, 0], self.soc[:, 0]
        )

    def misread(self, current_a: ArrayLike = 0.0, voltage_v: float = 0.0) -> Self:
        """With sensors that add these errors."""
        s = self.samples
        samples = replace(s, current_a=s.current_a + np.asarray(current_a), voltage_v=s.voltage_v + voltage_v)
        return replace(self, samples=samples)

    def below(self, soc: float) -> Self:
        """From where the SOC first falls below this."""
        rows = slice(int(np.argmax(self.soc[:, 0] < soc)), None)
        return replace(self, samples=self.samples[rows], soc=self.soc[rows])

    def estimate(self, model: CellModel, estimator: str, guess: float | None = None) -> Estimates:
        return CellAgents(model, self.samples.cells, estimator, guess).step(self.samples)

    def error(self, model: CellModel, estimator: str, guess: float | None = None) -> Floats:
        """(rows, cells) In points of SOC."""
        return 100 * (self.estimate(model, estimator, guess).soc - self.soc)

    def rmse(self, error: Floats) -> float:
        return float(np.sqrt(np.mean(error[self.elapsed_s >= SETTLING_S] ** 2)))

    def within_s(self, error: Floats, points: float) -> float:
        """The time from which the error stays within so many points."""
        outside = np.flatnonzero(np.abs(error).max(axis=1) > points)
        return float(np.append(self.elapsed_s, np.inf)[outside[-1] + 1]) if len(outside) else 0.0


def drive(seconds: int, mean_a: float, spread_a: float, seed: int = 0) -> Floats:
    """A car's current, second by second. It starts at rest, and brakes when the spread outweighs the mean."""
    random = np.random.default_rng(seed)
    turns = np.cumsum(random.integers(2, 15, seconds))
    current_a = np.interp(np.arange(seconds), turns, random.normal(mean_a, spread_a, seconds))
    current_a[:30] = np.linspace(0, 2 * mean_a, 30)
    return current_a


def pulses(current_a: float, count: int, on_s: int, rest_s: int) -> Floats:
    return np.tile(np.repeat([0.0, current_a], [rest_s, on_s]), count)
