"""From test logs to a cell model, with an account of how well each log agrees with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from cell_agent.circuit import SLOW_ERROR_WEIGHT, SLOW_PAIR_S
from cell_agent.identification import chen, rbf, review
from cell_agent.identification.anchoring import anchor, place_by_voltage, stretches
from cell_agent.identification.capacity import available_capacity
from cell_agent.identification.regression import ACTIVATION_K, OCV_SOC, Grid, Regression
from cell_agent.identification.residuals import ErrorModel
from cell_agent.identification.traces import CellLog, Rows, Trace, clean
from cell_agent.model import CellModel, Provenance, RcPair, Uncertainty
from cell_agent.samples import Floats
from cell_agent.tables import Table

Method = Literal["tables", "yan", "chen"]
"""docs/estimators.md describes those of the papers."""

TAUS_S = np.array([1.0, 8.0, 50.0, 300.0, 1500.0])
SATURATION_C = np.array([0.2, 0.5, np.inf, 0.2, np.inf])
HYSTERESIS_SOC = 0.04
MOST_ROWS = 30_000
ROUNDS = 8
COUNTER_ERROR = 0.003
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


@dataclass(frozen=True)
class Fit:
    model: CellModel
    logs: list[LogFit]
    warnings: list[str]
    """Logs that contradict the others."""
    notes: list[str]
    """What was assumed, and what the data could not determine."""


def fit_cell(
    logs: Sequence[CellLog],
    capacity_ah: float,
    name: str = "cell",
    progress: Callable[[float], None] = lambda share: None,
    method: Method = "tables",
) -> Fit:
    """Fit any mix of slow tests, pulse tests and drive cycles of one cell."""
    traces = [clean(log, capacity_ah) for log in logs]
    for trace in traces:
        review.check_current(trace, capacity_ah)
    step_ohm = review.step_resistance(traces, capacity_ah)
    typical_ohm = step_ohm or review.TYPICAL_OHM_AH / capacity_ah
    notes = _find_soc(traces, capacity_ah, typical_ohm)

    review.check_span(traces, capacity_ah)
    if method == "chen":
        return _fit_as_chen(traces, capacity_ah, name, notes)
    rows = _rows(traces, capacity_ah)
    solver = _Solver(rows, len(traces), capacity_ah, typical_ohm)
    for done in range(ROUNDS):
        solver.improve()
        progress((done + 1) / ROUNDS)

    fits = [solver.judge(trace, rows[rows.log == n]) for n, trace in enumerate(traces)]
    warnings = [text for f in fits for text in review.contradictions(f.name, f.soc_shift, f.misfit)]
    notes += review.blind_spots(traces, solver.rows, capacity_ah, has_steps=step_ohm is not None)
    model = _model(solver, traces, capacity_ah, has_steps=step_ohm is not None)
    notes.append(review.describe_limits(model.limits))
    if method == "yan":
        model = model.replace(available_capacity=available_capacity(model), estimator="ukf")
    corrected = [replace(trace, soc=fit.soc) for trace, fit in zip(traces, fits, strict=True)]
    model = model.replace(rbf=rbf.train(model, corrected))
    provenance = Provenance(logs=tuple(log.name for log in logs), notes=(*warnings, *notes))
    return Fit(model.replace(name=name, provenance=provenance), fits, warnings, notes)


def _fit_as_chen(traces: list[Trace], capacity_ah: float, name: str, notes: list[str]) -> Fit:
    model, voltages_v = chen.identify(traces, capacity_ah)
    fits = [
        LogFit(t.name, t.time_s, t.soc, t.voltage_v, volts, float(np.median(t.temperature_c)), 0.0, 1.0)
        for t, volts in zip(traces, voltages_v, strict=True)
    ]
    notes = [*notes, "Chen's model is the same at every temperature.", review.describe_limits(model.limits)]
    provenance = Provenance(logs=tuple(trace.name for trace in traces), notes=tuple(notes))
    return Fit(model.replace(name=name, provenance=provenance), fits, [], notes)


def _rows(traces: list[Trace], capacity_ah: float) -> Rows:
    return Rows.of(traces, capacity_ah, TAUS_S, HYSTERESIS_SOC)


def _find_soc(traces: list[Trace], capacity_ah: float, typical_ohm: float) -> list[str]:
    if all(np.isfinite(trace.soc[0]) for trace in traces):
        return []
    notes = []
    if not any(trace.soc.max() > 0.5 and np.ptp(trace.soc) > 0.5 for trace in traces):
        full_v = anchor(traces, capacity_ah, typical_ohm)
        notes.append(
            f"Without soc_ref, SOC is counted from full, taken as the highest rest voltage: {full_v:.2f} V."
        )
    if adrift := [trace for trace in traces if np.isnan(trace.soc).any()]:
        known = [t[rows] for t in traces for rows in stretches(t) if np.isfinite(t.soc[rows.start])]
        first = _Solver(_rows(known, capacity_ah), len(known), capacity_ah, typical_ohm)
        for _ in range(ROUNDS // 2):
            first.improve()
        for trace in adrift:
            place_by_voltage(trace, capacity_ah, lambda t: _rows([t], capacity_ah), first.regression.voltage)
        notes.append(f"The voltage gave the SOC of all or part of {', '.join(t.name for t in adrift)}.")
    return notes


class _Solver:
    """Takes turns at the tables, each log's SOC correction, and the size of the errors."""

    def __init__(self, rows: Rows, logs: int, capacity_ah: float, typical_ohm: float) -> None:
        self.logs = logs
        self.logged = rows.thinned(MOST_ROWS)
        self.rows = self.logged
        self.regression = Regression(self.rows, SATURATION_C * capacity_ah, typical_ohm)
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

    def judge(self, trace: Trace, rows: Rows) -> LogFit:
        shift = self._counter_terms(rows) @ self.correction
        rows = replace(rows, soc=rows.soc + shift)
        return LogFit(
            trace.name,
            trace.time_s,
            rows.soc,
            trace.voltage_v,
            self.regression.voltage(rows),
            float(np.median(trace.temperature_c)),
            float(np.abs(shift).max()),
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


def _model(solver: _Solver, traces: list[Trace], capacity_ah: float, has_steps: bool) -> CellModel:
    grid, tables, errors = solver.regression.grid, solver.regression.tables, solver.errors
    r0, *pairs = [[_table(grid, direction, 4) for direction in branch] for branch in tables.r_ohm]
    ocv_v = _table(solver.regression.ocv_grid, _tamed(tables.ocv_v, solver.rows), 6)
    generic = Uncertainty()
    untested = (grid.soc < solver.rows.soc.min() - 0.03) | (grid.soc > solver.rows.soc.max() + 0.03)
    return CellModel(
        capacity_ah=capacity_ah,
        limits=review.limits(traces, ocv_v),
        ocv_v=ocv_v,
        hysteresis_v=_table(grid, tables.hysteresis_v, 3),
        hysteresis_soc=HYSTERESIS_SOC,
        r0_ohm=r0[0],
        r0_charge_ohm=r0[1],
        rc_pairs=tuple(
            RcPair(tau_s=tau_s, r_ohm=r[0], r_charge_ohm=r[1], saturation_c=c if np.isfinite(c) else None)
            for tau_s, c, r in zip(TAUS_S, SATURATION_C, pairs, strict=True)
        ),
        activation_k=ACTIVATION_K,
        uncertainty=Uncertainty(
            rest_v=_table(grid, np.where(untested, np.maximum(errors.rest_v, 0.05), errors.rest_v), 2),
            load=_table(grid, errors.load, 2) if has_steps else generic.load,
            resistance=0.15 if has_steps else generic.resistance,
            capacity=0.02,
            soc=0.002,
        ),
    )


def _tamed(ocv_v: Floats, rows: Rows) -> Floats:
    """Below the lowest SOC tested, the last slope would lead to absurd voltages: end at the lowest seen."""
    first = min(int(np.searchsorted(OCV_SOC, rows.soc.min())), len(OCV_SOC) - 1)
    if not first:
        return ocv_v
    known_v = ocv_v[:, first, None]
    empty_v = np.minimum(rows.voltage_v.min(), known_v - 0.05)
    line_v = empty_v + (known_v - empty_v) * OCV_SOC[:first] / OCV_SOC[first]
    return np.hstack([np.maximum(ocv_v[:, :first], line_v), ocv_v[:, first:]])


def _table(grid: Grid, values: Floats, digits: int) -> Table:
    """Rounded, so that the file can be read."""
    rounded = tuple(tuple(float(f"{value:.{digits}g}") for value in row) for row in values)
    return Table(soc=tuple(grid.soc), temperature_c=tuple(grid.temperature_c), values=rounded)
