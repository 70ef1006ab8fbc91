"""Sends samples to a running service, one message at a time, each confirmed by the service's progress.

The broker thus never holds more than one message of a replay, so that no queue limit can drop any.
"""

import time
import zlib

from pydantic import BaseModel, ValidationError

from cell_agent.samples import Samples
from gateway.errors import ServiceError
from gateway.mqtt.client import Connection
from gateway.wire import topics
from gateway.wire.samples import encode_samples

READINGS_PER_MESSAGE = 16_000
MESSAGE_BYTES = 250_000
"""Below the limits that brokers have by default."""
FIRST_ANSWER_S = 10.0
PATIENCE_S = 120.0
"""For a service or broker that restarts in the middle."""
FIRST_POLL_S, LONGEST_POLL_S = 0.02, 1.0
OUTBOX_POLL_S = 0.25
RESEND_S = 10.0
STALLED_S = 10.0
"""An outbox that gets no shorter for so long is not waited for."""


class Refused(BaseModel):
    message: int
    reason: str


class Progress(BaseModel):
    """What the service has committed of one pack."""

    time: float | None
    samples: dict[str, int]
    last_message: int | None
    refused: Refused | None
    undelivered: int = 0
    """Results of all packs that wait for InfluxDB."""


class Sender:
    """Asks the service where it stands when it is made, and raises `ServiceError` if none answers."""

    def __init__(self, connection: Connection, pack: str) -> None:
        self._connection, self._pack = connection, pack
        self._unconfirmed: bytes | None = None
        connection.subscribe(topics.of(pack, topics.PROGRESS))
        deadline_s = time.monotonic() + FIRST_ANSWER_S
        while not (progress := self._ask(LONGEST_POLL_S)):
            if time.monotonic() > deadline_s:
                raise ServiceError(
                    f"Nobody is listening: no packwatch service answers on {connection.url}. Start "
                    f"`packwatch run` on that broker, or check that its ACL allows {topics.of(pack, '#')}."
                )
        self.before = self.progress = progress

    def send(self, samples: Samples) -> None:
        """Returns with the last message under way, so that the caller can prepare the next meanwhile."""
        rows = max(READINGS_PER_MESSAGE // (samples.cells + 16), 1)
        for start in range(0, len(samples), rows):
            self._send(samples[start : start + rows])

    def finish(self) -> dict[str, int]:
        """Wait until all is committed. Returns how many of the samples met each outcome."""
        self._confirm()
        return {name: n - self.before.samples.get(name, 0) for name, n in self.progress.samples.items()}

    def wait_for_outbox(self) -> int:
        """Wait while the service's outbox gets shorter. Returns how many results are left in it."""
        fewest, shrank_s = self.progress.undelivered, time.monotonic()
        while fewest and time.monotonic() - shrank_s < STALLED_S:
            time.sleep(OUTBOX_POLL_S)
            if (progress := self._ask(LONGEST_POLL_S)) and progress.undelivered < fewest:
                fewest, shrank_s = progress.undelivered, time.monotonic()
        return fewest

    def _send(self, samples: Samples) -> None:
        payload = encode_samples(samples)
        if len(payload) > MESSAGE_BYTES and len(samples) > 1:
            self._send(samples[: len(samples) // 2])
            self._send(samples[len(samples) // 2 :])
        else:
            self._confirm()
            self._unconfirmed = payload
            self._publish(topics.SAMPLES, payload, qos=1)

    def _confirm(self) -> None:
        if (payload := self._unconfirmed) is None:
            return
        digest, poll_s = zlib.crc32(payload), FIRST_POLL_S
        started_s = sent_s = time.monotonic()
        while True:
            asked_s = time.monotonic()
            if progress := self._ask(LONGEST_POLL_S):
                self.progress = progress
                if progress.last_message == digest:
                    self._unconfirmed = None
                    return
                if progress.refused and progress.refused.message == digest:
                    raise ServiceError(f"The service refuses these samples: {progress.refused.reason}.")
                if asked_s - sent_s > RESEND_S:  # the service is there, so the broker has lost the message
                    sent_s = asked_s
                    self._publish(topics.SAMPLES, payload, qos=1)
                time.sleep(poll_s)
                poll_s = min(2 * poll_s, LONGEST_POLL_S)
            if asked_s - started_s > PATIENCE_S:
                raise ServiceError(self._why_stuck(answers=progress is not None))

    def _why_stuck(self, answers: bool) -> str:
        if answers:
            return (
                f"The service does not get the samples. Check that the broker's ACL allows writing "
                f"{topics.of(self._pack, topics.SAMPLES)}, and that nothing else sends for this pack."
            )
        problem = self._connection.problem or f"The service has not answered for {PATIENCE_S:.0f} s."
        return f"{problem} Run the same replay again to go on from where it stopped."

    def _ask(self, timeout_s: float) -> Progress | None:
        self._publish(topics.PROGRESS_REQUEST, b"{}", qos=0)
        topic = topics.of(self._pack, topics.PROGRESS)
        for message in reversed(self._connection.receive(timeout_s)):
            if message.topic == topic and not message.retained:
                try:
                    return Progress.model_validate_json(message.payload)
                except ValidationError:
                    continue
        return None

    def _publish(self, leaf: str, payload: bytes, qos: int) -> None:
        self._connection.publish(topics.of(self._pack, leaf), payload, qos)
