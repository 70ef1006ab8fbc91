"""The tries at one destination: what it has taken, why it fails, and how long to leave it alone."""

import logging
import math
import random
import time
from collections.abc import Callable

from gateway.sinks.destination import Destination, PacksRefusedError, Rejected, UnavailableError
from gateway.wire.results import PackResults

log = logging.getLogger(__name__)

FIRST_BACKOFF_S = 0.5
LONGEST_BACKOFF_S = 30.0
LONGEST_RETRY_AFTER_S = 3600.0
REMIND_S = 600.0
"""Between log lines about trouble that lasts."""


class Delivery:
    """`meanwhile` says where the data waits during trouble.

    `set_aside` gets what the destination will never take, and says for the log what has become of it.
    """

    def __init__(
        self, destination: Destination, meanwhile: str, set_aside: Callable[[list[Rejected]], str]
    ) -> None:
        self.destination = destination
        self.problem: str | None = None
        """Why the last try failed."""
        self.delivered = self.rejected = 0
        """Results and lines, since the start."""
        self._meanwhile, self._set_aside = meanwhile, set_aside
        self._backoff_s = FIRST_BACKOFF_S
        self._refusals: dict[str, str] = {}
        self._said_s: dict[str, float] = {}

    def send(self, results: PackResults) -> set[str]:
        """Returns the packs that were refused. Give whatever it raises to `back_off`."""
        name, refused = self.destination.name, set[str]()
        for pack, _ in results:
            self._refusals.pop(pack, None)
        try:
            if rejected := self.destination.send(results):
                self.rejected += len(rejected)
                words = name, self.rejected, self._set_aside(rejected), rejected[-1].reason
                if self._is_due("rejected"):
                    log.warning("%s has rejected %d lines so far, %s. It said: %s", *words)
        except PacksRefusedError as error:
            refused = error.packs
            self._refusals |= dict.fromkeys(refused, str(error))
            self._note(error)
        self.delivered += sum(pack not in refused for pack, _ in results)
        if self.problem and not self._refusals:
            log.warning("%s takes data again.", name)
        self.problem, self._backoff_s = next(reversed(self._refusals.values()), None), FIRST_BACKOFF_S
        return refused

    def back_off(self, error: Exception) -> float:
        """Returns the pause before the next try. Its jitter keeps a fleet from returning all at once."""
        self._note(error)
        asked_s = error.retry_after_s if isinstance(error, UnavailableError) else 0.0
        pause_s = max(self._backoff_s * random.uniform(0.5, 1), min(asked_s, LONGEST_RETRY_AFTER_S))
        self._backoff_s = min(2 * self._backoff_s, LONGEST_BACKOFF_S)
        return pause_s

    def _note(self, error: Exception) -> None:
        is_new, expected = self.problem is None, isinstance(error, UnavailableError)
        self.problem = str(error) if expected else f"Sending to {self.destination.name} failed: {error!r}."
        if self._is_due("failure") or is_new:
            log.warning("%s %s", self.problem, self._meanwhile, exc_info=not expected)

    def _is_due(self, topic: str) -> bool:
        if time.monotonic() - self._said_s.get(topic, -math.inf) < REMIND_S:
            return False
        self._said_s[topic] = time.monotonic()
        return True
