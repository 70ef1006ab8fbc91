"""The OCV curve on an even grid, and how a voltage is read off it where a tangent would mislead.

On an LFP cell the slope changes a hundredfold within a few points of SOC.
"""

import math

from cell_agent.circuit import Circuit, look_up, place
from cell_agent.compiled import lean, lean_kernel
from cell_agent.samples import Floats

CURVE_FROM, CURVE_TO, CURVE_STEP = -0.25, 1.25, 0.001
OCV_V, ERROR_V, NEGATIVE_FRACTION = range(3)
"""The rows of `curve`."""
REACH_SIGMAS = 4.0
BACKLASH_SOC = 0.005
THREE_POINT_SIGMAS = math.sqrt(1.5)
"""Three points this far apart have the variance of the normal distribution that they stand for."""


@lean
def on_curve(curve: Floats, row: int, soc: float) -> float:
    """Without a search, since comparing cells takes many look-ups."""
    position = (soc - CURVE_FROM) / CURVE_STEP
    position = min(position, curve.shape[1] - 1.001) if position > 0.0 else 0.0
    k = int(position)
    value: float = curve[row, k] + (position - k) * (curve[row, k + 1] - curve[row, k])
    return value


@lean
def ocv(curve: Floats, soc: float) -> float:
    return on_curve(curve, OCV_V, soc)


@lean_kernel
def soc_at(curve: Floats, ocv_v: float) -> float:
    low, high = 0, curve.shape[1] - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if curve[OCV_V, middle] <= ocv_v else (low, middle)
    fraction: float = (ocv_v - curve[OCV_V, low]) / (curve[OCV_V, high] - curve[OCV_V, low] + 1e-12)
    return CURVE_FROM + CURVE_STEP * (low + min(max(fraction, 0.0), 1.0))


@lean_kernel
def tabled(circuit: Circuit, column: float, soc: float, temperature_c: float) -> float:
    """One column of the model's table. (As an int, each constant `column` would be compiled apart.)"""
    return look_up(circuit, int(column), place(circuit.soc, soc), place(circuit.temperature_c, temperature_c))


@lean_kernel
def apart(curve: Floats, at: float, at_sigma: float, shift: float) -> tuple[float, float]:
    """OCV(z + shift) - OCV(z) and its variance, for a reference whose z lies at about `at`."""
    total, squares = 0.0, 0.0
    for side in range(-1, 2):
        z = at + side * THREE_POINT_SIGMAS * at_sigma
        apart_v = ocv(curve, z + shift) - ocv(curve, z)
        total, squares = total + apart_v, squares + apart_v * apart_v
    mean_v = total / 3
    return mean_v, max(squares / 3 - mean_v * mean_v, 0.0)


@lean_kernel
def locate(curve: Floats, soc: float, sigma: float, ocv_v: float, error_v: float) -> tuple[float, float]:
    """The mean and sigma of a SOC, given a normal prior and one voltage whose error is Student's t."""
    steps = int(min(max(REACH_SIGMAS * sigma / CURVE_STEP, 6.0), 200.0))
    stride = REACH_SIGMAS * sigma / steps
    total, first, second = 0.0, 0.0, 0.0
    for k in range(-steps, steps + 1):
        away = k * stride
        miss = (ocv(curve, soc + away) - ocv_v) / error_v
        weight = math.exp(-0.5 * (away / sigma) ** 2) / (1.0 + miss * miss / 5) ** 3
        total, first, second = total + weight, first + weight * away, second + weight * away * away
    mean = first / total
    return soc + mean, math.sqrt(max(second / total - mean * mean, stride * stride / 12))


@lean_kernel
def backlash(steady: float, soc: float) -> float:
    """Follow a SOC without its jitter, which shares the reading's noise and so would pass for a slope."""
    return soc if math.isnan(steady) else min(max(steady, soc - BACKLASH_SOC), soc + BACKLASH_SOC)
