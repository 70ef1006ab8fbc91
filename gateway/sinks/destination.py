"""What a place that takes reports and alerts has to offer."""

from typing import NamedTuple, Protocol

from gateway.errors import ServiceError
from gateway.wire.results import PackResults


class Rejected(NamedTuple):
    """Something that the destination will never take."""

    line: str
    reason: str


class UnavailableError(ServiceError):
    """The destination takes nothing at present. The same results are to be sent again later."""

    def __init__(self, message: str, retry_after_s: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


class PacksRefusedError(UnavailableError):
    """The destination takes nothing of these packs at present. The results of all others are delivered."""

    def __init__(self, reasons: dict[str, str]) -> None:
        super().__init__(reasons[min(reasons)])
        self.packs = set(reasons)


class Destination(Protocol):
    name: str
    """As a person would say it."""
    summary: str
    """For the line that says that the service is ready."""
    gather_s: float
    """How long reports may wait for others, so that they are sent together. Alerts never wait."""

    def send(self, results: PackResults) -> list[Rejected]:
        """Return with all delivered or rejected, or raise `UnavailableError`. Repeats must do no harm."""

    def close(self) -> None: ...
