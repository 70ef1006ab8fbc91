"""Makes a cell model of the fitted tables, with an uncertainty that also covers what the logs left open."""

import numpy as np

from cell_agent.identification import review
from cell_agent.identification.regression import ACTIVATION_K, OCV_SOC, Grid
from cell_agent.identification.solver import HYSTERESIS_SOC, SATURATION_C, TAUS_S, Solver
from cell_agent.identification.traces import Rows, Trace
from cell_agent.model import CellModel
from cell_agent.parameters import RcPair, Uncertainty
from cell_agent.samples import Floats
from cell_agent.tables import Table

FITTED = Uncertainty(resistance=0.15, capacity=0.02, soc=0.002)
"""How much another cell of the tested make may differ, or the same one on another day."""
UNTESTED_REST_V = 0.05
UNTOLD_HYSTERESIS_V = 0.008
UNLOADED_REST_V, UNLOADED_LOAD = 0.005, 0.3
"""Where no log had a load, in or after it the model is this much further off."""
INTERPOLATED = 0.5
"""It is this fraction of that between a colder and a warmer log that had one."""


def assemble(solver: Solver, traces: list[Trace], capacity_ah: float, has_steps: bool) -> CellModel:
    grid, tables = solver.regression.grid, solver.regression.tables
    r0, *pairs = [[_table(grid, direction, 4) for direction in branch] for branch in tables.r_ohm]
    ocv_v = _table(solver.regression.ocv_grid, _tamed(tables.ocv_v, solver.rows), 6)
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
        uncertainty=_uncertainty(solver, has_steps),
    )


def _uncertainty(solver: Solver, has_steps: bool) -> Uncertainty:
    grid, rows, errors = solver.regression.grid, solver.rows, solver.errors
    untested = (grid.soc < rows.soc.min() - 0.03) | (grid.soc > rows.soc.max() + 0.03)
    rest_v = np.maximum(errors.rest_v, UNTESTED_REST_V * untested)
    if not review.shows_hysteresis(rows):
        rest_v = np.maximum(rest_v, UNTOLD_HYSTERESIS_V)
    unknown = _unknown(solver.regression.unloaded)
    rest_v, load = np.hypot(rest_v, UNLOADED_REST_V * unknown), np.hypot(errors.load, UNLOADED_LOAD * unknown)
    fitted = FITTED.replace(rest_v=_table(grid, rest_v, 2), load=_table(grid, load, 2))
    return fitted if has_steps else fitted.widened().replace(capacity=FITTED.capacity)


def _unknown(unloaded: Floats) -> Floats:
    """(temperatures, SOCs) From 0 where a log had a load, to 1 where resistances are extrapolated."""
    beyond = np.maximum(np.minimum.accumulate(unloaded), np.minimum.accumulate(unloaded[::-1])[::-1])
    return np.asarray(np.maximum(beyond, INTERPOLATED * unloaded))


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
