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
OTHER_ERA_S = 5 * 365 * 86400.0
OTHER_ERA_ROWS = 60
"""A clock that far off, either way, is believed after so many rows, or as many as the pack has had."""
STRAY_S = 3600.0
"""A lone row that far ahead of those on both sides of it had a wrong date."""
REMEMBERED_ROWS = 4096
LANDMARKS_PER_OCTAVE = 32
"""Of earlier rows, so many are remembered in each doubling of the row number: enough to know a whole log."""
LANDMARKS = 32 * LANDMARKS_PER_OCTAVE

# The last row kept and the one before it; the last row seen; how many new rows its run of dropped ones has,
# and for how many rows that run has been the pack's whole history over again.
KEPT_S, KEPT_BEFORE_S, SEEN_S, RUN_ROWS, REPLAYED_ROWS, KEPT_ROWS = range(6)
Marks = NDArray[np.uint32]


class OrderGuard:
    def __init__(self) -> None:
        self._clock = np.array([-np.inf, -np.inf, -np.inf, 0.0, 0.0, 0.0])
        self._marks = np.zeros(REMEMBERED_ROWS, np.uint32)
        self._landmarks = np.zeros(LANDMARKS, np.uint32)
        self._counts = np.zeros(len(OUTCOMES), np.int64)

    @property
    def time_s(self) -> float | None:
        """Of the last row kept."""
        return float(self._clock[KEPT_S]) if self._clock[KEPT_ROWS] else None

    @property
    def kept_rows(self) -> int:
        return int(self._clock[KEPT_ROWS])

    @property
    def is_replaying(self) -> bool:
        """Whether the last row seen belongs to the whole history, sent again from its first row."""
        return bool(self._clock[REPLAYED_ROWS])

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

    def count_duplicates(self, rows: int) -> None:
        """Rows that the caller has known for such, and dropped."""
        self._counts[DUPLICATE] += rows

    def follow(self, samples: Samples) -> None:
        """Count rows that another guard has let through. Judged twice, each clock step would cost twice."""
        self._counts[CLOCK_STEP] += (np.diff(samples.time_s, prepend=self._clock[KEPT_S]) < 0).sum()
        self._clock[KEPT_S] = self._clock[SEEN_S] = samples.time_s[-1]
        self._clock[KEPT_ROWS] += len(samples)

    def state(self) -> State:
        arrays = self._clock, self._marks, self._landmarks, self._counts
        return dict(zip(("clock", "marks", "landmarks", "counts"), map(np.copy, arrays), strict=True))

    def restore(self, state: State) -> None:
        self._clock[:], self._marks[:], self._counts[:] = state["clock"], state["marks"], state["counts"]
        self._landmarks[:] = state.get("landmarks", 0)

    def _judge(self, samples: Samples) -> tuple[NDArray[np.bool_], int]:
        kept = np.zeros(len(samples.time_s), np.bool_)
        memory = self._clock, self._marks, self._landmarks, self._counts
        rows = samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c
        return kept, _judge_rows(*memory, *rows, kept)


@kernel
def _judge_rows(
    clock: Floats,
    marks: Marks,
    landmarks: Marks,
    counts: NDArray[np.int64],
    time_s: Floats,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    kept: NDArray[np.bool_],
) -> int:
    count = 0
    for row in range(len(time_s)):
        if not math.isfinite(time_s[row]):
            counts[NO_TIME] += 1
            continue
        rows = int(clock[KEPT_ROWS])
        outcome = IN_ORDER
        mark = _mark(time_s[row], current_a[row], voltage_v[row], temperature_c[row])
        if rows and not 0 < time_s[row] - clock[KEPT_S] <= FAR_AHEAD_S:
            old_mark = _mark_of_version_1(time_s[row], current_a[row], voltage_v[row])
            is_known = bool((marks == mark).any() or (landmarks == mark).any() or (marks == old_mark).any())
            _follow_run(clock, landmarks, time_s[row], mark)
            outcome = _outcome(clock, time_s[row], is_known)
            counts[outcome] += 1
        clock[SEEN_S] = time_s[row]
        if outcome in (IN_ORDER, CLOCK_STEP):
            marks[1 + rows % (len(marks) - 1) if rows else 0] = mark
            slot = _landmark_slot(rows)
            if slot >= 0:
                landmarks[slot] = mark
            clock[KEPT_BEFORE_S] = clock[KEPT_S] if outcome == IN_ORDER else time_s[row]
            clock[KEPT_S], clock[KEPT_ROWS] = time_s[row], rows + 1
            clock[RUN_ROWS] = clock[REPLAYED_ROWS] = 0.0
            kept[row] = True
            count += 1
    return count


