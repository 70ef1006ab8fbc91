"""Compares each cell with the pack's centre, once per window.

    v_cell - v_centre = OCV(z + SOC) - OCV(z) + OHMIC R i + POLARISATION drop + BIAS + MISFIT error

What all cells share, the errors of the model and of the current sensor, cancels in that difference.
"""

import math

from cell_agent.circuit import FIRST_PAIR, R0, Circuit, look_up, place
from cell_agent.compiled import kernel
from cell_agent.samples import Floats
from pack_manager.centre import Window, advance_centre, measure_centre
from pack_manager.kalman import (
    BIAS,
    DAY_S,
    LEAK,
    MISFIT,
    OHMIC,
    POLARISATION,
    SOC,
    STATES,
    SWING,
    correct,
    median,
    predict,
    renew_misfit,
    resize_misfit,
)
from pack_manager.memory import Record, Records
from pack_manager.onset import GUESS_EVERY_S, GUESSES, adopt, begin, follow, weigh
from pack_manager.settings import ocv

WINDOW_S = 120.0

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

# The misfit: its size, and how fast it changes.
MISFIT_V = 0.0004
MISFIT_OF_SOC = 0.001
MISFIT_OF_SLOPE = 0.12
MISFIT_OF_DROP = 0.02
MISFIT_SOC = 0.1
MISFIT_DROP_V = 0.1
MISFIT_S = 24 * 3600.0
NOISE_V = 0.0003
INDEPENDENT_ROWS = 6.0

# When a cell keeps surprising its filter, something has changed, and the estimates are opened up again.
SURPRISE_WEIGHT = 0.15
SURPRISE_SIGMAS = 1.8
CHANGE_SOC, CHANGE_SWING, CHANGE_LEAK, CHANGE_RESISTANCE = 0.005, 0.1, 0.1, 0.2
MOVED_S, RESTING_SOC = 1800.0, 0.01

# Rows of the scratch table.
SORTED, RESIDUAL, SLOPE, ERROR, DROP, VECTORS = range(6)
SCRATCH_ROWS = VECTORS + 2


@kernel
def close_window(
    settings: Record,
    circuit: Circuit,
    curve: Floats,
    pack: Record,
    cells: Records,
    x: Floats,
    P: Floats,
    guesses: Floats,
    scratch: Floats,
) -> float:
    """Learn from the window and empty it. Returns the days since the last one, or NaN if it was no use."""
    n, values, days = len(cells), scratch[SORTED], math.nan
    agent_soc, agent_sigma = _survey(pack, cells, values)
    count = 0
    for i in range(n):
        if _is_complete(pack, cells[i]):
            values[count] = cells[i].sum_v / cells[i].rows
            count += 1
    if count and math.isfinite(agent_soc):
        time_s, charge = pack.sum_time_s / pack.rows, pack.sum_charge / pack.rows
        first = math.isnan(pack.closed_s)
        days = 0.0 if first else max(time_s - pack.closed_s, 0.0) / DAY_S
        window = Window(
            pack.sum_current_a / pack.rows,
            pack.sum_drop_v / pack.rows,
            pack.sum_hysteresis / pack.rows,
            0.0 if first else charge - pack.closed_charge,
            days,
            pack.uncounted_s,
        )
        advance_centre(x, P, window, agent_soc, agent_sigma)
        H, PH = scratch[VECTORS], scratch[VECTORS + 1]
        level_v = median(values, count)
        at, at_sigma = measure_centre(settings, circuit, curve, pack, x, P, H, PH, window, level_v)
        if n > 1:
            _advance_cells(pack, cells, x, P, guesses, window, time_s)
            if count > 1:
                _measure_cells(
                    settings, circuit, curve, pack, cells, x, P, guesses, scratch, window, at, at_sigma
                )
                _recentre(cells, x, values)
        pack.closed_s, pack.closed_charge, pack.closed_drop_v = time_s, charge, window.drop_v
        pack.centre_soc, pack.uncounted_s = x[n, SOC], 0.0
        pack.top_soc = max(pack.centre_soc, pack.top_soc - 0.01 * days)
        pack.soc_low, pack.soc_high = min(pack.soc_low, x[n, SOC]), max(pack.soc_high, x[n, SOC])
        pack.slope_v = (ocv(curve, agent_soc + 0.05) - ocv(curve, agent_soc - 0.05)) / 0.1
        at_temperature = place(circuit.temperature_c, pack.temperature_c)
        pack.ohmic_ohm = look_up(circuit, R0, place(circuit.soc, x[n, SOC]), at_temperature)

    pack.rows = pack.sum_time_s = pack.sum_current_a = pack.sum_drop_v = 0.0
    pack.sum_charge = pack.sum_hysteresis = 0.0
    for i in range(n):
        cell = cells[i]
        cell.rows = cell.sum_v = cell.sum_apart_v = cell.sum_apart_v2 = cell.bled = 0.0
        cell.agent_lead = cell.agent_soc - agent_soc
    return days


