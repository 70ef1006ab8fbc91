"""Tells a cell's chemistry and rough size, by how well each candidate's typical model explains the points."""

from dataclasses import dataclass, replace

import numpy as np

from cell_agent.samples import Floats
from pack_manager.learning import digest as d
from pack_manager.learning import equations as eq
from pack_manager.learning.chemistries import CHEMISTRIES
from pack_manager.learning.ends import CAPACITY_DEGREES
from pack_manager.learning.estimate import Estimate
from pack_manager.learning.history import History
from pack_manager.learning.placement import place, placed
from pack_manager.learning.prior import Prior, prior_for

DECISIVE = float(np.log(1000))
CLEARLY = float(np.log(3))
"""Logarithms of odds."""
SWAP_S, SWAP_ODDS = 1800.0, DECISIVE
"""The shortest gap in which a pack may have been exchanged, and the evidence that it takes."""
SWAPS_TRIED, FEWEST_SINCE_SWAP = 3, 20
NEARLY_EMPTY_SOC = 0.05
OTHER_SIZES = (0.7, 0.84, 1.19)
OVERCHARGE_SIGMA_V, NO_RIVAL_V = 0.04, 0.25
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
    smallest_ah = max(peak_a / PEAK_C_RATES[0], history.deepest_ah())
    first, last = np.log([smallest_ah, max(peak_a / PEAK_C_RATES[1], 2 * smallest_ah)]) / np.log(SIZE_STEP)
    sizes_ah: Floats = SIZE_STEP ** np.arange(np.floor(first), last)
    decay = history.decay(max(SIZE_STEP * smallest_ah, peak_a))
    ratios = sizes_ah / prior.base.capacity_ah
    evidence = [_judge(prior, history.scaled(1 / ratio), scale * ratio, decay).evidence for ratio in ratios]
    k = int(np.argmax(evidence))
    best = _judge(prior.resized(float(sizes_ah[k])), history, scale * ratios[k], decay)
    return replace(best, size_shows=scale > 0 or evidence[k] > evidence[-1] + DECISIVE)


def possible_rivals(prior: Prior, history: History) -> list[Prior]:
    """The other chemistries with such voltages. A cell file has none, since it brings its own RC pairs."""
    lowest_v, usual_v = history.voltage_v.min(), np.median(history.voltage_v)
    return [
        prior_for(other.cell.scaled(prior.base.capacity_ah), prior.sized)
        for other in CHEMISTRIES.values()
        if other.usual and other.full_v != prior.chemistry.full_v and not prior.keeps_circuit
        if lowest_v < other.shows_below_v and usual_v < other.full_v + NO_RIVAL_V
    ]


def _judge(prior: Prior, history: History, resistance_scale: float, decay: Floats | None = None) -> Candidate:
    estimate, surprise = Estimate.before_data(prior), 0.0
    if resistance_scale > 0 and not prior.keeps_circuit:
        estimate.x[eq.RESISTANCE] = logarithm = np.log(resistance_scale)
        surprise = (logarithm / prior.widths.resistance) ** 2 / 2
    # A reading may be wild, which `place` allows for. But no pack is run far above its chemistry's limit.
    excess_v = np.maximum(history.voltage_v - prior.base.limits.max_voltage_v, 0.0)
    surprise += float(np.sum((excess_v / OVERCHARGE_SIGMA_V) ** 2)) / 2
    soc, evidence = place(prior, history, estimate, decay)
    surprise += DECISIVE * float(np.mean(soc < NEARLY_EMPTY_SOC))  # nor does one live at its very bottom
    return Candidate(prior, estimate, evidence - surprise + np.log(prior.chemistry.usual or 0.5))


def swapped_at(prior: Prior, history: History, placed_by: Estimate, first_new: int) -> int:
    """The first point of another pack, or 0: since a gap, a typical cell fits better than the learned."""
    gaps = np.flatnonzero(history.steps[:-FEWEST_SINCE_SWAP, d.GAP_S] > SWAP_S)
    gaps = gaps[gaps > first_new - NEWEST_POINTS][-SWAPS_TRIED:].tolist()
    odds = {0: SWAP_ODDS}
    for gap in gaps:
        since = history.newest(len(history) - gap)
        typical = _judge(prior, since, resistance_scale(prior, since)).start
        typical = other_size(prior, since, typical) or typical
        learned = replace(placed_by, soc=placed_by.soc[gap:])
        odds[gap] = (
            place(prior, since, typical, since.decay(learned.capacity_ah))[1]
            - place(prior, since, learned)[1]
        )
    return max(odds, key=odds.__getitem__)


def still_rises(history: History) -> bool:
    """Whether a first charge is under way, which may yet go on to a higher chemistry's voltages."""
    return bool(history.current_a[-1] > 0 and history.voltage_v[-1] > history.voltage_v.max() - RESPONSE_V)


def other_size(prior: Prior, history: History, estimate: Estimate) -> Estimate | None:
    """The estimate at a quite different capacity, if that places the points clearly better.

    On a flat curve a refit cannot get there by small steps: it would sooner call a knee an outlier.
    """
    decay = history.decay(estimate.capacity_ah)

    def evidence(capacity_ah: float) -> float:
        sigmas = np.log(capacity_ah / prior.capacity_ah) / prior.capacity_sigma
        surprise = (CAPACITY_DEGREES + 1) / 2 * np.log1p(sigmas**2 / CAPACITY_DEGREES)
        return place(prior, history, replace(estimate, capacity_ah=capacity_ah), decay)[1] - float(surprise)

    own, *others = (evidence(estimate.capacity_ah * scale) for scale in (1.0, *OTHER_SIZES))
    if max(others) < own + CLEARLY:
        return None
    capacity_ah = estimate.capacity_ah * OTHER_SIZES[int(np.argmax(others))]
    return placed(prior, history, replace(estimate, capacity_ah=capacity_ah))
