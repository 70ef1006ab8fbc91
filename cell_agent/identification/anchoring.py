"""Finds the SOC of logs without `soc_ref`: from full or empty where they get there, else from the voltage."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cell_agent.identification.traces import Rows, Trace, counted_soc
from cell_agent.samples import Floats

SLOW_C_RATE = 0.07
"""Up to this current, the voltage is near enough to the OCV to tell full and empty."""
NEAR_END_V = 0.035
SAME_VISIT_SOC = 0.1
UNMOVED_V = 0.005
EMPTY_BELOW_FULL = 0.8
"""No cell is empty above this share of its full voltage."""


def stretches(trace: Trace) -> Iterator[slice]:
    """The runs of rows over which charge can be counted. A gap that left the voltage alone hid no charge."""
    moved = np.abs(np.diff(trace.voltage_v, prepend=trace.voltage_v[0])) > UNMOVED_V
    at_rest = (trace.current_a == 0) & (np.roll(trace.current_a, 1) == 0)
    relaxing = at_rest & (trace.dt_s < 900)  # cyclers log long rests sparsely
    for start, stop in pairwise([0, *np.flatnonzero(trace.gap & moved & ~relaxing), len(trace.soc)]):
        yield slice(start, stop)


def anchor(traces: list[Trace], capacity_ah: float, typical_ohm: float) -> float:
    """Give an SOC to each stretch that reaches full or empty. Returns the voltage that counted as full."""
    slow = [np.abs(trace.current_a) <= SLOW_C_RATE * capacity_ah for trace in traces]
    for is_slow in slow:
        is_slow[0] = True  # a test starts from rest
    rest_v = [trace.voltage_v - typical_ohm * trace.current_a for trace in traces]
    seen_v = np.concatenate([volts[rows] for volts, rows in zip(rest_v, slow, strict=True)])
    full_v, empty_v = float(np.sort(seen_v)[-min(3, 1 + len(seen_v) // 100)]), float(seen_v.min())

    for trace, volts, is_slow in zip(traces, rest_v, slow, strict=True):
        if np.isfinite(trace.soc[0]):
            continue
        counted = counted_soc(trace, capacity_ah)
        for rows in stretches(trace):
            count = counted[rows]
            full = np.flatnonzero(is_slow[rows] & (volts[rows] >= full_v - NEAR_END_V))
            empty = np.flatnonzero(is_slow[rows] & (volts[rows] <= empty_v + NEAR_END_V))
            if len(full):
                # Each visit to full resets the count, and its drift is spread over the time between.
                passed = np.cumsum(np.abs(np.diff(count, prepend=count[0])))
                visits = np.split(full, np.flatnonzero(np.diff(passed[full]) > SAME_VISIT_SOC) + 1)
                peaks = [visit[np.argmax(count[visit])] for visit in visits]
                trace.soc[rows] = count + np.interp(passed, passed[peaks], 1 - count[peaks])
            elif len(empty) and empty_v < EMPTY_BELOW_FULL * full_v and np.ptp(count) > 0.5:
                trace.soc[rows] = count - count[empty].min()
    return full_v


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
