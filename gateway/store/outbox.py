"""One destination's queue of results."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from gateway.store.codec import decode_result
from gateway.store.results import ResultLog
from pack_manager.report import Alert, PackReport

PEEK_BYTES = 150_000
"""About 50 reports of 96 cells: the 5,000 lines that InfluxDB likes best in one request."""
SET_ASIDE_LIMIT_BYTES = 4_000_000


class Outbox:
    """Hands out results in the order they were stored, and again until they are acknowledged.

    The position reaches the disk with the next commit, so after a kill the last few are handed out twice.
    """

    def __init__(
        self, name: str, results: ResultLog, access: Callable[[], AbstractContextManager[None]], folder: Path
    ) -> None:
        self.name = name
        self.rejects_path = folder / f"rejected-{name}.txt"
        self._results, self._access = results, access
        self._peeked_id: int | None = None

    @property
    def depth(self) -> int:
        """How many reports and alerts wait."""
        return self._results.positions[self.name].depth

    def peek(self) -> list[tuple[str, PackReport | Alert]]:
        """The oldest results that wait, each with its pack."""
        self._peeked_id = None
        with self._access():
            rows = self._results.waiting(self.name, PEEK_BYTES)
            results = [(row.pack, decode_result(row.data)) for row in rows]
            self._peeked_id = rows[-1].id if rows else None
            return results
        return []

    def acknowledge(self) -> None:
        """Move past what the last `peek` gave."""
        if self._peeked_id is not None:
            with self._access():
                self._results.delivered(self.name, self._peeked_id)

    def set_aside(self, text: str) -> None:
        """Append to the file of what the destination rejected. One full file is kept beside the new one."""
        if self.rejects_path.exists() and self.rejects_path.stat().st_size > SET_ASIDE_LIMIT_BYTES:
            self.rejects_path.replace(self.rejects_path.with_suffix(".old.txt"))
        with self.rejects_path.open("a", encoding="utf-8") as file:
            file.write(text)
