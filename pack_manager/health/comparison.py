"""Compares each cell with the reference cell, once per window.

    shift = TOP_OFFSET + INVERSE_CAPACITY (z - 1) - LOST_LITHIUM negative_fraction(z)
    v_cell - v_reference = OCV(z + shift) - OCV(z) + OHMIC R i + POLARISATION overpotential
                           + BIAS + MODEL_ERROR sigma

What all cells share, the errors of the model and of the current sensor, cancels in that difference.
"""

import math

from cell_agent.circuit import FIRST_PAIR, HYSTERESIS, OCV, R0, Circuit
from cell_agent.compiled import lean_kernel
from cell_agent.samples import Floats
from pack_manager.health import change
from pack_manager.health.curve import (
    ERROR_V,
    NEGATIVE_FRACTION,
    apart,
    backlash,
    ocv,
    on_curve,
    soc_at,
    tabled,
)
from pack_manager.health.kalman import (
    BIAS,
    INVERSE_CAPACITY,
    LEAK,
    LOST_LITHIUM,
    MODEL_ERROR,
    OHMIC,
    POLARISATION,
    STATES,
    TOP_OFFSET,
    correct,
    predict,
    project,
    renew_model_error,
    reopen,
    truncate,
)
from pack_manager.health.onset import follow, renew_hypotheses, weigh
from pack_manager.health.window import DAY_S, WINDOW_S, Window, is_complete
from pack_manager.median import median, middle_and_scatter
from pack_manager.memory import Record, Records

BLEED_SOC = 0.005
"""What a balancing resistor may take in a window."""
BLEED_PER_DAY, BLEED_DAYS = 0.01, 0.2
"""A faster drift may be a balancer's, and then lasts about this long."""
LONGEST_PREDICTION_DAYS = 14.0

# The sigma of the model's error: a constant, and fractions of what the model predicts.
LEAST_ERROR_V = 0.0004
ERROR_OF_STEP = 0.41
"""Two readings that are rounded to a step differ wrongly by the root of 1/6 of it, as long as they rest."""
ERROR_SOC = 0.001
ERROR_OF_APART = 0.1
ERROR_OF_OVERPOTENTIAL = 0.02
ERROR_OF_EXTRA_OVERPOTENTIAL = 0.3
ERROR_OF_SCATTER = 1.5
ERROR_V_PER_KELVIN = 0.0001
ERROR_OF_OVERPOTENTIAL_PER_KELVIN = 0.01
# Its correlation lengths: in SOC travelled, in change of overpotential, and in time.
CORRELATION_SOC = 0.1
CORRELATION_V = 0.1
CORRELATION_S = DAY_S
RESIZED, STEADY_SLOPE_RATIO = 1.4, 4.0
WHITE_AT_REST, WINDOWS_TO_WHITE = 0.1, 30.0
ERRORS_REMEMBERED = 10.0
NOISE_V = 0.0003
STUCK_V = 0.01

# The shifts that a voltage allows are those within this many sigmas of it, and at least this far.
ALLOWED_SIGMAS, ALLOWED_V = 2.5, 0.003
NARROW_SOC, NARROW_FRACTION = 0.05, 0.8
"""They are a measurement if they span less than this, plus a fraction of the shift; otherwise only bounds."""
WIDE_SOC = 0.1
FEATURE_SOC = 0.05
"""The width of a bend in the curve. Over less than this, the curve's errors partly cancel."""
STRAIGHT_SLOPE_V, STRAIGHT_SOC = 0.3, 0.12
TOP_SOC = 0.95
CEILING_FADES_PER_DAY = 0.001

# Rows of the scratch table.
SORTED, MEASURED, RESIDUAL, VARIANCE, OVERPOTENTIAL, G, H, PH = range(8)
SCRATCH_ROWS = 8


