"""The model's equations, which the estimators and the simulator share.

    z'   = z + i dt / (3600 Q)                        state of charge
    i_k' = a_k i_k + (1 - a_k) i,  a_k = exp(-dt / tau_k)      current in the resistor of RC pair k
    h'   = h + (z' - z) / z_h, kept within -1..1      hysteresis
    z_s  = z + D(z, T) sum of w_k i_k / Q             state of charge at the electrodes' surface
    v    = OCV(z_s, T) + M(z, T) h + R0(z, T) i + sum of R_k(z, T) i_k

They are exact for any `dt` over which the current is constant.
"""

import math
from typing import NamedTuple

from cell_agent.compiled import kernel, lean
from cell_agent.samples import Floats

SECONDS_PER_HOUR = 3600.0

# The columns of `Circuit.table`. Each resistance has two: for discharge, then for charge.
OCV, HYSTERESIS, REST_ERROR, LOAD_ERROR, SOC_ERROR, DIFFUSION, R0 = range(7)
FIRST_PAIR = R0 + 2

SLOW_PAIR_S = 100.0
SLOW_ERROR_WEIGHT = 4.0
"""Tests say least about pairs slower than that, so in the error under load their voltage counts this much."""

Place = tuple[int, float]
"""A point on an axis: the entry before it, and its share of the way to the next."""


class Circuit(NamedTuple):
    """A `CellModel` as arrays."""

    capacity_ah: float
    hysteresis_soc: float
    tau_s: Floats
    """(pairs,)"""
    saturation_a: Floats
    """(pairs,) Infinite for a linear pair."""
    diffusion_per_a: Floats
    """(pairs,) w_k / Q"""
    soc: Floats
    temperature_c: Floats
    table: Floats
    """(temperature_c, soc, columns)"""
    c_rate: Floats
    """Empty if every ampere-hour counts in full."""
    charge_factor: Floats
    """(temperature_c, c_rate) Coulombic efficiency over the available share of the capacity."""


@lean
def place(axis: Floats, value: float) -> Place:
    """Find a value on an axis. Beyond the ends, the end counts."""
    low, high = 0, len(axis) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if axis[middle] <= value:
            low = middle
        else:
            high = middle
    return low, min(max((value - axis[low]) / (axis[high] - axis[low]), 0.0), 1.0)


@lean
def look_up(circuit: Circuit, column: int, at_soc: Place, at_temperature: Place) -> float:
    """Interpolate one column of the table."""
    (z, u), (t, w), table = at_soc, at_temperature, circuit.table
    colder: float = (1 - w) * (1 - u) * table[t, z, column] + (1 - w) * u * table[t, z + 1, column]
    warmer: float = w * (1 - u) * table[t + 1, z, column] + w * u * table[t + 1, z + 1, column]
    return colder + warmer


@kernel
def look_up_many(circuit: Circuit, column: int, soc: Floats, temperature_c: Floats, values: Floats) -> None:
    for n in range(len(soc)):
        at_temperature = place(circuit.temperature_c, temperature_c[n])
        values[n] = look_up(circuit, column, place(circuit.soc, soc[n]), at_temperature)


@lean
def soc_change(circuit: Circuit, current_a: float, dt_s: float, at_temperature: Place) -> float:
    c_rate = current_a / circuit.capacity_ah
    if len(circuit.c_rate):
        (r, u), (t, w), factor = place(circuit.c_rate, c_rate), at_temperature, circuit.charge_factor
        colder = (1 - u) * factor[t, r] + u * factor[t, r + 1]
        warmer = (1 - u) * factor[t + 1, r] + u * factor[t + 1, r + 1]
        c_rate *= (1 - w) * colder + w * warmer
    return c_rate * dt_s / SECONDS_PER_HOUR


@lean
def relax_pairs(circuit: Circuit, pair_a: Floats, current_a: float, dt_s: float) -> None:
    """Advance the currents in the pairs' resistors, in place."""
    for k in range(len(circuit.tau_s)):
        pair_a[k] = current_a + math.exp(-dt_s / circuit.tau_s[k]) * (pair_a[k] - current_a)


@lean
def next_hysteresis(circuit: Circuit, hysteresis: float, soc_moved: float) -> float:
    """Only net charge counts: as in real cells, brief regeneration does not leave the discharge branch."""
    return min(max(hysteresis + soc_moved / circuit.hysteresis_soc, -1.0), 1.0)


@lean
def saturated(current_a: float, saturation_a: float) -> float:
    """Butler and Volmer's law, scaled so that it leaves a small current as it is."""
    return current_a if saturation_a == math.inf else saturation_a * math.asinh(current_a / saturation_a)


@lean
def overpotential(
    circuit: Circuit, current_a: float, pair_a: Floats, at_soc: Place, at_temperature: Place
) -> float:
    """The voltage over R0 and all pairs."""
    volts = current_a * look_up(circuit, R0 + int(current_a > 0), at_soc, at_temperature)
    for k in range(len(circuit.tau_s)):
        r_ohm = look_up(circuit, FIRST_PAIR + 2 * k + int(pair_a[k] > 0), at_soc, at_temperature)
        volts += r_ohm * saturated(pair_a[k], circuit.saturation_a[k])
    return volts


@lean
def diffusing(circuit: Circuit, pair_a: Floats) -> float:
    """The C-rate that drives diffusion."""
    c_rate = 0.0
    for k in range(len(circuit.tau_s)):
        if circuit.diffusion_per_a[k]:
            c_rate += circuit.diffusion_per_a[k] * saturated(pair_a[k], circuit.saturation_a[k])
    return c_rate


@lean
def surface_lead(circuit: Circuit, diffusing_c_rate: float, soc: float, at_temperature: Place) -> float:
    """z_s - z. Lithium takes time to diffuse, so the surface, which sets the voltage, runs ahead."""
    if not diffusing_c_rate:
        return 0.0
    return diffusing_c_rate * look_up(circuit, DIFFUSION, place(circuit.soc, soc), at_temperature)


@lean
def terminal_voltage(
    circuit: Circuit, soc: float, hysteresis: float, current_a: float, pair_a: Floats, at_temperature: Place
) -> tuple[float, float]:
    """v, and the overpotential within it."""
    at_soc = place(circuit.soc, soc)
    lead = surface_lead(circuit, diffusing(circuit, pair_a), soc, at_temperature)
    rest_v = look_up(circuit, OCV, place(circuit.soc, soc + lead) if lead else at_soc, at_temperature)
    rest_v += hysteresis * look_up(circuit, HYSTERESIS, at_soc, at_temperature)
    overpotential_v = overpotential(circuit, current_a, pair_a, at_soc, at_temperature)
    return rest_v + overpotential_v, overpotential_v
