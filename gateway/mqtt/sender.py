"""Sends a pack's samples to a running service, in messages that it confirms one by one."""

import time

from cell_agent.samples import Samples
from gateway.errors import ServiceError
from gateway.mqtt.client import Connection
from gateway.mqtt.confirmed import ConfirmedSender
from gateway.wire import topics
from gateway.wire.samples import encode_samples

READINGS_PER_MESSAGE = 16_000
MESSAGE_BYTES = 250_000
"""Below the limits that brokers have by default."""
FIRST_ANSWER_S = 10.0
PATIENCE_S = 120.0
"""For a service or broker that restarts in the middle."""
ASK_EVERY_S = 0.02, 1.0
OUTBOX_POLL_S = 0.25
RESEND_S = 10.0
STALLED_S = 10.0
"""An outbox that gets no shorter for so long is not waited for."""


class Sender:
    """Asks the service where it stands when it is made, and raises `ServiceError` if none answers."""

    def __init__(self, connection: Connection, pack: str) -> None:
        self._connection, self._pack = connection, pack
        self._link = ConfirmedSender(connection, topics.SAMPLES, 1, ASK_EVERY_S)
        self._payload = b""
        if self._link.ask([pack], FIRST_ANSWER_S):
            raise ServiceError(
                f"Nobody is listening: no packwatch service answers on {connection.url}. Start "
                f"`packwatch run` on that broker, or check that its ACL allows {topics.of(pack, '#')}."
            )
        self.before = self._link.progress[pack]

    def send(self, samples: Samples) -> None:
        """Returns with the last message under way, so that the caller can prepare the next meanwhile."""
        rows = max(READINGS_PER_MESSAGE // (samples.cells + 16), 1)
        for start in range(0, len(samples), rows):
            self._send(samples[start : start + rows])

    def finish(self) -> dict[str, int]:
        """Wait until all is committed. Returns how many of the samples met each outcome."""
        self._confirm()
        counts = self._link.progress[self._pack].samples
        return {outcome: count - self.before.samples.get(outcome, 0) for outcome, count in counts.items()}

    def wait_for_outbox(self) -> int:
        """Wait while the service's outbox gets shorter. Returns how many results are left in it."""
        fewest, shrank_s = self._link.progress[self._pack].undelivered, time.monotonic()
        while fewest and time.monotonic() - shrank_s < STALLED_S:
            time.sleep(OUTBOX_POLL_S)
            self._link.ask([self._pack], ASK_EVERY_S[-1])
            if (left := self._link.progress[self._pack].undelivered) < fewest:
                fewest, shrank_s = left, time.monotonic()
        return fewest

    def _send(self, samples: Samples) -> None:
        payload = encode_samples(samples)
        if len(payload) > MESSAGE_BYTES and len(samples) > 1:
            self._send(samples[: len(samples) // 2])
            self._send(samples[len(samples) // 2 :])
        else:
            self._confirm()
            self._payload = payload
            self._link.post(self._pack, payload)

    def _confirm(self) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        while failure := self._link.confirm(PATIENCE_S, RESEND_S).get(self._pack):
            if failure == "refused":
                raise ServiceError(f"The service refuses these samples: {self._link.refusal(self._pack)}.")
            if failure == "unanswered":
                problem = self._connection.problem or f"The service has not answered for {PATIENCE_S:.0f} s."
                raise ServiceError(f"{problem} Run the same replay again to go on from where it stopped.")
            if time.monotonic() > deadline_s:
                raise ServiceError(
                    f"The service does not get the samples. Check that the broker's ACL allows writing "
                    f"{topics.of(self._pack, topics.SAMPLES)}, and that nothing else sends for this pack."
                )
            self._link.post(self._pack, self._payload)
