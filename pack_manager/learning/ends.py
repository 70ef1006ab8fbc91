"""Where full and empty lie, given the part of the curve that the pack has shown.

Every curve of the family is slid and stretched onto that part. The ones that fit say what lies beyond it.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cell_agent.samples import Floats
from pack_manager.learning.chemistries import KNOTS, Family
from pack_manager.learning.prior import Prior

SURVIVORS = (700, 400, 250, 150, 150, 150)
"""How many of the curves go into each further round of the search."""
LARGEST_STEP_SOC = 0.05
SHIFT_SIGMA = 0.15
REACHED_SIGMA = 0.015
CAPACITY_DEGREES = 3.0
"""Of Student's t distribution: a worn or mislabelled pack is far from its nameplate."""
ABOVE_NAMEPLATE, ABOVE_MEASURED = 1.3, 2.5
"""The prior is this much narrower upwards. A capacity that was once measured hardly ever rises."""
MISFIT_DEGREES = 8.0
"""The same for the discrepancy, whose size is itself uncertain."""


@dataclass(frozen=True)
class Ends:
    """On the SOC axis of the fit that they were found from."""

    empty: float
    full: float
    covariance: Floats
    weight: Floats
    """The posterior probability of each curve of the family."""
    misfit: float
    """How many times the expected discrepancy the best curves are off."""


def find_ends(
    prior: Prior,
    ocv_v: Floats,
    information: Floats,
    gradient: Floats,
    discrepancy: Floats,
    capacity_ah: float,
    spread: Floats,
    top: tuple[float, float],
) -> Ends:
    """The data's log-likelihood of a curve `ocv_v + d` is `gradient d - d information d / 2`.

    `spread` is how far from 0 and 1 the search for each end begins. `top` is a SOC, and a voltage that the
    curve has surely reached by then: the likelihood is a tangent's, and would let a knee slide away.
    """
    root = np.linalg.cholesky(discrepancy)
    strengths, modes = np.linalg.eigh(root.T @ information @ root)
    strengths, modes = strengths[strengths > 0.01], modes[:, strengths > 0.01]
    seen = strengths / (1 + strengths)
    whitening = np.linalg.solve(root.T, modes) * np.sqrt(seen)
    target = ocv_v @ whitening + gradient @ root @ modes / np.sqrt(strengths * (1 + strengths))
    degrees = float(seen.sum())

    family = prior.family
    scatter = np.random.default_rng(0).normal(0, 1, (len(family.weight), 2)) * spread
    ends = np.array([0.0, 1.0]) + scatter * (len(family.weight) > 1)
    reached = np.array([np.interp(top[1], curve, KNOTS) for curve in family.ocv_v])

    def attempt(curves: NDArray[np.intp], ends: Floats) -> list[Floats]:
        own = replace(
            prior, family=Family(family.ocv_v[curves], family.weight[curves], family.health[curves])
        )
        return _try(own, ends, whitening, target, degrees, capacity_ah, (top[0], reached[curves]))

    curves, damping = np.arange(len(ends)), np.ones(len(ends))
    best = attempt(curves, ends)
    for survivors in SURVIVORS:
        kept = np.argsort(best[1] - np.log(family.weight[curves]), kind="stable")[:survivors]
        curves, damping, best = curves[kept], damping[kept], [part[kept] for part in best]
        step = best[2] * damping[:, None]
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / LARGEST_STEP_SOC, 1)
        tried = attempt(curves, best[0] + step)
        better = tried[1] < best[1]
        damping = np.where(better, np.minimum(2 * damping, 1), damping / 4)
        for part, new in zip(best, tried, strict=True):
            part[better] = new[better]
    ends, cost, _, covariances, misfits = best

    log_weight = np.log(family.weight[curves]) - cost + 0.5 * np.log(np.linalg.det(covariances))
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    mean = weight @ ends
    covariance = np.tensordot(weight, covariances, 1) + (weight * (ends - mean).T) @ (ends - mean)
    of_all = np.bincount(curves, weight, len(family.weight))
    return Ends(
        float(mean[0]),
        float(mean[1]),
        covariance,
        np.asarray(of_all, float),
        float(np.sqrt(weight @ misfits)),
    )


def _try(
    prior: Prior,
    ends: Floats,
    whitening: Floats,
    target: Floats,
    degrees: float,
    capacity_ah: float,
    reached: tuple[float, Floats],
) -> list[Floats]:
    """For each curve: its ends, their cost, the Gauss-Newton step, their covariance, the squared misfit."""
    curves, span = prior.family.ocv_v, np.maximum(ends[:, 1] - ends[:, 0], 0.2)
    soc = (KNOTS - ends[:, :1]) / span[:, None]
    low = np.clip(np.searchsorted(KNOTS, soc) - 1, 0, len(KNOTS) - 2)
    low_v, high_v = (np.take_along_axis(curves, low + side, axis=1) for side in (0, 1))
    slope_v = (high_v - low_v) / np.diff(KNOTS)[low]
    miss = target - (low_v + slope_v * (soc - KNOTS[low])) @ whitening
    by_ends = np.stack([(slope_v * part / span[:, None]) @ whitening for part in (soc - 1, -soc)], axis=1)
    misfit = (MISFIT_DEGREES + (miss**2).sum(axis=1)) / (MISFIT_DEGREES + degrees)
    trust = 1 / np.maximum(misfit, 0.5)

    usual_ah = prior.capacity_ah * (1.0 if prior.inherited_sigma else prior.family.health)
    size = np.log(span * capacity_ah / usual_ah) / prior.capacity_sigma
    steeper = np.where(
        (size > 0) & prior.sized, ABOVE_MEASURED if prior.inherited_sigma else ABOVE_NAMEPLATE, 1.0
    )
    size *= steeper
    tail = (CAPACITY_DEGREES + size**2) / (CAPACITY_DEGREES + 1)
    by_size = np.array([-1.0, 1.0]) * (steeper / (span * prior.capacity_sigma))[:, None]
    shift, by_shift = (ends.sum(axis=1) - 1) / (2 * SHIFT_SIGMA), np.full(2, 0.5 / SHIFT_SIGMA)

    top_soc = (reached[0] - ends[:, 0]) / span
    short = np.maximum(reached[1] - top_soc, 0.0) / REACHED_SIGMA
    by_short = np.column_stack([1 - top_soc, top_soc]) * ((short > 0) / (span * REACHED_SIGMA))[:, None]

    cost = (MISFIT_DEGREES + degrees) * np.log(misfit) + (CAPACITY_DEGREES + 1) * np.log(tail)
    cost = (cost + shift**2 + short**2) / 2
    normal = trust[:, None, None] * (by_ends @ by_ends.transpose(0, 2, 1)) + np.outer(by_shift, by_shift)
    normal += by_size[:, :, None] * by_size[:, None] / np.maximum(tail, 1)[:, None, None]
    normal += by_short[:, :, None] * by_short[:, None]
    pull = trust[:, None] * (by_ends @ miss[:, :, None])[:, :, 0] - by_size * (size / tail)[:, None]
    pull -= by_short * short[:, None]
    covariance = np.linalg.inv(normal)
    step = (covariance @ (pull - np.outer(shift, by_shift))[:, :, None])[:, :, 0]
    return [ends.copy(), cost, step, covariance, misfit]
