"""The centre as a destination. Results leave the outbox only once its manager says that it has stored them.

So the broker in between has nothing to keep, and neither its limits nor its crash can lose anything.
"""

import math
import time
import zlib
from collections.abc import Iterator
from typing import ClassVar

from pydantic import ValidationError

from gateway.config.broker import BrokerSettings
from gateway.config.model import Config
from gateway.errors import ConfigError
from gateway.mqtt.client import CONNECT_S, Connection
from gateway.mqtt.sender import Progress
from gateway.sinks.destination import Destination, PacksRefusedError, Rejected, Results, UnavailableError
from gateway.wire import topics
from gateway.wire.forwarded import encode_forwarded
from pack_manager.report import Alert, PackReport

ASK_AGAIN_S = 5.0
ANSWER_S = 15.0
SLOWEST_BYTES_PER_S = 1000.0
"""A message may take as long as it would on so slow a link, before it is sent again."""


class _CentreLogin(BrokerSettings):
    PREFIX: ClassVar[str] = "forward"


class Uplink:
    name = "The centre"

    def __init__(self, config: Config) -> None:
        if config.forward_to == config.broker:
            raise ConfigError("--forward-to names this service's own broker; it must name the centre's.")
        keys = ("username", "password_file", "ca_file", "cert_file", "key_file")
        login = {f"broker_{key}": getattr(config, f"forward_{key}") for key in keys}
        self.gather_s = config.forward_interval_s
        self._connection = Connection(_CentreLogin(broker=config.forward_to, **login))
        self._started = self._closed = False
        self._subscribed: set[str] = set()
        self._answering: set[str] = set()
        """The packs that the centre answered for at the last try. For others, it is asked first."""
        self._refused: dict[str, str] = {}
        """The packs that this try has failed for, and why."""

    def send(self, results: Results) -> list[Rejected]:
        by_pack: dict[str, list[PackReport | Alert]] = {}
        for pack, result in results:
            by_pack.setdefault(pack, []).append(result)
        payloads = {pack: encode_forwarded(pack, own) for pack, own in by_pack.items()}
        self._connect(set(payloads))
        unsure, self._answering = payloads.keys() - self._answering, self._answering - payloads.keys()
        unanswered, self._refused = set(unsure), {}
        for pack, progress, _ in self._answers(unanswered, ANSWER_S):
            unanswered.remove(pack)
            if progress.last_message == zlib.crc32(payloads[pack]):
                del payloads[pack]
        self._deliver({pack: payload for pack, payload in payloads.items() if pack not in self._refused})
        self._answering |= by_pack.keys() - self._refused.keys()
        if self._refused:
            raise PacksRefusedError(self._refused)
        return []

    def close(self) -> None:
        self._closed = True
        self._connection.wake()
        self._connection.close()

    def _connect(self, packs: set[str]) -> None:
        connection = self._connection
        if not self._started:
            self._started = True
            connection.start()
        if not connection.wait(CONNECT_S):
            self._answering.clear()
            raise UnavailableError(connection.problem or f"The broker at {connection.url} does not answer.")
        for pack in packs - self._subscribed:
            connection.subscribe(topics.of(pack, topics.PROGRESS))
        self._subscribed |= packs

    def _deliver(self, payloads: dict[str, bytes]) -> None:
        for pack, payload in payloads.items():
            self._connection.publish(topics.of(pack, topics.FORWARDED), payload, qos=0)
        waiting = set(payloads)
        patience_s = ANSWER_S + sum(map(len, payloads.values())) / SLOWEST_BYTES_PER_S
        for pack, progress, asked in self._answers(waiting, patience_s):
            digest = zlib.crc32(payloads[pack])
            if progress.last_message == digest:
                pass
            elif progress.refused and progress.refused.message == digest:
                self._refused[pack] = f"The centre refuses the results of {pack}: {progress.refused.reason}."
            elif asked > 1:
                self._refused[pack] = (
                    f"The centre at {self._connection.url} does not get the results of {pack}. Check that it "
                    f"is a `packwatch manager`, and that its ACL allows {topics.of(pack, topics.FORWARDED)}."
                )
            else:  # the first answer may be to an earlier question
                continue
            waiting.remove(pack)

    def _answers(self, packs: set[str], patience_s: float) -> Iterator[tuple[str, Progress, int]]:
        """Ask until the caller has emptied `packs`, or take the rest for refused.

        Each answer comes with how often it was asked for.
        """
        connection = self._connection
        deadline_s, asked_s, asked = time.monotonic() + patience_s, -math.inf, 0
        while packs:
            if self._closed or not connection.connected:
                raise UnavailableError(f"Lost the connection to the broker at {connection.url}.")
            if time.monotonic() > deadline_s:
                for pack in packs:
                    self._refused[pack] = (
                        f"No centre answers on {connection.url}. Start `packwatch manager` on that broker, "
                        f"or check that its ACL allows {topics.of(pack, topics.PROGRESS)} and its request."
                    )
                return
            if time.monotonic() - asked_s >= ASK_AGAIN_S:
                asked_s, asked = time.monotonic(), asked + 1
                for pack in packs:
                    connection.publish(topics.of(pack, topics.PROGRESS_REQUEST), b"{}", qos=0)
            for message in connection.receive(1.0):
                pack, _ = topics.parse(message.topic) or ("", "")
                if pack in packs and not message.retained:
                    try:
                        yield pack, Progress.model_validate_json(message.payload), asked
                    except ValidationError:
                        continue


def uplink(config: Config) -> dict[str, Destination]:
    """The destinations that the config's forward keys ask for."""
    return {"centre": Uplink(config)} if config.forward_to else {}
