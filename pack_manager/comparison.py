"""Compares each cell with the pack's centre, once per window.

    v_cell - v_centre = OCV(z + SOC) - OCV(z) + OHMIC R i + POLARISATION drop + BIAS + MISFIT error

What all cells share, the errors of the model and of the current sensor, cancels in that difference.
"""

import math

from cell_agent.circuit import FIRST_PAIR, HYSTERESIS, OCV, R0, Circuit
from cell_agent.compiled import lean_kernel
from cell_agent.samples import Floats
from pack_manager.curve import THREE_POINT_SIGMAS, apart, locate_offset, ocv, tabled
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
    median,
    middle_and_scatter,
    move_soc,
    predict,
    renew_misfit,
    resize_misfit,
)
from pack_manager.memory import Record, Records
from pack_manager.onset import adopt, follow, renew_guesses, restart_guesses, weigh
from pack_manager.window import WINDOW_S, Window, is_complete

# How cells differ before any data, as standard deviations.
SOC_SIGMA = 0.05
SWING_SIGMA = 0.08
LEAK_SIGMA = 0.005
OHMIC_SIGMA = 0.3
POLARISATION_SIGMA = 0.15
BIAS_SIGMA_V = 0.0015
# Random walks, per root day.
SOC_WALK = 0.0005
SWING_WALK = 0.001
LEAK_WALK = 0.002
RESISTANCE_WALK = 0.01
BLEED_SOC = 0.005
"""What a balancing resistor may take in a window."""
BLEED_PER_DAY, BLEED_DAYS = 0.01, 0.2
"""A faster drift may be a balancer's, and then lasts about this long."""

# The size of the misfit.
MISFIT_V = 0.0004
MISFIT_OF_SOC = 0.001
MISFIT_OF_DROP = 0.02
MISFIT_OF_EXTRA_DROP = 0.3
MISFIT_OF_SCATTER = 1.5
MISFIT_V_PER_KELVIN = 0.0001
MISFIT_OF_DROP_PER_KELVIN = 0.01
# It is another one after this much SOC travel, change of overpotential, or time.
MISFIT_SOC = 0.1
MISFIT_DROP_V = 0.1
MISFIT_S = 24 * 3600.0
NOISE_V = 0.0003
INDEPENDENT_ROWS = 6.0
TANGENT_SIGMA = 0.008
"""An offset that is known this well needs no grid."""

# When a cell keeps surprising its filter, something has changed, and the estimates are opened up again.
SURPRISE_WEIGHT = 0.15
SURPRISE_SIGMAS = 1.8
CHANGE_SOC, CHANGE_SWING, CHANGE_LEAK, CHANGE_RESISTANCE = 0.005, 0.1, 0.1, 0.2
MOVED_S, RESTING_SOC = 1800.0, 0.01

# Rows of the scratch table.
SORTED, RESIDUAL, APART, SLOPE, FLOOR, CURVE, DROP, VECTORS = range(8)
SCRATCH_ROWS = VECTORS + 2