@kernel
def _follow_run(clock: Floats, landmarks: Marks, time_s: float, mark: int) -> None:
    """A run is the history over again from its first row on, until it differs at a landmark."""
    if time_s < clock[SEEN_S]:
        clock[RUN_ROWS] = clock[REPLAYED_ROWS] = 0.0
    if time_s != clock[SEEN_S]:
        slot = _landmark_slot(int(clock[REPLAYED_ROWS]))
        clock[REPLAYED_ROWS] = clock[REPLAYED_ROWS] + 1 if slot < 0 or landmarks[slot] == mark else 0


@kernel
def _outcome(clock: Floats, time_s: float, is_known: bool) -> int:
    """Of a row that is not plainly in order."""
    ahead_s, since_seen_s = time_s - clock[KEPT_S], time_s - clock[SEEN_S]
    era_rows = min(clock[KEPT_ROWS], OTHER_ERA_ROWS) if abs(ahead_s) > OTHER_ERA_S else 0.0
    if is_known:
        return DUPLICATE
    if ahead_s > 0:
        follows_its_like = 0 < since_seen_s <= FAR_AHEAD_S < clock[SEEN_S] - clock[KEPT_S]
        clock[RUN_ROWS] = clock[RUN_ROWS] + 1 if follows_its_like else 1.0
        return CLOCK_STEP if clock[RUN_ROWS] >= max(era_rows, 2) else FUTURE
    if clock[REPLAYED_ROWS] and clock[REPLAYED_ROWS] <= clock[KEPT_ROWS] - (REMEMBERED_ROWS - 1):
        return LATE  # too old to be known, and so no evidence about the clock
    clock[RUN_ROWS] += since_seen_s != 0
    follows_a_stray = -ahead_s > STRAY_S and time_s > clock[KEPT_BEFORE_S]
    if follows_a_stray or (-ahead_s > STEP_BACK_S and clock[RUN_ROWS] >= max(era_rows, STEP_BACK_ROWS)):
        return CLOCK_STEP
    return LATE


@kernel
def _landmark_slot(row: int) -> int:
    """Negative for a row that is no landmark."""
    slot = 0
    while row >= 2 * LANDMARKS_PER_OCTAVE:
        if row % 2:
            return -1
        row, slot = row // 2, slot + LANDMARKS_PER_OCTAVE
    return slot + row if slot + row < LANDMARKS else -1


@kernel
def _mark(time_s: float, current_a: float, voltage_v: Floats, temperature_c: Floats) -> int:
    """A 32-bit digest, never 0. It tells a row that is sent again from a new one whose clock went back."""
    digest = _stir(_stir(1, time_s), current_a)
    for cell in range(len(voltage_v)):
        digest = _stir(_stir(digest, voltage_v[cell]), temperature_c[cell])
    return 1 + digest


@kernel
def _stir(digest: int, value: float) -> int:
    """A step of a polynomial hash over millionths, modulo the largest 32-bit prime."""
    return (digest * 1_000_000_007 + (int(value * 1e6) if abs(value) < 1e12 else -1)) % (2**32 - 5)


@kernel
def _mark_of_version_1(time_s: float, current_a: float, voltage_v: Floats) -> int:
    """It leaves out the temperatures, and is looked for only since a restored state may still hold some."""
    total = current_a if abs(current_a) < 1e6 else 0.0
    for cell in range(len(voltage_v)):
        if abs(voltage_v[cell]) < 1e6:
            total += voltage_v[cell] * (cell + math.pi)
    return 1 + int((time_s % 1e10 * 1009.0 + total * 1000003.0) % (2.0**32 - 2))
