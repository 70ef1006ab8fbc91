"""Carries the comparison over to a newly learned model."""

import numpy as np

from pack_manager.health.curve import CURVE_FROM, CURVE_STEP, OCV_V
from pack_manager.health.kalman import (
    LEAK,
    LOST_LITHIUM,
    OHMIC,
    POLARISATION,
    PRIOR_SIGMA,
    TOP_OFFSET,
)
from pack_manager.memory import Memory
from pack_manager.settings import Setup

HARMLESS_CHANGE, TOTAL_CHANGE = 0.1, 0.7
SHIFT_SOC = 0.05
"""Curves are compared by what they predict of a cell this far from the reference."""


def recalibrate(memory: Memory, old: Setup, new: Setup, soc: float) -> Memory:
    """`soc` is where the new model has the reference cell, or NaN if it does not say."""
    pack, x, P = memory.pack[0], memory.x, memory.P
    soc = float(np.clip(np.nan_to_num(soc, nan=np.nan_to_num(pack.reference_soc, nan=0.5)), 0, 1))
    before, after = old.settings[0], new.settings[0]
    smaller, ohms = before.capacity_ah / after.capacity_ah, before.pulse_ohm / after.pulse_ohm
    scale = np.ones(x.shape[1])
    scale[[TOP_OFFSET, LOST_LITHIUM, LEAK]], scale[[OHMIC, POLARISATION]] = np.clip(smaller, 0.8, 1.25), ohms
    x *= scale
    P *= np.outer(scale, scale)

    low, high = (
        np.clip(soc + (end - pack.reference_soc) * smaller, 0, 1) for end in (pack.soc_low, pack.soc_high)
    )
    if low < high:
        pack.soc_low, pack.soc_high = low, high
    # What was learned on a curve that has since changed is forgotten in proportion.
    change = _change(old, new, min(low, soc - 0.05), max(high, soc + 0.05))
    forgotten = float(np.clip((change - HARMLESS_CHANGE) / (TOTAL_CHANGE - HARMLESS_CHANGE), 0, 1)) ** 2
    x *= np.sqrt(1 - forgotten)
    P += forgotten * (np.diag(np.square(PRIOR_SIGMA)) - P)
    memory.cells["highest_level"] -= 3 * np.sqrt(forgotten) * PRIOR_SIGMA[TOP_OFFSET]
    pack.resistance_scale, pack.resistance_variance = 1.0, after.resistance_sigma**2
    pack.reference_soc, pack.closed_level_v = soc, np.nan

    pair_a = np.zeros(len(new.circuit.tau_s))
    if len(memory.pair_a):
        order = np.argsort(old.circuit.tau_s)
        pair_a[:] = np.interp(
            np.log(new.circuit.tau_s), np.log(old.circuit.tau_s[order]), memory.pair_a[order]
        )
    return memory._replace(pair_a=pair_a)


def _change(old: Setup, new: Setup, low: float, high: float) -> float:
    """How far the voltage between two cells differs on the two curves, as a fraction of it."""
    at = ((np.linspace(max(low, 0.05), min(high, 0.93), 40) - CURVE_FROM) / CURVE_STEP).astype(int)
    step = round(SHIFT_SOC / CURVE_STEP)
    before_v, after_v = (setup.curve[OCV_V, at] - setup.curve[OCV_V, at - step] for setup in (old, new))
    return float(np.linalg.norm(after_v - before_v) / (np.linalg.norm(after_v) + 1e-9))
