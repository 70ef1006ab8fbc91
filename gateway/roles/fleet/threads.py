"""The two threads beside the event loop, which has to stay free to renew leases."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from gateway.sinks.delivery import Delivery
from gateway.sinks.destination import Destination, UnavailableError
from gateway.wire.results import PackResults

T = TypeVar("T")


class JobThread:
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


class DeliveryThread:
    def __init__(self, destination: Destination, meanwhile: str) -> None:
        self.delivery = Delivery(
            destination,
            meanwhile,
            lambda rejected: f"such as {rejected[-1].line!r:.200}",
        )
        self._thread, self._retry_s = JobThread("delivery"), -math.inf

    async def send(self, results: PackResults, still_wanted: Callable[[], bool]) -> bool:
        """Returns whether they are dealt with. `still_wanted` is asked when their turn has come."""
        return await self._thread.run(self._send, results, still_wanted)

    def close(self) -> None:
        self._thread.close()
        self.delivery.destination.close()

    def _send(self, results: PackResults, still_wanted: Callable[[], bool]) -> bool:
        if time.monotonic() < self._retry_s or not still_wanted():
            return False
        try:
            return not self.delivery.send(results)
        except UnavailableError as error:
            self._retry_s = time.monotonic() + self.delivery.back_off(error)
            return False
