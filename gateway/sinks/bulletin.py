"""Words a run of notices as one notification. An operator's notes are never part of it."""

from typing import NamedTuple

from gateway.wire.events import LEVELS, Notice, episode_of, title_of
from gateway.wire.results import PackResults
from gateway.wire.times import time_text
from pack_manager.report import Severity

IN_FULL = 4
LISTED = 20
"""Beyond those in full, each gets a line, and beyond those they are counted."""
NEWS = {
    "raised": "{severity}",
    "rose": "now {severity}",
    "worse": "has got worse",
    "unsilenced": "still open after its silence",
    "reminder": "still open",
    "passed": "came and went",
    "cleared": "cleared",
}
GOOD_NEWS = ("cleared", "heard")


class Bulletin(NamedTuple):
    title: str
    body: str
    severity: Severity | None
    """The worst in it, or None if it is all good news."""


class _Item(NamedTuple):
    pack: str
    notice: Notice
    news: str

    @property
    def level(self) -> int:
        return 0 if self.news in GOOD_NEWS else LEVELS[self.notice.alert.severity]

    @property
    def headline(self) -> str:
        alert = self.notice.alert
        if self.notice.change in ("silent", "heard"):
            words = {"silent": "has gone silent", "heard": "is sending again"}
            return f"{self.pack} {words.get(self.news, 'was silent for a while')}"
        return f"{self.pack}: {title_of(alert)}, {NEWS[self.news].format(severity=alert.severity)}"

    @property
    def details(self) -> str:
        alert = self.notice.alert
        if self.notice.change in ("silent", "heard"):
            return alert.message
        end = "" if alert.cleared_s is None else f", and cleared {time_text(alert.cleared_s)}"
        when = f"Raised {time_text(alert.raised_s)}{end}"
        if self.news == "cleared":
            return f"{when}."
        return f"{alert.message} {when}." if self.news in ("raised", "rose") else f"{when}: {alert.message}"


def bulletin_of(results: PackResults, mildest: Severity) -> Bulletin | None:
    """None if nothing in them is to be told."""
    items = [item for item in _last_words(results) if LEVELS[item.notice.alert.severity] >= LEVELS[mildest]]
    if not items:
        return None
    items.sort(key=lambda item: (-item.level, item.notice.alert.cleared_s is not None))
    first, severity = items[0], items[0].notice.alert.severity if items[0].level else None
    if len(items) == 1:
        return Bulletin(first.headline, first.details, severity)
    parts = [f"{item.headline}.\n{item.details}" for item in items[:IN_FULL]]
    parts += ["\n".join(f"{item.headline}." for item in items[IN_FULL:LISTED])]
    if rest := items[LISTED:]:
        parts += [f"And {len(rest):,} more: see `packwatch alert list` and the page."]
    return Bulletin(
        f"{first.headline}, and {len(items) - 1:,} more", "\n\n".join(filter(None, parts)), severity
    )


def _last_words(results: PackResults) -> list[_Item]:
    """One for each episode, unless it has been marked meanwhile or has only given way to a worse one."""
    items: dict[object, _Item] = {}
    ended: dict[object, object] = {}
    for pack, notice in results:
        if not isinstance(notice, Notice) or notice.change == "restated":
            continue
        alert, news = notice.alert, str(notice.change)
        key, before = (pack, *episode_of(alert)), items.get((pack, *episode_of(alert)))
        if alert.cleared_s is not None:
            ended[pack, alert.kind, alert.cell, alert.cleared_s] = key
            news = "passed" if before and before.news in ("raised", "rose", "silent") else news
        elif news == "raised" and key in ended:
            items.pop(ended[key], None)
            news = "rose"
        if notice.mark:
            items.pop(key, None)
        elif news != "marked" and not (before and news == "reminder"):
            items[key] = _Item(pack, notice, news)
    return list(items.values())
