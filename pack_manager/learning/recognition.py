"""Tells a cell's chemistry and rough size, by how well each candidate's typical model explains the points."""

from dataclasses import dataclass, replace

import numpy as np

from cell_agent.samples import Floats
from pack_manager.learning import digest as d
from pack_manager.learning import equations as eq
from pack_manager.learning.ends import CAPACITY_DEGREES
from pack_manager.learning.estimate import Estimate
from pack_manager.learning.history import History
from pack_manager.learning.placement import place, placed
from pack_manager.learning.prior import Prior

DECISIVE = float(np.log(1000))
CLEARLY = float(np.log(3))
"""Logarithms of odds."""
OTHER_SIZES = (0.7, 0.84, 1.19)
OVERCHARGE_SIGMA_V = 0.04
NEWEST_POINTS = 150
PEAK_C_RATES = (8.0, 0.02)
"""A pack's largest current lies between these."""
SIZE_STEP = 1.5
RESPONSE_V = 0.002
"""The scatter of a change of voltage that the current does not explain."""


@dataclass(frozen=True)
class Candidate:
    prior: Prior
    start: Estimate
    evidence: float
    """A logarithm, up to a constant that all candidates share."""
    size_shows: bool = True


def resistance_scale(prior: Prior, history: History) -> float:
    """The voltage's response to changes of current, over the prior's. NaN if it has shown none."""
    estimate = Estimate.before_data(prior)
    at = eq.predict(prior, history, estimate.x, estimate.capacity_ah, np.full(len(history), 0.5))
    adjacent = ~history.after_gap[1:] & (history.hours[1:] < 0.2)
    expected_v = np.concatenate([np.diff(at.load_v)[adjacent], at.ripple_v.sum(axis=1)])
    seen_v = np.concatenate([np.diff(history.voltage_v)[adjacent], history.points[:, d.RIPPLE_V]])
    telling = (np.abs(expected_v) > 0.3 * np.abs(expected_v).max()) & (np.abs(seen_v) > RESPONSE_V)
    return float(np.median(seen_v[telling] / expected_v[telling])) if telling.sum() >= 2 else np.nan


def best_size(prior: Prior, history: History) -> Candidate:
    """The prior at the size that fits best, if nobody has given one."""
    history, scale = history.newest(NEWEST_POINTS), resistance_scale(prior, history)
    peak_a = float(np.max(np.abs(history.current_a) + history.drives[:, 0, d.RIPPLE_A]))
    if prior.sized or not peak_a:
        return replace(_judge(prior, history, scale), size_shows=prior.sized)
    smallest_ah, largest_ah = np.divide(peak_a, PEAK_C_RATES)
    sizes: Floats = np.exp(np.arange(np.log(smallest_ah), np.log(largest_ah), np.log(SIZE_STEP)))
    ratios = sizes / prior.base.capacity_ah
    candidates = [
        _judge(prior.resized(ah), history, scale * ratio) for ah, ratio in zip(sizes, ratios, strict=True)
    ]
    best = max(candidates, key=lambda candidate: candidate.evidence)
    return replace(best, size_shows=scale > 0 or best.evidence > candidates[-1].evidence + DECISIVE)


def _judge(prior: Prior, history: History, resistance_scale: float) -> Candidate:
    estimate, surprise = Estimate.before_data(prior), 0.0
    if resistance_scale > 0 and not prior.keeps_circuit:
        estimate.x[eq.RESISTANCE] = logarithm = np.log(resistance_scale)
        surprise = (logarithm / prior.widths.resistance) ** 2 / 2
    # A reading may be wild, which `place` allows for. But no pack is run far above its chemistry's limit.
    excess_v = np.maximum(history.voltage_v - prior.base.limits.max_voltage_v, 0.0)
    surprise += float(np.sum((excess_v / OVERCHARGE_SIGMA_V) ** 2)) / 2
    evidence = place(prior, history, estimate)[1] - surprise + np.log(prior.chemistry.usual or 0.5)
    return Candidate(prior, estimate, evidence)


def still_rises(history: History) -> bool:
    """Whether a first charge is under way, which may yet go on to a higher chemistry's voltages."""
    return bool(history.current_a[-1] > 0 and history.voltage_v[-1] > history.voltage_v.max() - RESPONSE_V)


def other_size(prior: Prior, history: History, estimate: Estimate) -> Estimate | None:
    """The estimate at a quite different capacity, if that places the points clearly better.

    On a flat curve a refit cannot get there by small steps: it would sooner call a knee an outlier.
    """

    def evidence(capacity_ah: float) -> float:
        sigmas = np.log(capacity_ah / prior.capacity_ah) / prior.capacity_sigma
        surprise = (CAPACITY_DEGREES + 1) / 2 * np.log1p(sigmas**2 / CAPACITY_DEGREES)
        return place(prior, history, replace(estimate, capacity_ah=capacity_ah))[1] - float(surprise)

    own, *others = (evidence(estimate.capacity_ah * scale) for scale in (1.0, *OTHER_SIZES))
    if max(others) < own + CLEARLY:
        return None
    capacity_ah = estimate.capacity_ah * OTHER_SIZES[int(np.argmax(others))]
    return placed(prior, history, replace(estimate, capacity_ah=capacity_ah))
