"""Follows the pack's median cell against the cell model: its absolute capacity and resistance.

v = OCV(z) + M h + (1 + POLARISATION) drop + OHMIC R i + BIAS + MISFIT error(z, drop)
"""

import math

from cell_agent.circuit import HYSTERESIS, LOAD_ERROR, OCV, R0, REST_ERROR, Circuit
from cell_agent.compiled import lean_kernel
from cell_agent.samples import Floats
from pack_manager.curve import CURVE_STEP, locate, ocv, tabled
from pack_manager.kalman import (
    BIAS,
    DAY_S,
    LEAK,
    MISFIT,
    MISFITS_REMEMBERED,
    OHMIC,
    POLARISATION,
    SOC,
    STATES,
    SWING,
    correct,
    predict,
    renew_misfit,
    resize_misfit,
)
from pack_manager.memory import Record
from pack_manager.readings import IDLE_C_RATE
from pack_manager.window import Window

# Before any data, as standard deviations.
SWING_SIGMA = 0.2
LEAK_SIGMA = 0.08  # a current offset of C/300
RESISTANCE_SIGMA = 0.5
BIAS_SIGMA_V = 0.002
# Random walks, per root day.
SWING_WALK = 0.001
LEAK_WALK = 0.005
RESISTANCE_WALK = 0.02
RESISTANCE_WALK_PER_KELVIN = 0.02
"""What the model gets wrong at one temperature, it need not at another."""
COUNTING_ERROR = 0.004
"""Of the charge count, per root of SOC travelled."""
UNSEEN_C_RATE = 0.3
TOP_FADES_PER_DAY = 0.01
WINDOWS_REMEMBERED = 5000.0

MISFIT_SOC = 0.15
"""The SOC travel over which the model's error changes."""
MISFIT_S = 6 * 3600.0
LOST_SIGMAS = 6.0
"""A misfit this large means that the filter has lost its way, and it starts again from the agents."""
HYSTERESIS_ERROR = 0.5
"""As a share of it. One state describes a real LFP cell's branches only roughly."""
PLATEAU_BUMP_SOC = 0.04
LEAST_ERROR_V = 0.002
LEAST_LOAD_ERROR = 0.15
LEAST_PLACE_SIGMA = 0.01
LAG_SOC = 0.08
"""How far the electrodes' surface, which sets the voltage, may run ahead of their bulk at 1C."""

# The voltage's response to changes of load within a window.
LEAST_RIPPLE_V = 0.003
LEAST_CORRELATION = 0.95
"""Less means that the voltages were not read when the current was, which would flatten the response."""
RIPPLE_ERROR = 0.3


@lean_kernel
def advance_centre(pack: Record, x: Floats, P: Floats, window: Window) -> None:
    c, agent_soc, agent_sigma = len(x) - 1, window.agent_soc, window.agent_sigma
    if P[c, MISFIT, MISFIT] == 0.0 or abs(x[c, MISFIT]) > LOST_SIGMAS:
        for j in range(STATES):
            x[c, j] = 0.0
            for k in range(STATES):
                P[c, j, k] = 0.0
        x[c, SOC], P[c, SOC, SOC] = agent_soc, max(2 * agent_sigma, 0.05) ** 2
        P[c, SWING, SWING], P[c, LEAK, LEAK] = SWING_SIGMA**2, LEAK_SIGMA**2
        P[c, OHMIC, OHMIC] = P[c, POLARISATION, POLARISATION] = RESISTANCE_SIGMA**2
        P[c, BIAS, BIAS], P[c, MISFIT, MISFIT] = BIAS_SIGMA_V**2, 1.0
        return
    counted_days = max(window.days - window.uncounted_s / DAY_S, 0.0)
    kept = math.exp(-abs(window.counted) / MISFIT_SOC - window.days * DAY_S / MISFIT_S)
    pack.misfit_squared += (1.0 - kept) / MISFITS_REMEMBERED * (x[c, MISFIT] ** 2 - pack.misfit_squared)
    x[c, SOC] += window.counted
    predict(x, P, c, window.counted, counted_days)
    renew_misfit(x, P, c, kept)
    P[c, SOC, SOC] += COUNTING_ERROR**2 * abs(window.counted)
    P[c, SWING, SWING] += SWING_WALK**2 * window.days
    P[c, LEAK, LEAK] += LEAK_WALK**2 * window.days
    drift = RESISTANCE_WALK**2 * window.days + RESISTANCE_WALK_PER_KELVIN**2 * abs(window.warmed_c)
    P[c, OHMIC, OHMIC] += drift
    P[c, POLARISATION, POLARISATION] += drift
    if window.uncounted_s:
        unseen = min(UNSEEN_C_RATE * window.uncounted_s / 3600.0, 0.3) ** 2
        # The agents have read the voltage since, and find their way back from far off.
        x[c, SOC] += (agent_soc - x[c, SOC]) * unseen / (unseen + agent_sigma**2 + 0.03**2)
        P[c, SOC, SOC] += unseen


