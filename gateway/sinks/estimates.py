"""What an agent process says on MQTT: its estimates. Every other topic of the pack is its manager's."""

from collections import deque

from paho.mqtt.client import MQTTMessageInfo

from gateway.config.model import Config
from gateway.mqtt.client import Connection
from gateway.pack.agents import Agents
from gateway.pack.commands import Outcome
from gateway.pack.registry import Registry
from gateway.sinks.publisher import Publisher
from gateway.store.store import Store
from gateway.wire import topics
from gateway.wire.estimates import AgentBlock, encode_block
from gateway.wire.results import PackResults

IN_FLIGHT = 100
"""Messages that the broker has yet to confirm."""


class EstimatePublisher(Publisher):
    """A block does not wait for the commit: after a crash the same is made again, and dropped as a repeat."""

    def __init__(self, config: Config, connection: Connection, packs: Registry, store: Store) -> None:
        super().__init__(config, connection, packs, store)
        self._topic = topics.of(str(config.pack), topics.AGENT_ESTIMATES.replace("+", str(config.cells)))
        self._in_flight: deque[tuple[AgentBlock, MQTTMessageInfo]] = deque()

    def heard(self, pack: str) -> None:
        self._packs.last_refusal.pop(pack, None)

    def committed(self, results: PackResults, asking: set[str]) -> None:
        """The manager answers, but for a refusal, of which it never hears."""
        for pack in asking & self._packs.last_refusal.keys():
            self._answer(pack)

    def obeyed(self, outcome: Outcome) -> None:
        """The manager answers."""

    def tick(self) -> None:
        if pack := self._packs.by_name.get(str(self._config.pack)):
            agents = pack.part(Agents)
            self._note_confirmed(agents)
            for at in range(len(self._in_flight), min(len(agents.unsent), IN_FLIGHT)):
                if (sent := self._connection.publish(self._topic, encode_block(agents.unsent[at]))) is None:
                    break
                self._in_flight.append((agents.unsent[at], sent))
            if self._in_flight and len(agents.unsent) > IN_FLIGHT:
                self._connection.wake()

    def _note_confirmed(self, agents: Agents) -> None:
        while self._in_flight:
            block, sent = self._in_flight[0]
            if agents.unsent and agents.unsent[0] is block:
                if sent.rc:  # the connection broke under it: send it again, and all after it
                    self._in_flight.clear()
                    return
                if not sent.is_published():
                    return
                agents.drop_oldest()
            self._in_flight.popleft()
