"""Tells from the cell voltages whether a positive current charges the pack."""

import math

import numpy as np

from cell_agent.samples import Floats, Samples

FEWEST_STEPS, FEWEST_STRETCHES = 30, 8
LARGE_SHARE = 0.1
"""Of the pack's highest usual current."""
STRETCH_S = 300.0
CLEAR_RISE_V = 0.005


def sign_agreement(samples: Samples) -> float:
    """From 1 if it does, to -1 if it discharges; NaN if there is too little to go by.

    A cell's voltage steps the way its current does, and over minutes it drifts that way too. The drift still
    shows where a source repeats old voltages. Only signs count, so that no wild value can decide.
    """
    own_a = samples.reading_current_a
    by_steps, by_drift = [], []
    for cell in range(samples.cells):
        voltage_v = samples.voltage_v[:, cell]
        current_a = samples.current_a if own_a is None else own_a[:, cell]
        read = np.isfinite(voltage_v) & np.isfinite(current_a)
        if read.sum() <= FEWEST_STEPS:
            continue
        time_s, voltage_v, current_a = samples.time_s[read], voltage_v[read], current_a[read]
        large_a = LARGE_SHARE * float(np.percentile(np.abs(current_a), 99))
        by_steps += _agreement(np.diff(voltage_v), 0, np.diff(current_a), large_a, FEWEST_STEPS)
        starts = np.flatnonzero(np.diff(time_s // STRETCH_S, prepend=np.nan))
        ends = np.append(starts[1:], len(time_s)) - 1
        mean_a = np.add.reduceat(current_a, starts) / (ends - starts + 1)
        rise_v = voltage_v[ends] - voltage_v[starts]
        by_drift += _agreement(rise_v, CLEAR_RISE_V, mean_a, large_a, FEWEST_STRETCHES)
    return max((float(np.median(own)) for own in (by_steps, by_drift) if own), key=abs, default=math.nan)


def _agreement(volts: Floats, least_v: float, amperes: Floats, least_a: float, fewest: int) -> list[float]:
    """One figure, or none."""
    telling = (np.abs(volts) > least_v) & (np.abs(amperes) > least_a)
    return [float(np.mean(np.sign(volts * amperes)[telling]))] if telling.sum() >= fewest else []