@lean_kernel
def advance_cells(pack: Record, cells: Records, x: Floats, P: Floats, onsets: Floats, window: Window) -> None:
    """The prediction step. It comes before the reference has taken in the window."""
    travel = abs(window.counted)
    if window.uncounted_s and not math.isnan(pack.reference_soc):
        travel += abs(window.agent_soc - pack.reference_soc)
    pack.moved = pack.moved * math.exp(-window.days * DAY_S / change.MOVED_S) + travel
    stepped_v = abs(window.overpotential_v - pack.closed_overpotential_v)
    pack.kept = math.exp(
        -travel / CORRELATION_SOC - stepped_v / CORRELATION_V - window.days * DAY_S / CORRELATION_S
    )
    bleeding, days = 0.0, min(window.days, LONGEST_PREDICTION_DAYS)
    for i in range(len(cells)):
        bleeding += cells[i].bled
    renew_hypotheses(onsets, pack.closed_s, window.time_s)
    for i in range(len(cells)):
        cell = cells[i]
        if not cell.compared:
            reopen(x, P, i)
            continue
        cell.error_square += (
            (1.0 - pack.kept) / ERRORS_REMEMBERED * (x[i, MODEL_ERROR] ** 2 - cell.error_square)
        )
        predict(x, P, i, days)
        renew_model_error(x, P, i, pack.kept)
        follow(onsets, i, days, pack.kept)
        cell.top_ceiling += CEILING_FADES_PER_DAY * window.days
        change.note_gap(cell, window)
        if cell.bled or bleeding >= len(cells) / 2:  # bleeding the reference moves every offset
            P[i, TOP_OFFSET, TOP_OFFSET] += BLEED_SOC**2
        if cell.may_be_bled or x[i, LEAK] < 0.0:  # a drift that a balancer may cause can stop at any time
            P[i, LEAK, LEAK] += max(abs(x[i, LEAK]) - BLEED_PER_DAY, 0.0) ** 2 * min(days / BLEED_DAYS, 1.0)


@lean_kernel
def _per_kelvin(circuit: Circuit, window: Window, soc: float, temperature_c: float) -> tuple[float, float]:
    """What warmth does to the logarithm of the overpotential, and to the rest voltage."""
    log_ohm, rest_v, span_c = 0.0, 0.0, 6.0
    charging = 1.0 if window.overpotential_v > 0.0 else 0.0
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
def _shift(
    curve: Floats, pack: Record, x: Floats, P: Floats, i: int, soc: float, scratch: Floats
) -> tuple[float, float]:
    """The shift and its sigma, for a cell whose voltage is that of `soc`. Fills G, and PH with P G."""
    row = scratch[G]
    for j in range(STATES):
        row[j] = 0.0
    row[TOP_OFFSET], row[INVERSE_CAPACITY] = 1.0, pack.steady_soc - 1.0
    row[LOST_LITHIUM] = -on_curve(curve, NEGATIVE_FRACTION, soc)
    return project(x, P, i, row, scratch[PH])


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
    """Fill `scratch` with each cell's voltage less all but its shift, and with what the shift leaves."""
    log_per_kelvin, v_per_kelvin = _per_kelvin(circuit, window, pack.place_soc, pack.temperature_c)
    load_v = abs(window.overpotential_v) * pack.resistance_scale
    for i in range(len(cells)):
        cell = cells[i]
        scratch[RESIDUAL, i] = math.nan
        stuck = cell.unchanged_s > 2 * WINDOW_S and abs(pack.mean_v - cell.changed_mean_v) > STUCK_V
        if not is_complete(pack, cell) or stuck:
            continue
        warmer_c = 0.0 if math.isnan(cell.temperature_c) else cell.temperature_c - pack.temperature_c
        cell.warmer_c += min(load_v, 0.05) * (warmer_c - cell.warmer_c)
        own_v = window.overpotential_v * math.exp(log_per_kelvin * warmer_c)
        extra_v = (own_v - window.overpotential_v) * pack.resistance_scale + x[i, POLARISATION] * own_v
        variance = (
            max(LEAST_ERROR_V, ERROR_OF_STEP * pack.step_v) ** 2
            + (ERROR_OF_OVERPOTENTIAL * load_v) ** 2
            + (ERROR_OF_EXTRA_OVERPOTENTIAL * extra_v) ** 2
        )
        variance += (warmer_c * (ERROR_V_PER_KELVIN + ERROR_OF_OVERPOTENTIAL_PER_KELVIN * load_v)) ** 2
        extra_v += x[i, OHMIC] * settings.pulse_ohm * window.current_a + x[i, BIAS] + v_per_kelvin * warmer_c

        shift = _shift(curve, pack, x, P, i, pack.place_soc + x[i, TOP_OFFSET], scratch)[0]
        scratch[MEASURED, i] = cell.sum_v / cell.rows - extra_v
        scratch[RESIDUAL, i] = scratch[MEASURED, i] - apart(curve, pack.place_soc, pack.place_sigma, shift)[0]
        scratch[VARIANCE, i], scratch[OVERPOTENTIAL, i] = variance, own_v


