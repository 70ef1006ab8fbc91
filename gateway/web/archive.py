"""What the API and the downloads read. A service's store offers it, and for a fleet InfluxDB does."""

from collections.abc import Iterator
from typing import Protocol

from gateway.wire.commands import Answer, Request
from gateway.wire.days import Day
from gateway.wire.events import Episode, Event, Mark
from pack_manager.report import Alert, PackReport


class Archive(Protocol):
    def latest(self) -> dict[str, PackReport]:
        """Each pack's last report, which may lack its cells."""

    def last_report(self, pack: str) -> PackReport | None: ...

    def stored_at(self, pack: str) -> float: ...

    def is_retired(self, pack: str) -> bool: ...

    def history(self, pack: str, since_s: float, until_s: float, limit: int) -> list[PackReport]: ...

    def every_report(self, pack: str, since_s: float) -> Iterator[PackReport]: ...

    def alerts(self, pack: str | None, open_only: bool, limit: int) -> list[tuple[str, Alert]]: ...

    def marks(self, pack: str) -> dict[Episode, Mark]: ...

    def events(self, pack: str) -> list[Event]: ...

    def days(self, pack: str) -> list[Day]: ...


class Operator(Protocol):
    """Takes commands to the process that has their pack."""

    token: str

    def submit(self, pack: str, request: Request) -> Answer:
        """Raises `ServiceError` if no answer comes."""
