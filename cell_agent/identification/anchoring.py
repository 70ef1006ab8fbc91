"""Finds the SOC of logs without `soc_ref`: from full or empty where they get there, else from the voltage."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cell_agent.errors import CellModelError
from cell_agent.identification.traces import Rows, Trace, counted_soc, lagged
from cell_agent.samples import Floats

SLOW_C_RATE = 0.07
"""Up to this current, the voltage is near enough to the OCV to tell full and empty."""
GENTLE_C_RATE = 0.15
"""Up to this one it serves if no log is full at a slower rate."""
SETTLING_S = 120.0
NEAR_END_V = 0.045
SAME_VISIT_SOC = 0.3
NOT_CLOSING_SOC = 0.04
BEYOND_FULL_SOC = 1.1
WHOLE_RANGE_SOC = 0.93
"""A test that passes this much of the capacity was full at its top, whatever the voltage."""
COLD_C = 15.0
UNMOVED_V = 0.005
EMPTY_BELOW_FULL = 0.8
"""A cell of another chemistry than the next two is not empty above this fraction of its highest voltage."""
ENDS_V = {(3.0, 3.45): (2.9, 3.40), (3.45, 4.3): (3.1, 4.13)}
"""The rest voltages up to which a cell is empty and from which it is full, by the logs' median voltage.

They are for LFP and for the layered oxides, and each lies a few points from its end.
"""


class NoAnchorError(CellModelError):
    """No log says where the cell is full or empty."""


def stretches(trace: Trace) -> Iterator[slice]:
    """The runs of rows over which charge can be counted. A gap that left the voltage alone hid no charge."""
    moved = np.abs(np.diff(trace.voltage_v, prepend=trace.voltage_v[0])) > UNMOVED_V
    at_rest = (trace.current_a == 0) & (np.roll(trace.current_a, 1) == 0)
    relaxing = at_rest & (trace.dt_s < 900)  # cyclers log long rests sparsely
    for start, stop in pairwise([0, *np.flatnonzero(trace.gap & moved & ~relaxing), len(trace.soc)]):
        yield slice(start, stop)


def anchor(traces: list[Trace], capacity_ah: float, typical_ohm: float) -> float:
    """Give an SOC to each stretch that reaches full or empty. Returns the voltage of full, or NaN."""
    unknown = [trace for trace in traces if np.isnan(trace.soc[0])]
    full_v = _anchor(traces, SLOW_C_RATE * capacity_ah, capacity_ah, typical_ohm)
    went_on = any((trace.soc > BEYOND_FULL_SOC).any() for trace in unknown)
    if went_on or np.isnan(full_v):  # a charge may have ended without a rest
        for trace in unknown:
            trace.soc[:] = np.nan
        full_v = _anchor(traces, np.inf if went_on else GENTLE_C_RATE * capacity_ah, capacity_ah, typical_ohm)
    return full_v


def _anchor(traces: list[Trace], slow_a: float, capacity_ah: float, typical_ohm: float) -> float:
    rest_v = [_rest_voltage(trace, slow_a, typical_ohm) for trace in traces]
    # A test starts from rest, though its first row may already be under load.
    first_v = [trace.voltage_v[0] - typical_ohm * trace.current_a[0] for trace in traces]
    seen_v = np.concatenate([*rest_v, [min(t.voltage_v[0], v) for t, v in zip(traces, first_v, strict=True)]])
    seen_v = np.sort(seen_v[np.isfinite(seen_v)])
    highest_v, empty_v = float(seen_v[-min(3, 1 + len(seen_v) // 100)]), float(seen_v[0])
    reaches_empty, reaches_full = _ends_reached(traces, rest_v, slow_a)
    widest = max(float(np.ptp(counted_soc(t, capacity_ah)[rows])) for t in traces for rows in stretches(t))
    reaches_full |= not reaches_empty and widest > WHOLE_RANGE_SOC
    full_v = highest_v if reaches_full else np.nan

    for trace, volts, first in zip(traces, rest_v, first_v, strict=True):
        if np.isfinite(trace.soc[0]):
            continue
        volts[0] = first
        counted = counted_soc(trace, capacity_ah)
        for rows in stretches(trace):
            count = counted[rows]
            empty = volts[rows] <= empty_v + NEAR_END_V
            if (full := volts[rows] >= full_v - NEAR_END_V).any():
                trace.soc[rows] = count + 1 - _count_when_full(count, full)
            elif empty.any() and reaches_empty and np.ptp(count) > 0.5:
                trace.soc[rows] = count - count[empty].min()
    return full_v


def _ends_reached(traces: list[Trace], rest_v: list[Floats], slow_a: float) -> tuple[bool, bool]:
    """Whether any log is ever empty, and full. A pause just after a load still shows that load's voltage."""
    settled = []
    for trace, volts in zip(traces, rest_v, strict=True):
        recent_a = lagged(np.abs(trace.current_a), trace.dt_s / SETTLING_S, 0.0)
        settled += [volts[(recent_a <= slow_a) & np.isfinite(volts)], trace.voltage_v[:1]]
    settled_v, usual_v = np.concatenate(settled), np.median(np.concatenate([t.voltage_v for t in traces]))
    known = (ends_v for (low, high), ends_v in ENDS_V.items() if low <= usual_v < high)
    empty_v, full_v = next(known, (EMPTY_BELOW_FULL * settled_v.max(), 0.0))
    return bool(settled_v.min() <= empty_v), bool(settled_v.max() >= full_v)


