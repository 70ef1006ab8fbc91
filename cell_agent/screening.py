"""Decides what an estimator may believe: it finds gaps, and missing, implausible and held readings."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cell_agent.calibration import Calibration
from cell_agent.circuit import SECONDS_PER_HOUR
from cell_agent.compiled import kernel, lean
from cell_agent.estimates import Reading
from cell_agent.model import CellModel
from cell_agent.samples import POSSIBLE_TEMPERATURE_C, Floats, Samples, State

PLAUSIBLE_TEMPERATURE_C = (POSSIBLE_TEMPERATURE_C[0], 90.0)
"""Between these, exclusive, a cell model may be used at a temperature. A higher one is for the alerts."""
ASSUMED_TEMPERATURE_C = 25.0

# A step is a gap if it is longer than GAP_S and than GAP_STEPS usual steps, or longer than LONGEST_STEP_S.
GAP_S = 120.0
GAP_STEPS, TAPER_STEPS = 5.0, 100.0
LONGEST_STEP_S = 1000.0
USUAL_STEP_WEIGHT = 0.1
SPARSE_S = 60.0
TAPER = 0.45
"""From row to row, a tapering charge keeps at least this much of its current."""

# A repeated voltage is held if the current, or the charge since it was new, should have moved it.
HELD_V = 0.006
HELD_SOC = 0.15

UNKNOWN_CURRENT_C = 0.5
"""The standard deviation of a current that nobody measured."""
SAMPLING_ERROR = 0.3
"""The sigma of the mean current between two rows, as a fraction of the change between them."""
DEAD_BAND_HOURS = 3.0
"""The correlation time of a load that hides in the sensor's dead band."""

# What is remembered of the string, and of each cell.
TIME, USUAL_STEP, CURRENT, CURRENT_TIME, CHARGE, GAPS_S = range(6)
TEMPERATURE, VOLTAGE, CURRENT_THEN, CHARGE_THEN = range(4)
USED, MISSING, IMPLAUSIBLE, HELD = (int(reading) for reading in Reading)
# The entries of `Screen._settings`.
LOWEST_V, HIGHEST_V, LARGEST_A, HELD_A, CAPACITY_AH, OFFSET_A, HIDDEN_A, DEAD_BAND_A = range(8)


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
    hidden_ah2: Floats
    """(rows,) The variance of the charge that passed in the sensor's dead band."""
    reading_current_a: Floats
    """(rows, cells)"""
    voltage_v: Floats
    """(rows, cells)"""
    temperature_c: Floats
    """(rows, cells)"""


class Screen:
    """Turns samples into inputs, and remembers what that needs from one block to the next."""

    def __init__(self, model: CellModel, cells: int) -> None:
        self._string = np.array([np.nan, 0.0, 0.0, -np.inf, 0.0, 0.0])
        self._cells = np.tile([ASSUMED_TEMPERATURE_C, np.nan, 0.0, 0.0], (cells, 1))
        self._settings = np.array([*_bounds(model), model.capacity_ah, 0.0, 0.0, 0.0])
        self._no_reading_current = np.empty((0, cells))

    def calibrate(self, calibration: Calibration) -> None:
        sensor = calibration.offset_a, calibration.hidden_a, calibration.dead_band_a
        largest_a = self._settings[LARGEST_A]
        self._settings[:CAPACITY_AH], self._settings[OFFSET_A:] = _bounds(calibration.model), sensor
        self._settings[LARGEST_A] = max(self._settings[LARGEST_A], largest_a)

    @property
    def totals(self) -> tuple[float, float]:
        """The ampere-hours counted, and the seconds of gaps."""
        return self._string[CHARGE] * self._settings[CAPACITY_AH], self._string[GAPS_S]

    def __call__(self, samples: Samples, reading: NDArray[np.uint8]) -> Inputs:
        """Also fills `reading`."""
        shape = samples.voltage_v.shape
        per_row, per_cell = np.empty((5, shape[0])), np.empty((3, *shape))
        _screen(
            self._settings,
            self._string,
            self._cells,
            samples.time_s,
            samples.current_a,
            self._no_reading_current if samples.reading_current_a is None else samples.reading_current_a,
            samples.voltage_v,
            samples.temperature_c,
            per_row,
            per_cell,
            reading,
        )
        return Inputs._make([*per_row, *per_cell])

    def state(self) -> State:
        return {"string": self._string.copy(), "cells": self._cells.copy()}

    def restore(self, state: State) -> None:
        """Version 1 did not add up the gaps."""
        self._string[: max(len(state["string"]), GAPS_S)], self._cells[...] = state["string"], state["cells"]


@lru_cache(maxsize=64)  # the packs of a fleet share one model
def _bounds(model: CellModel) -> tuple[float, float, float, float]:
    held_a = HELD_V / max(float(model.resistance(0.5, seconds=1)), 1e-9)
    return *model.plausible_voltage_v, model.plausible_current_a, held_a


@lean
def plausible_temperature(celsius: float) -> bool:
    return PLAUSIBLE_TEMPERATURE_C[0] < celsius < PLAUSIBLE_TEMPERATURE_C[1]