@kernel
def _is_complete(pack: Record, cell: Record) -> bool:
    """Means over different rows cannot be compared."""
    complete: bool = cell.rows == pack.rows and pack.rows > 0.0 and cell.sensor == 0.0
    return complete


@kernel
def _survey(pack: Record, cells: Records, values: Floats) -> tuple[float, float]:
    """Note the median temperature. Returns the median agent's SOC, and the agents' mean sigma."""
    count = 0
    for i in range(len(cells)):
        if not math.isnan(cells[i].temperature_c):
            values[count] = cells[i].temperature_c
            count += 1
    if count:
        pack.temperature_c = median(values, count)
    count, sigma = 0, 0.0
    for i in range(len(cells)):
        if cells[i].usable and math.isfinite(cells[i].agent_soc + cells[i].agent_sigma):
            values[count] = cells[i].agent_soc
            sigma += cells[i].agent_sigma
            count += 1
    return median(values, count), sigma / max(count, 1)


@kernel
def _advance_cells(
    pack: Record, cells: Records, x: Floats, P: Floats, guesses: Floats, window: Window, time_s: float
) -> None:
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
    turn = time_s // GUESS_EVERY_S
    turns = 0.0 if math.isnan(pack.closed_s) else turn - pack.closed_s // GUESS_EVERY_S
    for i in range(n):
        for back in range(int(min(turns, GUESSES))):
            begin(guesses, i, int((turn - back) % GUESSES))
        if not cells[i].compared:
            for j in range(STATES):
                x[i, j] = 0.0
            P[i, SOC, SOC], P[i, SWING, SWING], P[i, LEAK, LEAK] = SOC_SIGMA**2, SWING_SIGMA**2, LEAK_SIGMA**2
            P[i, OHMIC, OHMIC], P[i, POLARISATION, POLARISATION] = OHMIC_SIGMA**2, POLARISATION_SIGMA**2
            P[i, BIAS, BIAS], P[i, MISFIT, MISFIT] = BIAS_SIGMA_V**2, 1.0
            continue
        predict(x, P, i, travel, window.days)
        renew_misfit(x, P, i, kept)
        follow(guesses, i, travel, window.days, kept)
        P[i, SOC, SOC] += SOC_WALK**2 * window.days + doubt**2 * (P[i, SWING, SWING] + x[i, SWING] ** 2)
        P[i, SOC, SOC] += (LEAK_WALK * window.days) ** 2 * window.days / 3 + cells[i].bled * BLEED_SOC**2
        P[i, SWING, SWING] += SWING_WALK**2 * window.days
        P[i, LEAK, LEAK] += LEAK_WALK**2 * window.days
        P[i, OHMIC, OHMIC] += RESISTANCE_WALK**2 * window.days
        P[i, POLARISATION, POLARISATION] += RESISTANCE_WALK**2 * window.days


@kernel
def _steady_ohm(circuit: Circuit, soc: float, temperature_c: float) -> float:
    at_soc, at_temperature = place(circuit.soc, soc), place(circuit.temperature_c, temperature_c)
    ohm = 1e-12 + look_up(circuit, R0, at_soc, at_temperature)
    for k in range(len(circuit.tau_s)):
        ohm += look_up(circuit, FIRST_PAIR + 2 * k, at_soc, at_temperature)
    return ohm


