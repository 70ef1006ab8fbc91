"""What `packwatch pack` and `packwatch alert` need of whatever watches the packs."""

from collections.abc import Iterable
from typing import Any, Protocol

from gateway.wire.commands import Request

Json = dict[str, Any]


class Remote(Protocol):
    """Answers have the form of the JSON API. Each call raises a `PackwatchError` that says what to do."""

    def packs(self) -> list[Json]: ...

    def alerts(self) -> list[Json]: ...

    def download(self, pack: str, form: str, span_s: int) -> Iterable[bytes]: ...

    def command(self, pack: str, request: Request) -> str:
        """Returns what was done, in words."""
