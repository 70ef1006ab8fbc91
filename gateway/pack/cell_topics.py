"""Merges the streams of cells that each send their own samples."""

import heapq
import math
import statistics

import numpy as np

from cell_agent.errors import NewerStateError
from cell_agent.samples import Samples, State
from gateway.pack.order import FAR_AHEAD_S, STEP_BACK_ROWS, STEP_BACK_S
from gateway.signals.assembler import ROW_FRACTION
from gateway.signals.build import MAX_CELLS
from gateway.wire.samples import CellSample, Refusal

STATE_VERSION = 1
PATIENCE_S = 5.0
"""How long, by the clock of arrival, a row waits for a silent cell."""
SWEEP_S = 1.0
"""Readings of different cells within this time block a row."""
MAX_WAITING = 20_000
STRANGER_ROWS = 10
OBJECTIONS = {
    "cell_repeated": "is not later than its last",
    "cell_late": "came after the other cells had moved on",
    "cell_future": "is dated far ahead",
}

Reading = tuple[float, int, float, float, float]
"""Time, cell from 0, current, voltage and temperature."""


class CellTopics:
    """Holds readings until every cell that is still sending has passed their time, so that one cell's
    backlog does not make the others late. Unless `cells` is given, it is the highest number heard.
    """

    def __init__(self, cells: int | None = None) -> None:
        self._pinned = cells
        self._waiting: list[Reading] = []
        self._latest_s: dict[int, float] = {}
        self._heard_s: dict[int, float] = {}
        self._strays: dict[int, tuple[int, float, float]] = {}
        """By cell: how many samples in a row were far off in time, the last's time, the first's arrival."""
        self._strangers: dict[int, set[float]] = {}
        self._newcomer_s = -math.inf
        """When a cell was last heard for the first time."""
        self._arrived_s = self._resumed_s = -math.inf
        """When the last reading came, and the first after a pause of the whole pack."""
        self._released_s = -math.inf
        self._repeated = False
        """Whether any cell has sent twice, which shows that a whole round has passed."""

    @property
    def waits(self) -> bool:
        return bool(self._waiting)

    def add(self, cell: int, sample: CellSample, arrival_s: float) -> Refusal | None:
        """`cell` counts from 1, and lies within the pack."""
        index, time_s = cell - 1, sample.time_s
        if self._is_stranger(index, time_s):
            return Refusal("no_such_cell", f"the pack has had no cell {cell}; {STRANGER_ROWS} samples add it")
        if index in self._heard_s:
            self._repeated = True
        else:
            self._newcomer_s = arrival_s
        if not abs(arrival_s - self._arrived_s) < PATIENCE_S / 2:
            self._resumed_s = arrival_s
        self._arrived_s = arrival_s
        objection = self._objection(index, time_s)
        if objection and not self._clock_has_stepped(index, time_s, arrival_s):
            self._heard_s.setdefault(index, -math.inf)
            return Refusal(objection, f"cell {cell}'s sample at {time_s:.3f} {OBJECTIONS[objection]}")
        self._strays.pop(index, None)
        self._heard_s[index], self._latest_s[index] = arrival_s, time_s
        heapq.heappush(self._waiting, (time_s, index, *sample[1:]))
        return None

    def _is_stranger(self, index: int, time_s: float) -> bool:
        """One message on a mistyped topic must not widen a pack, which would reset all it has learned."""
        if (
            self._pinned
            or index in self._heard_s
            or self._released_s == -math.inf
            or index < max(self._heard_s, default=0)
        ):
            return False
        times_s = self._strangers.setdefault(index, set())
        times_s.add(time_s)
        return len(times_s) < STRANGER_ROWS

    def _objection(self, index: int, time_s: float) -> str | None:
        latest_s = self._latest_s.get(index, -math.inf)
        if time_s <= latest_s:
            return "cell_repeated"
        if time_s < self._released_s:
            return "cell_late"
        return "cell_future" if FAR_AHEAD_S < time_s - max(latest_s, self._released_s) < math.inf else None

    def _clock_has_stepped(self, index: int, time_s: float, arrival_s: float) -> bool:
        """Follow a clock that stays at odds with what came before: one cell's, or that of most cells."""
        if abs(time_s - max(self._latest_s.get(index, -math.inf), self._released_s)) <= STEP_BACK_S:
            return False
        rows, last_s, since_s = self._strays.get(index, (0, math.inf, arrival_s))
        rows, since_s = (rows + 1, since_s) if time_s > last_s else (1, arrival_s)
        self._strays[index] = rows, time_s, since_s
        if rows < STEP_BACK_ROWS or abs(arrival_s - since_s) < PATIENCE_S:  # a redelivery comes in a burst
            return False
        if self._released_s <= time_s < self._latest_s.get(index, -math.inf):
            self._waiting = sorted(r for r in self._waiting if r[1] != index or r[0] < time_s)
            return True
        if 2 * sum(rows >= STEP_BACK_ROWS - 1 for rows, *_ in self._strays.values()) <= len(self._heard_s):
            return False
        self._waiting = sorted(reading for reading in self._waiting if reading[0] < time_s)
        self._latest_s, self._strays, self._released_s = {}, {}, time_s - SWEEP_S
        return True

    def take(self, now_s: float) -> Samples | None:
        if not self._waiting:
            return None
        cells = self._pinned or max(self._heard_s, default=0) + 1
        rows = []
        complete_s = self._complete_until(now_s)
        while self._waiting and (self._waiting[0][0] <= complete_s or len(self._waiting) > MAX_WAITING):
            row = self._pop_row()
            is_whole = len(row) == cells or row[0][0] + SWEEP_S <= complete_s
            if not is_whole and len(self._waiting) + len(row) <= MAX_WAITING:
                for reading in row:
                    heapq.heappush(self._waiting, reading)
                break
            rows.append(row)
            self._released_s = row[-1][0]
        return _assemble(rows, cells) if rows else None

    def _complete_until(self, now_s: float) -> float:
        """The time up to which no more readings are expected."""
        if now_s == math.inf:
            return math.inf
        if len(self._heard_s) != self._pinned and self._released_s == -math.inf:
            round_is_over = self._pinned or self._repeated
            if not round_is_over or 0 <= now_s - self._newcomer_s < PATIENCE_S:
                return -math.inf
        if math.isnan(self._arrived_s):
            self._arrived_s = self._resumed_s = now_s
        if abs(now_s - self._arrived_s) >= PATIENCE_S:
            return math.inf
        # After a pause, the first cell to speak must not leave the others behind.
        waits_for_all = abs(now_s - self._resumed_s) < PATIENCE_S / 2
        return min(
            (
                self._latest_s.get(cell, -math.inf)
                for cell, heard_s in self._heard_s.items()
                if waits_for_all or abs(now_s - heard_s) < PATIENCE_S
            ),
            default=math.inf,
        )

    def _pop_row(self) -> list[Reading]:
        row = [heapq.heappop(self._waiting)]
        cells, ends_s = {row[0][1]}, row[0][0] + ROW_FRACTION * SWEEP_S
        while self._waiting and self._waiting[0][0] < ends_s and self._waiting[0][1] not in cells:
            row.append(heapq.heappop(self._waiting))
            cells.add(row[-1][1])
        return row

    def state(self) -> State:
        heard = [
            (cell, heard_s, self._latest_s.get(cell, -math.inf)) for cell, heard_s in self._heard_s.items()
        ]
        return {
            "version": np.array(STATE_VERSION),
            "waiting": np.array(self._waiting, dtype=float).reshape(-1, 5),
            "heard": np.array(heard, dtype=float).reshape(-1, 3),
            "marks": np.array([self._newcomer_s, self._released_s]),
            "repeated": np.array(self._repeated),
        }

    def restore(self, state: State) -> None:
        if int(state["version"]) > STATE_VERSION:
            raise NewerStateError("the cell topics' state was saved by a newer release; upgrade packwatch")
        cells = self._pinned or MAX_CELLS
        self._waiting = sorted(
            (t, int(n), i, v, c) for t, n, i, v, c in state["waiting"].tolist() if n < cells
        )
        heard = [entry for entry in state["heard"].tolist() if entry[0] < cells]
        self._heard_s = {int(cell): heard_s for cell, heard_s, _ in heard}
        self._latest_s = {int(cell): latest_s for cell, _, latest_s in heard}
        self._newcomer_s, self._released_s = state["marks"].tolist()
        self._arrived_s = math.nan  # patience starts anew: the cells' backlog is yet to come from the broker
        self._repeated = bool(state["repeated"])


def _assemble(rows: list[list[Reading]], cells: int) -> Samples:
    """Every cell reports the string's current, so a row takes their median and each voltage keeps its own."""
    time_s = np.array([row[-1][0] for row in rows], dtype=float)
    own_a, voltage_v, temperature_c = np.full((3, len(rows), cells), np.nan)
    current_a = np.full(len(rows), np.nan)
    for at, row in enumerate(rows):
        for _, cell, *values in row:
            own_a[at, cell], voltage_v[at, cell], temperature_c[at, cell] = values
        if known := [reading[2] for reading in row if math.isfinite(reading[2])]:
            current_a[at] = statistics.median(known)
    return Samples(time_s, current_a, voltage_v, temperature_c, own_a)