@lean_kernel
def measure_cells(
    settings: Record,
    curve: Floats,
    pack: Record,
    cells: Records,
    x: Floats,
    P: Floats,
    onsets: Floats,
    scratch: Floats,
    window: Window,
) -> None:
    """The correction step, from what `expect_cells` left in `scratch`."""
    residuals = scratch[RESIDUAL]
    reference_v, lasting_v = middle_and_scatter(residuals, len(cells), scratch[SORTED])
    if math.isnan(lasting_v):
        return
    for i in range(len(cells)):
        residuals[i] -= x[i, MODEL_ERROR] * cells[i].error_v
    passing_v = middle_and_scatter(residuals, len(cells), scratch[SORTED])[1]
    for i in range(len(cells)):
        cell = cells[i]
        if math.isnan(residuals[i]) or cell.bled:  # a bleeding cell's sense wires drop a voltage
            continue
        flutter = max(cell.sum_apart_v2 / cell.rows - (cell.sum_apart_v / cell.rows) ** 2, 0.0)
        noise = NOISE_V**2 + flutter / cell.rows
        for j in range(STATES):
            scratch[H, j] = 0.0
        scratch[H, OHMIC], scratch[H, BIAS] = settings.pulse_ohm * window.current_a, 1.0
        scratch[H, POLARISATION] = scratch[OVERPOTENTIAL, i]
        _measure(
            settings,
            curve,
            pack,
            cell,
            x,
            P,
            onsets,
            i,
            scratch,
            scratch[MEASURED, i] - reference_v,
            scratch[VARIANCE, i],
            noise,
            lasting_v,
            min(passing_v, lasting_v),
        )
        cell.compared += 1.0
        x[i, TOP_OFFSET] = min(max(x[i, TOP_OFFSET], -1.0), 1.0)
        x[i, INVERSE_CAPACITY] = min(max(x[i, INVERSE_CAPACITY], -0.7), 4.0)
    _recentre(cells, x, scratch[SORTED])


