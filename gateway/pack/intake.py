"""Takes in a pack's samples: parses them, joins cells into rows, checks their number and their order."""

import math
import operator
import zlib
from collections import deque
from collections.abc import Callable
from itertools import groupby

import numpy as np

from cell_agent.samples import Samples, State, nested, within
from gateway.pack.cell_topics import CellTopics
from gateway.pack.live import LivePack, Part
from gateway.pack.resent import RecentMessages
from gateway.signals.cell_count import PROOF_SAMPLES
from gateway.wire import topics
from gateway.wire.columns import columns_of
from gateway.wire.message import Message
from gateway.wire.results import Result
from gateway.wire.samples import (
    Refusal,
    Row,
    Shape,
    block_of_rows,
    join_rows,
    parse_cell_samples,
    parse_rows,
    shape_of_row,
)

UNDATED_REMEMBERED = 1024
"""As many messages as a broker may have left unacknowledged."""
RESENT_WITHIN_S = 2.0
"""On a new connection, a broker sends those again at once."""


class SampleIntake(Part):
    """Hands the rows that pass to `process`.

    `on_message` is called for each usable message about the whole pack. `exactly_once` is for a stream that
    never gives a message twice, as a broker may.
    """

    LEAVES = (topics.SAMPLES, topics.CELL_SAMPLES)

    def __init__(
        self,
        pack: LivePack,
        process: Callable[[Samples], list[Result]],
        fewest_cells: int = 1,
        on_message: Callable[[], None] = lambda: None,
        exactly_once: bool = False,
    ) -> None:
        self._pack, self._process = pack, process
        self._fewest_cells, self._on_message = fewest_cells, on_message
        self._cells: CellTopics | None = None
        self._gathered: list[Row] = []
        """Lone samples of the usual shape, which cannot be refused, and so may wait to become one block."""
        self._usual_shape: Shape | None = None
        self._queued: list[Samples] = []
        self._unsaved: list[Samples] = []
        self._undated: deque[int] = deque(maxlen=UNDATED_REMEMBERED)
        """The CRC-32 of messages that were dated by their arrival, which the order guard cannot recognise."""
        self._unsaved_undated: list[int] = []
        self._connection: int | None = None
        self._first_arrival_s = -math.inf
        """Over that connection, if undated messages came before it."""
        self._recent, self._exactly_once = RecentMessages(), exactly_once

    @property
    def waits(self) -> bool:
        return self._cells is not None and self._cells.waits

    def receive(self, leaf: str, message: Message) -> bool:
        is_whole = leaf == topics.SAMPLES
        digest = zlib.crc32(message.payload, 0 if is_whole else zlib.crc32(leaf.encode()))
        arrived_s = None if self._may_be_old(message, digest) else message.arrived_s
        if is_whole:
            times_s, refusals = self._receive_whole(message, digest, arrived_s)
        else:
            times_s, refusals = self._receive_cell(leaf.split("/")[1], message, digest, arrived_s)
        for refusal in refusals:
            self._pack.refuse(refusal)
        if times_s:
            self._pack.last_message = digest
            if is_whole:
                self._on_message()
            self._pack.last_was_undated = times_s[0] == arrived_s
            if self._pack.last_was_undated:
                self._undated.append(digest)
                self._unsaved_undated.append(digest)
        return bool(times_s)

    def add(self, samples: Samples) -> bool:
        """Queue rows from any source. Returns False if the settings rule out their number of cells."""
        self._add_gathered()
        cells, pinned, limit = samples.cells, self._pack.count.pinned, self._pack.config.max_cells
        if cells < self._fewest_cells:
            reason, objection = "cell_count", f"this agent's start at {self._fewest_cells}"
        elif cells > limit:
            reason, objection = "too_many_cells", f"--max-cells is {limit}"
        elif pinned not in (None, cells):
            reason, objection = "cell_count", f"--layout says {pinned}"
        else:
            self._unsaved.append(samples)
            for _ in range(self._queue(samples)):
                detail = f"unlike those before; {PROOF_SAMPLES} such in a row change the pack"
                self._pack.refuse(Refusal("cell_count", f"it has {cells} cells, {detail}"))
            return True
        for _ in range(len(samples)):
            self._pack.refuse(Refusal(reason, f"it has {cells} cells, and {objection}"))
        return False

    def advance(self, now_s: float | None) -> list[Result]:
        self._add_gathered()
        if self._cells and now_s is not None and (rows := self._cells.take(now_s)):
            self.add(rows)
        queued, self._queued = self._queued, []
        blocks = _concatenated(queued)
        if len(queued) == len(self._unsaved) and all(map(operator.is_, queued, self._unsaved)):
            self._unsaved = blocks.copy()  # as a rule they are the same, and `entry` need not copy them again
        return [result for samples in blocks for result in self._process(samples)]

    def entry(self) -> State:
        self._add_gathered()
        entry = self._save(self._unsaved_undated) | self._recent.entry()
        for number, samples in enumerate(_concatenated(self._unsaved)):
            entry |= nested(str(number), columns_of(samples))
        self._unsaved, self._unsaved_undated = [], []
        return entry

    def redo(self, entry: State) -> None:
        self._load(entry)
        number = 0
        while columns := within(entry, str(number)):
            self._queue(Samples(**columns))
            number += 1

    def state(self) -> State:
        self._unsaved, self._unsaved_undated = [], []
        cells, proof = next(iter(self._pack.count.claims.items()), (0, (0, -math.inf)))
        other_series = {"other_series": np.array([cells, *proof])}
        return self._save(list(self._undated)) | self._recent.state() | other_series

    def restore(self, state: State) -> None:
        self._load(state)
        cells, rows, last_s = state["other_series"].tolist()
        self._pack.count.claims = {int(cells): (int(rows), last_s)} if cells else {}

    def _may_be_old(self, message: Message, digest: int) -> bool:
        connection = message.receipt[0] if message.receipt else self._connection or 0
        if connection != self._connection and not self._exactly_once:
            self._connection = connection
            self._first_arrival_s = message.arrived_s if self._undated else -math.inf
        resuming = 0 <= message.arrived_s - self._first_arrival_s < RESENT_WITHIN_S
        return message.retained or message.redelivered or (resuming and digest in self._undated)

    def _is_resent(self, message: Message, digest: int, first_s: float, arrived_s: float | None) -> bool:
        """Otherwise it is remembered. The time guards against a new message with an old one's digest."""
        if self._exactly_once or not message.receipt or first_s == arrived_s:
            return False
        last_s = self._pack.guard.time_s
        if last_s is not None and first_s <= last_s and digest in self._recent:
            return True
        self._recent.add(digest, message.arrived_s)
        return False

    def _receive_whole(
        self, message: Message, digest: int, arrived_s: float | None
    ) -> tuple[list[float], list[Refusal]]:
        rows, refusals = parse_rows(message.payload, arrived_s)
        if rows and self._is_resent(message, digest, rows[0]["time"], arrived_s):
            self._pack.guard.count_duplicates(len(rows))
            return [rows[0]["time"]], refusals
        shape = shape_of_row(rows[0]) if len(rows) == 1 else None
        if shape and shape == self._usual_shape and shape.cells == self._pack.count.heard:
            self._gathered += rows
            return [rows[0]["time"]], refusals
        self._add_gathered()
        blocks, misshapen = join_rows(rows, self._pack.config.max_cells)
        times_s = [block.time_s[0] for block in blocks if self.add(block)]
        self._usual_shape = shape if times_s else None
        return times_s, refusals + misshapen

    def _add_gathered(self) -> None:
        if self._gathered and self._usual_shape:
            rows, self._gathered = self._gathered, []
            self.add(block_of_rows(rows, self._usual_shape))

    def _receive_cell(
        self, number: str, message: Message, digest: int, arrived_s: float | None
    ) -> tuple[list[float], list[Refusal]]:
        pinned, limit = self._pack.count.pinned, self._pack.config.max_cells
        most = min(pinned or limit, limit)
        if not (number.isascii() and number.isdigit() and len(number) < 9 and 1 <= int(number) <= most):
            return [], [Refusal("no_such_cell", f"cells count from 1 to {most}, got {number!r:.40}")]
        readings, refusals = parse_cell_samples(message.payload, arrived_s)
        # Lone readings are too many to remember, and a broker's window holds few samples of them.
        if len(readings) > 1 and self._is_resent(message, digest, readings[0].time_s, arrived_s):
            repeat = Refusal("cell_repeated", f"a message of cell {int(number)} has come before")
            return [readings[0].time_s], refusals + [repeat] * len(readings)
        for reading in readings:
            self._cells = self._cells or CellTopics(pinned)
            if refusal := self._cells.add(int(number), reading, message.arrived_s):
                refusals.append(refusal)
        return [reading.time_s for reading in readings], refusals

    def _queue(self, samples: Samples) -> int:
        """Returns how many rows were left out for their number of cells."""
        count, guard, cells, left_out = self._pack.count, self._pack.guard, samples.cells, 0
        if count.heard not in (0, cells) and count.pinned != cells:
            if cells not in count.claims:
                count.claims = {cells: (0, guard.time_s or -math.inf)}
            proven = (row for row, time_s in enumerate(samples.time_s.tolist()) if count.weigh(cells, time_s))
            left_out = next(proven, len(samples))
            samples = samples[left_out:]
        if len(kept := guard.filter(samples)):
            count.heard, count.claims = cells, {}
            self._queued.append(kept)
        return left_out

    def _save(self, undated: list[int]) -> State:
        last = self._pack.last_message
        digests = np.array([-1 if last is None else last, *undated], np.int64)
        return {"digests": digests} | (nested("cells", self._cells.state()) if self._cells else {})

    def _load(self, state: State) -> None:
        last, *undated = state["digests"].tolist()
        self._pack.last_message = None if last < 0 else last
        self._undated.extend(undated)
        self._recent.load(state)
        if saved := within(state, "cells"):
            self._cells = CellTopics(self._pack.count.pinned)
            self._cells.restore(saved)


def _concatenated(blocks: list[Samples]) -> list[Samples]:
    """As few blocks as their numbers of cells allow."""
    if len(blocks) < 2:
        return blocks.copy()
    return [Samples.concatenate(list(run)) for _, run in groupby(blocks, lambda block: block.cells)]
