"""Maybeck's estimate of the process noise, as in Table I of Charkhgard and Farrokhi 2010.

The paper's equation 9 differs from that table, since it lacks a minus. Alone, this Q falls to zero.
"""

import numpy as np

from cell_agent.compiled import kernel
from cell_agent.samples import Floats

WINDOW = 5


def new_windows(cells: int, states: int) -> Floats:
    """The last terms of the sum, oldest first, for each cell."""
    return np.zeros((cells, WINDOW, states, states))


@kernel
def remember(window: Floats, x_before: Floats, P_before: Floats, x: Floats, P: Floats) -> None:
    """Add the term G v v' G' - (A P A' - P) of one update. G v is how far that update moved the state."""
    for a in range(len(x)):
        for b in range(len(x)):
            for j in range(WINDOW - 1):
                window[j, a, b] = window[j + 1, a, b]
            window[-1, a, b] = (x[a] - x_before[a]) * (x[b] - x_before[b]) - (P_before[a, b] - P[a, b])


@kernel
def add_process_noise(window: Floats, P: Floats) -> None:
    """P = P + Q, where Q is the window's mean with its negative eigenvalues set to zero."""
    Q = np.zeros(P.shape)
    for j, a, b in np.ndindex(window.shape):
        Q[a, b] += window[j, a, b] / WINDOW
    values, vectors = np.linalg.eigh(Q)
    for j, a, b in np.ndindex(len(P), len(P), len(P)):
        P[a, b] += max(values[j], 0.0) * (vectors[a, j] * vectors[b, j])
