"""A string of single-particle cells under a BMS. It shares no equation with packwatch's circuit.

Currents are C-rates of the nameplate, positive when charging. Charges are fractions of the nameplate.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

STEP_S = 5.0
STOICHIOMETRY = np.linspace(0, 1, 4001)
THERMAL_V = 0.0514
"""2RT/F at 25 C."""
MODE_RATES, MODE_GAINS = np.array([20.19, 59.68, 200.0]), np.array([0.03302, 0.01117, 0.02248])
"""Of diffusion in a sphere. The last mode stands for all faster ones."""
ELECTROLYTE_S, COOLING_S, KELVIN_PER_HEAT = 60.0, 5400.0, 150.0
BALANCE_EVERY_STEPS, BALANCE_APART_V = 12, 0.015
NO_BALANCER, PASSIVE, ACTIVE = range(3)

# The columns of a cell's state. Each lag has one for each mode.
LITHIUM, BRANCH, ELECTROLYTE, SLOW, HEAT, VOLTAGE, NEGATIVE_LAG = range(7)
POSITIVE_LAG, STATES = NEGATIVE_LAG + 3, NEGATIVE_LAG + 6
# The columns of its build.
NEGATIVE, POSITIVE, INVENTORY, SLOWNESS, LINK, LEAK, WARMER, BUILD = range(8)


class Design(NamedTuple):
    """One make of cell. Resistances are in volts per C at 25 C."""

    negative_v: np.ndarray
    positive_v: np.ndarray
    empty_v: float
    full_v: float
    ohmic: float
    transfer: float
    electrolyte: float
    slow: float
    slow_s: float
    negative_s: float
    positive_s: float
    activation_k: float
    hysteresis_v: float
    graphite_hysteresis_v: float
    hysteresis_rate: float


class Bms(NamedTuple):
    charge_v: float
    cell_high_v: float
    cell_low_v: float
    reserve: float
    absorption_s: float
    balancer: int
    balance_c_rate: float
    balance_above_v: float
    sense_drop_v: float


def ends(design, build):
    """The lithium in each cell's negative electrode when it is empty, and when it is full."""
    lithium = build[:, [NEGATIVE]] * STOICHIOMETRY
    positive = (build[:, [INVENTORY]] - lithium) / build[:, [POSITIVE]]
    rest_v = np.interp(positive, STOICHIOMETRY, design.positive_v) - design.negative_v
    cells = zip(np.maximum.accumulate(rest_v, axis=1), lithium, strict=True)
    return np.array([np.interp([design.empty_v, design.full_v], *cell) for cell in cells]).T.copy()


@njit(cache=True)
def run(design, bms, build, state, control, empty, full, demand, ambient_c, every):
    """Follow `demand` as far as the BMS allows. Returns current, volts, temperature and SOC."""
    cells, rows = len(build), len(demand) // every
    current, (volts, celsius, soc) = np.empty(rows), np.empty((3, rows, cells))
    balancing, speed, kept = np.zeros(cells), np.ones(cells), np.ones((cells, 6))
    for step in range(len(demand)):
        socs = (state[:, LITHIUM] - empty) / (full - empty)
        c_rate = _allow(design, bms, state[:, VOLTAGE], socs.mean(), demand[step], control)
        if step % BALANCE_EVERY_STEPS == 0:
            _balance(bms, state[:, VOLTAGE], c_rate, balancing)
            for n in range(cells):
                kelvin = 273.15 + ambient_c[step] + build[n, WARMER] + state[n, HEAT]
                speed[n] = math.exp(design.activation_k * (1 / 298.15 - 1 / kelvin))
                kept[n, :3] = np.exp(-STEP_S * speed[n] * MODE_RATES / design.negative_s)
                kept[n, 3:] = np.exp(-STEP_S * speed[n] * MODE_RATES / design.positive_s)
        for n in range(cells):
            _step_cell(design, build[n], state[n], c_rate + balancing[n], speed[n], kept[n])
        if step % every == every - 1:
            row = step // every
            current[row], volts[row] = c_rate, state[:, VOLTAGE] + bms.sense_drop_v * np.sign(balancing)
            celsius[row] = ambient_c[step] + build[:, WARMER] + state[:, HEAT]
            soc[row] = (state[:, LITHIUM] - empty) / (full - empty)
    return current, volts, celsius, soc


