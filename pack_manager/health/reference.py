"""Follows the reference cell: where on the OCV curve it is, and its resistance against the model's."""

import math

from cell_agent.circuit import (
    DIFFUSION,
    HYSTERESIS,
    LOAD_ERROR,
    OCV,
    R0,
    REST_ERROR,
    SOC_ERROR,
    Circuit,
    next_hysteresis,
)
from cell_agent.compiled import lean_kernel
from cell_agent.samples import Floats
from cell_agent.screening import UNKNOWN_CURRENT_C
from pack_manager.health.curve import backlash, locate, ocv, tabled
from pack_manager.health.window import DAY_S, WINDOW_S, Window
from pack_manager.memory import Record
from pack_manager.readings import IDLE_C_RATE

LEAST_PLACE_SIGMA = 0.01
LAG_SOC = 0.04
"""How far the electrodes' surface may be from where the model has it, at 1 C."""
HYSTERESIS_ERROR = 0.3
LEAST_ERROR_V = 0.002
RESPONSE_ERROR, RESPONSE_V = 0.5, 0.002
"""Of a change of voltage between two windows: a fraction of it, and a constant."""
RESISTANCE_WALK = 0.02
LEAST_RESISTANCE_SCALE = 0.05


@lean_kernel
def follow_reference(settings: Record, circuit: Circuit, curve: Floats, pack: Record, window: Window) -> None:
    soc, celsius = window.agent_soc, pack.temperature_c
    surface = soc + window.diffusing * tabled(circuit, float(DIFFUSION), soc, celsius)
    rest_v = tabled(circuit, float(OCV), surface, celsius)
    hysteresis_v = tabled(circuit, float(HYSTERESIS), soc, celsius)
    branch = _follow_branch(circuit, pack, window)
    rest_v += hysteresis_v * branch
    _measure_resistance(settings, curve, pack, window)

    # An error along the SOC axis, which the agents' sigma includes, moves the curve and the cell alike.
    variance = max(window.agent_sigma**2 - tabled(circuit, float(SOC_ERROR), soc, celsius) ** 2, 0.0)
    lag = LAG_SOC * window.overpotential_v / (settings.pulse_ohm * settings.capacity_ah)
    sigma = math.sqrt(variance + lag**2 + LEAST_PLACE_SIGMA**2 + settings.curve_sigma_soc**2)
    # The model's error at a knee lies along the SOC axis too. In volts, the place must match the reading.
    error_v = min(tabled(circuit, float(REST_ERROR), soc, celsius), 3 * settings.rest_error_v)
    load_error_v = tabled(circuit, float(LOAD_ERROR), soc, celsius) * window.overpotential_v
    error_v = math.sqrt(
        LEAST_ERROR_V**2
        + error_v**2
        + load_error_v**2
        + ((HYSTERESIS_ERROR + pack.branch_sigma) * hysteresis_v) ** 2
    )
    ocv_v = (
        window.level_v - (pack.resistance_scale - 1.0) * window.overpotential_v - rest_v + ocv(curve, surface)
    )
    pack.place_soc, pack.place_sigma = locate(curve, surface, sigma, ocv_v, error_v)

    pack.steady_soc = backlash(pack.steady_soc, pack.place_soc)
    pack.place_miss_v = ocv_v - ocv(curve, pack.place_soc)
    pack.reference_soc = soc
    if abs(window.current_a) > IDLE_C_RATE * settings.capacity_ah:  # at rest, it may only seem to move
        pack.soc_low, pack.soc_high = min(pack.soc_low, soc), max(pack.soc_high, soc)
    pack.slope_v = (ocv(curve, soc + 0.05) - ocv(curve, soc - 0.05)) / 0.1
    pack.ohmic_ohm = tabled(circuit, float(R0), soc, celsius)


@lean_kernel
def _follow_branch(circuit: Circuit, pack: Record, window: Window) -> float:
    """The hysteresis in the window. A gap moves it as far as the agents moved, and widens its sigma."""
    pack.branch_sigma *= math.exp(-abs(window.counted) / circuit.hysteresis_soc)
    if not window.uncounted_s or math.isnan(pack.reference_soc):
        return window.hysteresis
    moved = window.agent_soc - pack.reference_soc - window.counted
    pack.branch_sigma = min(
        pack.branch_sigma + UNKNOWN_CURRENT_C * window.uncounted_s / 3600 / circuit.hysteresis_soc, 1.0
    )
    pack.hysteresis = next_hysteresis(circuit, pack.hysteresis, moved)
    return next_hysteresis(circuit, window.hysteresis, moved)


@lean_kernel
def _measure_resistance(settings: Record, curve: Floats, pack: Record, window: Window) -> None:
    """A Kalman filter of one state, on how the voltage followed the load from one window to the next."""
    if not pack.resistance_variance:
        pack.resistance_variance = (3 * settings.resistance_sigma) ** 2
    pack.resistance_variance += RESISTANCE_WALK**2 * window.days
    if window.uncounted_s or not 0.0 < window.days * DAY_S < 5 * WINDOW_S:
        return
    soc, stepped_v = window.agent_soc, window.overpotential_v - pack.closed_overpotential_v
    swept_v = ocv(curve, soc) - ocv(curve, soc - window.counted)
    moved_v = window.level_v - pack.closed_level_v + stepped_v - swept_v
    knee_v = ocv(curve, soc + 0.02) - ocv(curve, soc - 0.02)
    noise = (
        (RESPONSE_ERROR * max(abs(moved_v), abs(stepped_v))) ** 2
        + RESPONSE_V**2
        + swept_v**2
        + (knee_v / 4) ** 2
    )
    gain = pack.resistance_variance * stepped_v / (pack.resistance_variance * stepped_v**2 + noise)
    if math.isfinite(moved_v):
        scale = pack.resistance_scale + gain * (moved_v - pack.resistance_scale * stepped_v)
        pack.resistance_scale = max(scale, LEAST_RESISTANCE_SCALE)
        pack.resistance_variance *= 1.0 - gain * stepped_v
