"""Finds the tables together with what is wrong with each log."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cell_agent.circuit import SLOW_ERROR_WEIGHT, SLOW_PAIR_S
from cell_agent.identification.regression import Regression
from cell_agent.identification.residuals import ErrorModel
from cell_agent.identification.traces import Rows, Trace
from cell_agent.samples import Floats

TAUS_S = np.array([1.0, 8.0, 50.0, 300.0, 1500.0])
SATURATION_C = np.array([0.2, 0.5, np.inf, 0.2, np.inf])
HYSTERESIS_SOC = 0.04
MOST_ROWS = 30_000
COUNTER_ERROR = 0.002
"""How far the SOC of a sound log may be off. The tail is heavy, so that one bad log cannot bend the rest."""
OUTLIER_DEGREES = 4
"""Degrees of freedom of the Student's t distribution that residuals are taken to follow."""


@dataclass(frozen=True)
class LogFit:
    """How the model does on one log."""

    name: str
    time_s: Floats
    soc: Floats
    voltage_v: Floats
    model_voltage_v: Floats
    temperature_c: float
    soc_shift: float
    """The largest correction that the log's SOC needed to agree with the others."""
    misfit: float
    """Its typical residual, over the one that the error model expects."""

    @property
    def rms_error_v(self) -> float:
        return float(np.sqrt(np.mean((self.voltage_v - self.model_voltage_v) ** 2)))

    @property
    def median_error_v(self) -> float:
        return float(np.median(np.abs(self.voltage_v - self.model_voltage_v)))


def rows_of(traces: list[Trace], capacity_ah: float) -> Rows:
    return Rows.of(traces, capacity_ah, TAUS_S, HYSTERESIS_SOC)


class Solver:
    """Takes turns at the tables, each log's SOC correction, and the size of the errors."""

    def __init__(self, rows: Rows, logs: int, capacity_ah: float, step_ohm: float | None) -> None:
        self.logs = logs
        self.logged = rows.thinned(MOST_ROWS)
        self.rows = self.logged
        self.regression = Regression(self.rows, SATURATION_C * capacity_ah, step_ohm, capacity_ah)
        self.errors = ErrorModel(self.regression.grid)
        self.correction = np.zeros(3 * logs)
        self.counter_error = np.full(logs, 1e-6)  # no correction until there is an OCV to measure it by
        self.misfit = np.ones(logs)
        self.weight = self.rows.weight / self.errors.variance(self.rows, np.zeros(len(self.rows.soc)))

    def improve(self) -> None:
        rows, regression, terms = self.rows, self.regression, self._counter_terms(self.logged)
        above, below = (regression.voltage(replace(rows, soc=rows.soc + step)) for step in (0.005, -0.005))
        sigma = np.outer([0.3, 1, 1], self.counter_error).ravel()
        sensitivity = terms * ((above - below) / 0.01)[:, None]
        self.correction += regression.solve(rows, self.weight, sensitivity, -self.correction, sigma)
        shift = terms @ self.correction
        self.rows = rows = replace(rows, soc=self.logged.soc + shift)
        self.counter_error = np.sqrt(COUNTER_ERROR**2 + self._mean_per_log(shift**2))

        rest_v, load_v = regression.voltages(rows)
        residual_v = rows.voltage_v - rest_v - load_v.sum(axis=1)
        slow_v = load_v[:, 1:][:, TAUS_S > SLOW_PAIR_S].sum(axis=1)
        load_v = np.hypot(load_v.sum(axis=1), SLOW_ERROR_WEIGHT * slow_v)
        trust = (1 / np.maximum(self.misfit, 1) ** 2)[rows.log]
        self.errors.refit(rows, rows.weight * trust, residual_v, load_v)
        variance = self.errors.variance(rows, load_v)
        self.misfit = np.sqrt(np.pi / 2) * self._mean_per_log(np.minimum(abs(residual_v) / variance**0.5, 10))
        self.weight = rows.weight * trust / (variance + residual_v**2 / OUTLIER_DEGREES)

    def judge(self, trace: Trace, rows: Rows, shifted_by: Floats) -> LogFit:
        shift = self._counter_terms(rows) @ self.correction
        rows = replace(rows, soc=rows.soc + shift)
        return LogFit(
            trace.name,
            trace.time_s,
            rows.soc,
            trace.voltage_v,
            self.regression.voltage(rows),
            float(np.median(trace.temperature_c)),
            float(np.abs(shift + shifted_by).max()),
            float(self.misfit[rows.log[0]]),
        )

    def _counter_terms(self, rows: Rows) -> sparse.csr_array:
        """Three ways for a log's SOC to be off: from the start, by its capacity, and with each round trip."""
        count = len(rows.soc)
        own = sparse.csr_array((np.ones(count), (np.arange(count), rows.log)), shape=(count, self.logs))
        terms = [own, own * (1 - rows.soc)[:, None], own * rows.round_trips[:, None]]
        return sparse.hstack(terms, format="csr")

    def _mean_per_log(self, values: Floats) -> Floats:
        log, weight = self.rows.log, self.rows.weight
        return np.bincount(log, weight * values, self.logs) / (np.bincount(log, weight, self.logs) + 1e-12)
