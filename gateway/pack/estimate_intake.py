"""Takes in the estimates of a pack's separate agents, and joins them into rows of the whole pack."""

import logging
import math
from collections.abc import Callable

import numpy as np

from cell_agent.estimates import Estimates
from cell_agent.samples import Samples, State, nested, within
from gateway.errors import InputError
from gateway.pack.agent_blocks import AgentBlocks, Item
from gateway.pack.cells import group_model
from gateway.pack.joiner import Stream
from gateway.pack.live import LivePack, Part
from gateway.wire import topics
from gateway.wire.estimates import AgentBlock, decode_block
from gateway.wire.message import Message
from gateway.wire.results import Result
from gateway.wire.samples import Refusal
from gateway.wire.state import load_blocks, save_blocks

log = logging.getLogger(__name__)


class EstimateIntake(Part):
    """Hands the rows to `process`. Its journal holds them as joined, since the clock had a say in that."""

    LEAVES = (topics.AGENT_ESTIMATES,)

    def __init__(self, pack: LivePack, process: Callable[[Samples, Estimates], list[Result]]) -> None:
        self._pack, self._process = pack, process
        self._blocks = AgentBlocks(pack.config.agent_wait_s, self._note_dropped)
        self._completes: int | None = None
        """The sample message that is done once nothing waits."""
        self._absent: list[int] = []
        self._capacity_ah = group_model(pack.settings).capacity_ah
        self._said_model = False
        self._queued: list[AgentBlock] = []
        self._unsaved: list[AgentBlock] = []

    @property
    def waits(self) -> bool:
        return self._blocks.waits

    def receive(self, leaf: str, message: Message) -> bool:
        try:
            block = decode_block(message.payload, self._pack.config.max_cells)
            if (pinned := self._pack.count.pinned) not in (None, block.series):
                raise InputError(f"its agent sees {block.series} cells, and --layout says {pinned}")
        except InputError as error:
            self._pack.refuse(Refusal("bad_estimates", str(error)))
            return False
        self._check_model(block)
        self._blocks.add(block)
        if block.completes is not None:
            self._completes = block.completes
        return True

    def advance(self, now_s: float | None) -> list[Result]:
        if now_s is not None and (joined := self._blocks.take(now_s)):
            self._queued += joined
            self._unsaved += joined
            self._log_absence()
        queued, self._queued, results = self._queued, [], []
        for block in queued:
            self._pack.guard.follow(block.samples)
            self._pack.count.heard = block.series
            results += self._process(block.samples, block.estimates)
        if self._completes is not None and not self.waits:
            self._pack.last_message, self._completes = self._completes, None
        return results

    def entry(self) -> State:
        return save_blocks("joined", self._unsaved) | self.state()

    def redo(self, entry: State) -> None:
        self.restore(entry)
        self._queued += load_blocks(entry, "joined")

    def state(self) -> State:
        self._unsaved = []
        completes = np.array(-1 if self._completes is None else self._completes)
        return nested("collector", self._blocks.state()) | {"completes": completes}

    def restore(self, state: State) -> None:
        if saved := within(state, "collector"):
            self._blocks.restore(saved)
            self._completes = None if state["completes"] < 0 else int(state["completes"])

    def _check_model(self, block: AgentBlock) -> None:
        agent_ah = block.capacity_ah or self._capacity_ah
        if not (self._said_model or math.isclose(agent_ah, self._capacity_ah, rel_tol=1e-3)):
            self._said_model = True
            log.warning(
                "%s: the agent of cells %d-%d takes them for %.4g Ah, and the manager for %.4g Ah. "
                "Give both the same --cell, --capacity-ah and --parallel.",
                *(self._pack.name, block.first_cell, block.last_cell, agent_ah, self._capacity_ah),
            )

    def _note_dropped(self, stream: Stream[Item], ahead_s: float) -> None:
        agent = f"the agent of cells {stream.first_cell}-{stream.last_cell} is {abs(ahead_s):.0f} s"
        if ahead_s > 0:
            self._pack.refuse(Refusal("agent_ahead", f"{agent} ahead of the others; check its clock"))
        else:
            self._pack.refuse(
                Refusal("agent_late", f"{agent} behind: it is catching up, or its clock is wrong")
            )

    def _log_absence(self) -> None:
        if (absent := self._blocks.absent_cells) != self._absent:
            self._absent = absent
            news = "every cell has an agent again"
            if absent:
                news = f"no agent sends cells {_ranges(absent)}, so reports are partial"
            log.warning("%s: %s.", self._pack.name, news, extra={"kind": self._pack.name})


def _ranges(cells: list[int]) -> str:
    known = set(cells)
    firsts, lasts = [c for c in cells if c - 1 not in known], [c for c in cells if c + 1 not in known]
    return ", ".join(f"{a}-{b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True))
