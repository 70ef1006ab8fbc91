"""Joins the blocks of a pack's agents into whole rows, by sample time."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby, pairwise

import numpy as np

from cell_agent.samples import State
from gateway.pack.rows import Pick, Row, assemble
from gateway.signals.assembler import ROW_FRACTION
from gateway.wire.estimates import AgentBlock
from gateway.wire.state import load_blocks, save_blocks

LONGEST_TICK_S = 1.0
"""Waiting is counted in ticks, so that a stall, a lost broker or a clock step does not use it up."""
SWEEP_S = 60.0
"""Agents that cut their own rows, as on a CAN bus, are out of step by up to one interval, at most this."""
FIRST_SWEEP_S = 1.0
"""Stands for the interval until that is known."""
WAITING_READINGS = 400_000
WAITING_SHARES = 20_000
"""Beyond either, rows stop waiting."""


@dataclass(slots=True, eq=False)
class _Waiting:
    """A block whose times rise, and how far it has been used."""

    block: AgentBlock
    since_s: float
    stepped: bool
    """Whether the agent's clock went back just before it."""
    at: int = 0
    times_s: list[float] = field(init=False)

    def __post_init__(self) -> None:
        self.times_s = self.block.samples.time_s.tolist()


@dataclass(slots=True, eq=False)
class _Agent:
    first_cell: int
    last_cell: int
    series: int = 0
    next_row: int = 0
    latest_s: float = -math.inf
    """Of the last row received."""
    used_s: float = -math.inf
    """Of the last row taken from the queue."""
    queue: deque[_Waiting] = field(default_factory=deque)

    @property
    def cells(self) -> int:
        """A bit for each."""
        return (1 << self.last_cell) - (1 << self.first_cell - 1)

    @property
    def head_s(self) -> float:
        return self.queue[0].times_s[self.queue[0].at]

    @property
    def at_step(self) -> bool:
        return self.queue[0].stepped and self.queue[0].at == 0


