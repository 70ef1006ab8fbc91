"""Test logs, and the states of the model that follow from their current alone."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cell_agent.circuit import SECONDS_PER_HOUR
from cell_agent.compiled import kernel
from cell_agent.errors import CellModelError
from cell_agent.samples import Floats
from cell_agent.screening import (
    ASSUMED_TEMPERATURE_C,
    GAP_S,
    GAP_STEPS,
    LONGEST_STEP_S,
    PLAUSIBLE_TEMPERATURE_C,
    mean_current,
    tapers,
)

FEWEST_ROWS = 20
CELL_VOLTAGE_V = (0.5, 5.0)
LARGEST_C_RATE = 100.0
STEADY_SHARE = 0.02
MEMORY_S = 300.0
"""Model error stays alike for about this long, so a log has only one independent reading in this time."""


@dataclass(frozen=True)
class CellLog:
    """A test of one cell. Each array is (rows,); NaN means no reading."""

    name: str
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc_ref: Floats | None = None


@dataclass
class Trace:
    """A log's usable rows, with SOC."""

    name: str
    time_s: Floats
    dt_s: Floats
    gap: NDArray[np.bool_]
    """The log says nothing of the time before this row."""
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    """NaN until it is known."""
    has_temperature: bool

    def __getitem__(self, rows: slice) -> Self:
        arrays: dict[str, Any] = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)


def clean(log: CellLog, capacity_ah: float) -> Trace:
    """Drop the rows that cannot be used."""
    low_v, high_v = CELL_VOLTAGE_V
    usable = (log.voltage_v > low_v) & (log.voltage_v < high_v) & np.isfinite(log.time_s)
    usable &= np.abs(log.current_a) < LARGEST_C_RATE * capacity_ah
    if usable.sum() < FEWEST_ROWS:
        raise CellModelError(
            f"{log.name}: only {usable.sum()} of {len(usable)} rows have a time, a current within "
            f"{LARGEST_C_RATE:g} C and one cell's voltage ({low_v:g} to {high_v:g} V); "
            "check the columns, their units and --capacity-ah"
        )
    time_s, current_a = log.time_s[usable], log.current_a[usable]
    dt_s = np.maximum(np.diff(time_s, prepend=time_s[0]), 0)
    if not dt_s.any():
        raise CellModelError(f"{log.name}: its time does not advance; check the time column")
    gap = dt_s > max(GAP_S, GAP_STEPS * float(np.median(dt_s)))
    # Cyclers log a slow charge or discharge only when the voltage has moved.
    steady = np.abs(np.diff(current_a, prepend=0)) < STEADY_SHARE * np.abs(current_a)
    gap &= ~(
        steady & (np.abs(current_a) > capacity_ah / 200) & (np.abs(current_a) * dt_s < 900 * capacity_ah)
    )
    for row in np.flatnonzero(gap & (dt_s <= LONGEST_STEP_S)):
        gap[row] = not tapers(current_a[row - 1], current_a[row])

    coldest_c, hottest_c = PLAUSIBLE_TEMPERATURE_C
    temperature_c = log.temperature_c[usable]
    temperature_c = _filled(temperature_c, (temperature_c >= coldest_c) & (temperature_c <= hottest_c))
    soc = np.full(len(time_s), np.nan)
    if log.soc_ref is not None:
        soc = _filled(log.soc_ref[usable], np.isfinite(log.soc_ref[usable]))
        if soc.min() < -0.2 or soc.max() > 1.2:
            raise CellModelError(
                f"{log.name}: soc_ref runs from {soc.min():g} to {soc.max():g}, but must lie in 0..1"
            )
    return Trace(
        log.name,
        time_s,
        dt_s,
        gap,
        current_a,
        log.voltage_v[usable],
        np.nan_to_num(temperature_c, nan=ASSUMED_TEMPERATURE_C),
        soc,
        has_temperature=bool(np.isfinite(temperature_c[0])),
    )


def _filled(values: Floats, known: NDArray[np.bool_]) -> Floats:
    if not known.any():
        return np.full(len(values), np.nan)
    return np.asarray(np.interp(np.arange(len(values)), np.flatnonzero(known), values[known]))


