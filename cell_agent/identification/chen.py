"""The identification of Chen, Fu and Mi 2013, from a pulse test with rests. Brackets name its equations."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy import optimize

from cell_agent.errors import CellModelError
from cell_agent.identification import review
from cell_agent.identification.anchoring import stretches
from cell_agent.identification.traces import Trace, pair_currents
from cell_agent.model import CellModel
from cell_agent.parameters import RcPair, Uncertainty
from cell_agent.samples import Floats
from cell_agent.tables import Table, constant

ORDER = 7
REST_C = 0.002
REST_S = 600.0
LEAST_SOC_APART = 0.02
STEP_S = 1.0
TAU_RANGE_S = (0.1, 5000.0)
USUAL_TAUS_S = (2.0, 100.0)
"""The start of the search where noise leaves the difference equation without two real, stable poles."""


def identify(traces: list[Trace], capacity_ah: float) -> tuple[CellModel, list[Floats]]:
    """A polynomial OCV and two RC pairs, the same at every SOC. Returns the model and its voltages."""
    ocv_v, rest_error_v = _ocv(traces, capacity_ah)
    rest_v = [np.interp(trace.soc, ocv_v.soc, ocv_v.values[0]) for trace in traces]
    v_d = [trace.voltage_v - volts for trace, volts in zip(traces, rest_v, strict=True)]  # (9)
    target_v = np.concatenate(v_d)

    def drives(trace: Trace, taus_s: Floats) -> Floats:
        return np.column_stack([trace.current_a, *(pair_currents(trace, tau, capacity_ah) for tau in taus_s)])

    def solve(taus_s: Floats) -> tuple[Floats, Floats]:
        drive_a = np.vstack([drives(trace, taus_s) for trace in traces])
        r_ohm = optimize.nnls(drive_a, target_v)[0]
        return r_ohm, target_v - drive_a @ r_ohm

    # Noise in the voltage biases the difference equation, so its time constants only start a search.
    start = np.log(np.clip(difference_equation_taus(traces, v_d), *TAU_RANGE_S))
    found = optimize.least_squares(lambda x: solve(np.exp(x))[1], start, bounds=np.log(TAU_RANGE_S))
    taus_s = np.sort(np.exp(found.x))
    r_ohm, residual_v = solve(taus_s)
    load = float(np.linalg.norm(residual_v) / (np.linalg.norm(target_v) + 1e-9))
    model = CellModel(
        capacity_ah=capacity_ah,
        limits=review.limits(traces, ocv_v),
        estimator="plain-ekf",
        ocv_v=ocv_v,
        r0_ohm=constant(r_ohm[0]),
        rc_pairs=tuple(
            RcPair(tau_s=tau, r_ohm=constant(r)) for tau, r in zip(taus_s, r_ohm[1:], strict=True)
        ),
        activation_k=0,
        uncertainty=Uncertainty(rest_v=constant(rest_error_v), load=constant(load)),
    )
    return model, [volts + drives(t, taus_s) @ r_ohm for t, volts in zip(traces, rest_v, strict=True)]


def difference_equation_taus(traces: list[Trace], v_d: list[Floats]) -> Floats:
    """Least squares (12-14) for V(n+2) + a_1 V(n+1) + a_2 V(n) = b_0 I(n+2) + b_1 I(n+1) + b_2 I(n).

    The paper reads a_1 and a_2 as continuous coefficients. They are discrete: each root is exp(-dt / tau).
    """
    rows = []
    for trace, volts in zip(traces, v_d, strict=True):
        for part in stretches(trace):
            time_s = trace.time_s[part]
            even_s = np.arange(time_s[0], time_s[-1], STEP_S)
            v, i = (np.interp(even_s, time_s, values[part]) for values in (volts, trace.current_a))
            rows.append(np.column_stack([-v[1:-1], -v[:-2], i[2:], i[1:-1], i[:-2], v[2:]]))
    table = np.vstack(rows)
    a_1, a_2, *_ = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    poles = np.roots([1, a_1, a_2])
    if np.iscomplexobj(poles) or poles.min() <= 0 or poles.max() >= 1:
        return np.array(USUAL_TAUS_S)
    return np.sort(-STEP_S / np.log(poles))


def _ocv(traces: list[Trace], capacity_ah: float) -> tuple[Table, float]:
    """The polynomial (8) through the voltages at the ends of rests, as a table, and its RMS error."""
    soc, voltage_v = np.hstack([_rested(trace, capacity_ah) for trace in traces])
    if (levels := len(np.unique(np.round(soc / LEAST_SOC_APART)))) <= ORDER:
        raise CellModelError(
            f"Chen's method needs rests of {REST_S / 60:g} minutes at {ORDER + 1} or more SOCs, and these "
            f"logs have {levels}; add a pulse test, or leave out --method"
        )
    polynomial = Polynomial.fit(soc, voltage_v, ORDER)
    axis = np.linspace(0, 1, 101).round(2)
    # A polynomial of this order swings wildly beyond its data, so there it goes on straight.
    inside = axis.clip(soc.min(), soc.max())
    volts = polynomial(inside) + polynomial.deriv()(inside).clip(0, np.ptp(voltage_v) * 5) * (axis - inside)
    table = Table(soc=tuple(axis), values=(tuple(np.maximum.accumulate(volts).round(5)),))
    return table, float(np.std(voltage_v - np.interp(soc, axis, table.values[0])))


def _rested(trace: Trace, capacity_ah: float) -> Floats:
    """The SOC and voltage at the end of each long rest, (2, rests)."""
    loaded = np.abs(trace.current_a) > REST_C * capacity_ah
    disturbed = loaded | (trace.gap & (np.abs(np.diff(trace.soc, prepend=0)) > LEAST_SOC_APART / 10))
    since_s = np.maximum.accumulate(np.where(disturbed, trace.time_s, -np.inf))
    ends = (trace.time_s - since_s >= REST_S) & np.append(disturbed[1:], True)
    return np.array([trace.soc[ends], trace.voltage_v[ends]])
