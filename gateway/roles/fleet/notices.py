"""A fleet's outbox for notifications: a stream that every worker adds to, and one worker empties.

The stream takes each notice once, however often a takeover makes it again. The owner of partition 0 sends
them, so that grouping and the rate limit hold for the fleet as a whole.
"""

import asyncio
import hashlib
import logging
from collections.abc import Mapping
from contextlib import suppress

from gateway.roles.fleet.cluster import Cluster, ClusterError, ConflictError
from gateway.roles.fleet.leases import Leases
from gateway.roles.fleet.streams import CHECKPOINTS, SECOND, ensure_stream
from gateway.roles.fleet.threads import DeliveryThread
from gateway.sinks.destination import Destination
from gateway.store.codec import decode_result, encode_result
from gateway.wire.events import Notice, episode_of

log = logging.getLogger(__name__)

STREAM, SUBJECT = "packwatch-notices", "_packwatch.notices"
KEPT_S = 30 * 86_400
KNOWN_AGAIN_S = 86_400
POLL_S = 0.5


class Notices:
    def __init__(self, cluster: Cluster, leases: Leases, notifiers: Mapping[str, Destination]) -> None:
        self.senders = {
            name: DeliveryThread(to, "Notifications wait in the cluster.") for name, to in notifiers.items()
        }
        self._cluster, self._leases = cluster, leases

    async def prepare(self) -> None:
        """A new URL starts at the end of the stream."""
        if self.senders:
            ages = {"max_age": KEPT_S * SECOND, "duplicate_window": KNOWN_AGAIN_S * SECOND}
            await ensure_stream(self._cluster, STREAM, subjects=[f"{SUBJECT}.*"], allow_direct=True, **ages)
            last = (await self._cluster.api(f"STREAM.INFO.{STREAM}"))["state"]["last_seq"]
            for name in self.senders:
                with suppress(ConflictError):
                    await self._cluster.put(_key(name), str(last).encode(), revision=0)

    async def add(self, pack: str, notice: Notice) -> None:
        if self.senders and notice.change != "restated":
            identity = pack, notice.change, episode_of(notice.alert), notice.done_s or notice.time_s
            digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
            await self._cluster.put(f"{SUBJECT}.{pack}", encode_result(notice), once_as=digest)

    async def run(self) -> None:
        """Until it is cancelled."""
        await asyncio.gather(*map(self._send_all, self.senders))

    def close(self) -> None:
        for sender in self.senders.values():
            sender.close()

    def _is_ours(self) -> bool:
        return self._leases.holds(0)

    async def _send_all(self, name: str) -> None:
        sent = 0
        while True:
            await asyncio.sleep(POLL_S)
            try:
                if self._is_ours():
                    saved = int((await self._cluster.latest(f"KV_{CHECKPOINTS}", _key(name)))[1] or 0)
                    sent = await self._send(self.senders[name], max(saved, sent))
                    if sent > saved:
                        await self._cluster.put(_key(name), str(sent).encode())
                sent = 0
            except ClusterError:
                continue  # the balancer reports it, and what was sent is saved at the next turn
            except Exception:
                log.exception("Sending notifications failed.")

    async def _send(self, sender: DeliveryThread, after: int) -> int:
        """Returns the sequence up to which all is sent."""
        messages, _ = await self._cluster.read(STREAM, after)
        results = [(one.subject.rpartition(".")[2], decode_result(one.payload)) for one in messages]
        is_due = bool(results) and sender.delivery.destination.wait_s(results) <= 0
        return messages[-1].sequence if is_due and await sender.send(results, self._is_ours) else after


def _key(name: str) -> str:
    return f"$KV.{CHECKPOINTS}.notices.{name}"