def counted_soc(trace: Trace, capacity_ah: float) -> Floats:
    """The SOC gained since the first row, without what happened in gaps."""
    moved_as = np.where(trace.gap, 0, trace.dt_s)
    _times_mean_current(trace.current_a, moved_as)
    return np.asarray(np.cumsum(moved_as) / (SECONDS_PER_HOUR * capacity_ah))


@kernel
def _times_mean_current(current_a: Floats, dt_s: Floats) -> None:
    for row in range(len(dt_s)):
        dt_s[row] *= mean_current(current_a[max(row - 1, 0)], current_a[row], dt_s[row])


def pair_currents(trace: Trace, tau_s: float, capacity_ah: float) -> Floats:
    """The current in a pair's resistor. What a gap hides is taken to have flowed evenly in its first half."""
    moved_as = np.diff(trace.soc, prepend=trace.soc[0]) * SECONDS_PER_HOUR * capacity_ah
    half = np.exp(-trace.dt_s / (2 * tau_s))
    in_gap_a = 2 * moved_as / np.maximum(trace.dt_s, GAP_S) * half / (1 + half)
    return lagged(np.where(trace.gap, in_gap_a, trace.current_a), trace.dt_s / tau_s, 0.0)


def hysteresis(trace: Trace, hysteresis_soc: float) -> Floats:
    """A log that starts full was charged before, and one that starts empty was discharged."""
    moved = np.diff(trace.soc, prepend=trace.soc[0])
    start = float(np.interp(trace.soc[0], [0.1, 0.2, 0.8, 0.9], [-1, 0, 0, 1]))
    out = np.empty(len(moved))
    _bounded_sum(start, moved / hysteresis_soc, out)
    return out


@kernel
def _bounded_sum(value: float, steps: Floats, out: Floats) -> None:
    for row in range(len(steps)):
        value = min(max(value + steps[row], -1.0), 1.0)
        out[row] = value


def lagged(target: Floats, steps: Floats, start: float) -> Floats:
    """A first-order lag behind `target`, with `steps` in time constants."""
    out = np.empty(len(target))
    _lag(target, steps, start, out)
    return out


@kernel
def _lag(target: Floats, steps: Floats, value: float, out: Floats) -> None:
    for row in range(len(target)):
        value = target[row] + math.exp(-steps[row]) * (value - target[row])
        out[row] = value


@dataclass
class Rows:
    """Rows of all logs, as the regression takes them."""

    log: NDArray[np.intp]
    weight: Floats
    """How many independent readings the row stands for."""
    soc: Floats
    round_trips: Floats
    """The charge that has gone out and come back since the log began, counted both ways, in capacities."""
    temperature_c: Floats
    voltage_v: Floats
    current_a: Floats
    pair_a: Floats
    """(rows, pairs)"""
    hysteresis: Floats

    def __getitem__(self, rows: NDArray[Any]) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def of(cls, traces: list[Trace], capacity_ah: float, taus_s: Floats, hysteresis_soc: float) -> Self:
        parts = [
            (
                np.full(len(trace.soc), n),
                _weights(trace, capacity_ah),
                trace.soc,
                np.cumsum(np.abs(np.diff(trace.soc, prepend=trace.soc[0])))
                - np.abs(trace.soc - trace.soc[0]),
                trace.temperature_c,
                trace.voltage_v,
                trace.current_a,
                np.column_stack([pair_currents(trace, tau_s, capacity_ah) for tau_s in taus_s]),
                hysteresis(trace, hysteresis_soc),
            )
            for n, trace in enumerate(traces)
        ]
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def thinned(self, most: int) -> Self:
        """About `most` rows, drawn by weight. Each then stands for those that were passed over."""
        share = self.weight.sum() / most
        chance = np.minimum(self.weight / share, 1)
        picked = np.flatnonzero(np.random.default_rng(0).random(len(chance)) < chance)
        rows = self[picked]
        rows.weight = np.maximum(rows.weight, share)
        return rows


def _weights(trace: Trace, capacity_ah: float) -> Floats:
    """Hours of rest or of a trickle say little that is new, and so count less than time under load."""
    dt_s = np.clip(trace.dt_s, 1e-3, GAP_S / 2)
    c_rate = lagged(np.abs(trace.current_a) / capacity_ah, trace.dt_s / 20, 0.0)
    return np.asarray(dt_s / MEMORY_S * np.clip(2 * c_rate, 0.1, 1))
