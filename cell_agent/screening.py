"""Decides what an estimator may believe: it finds gaps, and missing, implausible and held readings."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cell_agent.compiled import kernel
from cell_agent.estimates import Reading
from cell_agent.model import CellModel
from cell_agent.samples import Floats, Samples

PLAUSIBLE_TEMPERATURE_C = (-45.0, 90.0)
ASSUMED_TEMPERATURE_C = 25.0

# A step is a gap if it is longer than GAP_S and than GAP_STEPS usual steps, or longer than LONGEST_STEP_S.
GAP_S = 120.0
GAP_STEPS = 5.0
LONGEST_STEP_S = 1000.0
USUAL_STEP_WEIGHT = 0.1

# A repeated voltage is held if the current, or the charge since it was new, should have moved it.
HELD_V = 0.006
HELD_SOC = 0.15

UNKNOWN_CURRENT_C = 0.5
"""The standard deviation of a current that nobody measured."""
SAMPLING_SHARE = 0.3
"""How much of the change between two rows is doubt about the current in between."""

# What is remembered of the string, and of each cell.
TIME, USUAL_STEP, CURRENT, CURRENT_TIME, CHARGE = range(5)
TEMPERATURE, VOLTAGE, CURRENT_THEN, CHARGE_THEN = range(4)
USED, MISSING, IMPLAUSIBLE, HELD = (int(reading) for reading in Reading)


class Inputs(NamedTuple):
    """Samples as an estimator takes them. Only a voltage can be NaN, which means: predict only."""

    dt_s: Floats
    """(rows,) The time over which `current_a` flowed. It is 0 in the first row, and after a gap."""
    gap_s: Floats
    """(rows,) Time before this row of which nothing is known."""
    current_a: Floats
    """(rows,)"""
    current_sigma_a: Floats
    """(rows,) How far the mean current may have been from `current_a`."""
    reading_current_a: Floats
    """(rows, cells)"""
    voltage_v: Floats
    """(rows, cells)"""
    temperature_c: Floats
    """(rows, cells)"""


class Screen:
    """Turns samples into inputs, and remembers what that needs from one block to the next."""

    def __init__(self, model: CellModel, cells: int) -> None:
        self.string = np.array([np.nan, 0.0, 0.0, -np.inf, 0.0])
        self.cells = np.tile([ASSUMED_TEMPERATURE_C, np.nan, 0.0, 0.0], (cells, 1))
        held_a = HELD_V / max(float(model.resistance(0.5, seconds=1)), 1e-9)
        self._bounds = (*model.plausible_voltage_v, model.plausible_current_a, held_a, model.capacity_ah)
        self._no_reading_current = np.empty((0, cells))

    def __call__(self, samples: Samples) -> tuple[Inputs, NDArray[np.uint8]]:
        shape = samples.voltage_v.shape
        per_row, per_cell = np.empty((4, shape[0])), np.empty((3, *shape))
        reading = np.empty(shape, np.uint8)
        _screen_current(self._bounds, self.string, samples.time_s, samples.current_a, per_row)
        _screen_cells(
            self._bounds,
            self.string,
            self.cells,
            per_row,
            self._no_reading_current if samples.reading_current_a is None else samples.reading_current_a,
            samples.voltage_v,
            samples.temperature_c,
            per_cell,
            reading,
        )
        dt_s, gap_s, current_a, sigma_a = per_row[0], per_row[1], per_row[2], per_row[3]
        return Inputs(dt_s, gap_s, current_a, sigma_a, per_cell[0], per_cell[1], per_cell[2]), reading


Bounds = tuple[float, float, float, float, float]


@kernel
def _screen_current(bounds: Bounds, string: Floats, time_s: Floats, current_a: Floats, out: Floats) -> None:
    _, _, largest_a, _, capacity_ah = bounds
    for row in range(len(time_s)):
        step_s = time_s[row] - string[TIME]
        if not step_s > 0:  # the first row, or one that is not later than the last
            step_s = 0.0
        if math.isfinite(time_s[row]):
            string[TIME] = time_s[row]
        longest_s = min(max(GAP_S, GAP_STEPS * string[USUAL_STEP]), LONGEST_STEP_S)
        gap_s = step_s if step_s > longest_s else 0.0
        if step_s > 0:
            string[USUAL_STEP] += USUAL_STEP_WEIGHT * (min(step_s, longest_s) - string[USUAL_STEP])

        sigma_a = 0.0
        if abs(current_a[row]) <= largest_a:
            sigma_a = SAMPLING_SHARE * abs(current_a[row] - string[CURRENT])
            string[CURRENT], string[CURRENT_TIME] = current_a[row], string[TIME]
        elif not abs(string[TIME] - string[CURRENT_TIME]) <= longest_s:
            string[CURRENT], sigma_a = 0.0, UNKNOWN_CURRENT_C * capacity_ah
        out[0, row], out[1, row], out[2, row], out[3, row] = step_s - gap_s, gap_s, string[CURRENT], sigma_a


@kernel
def _screen_cells(
    bounds: Bounds,
    string: Floats,
    cells: Floats,
    per_row: Floats,
    reading_current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    out: Floats,
    reading: NDArray[np.uint8],
) -> None:
    lowest_v, highest_v, largest_a, held_a, capacity_ah = bounds
    coldest_c, hottest_c = PLAUSIBLE_TEMPERATURE_C
    for row in range(len(voltage_v)):
        dt_s, current_a = per_row[0, row], per_row[2, row]
        string[CHARGE] += current_a * dt_s / (3600 * capacity_ah)
        for cell in range(len(cells)):
            if coldest_c <= temperature_c[row, cell] <= hottest_c:
                cells[cell, TEMPERATURE] = temperature_c[row, cell]
            v, i = voltage_v[row, cell], current_a
            if len(reading_current_a) and abs(reading_current_a[row, cell]) <= largest_a:
                i = reading_current_a[row, cell]

            verdict = USED
            if math.isnan(v):
                verdict = MISSING
            elif not lowest_v <= v <= highest_v:
                verdict = IMPLAUSIBLE
            elif v != cells[cell, VOLTAGE]:
                cells[cell, VOLTAGE] = v
                cells[cell, CURRENT_THEN], cells[cell, CHARGE_THEN] = i, string[CHARGE]
            elif (
                abs(i - cells[cell, CURRENT_THEN]) > held_a
                or abs(string[CHARGE] - cells[cell, CHARGE_THEN]) > HELD_SOC
            ):
                verdict = HELD

            reading[row, cell] = verdict
            out[0, row, cell] = i
            out[1, row, cell] = v if verdict == USED else math.nan
            out[2, row, cell] = cells[cell, TEMPERATURE]
