"""The agents of some of a pack's cells, in a process that has no manager."""

import logging
from collections import deque
from dataclasses import replace

import numpy as np

from cell_agent.agents import CellAgents
from cell_agent.calibration import Calibration
from cell_agent.estimators import estimator_class
from cell_agent.samples import Samples, State, nested, within
from gateway.config.pack import AUTO
from gateway.pack.cells import first_guess, group_model, saved_model
from gateway.pack.live import LivePack, Part
from gateway.pack.pacing import Pacer
from gateway.wire.columns import STRING_COLUMNS, columns_of
from gateway.wire.commands import Command
from gateway.wire.estimates import AgentBlock
from gateway.wire.results import Result
from gateway.wire.samples import Refusal
from gateway.wire.state import load_blocks, save_blocks

log = logging.getLogger(__name__)

UNSENT_READINGS = 200_000
UNSENT_MESSAGES = 14_400
"""The most that waits for a broker that is away. It is held in memory, and saved with each checkpoint."""


class Agents(Part):
    """Their blocks wait in `unsent`, which the journal can make again, so a crash loses none.

    The store's outbox would write each block to disk as well, and hold it back until the next commit.
    """

    def __init__(self, pack: LivePack) -> None:
        self.first_cell, self.last_cell = pack.config.cell_range or (1, pack.config.max_cells)
        self.unsent: deque[AgentBlock] = deque()
        self._pack, self._model = pack, group_model(pack.settings)
        self._agents: CellAgents | None = None
        self._awaits_voltage = pack.settings.cell == AUTO
        estimator = estimator_class(pack.settings.estimator or self._model.estimator)
        self.pacer = Pacer(pack, self._process, pack.settings.learn and estimator.takes_calibrations)
        self._series = self._rows = self._sent_rows = self._unsent_readings = 0
        self._owes_receipt = self._has_new_block = False

    def owe_receipt(self) -> None:
        """The manager is to hear when the last message is done, since `replay` waits for that."""
        self._owes_receipt = True

    def _process(self, samples: Samples, calibration: Calibration | None) -> None:
        if self._awaits_voltage and len(samples):
            row, model = first_guess(self._pack.settings, samples)
            if model:
                if row:
                    self._process(samples[:row], None)
                self._model, self._awaits_voltage, self._agents, samples = model, False, None, samples[row:]
        agents = self._agents
        if agents is None or self._series != samples.cells:
            if agents:
                log.warning(
                    "%s: The pack now has %d cells: SOC starts afresh.", self._pack.name, samples.cells
                )
            agents = self._new_agents(samples.cells)
        cells = slice(self.first_cell - 1, self.last_cell)
        if calibration and len(calibration.soc) == samples.cells:
            agents.calibrate(calibration.of_cells(cells))
        columns = columns_of(samples).items()
        own = Samples(**{name: c if name in STRING_COLUMNS else c[:, cells].copy() for name, c in columns})
        block = self._step(agents, own)
        if self._rows > self._sent_rows:
            self._keep(block.rows(max(self._sent_rows - block.row, 0), len(block)).pieces())
            self._has_new_block = True

    def advance(self, now_s: float | None) -> list[Result]:
        if self._owes_receipt and self._agents and not self.pacer.waits:
            if not self._has_new_block:  # an older one may be under way already
                none = np.empty((0, self._agents.cells))
                self._keep([self._step(self._agents, Samples(np.empty(0), np.empty(0), none, none))])
            self.unsent[-1] = replace(self.unsent[-1], completes=self._pack.last_message)
            self._owes_receipt = False
        self._has_new_block = False
        while self._unsent_readings > UNSENT_READINGS or len(self.unsent) > UNSENT_MESSAGES:
            self.drop_oldest()
            self._pack.refuse(
                Refusal("unsent", "the broker has been away too long: old estimates are dropped")
            )
        return []

    def obey(self, command: Command, time_s: float, now_s: float) -> list[Result]:
        if command.action == "replaced" and self._agents:
            if command.cell is None:
                self._agents.restart()
                self._awaits_voltage = self._pack.settings.cell == AUTO
            elif 0 <= command.cell - self.first_cell < self._agents.cells:
                self._agents.restart(command.cell - self.first_cell + 1)
        return []

    def drop_oldest(self) -> None:
        """Let go of the first block that waits."""
        block = self.unsent.popleft()
        self._unsent_readings -= block.estimates.soc.size
        self._sent_rows = block.row + len(block)

    def entry(self) -> State:
        return {"sent_rows": np.array(self._sent_rows)}

    def redo(self, entry: State) -> None:
        while self.unsent and self.unsent[0].row + len(self.unsent[0]) <= int(entry["sent_rows"]):
            self.drop_oldest()
        self._sent_rows = int(entry["sent_rows"])

    def state(self) -> State:
        agents = nested("agents", self._agents.state()) if self._agents else {}
        return save_blocks("unsent", self.unsent) | agents

    def restore(self, state: State) -> None:
        self._rows = self._pack.used_rows
        self._keep(load_blocks(state, "unsent"))
        if saved := within(state, "agents"):
            if model := saved_model(self._pack.settings, saved):
                self._model, self._awaits_voltage = (
                    model,
                    self._awaits_voltage and not np.isfinite(saved["cells"][:, 1]).any(),
                )
            for sentence in self._new_agents(self._pack.count.heard).restore(saved):
                log.warning("%s: %s", self._pack.name, sentence)

    def _step(self, agents: CellAgents, own: Samples) -> AgentBlock:
        block = AgentBlock(
            self.first_cell, self._series, self._rows, own, agents.step(own), self._model.capacity_ah
        )
        self._rows += len(block)
        return block

    def _new_agents(self, series: int) -> CellAgents:
        cells, settings = min(self.last_cell, series) - self.first_cell + 1, self._pack.settings
        self._series, self._agents = (
            series,
            CellAgents(self._model, cells, settings.estimator, settings.initial_soc),
        )
        return self._agents

    def _keep(self, blocks: list[AgentBlock]) -> None:
        self.unsent += blocks
        self._unsent_readings += sum(block.estimates.soc.size for block in blocks)
