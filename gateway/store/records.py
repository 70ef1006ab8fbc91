"""The table of what is kept for a pack's whole life: its daily record, its events and its alerts' marks."""

from collections.abc import Iterable, Iterator
from sqlite3 import Connection
from typing import Literal

from gateway.store.codec import decode_result
from gateway.store.rows import Row, Tier
from gateway.wire.days import DAY_S, Day
from gateway.wire.events import Event, Notice, episode_of
from gateway.wire.results import Result

Kind = Literal["day", "event", "mark"]
KEPT_PER_PACK = {"day": 15_000, "event": 10_000, "mark": 10_000}
"""Forty years of days. Only a wild clock or a script gets that far."""


def write(db: Connection, rows: Iterable[Row]) -> None:
    grown = set()
    for row, kind, key, is_kept in _entries(rows):
        if is_kept:
            db.execute(
                "REPLACE INTO records VALUES (?, ?, ?, ?, ?)", (row.pack, kind, key, row.time_s, row.data)
            )
            grown.add((row.pack, kind))
        else:
            db.execute("DELETE FROM records WHERE pack = ? AND kind = ? AND key = ?", (row.pack, kind, key))
    db.executemany(
        """DELETE FROM records WHERE rowid IN (SELECT rowid FROM records
        WHERE pack = ? AND kind = ? ORDER BY rowid DESC LIMIT -1 OFFSET ?)""",
        ((pack, kind, KEPT_PER_PACK[kind]) for pack, kind in grown),
    )


def read(db: Connection, held: Iterable[Row], pack: str, kind: Kind) -> list[bytes]:
    """In time order, with the changes that are `held` in memory laid over them."""
    saved = db.execute("SELECT key, time_s, data FROM records WHERE pack = ? AND kind = ?", (pack, kind))
    found = {key: (time_s, data) for key, time_s, data in saved}
    for row, its_kind, key, is_kept in _entries(row for row in held if row.pack == pack):
        if its_kind == kind:
            found.pop(key, None)
            found |= {key: (row.time_s, row.data)} if is_kept else {}
    return [data for _, data in sorted(found.values())]


def retirements(db: Connection) -> dict[str, float]:
    """When each pack was last retired."""
    query = (
        "SELECT pack, max(time_s) FROM records WHERE kind = 'event' AND key LIKE 'retired %' GROUP BY pack"
    )
    return dict(db.execute(query))


def _entries(rows: Iterable[Row]) -> Iterator[tuple[Row, Kind, str, bool]]:
    """With each row its kind, its key, and whether that key is to hold anything."""
    for row in rows:
        result: Result | None = decode_result(row.data) if row.tier in (Tier.ALERT, Tier.NOTICE) else None
        if isinstance(result, Day):
            yield row, "day", str(int(result.time_s // DAY_S)), True
        elif isinstance(result, Event):
            yield row, "event", f"{result.kind} {result.time_s!r} {result.cell}", True
        elif isinstance(result, Notice) and result.change not in ("reminder", "silent", "heard"):
            yield row, "mark", " ".join(map(str, episode_of(result.alert))), result.mark is not None
