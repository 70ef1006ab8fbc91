"""Works out the figures of a report."""

import math
from dataclasses import fields

import numpy as np

from cell_agent.circuit import FIRST_PAIR, R0, Circuit
from cell_agent.compiled import kernel, lean_kernel
from cell_agent.samples import Floats
from pack_manager.alerts.sensors import is_stale, possible_temperature
from pack_manager.health.curve import ocv, tabled
from pack_manager.health.kalman import LEAK
from pack_manager.learning.nameplate import REFUTED
from pack_manager.memory import Record, Records, records
from pack_manager.readings import IDLE_C_RATE
from pack_manager.report import CellFigures, PackFigures
from pack_manager.settings import LIMIT_TOLERANCE_V

# A figure is unknown while its sigma is larger than this.
KNOWN_OFFSET = 0.015
KNOWN_LOSS = 0.085
KNOWN_RESISTANCE = 0.2
KNOWN_LEAK_PER_DAY = 0.004

LEAST_RESISTANCE_SIGMA = 0.05

PULSE_S = 10.0
UNRATED_C_RATE = 1.0
ENERGY_STEPS = 8

CELL_FIGURES = tuple(field.name for field in fields(CellFigures))
PACK_FIGURES = tuple(field.name for field in fields(PackFigures))
_CELL = records(dict.fromkeys([*CELL_FIGURES, "best_ah", "best_scale"], math.nan), 1).dtype
"""The last two are the capacity and the resistance scale to reckon with, known or not."""
_PACK = records(dict.fromkeys(PACK_FIGURES, math.nan), 1).dtype


