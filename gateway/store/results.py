"""The log of reports and alerts.

Each result is written once. An outbox is only a position in this log, and history is what all have passed.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from sqlite3 import Connection
from typing import NamedTuple, cast

import numpy as np

from gateway.config.store import StoreSettings
from gateway.store import alerts
from gateway.store.batch import time_of
from gateway.store.codec import decode_result, encode_result
from gateway.store.file import transaction
from gateway.store.rows import TREND_INTERVAL_S, Row, Tier, choose_drops, size_on_disk
from pack_manager.report import Alert, PackReport

log = logging.getLogger(__name__)

HELD_LIMIT_BYTES = 32e6
"""Memory for results that the disk will not take."""
TRIM_TO = 0.95
"""Of a limit: dropping a little more than is needed makes it rare."""


class Latest(NamedTuple):
    id: int
    stored_s: float
    report: PackReport


@dataclass(slots=True)
class Position:
    """How far a destination has got, and what waits for it."""

    delivered_id: int
    depth: int = 0
    size: int = 0


class ResultLog:
    """Not thread-safe: the store calls it under its lock."""

    def __init__(self, settings: StoreSettings) -> None:
        self.history_limit = settings.history_limit_mb * 1e6
        self.outbox_limit = settings.outbox_limit_mb * 1e6
        self.held: list[Row] = []
        """Results that are not on disk yet; their ids follow those that are."""
        self.latest: dict[str, Latest] = {}
        self.positions: dict[str, Position] = {}
        self.dropped: Counter[str] = Counter()
        self._last_id = self._size = self._held_size = 0

    def attach(self, db: Connection) -> None:
        """Read the file's tallies: at the start, and again when a damaged file has been replaced."""
        self._db = db
        self._saved_positions = dict(db.execute("SELECT destination, delivered_id FROM outboxes"))
        self._saved_drops = Counter(dict(db.execute("SELECT reason, count FROM drops")))
        self.dropped |= self._saved_drops
        last_id = db.execute("SELECT coalesce(max(id), 0) FROM results").fetchone()[0]
        self._last_id = max(self._last_id, last_id, *self._saved_positions.values())
        self._size = sum(self._sizes(0, self._last_id).values()) + self._held_size
        newest = f"SELECT pack, max(id) FROM results WHERE tier < {Tier.ALERT:d} GROUP BY pack"
        for pack, row_id in db.execute(newest).fetchall():
            row = self._row(row_id)
            self.latest.setdefault(pack, Latest(row.id, row.stored_s, _report(row)))
        for destination, position in self.positions.items():
            self.open_outbox(destination, position.delivered_id)

    @property
    def history_size(self) -> int:
        return self._size - max((position.size for position in self.positions.values()), default=0)

    @property
    def unsaved_tallies(self) -> bool:
        return bool(self._moved()) or self.dropped != self._saved_drops

    def append(self, outputs: Iterable[tuple[str, PackReport | Alert]], now_s: float) -> None:
        for pack, result in outputs:
            self._last_id += 1
            tier = Tier.ALERT
            if isinstance(result, PackReport):
                before_s = self.latest[pack].report.time_s if pack in self.latest else math.nan
                same_slot = before_s // TREND_INTERVAL_S == result.time_s // TREND_INTERVAL_S
                tier = Tier.DETAIL if same_slot else Tier.TREND
                self.latest[pack] = Latest(self._last_id, now_s, result)
            data = encode_result(result)
            row = Row(self._last_id, pack, time_of(result), now_s, int(tier), size_on_disk(data), data)
            self.held.append(row)
            self._held_size += row.size
            self._tally(row, +1)

    def write(self) -> None:
        """Call inside a transaction, and call `written` once that has committed."""
        self._db.executemany("INSERT INTO results VALUES (?, ?, ?, ?, ?, ?, ?)", self.held)
        alerts.write(self._db, self.held)
        self._db.executemany("REPLACE INTO outboxes VALUES (?, ?)", self._moved().items())
        if self.dropped != self._saved_drops:
            self._db.executemany("REPLACE INTO drops VALUES (?, ?)", self.dropped.items())

    def written(self) -> None:
        self.held, self._held_size = [], 0
        self._saved_positions |= self._moved()
        self._saved_drops = self.dropped.copy()

    def trim_disk(self) -> None:
        """Hold the outbox and the history to their limits."""
        delivered_id = min((at.delivered_id for at in self.positions.values()), default=self._last_id)
        if self._size - self.history_size > self.outbox_limit:
            dropped = self._trim("outbox", delivered_id, self._last_id, self.outbox_limit)
            if dropped:
                log.warning("The outbox is full (--outbox-limit-mb): dropped %d old results.", dropped)
        if self.history_size > self.history_limit:
            self._trim("history", 0, delivered_id, self.history_limit)

    def trim_held(self) -> None:
        if self._held_size <= HELD_LIMIT_BYTES:
            return
        sizes = {int(tier): sum(row.size for row in self.held if row.tier == tier) for tier in Tier}
        drops = set(
            choose_drops(sizes, HELD_LIMIT_BYTES * TRIM_TO, lambda t: (r for r in self.held if r.tier == t))
        )
        self.held = [row for row in self.held if row not in drops]
        self._held_size -= sum(row.size for row in drops)
        self._count_drops("disk_full", drops)

    def open_outbox(self, destination: str, delivered_id: int | None = None) -> None:
        """A new destination starts at the oldest result that is still here."""
        if delivered_id is None:
            delivered_id = self._saved_positions.get(destination, 0)
        position = self.positions[destination] = Position(delivered_id)
        position.depth, position.size = self._between(delivered_id, self._last_id)

    def waiting(self, destination: str, size_limit: int) -> list[Row]:
        """The oldest results that the destination lacks."""
        after_id = self.positions[destination].delivered_id
        rows = []
        with closing(self._db.execute("SELECT * FROM results WHERE id > ? ORDER BY id", (after_id,))) as disk:
            for source in (map(Row._make, disk), (row for row in self.held if row.id > after_id)):
                for row in source:
                    rows.append(row)
                    if (size_limit := size_limit - row.size) <= 0:
                        return rows
        return rows

    def delivered(self, destination: str, row_id: int) -> None:
        position = self.positions[destination]
        depth, size = self._between(position.delivered_id, row_id)
        self.positions[destination] = Position(row_id, position.depth - depth, position.size - size)

    def history(self, pack: str, since_s: float, until_s: float, limit: int) -> list[Row]:
        """Reports spread evenly over time, which is not evenly over rows once detail has been dropped."""
        held = {
            row.id: row
            for row in self.held
            if row.pack == pack and row.tier < Tier.ALERT and since_s <= row.time_s <= until_s
        }
        found = self._db.execute(
            "SELECT time_s, id FROM results WHERE pack = ? AND time_s BETWEEN ? AND ? AND tier < ?",
            (pack, since_s, until_s, int(Tier.ALERT)),
        ).fetchall()
        found = sorted(found + [(row.time_s, row.id) for row in held.values()])
        if len(found) > limit:
            times_s = np.array([time_s for time_s, _ in found])
            wanted_s = np.linspace(times_s[-1], times_s[0], limit)
            found = [found[index] for index in np.unique(np.searchsorted(times_s, wanted_s))]
        return [held.get(row_id) or self._row(row_id) for _, row_id in found]

    def _trim(self, part: str, after_id: int, until_id: int, limit: float) -> int:
        # A pack that has gone quiet keeps its last report, however much the others write.
        spared = {latest.id for latest in self.latest.values()}

        def oldest_first(tier: Tier) -> Iterable[Row]:
            rows = self._db.execute(
                "SELECT id, pack, time_s, stored_s, tier, size, x'' FROM results "
                "WHERE id > ? AND id <= ? AND tier = ? ORDER BY id",
                (after_id, until_id, int(tier)),
            )
            return (row for row in map(Row._make, rows) if row.id not in spared)

        drops = list(choose_drops(self._sizes(after_id, until_id), limit * TRIM_TO, oldest_first))
        with transaction(self._db):
            self._db.executemany("DELETE FROM results WHERE id = ?", ((row.id,) for row in drops))
        self._count_drops(part, drops)
        return len(drops)

    def _count_drops(self, part: str, rows: Iterable[Row]) -> None:
        for row in rows:
            self.dropped[f"{part}_{'alerts' if row.tier == Tier.ALERT else 'reports'}"] += 1
            self._tally(row, -1)

    def _tally(self, row: Row, sign: int) -> None:
        self._size += sign * row.size
        for position in self.positions.values():
            if row.id > position.delivered_id:
                position.depth += sign
                position.size += sign * row.size

    def _moved(self) -> dict[str, int]:
        return {
            destination: position.delivered_id
            for destination, position in self.positions.items()
            if position.delivered_id != self._saved_positions.get(destination, 0)
        }

    def _between(self, after_id: int, until_id: int) -> tuple[int, int]:
        """How many results have such ids, and their size."""
        query = "SELECT count(*), total(size) FROM results WHERE id > ? AND id <= ?"
        count, size = self._db.execute(query, (after_id, until_id)).fetchone()
        held = [row.size for row in self.held if after_id < row.id <= until_id]
        return count + len(held), int(size) + sum(held)

    def _sizes(self, after_id: int, until_id: int) -> dict[int, int]:
        """By tier. The index is a hundredth of the table's size."""
        totals = ", ".join(f"total(size * (tier = {tier:d}))" for tier in Tier)
        query = f"SELECT {totals} FROM results INDEXED BY results_by_pack WHERE id > ? AND id <= ?"
        return dict(enumerate(map(int, self._db.execute(query, (after_id, until_id)).fetchone())))

    def _row(self, row_id: int) -> Row:
        return Row._make(self._db.execute("SELECT * FROM results WHERE id = ?", (row_id,)).fetchone())


def _report(row: Row) -> PackReport:
    return cast(PackReport, decode_result(row.data))