@lean_kernel
def _measure(
    settings: Record,
    curve: Floats,
    pack: Record,
    cell: Record,
    x: Floats,
    P: Floats,
    onsets: Floats,
    i: int,
    scratch: Floats,
    apart_v: float,
    variance: float,
    noise: float,
    lasting_v: float,
    passing_v: float,
) -> None:
    """Read the cell's shift off the curve where that is steep. Where it is flat, the voltage only bounds it.

    A plateau's slope is mostly the curve's error, and cycle upon cycle it would add up to a false certainty.
    """
    at, at_sigma = pack.place_soc, pack.place_sigma
    own_v = ocv(curve, at) + apart_v
    soc = soc_at(curve, own_v)
    cell.steady_soc = backlash(cell.steady_soc, soc)
    shift, sigma = _shift(curve, pack, x, P, i, cell.steady_soc, scratch)
    reach = min(abs(soc - at), abs(shift) + 2 * sigma, FEATURE_SOC) / FEATURE_SOC
    curve_error_v = on_curve(curve, ERROR_V, soc)
    variance += (ERROR_OF_APART * apart_v) ** 2 + min(abs(pack.place_miss_v), abs(apart_v)) ** 2
    variance += (settings.fraction_error_v * x[i, LOST_LITHIUM]) ** 2
    # Where the reference is on a steeper stretch than the cell, the doubt about its place is one of voltage.
    steeper_v = (
        ocv(curve, at + at_sigma)
        - ocv(curve, at - at_sigma)
        - ocv(curve, soc + at_sigma)
        + ocv(curve, soc - at_sigma)
    )
    vertical = (
        variance + noise + (reach * curve_error_v) ** 2 + min(max(steeper_v / 2, 0.0), abs(apart_v) / 2) ** 2
    )
    vertical += project(x, P, i, scratch[H], scratch[PH])[1] ** 2
    variance += (ERROR_OF_SCATTER * lasting_v) ** 2
    noise += passing_v**2
    allowed_v = max(ALLOWED_SIGMAS * math.sqrt(vertical), ALLOWED_V)
    low, high = soc_at(curve, own_v - allowed_v) - at, soc_at(curve, own_v + allowed_v) - at

    slope_v, slope_error_v = 2 * allowed_v / max(high - low, 1e-6), curve_error_v / FEATURE_SOC
    if high - low < NARROW_SOC + NARROW_FRACTION * max(low, -high, 0.0) and slope_v > 2 * slope_error_v:
        about, trust, slope_v = soc - at, 1.0, _steady_slope(pack, cell, slope_v)
        expected_v, place_variance = apart(curve, at, at_sigma, about)
        variance += (
            (reach * curve_error_v) ** 2
            + place_variance
            + (ERROR_SOC * slope_v) ** 2
            + (expected_v - apart_v) ** 2
        )
        innovation_v = slope_v * (about - shift)
        if soc > TOP_SOC:
            cell.top_ceiling = math.inf
    else:
        if at > TOP_SOC:
            cell.top_ceiling = min(cell.top_ceiling, soc_at(curve, own_v + allowed_v / 2) - at)
        shift, sigma = _shift(
            curve, pack, x, P, i, min(max(at + x[i, TOP_OFFSET], at + low), at + high), scratch
        )
        if not low <= shift <= high:
            bound = low if shift < low else high
            total = math.sqrt(sigma**2 + at_sigma**2 + (ERROR_OF_APART * bound) ** 2 + ERROR_SOC**2)
            if 2 * sigma**2 > total**2 or abs(bound - shift) > 2 * total:
                truncate(x, P, i, scratch[PH], (bound - shift) / total, total)
            change.notice(pack, cell, x, P, onsets, i, (bound - shift) / total, -1, 0.0)
            return
        below, above = max(shift - 1.7 * sigma - ERROR_SOC, low), min(shift + 1.7 * sigma + ERROR_SOC, high)
        trust = 1 / (1 + ((high - low) / WIDE_SOC) ** 4)
        slope_v = (ocv(curve, at + above) - ocv(curve, at + below)) / (above - below + 1e-9)
        slope_v = _steady_slope(pack, cell, slope_v)
        expected_v, place_variance = apart(curve, at, at_sigma, shift)
        bend_v = (ocv(curve, at + above) + ocv(curve, at + below)) / 2 - ocv(curve, at + (above + below) / 2)
        variance += place_variance + bend_v**2
        variance += slope_error_v**2 * min(shift**2 + sigma**2, FEATURE_SOC**2)
        innovation_v = apart_v - expected_v

    # An error that grows or shrinks is partly another error. Were it not, the change would pass for data.
    if not cell.error_v / RESIZED < math.sqrt(variance) < cell.error_v * RESIZED:
        kept = min(cell.error_v**2, variance) / max(cell.error_v**2, variance)
        renew_model_error(x, P, i, math.sqrt(kept))
        follow(onsets, i, 0.0, math.sqrt(kept))
        cell.error_v = math.sqrt(variance)
    error_v = scratch[H, MODEL_ERROR] = cell.error_v
    cell.slope_v = slope_v
    noise += variance * (WHITE_AT_REST**2 + min((1.0 - pack.kept) * WINDOWS_TO_WHITE, 1.0))
    for j in (TOP_OFFSET, INVERSE_CAPACITY, LOST_LITHIUM):
        scratch[H, j] = slope_v * scratch[G, j]
    innovation_v -= x[i, MODEL_ERROR] * error_v
    sigmas, weight = correct(x, P, i, scratch[H], scratch[PH], innovation_v, noise, trust)
    winner = weigh(onsets, i, scratch[H], scratch[PH], innovation_v, weight)
    change.notice(
        pack,
        cell,
        x,
        P,
        onsets,
        i,
        sigmas,
        winner if trust == 1 and _is_straight(curve, at, slope_v) else -1,
        slope_v * trust,
    )


@lean_kernel
def _steady_slope(pack: Record, cell: Record, slope_v: float) -> float:
    """A rest is one equation. A slope that changed with the estimate would make it seem several."""
    is_alike = cell.slope_v / STEADY_SLOPE_RATIO < slope_v < cell.slope_v * STEADY_SLOPE_RATIO
    steady_v: float = cell.slope_v if is_alike and pack.moved < change.RESTING_SOC else slope_v
    return steady_v


@lean_kernel
def _is_straight(curve: Floats, soc: float, slope_v: float) -> bool:
    """Whether the curve has had about this slope for a while. On a bend its errors drift as a leak would."""
    chord_v = (ocv(curve, min(soc + STRAIGHT_SOC, 1.0)) - ocv(curve, soc - STRAIGHT_SOC)) / (2 * STRAIGHT_SOC)
    return min(chord_v, slope_v) > STRAIGHT_SLOPE_V and max(chord_v, slope_v) < 2 * min(chord_v, slope_v)


@lean_kernel
def _recentre(cells: Records, x: Floats, values: Floats) -> None:
    """Only differences are measured, so the reference is wherever the median cell is."""
    for state in range(MODEL_ERROR):
        count = 0
        for i in range(len(cells)):
            if cells[i].compared:
                values[count] = x[i, state]
                count += 1
        middle = median(values, count)
        for i in range(len(cells)):
            if cells[i].compared:
                x[i, state] -= middle
