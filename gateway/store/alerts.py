"""The table of alert episodes: a row each, updated when it clears."""

from collections.abc import Iterable, Iterator
from sqlite3 import Connection
from typing import cast

from gateway.store.codec import decode_result
from gateway.store.rows import Row, Tier
from pack_manager.report import Alert

CLEARED_KEPT_PER_PACK = 1000


def write(db: Connection, rows: Iterable[Row]) -> None:
    cleared = set()
    for row, alert in _alerts_in(rows):
        key = row.pack, alert.kind, alert.cell or 0, alert.raised_s
        db.execute("REPLACE INTO alerts VALUES (?, ?, ?, ?, ?, ?)", (*key, alert.cleared_s, row.data))
        if alert.cleared_s is not None:
            cleared.add(row.pack)
    db.executemany(
        """DELETE FROM alerts WHERE rowid IN (SELECT rowid FROM alerts
        WHERE pack = ? AND cleared_s IS NOT NULL ORDER BY rowid DESC LIMIT -1 OFFSET ?)""",
        ((pack, CLEARED_KEPT_PER_PACK) for pack in cleared),
    )


def read(
    db: Connection, held: list[Row], pack: str | None, open_only: bool, limit: int
) -> list[tuple[str, Alert]]:
    """Open episodes first, then the newest, with the changes that are `held` in memory laid over them."""
    changes = [(row.pack, alert) for row, alert in _alerts_in(held) if pack in (None, row.pack)]
    saved = db.execute(
        f"""SELECT pack, data FROM alerts WHERE {"?1 IS NULL" if pack is None else "pack = ?1"}
        AND (cleared_s IS NULL OR NOT ?2) ORDER BY cleared_s IS NOT NULL, raised_s DESC LIMIT ?3""",
        (pack, open_only, limit + len(changes)),
    ).fetchall()
    episodes = {
        (owner, alert.kind, alert.cell, alert.raised_s): (owner, alert)
        for owner, alert in [*((owner, _alert(data)) for owner, data in saved), *changes]
    }
    wanted = [
        (owner, alert) for owner, alert in episodes.values() if alert.cleared_s is None or not open_only
    ]
    return sorted(wanted, key=lambda found: (found[1].cleared_s is not None, -found[1].raised_s))[:limit]


def _alerts_in(rows: Iterable[Row]) -> Iterator[tuple[Row, Alert]]:
    results = ((row, decode_result(row.data)) for row in rows if row.tier == Tier.ALERT)
    return ((row, result) for row, result in results if isinstance(result, Alert))


def _alert(data: bytes) -> Alert:
    return cast(Alert, decode_result(data))
