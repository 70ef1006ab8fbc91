"""The hub as a destination. Results leave the outbox only once its manager says that it has stored them."""

import zlib

from gateway.config.model import Config
from gateway.errors import ConfigError
from gateway.mqtt.client import CONNECT_S, Connection
from gateway.mqtt.confirmed import ConfirmedSender, Failure
from gateway.sinks.destination import PacksRefusedError, Rejected, UnavailableError
from gateway.wire import topics
from gateway.wire.forwarded import encode_forwarded
from gateway.wire.results import PackResults, Result

ASK_AGAIN_S = 5.0
ANSWER_S = 15.0
SLOWEST_BYTES_PER_S = 1000.0
"""A message may take as long as it would on so slow a link, before it is sent again."""


class Uplink:
    name = "The hub"

    def __init__(self, config: Config) -> None:
        if config.forward_to == config.broker:
            raise ConfigError("--forward-to names this service's own broker; it must name the hub's.")
        self.summary, self.gather_s = f"forwarding to {config.forward_to}", config.forward_interval_s
        self._connection = Connection(config, url=config.forward_to, login=config.login("forward"))
        self._link = ConfirmedSender(self._connection, topics.FORWARDED, 0, (ASK_AGAIN_S,) * 2, self._check)
        self._started = self._closed = False
        self._answering: set[str] = set()
        """The packs that the hub answered for at the last try. For others, it is asked first."""

    def send(self, results: PackResults) -> list[Rejected]:
        by_pack: dict[str, list[Result]] = {}
        for pack, result in results:
            by_pack.setdefault(pack, []).append(result)
        self._connect()
        link, size = self._link, 0
        unsure, self._answering = by_pack.keys() - self._answering, self._answering - by_pack.keys()
        failures: dict[str, Failure] = dict.fromkeys(link.ask(unsure, ANSWER_S), "unanswered")
        for pack in by_pack.keys() - failures.keys():
            payload = encode_forwarded(pack, by_pack[pack])
            if pack not in unsure or link.progress[pack].last_message != zlib.crc32(payload):
                link.post(pack, payload)
                size += len(payload)
        failures |= link.confirm(ANSWER_S + size / SLOWEST_BYTES_PER_S, ASK_AGAIN_S)
        self._answering |= by_pack.keys() - failures.keys()
        if failures:
            raise PacksRefusedError({pack: self._why(pack, failure) for pack, failure in failures.items()})
        return []

    def close(self) -> None:
        self._closed = True
        self._connection.wake()
        self._connection.close()

    def _connect(self) -> None:
        connection = self._connection
        if not self._started:
            self._started = True
            connection.start()
        if not connection.wait(CONNECT_S):
            self._answering.clear()
            raise UnavailableError(connection.problem or f"The broker at {connection.url} does not answer.")

    def _check(self) -> None:
        if self._closed or not self._connection.connected:
            raise UnavailableError(f"Lost the connection to the broker at {self._connection.url}.")

    def _why(self, pack: str, failure: Failure) -> str:
        if failure == "refused":
            return f"The hub refuses the results of {pack}: {self._link.refusal(pack)}."
        if failure == "lost":
            return (
                f"The hub at {self._connection.url} does not get the results of {pack}. Check that it "
                f"is a `packwatch manager`, and that its ACL allows {topics.of(pack, topics.FORWARDED)}."
            )
        return (
            f"No hub answers on {self._connection.url}. Start `packwatch manager` on that broker, "
            f"or check that its ACL allows {topics.of(pack, topics.PROGRESS)} and its request."
        )