@lean_kernel
def advance_cells(
    pack: Record, cells: Records, x: Floats, P: Floats, guesses: Floats, window: Window
) -> None:
    """The prediction step, after the centre has taken its own."""
    n = len(cells)
    travel = 0.0 if math.isnan(pack.centre_soc) else x[n, SOC] - pack.centre_soc
    # A correction of the centre's SOC is no real travel, and must teach nothing about capacity.
    doubt = abs(travel - window.counted * (1.0 + x[n, SWING]))
    if window.uncounted_s:
        doubt = min(doubt, 2 * math.sqrt(P[n, SOC, SOC]))
    elif doubt < 0.002:
        doubt = 0.0
    change = abs(window.counted) + (abs(travel) if window.uncounted_s else 0.0)
    pack.moved = pack.moved * math.exp(-window.days * DAY_S / MOVED_S) + change
    kept = math.exp(
        -change / MISFIT_SOC
        - abs(window.drop_v - pack.closed_drop_v) / MISFIT_DROP_V
        - window.days * DAY_S / MISFIT_S
    )
    bleeding = 0.0
    for i in range(n):
        bleeding += cells[i].bled
    renew_guesses(guesses, pack.closed_s, window.time_s)
    for i in range(n):
        cell = cells[i]
        if not cell.compared:
            for j in range(STATES):
                x[i, j] = 0.0
            P[i, SOC, SOC], P[i, SWING, SWING], P[i, LEAK, LEAK] = SOC_SIGMA**2, SWING_SIGMA**2, LEAK_SIGMA**2
            P[i, OHMIC, OHMIC], P[i, POLARISATION, POLARISATION] = OHMIC_SIGMA**2, POLARISATION_SIGMA**2
            P[i, BIAS, BIAS], P[i, MISFIT, MISFIT] = BIAS_SIGMA_V**2, 1.0
            continue
        cell.misfit_squared += (1.0 - kept) / MISFITS_REMEMBERED * (x[i, MISFIT] ** 2 - cell.misfit_squared)
        predict(x, P, i, travel, window.days)
        renew_misfit(x, P, i, kept)
        follow(guesses, i, travel, window.days, kept)
        P[i, SOC, SOC] += SOC_WALK**2 * window.days + doubt**2 * (P[i, SWING, SWING] + x[i, SWING] ** 2)
        P[i, SOC, SOC] += (LEAK_WALK * window.days) ** 2 * window.days / 3
        if cell.bled or bleeding >= n / 2:  # bleeding the centre moves every offset
            P[i, SOC, SOC] += BLEED_SOC**2
        P[i, SWING, SWING] += SWING_WALK**2 * window.days
        P[i, LEAK, LEAK] += LEAK_WALK**2 * window.days
        if cell.may_be_bled or x[i, LEAK] < 0.0:  # a drift that a balancer may cause can stop at any time
            P[i, LEAK, LEAK] += max(abs(x[i, LEAK]) - BLEED_PER_DAY, 0.0) ** 2 * min(
                window.days / BLEED_DAYS, 1.0
            )
        P[i, OHMIC, OHMIC] += RESISTANCE_WALK**2 * window.days
        P[i, POLARISATION, POLARISATION] += RESISTANCE_WALK**2 * window.days


@lean_kernel
def _per_kelvin(circuit: Circuit, window: Window, soc: float, temperature_c: float) -> tuple[float, float]:
    """What warmth does to the logarithm of the overpotential, and to the rest voltage."""
    log_ohm, rest_v, span_c = 0.0, 0.0, 6.0
    charging = 1.0 if window.drop_v > 0.0 else 0.0
    for side in (-1.0, 1.0):
        celsius = temperature_c + side * span_c / 2
        ohm = 1e-12 + tabled(circuit, R0 + charging, soc, celsius)
        for k in range(len(circuit.tau_s)):
            ohm += tabled(circuit, FIRST_PAIR + 2 * k + charging, soc, celsius)
        log_ohm += side * math.log(ohm)
        rest_v += side * tabled(circuit, float(OCV), soc, celsius)
        rest_v += side * tabled(circuit, float(HYSTERESIS), soc, celsius) * window.hysteresis
    return log_ohm / span_c, rest_v / span_c


