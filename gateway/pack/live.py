"""One live pack: messages in, reports and alerts out. It has no socket, no clock and no store."""

import logging
import math
import operator
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import ClassVar

import numpy as np

from cell_agent.samples import Samples, State
from gateway.config.model import Config
from gateway.errors import ServiceError
from gateway.pack.cell_topics import CellTopics
from gateway.pack.order import OrderGuard
from gateway.pack.pipeline import PackPipeline, reversed_warning
from gateway.wire import topics
from gateway.wire.message import Message
from gateway.wire.samples import Refusal, parse_cell_samples, parse_samples
from pack_manager.report import Alert, PackReport

log = logging.getLogger(__name__)

STATE_VERSION = 1
REWIRED_ROWS = 10
"""So many samples in a row with another number of cells mean that the pack has changed."""
UNDATED_REMEMBERED = 1024
"""As many messages as a broker may have left unacknowledged."""
RESENT_WITHIN_S = 2.0
"""After a start, a broker sends those again at once."""


class LivePack:
    """Input is queued by `receive` or `add`, and worked through by `advance`.

    `state` and every `entry` since then, given to `restore` and `redo`, bring back the very same pack.
    """

    LEAVES: ClassVar[tuple[str, ...]] = (topics.SAMPLES, topics.CELL_SAMPLES)
    """The topics under `packwatch/<pack>/` that `receive` takes."""

    def __init__(self, name: str, config: Config, refuse: Callable[[Refusal], None]) -> None:
        self.name, self.settings = name, config.for_pack(name)
        self.guard = OrderGuard()
        self.pipeline: PackPipeline | None = None
        self.last_message: int | None = None
        """The CRC-32 of the last message that held a usable sample."""
        self._config, self._refuse = config, refuse
        self._series = 0
        self._other_series = (0, 0, -math.inf)
        """Another number of cells, how many samples in a row have had it, and the time of the last."""
        self._cells: CellTopics | None = None
        self._queued: list[Samples] = []
        self._unsaved: list[Samples] = []
        self._undated: deque[int] = deque(maxlen=UNDATED_REMEMBERED)
        """The CRC-32 of messages that were dated by their arrival, which the order guard cannot recognise."""
        self._unsaved_undated: list[int] = []
        self._first_arrival_s = math.nan
        self._said_reversed = False

    @property
    def waits(self) -> bool:
        """Whether time alone may give `advance` something to do."""
        return self._cells is not None and self._cells.waits

    def receive(self, leaf: str, message: Message) -> bool:
        """Returns whether the message held anything of use."""
        digest = zlib.crc32(message.payload, 0 if leaf == topics.SAMPLES else zlib.crc32(leaf.encode()))
        arrived_s = None if self._may_be_old(message, digest) else message.arrived_s
        if leaf == topics.SAMPLES:
            blocks, refusals = parse_samples(message.payload, arrived_s, self._config.max_cells)
            times_s = [block.time_s[0] for block in blocks if self.add(block)]
        else:
            times_s, refusals = self._receive_cell(leaf.split("/")[1], message, arrived_s)
        for refusal in refusals:
            self._refuse(refusal)
        if times_s:
            self.last_message = digest
            if times_s[0] == arrived_s:
                self._undated.append(digest)
                self._unsaved_undated.append(digest)
        return bool(times_s)

    def add(self, samples: Samples) -> bool:
        """Returns False if the pack's settings rule out that number of cells."""
        pinned, limit = self.settings.cells_in_series, self._config.max_cells
        if samples.cells > limit:
            refusal = Refusal("too_many_cells", f"it has {samples.cells} cells, and --max-cells is {limit}")
        elif pinned not in (None, samples.cells):
            refusal = Refusal("cell_count", f"it has {samples.cells} cells, and --layout says {pinned}")
        else:
            self._unsaved.append(samples)
            for _ in range(self._queue(samples)):
                self._refuse(Refusal("cell_count", self._wrong_count(samples.cells)))
            return True
        for _ in range(len(samples)):
            self._refuse(refusal)
        return False

    def advance(self, now_s: float | None) -> tuple[list[PackReport], list[Alert]]:
        """`now_s` is by the clock of the messages' arrival; with None, nothing that waits is released."""
        if self._cells and now_s is not None and (merged := self._cells.take(now_s)):
            self.add(merged)
        queued, self._queued = self._queued, []
        joined = list(_joined(queued))
        if _same_blocks(queued, self._unsaved):  # as a rule they are, and `entry` need not join them again
            self._unsaved = joined.copy()
        reports: list[PackReport] = []
        alerts: list[Alert] = []
        for samples in joined:
            new_reports, new_alerts = self._process(samples)
            reports += new_reports
            alerts += new_alerts
        if reports:
            self._check_sign()
        return reports, alerts

    def open_alerts(self) -> list[Alert]:
        return self.pipeline.manager.open_alerts() if self.pipeline else []

    def entry(self) -> State:
        """The input since the last entry or checkpoint."""
        entry = self._intake_state(self._unsaved_undated)
        for number, samples in enumerate(_joined(self._unsaved)):
            columns = ((name, getattr(samples, name)) for name in Samples.__slots__)
            entry |= {f"{number}.{name}": column for name, column in columns if column is not None}
        self._unsaved, self._unsaved_undated = [], []
        return entry

    def redo(self, entry: State) -> None:
        """Queue an entry's input again."""
        self._restore_intake(entry)
        number = 0
        while columns := part(entry, str(number)):
            self._queue(Samples(**columns))
            number += 1

    def state(self) -> State:
        """Call it after `advance`. It covers all input so far."""
        self._unsaved, self._unsaved_undated = [], []
        state = self._intake_state(list(self._undated)) | named("guard", self.guard.state())
        state |= {"series": np.array(self._series), "other_series": np.array(self._other_series)}
        return state | (named("pipeline", self.pipeline.state()) if self.pipeline else {})

    def restore(self, state: State) -> None:
        self._restore_intake(state)
        self.guard.restore(part(state, "guard"))
        self._series = int(state["series"])
        cells, rows, last_s = state["other_series"].tolist()
        self._other_series = int(cells), int(rows), last_s
        if saved := part(state, "pipeline"):
            self._resume(self._series, saved)

    def _process(self, samples: Samples) -> tuple[list[PackReport], list[Alert]]:
        """Of rows that the order guard has let through."""
        results = self._pipeline_for(samples.cells).process(samples)
        return results.reports, results.alerts

    def _may_be_old(self, message: Message, digest: int) -> bool:
        if math.isnan(self._first_arrival_s):
            self._first_arrival_s = message.arrived_s if self._undated else -math.inf
        resuming = 0 <= message.arrived_s - self._first_arrival_s < RESENT_WITHIN_S
        return message.retained or message.redelivered or (resuming and digest in self._undated)

    def _receive_cell(
        self, number: str, message: Message, arrived_s: float | None
    ) -> tuple[list[float], list[Refusal]]:
        most = min(self.settings.cells_in_series or self._config.max_cells, self._config.max_cells)
        if not (number.isascii() and number.isdigit() and len(number) < 9 and 1 <= int(number) <= most):
            return [], [Refusal("no_such_cell", f"cells count from 1 to {most}, got {number!r:.40}")]
        readings, refusals = parse_cell_samples(message.payload, arrived_s)
        if readings:
            self._cells = self._cells or CellTopics(self.settings.cells_in_series)
            for reading in readings:
                if refusal := self._cells.add(int(number), reading, message.arrived_s):
                    refusals.append(refusal)
        return [reading.time_s for reading in readings], refusals

    def _queue(self, samples: Samples) -> int:
        """Returns how many rows were left out for their number of cells."""
        left_out = 0
        if samples.cells != self._series:
            if self._series and self.settings.cells_in_series != samples.cells:
                left_out = self._rows_until_rewired(samples)
            if left_out == len(samples):
                return left_out
            samples = samples[left_out:]
        kept = self.guard.filter(samples)
        if len(kept):
            self._series, self._other_series = kept.cells, (0, 0, -math.inf)
            self._queued.append(kept)
        return left_out

    def _rows_until_rewired(self, samples: Samples) -> int:
        """Only new samples count, so that one odd message, however often it comes, resets nothing."""
        cells, rows, last_s = self._other_series
        if cells != samples.cells:
            cells, rows, last_s = samples.cells, 0, self.guard.time_s or -math.inf
        for row, time_s in enumerate(samples.time_s.tolist()):
            if time_s > last_s:
                rows, last_s = rows + 1, time_s
                self._other_series = cells, rows, last_s
                if rows >= REWIRED_ROWS:
                    return row
        return len(samples)

    def _wrong_count(self, cells: int) -> str:
        return f"it has {cells} cells, unlike those before; {REWIRED_ROWS} such in a row change the pack"

    def _pipeline_for(self, series: int) -> PackPipeline:
        if self.pipeline is not None and self.pipeline.series == series:
            return self.pipeline
        return self._resume(series, self.pipeline.state() if self.pipeline else None)

    def _resume(self, series: int, state: State | None) -> PackPipeline:
        pipeline = PackPipeline(self.settings, series, self._config.store_interval_s)
        for sentence in pipeline.restore(state) if state else ():
            log.warning("%s: %s", self.name, sentence)
        self.pipeline = pipeline
        return pipeline

    def _check_sign(self) -> None:
        if not self._said_reversed and self.pipeline and self.pipeline.manager.current_looks_reversed:
            self._said_reversed = True
            warning = reversed_warning(self.settings.current_positive)
            log.warning(
                "%s: %s; in a sample message, current_a is positive when charging.", self.name, warning
            )

    def _intake_state(self, undated: list[int]) -> State:
        state = named("cells", self._cells.state()) if self._cells else {}
        last = -1 if self.last_message is None else self.last_message
        return state | {"version": np.array(STATE_VERSION), "digests": np.array([last, *undated], np.int64)}

    def _restore_intake(self, state: State) -> None:
        if int(state["version"]) > STATE_VERSION:
            raise ServiceError(
                f"The state of {self.name} was saved by a newer release, and is left untouched. "
                "Upgrade packwatch, or use another --state-dir."
            )
        last, *undated = state["digests"].tolist()
        self.last_message = None if last < 0 else last
        self._undated.extend(undated)
        if saved := part(state, "cells"):
            self._cells = CellTopics(self.settings.cells_in_series)
            self._cells.restore(saved)


def _joined(blocks: list[Samples]) -> Iterator[Samples]:
    """As few blocks as their numbers of cells allow."""
    return (Samples.concatenate(list(run)) for _, run in groupby(blocks, lambda block: block.cells))


def _same_blocks(some: list[Samples], others: list[Samples]) -> bool:
    return len(some) == len(others) and all(map(operator.is_, some, others))


def named(prefix: str, state: State) -> State:
    return {f"{prefix}.{name}": array for name, array in state.items()}


def part(state: State, prefix: str) -> State:
    return {name[len(prefix) + 1 :]: array for name, array in state.items() if name.startswith(f"{prefix}.")}
