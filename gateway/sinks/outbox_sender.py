"""The thread that empties an outbox into its destination, in order, however long that takes."""

import math
import threading
import time
from contextlib import suppress
from itertools import groupby

from gateway.sinks.delivery import Delivery
from gateway.sinks.destination import Destination, Rejected
from gateway.store.outbox import Outbox
from gateway.wire.results import PackResults

IDLE_S = 0.25
PACK_RETRY_S = 30.0
"""Between tries for a pack that the destination refuses."""
LAST_TRY_S = 5.0
PROMPT_S = 3.0
"""A backlog goes in ever larger batches while each is taken within this time, which a slow link's is not."""


class OutboxSender:
    def __init__(self, outbox: Outbox, destination: Destination) -> None:
        self.outbox, self.destination = outbox, destination
        self.delivery = Delivery(destination, "Results wait in the outbox.", self._set_aside)
        self._stopping = threading.Event()
        self._give_up_s = math.inf
        self._due_s = self._catch_up_s = -math.inf
        self._gathered = 0
        """How many results are known to be able to wait until `_due_s`."""
        self._batches, self._has_backlog = 1, False
        self._retry_s: dict[str, float] = {}
        """When each pack that is behind has its next turn."""
        self._thread = threading.Thread(target=self._run, name=f"outbox-{outbox.name}", daemon=True)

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
        while True:
            last_try, pause_s = self._stopping.is_set(), IDLE_S
            try:
                while (self._send_next() | self._catch_up()) and time.monotonic() < self._give_up_s:
                    pass
            except Exception as error:  # whatever it was, the results are safe in the outbox
                pause_s = self.delivery.back_off(error)
            if last_try:
                return
            self._stopping.wait(pause_s)

    def _send_next(self) -> bool:
        outbox, depth = self.outbox, self.outbox.depth
        may_wait = not (self._has_backlog or self._stopping.is_set())
        if may_wait and depth == self._gathered and time.monotonic() < self._due_s:
            return False
        batches, self._batches = self._batches, 1
        results = outbox.peek(batches=batches)
        if not results:
            outbox.acknowledge()  # all that it passed is for other destinations, or of packs that are behind
            self._has_backlog &= not outbox.at_end
            return not outbox.at_end
        started_s = time.monotonic()
        if may_wait and outbox.at_end and (wait_s := self.destination.wait_s(results)) > 0:
            self._gathered, self._due_s = depth, started_s + wait_s
            return False
        outbox.acknowledge(refused=self._send(results))
        if self.destination.only_notices:
            outbox.save()
        self._gathered, self._has_backlog = 0, not outbox.at_end
        if self._has_backlog and time.monotonic() - started_s < PROMPT_S:
            self._batches = min(2 * batches, self.destination.most_batches)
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

    def _send(self, results: PackResults) -> set[str]:
        refused = self.delivery.send(results)
        self._retry_s |= dict.fromkeys(refused, time.monotonic() + PACK_RETRY_S)
        return refused

    def _set_aside(self, rejected: list[Rejected]) -> str:
        text = "".join(
            f"# {reason}\n" + "".join(f"{one.line}\n" for one in group)
            for reason, group in groupby(rejected, key=lambda one: one.reason)
        )
        with suppress(OSError):  # a full disk must not block the lines that follow
            self.outbox.set_aside(text)
        return f"which are set aside in {self.outbox.rejects_path}"
