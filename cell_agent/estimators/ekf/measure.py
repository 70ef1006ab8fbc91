"""The measurement: what voltage the filter expects, how sure it is, and whether to believe the reading."""

import math

from cell_agent.circuit import SLOW_ERROR_WEIGHT, Circuit, Place
from cell_agent.compiled import lean
from cell_agent.estimators.ekf import state as s
from cell_agent.estimators.ekf.state import (
    GAIN,
    LASTING_ERROR,
    OFFSET,
    PASSING_ERROR,
    PAST_BRANCH,
    PAST_LOAD,
    RESISTANCE,
    SOC,
    STATES,
    Doubts,
)
from cell_agent.estimators.ekf.voltage import SENSOR_V, Parts, ocv_at
from cell_agent.samples import Floats

# The lasting error, as shares of: the cell file's error at rest, the hysteresis, the slow pairs' voltage.
LASTING_REST, LASTING_HYSTERESIS, LASTING_SLOW = 1.5, 0.2, 0.6
MOST_LASTING_SLOW_V = 0.009
"""Beyond this the cell file's error under load covers the slow pairs."""
PASSING_LOAD = 0.6
"""The passing error, as a share of the cell file's error under load."""

# What no state holds counts as noise: shares of the errors at rest and under load, and of the OCV's bend.
NOISE_REST, NOISE_LOAD, NOISE_BEND = 3.0, 0.8, 4.0
NOISE_MISFIT = 2.5
"""And of the recent innovations, so that a spike or a model that does not fit moves little."""
NOISE_S = 5.0
"""It stays alike for this long, so faster readings say no more."""
LOAD_MEMORY_S, MISFIT_MEMORY_S = 30.0, 60.0

NARROWEST_SOC = 0.002
LOST_SIGMAS, LOST_FOR_S = 5.0, 300.0
"""A voltage this far off, for this long or for half the time since the start, makes the filter start anew."""


@lean
def likeliest_soc(x: Floats, notes: Floats) -> float:
    soc: float = min(max(x[SOC] + notes[s.SOC_SHIFT], 0.0), 1.0)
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
def linearise(circuit: Circuit, at: Parts, bend_v: float, x: Floats, notes: Floats, H: Floats) -> float:
    """Fill H, the voltage's slope by each state after SOC, and return the expected voltage.

    `bend_v` is how far the OCV's chord lies above the curve.
    """
    H[OFFSET] = -at.total_ohm * circuit.capacity_ah
    H[GAIN] = 0.0
    H[RESISTANCE] = at.load_v
    H[PAST_LOAD] = at.past_v
    H[PAST_BRANCH] = at.hysteresis_v * (notes[s.HIGHEST_BRANCH] - notes[s.LOWEST_BRANCH]) / 2
    H[LASTING_ERROR] = math.sqrt(
        LASTING_REST**2 * at.rest_variance
        + (LASTING_HYSTERESIS * at.hysteresis_v) ** 2
        + min(LASTING_SLOW * abs(at.slow_v), MOST_LASTING_SLOW_V) ** 2
        + bend_v**2
    )
    load_v2 = notes[s.LOAD_V2] + (SLOW_ERROR_WEIGHT * at.slow_v) ** 2
    H[PASSING_ERROR] = PASSING_LOAD * math.sqrt(at.load_variance * load_v2)

    expected_v = at.ocv_v + bend_v / 3 + at.load_v  # bend / 3 gives a parabola's mean
    expected_v += H[SOC] * (x[SOC] - likeliest_soc(x, notes))
    expected_v += at.hysteresis_v * (notes[s.HIGHEST_BRANCH] + notes[s.LOWEST_BRANCH]) / 2
    for a in range(SOC + 1, STATES):
        expected_v += H[a] * x[a]
    return float(expected_v)


@lean
def note_load(notes: Floats, load_v: float, dt_s: float) -> None:
    square = load_v**2 + 1e-12  # keeps the covariances of a resting cell from decaying to subnormal numbers
    notes[s.LOAD_V2] += (square - notes[s.LOAD_V2]) * dt_s / (dt_s + LOAD_MEMORY_S)


@lean
def noise_variance(at: Parts, notes: Floats, innovation_v: float, bend_v: float, sigma_a: float) -> float:
    """R. `sigma_a` is the doubt about the current."""
    unread_s = notes[s.UNREAD_S]
    notes[s.MISFIT_V2] += (innovation_v**2 - notes[s.MISFIT_V2]) * unread_s / (unread_s + MISFIT_MEMORY_S)
    variance = NOISE_REST**2 * at.rest_variance + NOISE_LOAD**2 * at.load_variance * notes[s.LOAD_V2]
    variance += (NOISE_BEND * bend_v) ** 2 + NOISE_MISFIT**2 * notes[s.MISFIT_V2]
    if notes[s.TRACKED_S]:
        variance *= 1 + NOISE_S / max(unread_s, 1e-3)
    R: float = SENSOR_V**2 + variance + (sigma_a * at.total_ohm / 2) ** 2
    return R


@lean
def is_lost(doubts: Doubts, x: Floats, P: Floats, notes: Floats, H: Floats, innovation_v: float) -> bool:
    """Whether the voltage has long been beyond all that the model's errors can explain."""
    error_v = innovation_v + H[LASTING_ERROR] * x[LASTING_ERROR] + H[PASSING_ERROR] * x[PASSING_ERROR]
    variance = (2 * SENSOR_V) ** 2 + H[LASTING_ERROR] ** 2 + H[PASSING_ERROR] ** 2
    variance += H[SOC] ** 2 * P[SOC, SOC] + (H[RESISTANCE] * doubts.resistance) ** 2
    beyond = error_v**2 > LOST_SIGMAS**2 * variance
    notes[s.LOST_S] = notes[s.LOST_S] + min(notes[s.UNREAD_S], LOST_FOR_S / 2) if beyond else 0.0
    return bool(notes[s.LOST_S] > min(LOST_FOR_S, notes[s.TRACKED_S] / 2))


@lean
def constrain(x: Floats, P: Floats, notes: Floats) -> float:
    """Move x to the likeliest state whose SOC lies in 0..1, and return that SOC."""
    soc = likeliest_soc(x, notes)
    beyond = x[SOC] + notes[s.SOC_SHIFT] - soc
    if beyond:
        for a in range(STATES):
            x[a] -= P[SOC, a] / P[SOC, SOC] * beyond
    # Whatever the data, resistance and capacity stay positive, and the offset is no load.
    x[RESISTANCE] = max(x[RESISTANCE], -0.9)
    x[GAIN] = min(max(x[GAIN], -0.7), 2.0)
    x[OFFSET] = min(max(x[OFFSET], -10 * s.OFFSET_C), 10 * s.OFFSET_C)
    return soc
