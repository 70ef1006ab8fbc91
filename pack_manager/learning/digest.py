"""A bounded history of the reference cell: the means of short spells, called points."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cell_agent.circuit import SECONDS_PER_HOUR, Circuit, relax_pairs, saturated
from cell_agent.compiled import kernel, lean
from cell_agent.samples import Floats
from cell_agent.screening import (
    ASSUMED_TEMPERATURE_C,
    SAMPLING_ERROR,
    USED,
    mean_current,
    pace,
    plausible_temperature,
)
from pack_manager.median import median

# The columns of a point. The first are running totals, so dropping a point loses none of the count.
TIME_S, CHARGE_AH, THROUGHPUT_AH, COUNT_VARIANCE_AH2 = 0, 1, 2, 3
READ_S, ZERO_S = 4, 5
"""Time over which the sensor read a current, and over which it read exactly none."""
GAP_S, GAP_AH = 6, 7
"""Time without a current, and the charge that would have passed had the load on both sides gone on."""
TOTALS = 8
VOLTAGE_V, TEMPERATURE_C = 8, 9
RIPPLE_V, RIPPLE_AH = 10, 11
"""How the voltage and the charge moved with the current within the point: covariance over its sigma."""
LOWEST_V, LOWEST_A = 12, 13
"""The lowest voltage, and the current with it."""
DRIVES = 14
"""From here on, three columns for R0 and for each RC pair."""
DISCHARGE_A, CHARGE_A, RIPPLE_A = range(3)

# What is remembered between rows, after the totals.
(
    USUAL_STEP_S, CURRENT_A, CURRENT_S, LAST_TEMPERATURE_C, SMOOTH_V, LEAST_A,
    ROWS, OPENED_S, OPENED_AH, OPENED_V, SUM_A2, POINTS,
) = range(TOTALS, TOTALS + 12)  # fmt: skip

POINT_SOC, POINT_V = 0.02, 0.02
"""A point ends once the charge or the smoothed voltage has moved this far."""
SHORTEST_POINT_S, LONGEST_POINT_S = 120.0, 3600.0
SMOOTHING_S = 120.0
IDLE_C_RATE = 0.005
"""Less than this on both sides of a gap is the sensor's noise."""


class Digest(NamedTuple):
    points: Floats
    """(room, columns) The first `running[POINTS]` rows are in use."""
    running: Floats
    sums: Floats
    """Of the open point, by column."""
    pair_a: Floats

    @classmethod
    def blank(cls, pairs: int, room: int) -> "Digest":
        columns, running = DRIVES + 3 * (1 + pairs), np.zeros(POINTS + 1)
        running[[TIME_S, SMOOTH_V, CURRENT_S]] = math.nan
        running[[LAST_TEMPERATURE_C, LEAST_A]] = ASSUMED_TEMPERATURE_C, math.inf
        return cls(np.zeros((room, columns)), running, np.zeros(columns), np.zeros(pairs))


@kernel
def take_rows(
    circuit: Circuit,
    largest_a: float,
    points: Floats,
    running: Floats,
    sums: Floats,
    pair_a: Floats,
    time_s: Floats,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    reading: NDArray[np.uint8],
) -> None:
    """Add rows of samples. Points that find no room are lost, though their charge is counted."""
    values = np.empty(voltage_v.shape[1])
    for row in range(len(time_s)):
        if not math.isfinite(time_s[row]):
            continue
        before_a, before_gap_s = running[CURRENT_A], running[GAP_S]
        dt_s = _count(circuit, largest_a, running, pair_a, time_s[row], current_a[row])
        if running[GAP_S] > before_gap_s:
            _close(points, running, sums)
            idle_a = IDLE_C_RATE * circuit.capacity_ah
            load_a = max((abs(before_a) + abs(running[CURRENT_A])) / 2 - idle_a, 0.0)
            running[GAP_AH] += load_a * (running[GAP_S] - before_gap_s) / SECONDS_PER_HOUR

        count, probes, sum_c = 0, 0, 0.0
        for cell in range(len(values)):
            if reading[row, cell] == USED:
                values[count] = voltage_v[row, cell]
                count += 1
            if plausible_temperature(temperature_c[row, cell]):
                probes, sum_c = probes + 1, sum_c + temperature_c[row, cell]
        if probes:
            running[LAST_TEMPERATURE_C] = sum_c / probes
        if count and not math.isnan(running[CURRENT_S]):
            _add(circuit, running, sums, pair_a, median(values, count), dt_s)
            if _is_complete(running, circuit.capacity_ah):
                _close(points, running, sums)