@lean_kernel
def measure_centre(
    settings: Record,
    circuit: Circuit,
    curve: Floats,
    pack: Record,
    x: Floats,
    P: Floats,
    H: Floats,
    PH: Floats,
    window: Window,
) -> None:
    """Correct the centre with its voltage, and note where on the OCV curve it sits."""
    c, celsius = len(x) - 1, pack.temperature_c
    soc, sigma = x[c, SOC], math.sqrt(P[c, SOC, SOC])
    load_error = max(tabled(circuit, float(LOAD_ERROR), soc, celsius), LEAST_LOAD_ERROR)
    hysteresis_v = tabled(circuit, float(HYSTERESIS), soc, celsius)
    rest_error_v = max(tabled(circuit, float(REST_ERROR), soc, celsius), LEAST_ERROR_V)
    rest_error_v = math.hypot(rest_error_v, HYSTERESIS_ERROR * hysteresis_v)
    load_error_v = load_error * abs(window.drop_v)
    H[OHMIC], H[POLARISATION], H[BIAS] = settings.pulse_ohm * window.current_a, window.drop_v, 1.0
    H[SWING] = H[LEAK] = 0.0
    ocv_v = window.level_v - tabled(circuit, float(OCV), soc, celsius) + ocv(curve, soc)  # as at 25 C
    ocv_v -= window.hysteresis * hysteresis_v
    ocv_v -= H[OHMIC] * x[c, OHMIC] + H[POLARISATION] * x[c, POLARISATION] + x[c, BIAS]

    error_v = math.hypot(rest_error_v, load_error_v)
    lag = LAG_SOC * abs(window.drop_v) / (settings.pulse_ohm * settings.capacity_ah)
    place_sigma = math.sqrt(sigma**2 + lag**2 + LEAST_PLACE_SIGMA**2 + settings.curve_sigma_soc**2)
    pack.place_soc, pack.place_sigma = locate(curve, soc, place_sigma, ocv_v, error_v)
    # Linearised where the voltage points, over the width of what remains uncertain.
    about, width = locate(curve, soc, max(sigma, CURVE_STEP), ocv_v, error_v)
    width = max(1.5 * width, 2 * CURVE_STEP)
    above_v, middle_v, below_v = ocv(curve, about + width), ocv(curve, about), ocv(curve, about - width)
    H[SOC] = (above_v - below_v) / (2 * width)
    if settings.flat_curve:
        # A plateau's slope is mostly the table's error, and would pass for a larger capacity.
        H[SOC] *= H[SOC] ** 2 / (H[SOC] ** 2 + (rest_error_v / PLATEAU_BUMP_SOC) ** 2)
    bend_v = abs(above_v + below_v - 2 * middle_v) / 2
    H[MISFIT] = math.sqrt(error_v**2 + bend_v**2 + (H[SOC] * 0.5 * settings.curve_sigma_soc) ** 2)
    resize_misfit(x, P, c, pack.misfit_v, H[MISFIT])
    pack.misfit_v = H[MISFIT]
    innovation = ocv_v - middle_v - H[SOC] * (soc - about) - H[MISFIT] * x[c, MISFIT]
    noise = (0.5 * rest_error_v) ** 2 + load_error_v**2 + bend_v**2
    if settings.flat_curve:  # a window that sweeps over a knee has no one voltage
        noise += (ocv(curve, soc + window.counted) - ocv(curve, soc - window.counted)) ** 2
    correct(x, P, c, H, PH, innovation, noise)
    x[c, SOC] = min(max(x[c, SOC], -0.05), 1.05)
    x[c, SWING] = min(max(x[c, SWING], -0.7), 4.0)


@lean_kernel
def measure_ripple(settings: Record, pack: Record, x: Floats, P: Floats, H: Floats, PH: Floats) -> None:
    """Correct the centre's resistance with the slope of the mean voltage over the model's overpotential."""
    c, mean_drop_v, mean_v = len(x) - 1, pack.sum_drop_v / pack.rows, pack.sum_mean_v / pack.rows
    drop_variance = pack.sum_drop_v2 / pack.rows - mean_drop_v**2
    variance = pack.sum_mean_v2 / pack.rows - mean_v**2
    covariance = pack.sum_drop_mean_v2 / pack.rows - mean_drop_v * mean_v
    if pack.rows < 4 or min(drop_variance, variance) < LEAST_RIPPLE_V**2:
        return
    if covariance < LEAST_CORRELATION * math.sqrt(drop_variance * variance):
        return
    for k in range(STATES):
        H[k] = 0.0
    current_covariance = (pack.sum_drop_current_w - mean_drop_v * pack.sum_current_a) / pack.rows
    H[OHMIC], H[POLARISATION] = settings.pulse_ohm * current_covariance / drop_variance, 1.0
    expected = 1.0
    for i in range(c + 1):  # the mean cell is the centre plus the mean of the differences from it
        expected += (H[OHMIC] * x[i, OHMIC] + x[i, POLARISATION]) / (1 if i == c else c)
    correct(x, P, c, H, PH, covariance / drop_variance - expected, RIPPLE_ERROR**2)


@lean_kernel
def note_centre(
    settings: Record, circuit: Circuit, curve: Floats, pack: Record, soc: float, window: Window
) -> None:
    """Keep what the next window's rows need to know of the centre."""
    pack.centre_soc, pack.windows = soc, min(pack.windows + 1.0, WINDOWS_REMEMBERED)
    pack.usual_drop_v += (abs(window.drop_v) - pack.usual_drop_v) / pack.windows
    pack.top_soc = max(soc, pack.top_soc - TOP_FADES_PER_DAY * window.days)
    if abs(window.current_a) > IDLE_C_RATE * settings.capacity_ah:  # at rest, it may only seem to move
        pack.soc_low, pack.soc_high = min(pack.soc_low, soc), max(pack.soc_high, soc)
        pack.travelled += abs(window.counted)
    pack.slope_v = (ocv(curve, window.agent_soc + 0.05) - ocv(curve, window.agent_soc - 0.05)) / 0.1
    pack.ohmic_ohm = tabled(circuit, float(R0), soc, pack.temperature_c)
