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
    only_notices: bool
    """Such a destination reaches people, so it gets no old results, and as far as can be none twice."""
    most_batches: int
    """How many times the usual amount it may be given at once, to catch up."""

    def wait_s(self, results: PackResults) -> float:
        """How much longer these may wait for others, so that they are sent together."""

    def send(self, results: PackResults) -> list[Rejected]:
        """Return with all delivered or rejected, or raise `UnavailableError`. A crash may repeat them."""

    def close(self) -> None: ...