def blank_figures(series: int) -> tuple[Records, Records]:
    """For `work_out` to fill. They are made as plain numbers, since NumPy copies records field by field."""
    table = np.full((_PACK.itemsize + series * _CELL.itemsize) // 8, math.nan)
    return np.ndarray(1, _PACK, table), np.ndarray(series, _CELL, table, _PACK.itemsize)


@kernel
def work_out(
    circuit: Circuit,
    curve: Floats,
    settings_row: Records,
    pack_row: Records,
    cells: Records,
    x: Floats,
    P: Floats,
    pack_out: Records,
    cells_out: Records,
) -> None:
    settings, pack, out = settings_row[0], pack_row[0], pack_out[0]
    _health(settings, pack, cells, x, P, out, cells_out)
    _readings(settings, pack, cells, out, cells_out)
    _charge(settings, curve, pack, out, cells_out)
    out.charge_power_w, out.charge_power_cell = _power(settings, circuit, curve, pack, cells, cells_out, 1.0)
    out.discharge_power_w, out.discharge_power_cell = _power(
        settings, circuit, curve, pack, cells, cells_out, -1.0
    )
    if pack.model_fails or not pack.size_is_known:  # nothing may rest on an assumed or a doubtful size
        out.usable_capacity_ah = out.usable_energy_wh = out.balancing_gain_ah = math.nan
        out.time_to_empty_s = out.time_to_full_s = out.charge_power_w = out.discharge_power_w = math.nan
        for i in range(len(cells)):
            cells_out[i].bleed_ah = math.nan


@lean_kernel
def _health(
    settings: Record, pack: Record, cells: Records, x: Floats, P: Floats, out: Record, cells_out: Records
) -> None:
    reference_ah, scale, scale_sigma = settings.capacity_ah, 1.0, math.inf
    if not (pack.flaw or pack.model_fails):
        if not math.isnan(pack.capacity_ah):
            reference_ah = out.capacity_ah = pack.capacity_ah
            out.capacity_sigma_ah = reference_ah * pack.capacity_sigma
            if pack.nameplate_standing != REFUTED:
                out.soh = reference_ah / settings.nameplate_ah
        if pack.resistance_variance:
            scale_sigma = math.hypot(
                math.sqrt(pack.resistance_variance) / pack.resistance_scale, LEAST_RESISTANCE_SIGMA
            )
        if scale_sigma <= KNOWN_RESISTANCE:
            scale, out.resistance_ohm = pack.resistance_scale, 0.0

    for i in range(len(cells)):
        cell, figures = cells[i], cells_out[i]
        loss_sigma, resolution, rise_sigma = cell.loss_sigma, cell.loss_resolution, cell.rise_sigma
        if len(cells) == 1:
            loss_sigma = resolution = rise_sigma = 0.0
        if cell.compared:
            leak_sigma = math.sqrt(P[i, LEAK, LEAK])
            if cell.offset_sigma <= max(KNOWN_OFFSET, abs(cell.offset) / 3):
                figures.soc_offset, figures.soc_offset_sigma = cell.offset, cell.offset_sigma
            if leak_sigma <= max(KNOWN_LEAK_PER_DAY, x[i, LEAK] / 3):
                figures.self_discharge_per_day, figures.self_discharge_sigma_per_day = x[i, LEAK], leak_sigma
        figures.best_ah, figures.best_scale = reference_ah, scale
        if resolution <= KNOWN_LOSS or loss_sigma <= cell.loss / 3:
            figures.best_ah *= 1.0 - cell.loss
            figures.capacity_ah = out.capacity_ah * (1.0 - cell.loss)
            figures.capacity_sigma_ah = out.capacity_ah * math.hypot(pack.capacity_sigma, loss_sigma)
        if rise_sigma <= max(KNOWN_RESISTANCE, cell.rise / 3):
            figures.best_scale *= max(1.0 + cell.rise, 0.1)
            if scale_sigma <= KNOWN_RESISTANCE:
                figures.resistance_ohm = settings.pulse_ohm * figures.best_scale
                figures.resistance_sigma_ohm = (
                    settings.pulse_ohm * scale * math.hypot(scale_sigma, rise_sigma)
                )
        out.resistance_ohm += settings.pulse_ohm * figures.best_scale


@lean_kernel
def _readings(settings: Record, pack: Record, cells: Records, out: Record, cells_out: Records) -> None:
    out.bms_soc, out.current_a, out.series, out.stale_cells = pack.bms_soc, pack.current_a, len(cells), 0.0
    total_v, count, lowest_v, highest_v = 0.0, 0, math.inf, -math.inf
    for i in range(len(cells)):
        cell, figures = cells[i], cells_out[i]
        figures.soc, figures.soc_sigma = cell.soc, cell.soc_sigma
        figures.voltage_v, figures.model_voltage_v = cell.voltage_v, cell.model_voltage_v
        # A probe that reads 110 C is kept from the model, and is just what a person must see.
        figures.temperature_c = cell.raw_c if possible_temperature(cell.raw_c) else cell.temperature_c
        if is_stale(settings, cell) or math.isnan(cell.soc):
            out.stale_cells += 1.0
            continue
        if not math.isnan(figures.temperature_c):
            if not out.temperature_min_c <= figures.temperature_c:
                out.temperature_min_c = figures.temperature_c
            if not out.temperature_max_c >= figures.temperature_c:
                out.temperature_max_c = figures.temperature_c
        if not (math.isnan(cell.voltage_v) or cell.sensor):
            total_v, count = total_v + cell.voltage_v, count + 1
            lowest_v, highest_v = min(lowest_v, cell.voltage_v), max(highest_v, cell.voltage_v)
    if count:
        out.voltage_v, out.voltage_spread_v = total_v * len(cells) / count, highest_v - lowest_v
    if count < len(cells) and abs(pack.time_s - pack.measured_s) <= settings.stale_s:
        out.voltage_v = pack.measured_v


@lean_kernel
def _charge(settings: Record, curve: Floats, pack: Record, out: Record, cells_out: Records) -> None:
    """The emptiest cell ends a discharge, and the fullest a charge."""
    n, count = len(cells_out), 0
    give_ah = take_ah = smallest_ah = lowest = math.inf
    highest, emptiest, fullest = -math.inf, -1, -1
    for i in range(n):
        cell = cells_out[i]
        if math.isnan(cell.soc):
            continue
        count += 1
        lowest, highest = min(lowest, cell.soc), max(highest, cell.soc)
        smallest_ah = min(smallest_ah, cell.best_ah)
        if cell.soc * cell.best_ah < give_ah:
            give_ah, emptiest = cell.soc * cell.best_ah, i
        if (1.0 - cell.soc) * cell.best_ah < take_ah:
            take_ah, fullest = (1.0 - cell.soc) * cell.best_ah, i
    out.emptiest_cell, out.fullest_cell = emptiest + 1, fullest + 1
    if not count:
        return
    out.usable_capacity_ah, out.soc_spread = give_ah + take_ah, highest - lowest
    out.soc = give_ah / max(out.usable_capacity_ah, 1e-12)
    out.soc_sigma = out.soc * cells_out[fullest].soc_sigma + (1 - out.soc) * cells_out[emptiest].soc_sigma
    if not math.isnan(out.soh):
        out.ageing_loss_ah = max(settings.nameplate_ah - smallest_ah, 0.0)

    energy_wh, most_room_ah, offsets_known = 0.0, 0.0, True
    for i in range(n):
        cell = cells_out[i]
        if not math.isnan(cell.soc):
            for k in range(ENERGY_STEPS):
                soc = cell.soc - (k + 0.5) / ENERGY_STEPS * give_ah / cell.best_ah
                energy_wh += ocv(curve, soc) * give_ah / ENERGY_STEPS
            most_room_ah = max(most_room_ah, (1.0 - cell.soc) * cell.best_ah)
            offsets_known = offsets_known and (n == 1 or not math.isnan(cell.soc_offset))
    out.usable_energy_wh = energy_wh * n / count
    if offsets_known:
        out.balancing_gain_ah = max(smallest_ah - out.usable_capacity_ah, 0.0)
        for i in range(n):  # so that all cells become full together
            cells_out[i].bleed_ah = max(most_room_ah - (1.0 - cells_out[i].soc) * cells_out[i].best_ah, 0.0)

    idle_a = IDLE_C_RATE * settings.capacity_ah / 2
    if pack.mean_current_a < -idle_a:
        out.time_to_empty_s = 3600.0 * give_ah / -pack.mean_current_a
    elif pack.mean_current_a > idle_a:
        out.time_to_full_s = 3600.0 * take_ah / pack.mean_current_a


@lean_kernel
def _power(
    settings: Record,
    circuit: Circuit,
    curve: Floats,
    pack: Record,
    cells: Records,
    cells_out: Records,
    sign: float,
) -> tuple[float, float]:
    """The power of the largest 10 s pulse from rest, and the cell that limits it (0: the current limit)."""
    charging = max(sign, 0.0)
    limit_v = settings.full_v if charging else settings.empty_v
    amps, limiting = settings.charge_max_a if charging else settings.discharge_max_a, 0
    total_v, total_ohm, count = 0.0, 0.0, 0
    for i in range(len(cells)):
        cell = cells_out[i]
        if math.isnan(cell.soc):
            continue
        celsius = pack.temperature_c if math.isnan(cell.temperature_c) else cell.temperature_c
        ohm = tabled(circuit, R0 + charging, cell.soc, celsius)
        for k in range(len(circuit.tau_s)):
            pair_ohm = tabled(circuit, FIRST_PAIR + 2 * k + charging, cell.soc, celsius)
            ohm -= pair_ohm * math.expm1(-PULSE_S / circuit.tau_s[k])
        rest_v, soc_per_amp = ocv(curve, cell.soc), PULSE_S / (3600.0 * cell.best_ah)
        ohm = ohm * cell.best_scale + soc_per_amp * abs(ocv(curve, cell.soc + sign * 0.01) - rest_v) / 0.01
        room = 1.0 - cell.soc if charging else cell.soc
        allowed_a = max(min(sign * (limit_v - rest_v) / ohm, room / soc_per_amp), 0.0)
        coldest_c = settings.charge_temperature_min_c if charging else settings.temperature_min_c
        past_limit = sign * (cells[i].raw_v - limit_v) > LIMIT_TOLERANCE_V and not cells[i].sensor
        if past_limit or not coldest_c <= celsius <= settings.temperature_max_c:
            allowed_a = 0.0
        if allowed_a < amps:
            amps, limiting = allowed_a, i + 1
        total_v, total_ohm, count = total_v + rest_v, total_ohm + ohm, count + 1
    # Voltage alone would allow a sound pack several times its rating, so only a low figure means anything.
    is_rated = (settings.charge_max_a if charging else settings.discharge_max_a) < math.inf
    if not count or not (is_rated or amps <= UNRATED_C_RATE * settings.capacity_ah):
        return math.nan, 0.0
    return amps * (total_v + sign * amps * total_ohm) * len(cells) / count, float(limiting)
