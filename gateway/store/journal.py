"""Checkpoints, and the input that came after them. Together they restore a pack exactly."""

import zlib
from collections.abc import Iterator
from sqlite3 import Connection

from cell_agent.errors import StateError
from gateway.store.batch import Batch
from gateway.store.codec import unseal

UNCOVERED = """SELECT id, pack, crc, journal.data FROM journal LEFT JOIN checkpoints USING (pack)
    WHERE id > ? AND id > coalesce(journal_id, 0) ORDER BY id"""


class Journal:
    """One append-only table for all packs, so that a commit dirties as few pages as possible."""

    def __init__(self, db: Connection) -> None:
        """Reads all that a start needs, so that damage shows before any of it is used."""
        self._db = db
        self._last_id = 0
        self._first_uncovered: dict[str, int] = {}
        self.checkpointed: list[str] = []
        """The packs that had a checkpoint when the file was opened."""
        for pack, covered_id, data in db.execute("SELECT pack, journal_id, data FROM checkpoints"):
            unseal(data)
            self.checkpointed.append(pack)
            self._last_id = max(self._last_id, covered_id)
        for entry_id, pack, _ in self.entries(after_id=0):
            self._first_uncovered.setdefault(pack, entry_id)
            self._last_id = max(self._last_id, entry_id)

    def checkpoint(self, pack: str) -> bytes | None:
        row = self._db.execute("SELECT data FROM checkpoints WHERE pack = ?", (pack,)).fetchone()
        return row[0] if row else None

    def entries(self, after_id: int) -> Iterator[tuple[int, str, bytes]]:
        for entry_id, pack, crc, data in self._db.execute(UNCOVERED, (after_id,)):
            if zlib.crc32(data) != crc:
                raise StateError(f"journal entry {entry_id} fails its checksum")
            yield entry_id, pack, data

    def write(self, batch: Batch) -> None:
        """Call inside a transaction, and call `written` once that has committed."""
        for pack, data in batch.checkpoints.items():
            if data is None:
                self._db.execute("DELETE FROM checkpoints WHERE pack = ?", (pack,))
                self._db.execute("DELETE FROM journal WHERE pack = ?", (pack,))
            else:
                self._db.execute("REPLACE INTO checkpoints VALUES (?, ?, ?)", (pack, self._last_id, data))
        if batch.checkpoints:
            needed = (first for pack, first in self._first_uncovered.items() if pack not in batch.checkpoints)
            self._db.execute("DELETE FROM journal WHERE id < ?", (min(needed, default=self._last_id + 1),))
        numbered = enumerate(batch.entries, self._last_id + 1)
        self._db.executemany(
            "INSERT INTO journal VALUES (?, ?, ?, ?)",
            ((entry_id, pack, zlib.crc32(data), data) for entry_id, (pack, data) in numbered),
        )

    def written(self, batch: Batch) -> None:
        for pack in batch.checkpoints:
            self._first_uncovered.pop(pack, None)
        for pack, _ in batch.entries:
            self._last_id += 1
            self._first_uncovered.setdefault(pack, self._last_id)
