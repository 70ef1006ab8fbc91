"""The two threads beside the event loop, which has to stay free to renew leases."""

import asyncio
import logging
import math
import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from gateway.sinks.destination import Destination, Results, UnavailableError
from gateway.sinks.drain import FIRST_BACKOFF_S, LONGEST_BACKOFF_S, LONGEST_RETRY_AFTER_S

log = logging.getLogger(__name__)

T = TypeVar("T")


class Lane:
    """Runs one job at a time, for all partitions in turn."""

    def __init__(self, name: str) -> None:
        self._thread = ThreadPoolExecutor(1, name)
        self._since_s = math.inf

    @property
    def busy_s(self) -> float:
        """How long the present job has taken."""
        return max(time.monotonic() - self._since_s, 0.0)

    async def run(self, job: Callable[..., T], *arguments: object) -> T:
        def timed() -> T:
            self._since_s = time.monotonic()
            try:
                return job(*arguments)
            finally:
                self._since_s = math.inf

        return await asyncio.get_running_loop().run_in_executor(self._thread, timed)

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)


class Sink:
    """A destination that is left alone for a while after each failure."""

    def __init__(self, destination: Destination) -> None:
        self.problem: str | None = None
        self.delivered = self.rejected = 0
        self._destination, self._lane = destination, Lane("sink")
        self._backoff_s, self._retry_s = FIRST_BACKOFF_S, -math.inf

    async def send(self, results: Results, still_wanted: Callable[[], bool]) -> bool:
        """Returns whether they are dealt with. `still_wanted` is asked when their turn has come."""
        return await self._lane.run(self._send, results, still_wanted)

    def close(self) -> None:
        self._lane.close()
        self._destination.close()

    def _send(self, results: Results, still_wanted: Callable[[], bool]) -> bool:
        if time.monotonic() < self._retry_s or not still_wanted():
            return False
        name = self._destination.name
        try:
            rejected = self._destination.send(results)
        except UnavailableError as error:
            if self.problem is None:
                log.warning("%s Samples wait in the cluster.", error)
            self.problem = str(error)
            asked_s = min(error.retry_after_s, LONGEST_RETRY_AFTER_S)
            self._retry_s = time.monotonic() + max(self._backoff_s * random.uniform(0.5, 1), asked_s)
            self._backoff_s = min(2 * self._backoff_s, LONGEST_BACKOFF_S)
            return False
        if self.problem is not None:
            log.warning("%s takes data again.", name)
        if rejected:
            log.warning("%s has rejected %d lines, such as %.200r: %s", name, len(rejected), *rejected[-1])
        self.problem, self._backoff_s = None, FIRST_BACKOFF_S
        self.delivered, self.rejected = self.delivered + len(results), self.rejected + len(rejected)
        return True
