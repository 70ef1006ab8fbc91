"""One destination's queue of results."""

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from pathlib import Path

from gateway.store.codec import decode_result
from gateway.store.results import ResultLog
from gateway.wire.results import Result

PEEK_BYTES = 150_000
"""About 50 reports of 96 cells: the 5,000 lines that InfluxDB likes best in one request."""
SET_ASIDE_LIMIT_BYTES = 4_000_000


class Outbox:
    """Hands out results in the order they were stored, and again until they are acknowledged.

    A pack that the destination refuses stays behind, and its results are then handed out on their own.
    The position reaches the disk with the next commit, so after a kill the last few are handed out twice.
    """

    def __init__(
        self,
        name: str,
        results: ResultLog,
        access: Callable[[], AbstractContextManager[None]],
        save: Callable[[], None],
        folder: Path,
    ) -> None:
        self.name = name
        self.rejects_path = folder / f"rejected-{name}.txt"
        self._results, self._access = results, access
        self.save = save
        """Puts the position on disk now, for a destination that must not get anything twice."""
        self.at_end = True
        """Whether the last `peek` got as far as it could."""
        self._peeked: tuple[int, str | None] | None = None

    @property
    def depth(self) -> int:
        """How many reports and alerts wait."""
        return self._results.positions[self.name].depth

    @property
    def behind(self) -> list[str]:
        with self._access():
            return list(self._results.positions[self.name].behind)
        return []

    def peek(self, pack: str | None = None, batches: int = 1) -> list[tuple[str, Result]]:
        """The oldest results, each with its pack: of one pack that is behind, or else of all that are not."""
        self._peeked, self.at_end = None, True
        with self._access():
            rows, reached_id, at_end = self._results.waiting(self.name, batches * PEEK_BYTES, pack)
            results = [(row.pack, decode_result(row.data)) for row in rows]
            self._peeked, self.at_end = (reached_id, pack), at_end
            return results
        return []

    def acknowledge(self, refused: Collection[str] = ()) -> None:
        """Move past what the last `peek` of all packs gave but for `refused`, or past that of one pack."""
        peeked, self._peeked = self._peeked, None
        if peeked is not None:
            with self._access():
                self._results.delivered(self.name, *peeked, refused)

    def set_aside(self, text: str) -> None:
        """Append to the file of what the destination rejected. One full file is kept beside the new one."""
        if self.rejects_path.exists() and self.rejects_path.stat().st_size > SET_ASIDE_LIMIT_BYTES:
            self.rejects_path.replace(self.rejects_path.with_suffix(".old.txt"))
        with self.rejects_path.open("a", encoding="utf-8") as file:
            file.write(text)
