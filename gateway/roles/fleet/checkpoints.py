"""A partition's checkpoints in the key-value bucket, fenced so that only its latest owner can write.

Each write expects the revision of the last write to any of the partition's keys. A new owner begins with a
write, so every later one of the old owner fails, to whichever key and however long it was under way.
"""

import json
import logging
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from gateway.errors import ConfigError
from gateway.roles.fleet.cluster import Cluster, ClusterError, ConflictError
from gateway.roles.fleet.streams import CHECKPOINTS

log = logging.getLogger(__name__)

VERSION = 1
STREAM = f"KV_{CHECKPOINTS}"
HEADER_BYTES = 1024
"""Room in a message beside the state."""


class Checkpoint(NamedTuple):
    sequence: int
    """It covers the partition's stream up to this message."""
    state: bytes = b""


class Checkpoints:
    def __init__(self, cluster: Cluster, partition: int) -> None:
        self._cluster, self._prefix = cluster, f"$KV.{CHECKPOINTS}.{partition}."
        self._revision = 0

    async def claim(self, worker: str, renew_lease: Callable[[], Awaitable[bool]]) -> None:
        """The lease is renewed between reading the revision and using it. Thus a worker that pauses at any
        point of this cannot fence off its successor.
        """
        self._revision, _ = await self._cluster.latest(STREAM, f"{self._prefix}>")
        if not await renew_lease():
            raise ConflictError("Another worker has the lease.")
        await self._put("owner", worker.encode())

    async def load(self) -> tuple[int, dict[str, Checkpoint]]:
        """After `claim`: the sequence up to which all is saved, and each pack's checkpoint."""
        values: dict[str, bytes] = {}
        revision = 0
        while revision < self._revision:  # having seen the claim, a replica has all that came before it
            messages, _ = await self._cluster.read(STREAM, revision, f"{self._prefix}>")
            if not messages:
                raise ClusterError("A replica of the checkpoints is behind.")
            values |= {message.subject.removeprefix(self._prefix): message.payload for message in messages}
            revision = messages[-1].sequence
        values.pop("owner", None)
        found = {key: self._decode(key, value) for key, value in values.items() if value}
        packs = {key.removeprefix("pack."): saved for key, saved in found.items() if key.startswith("pack.")}
        return found.get("position", Checkpoint(0)).sequence, packs

    async def save(self, pack: str, checkpoint: Checkpoint) -> None:
        if len(checkpoint.state) + HEADER_BYTES > self._cluster.max_payload:
            log.error("%s is not saved: its checkpoint is larger than the cluster's max_payload.", pack)
        else:
            await self._put(f"pack.{pack}", _encode(checkpoint))

    async def save_position(self, sequence: int) -> None:
        await self._put("position", _encode(Checkpoint(sequence)))

    async def _put(self, key: str, value: bytes) -> None:
        self._revision = await self._cluster.put(
            self._prefix + key, value, self._revision, f"{self._prefix}>"
        )

    def _decode(self, key: str, value: bytes) -> Checkpoint:
        """A damaged one covers nothing. One from a newer release must not be overwritten."""
        line, _, state = value.partition(b"\n")
        try:
            header = json.loads(line)
            if header["version"] > VERSION:
                raise ConfigError(
                    f"{self._prefix}{key} has format version {header['version']}, and this release reads "
                    f"{VERSION}. Upgrade this worker."
                )
            return Checkpoint(int(header["sequence"]), state)
        except (ValueError, LookupError, TypeError):
            log.error("%s%s is damaged.", self._prefix, key)
            return Checkpoint(0)


def _encode(checkpoint: Checkpoint) -> bytes:
    return (
        json.dumps({"version": VERSION, "sequence": checkpoint.sequence}).encode() + b"\n" + checkpoint.state
    )
