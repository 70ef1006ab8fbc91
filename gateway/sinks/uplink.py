"""The hub as a destination. Results leave the outbox only once its manager says that it has stored them."""

import math
import time
import zlib
from collections.abc import Sequence

from gateway.config.model import Config
from gateway.errors import ConfigError
from gateway.mqtt.client import CONNECT_S, Connection
from gateway.mqtt.confirmed import ConfirmedSender, Failure
from gateway.sinks.destination import PacksRefusedError, Rejected, UnavailableError
from gateway.wire import topics
from gateway.wire.events import Event
from gateway.wire.forwarded import FORWARDED, NO_RESULTS, empty_forwarded, encode_forwarded
from gateway.wire.results import PackResults, Result
from pack_manager.report import Alert

ASK_AGAIN_S = 5.0
ANSWER_S = 15.0
LAG_S = 0.5
"""A hub answers all questions at one commit, so once it has answered for one pack, the others follow."""
PROBE_S = 0.1
SLOWEST_BYTES_PER_S = 1000.0
"""A message may take as long as it would on so slow a link, before it is sent again."""


class Uplink:
    """An ACL refuses in silence. So a pack that has met silence is only probed, until an answer has come."""

    name = "The hub"
    only_notices = False
    most_batches = 1

    def __init__(self, config: Config) -> None:
        if config.forward_to == config.broker:
            raise ConfigError("--forward-to names this service's own broker; it must name the hub's.")
        self.summary = f"forwarding to {config.forward_to}"
        self._interval_s, self._sent_s = config.forward_interval_s, -math.inf
        self._connection = Connection(config, url=config.forward_to, login=config.login("forward"))
        self._link = ConfirmedSender(self._connection, topics.FORWARDED, 0, (ASK_AGAIN_S,) * 2, self._check)
        self._started = self._closed = False
        self._answering: set[str] = set()
        """The packs that the hub answered for at the last try. For others, it is asked first."""
        self._unheard: dict[str, bytes | None] = {}
        """The packs that met silence, each with the message that was lost, or None if a question was."""

    def wait_s(self, results: PackResults) -> float:
        if any(isinstance(result, Alert | Event) for _, result in results):
            return 0.0
        return self._sent_s + self._interval_s - time.monotonic()

    def send(self, results: PackResults) -> list[Rejected]:
        by_pack: dict[str, list[Result]] = {}
        for pack, result in results:
            if isinstance(result, FORWARDED):
                by_pack.setdefault(pack, []).append(result)
        if not by_pack:
            return []
        self._connect()
        link, posted = self._link, dict[str, bytes]()
        failures = self._probe_unheard(by_pack.keys() & self._unheard.keys())
        unsure = by_pack.keys() - self._answering - failures.keys()
        witness = set(list(self._answering)[:1] if unsure else ())
        self._answering -= by_pack.keys()
        failures |= dict.fromkeys(link.ask(unsure | witness, ANSWER_S, LAG_S) & unsure, "unanswered")
        for pack in by_pack.keys() - failures.keys():
            payload = encode_forwarded(pack, by_pack[pack])
            if pack not in unsure or link.progress[pack].last_message != zlib.crc32(payload):
                link.post(pack, posted.setdefault(pack, payload))
        size = sum(map(len, posted.values()))
        failures |= link.confirm(ANSWER_S + size / SLOWEST_BYTES_PER_S, ASK_AGAIN_S)
        self._answering |= by_pack.keys() - failures.keys()
        self._sent_s = time.monotonic() if by_pack.keys() - failures.keys() else self._sent_s
        for pack, failure in failures.items():
            if failure != "refused" and pack not in self._unheard:
                self._unheard[pack] = posted[pack] if failure == "lost" else None
                link.progress.pop(pack, None)
        if failures:
            raise PacksRefusedError({pack: self._why(pack, failure) for pack, failure in failures.items()})
        return []

    def probe(self, packs: Sequence[str]) -> str:
        """Log in, and see whether a hub answers for these packs and gets their messages. None is stored."""
        self._connect()
        failures: dict[str, Failure] = dict.fromkeys(self._link.ask(packs, ANSWER_S, LAG_S), "unanswered")
        for pack in set(packs) - failures.keys():
            self._link.post(pack, empty_forwarded())
        failures |= self._link.confirm(ANSWER_S, ASK_AGAIN_S)
        for pack, failure in sorted(failures.items()):
            if failure != "refused" or self._link.refusal(pack) != NO_RESULTS:
                raise UnavailableError(self._why(pack, failure))
        url = self._connection.url
        if packs:
            return f"the one on {url} takes the results of {', '.join(packs)}"
        return f"{url} accepts the connection. Name a pack with --pack to see whether the hub takes it"

    def _probe_unheard(self, packs: set[str]) -> dict[str, Failure]:
        """Returns those that are still unheard. An answer that takes longer counts at the next try."""
        link = self._link
        for pack in packs:
            if lost := self._unheard[pack]:
                self._connection.publish(topics.of(pack, topics.FORWARDED), lost, qos=0)
        link.ask(packs, PROBE_S)
        failures: dict[str, Failure] = {}
        for pack in packs:
            progress, lost = link.progress.get(pack), self._unheard[pack]
            seen = (progress.last_message, progress.refused and progress.refused.message) if progress else ()
            if progress and (lost is None or zlib.crc32(lost) in seen):
                del self._unheard[pack]
            else:
                failures[pack] = "lost" if lost else "unanswered"
        return failures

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
