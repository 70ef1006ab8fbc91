"""The thread that empties an outbox into its destination, in order, however long that takes."""

import logging
import math
import random
import threading
import time
from contextlib import suppress
from itertools import groupby

from gateway.sinks.destination import Destination, PacksRefusedError, Rejected, Results, UnavailableError
from gateway.store.outbox import Outbox
from pack_manager.report import Alert

log = logging.getLogger(__name__)

IDLE_S = 0.25
FIRST_BACKOFF_S = 0.5
LONGEST_BACKOFF_S = 30.0
LONGEST_RETRY_AFTER_S = 3600.0
PACK_RETRY_S = 30.0
"""Between tries for a pack that the destination refuses."""
LAST_TRY_S = 5.0
REMIND_S = 600.0
"""Between log lines about trouble that lasts."""


class Drain:
    def __init__(self, outbox: Outbox, destination: Destination) -> None:
        self.outbox, self.destination = outbox, destination
        self.problem: str | None = None
        """Why the last try failed."""
        self.delivered = 0
        """Reports and alerts since the start."""
        self.rejected = 0
        """Lines since the start."""
        self._stopping = threading.Event()
        self._give_up_s = 0.0
        self._emptied_s = self._catch_up_s = -math.inf
        self._gathered = 0
        self._retry_s: dict[str, float] = {}
        """When each pack that is behind has its next turn."""
        self._refusals: dict[str, str] = {}
        self._said_s: dict[str, float] = {}
        self._thread = threading.Thread(target=self._run, name=f"drain-{outbox.name}", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Send what can be sent in `LAST_TRY_S`. The rest waits on disk for the next start."""
        self._give_up_s = time.monotonic() + LAST_TRY_S
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join(LAST_TRY_S)
        self.destination.close()

    def _run(self) -> None:
        backoff_s = FIRST_BACKOFF_S
        while True:
            last_try = self._stopping.is_set()
            try:
                while (self._send_next() | self._catch_up()) and not (
                    self._stopping.is_set() and time.monotonic() > self._give_up_s
                ):
                    backoff_s = FIRST_BACKOFF_S
                pause_s = IDLE_S
            except Exception as error:  # whatever it was, the results are safe in the outbox
                self._note_failure(error)
                asked_s = error.retry_after_s if isinstance(error, UnavailableError) else 0.0
                # The jitter keeps a fleet from returning all at once.
                pause_s = max(backoff_s * random.uniform(0.5, 1), min(asked_s, LONGEST_RETRY_AFTER_S))
                backoff_s = min(2 * backoff_s, LONGEST_BACKOFF_S)
            if last_try:
                return
            self._stopping.wait(pause_s)

    def _send_next(self) -> bool:
        outbox, depth = self.outbox, self.outbox.depth
        if self._is_gathering() and depth == self._gathered:
            return False
        results = outbox.peek()
        if not results:
            outbox.acknowledge()  # all that it passed belongs to packs that are behind
            return not outbox.at_end
        if self._is_gathering() and outbox.at_end and not _has_alert(results):
            self._gathered = depth
            return False
        outbox.acknowledge(refused=self._send(results))
        self._emptied_s, self._gathered = time.monotonic() if outbox.at_end else -math.inf, 0
        return True

    def _catch_up(self) -> bool:
        """Give a turn to the pack that has waited longest, of those that are behind."""
        started_s = time.monotonic()
        turns = [(self._retry_s.get(pack, -math.inf), pack) for pack in self.outbox.behind]
        due_s, pack = min(turns, default=(math.inf, ""))
        if max(due_s, self._catch_up_s) > started_s:
            return False
        self._retry_s[pack], self._gathered = started_s, 0
        results = self.outbox.peek(pack)
        if results and self._send(results):
            # A refusal can be slow to show. Such tries must leave half the time to the other packs.
            self._catch_up_s = 2 * time.monotonic() - started_s
        else:
            self.outbox.acknowledge()
        return bool(results)

    def _send(self, results: Results) -> set[str]:
        """Returns the packs that were refused."""
        refused: set[str] = set()
        for pack, _ in results:
            self._refusals.pop(pack, None)
        try:
            if rejected := self.destination.send(results):
                self._set_aside(rejected)
        except PacksRefusedError as error:
            refused = error.packs
            self._refusals |= dict.fromkeys(refused, str(error))
            self._retry_s |= dict.fromkeys(refused, time.monotonic() + PACK_RETRY_S)
            self._note_failure(error)
        self.delivered += sum(pack not in refused for pack, _ in results)
        if self._refusals:
            self.problem = next(reversed(self._refusals.values()))
        elif self.problem is not None:
            self.problem = None
            log.warning(
                "%s takes data again; %d results were waiting.", self.destination.name, self.outbox.depth
            )
        return refused

    def _is_gathering(self) -> bool:
        return time.monotonic() - self._emptied_s < self.destination.gather_s and not self._stopping.is_set()

    def _note_failure(self, error: Exception) -> None:
        expected = isinstance(error, UnavailableError)
        is_new = self.problem is None
        self.problem = str(error) if expected else f"Sending to {self.destination.name} failed: {error!r}."
        if self._due("failure") or is_new:
            log.warning("%s Results wait in the outbox.", self.problem, exc_info=not expected)

    def _set_aside(self, rejected: list[Rejected]) -> None:
        self.rejected += len(rejected)
        text = "".join(
            f"# {reason}\n" + "".join(f"{one.line}\n" for one in group)
            for reason, group in groupby(rejected, key=lambda one: one.reason)
        )
        with suppress(OSError):  # a full disk must not block the lines that follow
            self.outbox.set_aside(text)
        if self._due("rejected"):
            log.warning(
                "%s has rejected %d lines so far, which are set aside in %s. It said: %s",
                *(self.destination.name, self.rejected, self.outbox.rejects_path, rejected[-1].reason),
            )

    def _due(self, topic: str) -> bool:
        now_s = time.monotonic()
        if topic in self._said_s and now_s - self._said_s[topic] < REMIND_S:
            return False
        self._said_s[topic] = now_s
        return True


def _has_alert(results: Results) -> bool:
    return any(isinstance(result, Alert) for _, result in results)
