"""The states of the Kalman filter that measures a cell against the reference cell, and how they move.

Filter `i` is `x[i]` with covariance `P[i]`. Every state is the cell's difference from the reference.
"""

import math

from cell_agent.compiled import lean_kernel
from cell_agent.samples import Floats

TOP_OFFSET = 0
"""Its SOC when the reference is full."""
INVERSE_CAPACITY = 1
"""How much further its SOC moves: the reference's capacity over its own, less 1."""
LOST_LITHIUM = 2
"""As a fraction of the capacity. It shifts the negative electrode's part of the curve, and leaves the top."""
LEAK = 3
"""SOC lost per day."""
OHMIC = 4
"""Resistance that acts at once, as a bad joint does, as a fraction of the model's pulse resistance."""
POLARISATION = 5
"""Overpotential of the same shape as the model's, as a fraction of it."""
BIAS = 6
"""The voltage sensor's offset, in volts."""
MODEL_ERROR = 7
"""A Gauss-Markov process of variance 1. It lasts while the SOC stays put, so that a long rest counts as one
piece of evidence and not as a thousand."""
STATES = 8

PRIOR_SIGMA = (0.06, 0.08, 0.06, 0.005, 0.5, 0.15, 0.0015, 1.0)
"""Wide enough for a faulty cell. `explanation` allows for most cells being sound."""
OUTLIER_SIGMAS = 3.5
WALK_PER_ROOT_DAY = (0.0005, 0.001, 0.0005, 0.002, 0.01, 0.01, 0.0, 0.0)


@lean_kernel
def reopen(x: Floats, P: Floats, i: int) -> None:
    """Forget all about a cell."""
    for j in range(STATES):
        x[i, j] = 0.0
        for k in range(STATES):
            P[i, j, k] = PRIOR_SIGMA[j] ** 2 if j == k else 0.0


@lean_kernel
def predict(x: Floats, P: Floats, i: int, days: float) -> None:
    """TOP_OFFSET -= LEAK days, and every state takes its random walk."""
    x[i, TOP_OFFSET] -= days * x[i, LEAK]
    for k in range(STATES):
        P[i, TOP_OFFSET, k] -= days * P[i, LEAK, k]
    P[i, TOP_OFFSET, TOP_OFFSET] -= days * P[i, TOP_OFFSET, LEAK]
    P[i, TOP_OFFSET, TOP_OFFSET] += WALK_PER_ROOT_DAY[LEAK] ** 2 * days**3 / 3
    for k in range(STATES):
        P[i, k, TOP_OFFSET] = P[i, TOP_OFFSET, k]
        P[i, k, k] += WALK_PER_ROOT_DAY[k] ** 2 * days


@lean_kernel
def renew_model_error(x: Floats, P: Floats, i: int, kept: float) -> None:
    """MODEL_ERROR *= kept, with fresh noise that keeps its variance at 1."""
    x[i, MODEL_ERROR] *= kept
    for k in range(MODEL_ERROR):
        P[i, k, MODEL_ERROR] = P[i, MODEL_ERROR, k] = kept * P[i, MODEL_ERROR, k]
    P[i, MODEL_ERROR, MODEL_ERROR] = kept * kept * P[i, MODEL_ERROR, MODEL_ERROR] + 1.0 - kept * kept


@lean_kernel
def project(x: Floats, P: Floats, i: int, H: Floats, PH: Floats) -> tuple[float, float]:
    """H x and its sigma. Also fills PH."""
    mean, variance = 0.0, 0.0
    for j in range(STATES):
        total = 0.0
        for k in range(STATES):
            total += P[i, j, k] * H[k]
        PH[j] = total
        mean, variance = mean + H[j] * x[i, j], variance + H[j] * total
    return mean, math.sqrt(max(variance, 1e-14))


@lean_kernel
def correct(
    x: Floats, P: Floats, i: int, H: Floats, PH: Floats, innovation: float, noise: float, trust: float
) -> tuple[float, float]:
    """x += K innovation and P -= K H P, with K = P H' / S. Returns the innovation in sigmas, and 1 / S.

    One beyond `OUTLIER_SIGMAS` is taken as noisier, so that a wild reading cannot move the state far.
    The states of charge and capacity get only `trust` of their gain (Schmidt's filter). PH is left as K S.
    """
    S = project(x, P, i, H, PH)[1] ** 2 + noise
    sigmas = innovation / math.sqrt(S)
    weight = 1.0 / (S * max(1.0, (sigmas / OUTLIER_SIGMAS) ** 2))
    _move(x, P, i, PH, weight * innovation, weight)
    if trust < 1.0:
        for j in range(LEAK + 1):
            x[i, j] -= (1.0 - trust) * PH[j] * weight * innovation
            for k in range(LEAK + 1):
                P[i, j, k] += PH[j] * PH[k] * weight * (1.0 - trust) ** 2
        for j in range(LEAK + 1):
            PH[j] *= trust
    return max(-OUTLIER_SIGMAS, min(OUTLIER_SIGMAS, sigmas)), weight


@lean_kernel
def truncate(x: Floats, P: Floats, i: int, PH: Floats, sigmas: float, sigma: float) -> None:
    """Take in that H x lies beyond a bound, which is `sigmas` times `sigma` from its mean, with sign."""
    beyond = min(abs(sigmas), OUTLIER_SIGMAS)
    hazard = math.sqrt(2 / math.pi) * math.exp(-beyond * beyond / 2) / math.erfc(beyond / math.sqrt(2))
    _move(x, P, i, PH, math.copysign(hazard / sigma, sigmas), hazard * (hazard - beyond) / sigma**2)


@lean_kernel
def _move(x: Floats, P: Floats, i: int, PH: Floats, pull: float, weight: float) -> None:
    for j in range(STATES):
        x[i, j] += PH[j] * pull
        for k in range(STATES):
            P[i, j, k] -= PH[j] * PH[k] * weight