class Collector:
    """A row goes on once every cell's agent has reached it, or once it has waited `patience_s`.

    Cells that let it wait in vain are absent, and hold nothing up until their agent is heard again.
    `on_dropped` is told of each row that the other agents have left behind or never come to: its cells, and
    how far it is ahead of theirs.
    """

    def __init__(self, patience_s: float, on_dropped: Callable[[str, float], None]) -> None:
        self._patience_s, self._on_dropped = patience_s, on_dropped
        self._agents: dict[tuple[int, int], _Agent] = {}
        self._absent = 0
        """A bit for each cell."""
        self._released_s = -math.inf
        self._clock_s, self._ticked_s = 0.0, math.nan
        self._moved_s = -math.inf
        """When a row last went on, by `_clock_s`."""
        self._readings = self._shares = 0

    @property
    def waits(self) -> bool:
        return self._shares > 0

    @property
    def absent_cells(self) -> list[int]:
        return [cell + 1 for cell in range(self._absent.bit_length()) if self._absent >> cell & 1]

    def add(self, block: AgentBlock) -> None:
        """Rows that the agent has sent before are left out."""
        agent = self._agent(block)
        times_s = block.samples.time_s
        # The row number alone would start again with a new state, and the time alone with a clock step.
        is_new = (block.row + np.arange(len(block)) >= agent.next_row) | (times_s > agent.latest_s)
        repeats = int(is_new.argmax()) if is_new.any() else len(block)
        if repeats < len(block):
            self._absent &= ~agent.cells
            steps = np.flatnonzero(times_s[repeats + 1 :] <= times_s[repeats:-1]) + repeats + 1
            for start, stop in pairwise([repeats, *steps.tolist(), len(block)]):
                piece = block if stop - start == len(block) else block.rows(start, stop)
                self._queue(agent, _Waiting(piece, self._clock_s, bool(times_s[start] <= agent.latest_s)))
                agent.latest_s = float(times_s[stop - 1])
            agent.next_row = block.row + len(block)

    def take(self, now_s: float) -> list[AgentBlock]:
        """The finished rows, as blocks of the whole pack."""
        if now_s > self._ticked_s:
            self._clock_s += min(now_s - self._ticked_s, LONGEST_TICK_S)
        self._ticked_s = now_s
        rows = []
        while row := self._next_row():
            rows.append(row)
        if len(self._agents) > 2 * max((agent.series for agent in self._agents.values()), default=0):
            self._agents = {cells: agent for cells, agent in self._agents.items() if agent.queue}
        return [assemble(series, list(run)) for series, run in groupby(rows, lambda row: row.series)]

    def state(self) -> State:
        agents = self._agents.values()
        marks = [(a.first_cell, a.last_cell, a.series, a.next_row, a.latest_s, a.used_s) for a in agents]
        waiting = [one for agent in agents for one in agent.queue]
        return save_blocks("waiting", (one.block.rows(one.at, len(one.block)) for one in waiting)) | {
            "stepped": np.array([one.stepped and one.at == 0 for one in waiting], bool),
            "agents": np.array(marks, float),
            "absent": np.array(self.absent_cells, np.int64),
            "released_s": np.array(self._released_s),
        }

    def restore(self, state: State) -> None:
        """Patience starts anew, since the agents' backlog is yet to come from the broker."""
        self._agents, self._readings, self._shares = {}, 0, 0
        for first, last, series, next_row, latest_s, used_s in state["agents"].tolist():
            cells = int(first), int(last)
            self._agents[cells] = _Agent(*cells, int(series), int(next_row), latest_s, used_s)
        for block, stepped in zip(load_blocks(state, "waiting"), state["stepped"].tolist(), strict=True):
            self._queue(self._agent(block), _Waiting(block, self._clock_s, stepped))
        self._absent = sum(1 << cell - 1 for cell in state["absent"].tolist())
        self._released_s = float(state["released_s"])

    def _agent(self, block: AgentBlock) -> _Agent:
        cells = block.first_cell, block.last_cell
        return self._agents.setdefault(cells, _Agent(*cells, block.series))

    def _queue(self, agent: _Agent, waiting: _Waiting) -> None:
        agent.queue.append(waiting)
        self._readings += waiting.block.estimates.soc.size
        self._shares += 1

    def _pop(self, agent: _Agent) -> Pick:
        head, agent.used_s = agent.queue[0], agent.head_s
        head.at += 1
        if head.at == len(head.times_s):
            agent.queue.popleft()
            self._readings -= head.block.estimates.soc.size
            self._shares -= 1
        return head.block, head.at - 1

    def _next_row(self) -> Row | None:
        if not (ready := self._due_agents()):
            return None
        # The time goes back only once every agent that has rows has come to the step.
        onward = sorted([a for a in ready if a.head_s > self._released_s] or ready, key=lambda a: a.head_s)
        first = onward[0]
        time_s = first.head_s
        self._released_s, self._moved_s = time_s, self._clock_s
        interval_s = time_s - first.used_s
        sweep_s = min(interval_s, SWEEP_S) if 0 < interval_s < math.inf else FIRST_SWEEP_S
        sources, stand_ins = [], []
        for agent in onward:
            if agent.head_s <= time_s + ROW_FRACTION * sweep_s:
                sources.append(self._pop(agent))
                self._note_series(agent, sources[-1][0].series)
            elif agent.head_s <= time_s + 2 * sweep_s:
                stand_ins.append((agent.queue[0].block, agent.queue[0].at))
        return Row(max(agent.series for agent in self._agents.values()), sources, stand_ins)

    def _due_agents(self) -> list[_Agent]:
        """Those that have rows, or none while their rows are to wait."""
        while True:
            ready, present = [], 0
            for agent in self._agents.values():
                while agent.queue and agent.head_s <= self._released_s and not agent.at_step:
                    self._drop(agent)
                if agent.queue:
                    ready.append(agent)
                    present |= agent.cells
            if not ready:
                return []
            series = max(agent.queue[0].block.series for agent in ready)
            if not (missing := ((1 << series) - 1) & ~present & ~self._absent):
                return ready
            oldest = min(ready, key=lambda agent: agent.queue[0].since_s)
            since_s = oldest.queue[0].since_s
            is_full = self._readings > WAITING_READINGS or self._shares > WAITING_SHARES
            if self._clock_s - since_s < self._patience_s and not is_full:
                return []
            # Where clocks disagree, the most cells are followed.
            others_go_on = self._moved_s - since_s > self._patience_s / 2
            if not (others_go_on and present.bit_count() < missing.bit_count()):
                self._absent |= missing
                return ready
            self._drop(oldest)

    def _drop(self, agent: _Agent) -> None:
        self._on_dropped(f"{agent.first_cell}-{agent.last_cell}", agent.head_s - self._released_s)
        self._pop(agent)

    def _note_series(self, agent: _Agent, series: int) -> None:
        """An agent that sees only its own cells' topics takes the pack for shorter than it is.

        So the longest count holds, until an agent lowers its own.
        """
        if series < agent.series:
            for other in self._agents.values():
                other.series = min(other.series, series)
        agent.series = series
