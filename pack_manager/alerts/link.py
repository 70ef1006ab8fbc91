"""Checks that the rows are new, and all of one pack."""

import math

from cell_agent.compiled import lean, lean_kernel
from cell_agent.samples import Floats
from pack_manager.block import Block
from pack_manager.health.curve import ocv
from pack_manager.memory import Record, Records
from pack_manager.readings import FINEST_STEP_V, IDLE_C_RATE

FROZEN_LOADED_S, FROZEN_IDLE_S = 1800.0, 7200.0
"""A BMS may doze for a while when nothing flows."""
FLICKER_MEMORY_S = 1800.0
FEWEST_FLICKERS, MISSED_FLICKERS = 3.0, 30.0
MISSED_STEPS, LEAST_MISSED_V = 2.0, 0.003
"""How far the charge must have moved the voltages: in steps of their last digit, and at least."""
OFFSET_C_RATE = 0.01
"""This much of a steady current may be the sensor's offset."""
LARGE_CELL_AH = 300.0
"""Stands in for a size that is not known."""
PLACES = 20

ROWS_REMEMBERED = 60.0
RETURNING = 0.25
"""A row returns if it lies this much nearer to the last but one than to the last."""
MIXED_FROM, MIXED_UNTIL = 0.2, 0.05
"""Fractions of rows that return."""
JUMP_V, PATTERN_V = 0.01, 0.001
OVERPOTENTIAL_FACTOR, PATTERN_OF_JUMP = 5.0, 0.3


@lean_kernel
def follow_link(
    settings: Record, curve: Floats, pack: Record, cells: Records, block: Block, row: int, watched_s: float
) -> None:
    """Take in a row, before its readings replace the last ones."""
    read, rose, fell, is_same = 0, False, False, True
    jump_v = jump_v2 = back_v = back_v2 = 0.0
    for i in range(len(cells)):
        cell, volts, celsius = cells[i], block.voltage_v[row, i], block.temperature_c[row, i]
        is_same &= celsius == cell.raw_c or math.isnan(celsius)
        if not math.isnan(volts):
            step_v, two_steps_v, cell.earlier_v = volts - cell.raw_v, volts - cell.earlier_v, cell.raw_v
            read, rose, fell = read + 1, rose or step_v > 0.0, fell or step_v < 0.0
            jump_v, jump_v2 = jump_v + step_v, jump_v2 + step_v**2
            back_v, back_v2 = back_v + two_steps_v, back_v2 + two_steps_v**2
    current_a = block.current_a[row]
    is_same &= not (rose or fell) and (current_a == pack.stepped_a or math.isnan(current_a))
    _note_repeat(settings, pack, is_same and read > 0, is_same, rose and fell, watched_s)
    if pack.repeated_s > FROZEN_IDLE_S and not pack.is_frozen:
        pack.is_frozen = _ignores_charge(settings, curve, pack, cells)
    if read == len(cells) and read > 2 and not math.isnan(current_a):
        returns = _returns(
            settings, pack, current_a, jump_v / read, jump_v2 / read, back_v / read, back_v2 / read
        )
        pack.returning += (returns - pack.returning) / ROWS_REMEMBERED
        pack.is_mixed = pack.returning > (MIXED_UNTIL if pack.is_mixed else MIXED_FROM)
        pack.unmixed_s = pack.time_s if pack.returning < MIXED_UNTIL else pack.unmixed_s
        pack.earlier_a, pack.jumped_overpotential_v = pack.stepped_a, pack.overpotential_v


@lean
def _note_repeat(
    settings: Record, pack: Record, repeats: bool, is_same: bool, flickers: bool, watched_s: float
) -> None:
    """Live readings flicker in their last digit, one cell up and another down. A frozen link stops that dead.

    Readings that are filtered or coarse never did flicker, and only `_ignores_charge` can judge them.
    """
    if is_same:
        pack.repeated_s += watched_s * repeats
    else:
        kept = math.exp(-(pack.repeated_s + watched_s) / FLICKER_MEMORY_S)
        pack.flickers = flickers + pack.flickers * (1.0 if pack.is_frozen else kept)
        pack.repeated_s, pack.renewed_s = 0.0, pack.time_s
    is_loaded = abs(pack.stepped_a) > IDLE_C_RATE * settings.capacity_ah
    pack.is_frozen = (is_same and pack.is_frozen > 0.0) or (
        pack.repeated_s > (FROZEN_LOADED_S if is_loaded else FROZEN_IDLE_S)
        and pack.flickers > FEWEST_FLICKERS
        and pack.flickers * pack.repeated_s / FLICKER_MEMORY_S > MISSED_FLICKERS
    )


@lean_kernel
def _ignores_charge(settings: Record, curve: Floats, pack: Record, cells: Records) -> bool:
    """Whether the repeated current would by now have moved the readings, wherever on the curve they are."""
    capacity_ah = settings.capacity_ah if pack.size_is_known else max(settings.capacity_ah, LARGE_CELL_AH)
    moved_soc = (abs(pack.stepped_a) / capacity_ah - OFFSET_C_RATE) * pack.repeated_s / 3600.0
    if not moved_soc > 0.0:
        return False
    step_v = pack.step_v
    for i in range(1, len(cells)):  # readings that never change show their last digit only side by side
        apart_v = abs(cells[i].raw_v - cells[i - 1].raw_v)
        step_v = apart_v if FINEST_STEP_V < apart_v < step_v else step_v
    for k in range(PLACES + 1):
        soc = k / PLACES * (1.0 - moved_soc)
        if ocv(curve, soc + moved_soc) - ocv(curve, soc) < max(MISSED_STEPS * step_v, LEAST_MISSED_V):
            return False
    return True


@lean
def _returns(
    settings: Record,
    pack: Record,
    current_a: float,
    jump_v: float,
    jump_v2: float,
    back_v: float,
    back_v2: float,
) -> bool:
    """Whether this row is like the last but one, and unlike the last in a way that no load explains.

    Either the cells all jump further than the current can take them, or they jump each in its own way.
    """
    step_a = abs(current_a - pack.stepped_a)
    level_returns = abs(jump_v) > JUMP_V + pack.step_v and abs(back_v) < RETURNING * abs(jump_v)
    load_returns = (
        step_a > IDLE_C_RATE * settings.capacity_ah and abs(current_a - pack.earlier_a) < RETURNING * step_a
    )
    pattern_v2, back_pattern_v2 = jump_v2 - jump_v**2, back_v2 - back_v**2
    pattern_returns = (
        pattern_v2 > max(PATTERN_V**2, (PATTERN_OF_JUMP * jump_v) ** 2)
        and back_pattern_v2 < RETURNING * pattern_v2
    )
    load_v = abs(pack.overpotential_v - pack.jumped_overpotential_v) * max(pack.resistance_scale, 1.0)
    is_unexplained = pack.size_is_known and abs(jump_v) > JUMP_V + OVERPOTENTIAL_FACTOR * load_v
    returns: bool = (level_returns and is_unexplained) or (
        (level_returns or load_returns) and pattern_returns
    )
    return returns
