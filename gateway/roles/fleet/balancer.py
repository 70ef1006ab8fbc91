"""Keeps a worker at its quota of the partitions: renews leases, takes free ones and hands over the excess."""

import asyncio
import logging
import random
import time
from collections.abc import Callable
from contextlib import suppress

from gateway.roles.fleet import streams
from gateway.roles.fleet.cluster import ClusterError
from gateway.roles.fleet.leases import quota_of
from gateway.roles.fleet.partition import Partition, Shared
from gateway.service.process import STUCK_S

log = logging.getLogger(__name__)

TICK_S = 1.0
LEAVE_S = 20.0
"""How long a worker that is told to stop goes on saving."""


class PartitionBalancer:
    def __init__(self, shared: Shared) -> None:
        self.owned: dict[int, Partition] = {}
        self.partitions = self.workers = self.unowned = 0
        """In the whole fleet, as last seen."""
        self.problem: str | None = "Connecting to the cluster."
        self.ticked_s = time.monotonic()
        self._shared = shared
        self._tasks: dict[int, asyncio.Task[None]] = {}

    async def run(self, is_stopping: Callable[[], bool]) -> None:
        notifying = asyncio.create_task(self._shared.notices.run())
        try:
            while not is_stopping():
                try:
                    await self._tick()
                    self._note(None)
                except ClusterError as error:
                    self._note(str(error))
                self.ticked_s = time.monotonic()
                await asyncio.sleep(TICK_S)
        finally:
            notifying.cancel()
            await self._leave()

    async def _tick(self) -> None:
        shared = self._shared
        self._drop_lapsed()
        await shared.cluster.connect()
        if not self.partitions:
            partitions = await streams.prepare(shared.cluster, shared.config.nats_retention_h)
            await shared.notices.prepare()
            self.partitions = partitions
        if shared.estimation.busy_s > STUCK_S:
            return  # its leases lapse, and other workers take over
        await self._renew()
        workers, taken = await shared.leases.survey()
        free = [number for number in range(self.partitions) if number not in taken | self.owned.keys()]
        quota = quota_of(shared.leases.worker, workers, self.partitions)
        staying = [partition for partition in self.owned.values() if not partition.leaving]
        for partition in staying[quota:]:
            partition.leaving = True
        wanted = random.sample(free, min(max(quota - len(staying), 0), len(free)))
        for number in wanted:
            if await shared.leases.hold(number):
                self.owned[number] = Partition(number, shared)
                self._tasks[number] = asyncio.create_task(self.owned[number].run())
        self.workers, self.unowned = len(workers), len(free) - len(wanted)

    async def _renew(self) -> None:
        """And release the partitions whose work has ended."""
        leases = self._shared.leases
        for number in [number for number, task in self._tasks.items() if task.done()]:
            task = self._drop(number)
            with suppress(ClusterError):  # then it expires
                await leases.release(number)
            task.result()
            log.info("Handed over partition %d.", number)
        answers = await asyncio.gather(*map(leases.hold, self.owned), return_exceptions=True)
        self._drop_lapsed()
        for answer in answers:
            if isinstance(answer, BaseException):
                raise answer

    def _drop_lapsed(self) -> None:
        for number in [number for number in self.owned if not self._shared.leases.holds(number)]:
            self._drop(number).cancel()
            log.warning("Lost partition %d: its lease was not renewed in time.", number)

    def _drop(self, number: int) -> asyncio.Task[None]:
        del self.owned[number]
        return self._tasks.pop(number)

    def _note(self, problem: str | None) -> None:
        if problem and problem != self.problem:
            log.warning("%s Trying again.", problem)
        self.problem = problem

    async def _leave(self) -> None:
        """Whatever cannot be saved or released costs the next owner time, and nothing else."""
        for partition in self.owned.values():
            partition.leaving = True
        with suppress(ClusterError, TimeoutError):
            async with asyncio.timeout(LEAVE_S):
                if self.partitions:
                    await self._shared.leases.leave()
                while self._tasks:
                    await asyncio.wait(self._tasks.values(), timeout=TICK_S)
                    await self._renew()
        for number in list(self.owned):
            self._drop(number).cancel()
        await self._shared.cluster.close()
