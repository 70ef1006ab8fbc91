"""The measurement: what voltage the filter expects, how sure it is, and whether to believe the reading."""

import math

from cell_agent.circuit import SLOW_ERROR_WEIGHT, Circuit, Place
from cell_agent.compiled import lean
from cell_agent.estimators.ekf import state as s
from cell_agent.estimators.ekf.state import (
    INVERSE_CAPACITY,
    LASTING_ERROR,
    OFFSET,
    PASSING_ERROR,
    PAST_BRANCH,
    PAST_LOAD,
    RESISTANCE,
    SOC,
    STATES,
    Sigmas,
)
from cell_agent.estimators.ekf.voltage import SENSOR_V, Parts, ocv_at
from cell_agent.samples import Floats

# The lasting error, as fractions of: the cell file's error at rest, the hysteresis, the slow pairs' voltage.
LASTING_REST, LASTING_HYSTERESIS, LASTING_SLOW = 1.5, 0.2, 0.6
MOST_LASTING_SLOW_V = 0.009
"""Beyond this the cell file's error under load covers the slow pairs."""
PASSING_LOAD = 0.6
"""The passing error, as a fraction of the cell file's error under load."""

# What no state holds counts as noise: fractions of the errors at rest and under load, and of the OCV's bend.
NOISE_REST, NOISE_LOAD, NOISE_BEND = 3.0, 0.8, 4.0
NOISE_INNOVATION = 2.5
"""And of the recent innovations, so that a spike or a model that does not fit moves little."""
NOISE_S = 5.0
"""Correlation time of the measurement noise."""
LOAD_MEMORY_S, INNOVATION_MEMORY_S = 30.0, 60.0

NARROWEST_SOC = 0.002
LOST_SIGMAS, LOST_FOR_S = 5.0, 300.0
"""A voltage this far off, for this long or for half the time since the start, makes the filter start anew."""


@lean
def likeliest_soc(x: Floats, aux: Floats) -> float:
    soc: float = min(max(x[SOC] + aux[s.SOC_SHIFT], 0.0), 1.0)
    return soc


@lean
def ocv_line(
    circuit: Circuit, soc: float, lead: float, variance: float, at_temperature: Place
) -> tuple[float, float]:
    """The chord of the OCV over the SOCs that are likely: its slope, and its voltage at `soc`."""
    reach = math.sqrt(3 * max(variance, 0.0)) + NARROWEST_SOC
    low, high = max(soc - reach, 0.0), min(soc + reach, 1.0)
    low_v, high_v = ocv_at(circuit, low + lead, at_temperature), ocv_at(circuit, high + lead, at_temperature)
    slope_v = (high_v - low_v) / (high - low)
    return slope_v, low_v + slope_v * (soc - low)


@lean
def linearise(circuit: Circuit, at: Parts, bend_v: float, x: Floats, aux: Floats, H: Floats) -> float:
    """Fill H, the voltage's slope by each state after SOC, and return the expected voltage.

    `bend_v` is how far the OCV's chord lies above the curve.
    """
    H[OFFSET] = -at.total_ohm * circuit.capacity_ah
    H[INVERSE_CAPACITY] = 0.0
    H[RESISTANCE] = at.overpotential_v
    H[PAST_LOAD] = at.past_v
    H[PAST_BRANCH] = at.hysteresis_v * (aux[s.HIGHEST_BRANCH] - aux[s.LOWEST_BRANCH]) / 2
    H[LASTING_ERROR] = math.sqrt(
        LASTING_REST**2 * at.rest_variance
        + (LASTING_HYSTERESIS * at.hysteresis_v) ** 2
        + min(LASTING_SLOW * abs(at.slow_v), MOST_LASTING_SLOW_V) ** 2
        + bend_v**2
    )
    overpotential_v2 = aux[s.OVERPOTENTIAL_V2] + (SLOW_ERROR_WEIGHT * at.slow_v) ** 2
    H[PASSING_ERROR] = PASSING_LOAD * math.sqrt(at.load_variance * overpotential_v2)

    expected_v = at.ocv_v + bend_v / 3 + at.overpotential_v  # bend / 3 gives a parabola's mean
    expected_v += H[SOC] * (x[SOC] - likeliest_soc(x, aux))
    expected_v += at.hysteresis_v * (aux[s.HIGHEST_BRANCH] + aux[s.LOWEST_BRANCH]) / 2
    for a in range(SOC + 1, STATES):
        expected_v += H[a] * x[a]
    return float(expected_v)


@lean
def follow_overpotential(aux: Floats, overpotential_v: float, dt_s: float) -> None:
    square = (
        overpotential_v**2 + 1e-12
    )  # keeps the covariances of a resting cell from decaying to subnormal numbers
    aux[s.OVERPOTENTIAL_V2] += (square - aux[s.OVERPOTENTIAL_V2]) * dt_s / (dt_s + LOAD_MEMORY_S)


@lean
def update_noise(at: Parts, aux: Floats, innovation_v: float, bend_v: float, sigma_a: float) -> float:
    """R. `sigma_a` is the sigma of the current."""
    unread_s = aux[s.UNREAD_S]
    aux[s.INNOVATION_V2] += (
        (innovation_v**2 - aux[s.INNOVATION_V2]) * unread_s / (unread_s + INNOVATION_MEMORY_S)
    )
    variance = NOISE_REST**2 * at.rest_variance + NOISE_LOAD**2 * at.load_variance * aux[s.OVERPOTENTIAL_V2]
    variance += (NOISE_BEND * bend_v) ** 2 + NOISE_INNOVATION**2 * aux[s.INNOVATION_V2]
    if aux[s.TRACKED_S]:
        variance *= 1 + NOISE_S / max(unread_s, 1e-3)
    R: float = SENSOR_V**2 + variance + (sigma_a * at.total_ohm / 2) ** 2
    return R


@lean
def update_lost(sigmas: Sigmas, x: Floats, P: Floats, aux: Floats, H: Floats, innovation_v: float) -> bool:
    """Whether the voltage has long been beyond all that the model's errors can explain."""
    error_v = innovation_v + H[LASTING_ERROR] * x[LASTING_ERROR] + H[PASSING_ERROR] * x[PASSING_ERROR]
    variance = (2 * SENSOR_V) ** 2 + H[LASTING_ERROR] ** 2 + H[PASSING_ERROR] ** 2
    variance += H[SOC] ** 2 * P[SOC, SOC] + (H[RESISTANCE] * sigmas.resistance) ** 2
    beyond = error_v**2 > LOST_SIGMAS**2 * variance
    aux[s.LOST_S] = aux[s.LOST_S] + min(aux[s.UNREAD_S], LOST_FOR_S / 2) if beyond else 0.0
    return bool(aux[s.LOST_S] > min(LOST_FOR_S, aux[s.TRACKED_S] / 2))


@lean
def constrain(x: Floats, P: Floats, aux: Floats) -> float:
    """Move x to the likeliest state whose SOC lies in 0..1, and return that SOC."""
    soc = likeliest_soc(x, aux)
    beyond = x[SOC] + aux[s.SOC_SHIFT] - soc
    if beyond:
        for a in range(STATES):
            x[a] -= P[SOC, a] / P[SOC, SOC] * beyond
    # Whatever the data, resistance and capacity stay positive, and the offset is no load.
    x[RESISTANCE] = max(x[RESISTANCE], -0.9)
    x[INVERSE_CAPACITY] = min(max(x[INVERSE_CAPACITY], -0.7), 2.0)
    x[OFFSET] = min(max(x[OFFSET], -10 * s.OFFSET_C_RATE), 10 * s.OFFSET_C_RATE)
    return soc
