"""The textbook matrix equations, for all cells at once.

The cell is the last axis and the innermost loop, so that the processor takes several in one instruction.
P is symmetric, and only its upper triangle is kept.
"""

from cell_agent.compiled import lean
from cell_agent.estimators.ekf.state import INVERSE_CAPACITY, OFFSET, SOC, STATES
from cell_agent.samples import Floats


@lean
def upper(a: int, b: int) -> tuple[int, int]:
    return min(a, b), max(a, b)


@lean
def predict_covariance(P: Floats, F: Floats, by_offset: Floats, by_capacity: Floats, Q: Floats) -> None:
    """P' = F P F^T + Q. Both are diagonal, but for F[SOC, OFFSET] and F[SOC, INVERSE_CAPACITY]."""
    states, _, cells = P.shape
    for b in range(states):
        with_offset, with_gain = P[upper(OFFSET, b)], P[upper(INVERSE_CAPACITY, b)]
        for cell in range(cells):
            P[SOC, b, cell] += by_offset[cell] * with_offset[cell] + by_capacity[cell] * with_gain[cell]
    for cell in range(cells):
        P[SOC, SOC, cell] += (
            by_offset[cell] * P[SOC, OFFSET, cell] + by_capacity[cell] * P[SOC, INVERSE_CAPACITY, cell]
        )
    for a in range(states):
        for b in range(a, states):
            kept, added = F[a] * F[b], Q[a] if a == b else 0.0
            for cell in range(cells):
                P[a, b, cell] = kept * P[a, b, cell] + added


@lean
def update(x: Floats, P: Floats, H: Floats, R: Floats, innovation_v: Floats, PH: Floats, K: Floats) -> None:
    """S = H P H^T + R,  K = P H^T / S,  x' = x + K innovation,  P' = P - K H P

    An infinite R changes nothing. R is overwritten with S.
    """
    states, _, cells = P.shape
    S = R
    for a in range(states):
        for cell in range(cells):
            total = 0.0
            for b in range(STATES):
                total += P[min(a, b), max(a, b), cell] * H[b, cell]
            PH[a, cell] = total
            S[cell] += H[a, cell] * total
    for a in range(states):
        for cell in range(cells):
            K[cell] = PH[a, cell] / S[cell]
            x[a, cell] += K[cell] * innovation_v[cell]
        for b in range(a, states):
            for cell in range(cells):
                P[a, b, cell] -= K[cell] * PH[b, cell]
