"""Publishes one message of a pack at a time, and asks the service until it has committed that.

The broker in between thus has nothing to keep, and neither its limits nor its crash can lose anything.
"""

import math
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Literal

from pydantic import ValidationError

from gateway.mqtt.client import Connection
from gateway.wire import topics
from gateway.wire.progress import Progress

Failure = Literal["refused", "lost", "unanswered"]
"""The service refuses the message, answers without having got it, or does not answer."""


class ConfirmedSender:
    """The pause between questions doubles from the first of `ask_every_s` to the last.

    `check` is called at least once a second while it waits, and may raise to end the wait.
    """

    def __init__(
        self,
        connection: Connection,
        leaf: str,
        qos: int,
        ask_every_s: tuple[float, float],
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self.progress: dict[str, Progress] = {}
        """The last answer about each pack."""
        self._connection, self._leaf, self._qos = connection, leaf, qos
        self._ask_every_s, self._check = ask_every_s, check
        self._posted: dict[str, tuple[int, float]] = {}
        """The CRC-32 of each message under way, and when it left."""
        self._deadline_s = math.inf

    def ask(self, packs: Iterable[str], patience_s: float, after_first_s: float = math.inf) -> set[str]:
        """Renew `progress`. Returns the packs with no answer, in time or soon after the first answer."""
        waiting = set(packs)
        for pack, _ in self._answers(waiting, patience_s):
            waiting.remove(pack)
            self._deadline_s = min(self._deadline_s, time.monotonic() + after_first_s)
        return waiting

    def post(self, pack: str, payload: bytes) -> None:
        self._posted[pack] = zlib.crc32(payload), time.monotonic()
        self._connection.publish(topics.of(pack, self._leaf), payload, self._qos)

    def confirm(self, patience_s: float, lost_after_s: float) -> dict[str, Failure]:
        """Wait for all that was posted. Returns the packs whose message is not committed, and why."""
        posted, self._posted = self._posted, {}
        waiting = set(posted)
        failures: dict[str, Failure] = {}
        for pack, asked_s in self._answers(waiting, patience_s):
            progress, (digest, posted_s) = self.progress[pack], posted[pack]
            if progress.last_message != digest:
                if progress.refused and progress.refused.message == digest:
                    failures[pack] = "refused"
                elif asked_s - posted_s >= lost_after_s:
                    failures[pack] = "lost"
                else:
                    continue
            waiting.remove(pack)
        return failures | dict.fromkeys(waiting, "unanswered")

    def refusal(self, pack: str) -> str:
        """The reason that the service gave last."""
        refused = self.progress[pack].refused
        return refused.reason if refused else ""

    def _answers(self, packs: set[str], patience_s: float) -> Iterator[tuple[str, float]]:
        """Ask until the caller has emptied `packs`. Each answer comes with the time of the last question."""
        connection, (pause_s, longest_pause_s) = self._connection, self._ask_every_s
        asked_s = due_s = time.monotonic()
        self._deadline_s = asked_s + patience_s
        while packs and (now_s := time.monotonic()) < self._deadline_s:
            self._check()
            if now_s >= due_s:
                asked_s, due_s, pause_s = now_s, now_s + pause_s, min(2 * pause_s, longest_pause_s)
                for pack in packs:
                    connection.subscribe(topics.of(pack, topics.PROGRESS))
                    connection.publish(topics.of(pack, topics.PROGRESS_REQUEST), b"{}", qos=0)
            answered = {}
            for message in connection.receive(min(due_s - now_s, self._deadline_s - now_s, 1.0)):
                pack, leaf = topics.parse(message.topic) or ("", "")
                if leaf == topics.PROGRESS and not message.retained:
                    with suppress(ValidationError):
                        answered[pack] = Progress.model_validate_json(message.payload)
            self.progress |= answered
            yield from ((pack, asked_s) for pack in answered if pack in packs)
