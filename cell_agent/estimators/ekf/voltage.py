"""The model's voltage at one SOC, in the parts that the filter weighs."""

from typing import NamedTuple

from cell_agent.circuit import (
    FIRST_PAIR,
    HYSTERESIS,
    LOAD_ERROR,
    OCV,
    R0,
    REST_ERROR,
    SLOW_PAIR_S,
    SOC_ERROR,
    Circuit,
    Place,
    look_up,
    place,
)
from cell_agent.compiled import lean
from cell_agent.estimators.ekf.history import DRIVE_A, PAIR_A, PAST_DRIVE_A
from cell_agent.samples import Floats

SENSOR_V = 0.002
"""The standard deviation of a reading."""
# A fit is least wrong on its own logs, so its errors are raised by these.
LEAST_REST_ERROR_V = 0.0015
LEAST_LOAD_ERROR = 0.03


class Parts(NamedTuple):
    ocv_v: float
    """At the electrodes' surface."""
    hysteresis_v: float
    overpotential_v: float
    """Over R0 and all pairs."""
    slow_v: float
    """Over the slow pairs alone."""
    past_v: float
    """What a past load of 1 C adds."""
    total_ohm: float
    rest_variance: float
    load_variance: float
    """Of the error as a fraction of the overpotential."""
    soc_error: float
    """What no reading can reveal."""


@lean
def ocv_at(circuit: Circuit, soc: float, at_temperature: Place) -> float:
    return look_up(circuit, OCV, place(circuit.soc, soc), at_temperature)


@lean
def parts_at(
    circuit: Circuit, pairs: Floats, current_a: float, soc: float, lead: float, at_temperature: Place
) -> Parts:
    at_soc = place(circuit.soc, soc)
    total_ohm = look_up(circuit, R0 + int(current_a > 0), at_soc, at_temperature)
    overpotential_v, slow_v, past_v = total_ohm * current_a, 0.0, 0.0
    for k in range(len(circuit.tau_s)):
        r_ohm = look_up(circuit, FIRST_PAIR + 2 * k + int(pairs[PAIR_A, k] > 0), at_soc, at_temperature)
        total_ohm += r_ohm
        overpotential_v += r_ohm * pairs[DRIVE_A, k]
        past_v += r_ohm * pairs[PAST_DRIVE_A, k]
        if circuit.tau_s[k] > SLOW_PAIR_S:
            slow_v += r_ohm * pairs[DRIVE_A, k]
    return Parts(
        look_up(circuit, OCV, place(circuit.soc, soc + lead) if lead else at_soc, at_temperature),
        look_up(circuit, HYSTERESIS, at_soc, at_temperature),
        overpotential_v,
        slow_v,
        past_v,
        total_ohm,
        look_up(circuit, REST_ERROR, at_soc, at_temperature) ** 2 + LEAST_REST_ERROR_V**2,
        look_up(circuit, LOAD_ERROR, at_soc, at_temperature) ** 2 + LEAST_LOAD_ERROR**2,
        look_up(circuit, SOC_ERROR, at_soc, at_temperature),
    )
