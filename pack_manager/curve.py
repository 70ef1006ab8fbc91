"""The OCV curve, and the two ways in which a voltage is read off it where a tangent would mislead.

On an LFP cell the slope changes a hundredfold within a few points of SOC. So while a SOC is uncertain, its
posterior is summed over a grid, with heavy tails for the voltage's error.
"""

import math

from cell_agent.circuit import Circuit, look_up, place
from cell_agent.compiled import lean, lean_kernel
from cell_agent.samples import Floats

CURVE_FROM, CURVE_TO, CURVE_STEP = -0.25, 1.25, 0.002
REACH_SIGMAS = 3.5
THREE_POINT_SIGMAS = math.sqrt(1.5)
"""Three points this far apart have the variance of the normal distribution that they stand for."""
SLOPE_ERROR = 0.12
"""Of any voltage difference that the curve predicts."""


@lean
def ocv(curve: Floats, soc: float) -> float:
    """Without a search, since comparing cells takes many look-ups."""
    position = (soc - CURVE_FROM) / CURVE_STEP
    position = min(position, len(curve) - 1.001) if position > 0.0 else 0.0
    k = int(position)
    volts: float = curve[k] + (position - k) * (curve[k + 1] - curve[k])
    return volts


@lean_kernel
def tabled(circuit: Circuit, column: float, soc: float, temperature_c: float) -> float:
    """One column of the model's table. (As an int, each constant `column` would be compiled apart.)"""
    return look_up(circuit, int(column), place(circuit.soc, soc), place(circuit.temperature_c, temperature_c))


@lean_kernel
def apart(curve: Floats, at: float, at_sigma: float, offset: float) -> tuple[float, float]:
    """OCV(z + offset) - OCV(z) and its variance, for a centre z that lies at about `at`."""
    total, squares = 0.0, 0.0
    for side in range(-1, 2):
        z = at + side * THREE_POINT_SIGMAS * at_sigma
        apart_v = ocv(curve, z + offset) - ocv(curve, z)
        total, squares = total + apart_v, squares + apart_v * apart_v
    mean_v = total / 3
    return mean_v, max(squares / 3 - mean_v * mean_v, 0.0) + (SLOPE_ERROR * mean_v) ** 2


@lean
def _density(sigmas: float, miss_v: float, variance: float) -> float:
    """A normal prior times Student's t with 5 degrees of freedom."""
    return math.exp(-0.5 * sigmas * sigmas) / (math.sqrt(variance) * (1.0 + miss_v**2 / (5 * variance)) ** 3)


@lean_kernel
def locate(curve: Floats, soc: float, sigma: float, ocv_v: float, error_v: float) -> tuple[float, float]:
    """The mean and sigma of a SOC, given a prior and one voltage."""
    steps = int(min(max(REACH_SIGMAS * sigma / CURVE_STEP, 6.0), 150.0))
    stride = REACH_SIGMAS * sigma / steps
    total, first, second = 0.0, 0.0, 0.0
    for k in range(-steps, steps + 1):
        away = k * stride
        weight = _density(away / sigma, ocv(curve, soc + away) - ocv_v, error_v**2)
        total, first, second = total + weight, first + weight * away, second + weight * away * away
    mean = first / total
    return soc + mean, math.sqrt(max(second / total - mean * mean, stride * stride / 12))


@lean_kernel
def locate_offset(
    curve: Floats,
    at: float,
    at_sigma: float,
    offset: float,
    sigma: float,
    apart_v: float,
    variance: float,
    slope_error_v: float,
) -> tuple[float, float]:
    """The mean and sigma of a cell's offset from the centre, given a prior and one voltage difference."""
    steps = int(min(max(REACH_SIGMAS * sigma / (2 * CURVE_STEP), 7.0), 28.0))
    stride = REACH_SIGMAS * sigma / steps
    total, first, second = 0.0, 0.0, 0.0
    for k in range(-steps, steps + 1):
        away = k * stride
        expected_v, curve_variance = apart(curve, at, at_sigma, offset + away)
        curve_variance += (slope_error_v * (offset + away)) ** 2
        weight = _density(away / sigma, expected_v - apart_v, variance + curve_variance)
        total, first, second = total + weight, first + weight * away, second + weight * away * away
    mean = first / total
    return offset + mean, math.sqrt(max(second / total - mean * mean, 0.0) + stride * stride)