@njit(inline="always")
def _allow(design, bms, volts, soc, demand, control):
    """The C-rate. `control` holds the last one, the time at the top, and whether the pack has cut off."""
    c_rate, topped_s, drained = control
    if demand > 0:
        room_v = min(bms.charge_v - volts.mean(), bms.cell_high_v - volts.max())
        allowed = max(c_rate + 0.25 * room_v / (design.ohmic + design.transfer), 0.0)
        topped_s += STEP_S if room_v < 0.005 else 0.0
        c_rate, drained = 0.0 if topped_s > bms.absorption_s else min(demand, allowed), 0.0
    else:
        drained = 1.0 if drained or volts.min() < bms.cell_low_v or soc < bms.reserve else 0.0
        c_rate = 0.0 if drained else demand
        topped_s = max(topped_s + c_rate * STEP_S * 20, 0.0)
    control[0], control[1], control[2] = c_rate, topped_s, drained
    return c_rate


@njit(inline="always")
def _balance(bms, volts, c_rate, balancing):
    balancing[:] = 0.0
    if volts.max() > bms.balance_above_v and np.ptp(volts) > BALANCE_APART_V and c_rate > -0.02:
        if bms.balancer == ACTIVE:
            balancing[volts.argmax()] = -bms.balance_c_rate
            balancing[volts.argmin()] = 0.9 * bms.balance_c_rate
        elif bms.balancer == PASSIVE:
            balancing[volts > max(volts.min() + BALANCE_APART_V, bms.balance_above_v)] = -bms.balance_c_rate


@njit(inline="always")
def _step_cell(design, build, state, c_rate, speed, kept):
    inside = c_rate - build[LEAK] / 24
    state[LITHIUM] += inside * STEP_S / 3600
    x, y = state[LITHIUM] / build[NEGATIVE], (build[INVENTORY] - state[LITHIUM]) / build[POSITIVE]
    for k in range(3):
        pull, negative, positive = MODE_GAINS[k] * inside / 3600 / speed, NEGATIVE_LAG + k, POSITIVE_LAG + k
        state[negative] += (1 - kept[k]) * (pull * design.negative_s / build[NEGATIVE] - state[negative])
        state[positive] += (1 - kept[3 + k]) * (pull * design.positive_s / build[POSITIVE] - state[positive])
        x, y = x + state[negative], y - state[positive]
    state[BRANCH] += design.hysteresis_rate * (inside - abs(inside) * state[BRANCH]) * STEP_S / 3600
    state[ELECTROLYTE] += (c_rate - state[ELECTROLYTE]) * STEP_S / ELECTROLYTE_S
    state[SLOW] += (c_rate - state[SLOW]) * STEP_S / design.slow_s

    exchange = math.sqrt(max(4 * x * (1 - x), 0.04)) * speed / build[SLOWNESS]
    overpotential_v = THERMAL_V * math.asinh(design.transfer * c_rate / (THERMAL_V * exchange))
    overpotential_v += design.ohmic * (1 + build[LINK]) * c_rate
    slow_v = design.electrolyte * state[ELECTROLYTE] + design.slow * state[SLOW]
    overpotential_v += slow_v * build[SLOWNESS] / math.sqrt(speed)
    hysteresis_v = design.hysteresis_v + design.graphite_hysteresis_v * (1 + 3 * math.exp(-max(x, 0) / 0.15))
    ocv_v = _potential(design.positive_v, y) - _potential(design.negative_v, x)
    state[VOLTAGE] = ocv_v + hysteresis_v * state[BRANCH] + overpotential_v
    state[HEAT] += (KELVIN_PER_HEAT * overpotential_v * c_rate - state[HEAT]) * STEP_S / COOLING_S


@njit(inline="always")
def _potential(table, x):
    at = min(max(x, 0.0), 0.999999) * (len(table) - 1)
    return table[int(at)] + (at - int(at)) * (table[int(at) + 1] - table[int(at)])
