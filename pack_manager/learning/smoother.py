"""A Kalman filter and smoother over the points, for the two things that change from one to the next.

    y = slope w + sigma e + noise

`w` is how far the SOC has strayed from the count: a random walk. `e` is the model's error: a Gauss-Markov
process of variance 1. Filtering each column of a regression alike turns it into ordinary least squares
(de Jong's augmented filter).
"""

import math

import numpy as np

from cell_agent.compiled import kernel
from cell_agent.samples import Floats

# The rows of `chain`, which has a column for each point.
SLOPE, SIGMA, NOISE_VARIANCE, STEP_VARIANCE, KEPT = range(5)


@kernel
def whiten(chain: Floats, columns: Floats, last_w: Floats, gains: Floats) -> float:
    """Replace each column by its innovations over their sigma. Returns the variance of the last `w`.

    `last_w` gets the last `w` as each column implies it, and `gains` what `smooth` needs.
    """
    e = np.zeros(len(last_w))
    ww, we, ee = 0.0, 0.0, 1.0
    for n in range(len(columns)):
        slope, sigma, kept = chain[SLOPE, n], chain[SIGMA, n], chain[KEPT, n]
        ww, we, ee = ww + chain[STEP_VARIANCE, n], kept * we, kept * kept * (ee - 1.0) + 1.0
        with_w, with_e = ww * slope + we * sigma, we * slope + ee * sigma
        variance = slope * with_w + sigma * with_e + chain[NOISE_VARIANCE, n]
        gain_w, gain_e, per_sigma = with_w / variance, with_e / variance, 1 / math.sqrt(variance)
        for k in range(len(e)):
            innovation = columns[n, k] - slope * last_w[k] - sigma * kept * e[k]
            last_w[k] += gain_w * innovation
            e[k] = kept * e[k] + gain_e * innovation
            columns[n, k] = innovation * per_sigma
        ww, we, ee = ww - gain_w * with_w, we - gain_w * with_e, ee - gain_e * with_e
        gains[0, n], gains[1, n], gains[2, n] = gain_w, gain_e, per_sigma
    return ww


@kernel
def smooth(chain: Floats, gains: Floats, whitened: Floats, steps: Floats) -> None:
    """The likeliest step of `w` at each point, from one whitened column (Bryson and Frazier's smoother)."""
    pull_w, pull_e = 0.0, 0.0
    for n in range(len(whitened) - 1, -1, -1):
        left = whitened[n] * gains[2, n] - gains[0, n] * pull_w - gains[1, n] * pull_e
        pull_w += chain[SLOPE, n] * left
        pull_e = chain[KEPT, n] * (pull_e + chain[SIGMA, n] * left)
        steps[n] = chain[STEP_VARIANCE, n] * pull_w
