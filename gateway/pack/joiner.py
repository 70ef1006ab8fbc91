"""Joins streams that each cover some of a pack's cells into whole rows, by sample time.

The streams are those of cells on their own topics, or of agents.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from typing import Generic, NamedTuple, TypeVar

from gateway.signals.assembler import ROW_FRACTION

T = TypeVar("T")

LONGEST_TICK_S = 1.0
"""Waiting is counted in ticks, so that a stall, a lost broker or a clock step does not use it up."""
FIRST_SWEEP_S = 1.0
"""Stands for a stream's interval until that is known."""


class Policy(NamedTuple):
    patience_s: float
    """How long a row waits for a stream. After that the stream is absent, until it is heard again."""
    sweep_s: tuple[float, float]
    """A row spans one interval of its first stream, but at least and at most this long."""
    capacity: int
    """Once the sizes of all that waits add up to more, rows stop waiting."""
    follows_most_cells: bool
    """What to do while streams are heard but stay behind: follow the most cells, or go on waiting."""


@dataclass(slots=True)
class Entry(Generic[T]):
    """One stream's part of a row."""

    time_s: float
    item: T
    series: int = 0
    """The cells of the whole pack, as its sender counts them."""
    size: int = 1
    stepped: bool = False
    """Whether the stream's clock went back just before it."""
    since_s: float = 0.0


@dataclass(slots=True, eq=False)
class Stream(Generic[T]):
    first_cell: int
    last_cell: int
    series: int = 0
    latest_s: float = -math.inf
    """Of the last entry added."""
    used_s: float = -math.inf
    """Of the last entry taken from the queue."""
    heard_s: float = -math.inf
    queue: deque[Entry[T]] = field(default_factory=deque)
    cells: int = field(init=False)
    """A bit for each."""

    def __post_init__(self) -> None:
        self.cells = (1 << self.last_cell) - (1 << self.first_cell - 1)


class Row(NamedTuple, Generic[T]):
    series: int
    items: list[T]
    """In time order."""
    next_items: list[T]
    """Of the streams that have none in this row since they are out of step. They stay queued."""