def closing_correction(trace: Trace, capacity_ah: float, typical_ohm: float) -> Floats:
    """What to add to a `soc_ref` that does not come back to where it was when the cell is full again.

    Left in, such a drift would pass for hysteresis. In the cold, a slow charge may truly end short of full.
    """
    volts = _rest_voltage(trace, SLOW_C_RATE * capacity_ah, typical_ohm)
    if np.median(trace.temperature_c) > COLD_C and trace.soc[0] > 1 - NOT_CLOSING_SOC:
        full = volts >= max(np.nan_to_num(volts).max(), trace.voltage_v[0]) - NEAR_END_V
        full[0] = True
        when_full = _count_when_full(trace.soc, full)
        if np.ptp(when_full) > NOT_CLOSING_SOC:
            return np.asarray(when_full[0] - when_full)
    return np.zeros(len(volts))


def _rest_voltage(trace: Trace, slow_a: float, typical_ohm: float) -> Floats:
    """NaN under load."""
    slow = np.abs(trace.current_a) <= slow_a
    return np.where(slow, trace.voltage_v - typical_ohm * trace.current_a, np.nan)


def _count_when_full(count: Floats, is_full: NDArray[np.bool_]) -> Floats:
    """The count's peak at each visit to full. Its drift is spread over the charge that passed in between."""
    full, passed = np.flatnonzero(is_full), np.cumsum(np.abs(np.diff(count, prepend=count[0])))
    visits = np.split(full, np.flatnonzero(np.diff(passed[full]) > SAME_VISIT_SOC) + 1)
    peaks = [visit[np.argmax(count[visit])] for visit in visits]
    return np.asarray(np.interp(passed, passed[peaks], count[peaks]))


def place_by_voltage(
    trace: Trace, capacity_ah: float, rows_of: Callable[[Trace], Rows], voltage: Callable[[Rows], Floats]
) -> None:
    """Slide each stretch without SOC to where the model of the other logs explains it best."""
    counted = counted_soc(trace, capacity_ah)
    for stretch in stretches(trace):
        if np.isfinite(trace.soc[stretch.start]):
            continue
        count = counted[stretch] - counted[stretch].min()
        room = max(1 - float(count.max()), 0)
        rows = rows_of(replace(trace[stretch], soc=count + room / 2)).thinned(200)
        shifts = np.linspace(-room / 2, room / 2, 1 + round(room / 0.002))
        errors_v = [
            rows.weight @ np.abs(rows.voltage_v - voltage(replace(rows, soc=rows.soc + shift)))
            for shift in shifts
        ]
        trace.soc[stretch] = count + room / 2 + shifts[np.argmin(errors_v)]