@lean_kernel
def expect_cells(
    settings: Record,
    circuit: Circuit,
    curve: Floats,
    pack: Record,
    cells: Records,
    x: Floats,
    P: Floats,
    scratch: Floats,
    window: Window,
) -> None:
    """Fill `scratch` with what the measurement equation says of each cell, before its misfit."""
    n, at, at_sigma = len(cells), pack.place_soc, pack.place_sigma
    log_per_kelvin, v_per_kelvin = _per_kelvin(circuit, window, at, pack.temperature_c)
    centre_scale = max(1.0 + x[n, POLARISATION] + x[n, OHMIC], 0.0)
    load_v = abs(window.drop_v)
    for i in range(n):
        cell = cells[i]
        scratch[RESIDUAL, i] = math.nan
        stuck = cell.unchanged_s > 2 * WINDOW_S and abs(pack.mean_v - cell.changed_mean_v) > 0.01
        if not is_complete(pack, cell) or stuck:
            continue
        warmer_c = 0.0 if math.isnan(cell.temperature_c) else cell.temperature_c - pack.temperature_c
        cell.warmer_c += min(load_v, 0.05) * (warmer_c - cell.warmer_c)
        drop_v = window.drop_v * math.exp(log_per_kelvin * warmer_c)
        extra_drop_v = (drop_v - window.drop_v) * centre_scale + x[i, POLARISATION] * drop_v
        floor = MISFIT_V**2 + (MISFIT_OF_DROP * load_v) ** 2 + (MISFIT_OF_EXTRA_DROP * extra_drop_v) ** 2
        floor += (warmer_c * (MISFIT_V_PER_KELVIN + MISFIT_OF_DROP_PER_KELVIN * load_v)) ** 2

        z, sigma = at + x[i, SOC], math.sqrt(P[i, SOC, SOC])
        apart_v, curve_variance = apart(curve, at, at_sigma, x[i, SOC])
        here_v, width = ocv(curve, z), THREE_POINT_SIGMAS * math.sqrt(sigma**2 + at_sigma**2) + 0.001
        up, down = (ocv(curve, z + width) - here_v) / width, (here_v - ocv(curve, z - width)) / width
        # At a bend, lean to the flatter side: the steeper one would fix an offset that may be far larger.
        slope = 2 * up * down / (up + down + 1e-9)
        curve_variance += (MISFIT_OF_SOC * slope) ** 2 + ((up - down) * sigma) ** 2
        curve_variance += settings.slope_error_v**2 * (x[i, SOC] ** 2 + sigma**2)

        expected_v = apart_v + extra_drop_v + x[i, OHMIC] * settings.pulse_ohm * window.current_a
        expected_v += v_per_kelvin * warmer_c + x[i, BIAS]
        scratch[RESIDUAL, i] = cell.sum_v / cell.rows - expected_v
        scratch[APART, i], scratch[SLOPE, i] = apart_v, slope
        scratch[FLOOR, i], scratch[CURVE, i], scratch[DROP, i] = floor, curve_variance, drop_v


@lean_kernel
def measure_cells(
    settings: Record,
    curve: Floats,
    pack: Record,
    cells: Records,
    x: Floats,
    P: Floats,
    guesses: Floats,
    scratch: Floats,
    window: Window,
) -> None:
    """The correction step, from what `expect_cells` left in `scratch`."""
    residuals, H, PH = scratch[RESIDUAL], scratch[VECTORS], scratch[VECTORS + 1]
    centre_v, scatter_v = middle_and_scatter(residuals, len(cells), scratch[SORTED])
    if math.isnan(scatter_v):
        return
    for i in range(len(cells)):
        if not math.isnan(residuals[i]):
            # Where most cells miss their expected voltage, the model is wrong and not the cells.
            scratch[FLOOR, i] += (MISFIT_OF_SCATTER * scatter_v) ** 2
            error_v = math.sqrt(scratch[FLOOR, i] + scratch[CURVE, i])
            follow(guesses, i, 0.0, 0.0, resize_misfit(x, P, i, cells[i].misfit_v, error_v))
            cells[i].misfit_v = error_v
            residuals[i] -= x[i, MISFIT] * error_v
    centre_v, scatter_v = middle_and_scatter(residuals, len(cells), scratch[SORTED])

    H[SWING], H[LEAK], H[OHMIC], H[BIAS] = 0.0, 0.0, settings.pulse_ohm * window.current_a, 1.0
    for i in range(len(cells)):
        cell = cells[i]
        if math.isnan(residuals[i]) or cell.bled:  # a bleeding cell's sense wires drop a voltage
            continue
        H[SOC], H[POLARISATION], H[MISFIT] = scratch[SLOPE, i], scratch[DROP, i], cell.misfit_v
        flutter = max(cell.sum_apart_v2 / cell.rows - (cell.sum_apart_v / cell.rows) ** 2, 0.0)
        noise = NOISE_V**2 + flutter / min(cell.rows, INDEPENDENT_ROWS)
        innovation = residuals[i] - centre_v
        cell.compared += 1.0
        if P[i, SOC, SOC] > TANGENT_SIGMA**2:
            apart_v = innovation + scratch[APART, i] + x[i, MISFIT] * cell.misfit_v
            if _jump(settings, curve, pack, x, P, i, H, apart_v, noise + scratch[FLOOR, i]):
                restart_guesses(guesses, i)
                continue
        noise += scatter_v**2 + (0.05 * cell.misfit_v) ** 2
        sigmas, weight = correct(x, P, i, H, PH, innovation, noise)
        cell.surprise += SURPRISE_WEIGHT * (sigmas - cell.surprise)
        # On a flat curve the smallest error of voltage would pass for a fast leak.
        winner = -1 if settings.flat_curve else weigh(guesses, i, H, PH, innovation, weight)
        _notice_change(pack, cell, x, P, guesses, i, winner)
        x[i, SOC] = min(max(x[i, SOC], -1.0), 1.0)
        x[i, SWING] = min(max(x[i, SWING], -0.7), 4.0)
    _recentre(cells, x, scratch[SORTED])


