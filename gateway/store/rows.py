"""A stored result, and which results give way when space runs out."""

from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

TREND_INTERVAL_S = 600
ROW_OVERHEAD_BYTES = 64
INDEX_ENTRY_BYTES = 48


class Tier(IntEnum):
    """What a result is, which decides when it is dropped."""

    DETAIL = 0
    TREND = 1
    """A pack's first report in each `TREND_INTERVAL_S`."""
    ALERT = 2
    """And events."""
    NOTICE = 3
    """And days. Once they are sent, the table of records has all that is wanted of them."""
    SPARE = 4
    """What only destinations use, and can do without: a restated alert, or a forgotten pack's report."""


class Row(NamedTuple):
    id: int
    pack: str
    time_s: float
    stored_s: float
    tier: int
    size: int
    data: bytes


def size_on_disk(data: bytes, page_bytes: int) -> int:
    """A row's share of the file. SQLite does not split a row that fits in a page, so pages keep gaps."""
    size = len(data) + ROW_OVERHEAD_BYTES
    share = page_bytes // (page_bytes // size) if size < page_bytes else size + page_bytes // 4
    return share + INDEX_ENTRY_BYTES


def choose_drops(
    sizes: dict[int, int], limit: float, oldest_first: Callable[[Tier], Iterable[Row]], is_sent: bool = False
) -> Iterator[Row]:
    """The rows to drop so that the tiers, whose `sizes` are given, fit in `limit` bytes.

    Alerts may take all the room, and after them notices that are yet to be sent. The trend may take half of
    what they leave, or more if detail does not need it, so that a long outage ends with both a coarse record
    of all of it and the last hours in full.
    """
    detail, trend, alerts, notices, _ = (sizes.get(tier, 0) for tier in Tier)
    for_notices = min(notices, max(limit - alerts - (detail + trend) * is_sent, 0))
    for_reports = max(limit - alerts - for_notices, 0)
    for_trend = min(trend, max(for_reports / 2, for_reports - detail))
    rooms = for_reports - for_trend, for_trend, limit, for_notices, max(for_reports - detail - trend, 0)
    for tier, room in zip(Tier, rooms, strict=True):
        excess = sizes.get(tier, 0) - room
        if excess > 0:
            for row in oldest_first(tier):
                yield row
                if (excess := excess - row.size) <= 0:
                    break
