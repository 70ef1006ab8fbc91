"""A partition's checkpoints in the key-value bucket, fenced so that only its latest owner can write.

Each write expects the revision of the last write to any of the partition's keys. A new owner begins with a
write, so every later one of the old owner fails, to whichever key and however long it was under way.

Partition n has the keys `<n>.owner`, `<n>.position` and `<n>.pack.<pack>`. A checkpoint is a line of JSON
with `version` and the stream's `sequence`, then the pack's state. Workers read streams by sequence, with no
consumer, so the checkpoint alone says where its pack stands.

A state that no message can hold goes in pieces, `<n>.piece.<pack>.*`, which that line lists. These alternate
between two sets of keys, and the pack's own key is written last, so it always names a whole set.
"""

import json
import logging
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from cell_agent.errors import NewerStateError
from gateway.roles.fleet.cluster import Cluster, ClusterError, ConflictError
from gateway.roles.fleet.streams import CHECKPOINTS

log = logging.getLogger(__name__)

VERSION = 2
"""Only a checkpoint in pieces needs it. Others are written as version 1, which every worker reads."""
STREAM = f"KV_{CHECKPOINTS}"
HEADER_BYTES = 1024
"""Room in a message beside the state."""


class Checkpoint(NamedTuple):
    sequence: int
    """It covers the partition's stream up to this message."""
    state: bytes = b""
    """Empty for a forgotten pack, whose earlier messages must not bring it back."""


class Checkpoints:
    def __init__(self, cluster: Cluster, partition: int) -> None:
        self._cluster, self._prefix = cluster, f"$KV.{CHECKPOINTS}.{partition}."
        self._revision = 0
        self._pieces: dict[str, list[str]] = {}
        """By key, those of the pieces that its checkpoint names."""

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
        position = self._decode("position", values).sequence if values.get("position") else 0
        keys = [key for key, value in values.items() if key.startswith("pack.") and value]
        return position, {key.removeprefix("pack."): self._decode(key, values) for key in keys}

    async def save(self, pack: str, checkpoint: Checkpoint) -> None:
        key, (sequence, state), room = f"pack.{pack}", checkpoint, self._cluster.max_payload - HEADER_BYTES
        pieces = []
        if len(state) > room:
            side = "b" if f"piece.{pack}.a.0" in self._pieces.get(key, ()) else "a"
            for number, start in enumerate(range(0, len(state), room)):
                pieces.append(f"piece.{pack}.{side}.{number}")
                await self._put(pieces[-1], state[start : start + room])
        await self._put(key, _header(sequence, pieces) + (b"" if pieces else state))
        self._pieces[key] = pieces

    async def save_position(self, sequence: int) -> None:
        await self._put("position", _header(sequence, []))

    async def _put(self, key: str, value: bytes) -> None:
        self._revision = await self._cluster.put(
            self._prefix + key, value, self._revision, f"{self._prefix}>"
        )

    def _decode(self, key: str, values: dict[str, bytes]) -> Checkpoint:
        """A damaged one covers nothing. One from a newer release must not be overwritten."""
        line, _, state = values[key].partition(b"\n")
        try:
            header = json.loads(line)
            if header["version"] > VERSION:
                raise NewerStateError(
                    f"{self._prefix}{key} has format version {header['version']}, and this release reads "
                    f"{VERSION}. Upgrade this worker."
                )
            pieces = self._pieces[key] = list(header.get("pieces", ()))
            return Checkpoint(int(header["sequence"]), state + b"".join(values[piece] for piece in pieces))
        except (ValueError, LookupError, TypeError):
            log.error("%s%s is damaged.", self._prefix, key)
            return Checkpoint(0)


def _header(sequence: int, pieces: list[str]) -> bytes:
    form = {"version": VERSION, "pieces": pieces} if pieces else {"version": 1}
    return json.dumps(form | {"sequence": sequence}).encode() + b"\n"