@lean_kernel
def _jump(
    settings: Record,
    curve: Floats,
    pack: Record,
    x: Floats,
    P: Floats,
    i: int,
    H: Floats,
    apart_v: float,
    variance: float,
) -> bool:
    """Move an uncertain offset to where the whole curve puts it, if that is news. Returns whether it was."""
    for j in range(OHMIC, MISFIT):
        for k in range(OHMIC, MISFIT):
            variance += H[j] * P[i, j, k] * H[k]
    sigma = math.sqrt(P[i, SOC, SOC])
    # Twice the variance, since the tangent will count the same voltage again in the next window.
    offset, new_sigma = locate_offset(
        curve,
        pack.place_soc,
        pack.place_sigma,
        x[i, SOC],
        sigma,
        apart_v,
        2 * variance,
        settings.slope_error_v,
    )
    if abs(offset - x[i, SOC]) < 0.5 * sigma and new_sigma > 0.6 * sigma:
        return False
    move_soc(x, P, i, offset, new_sigma)
    return True


@lean_kernel
def _notice_change(
    pack: Record, cell: Record, x: Floats, P: Floats, guesses: Floats, i: int, winner: int
) -> None:
    resting = pack.moved < RESTING_SOC  # then neither capacity nor resistance can be the cause
    if winner >= 0 and (resting or abs(cell.surprise) < SURPRISE_SIGMAS / 2):
        cell.leaked += adopt(guesses, x, P, i, winner)
    elif abs(cell.surprise) > SURPRISE_SIGMAS:
        P[i, SOC, SOC] += CHANGE_SOC**2
        P[i, LEAK, LEAK] += max(CHANGE_LEAK, abs(x[i, LEAK])) ** 2
        if not resting:
            P[i, SWING, SWING] += max(CHANGE_SWING, abs(x[i, SWING])) ** 2
            P[i, OHMIC, OHMIC] += max(CHANGE_RESISTANCE, abs(x[i, OHMIC])) ** 2
    else:
        return
    cell.surprise = 0.0
    restart_guesses(guesses, i)


@lean_kernel
def _recentre(cells: Records, x: Floats, values: Floats) -> None:
    """Only differences are measured, so the centre is wherever the median cell is."""
    for state in range(MISFIT):
        count = 0
        for i in range(len(cells)):
            if cells[i].compared:
                values[count] = x[i, state]
                count += 1
        middle = median(values, count)
        for i in range(len(cells)):
            if cells[i].compared:
                x[i, state] -= middle
