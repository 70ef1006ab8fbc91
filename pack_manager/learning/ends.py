"""Where full and empty lie, given the part of the curve that the pack has shown.

Every curve of the family is slid, stretched and rebalanced onto that part. The ones that fit say what lies
beyond it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cell_agent.compiled import kernel
from cell_agent.samples import Floats
from pack_manager.learning.family import KNOTS, MODES
from pack_manager.learning.prior import Prior

SURVIVORS = (450, 200, 120, 80, 80, 80)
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


class _Seen(NamedTuple):
    """What the data says of a curve: `target - curve @ whitening` is standard normal."""

    whitening: Floats
    target: Floats
    degrees: float
    capacity_ah: float
    top_soc: float
    reached: Floats
    """For each curve, the SOC at which it has the voltage that `top_soc` has surely reached."""


class _Tries(NamedTuple):
    """Each has a row for each curve that is still in the search."""

    unknowns: Floats
    """Empty, full, and the amplitude of each mode."""
    cost: Floats
    step: Floats
    """Gauss and Newton's."""
    covariance: Floats
    squared_misfit: Floats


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
    shown = strengths / (1 + strengths)
    whitening = np.linalg.solve(root.T, modes) * np.sqrt(shown)
    target = ocv_v @ whitening + gradient @ root @ modes / np.sqrt(strengths * (1 + strengths))
    family = prior.family
    seen = _Seen(whitening, target, float(shown.sum()), capacity_ah, top[0], family.soc_at(top[1]))

    curves, damping = np.arange(len(family.weight)), np.ones(len(family.weight))
    start = np.zeros((len(curves), 2 + MODES))
    start[:, :2] = [0, 1] + np.random.default_rng(0).normal(0, 1, (len(curves), 2)) * spread * (
        len(curves) > 1
    )
    best = _try(prior, seen, curves, start)
    for survivors in SURVIVORS:
        kept = np.argsort(best.cost - np.log(family.weight[curves]), kind="stable")[:survivors]
        curves, damping, best = curves[kept], damping[kept], _Tries(*(part[kept] for part in best))
        step = best.step * damping[:, None]
        step /= np.maximum(np.abs(step[:, :2]).max(axis=1, keepdims=True) / LARGEST_STEP_SOC, 1)
        tried = _try(prior, seen, curves, best.unknowns + step)
        better = tried.cost < best.cost
        damping = np.where(better, np.minimum(2 * damping, 1), damping / 4)
        for part, new in zip(best, tried, strict=True):
            part[better] = new[better]

    log_weight = np.log(family.weight[curves]) - best.cost + 0.5 * np.log(np.linalg.det(best.covariance))
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    mean = weight @ best.unknowns[:, :2]
    apart = best.unknowns[:, :2] - mean
    return Ends(
        float(mean[0]),
        float(mean[1]),
        np.tensordot(weight, best.covariance[:, :2, :2], 1) + (weight * apart.T) @ apart,
        np.asarray(np.bincount(curves, weight, len(family.weight)), float),
        float(np.sqrt(weight @ best.squared_misfit)),
    )


def _try(prior: Prior, seen: _Seen, curves: NDArray[np.intp], unknowns: Floats) -> _Tries:
    family, empty, amplitudes = prior.family, unknowns[:, 0], unknowns[:, 2:]
    span = np.maximum(unknowns[:, 1] - empty, 0.2)
    laid = np.empty((len(curves), 1 + unknowns.shape[1], len(KNOTS)))
    _lay(family.ocv_v, family.modes_v, curves, unknowns, span, laid)
    whitened = (laid.reshape(-1, len(KNOTS)) @ seen.whitening).reshape(*laid.shape[:2], -1)
    miss, slopes = seen.target - whitened[:, 0], whitened[:, 1:]
    misfit = (MISFIT_DEGREES + (miss**2).sum(axis=1)) / (MISFIT_DEGREES + seen.degrees)
    trust = 1 / np.maximum(misfit, 0.5)
    normal = trust[:, None, None] * (slopes @ slopes.transpose(0, 2, 1))
    pull = trust[:, None] * (slopes @ miss[:, :, None])[:, :, 0]
    cost = (MISFIT_DEGREES + seen.degrees) * np.log(misfit) + (amplitudes**2).sum(axis=1)
    normal[:, 2:, 2:] += np.eye(MODES)
    pull[:, 2:] -= amplitudes

    def penalise(sigmas: Floats, by_empty: Floats, by_full: Floats, tail: Floats) -> None:
        by_ends = np.column_stack([by_empty, by_full])
        normal[:, :2, :2] += by_ends[:, :, None] * by_ends[:, None] / np.maximum(tail, 1)[:, None, None]
        pull[:, :2] -= by_ends * (sigmas / tail)[:, None]

    usual_ah = prior.capacity_ah * (1.0 if prior.inherited_sigma else family.health[curves])
    size = np.log(span * seen.capacity_ah / usual_ah)
    steeper = ABOVE_MEASURED if prior.inherited_sigma else ABOVE_NAMEPLATE
    per_sigma, one = (
        np.where((size > 0) & prior.sized, steeper, 1.0) / prior.capacity_sigma,
        np.ones(len(span)),
    )
    tail = (CAPACITY_DEGREES + (size * per_sigma) ** 2) / (CAPACITY_DEGREES + 1)
    penalise(size * per_sigma, -per_sigma / span, per_sigma / span, tail)

    shift = (empty + unknowns[:, 1] - 1) / (2 * SHIFT_SIGMA)
    penalise(shift, one / (2 * SHIFT_SIGMA), one / (2 * SHIFT_SIGMA), one)

    top_soc = (seen.top_soc - empty) / span
    short = np.maximum(seen.reached[curves] - top_soc, 0.0) / REACHED_SIGMA
    per_sigma = (short > 0) / (span * REACHED_SIGMA)
    penalise(short, (1 - top_soc) * per_sigma, top_soc * per_sigma, one)

    cost += (CAPACITY_DEGREES + 1) * np.log(tail) + shift**2 + short**2
    covariance = np.linalg.inv(normal)
    return _Tries(unknowns.copy(), cost / 2, (covariance @ pull[:, :, None])[:, :, 0], covariance, misfit)


@kernel
def _lay(
    ocv_v: Floats, modes_v: Floats, curves: NDArray[np.intp], unknowns: Floats, span: Floats, laid: Floats
) -> None:
    """Put each curve on the fit's knots, followed by its slopes by each unknown."""
    for n in range(len(curves)):
        curve, low = curves[n], 0
        for knot in range(len(KNOTS)):
            soc = (KNOTS[knot] - unknowns[n, 0]) / span[n]
            while low < len(KNOTS) - 2 and KNOTS[low + 1] < soc:
                low += 1
            width = KNOTS[low + 1] - KNOTS[low]
            part, low_v, high_v = (soc - KNOTS[low]) / width, ocv_v[curve, low], ocv_v[curve, low + 1]
            for mode in range(MODES):
                low_mode_v, high_mode_v = modes_v[curve, mode, low], modes_v[curve, mode, low + 1]
                laid[n, 3 + mode, knot] = low_mode_v + part * (high_mode_v - low_mode_v)
                low_v += unknowns[n, 2 + mode] * low_mode_v
                high_v += unknowns[n, 2 + mode] * high_mode_v
            slope_v = (high_v - low_v) / (width * span[n])
            laid[n, 0, knot] = low_v + part * (high_v - low_v)
            laid[n, 1, knot], laid[n, 2, knot] = slope_v * (soc - 1), -slope_v * soc
