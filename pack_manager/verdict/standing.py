"""How far each cell stands from the median cell, read straight off the voltages once per window.

It needs minutes where the comparison needs cycles, and it asks nothing of the model but the curve's shape.
"""

import math

from cell_agent.compiled import lean_kernel
from cell_agent.samples import Floats
from pack_manager.health.curve import ocv, soc_at
from pack_manager.health.window import Window, is_complete
from pack_manager.median import middle_and_scatter
from pack_manager.memory import Record, Records

WINDOWS_REMEMBERED = 30.0
SENSOR_ERROR_V = 0.015
"""What a cheap monitor's channels may differ by, besides the step in which it reads."""
LOAD_SCATTER = 0.15
"""Sound cells differ by up to this fraction of their overpotential."""
LEVEL_ERROR_V, LEVEL_ERROR_OF_LOAD = 0.02, 0.3
"""How far the median cell's voltage at rest may be from where the model has it."""
FLATTEST_SLOPE_V = 0.4
"""On a plateau, any error of a sensor would otherwise pass for a great deal of charge."""
END_SCATTERS = 2.5
"""At an end of the range all cells fan out, so one must lie this far beyond the scatter of the rest."""
FULL_LFP_V = (3.34, 3.68)
"""Sound cells of a full LFP pack lie all over this range. Other chemistries are nearly empty there."""
END_FADES_DAYS = 14.0
"""The lowest and the highest level so far creep towards the present one, so that newer ends replace them."""


@lean_kernel
def note_standing(
    curve: Floats, pack: Record, cells: Records, window: Window, apart_v: Floats, spare: Floats
) -> None:
    """It comes after the reference has taken in the window."""
    n = len(cells)
    for i in range(n):
        cell = cells[i]
        is_read = is_complete(pack, cell) and not cell.bled
        apart_v[i] = cell.sum_v / cell.rows - window.level_v if is_read else math.nan
    scatter_v = middle_and_scatter(apart_v, n, spare)[1]
    load_v = abs(window.overpotential_v) * max(pack.resistance_scale, 1.0)
    rest_v = ocv(curve, pack.place_soc) + pack.place_miss_v
    level_error_v = LEVEL_ERROR_V + LEVEL_ERROR_OF_LOAD * load_v
    least_v = SENSOR_ERROR_V + pack.step_v

    terminal_v = window.level_v + window.overpotential_v
    kept = math.exp(-window.days / END_FADES_DAYS)
    pack.bottom_v = terminal_v + kept * (pack.bottom_v - terminal_v)
    pack.top_v = terminal_v + kept * (pack.top_v - terminal_v)
    is_bottom, is_top = not terminal_v > pack.bottom_v, not terminal_v < pack.top_v
    pack.bottom_v = terminal_v if is_bottom else pack.bottom_v
    pack.top_v = terminal_v if is_top else pack.top_v
    pack.stood_rows += pack.rows
    is_unloaded = window.overpotential_v > -LEVEL_ERROR_V / 4
    pack.may_be_full_lfp = (
        pack.chemistry_is_open and is_unloaded and FULL_LFP_V[0] < terminal_v and pack.top_v < FULL_LFP_V[1]
    )

    for i in range(n):
        cell = cells[i]
        if math.isnan(apart_v[i]):
            continue
        beyond_v, apart_soc = abs(apart_v[i]) - LOAD_SCATTER * load_v, 0.0
        is_usual = pack.may_be_full_lfp and FULL_LFP_V[0] < terminal_v + apart_v[i] < FULL_LFP_V[1]
        if beyond_v > least_v and not is_usual:
            on_curve = _least_charge(curve, rest_v, level_error_v, math.copysign(beyond_v, apart_v[i]))
            apart_soc = math.copysign(min(on_curve, (beyond_v - least_v) / FLATTEST_SLOPE_V), apart_v[i])
        cell.stood += 1.0
        weight = 1.0 / min(cell.stood, WINDOWS_REMEMBERED)
        cell.apart_v += weight * (apart_v[i] - cell.apart_v)
        cell.apart_soc += weight * (apart_soc - cell.apart_soc)
        end_soc = apart_soc if beyond_v > END_SCATTERS * scatter_v else 0.0
        if is_bottom:
            cell.bottom_apart_v, cell.bottom_apart_soc = apart_v[i], end_soc
        if is_top:
            cell.top_apart_v, cell.top_apart_soc = apart_v[i], end_soc


@lean_kernel
def _least_charge(curve: Floats, rest_v: float, error_v: float, apart_v: float) -> float:
    """The least SOC that `apart_v` can stand for, wherever within `error_v` the median cell is."""
    least = math.inf
    for side in range(-1, 2):
        level_v = rest_v + side * error_v
        least = min(least, abs(soc_at(curve, level_v + apart_v) - soc_at(curve, level_v)))
    return least
