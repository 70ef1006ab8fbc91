"""The small Kalman filter behind every health figure, and the median that it leans on.

Each cell has one, which measures the cell against the pack's centre. The centre has one too, which
measures it against the cell model. Filter `i` is `x[i]` with covariance `P[i]`.
"""

import math

from cell_agent.compiled import lean_kernel
from cell_agent.samples import Floats

SOC = 0
"""A cell's SOC less the centre's. For the centre, its SOC."""
SWING = 1
"""How much further the SOC moves than the reference's, as a share: reference capacity / capacity - 1."""
LEAK = 2
"""SOC lost per day. For the centre this is mostly the current sensor's offset."""
OHMIC = 3
"""Extra resistance that acts at once, as a bad joint does, in shares of the model's pulse resistance."""
POLARISATION = 4
"""Extra overpotential of the same shape as the model's, as a share of it."""
BIAS = 5
"""The voltage sensor's offset, in volts."""
MISFIT = 6
"""What the model gets wrong hereabouts, in standard deviations. It lasts while the SOC stays put, so a
long rest counts as one piece of evidence and not as a thousand."""
STATES = 7

DAY_S = 86400.0
OUTLIER_SIGMAS = 3.5
MISFITS_REMEMBERED = 10.0
SIGMAS_PER_MEDIAN_DEVIATION = 1.48


@lean_kernel
def predict(x: Floats, P: Floats, i: int, travel: float, days: float) -> None:
    """SOC += SWING * travel - LEAK * days. Callers add the process noise."""
    x[i, SOC] += travel * x[i, SWING] - days * x[i, LEAK]
    for k in range(STATES):
        P[i, SOC, k] += travel * P[i, SWING, k] - days * P[i, LEAK, k]
    P[i, SOC, SOC] += travel * P[i, SOC, SWING] - days * P[i, SOC, LEAK]
    for k in range(STATES):
        P[i, k, SOC] = P[i, SOC, k]


@lean_kernel
def renew_misfit(x: Floats, P: Floats, i: int, kept: float) -> None:
    """MISFIT *= kept, with fresh noise that keeps its variance at 1."""
    x[i, MISFIT] *= kept
    for k in range(MISFIT):
        P[i, k, MISFIT] = P[i, MISFIT, k] = kept * P[i, MISFIT, k]
    P[i, MISFIT, MISFIT] = kept * kept * P[i, MISFIT, MISFIT] + 1.0 - kept * kept


@lean_kernel
def resize_misfit(x: Floats, P: Floats, i: int, before_v: float, now_v: float) -> float:
    """An error that grows or shrinks is partly another error. Were it not, the change would pass for data."""
    kept = math.sqrt(min(before_v, now_v) / max(before_v, now_v))
    renew_misfit(x, P, i, kept)
    return kept


@lean_kernel
def correct(
    x: Floats, P: Floats, i: int, H: Floats, PH: Floats, innovation: float, noise: float
) -> tuple[float, float]:
    """x += K innovation and P -= K H P, with K = P H' / S. Returns the innovation in sigmas, and 1 / S.

    One beyond `OUTLIER_SIGMAS` is taken as noisier, so that a wild reading cannot move the state far.
    """
    S = noise
    for j in range(STATES):
        total = 0.0
        for k in range(STATES):
            total += P[i, j, k] * H[k]
        PH[j] = total
        S += H[j] * total
    sigmas = innovation / math.sqrt(S)
    weight = 1.0 / (S * max(1.0, (sigmas / OUTLIER_SIGMAS) ** 2))
    for j in range(STATES):
        x[i, j] += PH[j] * weight * innovation
        for k in range(STATES):
            P[i, j, k] -= PH[j] * PH[k] * weight
    return max(-OUTLIER_SIGMAS, min(OUTLIER_SIGMAS, sigmas)), weight


@lean_kernel
def move_soc(x: Floats, P: Floats, i: int, soc: float, sigma: float) -> None:
    """Give SOC a new mean and sigma. The other states follow as far as they are correlated with it."""
    before, shift = P[i, SOC, SOC], soc - x[i, SOC]
    shrink = 1.0 - sigma**2 / before
    for j in range(STATES - 1, SOC - 1, -1):  # SOC's own row last, since all the others read it
        x[i, j] += P[i, SOC, j] / before * shift
        gain = P[i, SOC, j] / before * shrink
        for k in range(STATES):
            P[i, j, k] -= gain * P[i, SOC, k]


@lean_kernel
def median(values: Floats, count: int) -> float:
    """Of the first `count` values, which it reorders (Wirth's selection). NaN if there are none."""
    if count == 0:
        return math.nan
    middle, low, high = count // 2, 0, count - 1
    while low < high:
        pivot, left, right = values[middle], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while pivot < values[right]:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < middle:
            low = left
        if middle < left:
            high = right
    below = values[middle] if count % 2 else values[0]
    for k in range(middle):
        below = max(below, values[k])
    return float(below + values[middle]) / 2


@lean_kernel
def middle_and_scatter(values: Floats, length: int, spare: Floats) -> tuple[float, float]:
    """The median of the values that are not NaN, and a sigma from their median deviation.

    Of two values either may be the odd one, so their scatter is 0. That of fewer is NaN.
    """
    count = 0
    for k in range(length):
        if not math.isnan(values[k]):
            spare[count] = values[k]
            count += 1
    middle = median(spare, count)
    if count < 3:
        return middle, 0.0 if count == 2 else math.nan
    for k in range(count):
        spare[k] = abs(spare[k] - middle)
    return middle, SIGMAS_PER_MEDIAN_DEVIATION * median(spare, count)
