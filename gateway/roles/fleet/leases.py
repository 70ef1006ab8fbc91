"""Who owns which partition: keys that JetStream expires, taken and renewed under its revision check."""

import asyncio
import math
import time
from collections.abc import Collection

from gateway.roles.fleet.cluster import Cluster, ConflictError
from gateway.roles.fleet.streams import LEASE_S, LEASES

STREAM, PREFIX = f"KV_{LEASES}", f"$KV.{LEASES}."


def quota_of(worker: str, workers: Collection[str], partitions: int) -> int:
    """The quotas of all workers add up to the partitions, and differ by at most one."""
    ranked = sorted({worker, *workers})
    each, extra = divmod(partitions, len(ranked))
    return each + (ranked.index(worker) < extra)


class Leases:
    """Those of one worker."""

    def __init__(self, cluster: Cluster, worker: str) -> None:
        self._cluster, self.worker = cluster, worker
        self._revisions: dict[int, int] = {}
        self._until_s: dict[int, float] = {}
        self._locks: dict[int, asyncio.Lock] = {}

    def holds(self, partition: int) -> bool:
        """By this machine's clock, which saves useless work. The fence on the checkpoints needs no clock."""
        return time.monotonic() < self._until_s.get(partition, -math.inf)

    async def hold(self, partition: int) -> bool:
        """Take or renew. Returns False if another worker has it."""
        subject, value = f"{PREFIX}partition.{partition}", self.worker.encode()
        async with self._locks.setdefault(partition, asyncio.Lock()):
            asked_s = time.monotonic()
            try:
                revision = await self._cluster.put(subject, value, self._revisions.get(partition, 0))
            except ConflictError:
                revision, owner = await self._cluster.latest(STREAM, subject)
                if owner != value:
                    self._forget(partition)
                    return False
                revision = await self._cluster.put(subject, value, revision)  # an answer had been lost
            self._revisions[partition], self._until_s[partition] = revision, asked_s + LEASE_S
            return True

    async def release(self, partition: int) -> None:
        """Removes only this worker's own revision, so it cannot touch a successor's."""
        if revision := self._forget(partition):
            subject = f"{PREFIX}partition.{partition}"
            await self._cluster.api(f"STREAM.PURGE.{STREAM}", filter=subject, seq=revision + 1)

    async def survey(self) -> tuple[set[str], set[int]]:
        """Show that this worker is there. Returns all that are, and the partitions that have an owner.

        The workers are counted only to even out the load: a wrong count cannot give a partition two owners.
        """
        await self._cluster.put(f"{PREFIX}worker.{self.worker}", b"")
        answer = await self._cluster.api(f"STREAM.INFO.{STREAM}", subjects_filter=f"{PREFIX}*.*")
        keys = [subject.split(".")[-2:] for subject in answer["state"].get("subjects", ())]
        workers = {name for kind, name in keys if kind == "worker"}
        return workers, {int(name) for kind, name in keys if kind == "partition" and name.isdecimal()}

    async def leave(self) -> None:
        await self._cluster.api(f"STREAM.PURGE.{STREAM}", filter=f"{PREFIX}worker.{self.worker}")

    def _forget(self, partition: int) -> int:
        self._until_s.pop(partition, None)
        return self._revisions.pop(partition, 0)