class RowJoiner(Generic[T]):
    """`on_dropped` is told of each entry that the others left behind or never came to, and by how much."""

    def __init__(
        self, policy: Policy, on_dropped: Callable[[Stream[T], float], None] = lambda *_: None
    ) -> None:
        self.streams: dict[tuple[int, int], Stream[T]] = {}
        self.absent = 0
        """A bit for each cell."""
        self.released_s = -math.inf
        """The start of the last row."""
        self.size = 0
        self._policy, self._on_dropped = policy, on_dropped
        self._clock_s, self._ticked_s = 0.0, math.nan
        self._moved_s = -math.inf
        """When a row last went on, by `_clock_s`."""

    def stream(self, first_cell: int, last_cell: int, series: int = 0) -> Stream[T]:
        if (first_cell, last_cell) not in self.streams:
            self.streams[first_cell, last_cell] = Stream(first_cell, last_cell, series)
        return self.streams[first_cell, last_cell]

    def add(self, stream: Stream[T], entry: Entry[T]) -> None:
        stream.queue.append(entry)
        stream.latest_s = entry.time_s
        stream.heard_s = entry.since_s = self._clock_s
        self.absent &= ~stream.cells
        self.size += entry.size

    def withdraw(self, stream: Stream[T], from_s: float) -> None:
        while stream.queue and stream.queue[-1].time_s >= from_s:
            self.size -= stream.queue.pop().size

    def tick(self, now_s: float) -> None:
        if now_s > self._ticked_s:
            self._clock_s += min(now_s - self._ticked_s, LONGEST_TICK_S)
        self._ticked_s = now_s

    def take(self, series: int = 0) -> list[Row[T]]:
        """The rows that every stream has reached, or that have waited long enough.

        `series` is the number of cells, if the entries do not tell it.
        """
        rows = []
        while ready := self._ready():
            cells = max(series, *(stream.queue[0].series for stream in ready))
            lacking = (1 << cells) - 1 & ~reduce(or_, (stream.cells for stream in ready))
            if self._policy.follows_most_cells and (stray := self._stray(ready, lacking & ~self.absent)):
                self._drop(stray)
            elif self._is_due(ready, lacking):
                self.absent |= lacking
                rows.append(self._row(ready))
            else:
                break
        return rows

    def _ready(self) -> list[Stream[T]]:
        """The streams that have entries, once those that came too late are dropped."""
        for stream in self.streams.values():
            while stream.queue and stream.queue[0].time_s <= self.released_s and not stream.queue[0].stepped:
                self._drop(stream)
        return [stream for stream in self.streams.values() if stream.queue]

    def _stray(self, ready: list[Stream[T]], missing: int) -> Stream[T] | None:
        """One that has waited in vain for more cells than are with it, which went on by another clock."""
        oldest = min(ready, key=lambda stream: stream.queue[0].since_s)
        since_s, present = oldest.queue[0].since_s, reduce(or_, (stream.cells for stream in ready))
        others_go_on = self._moved_s - since_s > self._policy.patience_s / 2
        is_stray = others_go_on and present.bit_count() < missing.bit_count() and self._has_waited(since_s)
        return oldest if is_stray else None

    def _is_due(self, ready: list[Stream[T]], lacking: int) -> bool:
        heads, missing = [stream.queue[0] for stream in ready], lacking & ~self.absent
        if self._policy.follows_most_cells:
            return not missing or self._has_waited(min(head.since_s for head in heads))
        # A row that is not whole stays open for a sweep, or a cell that returns would always be too late.
        first, sweep_s = min(heads, key=lambda head: head.time_s), self._policy.sweep_s[-1]
        is_whole = not lacking and all(head.time_s < first.time_s + ROW_FRACTION * sweep_s for head in heads)
        if is_whole or (not missing and all(stream.latest_s >= first.time_s + sweep_s for stream in ready)):
            return True
        heard_s = (stream.heard_s for stream in self.streams.values() if stream.cells & missing)
        return self._has_waited(max([first.since_s, *heard_s]))

    def _has_waited(self, since_s: float) -> bool:
        return self._clock_s - since_s >= self._policy.patience_s or self.size > self._policy.capacity

    def _row(self, ready: list[Stream[T]]) -> Row[T]:
        # The time goes back only once every stream that has entries has come to the step.
        onward = [stream for stream in ready if stream.queue[0].time_s > self.released_s] or ready
        onward.sort(key=lambda stream: stream.queue[0].time_s)
        start_s, (shortest_s, longest_s) = onward[0].queue[0].time_s, self._policy.sweep_s
        self.released_s, self._moved_s = start_s, self._clock_s
        interval_s = start_s - onward[0].used_s
        sweep_s = min(max(interval_s, shortest_s), longest_s) if 0 < interval_s < math.inf else FIRST_SWEEP_S
        end_s, items, next_items = start_s + ROW_FRACTION * sweep_s, [], []
        for stream in onward:
            head = stream.queue[0]
            if head.time_s < end_s or head.time_s == start_s:
                items.append(self._pop(stream).item)
                self._note_series(stream, head.series)
                if stream.queue and not stream.queue[0].stepped:  # a row ends where a stream comes again
                    end_s = min(end_s, stream.queue[0].time_s)
            elif head.time_s <= start_s + 2 * sweep_s:
                next_items.append(head.item)
        return Row(max(stream.series for stream in self.streams.values()), items, next_items)

    def _pop(self, stream: Stream[T]) -> Entry[T]:
        entry = stream.queue.popleft()
        stream.used_s, self.size = entry.time_s, self.size - entry.size
        return entry

    def _drop(self, stream: Stream[T]) -> None:
        self._on_dropped(stream, self._pop(stream).time_s - self.released_s)

    def _note_series(self, stream: Stream[T], series: int) -> None:
        """A sender that sees only some cells takes the pack for shorter than it is.

        So the longest count holds, until a sender lowers its own.
        """
        if series < stream.series:
            for other in self.streams.values():
                other.series = min(other.series, series)
        stream.series = series
