"""Gathers signals that arrive one by one into rows of samples."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cell_agent.samples import Floats, Samples
from gateway.config.signal_roles import ONE_WAY_ROLES, Role
from gateway.signals.probes import spread

ROW_FRACTION = 0.9
"""A row ends a little early, so that a source which sends once an interval, with jitter, fills one each."""
CURRENT_LASTS_S = 120.0
"""A current says nothing about a time further from it than this."""
CLOCK_STEP_S = 5.0
"""A reading this much older than the last means that the clock was set back; less is jitter."""


@dataclass(slots=True)
class _Row:
    opened_s: float
    time_s: float
    current_a: float = math.nan
    voltage: dict[int, float] = field(default_factory=dict)
    reading_current: dict[int, float] = field(default_factory=dict)
    temperature: dict[int, float] = field(default_factory=dict)
    balancing: dict[int, float] = field(default_factory=dict)
    pack_voltage: dict[int, float] = field(default_factory=dict)
    bms_soc: dict[int, float] = field(default_factory=dict)


class Assembler:
    """A row holds what arrived in one interval, and bears the time of its last reading.

    Its current is the time-weighted mean of every current reading since the row before. Of any other signal
    it holds the newest reading, and NaN if none came: no reading appears twice. Each voltage is paired with
    the current read nearest to it, up to the row's end.

    A current stands for the time since the one before it. With `on_change`, for a source that is silent
    while nothing changes, it stands for the time until the next.
    """

    def __init__(
        self,
        cells: int,
        probes: int = 0,
        interval_s: float = 1.0,
        on_change: bool = False,
        current_lasts_s: float = CURRENT_LASTS_S,
    ) -> None:
        self.cells, self.probes = cells, probes
        """Either may be raised between calls. Readings beyond them are left out."""
        self._interval_s, self._on_change, self._lasts_s = interval_s, on_change, current_lasts_s
        self._finished: list[_Row] = []
        self._row: _Row | None = None
        self._current_a, self._current_s = math.nan, -math.inf
        self._one_way_a = dict.fromkeys(ONE_WAY_ROLES, math.nan)
        self._unpaired: dict[int, float] = {}
        """The time of each voltage that came after the last current."""
        self._currents_a: list[float] = []
        """Those read at `_current_s` and not yet counted: a coarse clock gives many readings one time."""
        self._counted_to_s = -math.inf
        self._charge_as = self._counted_s = 0.0

    @property
    def rows(self) -> int:
        """How many are finished and not yet taken."""
        return len(self._finished)

    def add(self, time_s: float, role: Role, index: int, value: float) -> None:
        """Take a converted reading. Readings come in time order."""
        if not (math.isfinite(value) and math.isfinite(time_s)):
            return
        row = self._row_at(time_s)
        if role == "voltage":
            row.voltage[index] = value
            is_recent = row.time_s - self._current_s <= self._lasts_s
            row.reading_current[index] = self._current_a if is_recent else math.nan
            self._unpaired[index] = row.time_s
        elif role == "current":
            self._add_current(row, value)
        elif role in self._one_way_a:
            self._one_way_a[role] = abs(value)
            net_a = self._one_way_a["charge_current"] - self._one_way_a["discharge_current"]
            if not math.isnan(net_a):
                self._add_current(row, net_a)
                if not self._on_change:  # an old half must not be netted against a new one
                    self._one_way_a = dict.fromkeys(self._one_way_a, math.nan)
        elif role != "soc_ref":
            getattr(row, role)[index] = value

    def take(self, now_s: float = -math.inf) -> Samples | None:
        """The finished rows. The open one is among them if its interval is over at `now_s`."""
        if self._row and now_s - self._row.opened_s > self._interval_s:
            self._finish(self._row)
        rows, self._finished = self._finished, []
        if not rows:
            return None

        def optional(name: str, width: int) -> Any:
            return _table(rows, name, width) if any(getattr(row, name) for row in rows) else None

        pack_voltage_v, bms_soc = optional("pack_voltage", 1), optional("bms_soc", 1)
        return Samples(
            time_s=np.array([row.time_s for row in rows], dtype=float),
            current_a=np.array([row.current_a for row in rows], dtype=float),
            voltage_v=_table(rows, "voltage", self.cells),
            temperature_c=spread(_table(rows, "temperature", self.probes), self.cells),
            reading_current_a=_table(rows, "reading_current", self.cells),
            balancing=optional("balancing", self.cells),
            pack_voltage_v=None if pack_voltage_v is None else pack_voltage_v.ravel(),
            bms_soc=None if bms_soc is None else bms_soc.ravel(),
        )

    def _row_at(self, time_s: float) -> _Row:
        row = self._row
        if row and row.time_s - CLOCK_STEP_S < time_s <= row.time_s:
            return row
        if row and 0 < time_s - row.opened_s < ROW_FRACTION * self._interval_s and time_s > row.time_s:
            row.time_s = time_s
            return row
        if row:
            self._finish(row)
        if time_s < self._counted_to_s - CLOCK_STEP_S:
            self._current_a, self._current_s, self._counted_to_s = math.nan, -math.inf, -math.inf
        self._row = _Row(time_s, time_s)
        return self._row

    def _add_current(self, row: _Row, current_a: float) -> None:
        now_s = row.time_s
        if self._on_change:
            self._count_held(now_s)
        else:
            if now_s > self._current_s:
                self._count_read()
            self._currents_a.append(current_a)
        for cell, read_s in self._unpaired.items():
            if now_s - read_s < read_s - self._current_s:
                row.reading_current[cell] = current_a
        self._unpaired.clear()
        self._current_a, self._current_s = current_a, now_s
        row.current_a = current_a

    def _count_read(self) -> None:
        if self._currents_a:
            mean_a = sum(self._currents_a) / len(self._currents_a)
            self._count(mean_a, self._current_s)
            self._currents_a.clear()

    def _count_held(self, until_s: float) -> None:
        self._count(self._current_a if until_s - self._current_s <= self._lasts_s else math.nan, until_s)

    def _count(self, current_a: float, until_s: float) -> None:
        span_s, self._counted_to_s = until_s - self._counted_to_s, until_s
        if 0 < span_s < math.inf and not math.isnan(current_a):
            self._charge_as += current_a * span_s
            self._counted_s += span_s

    def _finish(self, row: _Row) -> None:
        self._count_read()
        self._count_held(row.time_s)
        if self._counted_s and (self._on_change or not math.isnan(row.current_a)):
            row.current_a = self._charge_as / self._counted_s
        self._charge_as = self._counted_s = 0.0
        self._unpaired.clear()
        self._finished.append(row)
        self._row = None


def _table(rows: list[_Row], name: str, width: int) -> Floats:
    table = np.full((len(rows), width), np.nan)
    for line, row in zip(table, rows, strict=True):
        for index, value in getattr(row, name).items():
            if index < width:
                line[index] = value
    return table
