"""What the service asks of a pack's live source: a CAN bus, or a BMS bridge's topics."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from cell_agent.samples import Samples
from gateway.signals.tally import Tally
from gateway.wire.message import Message


class Source(ABC):
    """The service calls it from one thread, and no call may block."""

    def __init__(self) -> None:
        self.topics: Sequence[str] = ()
        """MQTT filters whose messages go to `receive`."""
        self.problem: str | None = None
        """Why it gives no data at present. It shows on /healthz."""
        self.conflict: str | None = None
        """The problem, if it is that the data of two packs come as one."""
        self.rejected = Tally()
        """What it could not use. It shows on /metrics."""
        self.warnings: list[str] = []
        """Doubts about its settings, each with what would settle it."""
        self.proof_s = 0.0
        """How long after the first whole sample a further device, or a probe, could still turn up."""

    def receive(self, message: Message) -> None:  # noqa: B027
        """Take a message that matches `topics`."""

    @abstractmethod
    def take(self, now_s: float) -> Samples | None:
        """The finished rows. Called at least four times a second, and with infinity before `close`."""

    def requests(self, now_s: float) -> Sequence[tuple[str, bytes]]:
        """Topics and payloads to publish now, for a bridge that sends only while it is asked to."""
        return ()

    def close(self) -> None:  # noqa: B027
        """Stop any thread, and let go of the bus."""
