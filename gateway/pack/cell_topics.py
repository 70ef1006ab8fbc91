"""Makes rows of the cells that each send their own samples. Nobody has put those in order yet."""

import math
import statistics

import numpy as np

from cell_agent.errors import NewerStateError
from cell_agent.samples import Samples, State
from gateway.pack.joiner import Entry, Policy, Row, RowJoiner, Stream
from gateway.pack.order import FAR_AHEAD_S, STEP_BACK_ROWS, STEP_BACK_S
from gateway.signals.build import MAX_CELLS
from gateway.signals.cell_count import PROOF_SAMPLES, CellCount
from gateway.wire.samples import CellSample, Refusal

STATE_VERSION = 1
PATIENCE_S = 5.0
SWEEP_S = 1.0
POLICY = Policy(PATIENCE_S, (SWEEP_S, SWEEP_S), capacity=20_000, follows_most_cells=False)
OBJECTIONS = {
    "cell_repeated": "is not later than its last",
    "cell_late": "came after the other cells had moved on",
    "cell_future": "is dated far ahead",
}

Item = tuple[int, CellSample]
"""With its cell, counted from 1."""


class CellTopics:
    """Unless the number of cells is pinned, it is the highest that is heard in the first rounds."""

    def __init__(self, pinned: int | None = None) -> None:
        self._count = CellCount(pinned)
        self._joiner: RowJoiner[Item] = RowJoiner(POLICY)
        self._strays: dict[int, tuple[int, float, float]] = {}
        """By cell: how many samples in a row were far off in time, the last's time, the first's arrival."""
        self._arrived_s = self._newcomer_s = -math.inf
        """When a cell was last heard, and last heard for the first time."""
        self._released_s = -math.inf
        """The end of the last row."""
        self._repeated = False
        """Whether any cell has sent twice, which shows that a whole round has passed."""

    @property
    def waits(self) -> bool:
        return self._joiner.size > 0

    def add(self, cell: int, sample: CellSample, arrival_s: float) -> Refusal | None:
        """`cell` counts from 1, and lies within a pinned pack."""
        count, time_s = self._count, sample.time_s
        if cell > count.cells and self._released_s > -math.inf and not count.weigh(cell, time_s):
            return Refusal("no_such_cell", f"the pack has had no cell {cell}; {PROOF_SAMPLES} samples add it")
        if (cell, cell) in self._joiner.streams:
            self._repeated = True
        else:
            self._newcomer_s = arrival_s
        if not abs(arrival_s - self._arrived_s) < PATIENCE_S / 2:
            self._joiner.absent = 0  # after a pause, the first cell to speak must not leave the others behind
        self._arrived_s, stream = arrival_s, self._stream(cell)
        objection = self._objection(stream, time_s)
        if objection and not self._clock_has_stepped(stream, time_s, arrival_s):
            return Refusal(objection, f"cell {cell}'s sample at {time_s:.3f} {OBJECTIONS[objection]}")
        self._strays.pop(cell, None)
        self._joiner.add(stream, Entry(time_s, (cell, sample)))
        return None

    def take(self, now_s: float) -> Samples | None:
        joiner, pinned = self._joiner, self._count.pinned
        joiner.tick(now_s)
        if self._released_s == -math.inf and len(joiner.streams) != pinned and joiner.size <= POLICY.capacity:
            round_is_over = pinned or self._repeated
            if not round_is_over or 0 <= now_s - self._newcomer_s < PATIENCE_S:
                return None
        if not (rows := joiner.take(self._count.cells)):
            return None
        samples = _assemble(rows, self._count.cells)
        self._released_s = float(samples.time_s[-1])
        return samples

    def state(self) -> State:
        streams = self._joiner.streams.values()
        items = (entry.item for stream in streams for entry in stream.queue)
        waiting = [(sample.time_s, cell - 1, *sample[1:]) for cell, sample in items]
        heard = [(stream.first_cell - 1, self._arrived_s, stream.latest_s) for stream in streams]
        return {
            "version": np.array(STATE_VERSION),
            "waiting": np.array(waiting, dtype=float).reshape(-1, 5),
            "heard": np.array(heard, dtype=float).reshape(-1, 3),
            "marks": np.array([self._newcomer_s, self._released_s]),
            "repeated": np.array(self._repeated),
        }

    def restore(self, state: State) -> None:
        """Patience starts anew, since the cells' backlog is yet to come from the broker."""
        if int(state["version"]) > STATE_VERSION:
            raise NewerStateError("the cell topics' state was saved by a newer release; upgrade packwatch")
        most = self._count.pinned or MAX_CELLS
        latest_s = {self._stream(int(at) + 1): s for at, _, s in state["heard"].tolist() if at < most}
        for time_s, at, *values in sorted(state["waiting"].tolist()):
            if at < most:
                item = int(at) + 1, CellSample(time_s, *values)
                self._joiner.add(self._stream(item[0]), Entry(time_s, item))
        for stream, time_s in latest_s.items():
            stream.latest_s = time_s
        self._newcomer_s, self._released_s = state["marks"].tolist()
        self._repeated = bool(state["repeated"])

    def _stream(self, cell: int) -> Stream[Item]:
        self._count.heard = max(self._count.heard, cell)
        return self._joiner.stream(cell, cell)

    def _objection(self, stream: Stream[Item], time_s: float) -> str | None:
        if time_s <= stream.latest_s:
            return "cell_repeated"
        if time_s <= self._released_s:
            return "cell_late"
        ahead_s = time_s - max(stream.latest_s, self._released_s)
        return "cell_future" if FAR_AHEAD_S < ahead_s < math.inf else None

    def _clock_has_stepped(self, stream: Stream[Item], time_s: float, arrival_s: float) -> bool:
        """Follow a clock that stays at odds with what came before: one cell's, or that of most cells."""
        if abs(time_s - max(stream.latest_s, self._released_s)) <= STEP_BACK_S:
            return False
        rows, last_s, since_s = self._strays.get(stream.first_cell, (0, math.inf, arrival_s))
        rows, since_s = (rows + 1, since_s) if time_s > last_s else (1, arrival_s)
        self._strays[stream.first_cell] = rows, time_s, since_s
        if rows < STEP_BACK_ROWS or abs(arrival_s - since_s) < PATIENCE_S:  # a redelivery comes in a burst
            return False
        if self._released_s < time_s < stream.latest_s:
            self._joiner.withdraw(stream, time_s)
            return True
        streams = self._joiner.streams.values()
        if 2 * sum(rows >= STEP_BACK_ROWS - 1 for rows, *_ in self._strays.values()) <= len(streams):
            return False
        for each in streams:
            self._joiner.withdraw(each, time_s)
            each.latest_s = -math.inf
        self._strays, self._joiner.absent = {}, 0
        self._released_s, self._joiner.released_s = time_s - SWEEP_S, -math.inf
        return True


def _assemble(rows: list[Row[Item]], cells: int) -> Samples:
    """Every cell reports the string's current, so a row takes their median and each voltage keeps its own."""
    time_s = np.array([row.items[-1][1].time_s for row in rows], dtype=float)
    own_a, voltage_v, temperature_c = np.full((3, len(rows), cells), np.nan)
    current_a = np.full(len(rows), np.nan)
    for at, row in enumerate(rows):
        for cell, sample in row.items:
            own_a[at, cell - 1], voltage_v[at, cell - 1], temperature_c[at, cell - 1] = sample[1:]
        if known := [sample.current_a for _, sample in row.items if math.isfinite(sample.current_a)]:
            current_a[at] = statistics.median(known)
    return Samples(time_s, current_a, voltage_v, temperature_c, own_a)