@lean
def tapers(before_a: float, current_a: float) -> bool:
    """Whether a charge goes on as it does at constant voltage."""
    return 0.0 < TAPER * before_a <= current_a < before_a


@lean
def pace(usual_s: float, step_s: float, before_a: float, current_a: float) -> tuple[float, float]:
    """The longest step that is no gap, and the usual step once `step_s` is taken into it.

    Cyclers log a charge at constant voltage only when its current has changed.
    """
    longest_s = min(max(GAP_S, GAP_STEPS * usual_s), LONGEST_STEP_S)
    next_usual_s = usual_s + USUAL_STEP_WEIGHT * (min(step_s, longest_s) - usual_s) if step_s > 0 else usual_s
    if tapers(before_a, current_a):
        longest_s = min(max(longest_s, TAPER_STEPS * usual_s), LONGEST_STEP_S)
    return longest_s, next_usual_s


@lean
def mean_current(before_a: float, current_a: float, step_s: float) -> float:
    """A reading counts as the mean since the row before, unless it is one of a taper's sparse samples."""
    return (before_a + current_a) / 2 if step_s > SPARSE_S and tapers(before_a, current_a) else current_a


@kernel
def _screen(
    settings: Floats,
    string: Floats,
    cells: Floats,
    time_s: Floats,
    current_a: Floats,
    reading_current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    per_row: Floats,
    per_cell: Floats,
    reading: NDArray[np.uint8],
) -> None:
    for row in range(len(time_s)):
        before_a = string[CURRENT]
        dt_s, gap_s, sigma_a = _take_current(settings, string, time_s[row], current_a[row])
        amps, tapering = _corrected(settings, string[CURRENT]), tapers(before_a, string[CURRENT])
        mean_a = _corrected(settings, mean_current(before_a, string[CURRENT], dt_s))
        hidden_ah2 = (settings[DEAD_BAND_A] / 2) ** 2 * DEAD_BAND_HOURS * dt_s / SECONDS_PER_HOUR
        string[CHARGE] += mean_a * dt_s / (SECONDS_PER_HOUR * settings[CAPACITY_AH])
        string[GAPS_S] += gap_s
        per_row[0, row], per_row[1, row], per_row[2, row], per_row[3, row] = dt_s, gap_s, mean_a, sigma_a
        per_row[4, row] = 0.0 if string[CURRENT] else hidden_ah2
        for cell in range(len(cells)):
            if plausible_temperature(temperature_c[row, cell]):
                cells[cell, TEMPERATURE] = temperature_c[row, cell]
            v, i = voltage_v[row, cell], amps
            if len(reading_current_a) and abs(reading_current_a[row, cell]) <= settings[LARGEST_A]:
                i = _corrected(settings, reading_current_a[row, cell])

            verdict = USED
            if math.isnan(v):
                verdict = MISSING
            elif not settings[LOWEST_V] <= v <= settings[HIGHEST_V]:
                verdict = IMPLAUSIBLE
            elif v != cells[cell, VOLTAGE] or (tapering and cells[cell, CURRENT_THEN] > i):
                cells[cell, VOLTAGE] = v
                cells[cell, CURRENT_THEN], cells[cell, CHARGE_THEN] = i, string[CHARGE]
            elif (
                abs(i - cells[cell, CURRENT_THEN]) > settings[HELD_A]
                or abs(string[CHARGE] - cells[cell, CHARGE_THEN]) > HELD_SOC
            ):
                verdict = HELD

            reading[row, cell] = verdict
            per_cell[0, row, cell] = i
            per_cell[1, row, cell] = v if verdict == USED else math.nan
            per_cell[2, row, cell] = cells[cell, TEMPERATURE]


@lean
def _take_current(
    settings: Floats, string: Floats, time_s: float, current_a: float
) -> tuple[float, float, float]:
    """Returns the time over which the current flowed, the gap before it, and the current's sigma."""
    step_s = time_s - string[TIME]
    if not step_s > 0:  # the first row, or one that is not later than the last
        step_s = 0.0
    if math.isfinite(time_s):
        string[TIME] = time_s
    longest_s, string[USUAL_STEP] = pace(string[USUAL_STEP], step_s, string[CURRENT], current_a)
    gap_s, sigma_a = step_s if step_s > longest_s else 0.0, 0.0
    if abs(current_a) <= settings[LARGEST_A]:
        sigma_a = SAMPLING_ERROR * abs(current_a - string[CURRENT])
        string[CURRENT], string[CURRENT_TIME] = current_a, string[TIME]
    elif not abs(string[TIME] - string[CURRENT_TIME]) <= longest_s:
        string[CURRENT], sigma_a = 0.0, UNKNOWN_CURRENT_C * settings[CAPACITY_AH]
    return step_s - gap_s, gap_s, sigma_a


@lean
def _corrected(settings: Floats, read_a: float) -> float:
    amps: float = read_a - settings[OFFSET_A] if read_a else settings[HIDDEN_A]
    return amps
