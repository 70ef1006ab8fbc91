"""From test logs to a cell model, with an account of how well each log agrees with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from cell_agent.identification import chen, rbf, review
from cell_agent.identification.anchoring import (
    NoAnchorError,
    anchor,
    closing_correction,
    place_by_voltage,
    stretches,
)
from cell_agent.identification.assembly import assemble
from cell_agent.identification.capacity import available_capacity
from cell_agent.identification.regression import TYPICAL_OHM_AH
from cell_agent.identification.solver import LogFit, Solver, rows_of
from cell_agent.identification.traces import CellLog, Trace, clean
from cell_agent.model import CellModel
from cell_agent.parameters import Provenance

Method = Literal["tables", "yan", "chen"]
"""docs/estimators.md describes those of the papers."""

ROUNDS = 8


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
    typical_ohm = step_ohm or TYPICAL_OHM_AH / capacity_ah
    closings = [closing_correction(trace, capacity_ah, typical_ohm) for trace in traces]
    for trace, closing in zip(traces, closings, strict=True):
        trace.soc += closing
    notes, doubts = _find_soc(traces, capacity_ah, step_ohm)

    review.check_span(traces, capacity_ah)
    if method == "chen":
        return _fit_as_chen(traces, capacity_ah, name, doubts + notes)
    rows = rows_of(traces, capacity_ah)
    solver = Solver(rows, len(traces), capacity_ah, step_ohm)
    for done in range(ROUNDS):
        solver.improve()
        progress((done + 1) / ROUNDS)

    fits = [solver.judge(trace, rows[rows.log == n], closings[n]) for n, trace in enumerate(traces)]
    warnings = doubts + [text for f in fits for text in review.contradictions(f.name, f.soc_shift, f.misfit)]
    notes += review.blind_spots(traces, solver.rows, capacity_ah, has_steps=step_ohm is not None)
    model = assemble(solver, traces, capacity_ah, has_steps=step_ohm is not None)
    if doubts:
        model = model.replace(uncertainty=model.uncertainty.widened())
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


def _find_soc(traces: list[Trace], capacity_ah: float, step_ohm: float | None) -> tuple[list[str], list[str]]:
    """Fill in the SOC of logs without `soc_ref`. Returns notes, and warnings."""
    if all(np.isfinite(trace.soc[0]) for trace in traces):
        return [], []
    notes, doubts = [], []
    if not any(trace.soc.max() > 0.5 and np.ptp(trace.soc) > 0.5 for trace in traces):
        full_v = anchor(traces, capacity_ah, step_ohm or TYPICAL_OHM_AH / capacity_ah)
        end = f"full, taken as the highest rest voltage: {full_v:.2f} V"
        notes.append(
            f"Without soc_ref, SOC is counted from {end if full_v > 0 else 'empty: no log is full'}."
        )
    if adrift := [trace for trace in traces if np.isnan(trace.soc).any()]:
        known = [t[rows] for t in traces for rows in stretches(t) if np.isfinite(t.soc[rows.start])]
        if not known:
            raise NoAnchorError("no log reaches full charge at rest: add one that does, or a soc_ref column")
        first = Solver(rows_of(known, capacity_ah), len(known), capacity_ah, step_ohm)
        for _ in range(ROUNDS // 2):
            first.improve()
        for trace in adrift:
            place_by_voltage(
                trace, capacity_ah, lambda t: rows_of([t], capacity_ah), first.regression.voltage
            )
        notes.append(f"The voltage gave the SOC of all or part of {', '.join(t.name for t in adrift)}.")
        doubts += review.check_placed(adrift, first.rows)
    return notes, doubts