@lean
def _count(
    circuit: Circuit, largest_a: float, running: Floats, pair_a: Floats, time_s: float, current_a: float
) -> float:
    """Advance the totals and the RC pairs. Returns the time over which charge was counted."""
    step_s = 0.0 if math.isnan(running[TIME_S]) else time_s - running[TIME_S]
    longest_s, running[USUAL_STEP_S] = pace(running[USUAL_STEP_S], step_s, running[CURRENT_A], current_a)
    running[TIME_S], before_a = time_s, running[CURRENT_A]
    if abs(current_a) <= largest_a:
        running[CURRENT_A], running[CURRENT_S] = current_a, time_s
    elif not abs(time_s - running[CURRENT_S]) <= longest_s:
        running[CURRENT_A], running[CURRENT_S] = 0.0, math.nan
    if math.isnan(running[CURRENT_S]) or not 0.0 <= step_s <= longest_s:
        running[GAP_S] += abs(step_s)
        relax_pairs(circuit, pair_a, 0.0, abs(step_s))
        return 0.0
    amps, hours = mean_current(before_a, running[CURRENT_A], step_s), step_s / SECONDS_PER_HOUR
    running[CHARGE_AH] += amps * hours
    running[THROUGHPUT_AH] += abs(amps) * hours
    running[COUNT_VARIANCE_AH2] += (SAMPLING_ERROR * (amps - before_a) * hours) ** 2
    running[READ_S if amps else ZERO_S] += step_s
    if amps:
        running[LEAST_A] = min(running[LEAST_A], abs(amps))
    relax_pairs(circuit, pair_a, amps, step_s)
    return step_s


@lean
def _add(circuit: Circuit, running: Floats, sums: Floats, pair_a: Floats, volts: float, dt_s: float) -> None:
    amps = running[CURRENT_A]
    if math.isnan(running[SMOOTH_V]) or not (dt_s or running[ROWS]):
        running[SMOOTH_V] = volts
    running[SMOOTH_V] += (volts - running[SMOOTH_V]) * dt_s / (dt_s + SMOOTHING_S)
    if not running[ROWS]:
        running[OPENED_S], running[OPENED_AH] = (
            running[TIME_S] - dt_s,
            running[CHARGE_AH] - amps * dt_s / SECONDS_PER_HOUR,
        )
        running[OPENED_V] = running[SMOOTH_V]
    running[ROWS] += 1.0
    running[SUM_A2] += amps * amps
    for column in range(TOTALS):
        sums[column] += running[column]
    sums[GAP_S], sums[GAP_AH] = running[GAP_S], running[GAP_AH]  # no point holds a gap
    sums[VOLTAGE_V] += volts
    if running[ROWS] == 1.0 or volts < sums[LOWEST_V]:
        sums[LOWEST_V], sums[LOWEST_A] = volts, amps
    sums[TEMPERATURE_C] += running[LAST_TEMPERATURE_C]
    sums[RIPPLE_V] += volts * amps
    sums[RIPPLE_AH] += running[CHARGE_AH] * amps
    for branch in range(1 + len(pair_a)):
        drive_a = saturated(pair_a[branch - 1], circuit.saturation_a[branch - 1]) if branch else amps
        sums[DRIVES + 3 * branch + (CHARGE_A if drive_a > 0 else DISCHARGE_A)] += drive_a
        sums[DRIVES + 3 * branch + RIPPLE_A] += drive_a * amps


@lean
def _is_complete(running: Floats, capacity_ah: float) -> bool:
    age_s = running[TIME_S] - running[OPENED_S]
    moved = abs(running[CHARGE_AH] - running[OPENED_AH]) >= POINT_SOC * capacity_ah
    swung = abs(running[SMOOTH_V] - running[OPENED_V]) >= POINT_V
    return bool(moved or age_s >= (SHORTEST_POINT_S if swung else LONGEST_POINT_S))


@kernel
def _close(points: Floats, running: Floats, sums: Floats) -> None:
    rows, index = running[ROWS], int(running[POINTS])
    if rows and index < len(points):
        point = points[index]
        for column in range(len(sums)):
            point[column] = sums[column] / rows
        for column in (GAP_S, GAP_AH, LOWEST_V, LOWEST_A):
            point[column] = sums[column]
        mean_a = point[DRIVES + DISCHARGE_A] + point[DRIVES + CHARGE_A]
        variance = running[SUM_A2] / rows - mean_a**2
        per_sigma = 1 / math.sqrt(variance) if variance > 1e-6 * running[SUM_A2] / rows else 0.0
        point[RIPPLE_V] = (point[RIPPLE_V] - mean_a * point[VOLTAGE_V]) * per_sigma
        point[RIPPLE_AH] = (point[RIPPLE_AH] - mean_a * point[CHARGE_AH]) * per_sigma
        for first in range(DRIVES, len(sums), 3):
            drive_a = point[first + DISCHARGE_A] + point[first + CHARGE_A]
            point[first + RIPPLE_A] = (point[first + RIPPLE_A] - mean_a * drive_a) * per_sigma
        for column in range(TOTALS, len(sums)):  # a checkpoint holds these in half the space
            point[column] = np.float32(point[column])
        running[POINTS] += 1.0
    running[ROWS] = running[SUM_A2] = 0.0
    for column in range(len(sums)):
        sums[column] = 0.0


def close_point(digest: Digest) -> None:
    _close(digest.points, digest.running, digest.sums)
