"""What the service's loop asks of whoever speaks for it on its own broker."""

from abc import ABC, abstractmethod

from gateway.config.model import Config
from gateway.mqtt.client import Connection
from gateway.pack.commands import Outcome
from gateway.pack.registry import Registry
from gateway.store.store import Store
from gateway.wire import topics
from gateway.wire.results import PackResults


class Publisher(ABC):
    """The loop's thread makes every call, and none may block."""

    def __init__(self, config: Config, connection: Connection, packs: Registry, store: Store) -> None:
        self._config, self._connection, self._packs, self._store = config, connection, packs, store

    @abstractmethod
    def heard(self, pack: str) -> None:
        """The pack has had input of use."""

    @abstractmethod
    def committed(self, results: PackResults, asking: set[str]) -> None:
        """A commit has stored these results. `asking` are the packs whose progress was asked for."""

    @abstractmethod
    def obeyed(self, outcome: Outcome) -> None:
        """A command has been carried out and committed, or refused."""

    @abstractmethod
    def tick(self) -> None:
        """Called at least four times a second."""

    def _answer(self, pack: str) -> None:
        progress = self._packs.progress(pack, self._store.status().outbox_depth.get("influx", 0))
        self._publish(pack, topics.PROGRESS, progress.model_dump_json().encode(), qos=0)

    def _publish(self, pack: str, leaf: str, payload: bytes, qos: int = 1, retain: bool = False) -> None:
        self._connection.publish(topics.of(pack, leaf), payload, qos, retain)
