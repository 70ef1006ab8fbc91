"""The log of results.

Each result is written once. An outbox is only a position in this log, and history is what all have passed.
"""

import logging
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing
from sqlite3 import Connection
from typing import NamedTuple, cast

import numpy as np

from gateway.config.store import StoreSettings
from gateway.store import alerts, records
from gateway.store.codec import decode_result, encode_result
from gateway.store.file import page_bytes, transaction
from gateway.store.position import Position
from gateway.store.rows import TREND_INTERVAL_S, Row, Tier, choose_drops, size_on_disk
from gateway.wire.events import Event, Notice
from gateway.wire.results import Result, time_of
from pack_manager.report import Alert, PackReport

log = logging.getLogger(__name__)

HELD_LIMIT_BYTES = 32e6
"""Memory for results that the disk will not take."""
TRIM_TO = 0.95
"""Of a limit: dropping a little more than is needed makes it rare."""
WITHOUT_DATA = "id, pack, time_s, stored_s, tier, size, x''"
MARK = """INSERT INTO outboxes VALUES (?, ?)
    ON CONFLICT (destination) DO UPDATE SET delivered_id = excluded.delivered_id"""
"""Unlike REPLACE, it leaves the index's page unwritten."""


class Latest(NamedTuple):
    id: int
    stored_s: float
    report: PackReport


