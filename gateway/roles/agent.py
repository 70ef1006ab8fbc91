"""An agent process: the service's intake and the filters of some cells, with no manager behind them."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from paho.mqtt.client import MQTTMessageInfo

from cell_agent.agents import CellAgents
from cell_agent.samples import Samples, State
from gateway.config.model import Config
from gateway.errors import ConfigError
from gateway.mqtt.client import LOCAL_BROKER, Connection
from gateway.pack.live import LivePack, named, part
from gateway.pack.order import OrderGuard
from gateway.pack.pipeline import group_model
from gateway.service.announcer import Announcer
from gateway.service.packs import Packs
from gateway.service.service import Service
from gateway.store.store import Store
from gateway.wire import topics
from gateway.wire.estimates import STRING_COLUMNS, Share, encode_share
from gateway.wire.message import Message
from gateway.wire.samples import Refusal
from gateway.wire.saving import load_shares, save_shares
from pack_manager.report import Alert, PackReport

log = logging.getLogger(__name__)

UNSENT_READINGS = 200_000
UNSENT_MESSAGES = 14_400
"""The most that waits for a broker that is away. It is held in memory, and saved with each checkpoint."""
IN_FLIGHT = 100
"""Messages that the broker has yet to confirm."""


class AgentPack(LivePack):
    """Its results are shares, which wait in `unsent`. They are part of its state, so a crash loses none."""

    def __init__(self, name: str, config: Config, refuse: Callable[[Refusal], None]) -> None:
        super().__init__(name, config, refuse)
        self.first_cell, self.last_cell = config.cell_range or (1, config.max_cells)
        self.unsent: deque[Share] = deque()
        self._unsent_readings = 0
        self._model = group_model(self.settings)
        self._agents: CellAgents | None = None
        self._agents_series = self._rows = self._sent_rows = 0
        self._owes_receipt = False
        """Whether the manager is yet to hear that the last message is done, which `replay` waits for."""

    def receive(self, leaf: str, message: Message) -> bool:
        of_use = super().receive(leaf, message)
        self._owes_receipt |= of_use and leaf == topics.SAMPLES
        return of_use

    def add(self, samples: Samples) -> bool:
        if samples.cells >= self.first_cell:
            return super().add(samples)
        detail = f"it has {samples.cells} cells, and this agent's start at {self.first_cell}"
        self._refuse(Refusal("cell_count", detail))
        return False

    def advance(self, now_s: float | None) -> tuple[list[PackReport], list[Alert]]:
        rows = self._rows
        super().advance(now_s)
        if self._owes_receipt and self._agents:
            self._owes_receipt = False
            if self._rows == rows or not self.unsent:
                none = np.empty((0, self._agents.cells))
                self.unsent.append(
                    self._share(self._agents, Samples(np.empty(0), np.empty(0), none, none), self._series)
                )
            self.unsent[-1] = replace(self.unsent[-1], completes=self.last_message)
        while self._unsent_readings > UNSENT_READINGS or len(self.unsent) > UNSENT_MESSAGES:
            self.drop_oldest()
            self._refuse(Refusal("unsent", "the broker has been away too long: old estimates are dropped"))
        return [], []

    def drop_oldest(self) -> None:
        """Let go of the first share that waits."""
        share = self.unsent.popleft()
        self._unsent_readings -= share.estimates.soc.size
        self._sent_rows = share.row + len(share)

    def entry(self) -> State:
        return super().entry() | {"sent_rows": np.array(self._sent_rows)}

    def redo(self, entry: State) -> None:
        super().redo(entry)
        while self.unsent and self.unsent[0].row + len(self.unsent[0]) <= int(entry["sent_rows"]):
            self.drop_oldest()
        self._sent_rows = int(entry["sent_rows"])

    def state(self) -> State:
        state = super().state() | save_shares("unsent", self.unsent)
        return state | (named("agents", self._agents.state()) if self._agents else {})

    def restore(self, state: State) -> None:
        super().restore(state)
        self._rows = self.guard.kept_rows
        self._keep(load_shares("unsent", state))
        if saved := part(state, "agents"):
            for sentence in self._new_agents(self._series).restore(saved):
                log.warning("%s: %s", self.name, sentence)

    def _process(self, samples: Samples) -> tuple[list[PackReport], list[Alert]]:
        own, agents = _of_cells(samples, slice(self.first_cell - 1, self.last_cell)), self._agents
        if agents is None or self._agents_series != samples.cells:
            if agents:
                log.warning("%s: The pack now has %d cells: SOC starts afresh.", self.name, samples.cells)
            agents = self._new_agents(samples.cells)
        share = self._share(agents, own, samples.cells)
        self._rows += len(share)
        if self._rows > self._sent_rows:
            self._keep(share.rows(max(self._sent_rows - share.row, 0), len(share)).pieces())
        return [], []

    def _share(self, agents: CellAgents, own: Samples, series: int) -> Share:
        return Share(self.first_cell, series, self._rows, own, agents.step(own), self._model.capacity_ah)

    def _new_agents(self, series: int) -> CellAgents:
        cells, self._agents_series = min(self.last_cell, series) - self.first_cell + 1, series
        self._agents = CellAgents(self._model, cells, self.settings.estimator, self.settings.initial_soc)
        return self._agents

    def _keep(self, shares: list[Share]) -> None:
        self.unsent += shares
        self._unsent_readings += sum(share.estimates.soc.size for share in shares)


class AgentAnnouncer(Announcer):
    """Publishes the shares, and leaves every other topic of the pack to its manager.

    A share does not wait for the commit: after a crash the same one is made again, and dropped as a repeat.
    """

    def __init__(self, config: Config, connection: Connection, packs: Packs, store: Store) -> None:
        super().__init__(config, connection, packs, store)
        self._name = str(config.pack)
        self._topic = topics.of(self._name, topics.AGENT_ESTIMATES.replace("+", str(config.cells)))
        self._in_flight: deque[tuple[Share, MQTTMessageInfo]] = deque()

    def heard(self, pack: str) -> None:
        super().heard(pack)
        self._packs.last_refusal.pop(pack, None)

    def progress(self, name: str) -> None:
        """The manager answers, but for a refusal, of which it never hears."""
        if name in self._packs.last_refusal:
            super().progress(name)

    def tick(self) -> None:
        super().tick()
        if isinstance(pack := self._packs.by_name.get(self._name), AgentPack):
            self._note_confirmed(pack)
            for place in range(len(self._in_flight), min(len(pack.unsent), IN_FLIGHT)):
                if (sent := self._connection.publish(self._topic, encode_share(pack.unsent[place]))) is None:
                    break
                self._in_flight.append((pack.unsent[place], sent))
            if self._in_flight and len(pack.unsent) > IN_FLIGHT:
                self._connection.wake()

    def _note_confirmed(self, pack: AgentPack) -> None:
        while self._in_flight:
            share, sent = self._in_flight[0]
            if pack.unsent and pack.unsent[0] is share:
                if sent.rc:  # the connection broke under it: send it again, and all after it
                    self._in_flight.clear()
                    return
                if not sent.is_published():
                    return
                pack.drop_oldest()
            self._in_flight.popleft()

    def _introduce(self, pack: str) -> None:
        pass

    def _publish(self, pack: str, leaf: str, payload: bytes, qos: int = 1, retain: bool = False) -> None:
        if leaf == topics.PROGRESS:
            super()._publish(pack, leaf, payload, qos, retain)


class AgentService(Service):
    """Takes the config that it may share with its manager and the other agents, and uses its own part."""

    announcer_type = AgentAnnouncer

    def __init__(self, config: Config) -> None:
        super().__init__(_own_config(config), pack_type=AgentPack)

    def _pack_filter(self) -> str:
        return str(self.config.pack)

    def _warm_up(self) -> None:
        settings = self.config.for_pack(self.config.pack)
        agents = CellAgents(group_model(settings), 1, settings.estimator)
        voltage_v = agents.model.ocv(np.full((1, 1), 0.5))
        agents.step(OrderGuard().filter(Samples(np.zeros(1), np.zeros(1), voltage_v, np.full((1, 1), 25.0))))


def _own_config(config: Config) -> Config:
    pack = config.pack or (next(iter(config.packs)) if len(config.packs) == 1 else None)
    if pack is None:
        raise ConfigError("Say which pack the agent belongs to, as in --pack car.")
    if config.cell_range is None:
        raise ConfigError("Say which cells the agent runs, as in --cells 1-12.")
    series = config.for_pack(pack).cells_in_series
    if config.cell_range[1] > (series or config.max_cells):
        limit = f"--layout says {series}" if series else f"--max-cells is {config.max_cells}"
        raise ConfigError(f"--cells goes up to cell {config.cell_range[1]}, and {limit}.")
    own = {
        "pack": pack,
        "packs": {pack: config.packs[pack]} if pack in config.packs else {},
        "max_packs": 0,
        "broker": config.broker or LOCAL_BROKER,
        "client_id": config.client_id and f"{config.client_id}-{pack}-{config.cells}",
        "state_dir": config.state_dir / "agents" / f"{pack}.{config.cells}",
        "http_port": config.http_port if "http_port" in config.model_fields_set else 0,
        "influx_url": None,
        "forward_to": None,
    }
    return config.model_copy(update=own)


def _of_cells(samples: Samples, cells: slice) -> Samples:
    columns = {name: getattr(samples, name) for name in Samples.__slots__ if name not in STRING_COLUMNS}
    return replace(samples, **{name: c[:, cells].copy() for name, c in columns.items() if c is not None})
