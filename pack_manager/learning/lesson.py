"""One round of learning: choose where to start, refit, and decide whether the result is to be used."""

from dataclasses import dataclass, replace

import numpy as np

from cell_agent.model import CellModel
from cell_agent.tables import constant
from pack_manager.learning.assembly import assemble
from pack_manager.learning.estimate import UNKNOWN_SOC, Estimate
from pack_manager.learning.history import History, dead_band_matters
from pack_manager.learning.knowledge import Knowledge
from pack_manager.learning.nameplate import much_smaller
from pack_manager.learning.placement import placed
from pack_manager.learning.prior import prior_for
from pack_manager.learning.recognition import (
    DECISIVE,
    best_size,
    other_size,
    possible_rivals,
    still_rises,
    swapped_at,
)
from pack_manager.learning.refit import WORST_ERROR_V, Problem, refit

SETTLED_SIZE = 0.4
"""A size that nobody gave is searched for anew until it is known this well."""
LAB_FIT_MARGIN = 30.0
"""By how much of chi squared a refit must beat a lab fit that is still as it was given."""
LAB_FIT_TRAVEL = 0.9
"""It must also rest on about as much SOC travel as the lab's slow discharge did."""
YOUNG_POINTS = 200


@dataclass(frozen=True)
class Lesson:
    knowledge: Knowledge
    model: CellModel | None
    """To be used from now on. None leaves the one in use."""
    first_point: int = 0
    """Those before it were another pack's, and are to be forgotten."""


def learn(before: Knowledge, history: History, choose_chemistry: bool) -> Lesson:
    with np.errstate(all="ignore"):
        try:
            return _learn(before, history, choose_chemistry)
        except (ValueError, np.linalg.LinAlgError):  # the points contradict any cell, so no fit exists
            return _no_fit(before.restarted(before.prior), history)


def _learn(before: Knowledge, history: History, choose_chemistry: bool) -> Lesson:
    if before.refits and before.fits and before.chemistry_is_sure and not _size_is_open(before):
        return _refine(before, before, history)
    rivals = possible_rivals(before.prior, history)
    own, *others = (best_size(prior, history) for prior in (before.prior, *rivals))
    best, *others = sorted([own, *others], key=lambda candidate: -candidate.evidence)
    chosen, now = best if choose_chemistry else own, before
    has_fitted = before.refits and before.fits
    if chosen is not own or _size_is_open(before) or not has_fitted:
        prior = chosen.prior if chosen.size_shows else chosen.prior.resized(before.prior.base.capacity_ah)
        now = replace(
            now, prior=prior, estimate=chosen.start if chosen.size_shows else Estimate.before_data(prior)
        )
    refuted = best.evidence > chosen.evidence + DECISIVE and not (has_fitted and len(history) > YOUNG_POINTS)
    decisive = all(best.evidence > other.evidence + DECISIVE for other in others)
    now = replace(
        now,
        chemistry_is_sure=chosen is best and decisive and not still_rises(history),
        looks_like=best.prior.chemistry.name if refuted else "",
    )
    if refuted:
        return _no_fit(now, history)
    if not chosen.size_shows:
        return Lesson(now.with_history(history), None if chosen is own else now.prior.given)
    return _refine(before, now, history)


def _size_is_open(knowledge: Knowledge) -> bool:
    settled = knowledge.refits and knowledge.estimate.capacity_sigma < SETTLED_SIZE
    return not (knowledge.prior.sized or settled)


def _refine(before: Knowledge, now: Knowledge, history: History) -> Lesson:
    """`now` is `before`, perhaps with another chemistry or size."""
    start = placed(now.prior, history, now.estimate)
    if now.adopted and (first := swapped_at(now.prior, history, start, len(before.estimate.soc))):
        afresh = now.restarted(prior_for(now.prior.given, now.prior.sized))
        lesson = _learn(afresh, history.newest(len(history) - first), choose_chemistry=False)
        return Lesson(lesson.knowledge, lesson.model or now.prior.given, first)
    resized = other_size(now.prior, history, start) if len(history) < YOUNG_POINTS else None
    estimate = refit(now.prior, history, resized or start)
    if smaller := much_smaller(now.prior, history, estimate):
        now, estimate = replace(now, estimate=smaller, adopted=True), smaller
    problem = Problem(now.prior, history, estimate)
    if not problem.fits():
        if Problem(now.prior, history, start).fits():
            return Lesson(replace(now, estimate=start).with_history(history), None)
        return _no_fit(now.restarted(now.prior), history)
    now = replace(now, fits=True, refits=now.refits + 1)
    as_given = now.prior.keeps_circuit and not now.adopted
    if now.estimate is before.estimate or as_given:
        gain = problem.held_out_gain(start, first_new=len(before.estimate.soc))
        too_soon = now.prior.is_fitted and history.travel(estimate.capacity_ah).sum() < LAB_FIT_TRAVEL
        margin = LAB_FIT_MARGIN * as_given
        if as_given and dead_band_matters(history.dead_band_a, estimate.capacity_ah):
            margin = -np.inf  # only a calibration tells the agents of it
        if (as_given and too_soon) or not gain > margin:
            return Lesson(replace(now, estimate=_confirmed(start, estimate)).with_history(history), None)
    now = replace(now, estimate=estimate, adopted=True).with_history(history)
    return Lesson(now, assemble(now.prior, estimate, history.temperature_c))


def _confirmed(kept: Estimate, refitted: Estimate) -> Estimate:
    """The estimate in use, with the error that a refit which did no better says it may have."""
    apart = np.array([1 - refitted.rated.capacity_ah / kept.rated.capacity_ah, 0.0])
    return replace(kept, ends_covariance=refitted.rated.ends_covariance + np.outer(apart, apart))


def _no_fit(knowledge: Knowledge, history: History) -> Lesson:
    knowledge = replace(knowledge, fits=False, adopted=False).with_history(history)
    model = knowledge.prior.given
    errors = model.uncertainty.replace(rest_v=constant(WORST_ERROR_V), anchor_soc=constant(UNKNOWN_SOC))
    return Lesson(knowledge, model.replace(version=2, uncertainty=errors))