class ResultLog:
    """Not thread-safe: the store calls it under its lock."""

    def __init__(self, settings: StoreSettings) -> None:
        self.history_limit = settings.history_limit_mb * 1e6
        self.outbox_limit = settings.outbox_limit_mb * 1e6
        self.held: list[Row] = []
        """Results that are not on disk yet; their ids follow those that are."""
        self.latest: dict[str, Latest] = {}
        self.retired: set[str] = set()
        """The packs that have not reported since they were retired."""
        self.positions: dict[str, Position] = {}
        self.dropped: Counter[str] = Counter()
        self._last_id = self._held_size = 0
        self._moves: list[tuple[str, str | None]] = []
        """Packs whose rows on disk are yet to get a new id, or with None to go."""
        self._farewells: set[int] = set()
        """The held rows of forgotten packs, which only destinations are to see."""
        self._sizes: Counter[int] = Counter()
        self._waiting: Counter[int] = Counter()
        """Bytes by tier: of all results, and of those that some destination lacks."""

    def attach(self, db: Connection) -> None:
        """Read the file's tallies: at the start, and again when a damaged file has been replaced."""
        self._db, self._page_bytes = db, page_bytes(db)
        marks = db.execute("SELECT destination, delivered_id FROM outboxes")
        self._saved_marks = {str(key): int(at) for key, at in marks}
        self._saved_drops = Counter(dict(db.execute("SELECT reason, count FROM drops")))
        self.dropped |= self._saved_drops
        last_id = db.execute("SELECT coalesce(max(id), 0) FROM results").fetchone()[0]
        self._last_id = max(self._last_id, last_id, *self._saved_marks.values())
        newest = f"SELECT pack, max(id) FROM results WHERE tier < {Tier.ALERT:d} GROUP BY pack"
        for pack, row_id in db.execute(newest).fetchall():
            row = self._row(row_id)
            self.latest.setdefault(pack, Latest(row.id, row.stored_s, _report(row)))
        for pack, time_s in records.retirements(db).items():
            if pack in self.latest and time_s > self.latest[pack].report.time_s:
                self.retired.add(pack)
        self._recount()

    @property
    def unwritten(self) -> list[Row]:
        """The held rows that belong in the tables of alerts and records."""
        return [row for row in self.held if row.id not in self._farewells]

    @property
    def history_size(self) -> int:
        return self._sizes.total() - self._waiting.total()

    @property
    def unsaved_tallies(self) -> bool:
        return self._marks() != self._saved_marks or self.dropped != self._saved_drops

    def append(self, outputs: Iterable[tuple[str, Result]], now_s: float) -> None:
        events_s = {}
        for pack, result in outputs:
            self._last_id += 1
            tier, stored_s = self._tier_of(pack, result), now_s
            if isinstance(result, Event):
                events_s[pack] = result.time_s
                self.retired |= {pack} if result.kind == "retired" else set()
            elif isinstance(result, PackReport):
                if events_s.get(pack) == result.time_s and pack in self.latest:
                    stored_s = self.latest[pack].stored_s  # a command made it, so it is no sign of life
                self.latest[pack] = Latest(self._last_id, stored_s, result)
                self.retired.discard(pack)
            data = encode_result(result)
            size = size_on_disk(data, self._page_bytes)
            row = Row(self._last_id, pack, time_of(result), stored_s, int(tier), size, data)
            self.held.append(row)
            self._held_size += row.size
            self._tally(row, +1)

    def rename(self, former: str, pack: str) -> None:
        self._moves.append((former, pack))
        ours = {row.id for row in self.unwritten if row.pack == former}
        self.held = [row._replace(pack=pack) if row.id in ours else row for row in self.held]
        if both := [self.latest.pop(name) for name in (former, pack) if name in self.latest]:
            self.latest[pack] = max(both, key=lambda latest: latest.id)
        for behind in (position.behind for position in self.positions.values()):
            if former in behind:
                behind[pack] = min(behind[former], behind.get(pack, behind[former]))

    def forget(self, pack: str) -> None:
        self._moves.append((pack, None))
        self._farewells |= {row.id for row in self.held if row.pack == pack}
        is_report = {row.id for row in self.held if row.pack == pack and row.tier < Tier.ALERT}
        self.held = [row._replace(tier=int(Tier.SPARE)) if row.id in is_report else row for row in self.held]
        self.latest.pop(pack, None)
        self.retired.discard(pack)

    def write(self) -> None:
        """Call inside a transaction, and call `written` once that has committed."""
        for former, pack in self._moves:
            self._move(former, pack)
        self._db.executemany("INSERT INTO results VALUES (?, ?, ?, ?, ?, ?, ?)", self.held)
        alerts.write(self._db, self.unwritten)
        records.write(self._db, self.unwritten)
        marks, saved = self._marks(), self._saved_marks
        self._db.executemany(MARK, marks.items() - saved.items())
        self._db.executemany("DELETE FROM outboxes WHERE destination = ?", zip(saved.keys() - marks.keys()))
        if self.dropped != self._saved_drops:
            self._db.executemany("REPLACE INTO drops VALUES (?, ?)", self.dropped.items())

    def written(self) -> None:
        self.held, self._held_size, self._farewells = [], 0, set()
        if self._moves:
            self._moves = []
            self._recount()
        self._saved_marks = self._marks()
        self._saved_drops = self.dropped.copy()

    def trim_disk(self) -> None:
        """Hold the outbox and the history to their limits."""
        if self._waiting.total() > self.outbox_limit:
            dropped = self._trim("outbox", self._waiting, self.outbox_limit)
            if dropped:
                log.warning("The outbox is full (--outbox-limit-mb): dropped %d old results.", dropped)
        if self.history_size > self.history_limit:
            self._trim("history", self._sizes - self._waiting, self.history_limit)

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

    def open_outbox(self, destination: str, only_notices: bool) -> None:
        """A new destination starts at the oldest result that is still here, but old notices are no news."""
        position = self.positions[destination] = Position.from_marks(destination, self._saved_marks)
        if only_notices:
            position.tier = Tier.NOTICE
            position.delivered_id = self._saved_marks.get(destination, self._last_id)
        self._count_waiting()

    def waiting(self, destination: str, size_limit: int, pack: str | None) -> tuple[list[Row], int, bool]:
        """The next rows that the destination lacks, the id that they reach, and whether that is the end.

        They are those of one pack that is behind, or else of all that are not.
        """
        position = self.positions[destination]
        after_id, end_id = position.span(pack, self._last_id)
        rows = []
        for row in self._rows("*", after_id, end_id, pack, position.tier):
            if pack or row.pack not in position.behind:
                rows.append(row)
            if (size_limit := size_limit - row.size) <= 0:
                return rows, row.id, row.id == end_id
        return rows, end_id, True

    def delivered(self, destination: str, row_id: int, pack: str | None, refused: Collection[str]) -> None:
        """Move past what `waiting` gave. The `refused` packs stay behind."""
        position = self.positions[destination]
        after_id, _ = position.span(pack, self._last_id)
        rows = list(self._rows(WITHOUT_DATA, after_id, row_id, pack, position.tier))
        position.move(row_id, pack, refused)
        for row in rows:
            if not position.lacks(row):
                position.depth -= 1
                position.size -= row.size
                self._waiting[row.tier] -= 0 if self._waits(row) else row.size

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

    def times_s(self, pack: str, since_s: float) -> list[float]:
        """Of every report on disk, in order."""
        query = "SELECT time_s FROM results WHERE pack = ? AND time_s >= ? AND tier < ? ORDER BY time_s"
        return [time_s for (time_s,) in self._db.execute(query, (pack, since_s, int(Tier.ALERT)))]

    def _tier_of(self, pack: str, result: Result) -> Tier:
        if isinstance(result, PackReport):
            before_s = self.latest[pack].report.time_s if pack in self.latest else math.nan
            same_slot = before_s // TREND_INTERVAL_S == result.time_s // TREND_INTERVAL_S
            return Tier.DETAIL if same_slot else Tier.TREND
        if isinstance(result, Alert | Event):
            return Tier.ALERT
        return Tier.SPARE if isinstance(result, Notice) and result.change == "restated" else Tier.NOTICE

    def _move(self, former: str, pack: str | None) -> None:
        if pack:
            for table in ("results", "alerts", "records"):
                self._db.execute(f"UPDATE OR REPLACE {table} SET pack = ? WHERE pack = ?", (pack, former))
            return
        rows = map(
            Row._make, self._db.execute(f"SELECT {WITHOUT_DATA} FROM results WHERE pack = ?", (former,))
        )
        self._db.executemany(
            "DELETE FROM results WHERE id = ?", [(r.id,) for r in rows if not self._waits(r)]
        )
        self._db.execute(
            f"UPDATE results SET tier = {Tier.SPARE:d} WHERE pack = ? AND tier < {Tier.ALERT:d}", (former,)
        )
        for table in ("alerts", "records"):
            self._db.execute(f"DELETE FROM {table} WHERE pack = ?", (former,))

    def _recount(self) -> None:
        self._sizes = self._sizes_on_disk()
        for row in self.held:
            self._sizes[row.tier] += row.size
        self._count_waiting()

    def _count_waiting(self) -> None:
        self._waiting.clear()
        counted: list[Position] = []
        for position in self.positions.values():
            depth = size = 0
            for pack in (*position.behind, None):
                for row in self._rows(WITHOUT_DATA, *position.span(pack, self._last_id), pack, position.tier):
                    depth, size = depth + 1, size + row.size
                    if not any(other.lacks(row) for other in counted):
                        self._waiting[row.tier] += row.size
            position.depth, position.size = depth, size
            counted.append(position)

    def _trim(self, part: str, sizes: dict[int, int], limit: float) -> int:
        # A pack that has gone quiet keeps its last report, however much the others write.
        spared, waits = {latest.id for latest in self.latest.values()}, part == "outbox"
        starts = [min([at.delivered_id, *at.behind.values()]) for at in self.positions.values()]
        ends = [at.delivered_id for at in self.positions.values() if at.tier is None]
        span = (min(starts), self._last_id) if waits else (0, min(ends, default=self._last_id))

        def oldest_first(tier: Tier) -> Iterable[Row]:
            query = f"SELECT {WITHOUT_DATA} FROM results WHERE id > ? AND id <= ? AND tier = ? ORDER BY id"
            rows = map(Row._make, self._db.execute(query, (*span, int(tier))))
            return (row for row in rows if row.id not in spared and self._waits(row) == waits)

        drops = list(choose_drops(sizes, limit * TRIM_TO, oldest_first, is_sent=not waits))
        with transaction(self._db):
            self._db.executemany("DELETE FROM results WHERE id = ?", ((row.id,) for row in drops))
        self._count_drops(part, drops)
        return len(drops)

    def _count_drops(self, part: str, rows: Iterable[Row]) -> None:
        for row in rows:
            if row.tier <= Tier.ALERT or (row.tier == Tier.NOTICE and part != "history"):
                self.dropped[f"{part}_{'reports' if row.tier < Tier.ALERT else 'alerts'}"] += 1
            self._tally(row, -1)

    def _tally(self, row: Row, sign: int) -> None:
        self._sizes[row.tier] += sign * row.size
        self._waiting[row.tier] += sign * row.size if self._waits(row) else 0
        for position in self.positions.values():
            if position.lacks(row):
                position.depth += sign
                position.size += sign * row.size

    def _waits(self, row: Row) -> bool:
        return any(position.lacks(row) for position in self.positions.values())

    def _marks(self) -> dict[str, int]:
        """The `outboxes` table as it should be. A destination that is not open keeps its place."""
        marks = {key: at for key, at in self._saved_marks.items() if key.split("/")[0] not in self.positions}
        for destination, position in self.positions.items():
            marks |= position.marks(destination)
        return marks

    def _rows(
        self, columns: str, after_id: int, until_id: int, pack: str | None, tier: int | None
    ) -> Iterator[Row]:
        """In order. One pack's are found by the index, since they may be far apart."""
        span = "id > :after AND id <= :until" + ("" if tier is None else f" AND tier = {tier:d}")
        if pack:
            span = f"id IN (SELECT id FROM results INDEXED BY results_by_pack WHERE pack = :pack AND {span})"
        values = {"after": after_id, "until": until_id, "pack": pack}
        query = f"SELECT {columns} FROM results WHERE {span} ORDER BY id"
        with closing(self._db.execute(query, values)) as disk:
            yield from map(Row._make, disk)
        held = (row for row in self.held if after_id < row.id <= until_id)
        yield from (row for row in held if pack in (None, row.pack) and tier in (None, row.tier))

    def _sizes_on_disk(self) -> Counter[int]:
        """By tier. The index is a hundredth of the table's size."""
        totals = ", ".join(f"total(size * (tier = {tier:d}))" for tier in Tier)
        query = f"SELECT {totals} FROM results INDEXED BY results_by_pack"
        return Counter(dict(enumerate(map(int, self._db.execute(query).fetchone()))))

    def _row(self, row_id: int) -> Row:
        return Row._make(self._db.execute("SELECT * FROM results WHERE id = ?", (row_id,)).fetchone())


def _report(row: Row) -> PackReport:
    return cast(PackReport, decode_result(row.data))
