"""Keeps a pack's samples in time order: drops repeated, late and far-future rows, and follows clock steps.

It reads no clock and holds no row back, so a log gives the same rows live and offline, in any blocks.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cell_agent.compiled import kernel
from cell_agent.samples import Floats, Samples, State

OUTCOMES = {
    "duplicate": "Repeated samples",
    "late": "Samples out of order",
    "future": "Samples dated far ahead",
    "no_time": "Samples without a time",
    "clock_step": "Clock steps",
}
"""What is counted, with a label for people. All but the last are rows that were dropped."""
DUPLICATE, LATE, FUTURE, NO_TIME, CLOCK_STEP = range(5)
IN_ORDER = -1

FAR_AHEAD_S = 30 * 86400.0
"""A row further ahead is believed only if the row before it was there too."""
STEP_BACK_S = 60.0
STEP_BACK_ROWS = 10
"""So many new rows in a run, all that far behind, mean that the clock was set back."""
STRAY_S = 3600.0
"""A lone row that far ahead of those on both sides of it had a wrong date."""
REMEMBERED_ROWS = 4096

# The last row kept and the one before it; the last row seen; the run of dropped rows that it belongs to.
KEPT_S, KEPT_BEFORE_S, SEEN_S, RUN_ROWS, RUN_REPEATS, KEPT_ROWS = range(6)


class OrderGuard:
    def __init__(self) -> None:
        self._clock = np.array([-np.inf, -np.inf, -np.inf, 0.0, 0.0, 0.0])
        self._marks = np.zeros(REMEMBERED_ROWS, np.uint32)
        self._counts = np.zeros(len(OUTCOMES), np.int64)

    @property
    def time_s(self) -> float | None:
        """Of the last row kept."""
        return float(self._clock[KEPT_S]) if self._clock[KEPT_ROWS] else None

    @property
    def kept_rows(self) -> int:
        return int(self._clock[KEPT_ROWS])

    @property
    def counts(self) -> dict[str, int]:
        return dict(zip(OUTCOMES, self._counts.tolist(), strict=True))

    def keep(self, samples: Samples) -> NDArray[np.bool_]:
        """Which of these rows go on. Call it once for each block."""
        return self._judge(samples)[0]

    def filter(self, samples: Samples) -> Samples:
        """The rows that go on."""
        kept, count = self._judge(samples)
        return samples if count == len(kept) else samples[kept]

    def follow(self, samples: Samples) -> None:
        """Count rows that another guard has let through. Judged twice, each clock step would cost twice."""
        self._counts[CLOCK_STEP] += (np.diff(samples.time_s, prepend=self._clock[KEPT_S]) < 0).sum()
        self._clock[KEPT_S] = self._clock[SEEN_S] = samples.time_s[-1]
        self._clock[KEPT_ROWS] += len(samples)

    def state(self) -> State:
        return {"clock": self._clock.copy(), "marks": self._marks.copy(), "counts": self._counts.copy()}

    def restore(self, state: State) -> None:
        self._clock[:], self._marks[:], self._counts[:] = state["clock"], state["marks"], state["counts"]

    def _judge(self, samples: Samples) -> tuple[NDArray[np.bool_], int]:
        kept = np.zeros(len(samples.time_s), np.bool_)
        memory = self._clock, self._marks, self._counts
        return kept, _judge_rows(*memory, samples.time_s, samples.current_a, samples.voltage_v, kept)


@kernel
def _judge_rows(
    clock: Floats,
    marks: NDArray[np.uint32],
    counts: NDArray[np.int64],
    time_s: Floats,
    current_a: Floats,
    voltage_v: Floats,
    kept: NDArray[np.bool_],
) -> int:
    count = 0
    for row in range(len(time_s)):
        if not math.isfinite(time_s[row]):
            counts[NO_TIME] += 1
            continue
        mark = _mark(time_s[row], current_a[row], voltage_v[row])
        outcome = _outcome(clock, marks, time_s[row], mark)
        clock[SEEN_S] = time_s[row]
        if outcome != IN_ORDER:
            counts[outcome] += 1
        if outcome in (IN_ORDER, CLOCK_STEP):
            # The very first row keeps its slot, so that a whole log sent again is known at any length.
            rows = int(clock[KEPT_ROWS])
            marks[1 + rows % (len(marks) - 1) if rows else 0] = mark
            clock[KEPT_BEFORE_S] = clock[KEPT_S] if outcome == IN_ORDER else time_s[row]
            clock[KEPT_S], clock[KEPT_ROWS] = time_s[row], rows + 1
            clock[RUN_ROWS] = clock[RUN_REPEATS] = 0.0
            kept[row] = True
            count += 1
    return count


@kernel
def _outcome(clock: Floats, marks: NDArray[np.uint32], time_s: float, mark: int) -> int:
    ahead_s, since_seen_s = time_s - clock[KEPT_S], time_s - clock[SEEN_S]
    if clock[KEPT_ROWS] == 0 or 0 < ahead_s <= FAR_AHEAD_S:
        return IN_ORDER
    if ahead_s > 0 and 0 < since_seen_s <= FAR_AHEAD_S and clock[SEEN_S] - clock[KEPT_S] > FAR_AHEAD_S:
        return CLOCK_STEP if not (marks == mark).any() else DUPLICATE
    if ahead_s > 0:
        return FUTURE

    if since_seen_s < 0:
        clock[RUN_ROWS] = clock[RUN_REPEATS] = 0.0
    if ahead_s == 0 or clock[RUN_REPEATS] or (marks == mark).any():
        clock[RUN_REPEATS] = 1.0
        return DUPLICATE
    clock[RUN_ROWS] += since_seen_s != 0
    follows_a_stray = -ahead_s > STRAY_S and time_s > clock[KEPT_BEFORE_S]
    if follows_a_stray or (-ahead_s > STEP_BACK_S and clock[RUN_ROWS] >= STEP_BACK_ROWS):
        return CLOCK_STEP
    return LATE


@kernel
def _mark(time_s: float, current_a: float, voltage_v: Floats) -> int:
    """A 32-bit digest. It tells a row that is sent again from a new one whose clock went back."""
    total = current_a if abs(current_a) < 1e6 else 0.0
    for cell in range(len(voltage_v)):
        if abs(voltage_v[cell]) < 1e6:
            total += voltage_v[cell] * (cell + math.pi)
    return 1 + int((time_s % 1e10 * 1009.0 + total * 1000003.0) % (2.0**32 - 2))
