"""One round of learning: choose where to start, refit, and decide whether the result is to be used."""

from dataclasses import dataclass, replace

import numpy as np

from cell_agent.model import CellModel
from cell_agent.tables import constant
from pack_manager.learning.assembly import assemble
from pack_manager.learning.estimate import UNKNOWN_SOC, Estimate
from pack_manager.learning.history import History
from pack_manager.learning.knowledge import Knowledge
from pack_manager.learning.placement import placed
from pack_manager.learning.prior import rivals_of
from pack_manager.learning.recognition import DECISIVE, best_size
from pack_manager.learning.refit import WORST_ERROR_V, Problem, refit

SETTLED_SIZE = 0.15
"""A size that nobody gave is searched for anew until it is known this well."""
LAB_FIT_MARGIN = 30.0
"""By how much of chi squared a refit must beat a lab fit that is still as it was given."""
YOUNG_POINTS = 200


@dataclass(frozen=True)
class Lesson:
    knowledge: Knowledge
    model: CellModel | None
    """To be used from now on. None leaves the one in use."""


def learn(before: Knowledge, history: History, choose_chemistry: bool) -> Lesson:
    with np.errstate(all="ignore"):
        try:
            return _learn(before, history, choose_chemistry)
        except (
            ValueError,
            np.linalg.LinAlgError,
        ):  # the points contradict any cell so badly that no fit exists
            return _no_fit(before.restarted(before.prior), history)


def _learn(before: Knowledge, history: History, choose_chemistry: bool) -> Lesson:
    now = before
    size_is_open = not before.prior.sized and not (
        before.refits and before.estimate.capacity_sigma < SETTLED_SIZE
    )
    if size_is_open or not (before.refits and before.fits and before.chemistry_is_sure):
        own, *rivals = (best_size(prior, history) for prior in (before.prior, *rivals_of(before.prior)))
        best, *others = sorted([own, *rivals], key=lambda candidate: -candidate.evidence)
        chosen = best if choose_chemistry else own
        refuted = best.evidence > chosen.evidence + DECISIVE and not (
            before.refits and before.fits and len(history) > YOUNG_POINTS
        )
        if chosen is not own or size_is_open or not (before.refits and before.fits):
            now = replace(
                before,
                prior=chosen.prior
                if chosen.size_shows
                else chosen.prior.resized(before.prior.base.capacity_ah),
            )
            now = replace(
                now, estimate=chosen.start if chosen.size_shows else Estimate.before_data(now.prior)
            )
        now = replace(
            now,
            chemistry_is_sure=chosen is best
            and all(best.evidence > other.evidence + DECISIVE for other in others),
            looks_like=best.prior.chemistry.name if refuted else "",
        )
        if refuted:
            return _no_fit(now, history)
        if not chosen.size_shows:
            return Lesson(now.with_history(history), None if chosen is own else _unlearned(now))

    start = placed(now.prior, history, now.estimate)
    estimate = refit(now.prior, history, start)
    problem = Problem(now.prior, history, estimate)
    if not problem.fits():
        if Problem(now.prior, history, start).fits():
            return Lesson(replace(now, estimate=start).with_history(history), None)
        return _no_fit(now.restarted(now.prior), history)
    now = replace(now, fits=True)
    as_given = now.prior.keeps_circuit and not now.adopted
    if now.estimate is before.estimate or as_given:
        gain = problem.held_out_gain(start, first_new=len(before.estimate.soc))
        if not gain > LAB_FIT_MARGIN * as_given:
            return Lesson(
                replace(now, estimate=_confirmed(start, estimate), refits=now.refits + 1).with_history(
                    history
                ),
                None,
            )
    now = replace(now, estimate=estimate, refits=now.refits + 1, adopted=True).with_history(history)
    return Lesson(now, assemble(now.prior, estimate, history.temperature_c))


def _confirmed(kept: Estimate, refitted: Estimate) -> Estimate:
    """The estimate in use, with the error that a refit which did no better says it may have."""
    apart = np.array([1 - refitted.rated.capacity_ah / kept.rated.capacity_ah, 0.0])
    return replace(kept, ends_covariance=refitted.rated.ends_covariance + np.outer(apart, apart))


def _no_fit(knowledge: Knowledge, history: History) -> Lesson:
    knowledge = replace(knowledge, fits=False, adopted=False).with_history(history)
    model = _unlearned(knowledge)
    errors = model.uncertainty.replace(rest_v=constant(WORST_ERROR_V), anchor_soc=constant(UNKNOWN_SOC))
    return Lesson(knowledge, model.replace(version=2, uncertainty=errors))


def _unlearned(knowledge: Knowledge) -> CellModel:
    return knowledge.prior.given