@kernel
def _measure_cells(
    settings: Record,
    circuit: Circuit,
    curve: Floats,
    pack: Record,
    cells: Records,
    x: Floats,
    P: Floats,
    guesses: Floats,
    scratch: Floats,
    window: Window,
    at: float,
    at_sigma: float,
) -> None:
    """`at` is the centre's place on the OCV curve."""
    n, values, H, PH = len(cells), scratch[SORTED], scratch[VECTORS], scratch[VECTORS + 1]
    colder_ohm = _steady_ohm(circuit, at, pack.temperature_c - 4.0)
    per_kelvin = math.log(_steady_ohm(circuit, at, pack.temperature_c + 4.0) / colder_ohm) / 8.0
    ohmic_v = settings.pulse_ohm * window.current_a
    load_v = abs(window.drop_v)
    # Three places that the centre may be at. Where they disagree, on a knee, the window counts for little.
    step = 1.22 * at_sigma
    low_v, middle_v, high_v = ocv(curve, at - step), ocv(curve, at), ocv(curve, at + step)

    count = 0
    for i in range(n):
        cell = cells[i]
        scratch[RESIDUAL, i] = math.nan
        stuck = cell.unchanged_s > 2 * WINDOW_S and abs(pack.mean_v - cell.changed_mean_v) > 0.01
        if not _is_complete(pack, cell) or stuck:
            continue
        z, sigma = at + x[i, SOC], math.sqrt(P[i, SOC, SOC])
        lower_v, here_v, upper_v = ocv(curve, z - step), ocv(curve, z), ocv(curve, z + step)
        apart_v = (lower_v - low_v + here_v - middle_v + upper_v - high_v) / 3
        place_variance = (
            (lower_v - low_v - apart_v) ** 2
            + (here_v - middle_v - apart_v) ** 2
            + (upper_v - high_v - apart_v) ** 2
        ) / 3
        width = 1.22 * math.hypot(sigma, at_sigma) + 0.001
        up, down = (ocv(curve, z + width) - here_v) / width, (here_v - ocv(curve, z - width)) / width
        slope = (up + down) / 2
        warmer_c = 0.0 if math.isnan(cell.temperature_c) else cell.temperature_c - pack.temperature_c
        drop_v = window.drop_v * math.exp(per_kelvin * warmer_c)
        thermal_v = (drop_v - window.drop_v) * max(1.0 + x[n, POLARISATION] + x[n, OHMIC], 0.0)
        cell.warmer_c += min(load_v, 0.05) * (warmer_c - cell.warmer_c)
        error_v = math.sqrt(
            MISFIT_V**2
            + (MISFIT_OF_SOC * slope) ** 2
            + (MISFIT_OF_SLOPE * apart_v) ** 2
            + (MISFIT_OF_DROP * load_v) ** 2
            + (0.3 * thermal_v) ** 2
            + ((up - down) * sigma) ** 2
            + place_variance
        )
        follow(guesses, i, 0.0, 0.0, resize_misfit(x, P, i, cell.misfit_v, error_v))
        cell.misfit_v = error_v
        expected_v = apart_v + thermal_v + x[i, OHMIC] * ohmic_v + x[i, POLARISATION] * drop_v + x[i, BIAS]
        residual_v = cell.sum_v / cell.rows - expected_v - x[i, MISFIT] * error_v
        scratch[RESIDUAL, i], scratch[SLOPE, i] = residual_v, slope
        scratch[ERROR, i], scratch[DROP, i] = error_v, drop_v
        values[count] = residual_v
        count += 1
    if count < 2:
        return
    centre_v = median(values, count)
    for k in range(count):
        values[k] = abs(values[k] - centre_v)
    scatter_v = 1.48 * median(values, count) if count > 4 else 0.0

    H[SWING], H[LEAK], H[OHMIC], H[BIAS] = 0.0, 0.0, ohmic_v, 1.0
    for i in range(n):
        cell = cells[i]
        if math.isnan(scratch[RESIDUAL, i]) or cell.bled:  # a bleeding cell's sense wires drop a voltage
            continue
        H[SOC], H[POLARISATION], H[MISFIT] = scratch[SLOPE, i], scratch[DROP, i], scratch[ERROR, i]
        flutter = max(cell.sum_apart_v2 / cell.rows - (cell.sum_apart_v / cell.rows) ** 2, 0.0)
        noise = NOISE_V**2 + scatter_v**2 + flutter / min(cell.rows, INDEPENDENT_ROWS)
        noise += (0.05 * H[MISFIT]) ** 2
        innovation = scratch[RESIDUAL, i] - centre_v
        sigmas, weight = correct(x, P, i, H, PH, innovation, noise)
        cell.compared += 1.0
        cell.surprise += SURPRISE_WEIGHT * (sigmas - cell.surprise)
        _notice_change(pack, cell, x, P, guesses, i, weigh(guesses, i, H, PH, innovation, weight))
        x[i, SOC] = min(max(x[i, SOC], -1.0), 1.0)
        x[i, SWING] = min(max(x[i, SWING], -0.7), 4.0)


@kernel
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
    for g in range(GUESSES):
        begin(guesses, i, g)


@kernel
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
