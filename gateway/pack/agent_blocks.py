"""Makes rows of the blocks that a pack's agents send. Each agent has put its own in order."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import numpy as np

from cell_agent.estimates import Reading
from cell_agent.samples import State
from gateway.pack.joiner import Entry, Policy, Row, RowJoiner, Stream
from gateway.wire.columns import KEYS, STRING_COLUMNS, Columns, blocks_of, columns_of, shape_of
from gateway.wire.estimates import AgentBlock
from gateway.wire.state import load_blocks, save_blocks

SWEEP_S = 0.0, 60.0
"""Agents that cut their own rows, as on a CAN bus, are out of step by up to one interval."""
WAITING_READINGS = 400_000
BLOCK_READINGS = 20
"""A block itself takes as much memory as so many of its readings."""
LENT = ("soc", "soc_sigma", "model_voltage_v", "overpotential_v")
"""What an agent that is only out of step lends to a row from its next: estimates, and no reading."""

Item = tuple[AgentBlock, int]
"""A row of a block."""


class AgentBlocks:
    def __init__(self, patience_s: float, on_dropped: Callable[[Stream[Item], float], None]) -> None:
        policy = Policy(patience_s, SWEEP_S, WAITING_READINGS, follows_most_cells=True)
        self._joiner = RowJoiner(policy, on_dropped)
        self._next_rows: dict[Stream[Item], int] = {}

    @property
    def waits(self) -> bool:
        return self._joiner.size > 0

    @property
    def absent_cells(self) -> list[int]:
        return [at + 1 for at in range(self._joiner.absent.bit_length()) if self._joiner.absent >> at & 1]

    def add(self, block: AgentBlock) -> None:
        """Rows that the agent has sent before are left out."""
        stream = self._joiner.stream(block.first_cell, block.last_cell, block.series)
        # The row number alone would start again with a new state, and the time alone with a clock step.
        is_next = block.row + np.arange(len(block)) >= self._next_rows.get(stream, 0)
        if (is_new := is_next | (block.samples.time_s > stream.latest_s)).any():
            self._queue(stream, block, int(is_new.argmax()))
            self._next_rows[stream] = block.row + len(block)

    def take(self, now_s: float) -> list[AgentBlock]:
        """The finished rows, as blocks of the whole pack."""
        self._joiner.tick(now_s)
        rows, streams = self._joiner.take(), self._joiner.streams
        if len(streams) > 2 * max((stream.series for stream in streams.values()), default=0):
            for cells in [cells for cells, stream in streams.items() if not stream.queue]:
                self._next_rows.pop(streams.pop(cells), None)
        return [_assemble(series, list(run)) for series, run in groupby(rows, lambda row: row.series)]

    def state(self) -> State:
        agents, blocks, stepped = [], [], []
        for one in self._joiner.streams.values():
            next_row = self._next_rows.get(one, 0)
            agents.append((one.first_cell, one.last_cell, one.series, next_row, one.latest_s, one.used_s))
            for block, (first, *_) in groupby(one.queue, lambda entry: entry.item[0]):
                blocks.append(block.rows(first.item[1], len(block)))
                stepped.append(first.stepped)
        return save_blocks("waiting", blocks) | {
            "stepped": np.array(stepped, bool),
            "agents": np.array(agents, float),
            "absent": np.array(self.absent_cells, np.int64),
            "released_s": np.array(self._joiner.released_s),
        }

    def restore(self, state: State) -> None:
        """Patience starts anew, since the agents' backlog is yet to come from the broker."""
        joiner = self._joiner
        joiner.streams, joiner.size, self._next_rows = {}, 0, {}
        for block, stepped in zip(load_blocks(state, "waiting"), state["stepped"].tolist(), strict=True):
            stream = joiner.stream(block.first_cell, block.last_cell, block.series)
            stream.latest_s = np.inf if stepped else -np.inf
            self._queue(stream, block, 0)
        for first, last, series, next_row, latest_s, used_s in state["agents"].tolist():
            stream = joiner.stream(int(first), int(last), int(series))
            stream.series, stream.latest_s, stream.used_s = int(series), latest_s, used_s
            self._next_rows[stream] = int(next_row)
        joiner.absent = sum(1 << cell - 1 for cell in state["absent"].tolist())
        joiner.released_s = float(state["released_s"])

    def _queue(self, stream: Stream[Item], block: AgentBlock, start: int) -> None:
        for at, time_s in enumerate(block.samples.time_s[start:].tolist(), start):
            size = block.samples.cells + BLOCK_READINGS * (at == len(block) - 1)
            self._joiner.add(
                stream, Entry(time_s, (block, at), block.series, size, time_s <= stream.latest_s)
            )


def _assemble(series: int, rows: list[Row[Item]]) -> AgentBlock:
    """The earliest agent gives a row its time and current. Cells that none covers have no readings."""
    joined: Columns = {"reading": np.full((len(rows), series), Reading.MISSING, np.uint8)}

    def column(name: str, block: AgentBlock) -> Any:
        """The part of it that the block has a say in."""
        if name not in joined:
            joined[name] = np.full(shape_of(name, len(rows), series), np.nan)
        return (
            joined[name]
            if name in STRING_COLUMNS
            else joined[name][:, block.first_cell - 1 : block.last_cell]
        )

    def lay(block: AgentBlock, names: Any, to: Any, of: Any) -> None:
        for name, values in columns_of(block.samples, block.estimates).items():
            if name in names:
                part = column(name, block)
                part[to] = values[of] if name in STRING_COLUMNS else values[of, : part.shape[1]]

    for block, to, of in _by_block([row.next_items for row in rows]):
        lay(block, LENT, to, of)
    for block, to, of in _by_block([row.items[:1] for row in rows]):
        lay(block, STRING_COLUMNS, to, of)
    for block, to, of in _by_block([row.items for row in rows]):
        lay(block, KEYS.keys() - STRING_COLUMNS, to, of)
        own_a = block.samples.current_a[of]
        if block.samples.reading_current_a is None and (apart := own_a != joined["current_a"][to]).any():
            column("reading_current_a", block)[to[apart]] = own_a[apart, None]
    return AgentBlock(1, series, 0, *blocks_of(joined))


def _by_block(items: list[list[Item]]) -> list[tuple[AgentBlock, Any, Any]]:
    """Each block that the rows draw on, with the rows that it fills and those of its own that fill them."""
    pairs: dict[AgentBlock, list[tuple[int, int]]] = {}
    for row, picked in enumerate(items):
        for block, at in picked:
            pairs.setdefault(block, []).append((row, at))
    return [(block, np.array(rows)[:, 0], np.array(rows)[:, 1]) for block, rows in pairs.items()]
